// The slope t(k, l) of one pair's distance (common/divergence.h).
#pragma once

#include "../common/divergence.h"
#include "window_common.cuh"

namespace nlm::cuda {

// Positions are from the tile's corner.
template <class T, class Guide> struct Slopes {
  const WindowArguments<T>& a;
  const Guide& guide;
  int64_t image;
  Int3 corner;

  NLM_DEVICE bool near_border(Int3 p) const {
    const Int3 l = corner + p, r = a.footprint;
    return is_mirrored(l.z, r.z, a.size.z) || is_mirrored(l.y, r.y, a.size.y) ||
           is_mirrored(l.x, r.x, a.size.x);
  }

  NLM_DEVICE T term(int channel, Int3 p, Int3 o, Int3 b) const {
    const Int3 r = a.footprint;
    if (!a.basis)
      return a.patch.z[b.z + r.z] * a.patch.y[b.y + r.y] * a.patch.x[b.x + r.x] *
             (guide(channel, p + o + b) - guide(channel, p + b));
    const int area = offset_code(r, r) + 1;
    const T* coefficient =
        a.basis + (image * a.guides * a.channels + channel) * area + offset_code(b, r);
    T sum = 0;
    NLM_ROLLED
    for (int g = 0; g < a.guides; ++g, coefficient += int64_t(a.channels) * area)
      sum += *coefficient * (guide(g, p + o) - guide(g, p));
    return sum;
  }

  // The terms of all copies of the pixel in the patch around p + centre.
  NLM_DEVICE T copies_in(int channel, Int3 p, Int3 o, Int3 centre) const {
    const Int3 l = corner + p, k = l + centre, r = a.footprint;
    T sum = 0;
    NLM_ROLLED
    for (uint64_t zs = copies(l.z, k.z, r.z, a.size.z); zs;) {
      const int z = take_copy(zs, r.z);
      NLM_ROLLED
      for (uint64_t ys = copies(l.y, k.y, r.y, a.size.y); ys;) {
        const int y = take_copy(ys, r.y);
        NLM_ROLLED
        for (uint64_t xs = copies(l.x, k.x, r.x, a.size.x); xs;)
          sum += term(channel, p, o, {z, y, take_copy(xs, r.x)});
      }
    }
    return sum;
  }

  // `centre_term` is term(0), which the caller has from the `own` plane.
  NLM_DEVICE T operator()(int channel, Int3 p, Int3 o, T centre_term, bool at_border) const {
    const bool overlap = o.within(a.footprint);
    if (!at_border) return overlap ? centre_term - term(channel, p, o, -o) : centre_term;
    T sum = 0;
    NLM_ROLLED
    for (int end = 0; end <= int(overlap); ++end)
      sum += (end ? -1 : 1) * copies_in(channel, p, o, end ? o : Int3{0, 0, 0});
    return sum;
  }
};

}  // namespace nlm::cuda
