// The weights of halving and enlarging along an axis, and the fading of a band. See nlm_band.
#pragma once

#include "geometry.h"

namespace nlm {

constexpr int kEnergyReach = 2;
constexpr double kLeastVariance = 1e-18, kMostBandEnergy = 1e6;

NLM_INLINE int halved_length(int n) { return (n + 1) / 2; }

// The four pixels that pixel i of the halved axis is a mean of. An odd axis has its last one twice.
template <class T> struct Halving {
  int from[4];
  T weight[4];
  NLM_INLINE Halving(int i, int n) {
    const T before = i > 0, after = i + 1 < halved_length(n), share = 1 / (6 + before + after);
    for (int k = 0; k < 4; ++k) from[k] = greater(0, lesser(2 * i - 1 + k, n - 1));
    weight[0] = before * share, weight[1] = weight[2] = 3 * share, weight[3] = after * share;
  }
};

// Pixel i of the enlarged axis lies a quarter of the way from pixel i / 2 to this one.
NLM_INLINE int farther_pixel(int i, int halved) {
  return greater(0, lesser(i / 2 + (i & 1 ? 1 : -1), halved - 1));
}
template <class T, class V> NLM_INLINE V enlarged(V near, V far) {
  return T(0.75) * near + T(0.25) * far;
}

template <class T, class V> NLM_INLINE V band_energy(V band, V variance) {
  const V energy =
      at_most<T>(band * band / at_least<T>(variance, T(kLeastVariance)), T(kMostBandEnergy));
  return variance > 0 ? energy : V{};
}

template <class V> NLM_INLINE V faint_share(V energy, V limit, V variance) {
  return variance > 0 ? limit * limit / (limit * limit + energy * energy) : V{};
}

}  // namespace nlm
