// The state of nlm_restoring. A block takes a tile of all channels, and keeps the gate that they
// open together, with a halo, in shared memory.
#include "../common/consistency.h"
#include "enlarging.cuh"

constexpr int kRows = kThreads / kLanes;

NLM_KERNEL {
  constexpr Int3 halo{0, 1, 1}, room{1, kRows + 2, kLanes + 2};
  const Place place(a.size, kRows, kLanes);
  const auto plane = [&](int kind, int c) {
    return (int64_t(kind) * a.batch + place.image) * a.channels + c;
  };
  const auto cell_of = [&](int kind, int c, Int3 k) {
    return plane(kind, c) * a.size.volume() + flatten(k, a.size);
  };
  T* const pooled = shared_memory<T>();
  NLM_ROLLED
  for (unsigned cell = thread(); cell < room.volume(); cell += kThreads) {
    const Int3 k = place.corner - halo + unflatten(cell, room);
    T sum = T(kTiny);
    NLM_ROLLED
    for (int c = 0; c < a.channels && a.channels > 1 && k.inside(a.size); ++c)
      sum += a.verdicts[cell_of(kPower, c, k)];
    pooled[cell] = ramp<T>(T(exp(log(sum / T(a.channels)) / 3)), a.pooled);
  }
  __syncthreads();

  const Int3 at{0, warp(), lane()}, l = place.corner + at;
  if (!l.inside(a.size)) return;
  NLM_ROLLED
  for (int c = 0; c < a.channels; ++c) {
    const auto above = [&](const T* all, int kind) {
      return enlarged_at(all, plane(kind, c), l, a.size);
    };
    const auto gate_at = [&](Int3 o) {
      if (!(l + o).inside(a.size)) return T(0);
      return greater(a.verdicts[cell_of(kGate, c, l + o)], pooled[flatten(at + halo + o, room)]);
    };
    Parts<T> e{a.level[cell_of(kRemoved, c, l)],
               a.level[cell_of(kScene, c, l)],
               gate_at({0, 0, 0}),
               0,
               a.verdicts[cell_of(kBroad, c, l)],
               a.verdicts[cell_of(kMissing, c, l)],
               above(a.state, kFound),
               above(a.state, kWeight),
               above(a.coarser, kScene)};
    each<9>([&](int i) { e.around += gate_at({0, i / 3 - 1, i % 3 - 1}); });
    restore<T>(a, e, a.finer[cell_of(kFound, c, l)], a.finer[cell_of(kWeight, c, l)]);
    a.finer[cell_of(kVariance, c, l)] = a.verdicts[cell_of(kNoise, c, l)];
    a.finer[cell_of(kBackground, c, l)] = e.scene_above;
  }
}
