// The tallies of the sure impulses. A thread takes a cell of one plane.
#include "../common/impulses.h"
#include "platform.cuh"

NLM_KERNEL {
  const Int3 cells = cells_of(a.size);
  const Place place(cells, kThreads / kLanes, kLanes);
  const Int3 cell = place.corner + Int3{0, warp(), lane()};
  if (!cell.inside(cells)) return;
  const T* slice = a.sizes + place.image * a.size.volume() + flatten({cell.z, 0, 0}, a.size);
  T own[kTallies]{};
  NLM_ROLLED
  for (int i = 0; i < kCell * kCell; ++i) {
    const int y = cell.y * kCell + i / kCell, x = cell.x * kCell + i % kCell;
    const T size = y < a.size.y && x < a.size.x ? slice[y * a.size.x + x] : T(0);
    if (size != 0) tally(slice, a.size, y, x, T(log(magnitude(size))), own);
  }
  each<kTallies>([&](int t) {
    a.tallies[(int64_t(t) * a.batch * a.channels + place.image) * cells.volume() +
              flatten(cell, cells)] = own[t];
  });
}
