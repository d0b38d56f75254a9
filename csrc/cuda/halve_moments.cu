// The first level of nlm_moments. A thread takes a pixel of the result.
#include "../common/consistency.h"
#include "platform.cuh"

NLM_KERNEL {
  const Int3 half{a.size.z, halved_length(a.size.y), halved_length(a.size.x)};
  const Place place(half, kThreads / kLanes, kLanes);
  const Int3 l = place.corner + Int3{0, warp(), lane()};
  if (!l.inside(half)) return;
  const Halving<T> down(l.y, a.size.y), across(l.x, a.size.x);
  const int64_t first = place.image * a.size.volume();
  const T* valid = a.valid ? a.valid + place.image / a.channels * a.size.volume() : nullptr;
  T sums[kMoments]{};
  each<16>([&](int i) {
    const int64_t at = flatten({l.z, down.from[i / 4], across.from[i % 4]}, a.size);
    const T weight = down.weight[i / 4] * across.weight[i % 4];
    const T removed = (a.noisy[first + at] - a.denoised[first + at]) * (valid ? valid[at] : T(1));
    const T part = weight * removed;
    sums[kRemoved] += part, sums[kSquare] += part * removed,
        sums[kCube] += part * removed * removed;
    sums[kScene] += weight * a.scene[first + at];
  });
  each<kMoments>([&](int m) {
    a.moments[(int64_t(m) * a.batch * a.channels + place.image) * half.volume() +
              flatten(l, half)] = sums[m];
  });
}
