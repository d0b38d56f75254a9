// A block finds one quantile of one row. Each thread holds the keys of its first values.
#include "platform.cuh"

#include "../common/quantiles.h"

using Key = Ranking<T>::Key;
constexpr int kWarps = kThreads / kLanes, kHeld = 16;

NLM_KERNEL {
  const int64_t first = int64_t(blockIdx.x / unsigned(a.count)) * a.length;
  const auto key_at = [&](int64_t i) {
    if (i >= a.taken) return Ranking<T>::kUnusable;
    return Ranking<T>::key_of(a.values, a.usable, first + i * a.step);
  };
  Key held[kHeld];
  each<kHeld>([&](int i) { held[i] = key_at(i * kThreads + thread()); });

  // The rounds use two arrays in turn, so that each needs only one barrier.
  int round = 0;
  const auto reduce = [&](Key result, auto term, auto join) {
    each<kHeld>([&](int i) { result = join(result, term(held[i])); });
    for (int64_t i = kHeld * kThreads + thread(); i < a.taken; i += kThreads)
      result = join(result, term(key_at(i)));
    each<5>([&](int i) { result = join(result, __shfl_xor_sync(kAllLanes, result, 1 << i)); });
    if (kWarps == 1) return result;
    Key* const of_warps = shared_memory<Key>() + round++ % 2 * kWarps;
    if (lane() == 0) of_warps[warp()] = result;
    __syncthreads();
    result = of_warps[0];
    each<kWarps - 1>([&](int w) { result = join(result, of_warps[w + 1]); });
    return result;
  };
  const T found = Ranking<T>::quantile(a.fractions[blockIdx.x % unsigned(a.count)], reduce);
  if (thread() == 0) a.quantiles[blockIdx.x] = found;
}
