// The sizes of the sure impulses. A thread takes a pixel of one plane.
#include "impulses.cuh"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t first = place.image * a.size.volume() + flatten({l.z, 0, 0}, a.size);
  const T* slice = anchored(a.image + first);
  const auto at = [&](int y, int x) { return slice[y * a.size.x + x]; };
  const int up = fold(l.y - 1, a.size.y), down = fold(l.y + 1, a.size.y);
  const int left = fold(l.x - 1, a.size.x), right = fold(l.x + 1, a.size.x);
  const T around[] = {at(up, left),   at(up, l.x),    at(up, right), at(l.y, left),
                      at(l.y, right), at(down, left), at(down, l.x), at(down, right)};
  T size = 0;
  if (excess<T>(at(l.y, l.x), around, a.spreads) != 0 && is_valid(a, place.image, l)) {
    const Surroundings<T> near = surroundings(a, place.image, l, at);
    if (near.is_sure(a)) size = near.distance;
  }
  a.sizes[first + l.y * a.size.x + l.x] = size;
}
