// Vectors of NLM_VECTOR_BYTES bytes, in the namespace of the instruction set being compiled.
#pragma once

#include <cstring>
#include <initializer_list>
#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "problems.h"

#define NLM_LAMBDA __attribute__((always_inline))
#define NLM_UNROLL _Pragma("GCC unroll 16")
// An unrolled loop over a Count.
#define NLM_EACH(i, count) \
  NLM_UNROLL               \
  for (int i = 0; i < std::decay_t<decltype(count)>::value; ++i)

namespace nlm::NLM_ISA {

template <class T> struct VectorOf {
  typedef T type __attribute__((vector_size(NLM_VECTOR_BYTES)));
  typedef T unaligned __attribute__((vector_size(NLM_VECTOR_BYTES), aligned(alignof(T))));
};
template <class T> using Vec = typename VectorOf<T>::type;
template <class T> using Signed = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
template <class T> constexpr int kLanes = NLM_VECTOR_BYTES / sizeof(T);
// How many vectors the long chains of arithmetic work on at once. AVX-512 has the registers for
// more.
constexpr int kInFlight = NLM_VECTOR_BYTES == 64 ? 8 : 4;
template <int N> using Count = std::integral_constant<int, N>;

template <class T> NLM_INLINE Vec<T> load(const T* p) {
  return *reinterpret_cast<const typename VectorOf<T>::unaligned*>(p);
}
template <class T> NLM_INLINE void store(T* p, Vec<T> v) {
  *reinterpret_cast<typename VectorOf<T>::unaligned*>(p) = v;
}
template <class T> NLM_INLINE void add_to(T* p, Vec<T> v) { store(p, load(p) + v); }
template <class T> NLM_INLINE Vec<T> splat(T value) { return value - Vec<T>{}; }

// Hides a value from the optimiser, which then neither loads it twice nor folds it away.
template <class T> NLM_INLINE Vec<T> in_register(Vec<T> v) {
#if defined(__x86_64__) && !defined(NLM_EMULATED)
  asm("" : "+v"(v));
#endif
  return v;
}

// Keeps the steps that produce such values in the order in which they are written.
template <class T> NLM_INLINE Vec<T> settled(Vec<T> v) {
#if defined(__x86_64__) && !defined(NLM_EMULATED)
  asm volatile("" : "+v"(v));
#endif
  return v;
}

template <class T, int N> NLM_INLINE void store_all(T* p, const Vec<T> (&v)[N]) {
  NLM_UNROLL
  for (int u = 0; u < N; ++u) store(p + u * kLanes<T>, v[u]);
}

template <class T, int N> NLM_INLINE void scale_all(Vec<T> (&v)[N], Vec<T> factor) {
  NLM_UNROLL
  for (int u = 0; u < N; ++u) v[u] *= factor;
}

#ifdef __AVX512F__
NLM_INLINE Vec<float> load_part(const float* p, int count) {
  return _mm512_maskz_loadu_ps(__mmask16((1u << count) - 1), p);
}
NLM_INLINE void store_part(float* p, Vec<float> v, int count) {
  _mm512_mask_storeu_ps(p, __mmask16((1u << count) - 1), v);
}
#endif
template <class T> NLM_INLINE Vec<T> load_part(const T* p, int count) {
  Vec<T> v{};
  NLM_EACH(i, Count<kLanes<T>>{})
    if (i < count) v[i] = p[i];
  return v;
}
template <class T> NLM_INLINE void store_part(T* p, Vec<T> v, int count) {
  NLM_EACH(i, Count<kLanes<T>>{})
    if (i < count) p[i] = v[i];
}

// These touch the first `count` lanes only. The others are read as zero.
template <class T> NLM_INLINE Vec<T> load_first(const T* p, int count) {
  return count >= kLanes<T> ? load(p) : load_part(p, count);
}
template <class T> NLM_INLINE void store_first(T* p, Vec<T> v, int count) {
  count >= kLanes<T> ? store(p, v) : store_part(p, v, count);
}

// For rows that are too short to be worth a call of memcpy.
template <class T> NLM_INLINE void copy_values(T* to, const T* from, int count) {
  if (count < kLanes<T>) return store_part(to, load_part(from, count), count);
  for (int i = 0; i < count - kLanes<T>; i += kLanes<T>)
    store(to + i, in_register<T>(load(from + i)));
  store(to + count - kLanes<T>, load(from + count - kLanes<T>));
}

// Whether any lane isn't +0.
template <class T> NLM_INLINE bool has_any(Vec<T> v) {
  const auto bits = reinterpret_cast<Vec<int64_t>>(v);
#ifdef __AVX512F__
  return _mm512_test_epi64_mask(__m512i(bits), __m512i(bits));
#else
  int64_t all = 0;
  NLM_EACH(i, Count<kLanes<int64_t>>{}) all |= bits[i];
  return all;
#endif
}

template <class T> NLM_INLINE Vec<T> square_root(Vec<T> v) {
  for (int i = 0; i < kLanes<T>; ++i)
    v[i] = sizeof(T) == 4 ? __builtin_sqrtf(float(v[i])) : T(__builtin_sqrt(v[i]));
  return v;
}

// Most unaligned loads of a whole cache line touch two lines. Shifting registers is then quicker.
#ifdef __AVX512F__
template <int N> NLM_INLINE Vec<float> shifted(Vec<float> low, Vec<float> high) {
  return _mm512_castsi512_ps(
      _mm512_maskz_alignr_epi32(0xffff, _mm512_castps_si512(high), _mm512_castps_si512(low), N));
}
#endif

template <class T> NLM_INLINE T sum_lanes(Vec<T> v) {
  T total = 0;
  NLM_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) total += v[i];
  return total;
}

