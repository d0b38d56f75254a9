// Slices at half their height and width. A thread takes a pixel of the result.
#include "../common/pyramid.h"
#include "platform.cuh"

NLM_KERNEL {
  const Int3 half{a.size.z, halved_length(a.size.y), halved_length(a.size.x)};
  const Place place(half, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(half)) return;
  const Halving<T> down(l.y, a.size.y), across(l.x, a.size.x);
  T mean = 0;
  each<4>([&](int y) {
    const T* row =
        a.image + place.image * a.size.volume() + flatten({l.z, down.from[y], 0}, a.size);
    T of_row = 0;
    each<4>([&](int x) { of_row += across.weight[x] * row[across.from[x]]; });
    mean += down.weight[y] * of_row;
  });
  a.halved[place.image * half.volume() + flatten(l, half)] = mean;
}
