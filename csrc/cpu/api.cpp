// The C interface on the CPU: picks the instruction set, and turns exceptions into statuses.
#include <new>
#include <stdexcept>

#ifdef NLM_X86_KERNELS
#include <cpuid.h>
#endif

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
int run(const nlm_context& context, const Problem& problem,
        void (*Kernels::*kernel)(const nlm_context&, const Problem&)) {
  if (context.threads < 1 || !nlm_instruction_set(context.instruction_set)) return NLM_BAD_ARGUMENT;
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

const char* nlm_error(int status) {
  switch (status) {
    case NLM_OK:
      return "no error";
    case NLM_BAD_ARGUMENT:
      return "a size is out of range or an array is missing";
    case NLM_OUT_OF_MEMORY:
      return "out of memory";
    default:
      return "the kernel could not be run";
  }
}

const char* nlm_instruction_set(int64_t index) {
#ifdef NLM_X86_KERNELS
  static const int widest = widest_instruction_set();
  if (index == 1 && widest >= 1) return "avx2";
  if (index == 2 && widest >= 2) return "avx512";
#endif
  return index == 0 ? "baseline" : nullptr;
}

#define NLM_DEFINE(name, Problem) \
  int nlm_##name(const nlm_context* c, const Problem* p) { return run(*c, *p, &Kernels::name); }
NLM_KERNELS(NLM_DEFINE)
