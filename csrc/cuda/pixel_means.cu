// Each pixel's mean with those of a sparse window that have nearly its value. A thread takes a
// pixel through every pass, and the cache serves its neighbours.
//
// Constants: kChannels, kMatched, kPasses, kSigmaIsMap, kHasValid, and kReach, which is the most
// steps that any pass takes along a row.
#include "platform.cuh"

NLM_KERNEL {
  const Place place(a.size, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(a.size)) return;
  const int pixels = int(a.size.volume()), at = int(flatten(l, a.size));
  const T *planes[kChannels],
      *valid = kHasValid ? anchored(a.valid + place.image * pixels) : nullptr;
  each<kChannels>(
      [&](int c) { planes[c] = anchored(a.values + (place.image * kChannels + c) * pixels); });
  const T sigma = greater(a.sigma[place.image * a.sigma_step + kSigmaIsMap * at], T(kLeastSigma));
  const T per_variance = T(-kLog2E) / (sigma * sigma);
  const Int3 beyond = a.size - Int3{1, 1, 1} - l;
  T own[kChannels];
  each<kChannels>([&](int c) { own[c] = planes[c][at]; });

  NLM_ROLLED
  for (int pass = 0; pass < kPasses; ++pass) {
    const Int3 apart = a.spacing[pass], reach = a.steps[pass];
    const Int3 back = lower(reach, {l.z / apart.z, l.y / apart.y, l.x / apart.x});
    const Int3 on = lower(reach, {beyond.z / apart.z, beyond.y / apart.y, beyond.x / apart.x});
    const T rate = a.decay[pass] * per_variance;
    T sum[kChannels] = {}, mass = 0;
    NLM_ROLLED
    for (int z = -back.z; z <= on.z; ++z) {
      NLM_ROLLED
      for (int y = -back.y; y <= on.y; ++y) {
        const int middle = at + int(flatten(Int3{z, y, 0} * apart, a.size));
        NLM_UNROLL
        for (int x = -kReach; x <= kReach; ++x) {
          const bool is_inside = -back.x <= x && x <= on.x;
          const int k = middle + (is_inside ? x * apart.x : 0);
          T step[kChannels], distance = 0;
          each<kChannels>([&](int c) { step[c] = planes[c][k] - own[c]; });
          each<kMatched>([&](int c) { distance += step[c] * step[c]; });
          const T weight =
              gated_power(distance * rate, is_inside ? (kHasValid ? valid[k] : T(1)) : T(0));
          each<kChannels>([&](int c) { sum[c] += weight * step[c]; });
          mass += weight;
        }
      }
    }
    const T share = !kHasValid || valid[at] > 0 ? reciprocal(mass) : T(0);
    T* out = a.means + (pass * a.batch + place.image) * kChannels * pixels + at;
    each<kChannels>([&](int c) { out[c * pixels] = own[c] + sum[c] * share; });
  }
}
