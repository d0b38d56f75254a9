// Separable sums over a box of any size, by a whole block through shared memory.
#pragma once

#include "general.cuh"

// A box's weights along each axis, from one end.
struct PatchTaps {
  const Arguments& a;
  NLM_DEVICE Int3 radius() const { return a.patch; }
  NLM_DEVICE T z(int i) const { return a.taps_z[i]; }
  NLM_DEVICE T y(int i) const { return a.taps_y[i]; }
  NLM_DEVICE T x(int i) const { return a.taps_x[i]; }
};
struct AggregateTaps {
  const Arguments& a;
  NLM_DEVICE Int3 radius() const { return a.aggregate; }
  NLM_DEVICE T z(int) const { return a.aggregate_share; }
  NLM_DEVICE T y(int) const { return 1; }
  NLM_DEVICE T x(int) const { return 1; }
};

// Calls body(y, x) on a rectangle, spread over the block in row-major order.
template <class Body> NLM_DEVICE void for_cells(int height, int width, Body body) {
  const unsigned reciprocal = ~0u / unsigned(width) + 1;  // exact for what fits in shared memory
  NLM_ROLLED
  for (unsigned i = threadIdx.x; i < unsigned(height * width); i += kThreads) {
    const int y = int(uint64_t(i) * reciprocal >> 32);
    body(y, int(i) - y * width);
  }
}

// The sums of `source` on one slice of a tile with a margin. Every thread of the block must prepare
// them; any may then ask for any position within the margin.
template <class Taps> class BlockSums {
 public:
  // Takes its share of `room`, as windows.py reckons it. A box of one pixel needs none.
  NLM_DEVICE BlockSums(Taps taps, Int3 margin, T*& room)
      : taps_(taps),
        margin_(margin),
        width_(kWidth + 2 * margin.x),
        height_(kHeight + 2 * (margin.y + taps.radius().y)),
        cells_(room),
        rows_(room + height_ * pitch()) {
    if (!is_point()) room = rows_ + height_ * width_;
  }

  template <class Source> NLM_DEVICE void prepare(int z, Source source) const {
    if (!is_point()) prepare_nested(z, [](int) {}, source);
  }

  // For a source that is itself made of sums: ready(z) prepares its slice z. The box must be more
  // than a point.
  template <class Ready, class Source>
  NLM_DEVICE void prepare_nested(int z, Ready ready, Source source) const {
    const Int3 r = taps_.radius();
    NLM_ROLLED
    for (int i = 0; i <= 2 * r.z; ++i) {
      ready(z + i - r.z);
      for_cells(height_, pitch(), [&](int y, int x) {
        T& cell = cells_[y * pitch() + x];
        const Int3 p{z + i - r.z, y - margin_.y - r.y, x - margin_.x - r.x};
        cell = (i ? cell : T(0)) + taps_.z(i) * source(p);
      });
    }
    __syncthreads();  // also keeps the rows until the last round's readers are done
    for_cells(height_, width_, [&](int y, int x) {
      const T* cell = cells_ + y * pitch() + x;
      T sum = 0;
      NLM_ROLLED
      for (int i = 0; i <= 2 * r.x; ++i) sum += taps_.x(i) * cell[i];
      rows_[y * width_ + x] = sum;
    });
    __syncthreads();  // also keeps the cells until these sums are done
  }

  template <class Source> NLM_DEVICE T at(Int3 p, Source source) const {
    return is_point() ? source(p) : at(p);
  }

  NLM_DEVICE T at(Int3 p) const {
    const T* row = rows_ + (p.y + margin_.y) * width_ + p.x + margin_.x;
    T sum = 0;
    NLM_ROLLED
    for (int i = 0; i <= 2 * taps_.radius().y; ++i) sum += taps_.y(i) * row[i * width_];
    return sum;
  }

 private:
  NLM_DEVICE bool is_point() const { return taps_.radius().is_zero(); }
  NLM_DEVICE int pitch() const { return width_ + 2 * taps_.radius().x; }

  const Taps taps_;
  const Int3 margin_;
  const int width_, height_;
  T *const cells_, *const rows_;
};
