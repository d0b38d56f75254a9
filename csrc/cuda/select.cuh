// A warp-sized block's list of candidates, and keeping the smallest of them.
//
// The limit is found a bit at a time by counting, which needs no sort and no atomics. The list is
// in shared memory if it fits, else in the block's part of a workspace.
#pragma once

#include "../common/order.h"
#include "launch.cuh"

namespace nlm::cuda {

constexpr int kSearchThreads = 32;
constexpr int64_t kWorkspaceBlocks = 2048;

struct ListLayout {
  int64_t bytes, blocks;
  bool shared;
  ListLayout(const Launcher& launcher, int64_t capacity, int64_t real_bytes, int64_t tasks)
      : bytes(ceil_div<int64_t>(capacity * (real_bytes + 4), 16) * 16),
        blocks(tasks),
        shared(bytes <= launcher.shared_limit) {
    if (!shared) blocks = lesser(tasks, kWorkspaceBlocks);
  }
  int64_t workspace() const { return shared ? 0 : blocks * bytes; }
};

template <class T> struct Candidates {
  T* distances;
  int32_t* labels;

  NLM_DEVICE Candidates(unsigned char* workspace, int64_t bytes, int capacity)
      : distances(
            reinterpret_cast<T*>(workspace ? workspace + blockIdx.x * bytes : shared_memory())),
        labels(reinterpret_cast<int32_t*>(distances + capacity)) {}

  // Thread t owns candidates t, t + 32, ... Those that are kept move to the front, in their order;
  // ties go to the earlier one.
  NLM_DEVICE void keep_smallest(int count, int keep) const {
    using Key = OrderKey<T>;
    if (keep >= count) return;
    const int t = int(threadIdx.x);
    Key limit = 0;  // the largest with at most `keep` keys below it
    int below = 0;
    for (Key bit = Key(1) << (8 * sizeof(T) - 2); bit && below != keep; bit >>= 1) {
      int mine = 0;
      for (int i = t; i < count; i += kSearchThreads)
        mine += order_key(distances[i]) < (limit | bit);
      for (int apart = kSearchThreads / 2; apart; apart /= 2)
        mine += __shfl_xor_sync(~0u, mine, apart);
      if (mine <= keep) limit |= bit, below = mine;
    }
    const unsigned earlier = (1u << t) - 1;
    for (int first = 0, kept = 0, ties = keep - below; first < count; first += kSearchThreads) {
      const bool real = first + t < count;
      const T distance = real ? distances[first + t] : T(0);
      const int32_t label = real ? labels[first + t] : 0;
      const bool tie = real && order_key(distance) == limit;
      const unsigned tied = __ballot_sync(~0u, tie);
      const bool stays =
          real && (order_key(distance) < limit || (tie && __popc(tied & earlier) < ties));
      const unsigned staying = __ballot_sync(~0u, stays);
      __syncthreads();  // all have read their slots
      if (stays)
        distances[kept + __popc(staying & earlier)] = distance,
                                          labels[kept + __popc(staying & earlier)] = label;
      kept += __popc(staying), ties -= __popc(tied);
    }
    __syncthreads();
  }
};

}  // namespace nlm::cuda
