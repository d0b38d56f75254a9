// Compiled once per instruction set, with NLM_ISA and NLM_VECTOR_BYTES defined.
#include "blend.h"
#include "block_measures.h"
#include "consistency.h"
#include "fill_gaps.h"
#include "filter_groups.h"
#include "formula.h"
#include "impulses.h"
#include "match_patches.h"
#include "motion.h"
#include "patch_means.h"
#include "pixel_means.h"
#include "project.h"
#include "pruned_search.h"
#include "pyramid.h"
#include "quantiles.h"
#include "warp.h"
#include "window_backward.h"
#include "window_forward.h"

namespace nlm::NLM_ISA {

#define NLM_CHECKED(name, Problem)                   \
  [](const nlm_context& context, const Problem& p) { \
    if (!name##_ok(p)) reject();                     \
    name<T>(context, p);                             \
  },

template <class T> constexpr Kernels table() { return {NLM_KERNELS(NLM_CHECKED)}; }

extern const Kernels single = table<float>();
extern const Kernels twice = table<double>();

}  // namespace nlm::NLM_ISA
