// The checks that the library makes before it touches an array.
#pragma once

#include "problems.h"

namespace nlm {

constexpr int64_t kMaxAxis = int64_t(1) << 29;    // sums of a few coordinates still fit in an int
constexpr int64_t kMaxWindow = int64_t(1) << 22;  // offset codes are exact in a float
constexpr int64_t kMaxGroup = 1024, kMaxGroupValues = int64_t(1) << 20;

inline bool sides_ok(const int64_t* sides, int64_t limit, bool odd) {
  for (int a = 0; a < 3; ++a)
    if (sides[a] < 1 || sides[a] > limit || (odd && sides[a] % 2 == 0)) return false;
  return true;
}

inline bool window_ok(const int64_t* sides, bool odd) {
  return sides_ok(sides, kMaxWindow, odd) && sides[0] * sides[1] <= kMaxWindow / sides[2];
}

template <class Problem> bool planes_ok(const Problem& p) {
  return p.batch > 0 && p.channels > 0 && sides_ok(p.size, kMaxAxis, false);
}

inline bool inputs_ok(const nlm_window& p) {
  if (p.batch < 1 || p.channels < 1 || p.guides < 1 || p.members < 1 || p.members > NLM_MAX_MEMBERS)
    return false;
  for (int m = 0; m < p.members; ++m)
    if (!window_ok(p.search[m], true)) return false;
  return sides_ok(p.size, kMaxAxis, false) && sides_ok(p.patch, NLM_MAX_PATCH, true) &&
         sides_ok(p.aggregate, NLM_MAX_PATCH, true) && p.values && p.guide && p.decay;
}

inline bool forward_ok(const nlm_window& p) {
  if (!inputs_ok(p) || !p.differences || !p.weight || !p.largest != !p.nearest) return false;
  if (!p.difference_slope) return true;
  if (!p.own || !p.weight_slope || !sides_ok(p.footprint, NLM_MAX_PATCH, true)) return false;
  if (extent(p.aggregate).volume() != 1) return false;
  return p.basis ? extent(p.patch).volume() == 1
                 : p.guides == p.channels && (extent(p.patch) - extent(p.footprint)).is_zero();
}

inline bool backward_ok(const nlm_window& p) {
  return inputs_ok(p) && p.members == 1 && p.grad_differences && p.grad_weight && p.grad_values &&
         p.grad_guide && (!p.grad_largest || p.nearest) && (!p.grad_decay || p.decay_is_map);
}

inline bool projection_ok(const nlm_projection& p) {
  return p.batch > 0 && p.channels > 0 && p.components > 0 && sides_ok(p.size, kMaxAxis, false) &&
         sides_ok(p.patch, NLM_MAX_PATCH, p.is_mirrored) && p.image && p.basis && p.features;
}

inline bool warping_ok(const nlm_warping& p) {
  for (const int64_t cells : p.cells)
    if (cells < 1 || cells > kMaxAxis / 4) return false;
  return p.batch > 0 && p.channels > 0 && (p.cell == 1 || p.cell == 4) &&
         (p.taps == 2 || p.taps == 6) && p.image && p.flow && p.warped;
}

inline bool gaps_ok(const nlm_gaps& p) {
  for (const int64_t reach : p.reach)
    if (reach < 0 || reach > NLM_MAX_PATCH / 2) return false;
  return planes_ok(p) && p.image && p.valid && p.fillers && p.filled;
}

inline bool patch_means_ok(const nlm_patch_means& p) {
  const auto is_side = [](int64_t side) { return side > 0 && side <= NLM_MAX_PATCH && side % 2; };
  if (!planes_ok(p) || p.members < 1 || p.members > NLM_MAX_MEMBERS || !is_side(p.patch))
    return false;
  for (int m = 0; m < p.members; ++m)
    if (!is_side(p.search[m])) return false;
  return p.matched > 0 && p.matched <= p.channels && p.components > 0 && p.image && p.basis &&
         p.sigma && p.means;
}

inline bool pixel_means_ok(const nlm_pixel_means& p) {
  if (!planes_ok(p) || p.passes < 1 || p.passes > NLM_MAX_PASSES) return false;
  for (int i = 0; i < p.passes; ++i)
    if (!sides_ok(p.search[i], NLM_MAX_PATCH, true) ||
        !sides_ok(p.spacing[i], NLM_MAX_PATCH, false))
      return false;
  return p.matched > 0 && p.matched <= lesser<int64_t>(p.channels, 3) && p.values && p.sigma &&
         p.means;
}

inline bool blending_ok(const nlm_blending& p) {
  if (!planes_ok(p) || p.output_count < 1 || p.output_count > NLM_MAX_MEMBERS) return false;
  for (int m = 0; m < p.output_count; ++m)
    if (!p.outputs[m]) return false;
  return p.image && p.pilot && p.sigma && p.weights && p.blended;
}

inline bool outliers_ok(const nlm_outliers& p) {
  return planes_ok(p) && p.knots >= 3 && p.knots <= kMaxAxis && p.image && p.brightness &&
         p.variance && p.skew && p.kept;
}

inline bool block_measures_ok(const nlm_block_measures& p) {
  if (p.count < 1 || p.means < 1 || !p.blocks || !p.cosines || !p.ends || !p.places || !p.measures)
    return false;
  constexpr int64_t kPlaces = 4 * NLM_BLOCK_SIDE * NLM_BLOCK_SIDE;
  for (int64_t row = 0, i = 0; row < p.means; ++row) {
    if (p.ends[row] <= i) return false;
    for (; i < p.ends[row]; ++i)
      if (p.places[i] < 0 || p.places[i] >= kPlaces) return false;
  }
  return true;
}

inline bool halving_ok(const nlm_halving& p) {
  return p.planes > 0 && sides_ok(p.size, kMaxAxis, false) && p.image && p.halved;
}

inline bool band_ok(const nlm_band& p) {
  return planes_ok(p) && p.picture && p.variance && p.result &&
         (p.limit <= 0 || p.result != p.picture);
}

inline bool step_ok(const nlm_formula& p, int64_t place) {
  const nlm_step& step = p.steps[place];
  if (step.operation < NLM_LOAD || step.operation > NLM_LOG) return false;
  for (int i = 0; i < 3; ++i) {
    const int64_t input = step.inputs[i];
    const bool is_result = input >= 0 && input < place && p.steps[input].operation != NLM_STORE;
    if (i < inputs_of(step) ? !is_result : input != 0) return false;
  }
  return step.operand >= 0 && step.operand < p.operand_count && p.operands[step.operand];
}

inline bool formula_ok(const nlm_formula& p) {
  if (p.step_count < 1 || !p.steps || !p.strides || !p.operands) return false;
  for (int axis = 0; axis < NLM_AXES; ++axis)
    if (p.size[axis] < 1) return false;
  for (int64_t place = 0; place < p.step_count; ++place)
    if (!step_ok(p, place)) return false;
  return true;
}

inline bool search_ok(const nlm_search& p) {
  if (p.batch < 1 || p.stages < 1 || p.stages > NLM_MAX_STAGES || p.stages > p.features ||
      p.points > INT32_MAX || p.first < 0 || p.queries < 1 || p.first + p.queries > p.points)
    return false;
  for (int s = 0; s < p.stages; ++s)
    if (p.keep[s] < 1 || p.keep[s] > (s ? p.keep[s - 1] : p.points - 1)) return false;
  return p.coordinates && p.start && p.matches && p.distances;
}

inline bool groups_ok(const nlm_groups& p) {
  if (p.batch < 1 || p.channels < 1 || p.groups < 1 || p.count < 1 || !p.pilot || !p.matches ||
      !sides_ok(p.size, kMaxAxis, false) || !sides_ok(p.patch, NLM_MAX_PATCH, false))
    return false;
  if (p.count > kMaxGroup || p.channels > kMaxGroupValues / extent(p.patch).volume()) return false;
  return p.patch[0] <= p.size[0] && p.patch[1] <= p.size[1] && p.patch[2] <= p.size[2];
}

inline bool match_ok(const nlm_groups& p) {
  if (!groups_ok(p) || !p.references || !window_ok(p.search, false)) return false;
  if (p.flat > 0 && !p.variance) return false;
  const int64_t each = match_window(p, 0).size.volume(), windows = window_count(p);
  return windows >= 1 && windows <= kMaxWindow / each && p.count <= windows * each;
}

inline const char* status_text(int status) {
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

}  // namespace nlm
