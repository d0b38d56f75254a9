// Reading a row or a column of pixels between them. See nlm_warping in ../nlm.h.
#pragma once

#include "geometry.h"

namespace nlm {

// The weights of `Taps` pixels that start at `first`, for the value at `start + step`.
template <class T, int Taps> struct Interpolation {
  int first;
  T weights[Taps];

  NLM_INLINE Interpolation(int start, T step, int length) {
    // From farther out every tap is the border's pixel. NaN goes there too.
    const int limit = length + Taps;
    step = step > T(-limit) ? lesser(step, T(limit)) : T(-limit);
    int whole = int(step);
    whole -= T(whole) > step;
    first = start + whole - (Taps / 2 - 1);
    const T ahead = step - T(whole), behind = 1 - ahead;
    if constexpr (Taps == 2) {
      weights[0] = behind, weights[1] = ahead;
    } else {
      weights[0] = farthest(ahead), weights[1] = middle(ahead), weights[2] = nearest(ahead);
      weights[3] = nearest(behind), weights[4] = middle(behind), weights[5] = farthest(behind);
    }
  }

  // The natural cubic spline through six points, for a pixel that is t, 1 + t or 2 + t away.
  static NLM_INLINE T nearest(T t) {
    return ((T(247. / 209) * t - T(453. / 209)) * t - T(3. / 209)) * t + 1;
  }
  static NLM_INLINE T middle(T t) {
    return ((T(-114. / 209) * t + T(270. / 209)) * t - T(156. / 209)) * t;
  }
  static NLM_INLINE T farthest(T t) {
    return ((T(19. / 209) * t - T(45. / 209)) * t + T(26. / 209)) * t;
  }
};

}  // namespace nlm
