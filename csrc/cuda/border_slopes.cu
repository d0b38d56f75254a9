// Adds to the slopes what the mirrored copies of pixels near a border contribute
// (../common/divergence.h). A thread takes one such pixel, and weighs its pairs again.
//
// Constants: kPatchWidth, kDecayIsMap and kHasBasis. `slabs` counts each axis's border pixels.
#include "../common/divergence.h"
#include "slope_terms.cuh"

// Border pixel `index` of an axis of length n: first the low ones, then the high.
NLM_DEVICE int from_border(int index, int r, int n) {
  return index <= r || n <= 2 * r + 2 ? index : n - (2 * r + 2) + index;
}

// The slabs at both ends of each axis, one after another. Neighbouring threads lie equally far from
// the border, and so do the same work. False if an earlier slab has the pixel, or there is none.
NLM_DEVICE bool find_pixel(const Arguments& a, int64_t index, Int3& l) {
  const Int3 n = a.size, r = a.footprint;
  const Int3 in_z{a.slabs.z, n.y, n.x}, in_y{a.slabs.y, n.z, n.x}, in_x{a.slabs.x, n.z, n.y};
  if (index < in_z.volume()) {
    const Int3 p = unflatten(index, in_z);
    l = {from_border(p.z, r.z, n.z), p.y, p.x};
    return true;
  }
  if ((index -= in_z.volume()) < in_y.volume()) {
    const Int3 p = unflatten(index, in_y);
    l = {p.y, from_border(p.z, r.y, n.y), p.x};
    return !is_mirrored(l.z, r.z, n.z);
  }
  const Int3 p = unflatten(index -= in_y.volume(), in_x);
  l = {p.y, p.x, from_border(p.z, r.x, n.x)};
  return index < in_x.volume() && !is_mirrored(l.z, r.z, n.z) && !is_mirrored(l.y, r.y, n.y);
}

// Where pixel l shows in the patch around l + centre, other than in its own place.
struct MirroredCopies {
  uint64_t zs, ys, xs;
  Int3 centre, r;

  NLM_DEVICE MirroredCopies(const Arguments& a, Int3 l, Int3 centre)
      : zs(copies(l.z, l.z + centre.z, a.footprint.z, a.size.z)),
        ys(copies(l.y, l.y + centre.y, a.footprint.y, a.size.y)),
        xs(copies(l.x, l.x + centre.x, a.footprint.x, a.size.x)),
        centre(centre),
        r(a.footprint) {}

  // No copy is nearer to a pixel of the image than l itself is.
  NLM_DEVICE bool any() const {
    return centre.within(r) && ((zs & (zs - 1)) | (ys & (ys - 1)) | (xs & (xs - 1)));
  }

  template <class Term> NLM_DEVICE T sum(Term term) const {
    T total = 0;
    NLM_ROLLED
    for (uint64_t z_left = zs; z_left;) {
      const int z = take_copy(z_left, r.z);
      NLM_ROLLED
      for (uint64_t y_left = ys; y_left;) {
        const int y = take_copy(y_left, r.y);
        NLM_ROLLED
        for (uint64_t x_left = xs; x_left;) {
          const Int3 b{z, y, take_copy(x_left, r.x)};
          if (!(b + centre).is_zero()) total += term(b);
        }
      }
    }
    return total;
  }
};

NLM_DEVICE T patch_distance(const Arguments& a, int64_t image, Int3 l, Int3 o) {
  const Int3 padded = padded_size(a);
  const int64_t apart = flatten(o, padded);
  T sum = 0;
  NLM_ROLLED
  for (int g = 0; g < a.guides; ++g) {
    NLM_ROLLED
    for (int z = 0; z <= 2 * a.patch.z; ++z) {
      const T* own =
          plane_of(a.guide, image, a.guides, g, padded) + flatten(l + Int3{z, 0, 0}, padded);
      NLM_ROLLED
      for (int y = 0; y <= 2 * a.patch.y; ++y, own += padded.x) {
        T row = 0;
        each<kPatchWidth>([&](int x) {
          const T difference = own[apart + x] - own[x];
          row += a.taps_x[x] * difference * difference;
        });
        sum += a.taps_z[z] * a.taps_y[y] * row;
      }
    }
  }
  return sum;
}

NLM_KERNEL {
  const int64_t image = blockIdx.x / unsigned(a.blocks_per_image);
  Int3 l;
  if (!find_pixel(a, int64_t(blockIdx.x % unsigned(a.blocks_per_image)) * kThreads + thread(), l))
    return;
  if (!is_present(a, image, l)) return;
  const MirroredCopies in_own(a, l, {0, 0, 0});
  const int64_t at = flatten(l, a.size);

  for_offsets(in_own.any() ? a.reach : lower(a.reach, a.footprint), [&](Int3 o) {
    if (!is_present(a, image, l + o)) return;
    const bool in_other = o.within(a.footprint) && MirroredCopies(a, l, o).any();
    if (!in_other && !in_own.any()) return;
    const T distance = patch_distance(a, image, l, o);
    NLM_ROLLED
    for (int c = 0; c < a.channels; ++c) {
      const auto term = [&](Int3 b) { return slope_term(a, image, c, l, o, b); };
      const T slope = in_own.sum(term) - (in_other ? MirroredCopies(a, l, o).sum(term) : T(0));
      const T* values = plane_of(a.values, image, a.channels, c, a.size);
      const T step = values[flatten(l + o, a.size)] - values[at];
      NLM_ROLLED
      for (int m = 0; m < a.members; ++m) {
        if (!o.within(a.search[m])) continue;
        const T weighted = slope * weight_of(distance, decay_at(a, image, m, l));
        plane_of(a.weight_slope, image * a.members + m, a.channels, c, a.size)[at] += weighted;
        plane_of(a.difference_slope, image * a.members + m, a.channels, c, a.size)[at] +=
            weighted * step;
      }
    }
  });
}
