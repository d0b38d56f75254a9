// What every kernel of the windowed op reads. In its Arguments, `reach`, `patch`, `aggregate`,
// `footprint` and `search` are radii.
#pragma once

#include "platform.cuh"

NLM_DEVICE Int3 padded_size(const Arguments& a) { return a.size + a.patch + a.patch; }

// Plane `plane` of an array that has `count` for each image.
template <class V>
NLM_DEVICE V* plane_of(V* array, int64_t image, int count, int plane, Int3 size) {
  return array + (image * count + plane) * size.volume();
}

// Whether pixel l is in the image and valid.
NLM_DEVICE bool is_present(const Arguments& a, int64_t image, Int3 l) {
  if (!l.inside(a.size)) return false;
  return !a.valid || plane_of(a.valid, image, 1, 0, a.size)[flatten(l, a.size)] > 0;
}

// At pixel l, which must be in the image if the decay is a map.
NLM_DEVICE T decay_at(const Arguments& a, int64_t image, int member, Int3 l) {
  if (!kDecayIsMap) return a.decay[image * a.members + member];
  return plane_of(a.decay, image, a.members, member, a.size)[flatten(l, a.size)];
}

// At pixel l, which may lie in the padding.
NLM_DEVICE T guide_at(const Arguments& a, int64_t image, int guide, Int3 l) {
  const Int3 padded = padded_size(a);
  return plane_of(a.guide, image, a.guides, guide, padded)[flatten(l + a.patch, padded)];
}

// The tap at b from the patch's middle.
NLM_DEVICE T tap_at(const Arguments& a, Int3 b) {
  return a.taps_z[b.z + a.patch.z] * a.taps_y[b.y + a.patch.y] * a.taps_x[b.x + a.patch.x];
}

NLM_DEVICE T weight_of(T distance, T decay, T gate = 1) {
  return gated_power(distance * (decay * T(-kLog2E)), gate);
}

// Calls body(o) for each offset but zero, in row-major order.
template <class Body> NLM_DEVICE void for_offsets(Int3 reach, Body body) {
  NLM_ROLLED
  for (int z = -reach.z; z <= reach.z; ++z) {
    NLM_ROLLED
    for (int y = -reach.y; y <= reach.y; ++y) {
      NLM_ROLLED
      for (int x = -reach.x; x <= reach.x; ++x)
        if (z | y | x) body(Int3{z, y, x});
    }
  }
}
