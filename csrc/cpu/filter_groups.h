// The Wiener filter of each group of patches, whose covariance comes from the pilot.
//
// With the centred pilot patches as the K rows of Z and mu = K sigma^2, the filter is
// Z' (Z Z' + mu)^-1 Z: a K x K system however long the patches are. See docs/maths.md.
#pragma once

#include <math.h>

#include "block.h"

namespace nlm::NLM_ISA {

template <class T> class GroupFilter {
 public:
  explicit GroupFilter(const nlm_groups& p)
      : p_(p),
        size_(extent(p.size)),
        patch_(extent(p.patch)),
        count_(int(p.count)),
        area_(int(patch_.volume())),
        length_(int(p.channels) * area_),
        rows_(ceil_div(count_, kBlock) * kBlock),
        short_(padded(count_)),
        long_(padded(length_)),
        places_(length_),
        window_(long_),
        shift_(long_),
        pilot_(int64_t(rows_) * long_),
        residual_(int64_t(rows_) * long_),
        turned_(int64_t(length_) * short_),
        gram_(int64_t(rows_) * short_),
        mixing_(int64_t(rows_) * short_) {
    for (int i = 0; i < length_; ++i) {
      const Int3 b = unflatten(i % area_, patch_);
      places_[i] = i / area_ * size_.volume() + flatten(b, size_);
      window_[i] = T(taper(b.z, patch_.z) * taper(b.y, patch_.y) * taper(b.x, patch_.x));
    }
  }

  void filter(int64_t image, int64_t group) {
    const int64_t* matches = p_.matches + (image * p_.groups + group) * count_;
    const int64_t pixels = size_.volume(), planes = image * p_.channels * pixels;
    const T* variance = static_cast<const T*>(p_.variance) + image * pixels +
                        flatten({patch_.z / 2, patch_.y / 2, patch_.x / 2}, size_);
    T mu = 0;
    for (int k = 0; k < count_; ++k) mu += variance[matches[k]];
    gather(static_cast<const T*>(p_.pilot) + planes, static_cast<const T*>(p_.noisy) + planes,
           matches);

    multiply(pilot_.data(), long_, length_, turned_.data(), short_, gram_.data(), true);
    multiply(residual_.data(), long_, length_, turned_.data(), short_, mixing_.data(), false);
    T trace = 0;
    for (int k = 0; k < count_; ++k) trace += gram_[k * short_ + k], mixing_[k * short_ + k] -= mu;
    factorise(mu + T(sizeof(T) == 4 ? 1e-6 : 1e-14) * trace + T(1e-30));
    for_vectors<T, 8>(0, long_, [&](int x, auto n) { solve<n>(pilot_.data() + x); });
    multiply(mixing_.data(), short_, count_, pilot_.data(), long_, residual_.data(), false);

    T *total = static_cast<T*>(p_.total) + planes,
      *weight = static_cast<T*>(p_.weight) + image * pixels;
    for (int k = 0; k < count_; ++k) {
      T* row = &residual_[int64_t(k) * long_];
      for (int i = 0; i < long_; i += kLanes<T>)
        store(row + i, (load(row + i) + load(&shift_[i])) * load(&window_[i]));
      for_runs(length_,
               [&](int i, auto n) { add_run<n>(total + matches[k] + places_[i], row + i); });
      for_runs(area_,
               [&](int i, auto n) { add_run<n>(weight + matches[k] + places_[i], &window_[i]); });
    }
  }

 private:
  static constexpr int kBlock = 4;
  static int padded(int n) { return ceil_div(n, 2 * kLanes<T>) * 2 * kLanes<T>; }

  // Patches count a little more at their middle when they are put back.
  static double taper(int i, int side) {
    const double t = (2 * i - (side - 1)) / double(greater(side - 1, 1));
    return 1 - 0.55 * t * t;
  }

  // Calls body(i, Count<n>) on the first `values` of a patch, in runs that are contiguous in the
  // image.
  template <class Body> NLM_INLINE void for_runs(int values, Body body) const {
    const int width = patch_.x;
    for (int line = 0; line < values; line += width) {
      int i = line;
      for (; i + 4 <= line + width; i += 4) body(i, Count<4>{});
      for (; i < line + width; ++i) body(i, Count<1>{});
    }
  }

  template <int N> static NLM_INLINE void add_run(T* __restrict to, const T* __restrict from) {
    for (int i = 0; i < N; ++i) to[i] += from[i];
  }

  // Centres the pilot's patches. Half the mean of noisy - pilot goes into the group's mean.
  void gather(const T* pilot, const T* noisy, const int64_t* matches) {
    for (int k = 0; k < count_; ++k) {
      T *z = &pilot_[int64_t(k) * long_], *d = &residual_[int64_t(k) * long_];
      for_runs(length_, [&](int i, auto n) {
        std::memcpy(z + i, pilot + matches[k] + places_[i], n * sizeof(T));
        std::memcpy(d + i, noisy + matches[k] + places_[i], n * sizeof(T));
      });
      for (int i = length_; i < long_; ++i) z[i] = d[i] = 0;
    }
    for (int i = 0; i < long_; i += kLanes<T>) {
      const Vec<T> first = load(&pilot_[i]);
      Vec<T> mean{}, shift{};
      for (int64_t at = i; at < int64_t(count_) * long_; at += long_)
        mean += load(&pilot_[at]) - first, shift += load(&residual_[at]) - load(&pilot_[at]);
      mean /= T(count_), shift /= T(2 * count_);
      store(&shift_[i], shift);
      for (int64_t at = i; at < int64_t(count_) * long_; at += long_) {
        store(&residual_[at], load(&residual_[at]) - load(&pilot_[at]) - shift);
        store(&pilot_[at], load(&pilot_[at]) - first - mean);
      }
    }
    for (int i = 0; i < length_; ++i)
      for (int k = 0; k < count_; ++k)
        turned_[int64_t(i) * short_ + k] = pilot_[int64_t(k) * long_ + i];
  }

  // c = a b, for rows_ rows of `width` columns. With `upper`, blocks below the diagonal are
  // skipped.
  void multiply(const T* a, int64_t a_pitch, int depth, const T* b, int64_t width, T* c,
                bool upper) const {
    for (int i = 0; i < rows_; i += kBlock)
      for (int j = upper ? i / (2 * kLanes<T>)*2 * kLanes<T> : 0; j < width; j += 2 * kLanes<T>) {
        Vec<T> sum[kBlock][2] = {};
        for (int k = 0; k < depth; ++k) {
          const Vec<T> left = load(b + k * width + j), right = load(b + k * width + j + kLanes<T>);
          NLM_UNROLL
          for (int r = 0; r < kBlock; ++r)
            sum[r][0] += a[(i + r) * a_pitch + k] * left,
                sum[r][1] += a[(i + r) * a_pitch + k] * right;
        }
        NLM_UNROLL
        for (int r = 0; r < kBlock; ++r) store_all(c + (i + r) * width + j, sum[r]);
      }
  }

  // gram + ridge = U' U, in the upper triangle. The diagonal holds U's reciprocals.
  void factorise(T ridge) {
    for (int i = 0; i < count_; ++i) {
      T* row = &gram_[int64_t(i) * short_];
      for_vectors<T, 2>(round_down<T>(i), short_, [&](int j, auto n) NLM_LAMBDA {
        Vec<T> sum[n];
        NLM_EACH(u, n) sum[u] = load(row + j + u * kLanes<T>);
        for (const T* above = gram_.data(); above < row; above += short_)
          NLM_EACH(u, n) sum[u] -= above[i] * load(above + j + u * kLanes<T>);
        store_all(row + j, sum);
      });
      const T scale = T(1 / sqrt(double(greater(row[i], T(0)) + ridge)));
      for (int j = round_down<T>(i); j < short_; j += kLanes<T>)
        store(row + j, load(row + j) * scale);
      row[i] = scale;
    }
  }

  // Replaces N vectors of each row of x by those of (U' U)^-1 x.
  template <int N> void solve(T* x) const {
    const Count<N> n;
    const auto eliminate = [&](int i, int from, int to, const T* u, int64_t stride) NLM_LAMBDA {
      Vec<T> sum[N];
      NLM_EACH(v, n) sum[v] = load(x + int64_t(i) * long_ + v * kLanes<T>);
      for (int k = from; k < to; ++k)
        NLM_EACH(v, n) sum[v] -= u[k * stride] * load(x + int64_t(k) * long_ + v * kLanes<T>);
      scale_all<T>(sum, splat(gram_[int64_t(i) * short_ + i]));
      store_all(x + int64_t(i) * long_, sum);
    };
    for (int i = 0; i < count_; ++i) eliminate(i, 0, i, &gram_[i], short_);
    for (int i = count_ - 1; i >= 0; --i)
      eliminate(i, i + 1, count_, &gram_[int64_t(i) * short_], 1);
  }

  const nlm_groups& p_;
  const Int3 size_, patch_;
  const int count_, area_, length_, rows_, short_, long_;
  Array<int64_t> places_;
  Array<T> window_, shift_, pilot_, residual_, turned_, gram_, mixing_;
};

// Groups overlap, so they are sorted into cells of the image as large as any group's extent. Cells
// of one colour of a chessboard can't touch, and run in parallel; the order of every sum is fixed.
template <class T> void filter_groups(const nlm_context& context, const nlm_groups& p) {
  const Int3 size = extent(p.size), patch = extent(p.patch), one{1, 1, 1};
  const int64_t groups = p.batch * p.groups;
  Array<Int3> corners(groups);
  Int3 cell = patch;
  for (int64_t g = 0; g < groups; ++g) {
    Int3 lo = size, hi{0, 0, 0};
    for (const int64_t* match = p.matches + g * p.count; match < p.matches + (g + 1) * p.count;
         ++match) {
      if (*match < 0 || *match >= size.volume()) reject();
      const Int3 at = size.volume() <= INT32_MAX ? unflatten<uint32_t>(uint32_t(*match), size)
                                                 : unflatten(*match, size);
      lo = lower(lo, at), hi = upper(hi, at);
    }
    if (!(hi + patch - one).inside(size)) reject();
    corners[g] = lo, cell = upper(cell, hi - lo + patch);
  }
  const Int3 cells{ceil_div(size.z, cell.z), ceil_div(size.y, cell.y), ceil_div(size.x, cell.x)};
  Array<int64_t> first(p.batch * cells.volume()), next(groups);  // linked lists, counted from one
  for (int64_t g = groups; g-- > 0;) {
    const Int3 c = corners[g];
    int64_t& head = first[g / p.groups * cells.volume() +
                          flatten({c.z / cell.z, c.y / cell.y, c.x / cell.x}, cells)];
    next[g] = head, head = g + 1;
  }
  for (int colour = 0; colour < (cells.z > 1 ? 8 : 4); ++colour)
    in_parallel(context, p.batch * cells.volume(), [&](TaskQueue& queue) {
      GroupFilter<T> filter(p);
      for (int64_t task; (task = queue.next()) >= 0;) {
        const Int3 c = unflatten(task % cells.volume(), cells);
        if (c.z % 2 * 4 + c.y % 2 * 2 + c.x % 2 != colour) continue;
        for (int64_t g = first[task]; g; g = next[g - 1])
          filter.filter((g - 1) / p.groups, (g - 1) % p.groups);
      }
    });
}

}  // namespace nlm::NLM_ISA