template <class T> NLM_INLINE int round_down(int x) { return x & -kLanes<T>; }
template <class T> NLM_INLINE int round_up(int x) { return round_down<T>(x + kLanes<T> - 1); }

// Calls body(x, Count<n>) on runs of n vectors that cover [lo, hi): U at a time, then fewer.
template <class T, int U, class Body> NLM_INLINE void for_vectors(int lo, int hi, Body body) {
  int x = lo;
  if constexpr (U > 1)
    for (; x + (U - 1) * kLanes<T> < hi; x += U * kLanes<T>) body(x, Count<U>{});
  if constexpr (U > 2)
    for (; x + kLanes<T> < hi; x += 2 * kLanes<T>) body(x, Count<2>{});
  for (; x < hi; x += kLanes<T>) body(x, Count<1>{});
}

constexpr double kLog2E = 1.4426950408889634;

// Of x^k in the Taylor series of 2^x.
NLM_INLINE constexpr double exp2_coefficient(int k) {
  double c = 1;
  for (int i = 1; i <= k; ++i) c /= kLog2E * i;
  return c;
}

// The decay of a weight: as a factor in the exponent of two, and the distance from which it is
// zero.
template <class T> struct Decay {
  static constexpr T kBias = sizeof(T) == 4 ? 127 : 1023;
  Vec<T> rate, cap;
  Decay() = default;
  NLM_INLINE explicit Decay(Vec<T> decay) : rate(decay * T(-kLog2E)) {
    const Vec<T> least = splat(T(sizeof(T) == 4 ? -1e-36 : -1e-300));
    cap = -kBias / (rate < least ? rate : least);
  }
};

// Replaces each distance x by exp(-decay * x): exactly 1 at 0, and exactly 0 below the normal range
// or for NaN. The relative error is under 3e-6 for float and 1e-14 for double. Each step is taken
// on all the vectors before the next, which hides the latency of the chain.
template <class T, int N> NLM_INLINE void to_weights(Vec<T> (&x)[N], const Decay<T>& decay) {
  constexpr bool single = sizeof(T) == 4;
  constexpr int mantissa = single ? 23 : 52;
  // Adding this rounds to an integer and leaves the biased exponent in the low bits.
  constexpr T shifter = T(int64_t(3) << (mantissa - 1)) + Decay<T>::kBias;
  using Bits = Vec<std::make_unsigned_t<Signed<T>>>;
  const Count<N> n;
  Vec<T> power[N], series[N];
#ifdef __AVX512F__
  if constexpr (single) {
    // It has instructions for the fraction above the floor, and for scaling by two to the floor.
    constexpr int toward_floor = 9;
    NLM_EACH(u, n) power[u] = settled<T>((x[u] < decay.cap ? x[u] : decay.cap) * decay.rate);
    NLM_EACH(u, n) x[u] = settled<T>(_mm512_reduce_ps(power[u], toward_floor));
    NLM_EACH(u, n) series[u] = settled<T>(0.013426675f * x[u] + 0.052242491f);
    NLM_EACH(u, n) series[u] = settled<T>(series[u] * x[u] + 0.241280196f);
    NLM_EACH(u, n) series[u] = settled<T>(series[u] * x[u] + 0.693044847f);
    NLM_EACH(u, n) series[u] = settled<T>(series[u] * x[u] + 1.0f);
    NLM_EACH(u, n) x[u] = _mm512_maskz_scalef_ps(0xffff, series[u], power[u]);
    return;
  }
#endif
  NLM_EACH(u, n) x[u] = settled<T>(x[u] < decay.cap ? x[u] : decay.cap);
  NLM_EACH(u, n) power[u] = settled<T>(x[u] * decay.rate + shifter);
  NLM_EACH(u, n) x[u] = settled<T>(x[u] * decay.rate - (power[u] - shifter));
  if constexpr (single) {
    NLM_EACH(u, n) series[u] = settled<T>(0.009582853f * x[u] + 0.055906425f);
    NLM_EACH(u, n) series[u] = settled<T>(series[u] * x[u] + 0.240240986f);
    NLM_EACH(u, n) series[u] = settled<T>(series[u] * x[u] + 0.693124193f);
    NLM_EACH(u, n) series[u] = settled<T>(series[u] * x[u] + 1.0f);
  } else {
    NLM_EACH(u, n) series[u] = splat(exp2_coefficient(11));
    NLM_UNROLL
    for (int k = 10; k >= 0; --k)
      NLM_EACH(u, n) series[u] = series[u] * x[u] + exp2_coefficient(k);
  }
  NLM_EACH(u, n)
    x[u] = series[u] * reinterpret_cast<Vec<T>>(reinterpret_cast<Bits>(power[u]) << mantissa);
}

}  // namespace nlm::NLM_ISA
