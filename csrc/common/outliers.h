// The test of nlm_outliers, in two steps: the first suits vectors, and few pixels reach the second.
#pragma once

#include "geometry.h"

namespace nlm {

// From the second highest and the second lowest of a pixel's eight neighbours: its distance from
// their middle if that is over so many times their spread, and else zero.
template <class T, class V> NLM_INLINE V excess(V centre, const V (&around)[8], T spreads) {
  V highest = greater(around[0], around[1]), lowest = lesser(around[0], around[1]);
  V upper = lowest, lower = highest;
  for (int i = 2; i < 8; ++i) {
    upper = greater(upper, lesser(highest, around[i])), highest = greater(highest, around[i]);
    lower = lesser(lower, greater(lowest, around[i])), lowest = lesser(lowest, around[i]);
  }
  const V spread = upper - lower, distance = centre - (upper + lower) * T(0.5);
  const V lone = greater(distance, -distance) > spreads * spread ? distance : V{};
  return spread > 0 ? lone : V{};
}

// Variances at rising brightnesses, as torch_nlm/noise/level_function.py joins them.
template <class T> struct LevelFunction {
  const T *brightness, *variance;
  int knots;

  NLM_INLINE T at(T value) const {
    int passed = 0;
    T least = variance[0];
    for (int k = 0; k < knots; ++k) {
      if (value > brightness[k]) passed = k + 1;
      least = lesser(least, variance[k]);
    }
    const int from = greater(passed - 1, 0);
    return greater(variance[from] + slope(passed) * (value - brightness[from]), least);
  }

  NLM_INLINE T slope(int passed) const {
    if (passed == 0) return lesser(clear_slope(0, 2), T(0));
    if (passed == knots)
      return greater(greater(clear_slope(knots - 3, knots - 1), clear_slope(knots / 2, knots - 1)),
                     T(0));
    const T width = brightness[passed] - brightness[passed - 1];
    return width > 0 ? (variance[passed] - variance[passed - 1]) / width : 0;
  }

  NLM_INLINE T clear_slope(int first, int last) const {
    const T width = brightness[last] - brightness[first], rise = variance[last] - variance[first];
    return rise * width / greater(width * width + variance[first] / 4, T(1e-36));
  }
};

// `sigmas` is the limit on the short side of the skew, and `by_skew` what the long side adds.
template <class T>
NLM_INLINE bool is_beyond_noise(T centre, T distance, const LevelFunction<T>& variance, T factor,
                                T skew, T sigmas, T by_skew) {
  const T limit = factor * (sigmas + (skew * distance > 0 ? by_skew * magnitude(skew) : 0));
  return distance * distance > limit * limit * variance.at(centre - lesser(distance, T(0)));
}

}  // namespace nlm
