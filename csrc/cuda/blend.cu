// A quality level's members, weighed by each pixel's class of structure. A block takes a tile of
// one channel, and keeps the energy of the pilot's detail, with a halo, in shared memory.
//
// Constants: kDepth, the boxes' reach across slices, kOutputs, kSigmaIsMap and kIncludesInput.
// NLM_OUTPUTS lists the arguments that hold the outputs.
#include "../common/blend.h"

#include "platform.cuh"

constexpr int kRows = kThreads / kLanes;

// Over the part of the box around l that lies in the image.
template <class Read> NLM_DEVICE T box_mean(Int3 l, Int3 size, Read read) {
  T sum = 0;
  each<2 * kDepth + 1>([&](int z) {
    each<9>([&](int i) {
      const Int3 o{z - kDepth, i / 3 - 1, i % 3 - 1};
      if ((l + o).inside(size)) sum += read(o);
    });
  });
  return sum * reciprocal(T(box_length(l.z, kDepth, size.z) * box_length(l.y, 1, size.y) *
                            box_length(l.x, 1, size.x)));
}

NLM_DEVICE T blurred(const T* plane, Int3 l, Int3 size) {
  const T* own = anchored(plane + int(flatten(l, size)));
  return box_mean(l, size, [&](Int3 o) { return own[(o.z * size.y + o.y) * size.x + o.x]; });
}

NLM_KERNEL {
  constexpr Int3 halo{kDepth, 1, 1}, room{2 * kDepth + 1, kRows + 2, kLanes + 2};
  const Place place(a.size, kRows, kLanes);
  const unsigned image = unsigned(place.image) / unsigned(a.channels);
  const int64_t start = place.image * a.size.volume();
  const T *pilot = a.pilot + start, *sigma = a.sigma + int64_t(image) * a.sigma_step;
  T* const energies = shared_memory<T>();
  NLM_ROLLED
  for (unsigned cell = thread(); cell < room.volume(); cell += kThreads) {
    const Int3 k = place.corner - halo + unflatten(cell, room);
    if (!k.inside(a.size)) continue;
    const int at = int(flatten(k, a.size));
    energies[cell] =
        detail_energy<T>(pilot[at] - blurred(pilot, k, a.size), sigma[kSigmaIsMap * at]);
  }
  __syncthreads();

  const Int3 within{0, warp(), lane()}, l = place.corner + within;
  if (!l.inside(a.size)) return;
  const int at = int(flatten(l, a.size)), members = kOutputs + 2;
  const T energy =
      box_mean(l, a.size, [&](Int3 o) { return energies[flatten(within + halo + o, room)]; });
  const T noisy = a.image[start + at], own = pilot[at], fade = reciprocal(1 + energy);
  const T* weights = a.weights + int64_t(image) * a.weights_step +
                     (place.image - image * a.channels) * kClasses * members;
  const T* const outputs[] = {NLM_OUTPUTS};
  Mixture<T, T> mixture(kIncludesInput ? noisy : own, weights, members);
  each<kOutputs>([&](int m) { mixture.add(outputs[m][start + at]); });
  mixture.add(own + fade * (blurred(a.image + start, l, a.size) - own));
  mixture.add(own + fade * (blurred(pilot, l, a.size) - own));
  const T mixed = mixture.at(log(at_least<T>(energy, T(kLeastEnergy))), a.classes);
  a.blended[start + at] = sigma[kSigmaIsMap * at] == 0 ? noisy : mixed;
}
