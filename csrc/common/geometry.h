// Index arithmetic shared by the CPU and CUDA kernels.
#pragma once

#include <stdint.h>

#include "../nlm.h"

#ifdef __CUDACC__
#define NLM_INLINE __host__ __device__ __forceinline__
#else
#define NLM_INLINE inline __attribute__((always_inline))
#endif

namespace nlm {

template <class I> NLM_INLINE I lesser(I a, I b) { return a < b ? a : b; }
template <class I> NLM_INLINE I greater(I a, I b) { return a > b ? a : b; }
template <class I> NLM_INLINE I magnitude(I a) { return a < 0 ? -a : a; }
template <class I> NLM_INLINE I ceil_div(I a, I b) { return (a + b - 1) / b; }

// A position, offset or extent. One axis fits in an int; products of axes need 64 bits.
struct Int3 {
  int z, y, x;
  NLM_INLINE Int3 operator+(Int3 o) const { return {z + o.z, y + o.y, x + o.x}; }
  NLM_INLINE Int3 operator-(Int3 o) const { return {z - o.z, y - o.y, x - o.x}; }
  NLM_INLINE Int3 operator-() const { return {-z, -y, -x}; }
  NLM_INLINE int64_t volume() const { return int64_t(z) * y * x; }
  NLM_INLINE bool is_zero() const { return !(z | y | x); }
  NLM_INLINE bool within(Int3 r) const {
    return magnitude(z) <= r.z && magnitude(y) <= r.y && magnitude(x) <= r.x;
  }
  NLM_INLINE bool inside(Int3 size) const {
    return unsigned(z) < unsigned(size.z) && unsigned(y) < unsigned(size.y) &&
           unsigned(x) < unsigned(size.x);
  }
};

NLM_INLINE Int3 extent(const int64_t* s) { return {int(s[0]), int(s[1]), int(s[2])}; }
NLM_INLINE Int3 radius(const int64_t* s) { return {int(s[0] / 2), int(s[1] / 2), int(s[2] / 2)}; }
NLM_INLINE Int3 lower(Int3 a, Int3 b) {
  return {lesser(a.z, b.z), lesser(a.y, b.y), lesser(a.x, b.x)};
}
NLM_INLINE Int3 upper(Int3 a, Int3 b) {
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

// The radius that covers every member's search window, cut to what the image can hold.
NLM_INLINE Int3 search_reach(const nlm_window& p) {
  Int3 reach{0, 0, 0};
  for (int m = 0; m < p.members; ++m) reach = upper(reach, radius(p.search[m]));
  return lower(reach, extent(p.size) - Int3{1, 1, 1});
}

// The patch positions that a reference patch is compared with.
struct MatchWindow {
  Int3 reference, lo, size;
  NLM_INLINE MatchWindow(const nlm_groups& p, int64_t index) {
    const Int3 one{1, 1, 1}, zero{0, 0, 0}, positions = extent(p.size) - extent(p.patch) + one;
    reference = lower(upper(unflatten(index, extent(p.size)), zero), positions - one);
    size = lower(extent(p.search), positions);
    lo = lower(upper(reference - Int3{size.z / 2, size.y / 2, size.x / 2}, zero), positions - size);
  }
};

// Distances to other patches start from this, so that the reference is always the nearest.
constexpr double kOtherPatch = 1e-30;

// A query's first candidates: a run of sorted points, less the query itself.
struct FirstCut {
  int start, own;
  NLM_INLINE FirstCut(const nlm_search& p, int64_t row, int64_t query) {
    start = int(greater<int64_t>(0, lesser(p.start[row], p.points - p.keep[0] - 1)));
    own = int(greater<int64_t>(0, lesser(query - start, p.keep[0])));
  }
  NLM_INLINE int label(int i) const { return start + i + (i >= own); }
};

}  // namespace nlm
