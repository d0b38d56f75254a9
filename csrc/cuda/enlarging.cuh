// A pixel of a slice that is enlarged to this size.
#pragma once

#include "../common/pyramid.h"
#include "platform.cuh"

NLM_DEVICE T enlarged_at(const T* planes, int64_t plane, Int3 l, Int3 size) {
  const Int3 half{size.z, halved_length(size.y), halved_length(size.x)};
  const T* slice = anchored(planes + plane * half.volume() + flatten({l.z, 0, 0}, half));
  const int near = l.y / 2 * half.x, far = farther_pixel(l.y, half.y) * half.x;
  const auto column = [&](int x) { return enlarged<T>(slice[near + x], slice[far + x]); };
  return enlarged<T>(column(l.x / 2), column(farther_pixel(l.x, half.x)));
}
