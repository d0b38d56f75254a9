// Gives each invalid pixel the mean of the valid ones within `reach`, or failing those its plane's
// entry in `fillers`.
#include "platform.cuh"

NLM_DEVICE T filler(const Arguments& a, const T* values, const T* valid, Int3 l, T otherwise) {
  const Int3 lo = upper(l - a.reach, {0, 0, 0}), hi = lower(l + a.reach, a.size - Int3{1, 1, 1});
  T sum = 0, count = 0;
  NLM_ROLLED
  for (int z = lo.z; z <= hi.z; ++z) {
    NLM_ROLLED
    for (int y = lo.y; y <= hi.y; ++y) {
      NLM_ROLLED
      for (int x = lo.x; x <= hi.x; ++x) {
        const int64_t at = flatten({z, y, x}, a.size);
        sum += values[at] * valid[at], count += valid[at];
      }
    }
  }
  return count > 0 ? sum / count : otherwise;
}

NLM_KERNEL {
  const unsigned parts = unsigned(a.blocks_per_plane);
  const int64_t plane = blockIdx.x / parts, image = unsigned(plane) / unsigned(a.channels);
  const int64_t pixels = a.size.volume();
  const T *values = a.image + plane * pixels, *valid = a.valid + image * pixels;
  NLM_ROLLED
  for (int64_t at = blockIdx.x % parts * kThreads + thread(); at < pixels; at += parts * kThreads) {
    T value = values[at];
    if (!(valid[at] > 0)) {
      value = filler(a, values, valid, unflatten(at, a.size),
                     a.fillers[image * a.fillers_step + plane - image * a.channels]);
    }
    a.filled[plane * pixels + at] = value;
  }
}
