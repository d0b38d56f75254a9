// Moving runs of an image's values into vectors and back, with each lane at a place of its own.
#pragma once

#include "simd.h"

namespace nlm::NLM_ISA {

#ifdef __AVX2__
// Each group of four lanes, across four vectors, is transposed.
NLM_INLINE void transpose_fours(Vec<float> (&v)[4]) {
#if NLM_VECTOR_BYTES == 64
  const auto low = [](auto a, auto b) NLM_LAMBDA { return _mm512_maskz_unpacklo_ps(0xffff, a, b); };
  const auto high = [](auto a, auto b)
                        NLM_LAMBDA { return _mm512_maskz_unpackhi_ps(0xffff, a, b); };
#else
  const auto low = [](auto a, auto b) NLM_LAMBDA { return _mm256_unpacklo_ps(a, b); };
  const auto high = [](auto a, auto b) NLM_LAMBDA { return _mm256_unpackhi_ps(a, b); };
#endif
  const Vec<float> a = low(v[0], v[2]), b = low(v[1], v[3]), c = high(v[0], v[2]),
                   d = high(v[1], v[3]);
  v[0] = low(a, b), v[1] = high(a, b), v[2] = low(c, d), v[3] = high(c, d);
}

// Four values from each of every fourth place.
NLM_INLINE Vec<float> load_fours(const float* image, const int64_t* places) {
  const auto four = [&](int i) NLM_LAMBDA { return _mm_loadu_ps(image + places[4 * i]); };
#if NLM_VECTOR_BYTES == 64
  __m512 v = _mm512_maskz_broadcast_f32x4(0xffff, four(0));
  v = _mm512_mask_broadcast_f32x4(v, 0x00f0, four(1));
  v = _mm512_mask_broadcast_f32x4(v, 0x0f00, four(2));
  return _mm512_mask_broadcast_f32x4(v, 0xf000, four(3));
#else
  return _mm256_set_m128(four(1), four(0));
#endif
}
#endif

// Reads `width` values from each lane's place.
template <class T>
NLM_INLINE void read_runs(Vec<T>* out, const T* image, const int64_t* places, int width) {
#ifdef __AVX2__
  if constexpr (sizeof(T) == 4)
    if (width >= 4) {
      for (int next = 0; next < width; next += 4) {
        const int x = lesser(next, width - 4);
        Vec<T> v[4];
        NLM_EACH(i, Count<4>{}) v[i] = load_fours(image + x, places + i);
        transpose_fours(v);
        NLM_EACH(i, Count<4>{}) out[x + i] = v[i];
      }
      return;
    }
#endif
  for (int x = 0; x < width; ++x) {
    Vec<T> v{};
    NLM_EACH(lane, Count<kLanes<T>>{}) v[lane] = image[places[lane] + x];
    out[x] = v;
  }
}

// Adds value(x) for x up to `width` at each lane's place. The runs may overlap, and each has room
// for three more values after it.
template <class T, class Value>
NLM_INLINE void add_runs(T* image, const int64_t* places, int width, Value value) {
#ifdef __AVX2__
  if constexpr (sizeof(T) == 4) {
    for (int x = 0; x < width; x += 4) {
      Vec<T> v[4];
      NLM_EACH(i, Count<4>{}) v[i] = x + i < width ? value(x + i) : Vec<T>{};
      transpose_fours(v);
      asm("" : "+m"(v));  // loads are cheaper than extracting each part
      NLM_EACH(lane, Count<kLanes<T>>{}) {
        T* at = image + places[lane] + x;
        const __m128 four = _mm_load_ps(reinterpret_cast<T*>(&v[lane % 4]) + lane / 4 * 4);
        _mm_storeu_ps(at, _mm_loadu_ps(at) + four);
      }
    }
    return;
  }
#endif
  for (int x = 0; x < width; ++x) {
    const Vec<T> v = value(x);
    NLM_EACH(lane, Count<kLanes<T>>{}) image[places[lane] + x] += v[lane];
  }
}

}  // namespace nlm::NLM_ISA
