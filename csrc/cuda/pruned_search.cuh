// Whole-image search that drops candidates as features are added. A warp takes one query at a time;
// its candidates start as a contiguous run, so its reads coalesce.
#pragma once

#include "select.cuh"

namespace nlm::cuda {

struct SearchArguments {
  nlm_search p;
  int64_t list_bytes;
};

template <class T>
__global__ void __launch_bounds__(kSearchThreads)
    pruned_search(const __grid_constant__ SearchArguments a) {
  const nlm_search& p = a.p;
  const int t = int(threadIdx.x), first_cut = int(p.keep[0]);
  const Candidates<T> list(static_cast<unsigned char*>(p.workspace), a.list_bytes, first_cut);
  for (int64_t row = blockIdx.x; row < p.batch * p.queries; row += gridDim.x) {
    const int64_t query = p.first + row % p.queries;
    const FirstCut cut(p, row, query);
    for (int i = t; i < first_cut; i += kSearchThreads)
      list.labels[i] = cut.label(i), list.distances[i] = 0;
    int count = first_cut;
    for (int64_t f = 0; f < p.features; ++f) {
      const T* feature =
          static_cast<const T*>(p.coordinates) + (row / p.queries * p.features + f) * p.points;
      for (int i = t; i < count; i += kSearchThreads) {
        const T d = feature[list.labels[i]] - feature[query];
        list.distances[i] += d * d;
      }
      if (f >= p.stages) continue;
      list.keep_smallest(count, int(p.keep[f]));
      count = int(p.keep[f]);
    }
    for (int i = t; i < count; i += kSearchThreads)
      p.matches[row * count + i] = list.labels[i],
                              static_cast<T*>(p.distances)[row * count + i] = list.distances[i];
  }
}

inline ListLayout search_layout(const Launcher& launcher, const nlm_search& p, int64_t real_bytes) {
  return {launcher, p.keep[0], real_bytes, p.batch * p.queries};
}

template <class T> void launch_pruned_search(Launcher& launcher, const nlm_search& p) {
  const ListLayout layout = search_layout(launcher, p, sizeof(T));
  SearchArguments a{p, layout.bytes};
  if (layout.shared)
    a.p.workspace = nullptr;
  else if (!p.workspace)
    launcher.status = NLM_BAD_ARGUMENT;
  launcher.launch(pruned_search<T>, layout.blocks, kSearchThreads, layout.shared ? layout.bytes : 0,
                  a);
}

}  // namespace nlm::cuda
