// Moves each cell of a picture by a step of its own. A thread takes a pixel, in every channel.
//
// Constants: kCell and kTaps.
#include "platform.cuh"
// After it, for its types.
#include "../common/interpolation.h"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t pixels = a.size.volume(), cells = pixels / (kCell * kCell);
  const T* steps =
      a.flow + 2 * place.image * cells + int64_t(l.y / kCell) * (a.size.x / kCell) + l.x / kCell;
  const Interpolation<T, kTaps> across(l.x, steps[0] * kCell, a.size.x);
  const Interpolation<T, kTaps> down(l.y, steps[cells] * kCell, a.size.y);
  NLM_ROLLED
  for (int c = 0; c < a.channels; ++c) {
    const int64_t plane = (place.image * a.channels + c) * pixels;
    T sum = 0;
    each<kTaps>([&](int y) {
      const int64_t line = greater(0, lesser(down.first + y, a.size.y - 1));
      const T* source = a.image + plane + line * a.size.x;
      T of_line = 0;
      each<kTaps>([&](int x) {
        of_line += across.weights[x] * source[greater(0, lesser(across.first + x, a.size.x - 1))];
      });
      sum += down.weights[y] * of_line;
    });
    a.warped[plane + flatten(l, a.size)] = sum;
  }
}
