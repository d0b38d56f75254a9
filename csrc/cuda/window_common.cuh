// What the forward and backward kernels of the windowed op share.
#pragma once

#include "box_sum.cuh"

namespace nlm::cuda {

// nlm_window in the kernels' types. It is passed by value, and so read from constant memory.
template <class T> struct WindowArguments {
  int64_t tasks;
  int channels, guides, members, channel_parts, parts;
  bool decay_is_map;
  Int3 size, reach, footprint, search[NLM_MAX_MEMBERS];  // the last three are radii
  Taps<T> patch, aggregate;
  const T *values, *guide, *decay, *valid, *own, *basis, *grad_differences, *grad_weight,
      *grad_largest;
  T *differences, *weight, *largest, *nearest, *difference_slope, *weight_slope, *grad_values,
      *grad_guide, *grad_decay;

  explicit WindowArguments(const nlm_window& p)
      : tasks(0),
        channels(int(p.channels)),
        guides(int(p.guides)),
        members(int(p.members)),
        channel_parts(1),
        parts(1),
        decay_is_map(p.decay_is_map),
        size(extent(p.size)),
        reach(search_reach(p)),
        footprint(radius(p.footprint)),
        search{},
        patch(make_taps<T>(p.patch, p.taps)),
        aggregate(make_taps<T>(p.aggregate, nullptr)),
        values(in(p.values)),
        guide(in(p.guide)),
        decay(in(p.decay)),
        valid(in(p.valid)),
        own(in(p.own)),
        basis(in(p.basis)),
        grad_differences(in(p.grad_differences)),
        grad_weight(in(p.grad_weight)),
        grad_largest(in(p.grad_largest)),
        differences(out(p.differences)),
        weight(out(p.weight)),
        largest(out(p.largest)),
        nearest(out(p.nearest)),
        difference_slope(out(p.difference_slope)),
        weight_slope(out(p.weight_slope)),
        grad_values(out(p.grad_values)),
        grad_guide(out(p.grad_guide)),
        grad_decay(out(p.grad_decay)) {
    for (int m = 0; m < members; ++m) search[m] = radius(p.search[m]);
  }

  NLM_INLINE Int3 padded() const { return size + patch.r + patch.r; }

  // Planes `first`, `first + 1`, ... of an array that has `count` for each image.
  NLM_DEVICE GlobalPlanes<T> planes(const T* array, int count, int first, int64_t image,
                                    Int3 corner) const {
    return {array + (image * count + first) * size.volume(), size, corner};
  }
  NLM_DEVICE GlobalPlanes<T> guide_planes(int64_t image, Int3 corner) const {
    return {guide + image * guides * padded().volume(), padded(), corner + patch.r};
  }
  NLM_DEVICE Presence<T> presence(int64_t image, Int3 corner) const {
    return {valid ? valid + image * size.volume() : nullptr, size, corner};
  }
  // At pixel l of the image.
  NLM_DEVICE T decay_at(int64_t image, int member, Int3 l) const {
    const int64_t index = image * members + member;
    return decay_is_map ? decay[index * size.volume() + flatten(l, size)] : decay[index];
  }

 private:
  static const T* in(const void* p) { return static_cast<const T*>(p); }
  static T* out(void* p) { return static_cast<T*>(p); }
};

// The squared difference between the guide at p + a and at p + b.
template <class T, class Guide>
NLM_DEVICE auto squares(const Guide& guide, int guides, Int3 a, Int3 b) {
  return [&guide, guides, a, b](Int3 p) {
    T sum = 0;
    NLM_ROLLED
    for (int g = 0; g < guides; ++g) {
      const T d = guide(g, p + a) - guide(g, p + b);
      sum += d * d;
    }
    return sum;
  };
}

// Calls body(o) for each offset but zero, in row-major order.
template <class Body> NLM_DEVICE void for_offsets(Int3 reach, Body body) {
  NLM_ROLLED
  for (int z = -reach.z; z <= reach.z; ++z) NLM_ROLLED
  for (int y = -reach.y; y <= reach.y; ++y) NLM_ROLLED
  for (int x = -reach.x; x <= reach.x; ++x)
    if (z | y | x) body(Int3{z, y, x});
}

}  // namespace nlm::cuda
