// Keeping the smallest of a list of distances, without sorting and almost without branches.
#pragma once

#include "../common/order.h"
#include "simd.h"

namespace nlm::NLM_ISA {

template <class T> class Selection {
 public:
  using Key = OrderKey<T>;

  // Moves the `keep` smallest of `count` distances, and their labels, to the front, in their order.
  // Ties go to the earlier one. `distances` has a vector of spare room, and holds no negative value.
  void keep_smallest(T* distances, int32_t* labels, int count, int keep) {
    if (keep >= count) return;
    constexpr Key last = Key(~std::make_unsigned_t<Key>(0) >> 1);
    for (int i = 0; i < kLanes<T>; ++i) std::memcpy(distances + count + i, &last, sizeof last);
    // Find a limit with exactly `keep` keys below it. The last list's limit is a good first guess.
    constexpr Key octave = Key(1) << (sizeof(T) == 4 ? 23 : 52);
    Key lo = 0, hi = last, limit = guess_, stride = octave / 2;
    int below_lo = 0, below_hi = -1, below;
    for (int round = 0; (below = count_below(distances, count, limit)) != keep; ++round) {
      if (below < keep) lo = limit, below_lo = below;
      else hi = limit, below_hi = below;
      const Key span = hi - lo;
      if (span <= 1) break;
      Key step = span / 2;
      if (below_hi < 0) step = lesser(step, stride);
      else if (lo == 0) step = span - lesser(step, stride);
      else if (round % 4 != 3) step = greater<Key>(1, lesser<Key>(span - 1, Key(float(span) * (float(keep - below_lo) / float(below_hi - below_lo)))));
      stride = lesser(stride, last / 4) * 2;
      limit = lo + step;
    }
    int kept = 0;
    if (below == keep) {
      for (int i = 0; i < count; ++i) {
        const T d = distances[i];
        distances[kept] = d, labels[kept] = labels[i];
        kept += order_key(d) < limit;
      }
    } else {
      for (int i = 0, ties = keep - below_lo; i < count; ++i) {
        const Key key = order_key(distances[i]);
        if (key < lo || ((key == lo || (below_hi < 0 && key > lo)) && ties-- > 0))
          distances[kept] = distances[i], labels[kept++] = labels[i];
      }
    }
    guess_ = greater<Key>(limit, 1);
  }

 private:
  static NLM_INLINE int count_below(const T* distances, int count, Key limit) {
    constexpr Key magnitude_bits = Key(~std::make_unsigned_t<Key>(0) >> 1);
    Vec<Key> below[4] = {};
    for_vectors<T, 4>(0, count, [&](int i, auto n) NLM_LAMBDA {
      NLM_EACH(u, n)
        below[u] -= (reinterpret_cast<Vec<Key>>(load(distances + i + u * kLanes<T>)) & magnitude_bits) < limit;
    });
    return int(sum_lanes<Key>(below[0] + below[1] + below[2] + below[3]));
  }

  Key guess_ = order_key(T(1));
};

}  // namespace nlm::NLM_ISA
