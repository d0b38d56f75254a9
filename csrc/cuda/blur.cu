// A binomial blur of planes. A thread takes a pixel.
//
// Constants: kSide.
#include "platform.cuh"
// After it, for its types.
#include "../common/motion.h"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  T taps[kSide], sum = 0;
  binomial_weights(kSide, taps);
  const T* plane = anchored(a.image + place.image * a.size.volume());
  each<kSide>([&](int y) {
    const T* line = plane + nearest_pixel(l.y + y - kSide / 2, a.size.y) * a.size.x;
    T of_line = 0;
    each<kSide>(
        [&](int x) { of_line += taps[x] * line[nearest_pixel(l.x + x - kSide / 2, a.size.x)]; });
    sum += taps[y] * of_line;
  });
  a.blurred[place.image * a.size.volume() + flatten(l, a.size)] = sum;
}
