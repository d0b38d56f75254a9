// Distances as integers, for selecting the smallest.
#pragma once

#include <string.h>

#include <type_traits>

#include "../common/geometry.h"

namespace nlm {

template <class T> using OrderKey = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

// Non-negative floats order as their bit patterns do. NaN, of either sign, comes last.
template <class T> NLM_INLINE OrderKey<T> order_key(T distance) {
  std::make_unsigned_t<OrderKey<T>> bits;
  memcpy(&bits, &distance, sizeof bits);
  return OrderKey<T>((bits << 1) >> 1);
}

}  // namespace nlm
