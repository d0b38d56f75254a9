// An image without its impulses. A warp takes a row of cells, and a thread a column of one cell.
// The threads of a cell share the work of reading the tallies around it.
#include "impulses.cuh"

static_assert(2 * kCellReach < kCell);

NLM_KERNEL {
  const Int3 cells = cells_of(a.size);
  const Place place(a.size, kThreads / kLanes * kCell, kLanes);
  const Int3 top = place.corner + Int3{0, warp() * kCell, lane()};
  const int row = top.y / kCell, column = top.x / kCell, own = lane() % kCell;
  const T* tallies = a.tallies + place.image * cells.volume() + flatten({top.z, 0, 0}, cells);
  T totals[kTallies] = {};
  each<2 * kCellReach + 1>([&](int y) {
    const Int3 cell{0, row - kCellReach + y, column - kCellReach + own};
    if (own <= 2 * kCellReach && cell.inside(cells))
      add_tallies(tallies + flatten(cell, cells), a.batch * cells.volume() * a.channels, totals);
  });
  for (T& total : totals)
    each<3>([&](int i) { total += __shfl_xor_sync(kAllLanes, total, 1 << i); });
  if (!top.inside(a.size)) return;
  const Density<T> density(a, totals, cells, row, column);
  const bool runs = !density.is_pattern && (a.is_repeated ? density.is_crowded : density.is_dense);

  const int64_t first = place.image * a.size.volume() + flatten({top.z, 0, 0}, a.size);
  const T *image = anchored(a.image + first), *sizes = anchored(a.sizes + first);
  const auto at = [&](int y, int x) {
    const int i = y * a.size.x + x;
    return a.is_repeated || density.is_pattern ? image[i] : image[i] - sizes[i];
  };
  const int rows = lesser(kCell, a.size.y - top.y);
  T values[kCell];
  each<kCell>([&](int y) { values[y] = at(top.y + lesser(y, rows - 1), top.x); });
  each<kCell>([&](int y) {
    if (y < rows) a.replaced[first + (top.y + y) * a.size.x + top.x] = values[y];
  });
  if (!runs) return;

  const T least = a.least_size * exp(density.logs / density.count);
  NLM_ROLLED
  for (Int3 l = top; l.y < top.y + rows; ++l.y) {
    if (!may_stand_out(at, a.size, l.y, l.x, least) || !is_valid(a, place.image, l)) continue;
    const Surroundings<T> near = surroundings(a, place.image, l, at);
    if (near.is_likely(a, least, density.is_crowded))
      a.replaced[first + l.y * a.size.x + l.x] = near.centre - near.distance;
  }
}
