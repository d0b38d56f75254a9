// A quantile is found by counting the values below a limit, which is chosen a bit at a time.
#pragma once

#ifndef __CUDACC_RTC__
#include <string.h>
#endif

#include "geometry.h"

namespace nlm {

template <class T> struct KeyOf {
  using Type = unsigned;
};
template <> struct KeyOf<double> {
  using Type = uint64_t;
};

// Keys are integers in the order of their values. NaN comes after those, and unusable values last.
template <class T> struct Ranking {
  using Key = typename KeyOf<T>::Type;
  static constexpr Key kUnusable = ~Key(0), kSign = ~(kUnusable >> 1);

  static NLM_INLINE Key key_of(const T* values, const T* usable, int64_t at) {
    const T value = values[at];
    Key bits;
    memcpy(&bits, &value, sizeof bits);
    const Key key = value != value ? kUnusable - 1 : bits & kSign ? ~bits : bits | kSign;
    return !usable || usable[at] > 0 ? key : kUnusable;
  }

  static NLM_INLINE T value_of(Key key) {
    const Key bits = key & kSign ? key ^ kSign : ~key;
    T value;
    memcpy(&value, &bits, sizeof value);
    return value;
  }

  // reduce(first, term, join) must join `first` and term(key) for all the keys of a row.
  template <class Reduce> static NLM_INLINE T quantile(double fraction, Reduce reduce) {
    const auto count_below = [&](Key limit) {
      return reduce(
          Key(0), [=](Key key) { return Key(key < limit); }, [](Key a, Key b) { return a + b; });
    };
    const auto least = [&](auto term) {
      return reduce(kUnusable, term, [](Key a, Key b) { return lesser(a, b); });
    };
    const Key count = count_below(kUnusable);
    if (!count) return 0;
    const double place = fraction * double(count - 1);
    const Key wanted = Key(place) + 1;
    const T weight = T(place - double(wanted - 1));

    Key limit = 0, below = 0;
    for (Key bit = kSign; bit && below != wanted; bit >>= 1)
      if (const Key found = count_below(limit | bit); found <= wanted) limit |= bit, below = found;
    if (below != wanted) return value_of(limit);  // Equal values lie on both sides of the place.
    const T low = value_of(~least([=](Key key) { return key < limit ? ~key : kUnusable; }));
    if (weight == 0) return low;
    const T high = value_of(least([=](Key key) { return key < limit ? kUnusable : key; }));
    return weight < T(0.5) ? low + weight * (high - low) : high - (1 - weight) * (high - low);
  }
};

}  // namespace nlm
