// The sizes in the C interface's structures, and the checks on them that kernels share.
#pragma once

#include "../common/geometry.h"
#include "../nlm.h"

namespace nlm {

NLM_INLINE Int3 extent(const int64_t* s) { return {int(s[0]), int(s[1]), int(s[2])}; }
NLM_INLINE Int3 radius(const int64_t* s) { return {int(s[0] / 2), int(s[1] / 2), int(s[2] / 2)}; }

// The radius that covers every member's search window, cut to what the image can hold.
NLM_INLINE Int3 search_reach(const nlm_window& p) {
  Int3 reach{0, 0, 0};
  for (int m = 0; m < p.members; ++m) reach = upper(reach, radius(p.search[m]));
  return lower(reach, extent(p.size) - Int3{1, 1, 1});
}

NLM_INLINE MatchWindow match_window(const nlm_groups& p, int64_t reference) {
  return {extent(p.size), extent(p.patch), extent(p.search), reference};
}

NLM_INLINE int64_t window_count(const nlm_groups& p) { return p.centres ? p.windows : 1; }

NLM_INLINE int inputs_of(const nlm_step& step) {
  if (step.operation == NLM_LOAD || step.operation == NLM_NUMBER) return 0;
  if (step.operation == NLM_SELECT) return 3;
  return step.operation == NLM_STORE || step.operation > NLM_SELECT ? 1 : 2;
}

constexpr int64_t kMaxAxis = int64_t(1) << 29;    // sums of a few coordinates still fit in an int
constexpr int64_t kMaxWindow = int64_t(1) << 22;  // offset codes are exact in a float
constexpr int64_t kMaxGroup = 1024, kMaxGroupValues = int64_t(1) << 20;

NLM_INLINE bool sides_ok(const int64_t* sides, int64_t limit, bool odd) {
  for (int a = 0; a < 3; ++a)
    if (sides[a] < 1 || sides[a] > limit || (odd && sides[a] % 2 == 0)) return false;
  return true;
}

NLM_INLINE bool window_ok(const int64_t* sides, bool odd) {
  return sides_ok(sides, kMaxWindow, odd) && sides[0] * sides[1] <= kMaxWindow / sides[2];
}

template <class Problem> NLM_INLINE bool planes_ok(const Problem& p) {
  return p.batch > 0 && p.channels > 0 && sides_ok(p.size, kMaxAxis, false);
}

NLM_INLINE bool inputs_ok(const nlm_window& p) {
  if (p.batch < 1 || p.channels < 1 || p.guides < 1 || p.members < 1 || p.members > NLM_MAX_MEMBERS)
    return false;
  for (int m = 0; m < p.members; ++m)
    if (!window_ok(p.search[m], true)) return false;
  return sides_ok(p.size, kMaxAxis, false) && sides_ok(p.patch, NLM_MAX_PATCH, true) &&
         sides_ok(p.aggregate, NLM_MAX_PATCH, true) && p.values && p.guide && p.decay;
}

NLM_INLINE bool groups_ok(const nlm_groups& p) {
  if (p.batch < 1 || p.channels < 1 || p.groups < 1 || p.count < 1 || !p.pilot || !p.matches ||
      !sides_ok(p.size, kMaxAxis, false) || !sides_ok(p.patch, NLM_MAX_PATCH, false))
    return false;
  if (p.count > kMaxGroup || p.channels > kMaxGroupValues / extent(p.patch).volume()) return false;
  return p.patch[0] <= p.size[0] && p.patch[1] <= p.size[1] && p.patch[2] <= p.size[2];
}

}  // namespace nlm
