// How a pixel's value enters the distance between its own patch and another's.
//
// With term(b) the slope of half the distance in position b of the other patch,
//
//   t(k, l) = sum of term(b) over the copies b of l in l's patch
//           - sum of term(b) over the copies b of l in k's patch.
//
// Mirroring gives a pixel near a border several copies in one patch.
#pragma once

#include "../common/geometry.h"

namespace nlm {

// Bit b + r is set when position centre + b, for b in [-r, r], shows `pixel`.
NLM_INLINE uint64_t copies(int pixel, int centre, int r, int n) {
  uint64_t bits = 0;
  if (n <= r) {
    for (int b = -r; b <= r; ++b) bits |= uint64_t(fold(centre + b, n) == pixel) << (b + r);
    return bits;
  }
  const int direct = pixel - centre, before = -pixel - centre, after = 2 * (n - 1) - pixel - centre;
  if (magnitude(direct) <= r) bits |= uint64_t(1) << (direct + r);
  if (magnitude(before) <= r) bits |= uint64_t(1) << (before + r);
  if (magnitude(after) <= r) bits |= uint64_t(1) << (after + r);
  return bits;
}

// Removes the lowest copy from `bits` and returns its position b.
NLM_INLINE int take_copy(uint64_t& bits, int r) {
#ifdef __CUDA_ARCH__
  const int bit = __ffsll(static_cast<long long>(bits)) - 1;
#else
  const int bit = __builtin_ctzll(bits);
#endif
  bits &= bits - 1;
  return bit - r;
}

// Whether any patch of radius r shows a mirrored copy of this pixel.
NLM_INLINE bool is_mirrored(int pixel, int r, int n) {
  return r > 0 && (pixel <= r || pixel >= n - 1 - r);
}

}  // namespace nlm
