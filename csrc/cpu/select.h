// Keeping the smallest of a list of distances, without sorting and almost without branches.
#pragma once

#include "order.h"
#include "simd.h"

namespace nlm::NLM_ISA {

#if defined(__AVX512F__)
// Copies those of a vector of candidates whose key is below the limit, and returns their number.
NLM_INLINE int pack(const float* distances, const int32_t* labels, int32_t limit, float* to,
                    int32_t* to_labels) {
  const __m512 d = _mm512_loadu_ps(distances);
  const __m512i keys = _mm512_castps_si512(d) & _mm512_set1_epi32(INT32_MAX);
  const __mmask16 set = _mm512_cmplt_epi32_mask(keys, _mm512_set1_epi32(limit));
  const __m512i names = _mm512_loadu_si512(labels);
  _mm512_storeu_ps(to, _mm512_maskz_compress_ps(set, d));
  _mm512_storeu_si512(to_labels, _mm512_maskz_compress_epi32(set, names));
  return __builtin_popcount(set);
}
#elif defined(__AVX2__)
// For each set of eight lanes, its members in order, four bits each.
constexpr struct Packings {
  uint32_t lanes[256] = {};
  constexpr Packings() {
    for (int set = 0; set < 256; ++set)
      for (int lane = 7; lane >= 0; --lane)
        if (set >> lane & 1) lanes[set] = lanes[set] << 4 | uint32_t(lane);
  }
} kPackings;

// Copies those of eight candidates whose key is below the limit, and returns how many they are.
NLM_INLINE int pack(const float* distances, const int32_t* labels, int32_t limit, float* to,
                    int32_t* to_labels) {
  const __m256 d = _mm256_loadu_ps(distances);
  const __m256i keys = _mm256_and_si256(_mm256_castps_si256(d), _mm256_set1_epi32(INT32_MAX));
  const int set =
      _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpgt_epi32(_mm256_set1_epi32(limit), keys)));
  const __m256i order = _mm256_srlv_epi32(_mm256_set1_epi32(int(kPackings.lanes[set])),
                                          _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
  const __m256i names = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(labels));
  _mm256_storeu_ps(to, _mm256_permutevar8x32_ps(d, order));
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(to_labels),
                      _mm256_permutevar8x32_epi32(names, order));
  return __builtin_popcount(unsigned(set));
}
#endif

template <class T> class Selection {
 public:
  using Key = OrderKey<T>;

  // Moves the `keep` smallest of `count` distances, and their labels, to the front, in their order.
  // Ties go to the earlier one. `distances` has a vector of spare room, and holds no negative
  // value.
  void keep_smallest(T* distances, int32_t* labels, int count, int keep) {
    if (keep >= count) return;
    constexpr Key last = Key(~std::make_unsigned_t<Key>(0) >> 1);
    for (int i = 0; i < kLanes<T>; ++i) std::memcpy(distances + count + i, &last, sizeof last);
    // Find a limit with exactly `keep` keys below it. The last list's limit is a good first guess.
    constexpr Key octave = Key(1) << (sizeof(T) == 4 ? 23 : 52);
    Key lo = 0, hi = last, limit = guess_, stride = octave / 2;
    int below_lo = 0, below_hi = -1, below;
    for (int round = 0; (below = count_below(distances, count, limit)) != keep; ++round) {
      if (below < keep)
        lo = limit, below_lo = below;
      else
        hi = limit, below_hi = below;
      const Key span = hi - lo;
      if (span <= 1) break;
      Key step = span / 2;
      if (below_hi < 0)
        step = lesser(step, stride);
      else if (lo == 0)
        step = span - lesser(step, stride);
      else if (round % 4 != 3)
        step = greater<Key>(
            1, lesser<Key>(span - 1, Key(float(span) *
                                         (float(keep - below_lo) / float(below_hi - below_lo)))));
      stride = lesser(stride, last / 4) * 2;
      limit = lo + step;
    }
    int kept = 0;
    if (below == keep) {
      int i = 0;
#ifdef __AVX2__
      if constexpr (sizeof(T) == 4)
        for (; i + kLanes<T> <= count; i += kLanes<T>)
          kept += pack(distances + i, labels + i, limit, distances + kept, labels + kept);
#endif
      for (; i < count; ++i) {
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
        below[u] -= (reinterpret_cast<Vec<Key>>(load(distances + i + u * kLanes<T>)) &
                     magnitude_bits) < limit;
    });
    return int(sum_lanes<Key>(below[0] + below[1] + below[2] + below[3]));
  }

  Key guess_ = order_key(T(1));
};

}  // namespace nlm::NLM_ISA
