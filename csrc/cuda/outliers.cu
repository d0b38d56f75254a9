// Finding the lone values that no noise explains. A thread takes a pixel, in every channel.
#include "../common/outliers.h"

#include "platform.cuh"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int64_t pixels = a.size.volume(), at = flatten(l, a.size), image = place.image;
  const int up = (fold(l.y - 1, a.size.y) - l.y) * a.size.x, left = fold(l.x - 1, a.size.x) - l.x;
  const int down = (fold(l.y + 1, a.size.y) - l.y) * a.size.x,
            right = fold(l.x + 1, a.size.x) - l.x;
  T kept = a.valid ? a.valid[image * pixels + at] : T(1);
  NLM_ROLLED
  for (int c = 0; c < a.channels; ++c) {
    const int64_t cell = (image * a.channels + c) * pixels + at;
    const T* here = anchored(a.image + cell);
    const T around[] = {here[up + left], here[up],          here[up + right], here[left],
                        here[right],     here[down + left], here[down],       here[down + right]};
    const T distance = excess<T>(*here, around, a.spreads);
    if (distance == 0) continue;
    const LevelFunction<T> variance{a.brightness + image * a.brightness_step + c * a.knots,
                                    a.variance + image * a.variance_step + c * a.knots, a.knots};
    const T factor = a.factor ? a.factor[cell] : T(1), skew = a.skew[image * a.skew_step + c];
    if (is_beyond_noise(*here, distance, variance, factor, skew, a.sigmas, a.by_skew)) kept = 0;
  }
  a.kept[image * pixels + at] = kept;
}
