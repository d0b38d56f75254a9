// Whole-image search that drops candidates as features are added. A warp takes one query at a time;
// its candidates start as a contiguous run, so its reads coalesce.
//
// Constants: kListIsShared.
#include "select.cuh"

NLM_KERNEL {
  const int first_cut = a.keep[0];
  const Candidates list(a.workspace, first_cut);
  NLM_ROLLED
  for (int64_t row = blockIdx.x; row < int64_t(a.batch) * a.queries; row += gridDim.x) {
    const int64_t query = a.first + row % a.queries;
    const FirstCut cut(a.start[row], a.points, first_cut, query);
    for (int i = lane(); i < first_cut; i += kLanes)
      list.labels[i] = cut.label(i), list.distances[i] = 0;
    int count = first_cut;
    NLM_ROLLED
    for (int f = 0; f < a.features; ++f) {
      const T* feature = a.coordinates + (row / a.queries * a.features + f) * a.points;
      for (int i = lane(); i < count; i += kLanes) {
        const T difference = feature[list.labels[i]] - feature[query];
        list.distances[i] += difference * difference;
      }
      if (f >= a.stages) continue;
      list.keep_smallest(count, a.keep[f]);
      count = a.keep[f];
    }
    for (int i = lane(); i < count; i += kLanes) {
      a.matches[row * count + i] = list.labels[i];
      a.distances[row * count + i] = list.distances[i];
    }
  }
}
