// A warp-sized block's list of candidates, and keeping the smallest of them.
//
// The limit is found a bit at a time by counting, which needs no sort and no atomics. The list is
// in shared memory if kListIsShared, else in the block's part of `workspace`. Meanwhile a lane
// holds the keys of its first kHeld candidates in registers.
#pragma once

#include "platform.cuh"

static_assert(kThreads == kLanes);

// Non-negative floats order as their bit patterns do. NaN, of either sign, comes last.
NLM_DEVICE int32_t order_key(float distance) { return __float_as_int(distance) & ~0u >> 1; }
NLM_DEVICE int64_t order_key(double distance) {
  return __double_as_longlong(distance) & ~0ull >> 1;
}

struct Candidates {
  T* distances;
  int32_t* labels;

  // A list takes the room of two reals for each candidate.
  NLM_DEVICE Candidates(T* workspace, int capacity)
      : distances(kListIsShared ? shared_memory<T>()
                                : workspace + blockIdx.x * 2 * int64_t(capacity)),
        labels(reinterpret_cast<int32_t*>(distances + capacity)) {}

  // Lane t reads candidates t, t + 32, ... Those that are kept move to the front, in their order;
  // ties go to the earlier one.
  NLM_DEVICE void keep_smallest(int count, int keep) const {
    using Key = decltype(order_key(T()));
    if (keep >= count) return;
    const int t = lane();
    constexpr Key last = Key(~0ull >> (65 - 8 * sizeof(T)));
    Key held[kHeld];
    each<kHeld>([&](int i) {
      held[i] = i * kLanes + t < count ? order_key(distances[i * kLanes + t]) : last;
    });
    Key limit = 0;  // the largest with at most `keep` keys below it
    int below = 0;
    NLM_ROLLED
    for (Key bit = Key(1) << (8 * sizeof(T) - 2); bit && below != keep; bit >>= 1) {
      int mine = 0;
      each<kHeld>([&](int i) { mine += held[i] < (limit | bit); });
      NLM_ROLLED
      for (int i = kHeld * kLanes + t; i < count; i += kLanes)
        mine += order_key(distances[i]) < (limit | bit);
      const int all = sum_over_lanes(mine);
      if (all <= keep) limit |= bit, below = all;
    }
    const unsigned earlier = (1u << t) - 1;
    NLM_ROLLED
    for (int first = 0, kept = 0, ties = keep - below; kept < keep; first += kLanes) {
      const bool real = first + t < count;
      const T distance = real ? distances[first + t] : T(0);
      const int32_t label = real ? labels[first + t] : 0;
      const bool tie = real && order_key(distance) == limit;
      const unsigned tied = __ballot_sync(kAllLanes, tie);
      const bool stays =
          real && (order_key(distance) < limit || (tie && __popc(tied & earlier) < ties));
      const unsigned staying = __ballot_sync(kAllLanes, stays);
      __syncthreads();  // all have read their slots
      const int slot = kept + __popc(staying & earlier);
      if (stays) distances[slot] = distance, labels[slot] = label;
      kept += __popc(staying), ties -= __popc(tied);
    }
    __syncthreads();
  }
};
