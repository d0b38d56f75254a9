// The terms of a pair's slope (../common/divergence.h), read from global memory.
#pragma once

#include "window.cuh"

// The basis's entry for a guide, a channel and position b of the footprint.
NLM_DEVICE T basis_at(const Arguments& a, int64_t image, int guide, int channel, Int3 b) {
  const int area = offset_code(a.footprint, a.footprint) + 1;
  const int64_t row = (image * a.guides + guide) * a.channels + channel;
  return a.basis[row * area + offset_code(b, a.footprint)];
}

// term(b) of the pair (l + o, l).
NLM_DEVICE T slope_term(const Arguments& a, int64_t image, int channel, Int3 l, Int3 o, Int3 b) {
  const auto difference = [&](int guide, Int3 p) {
    return guide_at(a, image, guide, p + o) - guide_at(a, image, guide, p);
  };
  if (!kHasBasis) return tap_at(a, b) * difference(channel, l + b);
  T sum = 0;
  NLM_ROLLED
  for (int g = 0; g < a.guides; ++g) sum += basis_at(a, image, g, channel, b) * difference(g, l);
  return sum;
}
