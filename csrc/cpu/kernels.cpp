// Compiled once per instruction set, with NLM_ISA and NLM_VECTOR_BYTES defined.
#include "blend.h"
#include "block_measures.h"
#include "fill_gaps.h"
#include "filter_groups.h"
#include "formula.h"
#include "match_patches.h"
#include "outliers.h"
#include "patch_means.h"
#include "pixel_means.h"
#include "project.h"
#include "pruned_search.h"
#include "pyramid.h"
#include "warp.h"
#include "window_backward.h"
#include "window_forward.h"

namespace nlm::NLM_ISA {

template <class T> constexpr Kernels table() {
  return {window_forward<T>, window_backward<T>, project<T>,        warp<T>,
          fill_gaps<T>,      average_patches<T>, average_pixels<T>, blend<T>,
          find_outliers<T>,  measure_blocks<T>,  halve<T>,          fade_band<T>,
          evaluate<T>,       pruned_search<T>,   match_patches<T>,  filter_groups<T>};
}

extern const Kernels single = table<float>();
extern const Kernels twice = table<double>();

}  // namespace nlm::NLM_ISA
