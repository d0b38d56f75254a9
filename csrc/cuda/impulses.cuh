// The surroundings of a pixel, for the kernels that find and replace impulses.
#pragma once

#include "../common/impulses.h"
#include "platform.cuh"

// `at(y, x)` reads a slice of the plane.
template <class At>
NLM_DEVICE Surroundings<T> surroundings(const Arguments& a, int64_t plane, Int3 l, At at) {
  const int64_t image = plane / a.channels, c = plane % a.channels;
  const LevelFunction<T> variance{a.brightness + image * a.brightness_step + c * a.knots,
                                  a.variance + image * a.variance_step + c * a.knots, a.knots};
  const T factor = a.factor[image * a.factor_step +
                            (a.factor_is_map ? c * a.size.volume() + flatten(l, a.size) : c)];
  return Surroundings<T>(
      a,
      [&](int y, int x) {
        return at(padded_line(l.y + y, a.size.y), padded_line(l.x + x, a.size.x));
      },
      [&](T value) { return factor * T(sqrt(variance.at(value))); },
      a.skew[image * a.skew_step + c]);
}

NLM_DEVICE bool is_valid(const Arguments& a, int64_t plane, Int3 l) {
  return !a.valid || a.valid[plane / a.channels * a.size.volume() + flatten(l, a.size)] > 0;
}
