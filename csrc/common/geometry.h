// Index arithmetic shared by the CPU and CUDA kernels.
#pragma once

#ifdef __CUDACC_RTC__
#define NLM_INLINE __device__ __forceinline__
#else
#include <stdint.h>

#define NLM_INLINE inline __attribute__((always_inline))
#endif

namespace nlm {

template <class I> NLM_INLINE constexpr I lesser(I a, I b) { return a < b ? a : b; }
template <class I> NLM_INLINE constexpr I greater(I a, I b) { return a > b ? a : b; }
template <class I> NLM_INLINE constexpr I magnitude(I a) { return a < 0 ? -a : a; }
template <class I> NLM_INLINE constexpr I ceil_div(I a, I b) { return (a + b - 1) / b; }

// For a real number or a vector of them.
template <class T, class V> NLM_INLINE V at_least(V x, T least) {
  return x > least ? x : least - V{};
}
template <class T, class V> NLM_INLINE V at_most(V x, T most) { return x < most ? x : most - V{}; }

// A smaller sigma is taken as this, where it is divided by.
constexpr double kLeastSigma = 1e-12;

// The pixel that a mirrored axis of length n shows at position i.
NLM_INLINE int fold(int i, int n) {
  const int period = 2 * (n - 1);
  i = magnitude(i);
  if (i > period) i = period ? i % period : 0;
  return i < n ? i : period - i;
}

// How many pixels of an axis of length n lie within `reach` of pixel i.
NLM_INLINE int box_length(int i, int reach, int n) {
  return lesser(i, reach) + 1 + lesser(n - 1 - i, reach);
}

// A position, offset or extent. One axis fits in an int; products of axes need 64 bits.
struct Int3 {
  int z, y, x;
  NLM_INLINE constexpr Int3 operator+(Int3 o) const { return {z + o.z, y + o.y, x + o.x}; }
  NLM_INLINE constexpr Int3 operator-(Int3 o) const { return {z - o.z, y - o.y, x - o.x}; }
  NLM_INLINE constexpr Int3 operator*(Int3 o) const { return {z * o.z, y * o.y, x * o.x}; }
  NLM_INLINE constexpr Int3 operator-() const { return {-z, -y, -x}; }
  NLM_INLINE constexpr int64_t volume() const { return int64_t(z) * y * x; }
  NLM_INLINE constexpr bool is_zero() const { return !(z | y | x); }
  NLM_INLINE constexpr bool within(Int3 r) const {
    return magnitude(z) <= r.z && magnitude(y) <= r.y && magnitude(x) <= r.x;
  }
  NLM_INLINE constexpr bool inside(Int3 size) const {
    return unsigned(z) < unsigned(size.z) && unsigned(y) < unsigned(size.y) &&
           unsigned(x) < unsigned(size.x);
  }
};

NLM_INLINE constexpr Int3 lower(Int3 a, Int3 b) {
  return {lesser(a.z, b.z), lesser(a.y, b.y), lesser(a.x, b.x)};
}
NLM_INLINE constexpr Int3 upper(Int3 a, Int3 b) {
  return {greater(a.z, b.z), greater(a.y, b.y), greater(a.x, b.x)};
}
NLM_INLINE int64_t flatten(Int3 p, Int3 size) {
  return (int64_t(p.z) * size.y + p.y) * size.x + p.x;
}
template <class I> NLM_INLINE Int3 unflatten(I i, Int3 size) {
  const I row = i / I(size.x);
  return {int(row / I(size.y)), int(row % I(size.y)), int(i % I(size.x))};
}

// An offset's row-major rank in a search window of the given radius. It is exact in a float.
NLM_INLINE int offset_code(Int3 o, Int3 r) {
  return ((o.z + r.z) * (2 * r.y + 1) + o.y + r.y) * (2 * r.x + 1) + o.x + r.x;
}

// The patch positions that a reference patch is compared with.
struct MatchWindow {
  Int3 reference, lo, size;
  NLM_INLINE MatchWindow(Int3 image, Int3 patch, Int3 search, int64_t index) {
    const Int3 one{1, 1, 1}, zero{0, 0, 0}, positions = image - patch + one;
    reference = lower(upper(unflatten(index, image), zero), positions - one);
    size = lower(search, positions);
    lo = lower(upper(reference - Int3{size.z / 2, size.y / 2, size.x / 2}, zero), positions - size);
  }
};

// Distances to other patches start from this, so that the reference is always the nearest.
constexpr double kOtherPatch = 1e-30;

// A query's first candidates: a run of sorted points, less the query itself.
struct FirstCut {
  int start, own;
  NLM_INLINE FirstCut(int64_t wanted_start, int64_t points, int64_t count, int64_t query) {
    start = int(greater<int64_t>(0, lesser(wanted_start, points - count - 1)));
    own = int(greater<int64_t>(0, lesser(query - start, count)));
  }
  NLM_INLINE int label(int i) const { return start + i + (i >= own); }
};

}  // namespace nlm
