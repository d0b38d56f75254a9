// Slices at twice their height and width. A thread takes a pixel of the result.
#include "enlarging.cuh"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  a.enlarged[place.image * a.size.volume() + flatten(l, a.size)] =
      enlarged_at(a.image, place.image, l, a.size);
}
