// The products of gradients from which a flow is refined. A thread takes a cell.
#include "platform.cuh"
// After it, for its types.
#include "../common/motion.h"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t first = place.image * a.size.volume(), pixel = first * (kCellSide * kCellSide);
  cell_products(a.own + pixel, a.other + pixel, a.flow + 2 * first, a.size.y, a.size.x, l.y, l.x,
                a.products + kProducts * first);
}
