// Whole-image search that drops candidates as features are added.
#pragma once

#include "block.h"
#include "select.h"

namespace nlm::NLM_ISA {

inline bool pruned_search_ok(const nlm_search& p) {
  if (p.batch < 1 || p.stages < 1 || p.stages > NLM_MAX_STAGES || p.stages > p.features ||
      p.points > INT32_MAX || p.first < 0 || p.queries < 1 || p.first + p.queries > p.points)
    return false;
  for (int s = 0; s < p.stages; ++s)
    if (p.keep[s] < 1 || p.keep[s] > (s ? p.keep[s - 1] : p.points - 1)) return false;
  return p.coordinates && p.start && p.matches && p.distances;
}

template <class T> void pruned_search(const nlm_context& context, const nlm_search& p) {
  constexpr int64_t run = 256;  // neighbouring queries read almost the same candidates
  const int64_t runs = ceil_div(p.queries, run), kept = p.keep[p.stages - 1];
  const int first_cut = int(p.keep[0]);
  in_parallel(context, p.batch * runs, [&](TaskQueue& queue) {
    Array<T> distance_memory(first_cut + 1 + kLanes<T>);
    Array<int32_t> label_memory(first_cut + 1);
    T* __restrict distances = distance_memory.data();
    int32_t* __restrict labels = label_memory.data();
    Selection<T> selections[NLM_MAX_STAGES];
    for (int64_t task; (task = queue.next()) >= 0;) {
      const int64_t b = task / runs, from = task % runs * run;
      const T* coordinates = static_cast<const T*>(p.coordinates) + b * p.features * p.points;
      for (int64_t q = from; q < lesser(from + run, p.queries); ++q) {
        const int64_t query = p.first + q, row = b * p.queries + q;
        const FirstCut cut(p.start[row], p.points, p.keep[0], query);
        const int64_t start = cut.start;
        const int own = cut.own;
        for (int i = 0; i < first_cut; ++i) labels[i] = cut.label(i), distances[i] = 0;
        int count = first_cut;
        for (int64_t f = 0; f < p.features; ++f) {
          const T* __restrict feature = coordinates + f * p.points;
          const T centre = feature[query];
          const auto add = [&](int i, T value)
                               NLM_LAMBDA { distances[i] += (value - centre) * (value - centre); };
          if (count == first_cut) {
            for (int i = 0; i < own; ++i) add(i, feature[start + i]);
            for (int i = own; i < count; ++i) add(i, feature[start + i + 1]);
          } else {
            for (int i = 0; i < count; ++i) add(i, feature[labels[i]]);
          }
          if (f >= p.stages) continue;
          selections[f].keep_smallest(distances, labels, count, int(p.keep[f]));
          count = int(p.keep[f]);
        }
        for (int i = 0; i < count; ++i) p.matches[row * kept + i] = labels[i];
        std::memcpy(static_cast<T*>(p.distances) + row * kept, distances, size_t(kept) * sizeof(T));
      }
    }
  });
}

}  // namespace nlm::NLM_ISA
