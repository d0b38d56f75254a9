// The arithmetic of one pixel in nlm_judging and nlm_restoring. V is T, or a vector of T.
#pragma once

#include "../common/pyramid.h"  // NVRTC knows a header only by this name.

namespace nlm {

constexpr int kWindowReach = 5;
constexpr double kTiny = 1e-18;

enum Moment { kRemoved, kScene, kSquare, kCube, kMoments };
enum State { kFound, kVariance, kWeight, kBackground, kStates };
enum Verdict { kGate, kPower, kNoise, kBroad, kMissing, kVerdicts };
enum Size { kBand, kMeanSquare, kClutter, kOverlap, kEnergy, kSizes };

template <class T, class V, class Limits> NLM_INLINE V ramp(V x, const Limits& limits) {
  const T low = T(limits[0]), high = T(limits[1]);
  return at_most<T>(at_least<T>((x - low) * (1 / (high - low)), T(0)), T(1));
}
template <class V> NLM_INLINE V mixed(V from, V to, V weight) {
  return from + weight * (to - from);
}
template <class V> NLM_INLINE V within(V x, V most) { return lesser(greater(x, -most), most); }

// What a pixel is judged by. `missing` and `kept` are blurred, and `means` are over its window.
template <class V> struct Evidence {
  V removed, square, missing, kept, means[kSizes];
  V variance_above, weight_above;
};

template <class T, class V, class Problem, class Root>
NLM_INLINE void judge(const Problem& p, const Evidence<V>& e, Root root, V (&verdict)[kVerdicts]) {
  const T tiny = T(kTiny);
  const V power = e.means[kMeanSquare], in_band = e.means[kBand] * e.means[kBand] * T(p.per_band);
  const V own = greater(power + T(p.excess) * (in_band - power), power);
  const V variance = greater(own, e.variance_above) + tiny, per_power = T(1) / (power + tiny);
  const V nearest = T(p.nearest) * (e.square - e.removed * e.removed) * per_power;
  const V in_blurred = variance * T(p.in_blurred);
  const V per_sigma = T(1) / root(in_blurred * at_least<T>(nearest, T(1)));
  const V missing = e.missing * per_sigma, kept = e.kept * per_sigma;
  const V counts =
      ramp<T>(magnitude(e.kept) / (e.means[kClutter] + tiny), p.isolated) *
      (T(1) - ramp<T>(magnitude(kept) - T(p.per_missing) * magnitude(missing), p.well_kept));
  const V whole = missing + T(p.kept_weight) * counts * kept;
  V broad{};
  if (p.has_contrast)
    broad = within(e.means[kOverlap] / (e.means[kEnergy] + in_blurred), T(1) - V{}) * e.kept;
  V is_correlated = ramp<T>(variance * per_power, p.correlated);
  if (p.is_first) {
    const V sharpened = e.removed + T(p.sharpening) * (e.removed - e.missing);
    broad = mixed(broad, sharpened, at_most<T>(e.weight_above, T(1)));
    is_correlated *= at_most<T>(T(2) - e.weight_above, T(1));
  }
  verdict[kGate] = ramp<T>(greater(magnitude(missing), magnitude(whole)), p.stands_out);
  verdict[kPower] = p.has_many_channels ? missing * missing : whole * whole;
  verdict[kNoise] = variance;
  verdict[kBroad] = broad * (T(1) - is_correlated);
  verdict[kMissing] = e.missing;
}

// What a pixel is restored from. `around` is the sum of the gates in its 3x3 square.
template <class V> struct Parts {
  V removed, scene, gate, around, broad, blurred_missing;
  V found_above, weight_above, scene_above;
};

template <class T, class V, class Problem>
NLM_INLINE void restore(const Problem& p, const Parts<V>& e, V& found, V& handed_on) {
  V missing = e.removed - e.found_above, inherited = p.is_first ? V{} : e.weight_above;
  V most = T(p.reshaping) * magnitude(e.found_above);
  const V weight = at_most<T>(e.gate + T(p.widening) * (e.around - e.gate), T(1));
  handed_on = p.has_many_channels ? greater(weight, inherited) : weight;
  if (!p.has_many_channels) {
    inherited = at_most<T>(T(p.inherited) * inherited, T(1));
    missing += T(p.sharpening) * (missing - e.blurred_missing);
    if (!p.is_change) most = lesser(most, T(p.by_kept_detail) * magnitude(e.scene - e.scene_above));
  }
  found = e.found_above + mixed(mixed(e.broad, within(missing, most), inherited), missing, weight);
}

}  // namespace nlm
