// Separable sums over a box, by a whole block through shared memory.
#pragma once

#include "tile.cuh"

namespace nlm::cuda {

template <class T> struct Taps {
  Int3 r;
  T z[NLM_MAX_PATCH], y[NLM_MAX_PATCH], x[NLM_MAX_PATCH];
};

// Null weights give the mean.
template <class T>
inline Taps<T> make_taps(const int64_t* sides, const double (*weights)[NLM_MAX_PATCH]) {
  Taps<T> taps{radius(sides), {}, {}, {}};
  T* axes[3] = {taps.z, taps.y, taps.x};
  for (int a = 0; a < 3; ++a)
    for (int i = 0; i < sides[a]; ++i)
      axes[a][i] = T(weights ? weights[a][i] : 1.0 / double(sides[a]));
  return taps;
}

// The shared values needed to sum boxes of radius r around a tile with a margin.
NLM_INLINE int64_t box_room(Int3 r, Int3 margin) {
  if (r.is_zero()) return 0;
  const Int3 out = with_halo(margin);
  return int64_t(out.y + 2 * r.y) * (2 * out.x + 2 * r.x);
}

// The sum at p, term by term: for a box of one pixel, and where shared memory is short.
template <class T, class Source>
NLM_DEVICE T direct_sum(const Taps<T>& taps, Int3 p, Source source) {
  const Int3 r = taps.r;
  T sum = 0;
  NLM_ROLLED
  for (int z = 0; z <= 2 * r.z; ++z) NLM_ROLLED
  for (int y = 0; y <= 2 * r.y; ++y) NLM_ROLLED
  for (int x = 0; x <= 2 * r.x; ++x)
    sum += taps.z[z] * taps.y[y] * taps.x[x] * source(p + Int3{z, y, x} - r);
  return sum;
}

// The sums of one slice of a tile with a margin. Every thread of the block must make the same
// calls.
template <class T> class BoxSum {
 public:
  NLM_DEVICE BoxSum(const Taps<T>& taps, Int3 margin, T*& room)
      : taps_(taps),
        margin_(margin),
        width_(kWidth + 2 * margin.x),
        height_(kHeight + 2 * (margin.y + taps.r.y)),
        cells_(room),
        rows_(room + height_ * (width_ + 2 * taps.r.x)) {
    room += box_room(taps.r, margin);
  }

  NLM_DEVICE bool is_point() const { return taps_.r.is_zero(); }

  // Step one: set the cells, the slice z of `source` summed in depth.
  template <class Source> NLM_DEVICE void fill(int z, Source source) const {
    for_positions(z, [&](Int3 p, T& cell) { cell = depth_sum(p, source); });
  }

  // Or set them in any other way: body(position, cell).
  template <class Body> NLM_DEVICE void for_positions(int z, Body body) const {
    const Int3 r = taps_.r;
    const int pitch = width_ + 2 * r.x;
    for_cells(height_, pitch, [&](int y, int x) {
      body(Int3{z, y - margin_.y - r.y, x - margin_.x - r.x}, cells_[y * pitch + x]);
    });
  }

  // Step two. The first barrier also keeps the rows until the last round's readers are done, and
  // the second the cells until these sums are.
  NLM_DEVICE void sum_rows() const {
    const int side = 2 * taps_.r.x + 1, pitch = width_ + side - 1;
    __syncthreads();
    for_cells(height_, width_, [&](int y, int x) {
      const T* cell = cells_ + y * pitch + x;
      T sum = 0;
      for (int i = 0; i < side; ++i) sum += taps_.x[i] * cell[i];
      rows_[y * width_ + x] = sum;
    });
    __syncthreads();
  }

  // Step three: the sum at p, or at a thread's own pixels, which share their loads.
  NLM_DEVICE T at(Int3 p) const {
    const T* row = rows_ + (p.y + margin_.y) * width_ + p.x + margin_.x;
    T sum = 0;
    for (int i = 0; i <= 2 * taps_.r.y; ++i) sum += taps_.y[i] * row[i * width_];
    return sum;
  }

  NLM_DEVICE void at_own(T (&sums)[kRows]) const {
    static_assert(kRows == 2);
    const T* row = rows_ + (first_row() + margin_.y) * width_ + lane() + margin_.x;
    T above = *row;
    sums[0] = sums[1] = 0;
    for (int i = 0; i <= 2 * taps_.r.y; ++i) {
      const T below = row[(i + 1) * width_];
      sums[0] += taps_.y[i] * above, sums[1] += taps_.y[i] * below;
      above = below;
    }
  }

  template <class Source> NLM_DEVICE T depth_sum(Int3 p, Source source) const {
    T sum = 0;
    NLM_ROLLED
    for (int i = 0; i <= 2 * taps_.r.z; ++i)
      sum += taps_.z[i] * source(Int3{p.z + i - taps_.r.z, p.y, p.x});
    return sum;
  }

 private:
  const Taps<T>& taps_;
  const Int3 margin_;
  const int width_, height_;
  T *const cells_, *const rows_;
};

// How a kernel uses shared memory, from the fastest to the one that needs none.
enum Path { kStaged, kSeparable, kDirect };

// The box sums of `source` on slice z. After prepare, any thread may ask for any position within
// the margin.
template <Path P, class T> class Summed {
 public:
  NLM_DEVICE Summed(const Taps<T>& taps, Int3 margin, T*& room)
      : taps_(taps), box_(taps, margin, room) {}

  template <class Source> NLM_DEVICE void prepare(int z, Source source) const {
    if (P == kDirect || box_.is_point()) return;
    box_.fill(z, source);
    box_.sum_rows();
  }

  template <class Source> NLM_DEVICE T at(Int3 p, Source source) const {
    if constexpr (P == kDirect)
      return direct_sum(taps_, p, source);
    else
      return box_.is_point() ? source(p) : box_.at(p);
  }

  template <class Source> NLM_DEVICE void at_own(T (&sums)[kRows], Source source) const {
    if (P != kDirect && !box_.is_point()) return box_.at_own(sums);
    NLM_UNROLL
    for (int i = 0; i < kRows; ++i) sums[i] = at(Int3{0, first_row() + i, lane()}, source);
  }

  // The same for a source that is itself made of sums: ready(z) prepares its slice z.
  template <class Ready, class Source>
  NLM_DEVICE void prepare_nested(int z, Ready ready, Source source) const {
    if constexpr (P != kDirect) {
      NLM_ROLLED
      for (int i = 0; i <= 2 * taps_.r.z; ++i) {
        ready(z + i - taps_.r.z);
        box_.for_positions(z + i - taps_.r.z, [&](Int3 p, T& cell) {
          cell = (i ? cell : T(0)) + taps_.z[i] * source(p);
        });
      }
      box_.sum_rows();
    }
  }

  template <class Source> NLM_DEVICE void nested_at_own(T (&sums)[kRows], Source source) const {
    if constexpr (P == kDirect)
      at_own(sums, source);
    else
      box_.at_own(sums);
  }

 private:
  const Taps<T>& taps_;
  const BoxSum<T> box_;
};

}  // namespace nlm::cuda
