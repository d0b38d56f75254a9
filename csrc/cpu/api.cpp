// The C interface on the CPU: checks arguments and picks the instruction set.
#include <new>
#include <stdexcept>

#ifdef NLM_X86_KERNELS
#include <cpuid.h>
#endif

#include "arguments.h"
#include "runtime.h"

namespace nlm {

namespace baseline {
extern const Kernels single, twice;
}
namespace avx2 {
extern const Kernels single, twice;
}
namespace avx512 {
extern const Kernels single, twice;
}

namespace {

#ifdef NLM_X86_KERNELS
// Not by __builtin_cpu_supports, whose runtime some toolchains don't link.
int widest_instruction_set() {
  constexpr unsigned kAvxState = 0x6, kAvx512State = 0xe6;  // the registers that the system saves
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, kAvxState) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2))
    return 0;
  const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
  return has(saved, kAvx512State) && has(b, avx512) ? 2 : 1;
}
#endif

const Kernels& kernels_for(const nlm_context& c) {
#ifdef NLM_X86_KERNELS
  if (c.instruction_set == 2) return c.is_double ? avx512::twice : avx512::single;
  if (c.instruction_set == 1) return c.is_double ? avx2::twice : avx2::single;
#endif
  return c.is_double ? baseline::twice : baseline::single;
}

template <class Problem>
int run(const nlm_context& context, const Problem& problem, bool ok,
        void (*Kernels::*kernel)(const nlm_context&, const Problem&)) {
  if (!ok || context.threads < 1 || !nlm_instruction_set(context.instruction_set))
    return NLM_BAD_ARGUMENT;
  try {
    (kernels_for(context).*kernel)(context, problem);
    return NLM_OK;
  } catch (const std::bad_alloc&) {
    return NLM_OUT_OF_MEMORY;
  } catch (const std::invalid_argument&) {
    return NLM_BAD_ARGUMENT;
  } catch (...) {
    return NLM_FAILED;
  }
}

}  // namespace
}  // namespace nlm

using namespace nlm;

int64_t nlm_interface_version() { return NLM_INTERFACE_VERSION; }
const char* nlm_error(int status) { return status_text(status); }

const char* nlm_instruction_set(int64_t index) {
#ifdef NLM_X86_KERNELS
  static const int widest = widest_instruction_set();
  if (index == 1 && widest >= 1) return "avx2";
  if (index == 2 && widest >= 2) return "avx512";
#endif
  return index == 0 ? "baseline" : nullptr;
}

int nlm_window_forward(const nlm_context* c, const nlm_window* p) {
  return run(*c, *p, forward_ok(*p), &Kernels::window_forward);
}
int nlm_window_backward(const nlm_context* c, const nlm_window* p) {
  return run(*c, *p, backward_ok(*p), &Kernels::window_backward);
}
int nlm_project(const nlm_context* c, const nlm_projection* p) {
  return run(*c, *p, projection_ok(*p), &Kernels::project);
}
int nlm_warp(const nlm_context* c, const nlm_warping* p) {
  return run(*c, *p, warping_ok(*p), &Kernels::warp);
}
int nlm_fill_gaps(const nlm_context* c, const nlm_gaps* p) {
  return run(*c, *p, gaps_ok(*p), &Kernels::fill_gaps);
}
int nlm_average_patches(const nlm_context* c, const nlm_patch_means* p) {
  return run(*c, *p, patch_means_ok(*p), &Kernels::average_patches);
}
int nlm_average_pixels(const nlm_context* c, const nlm_pixel_means* p) {
  return run(*c, *p, pixel_means_ok(*p), &Kernels::average_pixels);
}
int nlm_blend(const nlm_context* c, const nlm_blending* p) {
  return run(*c, *p, blending_ok(*p), &Kernels::blend);
}
int nlm_find_outliers(const nlm_context* c, const nlm_outliers* p) {
  return run(*c, *p, outliers_ok(*p), &Kernels::find_outliers);
}
int nlm_measure_blocks(const nlm_context* c, const nlm_block_measures* p) {
  return run(*c, *p, block_measures_ok(*p), &Kernels::measure_blocks);
}
int nlm_halve(const nlm_context* c, const nlm_halving* p) {
  return run(*c, *p, halving_ok(*p), &Kernels::halve);
}
int nlm_fade_band(const nlm_context* c, const nlm_band* p) {
  return run(*c, *p, band_ok(*p), &Kernels::fade_band);
}
int nlm_evaluate(const nlm_context* c, const nlm_formula* p) {
  return run(*c, *p, formula_ok(*p), &Kernels::evaluate);
}
int nlm_pruned_search(const nlm_context* c, const nlm_search* p) {
  return run(*c, *p, search_ok(*p), &Kernels::pruned_search);
}
int nlm_match_patches(const nlm_context* c, const nlm_groups* p) {
  return run(*c, *p, match_ok(*p), &Kernels::match_patches);
}
int nlm_filter_groups(const nlm_context* c, const nlm_groups* p) {
  return run(*c, *p, groups_ok(*p) && p->noisy && p->variance && p->total && p->weight,
             &Kernels::filter_groups);
}
