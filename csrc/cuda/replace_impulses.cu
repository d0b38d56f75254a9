// An image without its impulses. A thread takes a pixel of one plane. A block is one cell high, and
// its first threads read the tallies around each of its cells.
#include "impulses.cuh"

static_assert(kThreads / kLanes == kCell);
enum Answer { kLeast, kIsPattern, kIsCrowded, kAnswers };

NLM_KERNEL {
  const Int3 cells = cells_of(a.size);
  const Place place(a.size, kCell, kLanes);
  T* const answers = shared_memory<T>();
  if (const int column = place.corner.x / kCell + thread();
      thread() < kLanes / kCell && column < cells.x) {
    const T* tallies =
        a.tallies + place.image * cells.volume() + flatten({place.corner.z, 0, 0}, cells);
    const Density<T> near(a, tallies, a.batch * cells.volume() * a.channels, cells,
                          place.corner.y / kCell, column);
    const bool runs = a.is_repeated ? near.is_crowded : near.is_dense;
    T* own = answers + thread() * kAnswers;
    own[kLeast] = runs ? a.least_size * exp(near.logs / near.count) : T(-1);
    own[kIsPattern] = near.is_pattern, own[kIsCrowded] = near.is_crowded;
  }
  __syncthreads();

  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t first = place.image * a.size.volume() + flatten({l.z, 0, 0}, a.size);
  const T *image = anchored(a.image + first), *sizes = anchored(a.sizes + first);
  const auto at = [&](int y, int x) {
    return a.is_repeated ? image[y * a.size.x + x]
                         : image[y * a.size.x + x] - sizes[y * a.size.x + x];
  };
  const T *own = answers + lane() / kCell * kAnswers, least = own[kLeast];
  T value = at(l.y, l.x);
  if (own[kIsPattern] > 0) {
    value = image[l.y * a.size.x + l.x];
  } else if (least >= 0 && may_stand_out(at, a.size, l.y, l.x, least) &&
             is_valid(a, place.image, l)) {
    const Surroundings<T> near = surroundings(a, place.image, l, at);
    if (near.is_likely(a, least, own[kIsCrowded] > 0)) value -= near.distance;
  }
  a.replaced[first + l.y * a.size.x + l.x] = value;
}
