// The sizes in the C interface's structures, as the kernels use them.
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

}  // namespace nlm
