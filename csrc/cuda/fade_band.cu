// What is faint in a band of a picture's Laplacian pyramid. A block takes a tile of all channels,
// and keeps the band's energy, with a halo, in shared memory.
//
// Constants: kHasBand, kVarianceIsMap and kSubtracts.
#include "enlarging.cuh"

constexpr int kRows = kThreads / kLanes;

NLM_DEVICE T band_at(const Arguments& a, int64_t plane, Int3 l) {
  const T* own = anchored(a.picture + plane * a.size.volume() + flatten(l, a.size));
  if (a.smaller) return *own - enlarged_at(a.smaller, plane, l, a.size);
  T sum = 0;
  each<9>([&](int i) {
    const Int3 o{0, i / 3 - 1, i % 3 - 1};
    if ((l + o).inside(a.size)) sum += own[o.y * a.size.x + o.x];
  });
  return *own - sum * reciprocal(T(box_length(l.y, 1, a.size.y) * box_length(l.x, 1, a.size.x)));
}

NLM_KERNEL {
  constexpr int side = 2 * kEnergyReach + 1;
  constexpr Int3 halo{0, kEnergyReach, kEnergyReach}, room{1, kRows + side - 1, kLanes + side - 1};
  const Place place(a.size, kRows, kLanes);
  const int64_t first_plane = place.image * a.channels;
  const auto variance_at = [&](Int3 k) {
    return a.variance[place.image * a.variance_step + kVarianceIsMap * flatten(k, a.size)];
  };
  T* const energies = shared_memory<T>();
  NLM_ROLLED
  for (unsigned cell = thread(); kHasBand && cell < room.volume(); cell += kThreads) {
    const Int3 k = place.corner - halo + unflatten(cell, room);
    T energy = 0;
    NLM_ROLLED
    for (int c = 0; c < a.channels && k.inside(a.size); ++c)
      energy += band_energy<T>(band_at(a, first_plane + c, k), variance_at(k));
    energies[cell] = energy;
  }
  __syncthreads();

  const Int3 within{0, warp(), lane()}, l = place.corner + within;
  if (!l.inside(a.size)) return;
  const T variance = variance_at(l);
  T share = 0;
  if (kHasBand) {
    T energy = 0;
    each<side * side>(
        [&](int i) { energy += energies[flatten(within + Int3{0, i / side, i % side}, room)]; });
    const T blur = a.blur ? a.blur[place.image * a.blur_step] : T(0);
    const int count =
        box_length(l.y, kEnergyReach, a.size.y) * box_length(l.x, kEnergyReach, a.size.x);
    const T limit = a.limit * exp(a.by_blur * blur * blur) * T(count);
    share = faint_share(energy / T(a.channels), limit, variance);
  }
  NLM_ROLLED
  for (int64_t plane = first_plane; plane < first_plane + a.channels; ++plane) {
    const int64_t at = plane * a.size.volume() + flatten(l, a.size);
    T faint = a.coarser ? enlarged_at(a.coarser, plane, l, a.size) : T(0);
    if (kHasBand) faint += band_at(a, plane, l) * share;
    a.result[at] = kSubtracts ? a.picture[at] - (variance > 0 ? faint : T(0)) : faint;
  }
}
