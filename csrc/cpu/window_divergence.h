// The sums of the windowed op together with their divergence terms (common/divergence.h).
#pragma once

#include "../common/divergence.h"
#include "window_gather.h"

namespace nlm::NLM_ISA {

template <class T> class Divergence {
 public:
  Divergence(const nlm_window& p, const Schedule<T>& s, const Weights<T>& weights,
             const Block<T>& values)
      : p_(p),
        s_(s),
        guide_(weights.guide),
        values_(values),
        taps_(weights.patch.taps),
        r_(radius(p.footprint)),
        planes_(p.difference_slope ? p.members * p.channels : 0),
        own_(planes_ ? p.channels : 0, s.tile_room({0, 0, 0})),
        difference_slope_(planes_, s.tile),
        weight_slope_(planes_, s.tile) {}

  void read(int64_t image, const Box& tile) {
    own_.read(static_cast<const T*>(p_.own) + image * p_.channels * s_.image.size().volume(),
              s_.image, tile.grown(s_.reach));
    if (p_.basis)
      basis_ = static_cast<const T*>(p_.basis) +
               image * p_.guides * p_.channels * extent(p_.footprint).volume();
    for (Block<T>* sums : {&difference_slope_, &weight_slope_}) sums->clear(), sums->place(tile.lo);
  }

  void write(int64_t image, const Box& tile) const {
    const int64_t at = image * planes_ * s_.image.size().volume();
    difference_slope_.write(static_cast<T*>(p_.difference_slope) + at, s_.image, tile);
    weight_slope_.write(static_cast<T*>(p_.weight_slope) + at, s_.image, tile);
  }

  void gather(const Row<T>& row, int member, const Block<T>& differences, T* total) const {
    const Int3 l = row.start, size = s_.image.hi;
    const Copies mine{copies(l.z, l.z, r_.z, size.z), copies(l.y, l.y, r_.y, size.y)};
    const Copies theirs{copies(l.z, l.z + row.first.z, r_.z, size.z),
                        copies(l.y, l.y + row.first.y, r_.y, size.y)};
    for (int c = 0; c < p_.channels; ++c) {
      const int64_t plane = member * p_.channels + c;
      const Sums sums{c, difference_slope_.at(plane, l), weight_slope_.at(plane, l)};
      if (c == 0)
        add_centres<true>(row, sums, differences.at(plane, l), total);
      else
        add_centres<false>(row, sums, differences.at(plane, l), total);
      for_copies(mine, [&](int bz, int by) { add_copies(row, sums, bz, by, true); });
      for_copies(theirs, [&](int bz, int by) { add_copies(row, sums, bz, by, false); });
    }
  }

 private:
  struct Copies {
    uint64_t z, y;
  };
  struct Sums {
    int channel;
    T *differences, *weight;
  };

  template <class Body> NLM_INLINE void for_copies(Copies all, Body body) const {
    while (all.z) {
      const int bz = take_copy(all.z, r_.z);
      for (uint64_t rows = all.y; rows;) body(bz, take_copy(rows, r_.y));
    }
  }

  // The plain sums, and the term of each pixel's place at the centre of its own patch.
  template <bool Total>
  __attribute__((noinline)) void add_centres(const Row<T>& row, const Sums& sums, T* differences,
                                             T* total) const {
    const int count = row.count, step = row.step;
    const int64_t weight_step = row.weight_step;
    const T *weights = row.weights, *v_here = values_.at(sums.channel, row.start),
            *q_here = own_.at(sums.channel, row.start);
    const T *v_there = values_.at(sums.channel, row.start + row.first),
            *q_there = own_.at(sums.channel, row.start + row.first);
    for_vectors<T, 2>(0, row.width, [&](int x, auto n) NLM_LAMBDA {
      Vec<T> v0[n], q0[n], mass[n] = {}, sum[n] = {}, a[n] = {}, b[n] = {};
      NLM_EACH(u, n)
        v0[u] = load(v_here + x + u * kLanes<T>), q0[u] = load(q_here + x + u * kLanes<T>);
      const T *w = weights + x, *v = v_there + x, *q = q_there + x;
      for (int j = 0; j < count; ++j, w += weight_step, v += step, q += step)
        NLM_EACH(u, n) {
          const Vec<T> weight = in_register<T>(load(w + u * kLanes<T>));
          const Vec<T> t = q0[u] - load(q + u * kLanes<T>),
                       weighted = weight * (v0[u] - load(v + u * kLanes<T>));
          if constexpr (Total) mass[u] += weight;
          sum[u] -= weighted;
          a[u] += weighted * t;
          b[u] -= weight * t;
        }
      NLM_EACH(u, n) {
        const int at = x + u * kLanes<T>;
        if constexpr (Total) add_to(total + at, mass[u]);
        add_to(differences + at, sum[u]), add_to(sums.differences + at, a[u]),
            add_to(sums.weight + at, b[u]);
      }
    });
  }

  // term(b) is a sum over `count` planes of coefficient * (plane(k) - plane(l)).
  struct Term {
    const T *here, *coefficients;
    int64_t count, stride;
    T factor;
  };

  NLM_INLINE Term term(const Row<T>& row, int channel, Int3 b, bool mine) const {
    static constexpr T one = 1;
    const T sign = mine ? 1 : -1;
    if (!basis_) return {guide_.at(channel, row.start + b), &one, 1, 0, sign * taps_.at(b)};
    const int64_t area = extent(p_.footprint).volume();
    return {guide_.at(0, row.start), basis_ + channel * area + offset_code(b, r_), p_.guides,
            p_.channels * area, sign};
  }

  // The terms of the copies at (bz, by, any x), in the pixel's own patch or else in its
  // neighbours'.
  void add_copies(const Row<T>& row, const Sums& sums, int bz, int by, bool mine) const {
    for (int j = 0; j < row.count && !(mine && !bz && !by); ++j) {
      const int bx = mine ? 0 : -row.offset(j).x;
      if (magnitude(bx) <= r_.x) add_row(row, sums, j, term(row, sums.channel, {bz, by, bx}, mine));
    }
    // Columns near the sides have further, mirrored copies.
    const int n = s_.image.hi.x, lo = row.start.x, hi = lo + row.width,
              inner = lesser(hi, r_.x + 1);
    const auto column = [&](int x) {
      if (mine) {
        for (uint64_t bits = copies(x, x, r_.x, n) & ~(uint64_t(1) << r_.x); bits;)
          add_pixel(row, sums, x - lo, 0, row.count,
                    term(row, sums.channel, {bz, by, take_copy(bits, r_.x)}, true));
        return;
      }
      for (int j = 0; j < row.count; ++j) {
        const int dx = row.offset(j).x;
        if (magnitude(dx) > r_.x || x + dx < 0 || x + dx >= n) continue;
        for (uint64_t bits = copies(x, x + dx, r_.x, n) & ~(uint64_t(1) << (r_.x - dx)); bits;)
          add_pixel(row, sums, x - lo, j, j + 1,
                    term(row, sums.channel, {bz, by, take_copy(bits, r_.x)}, false));
      }
    };
    const int depth = mine ? r_.x / 2 : r_.x;
    for (int x = lo; x < inner; ++x)
      if (x <= depth || x >= n - 1 - depth) column(x);
    for (int x = greater(greater(lo, inner), n - 1 - depth); x < hi; ++x) column(x);
  }

  void add_row(const Row<T>& row, const Sums& sums, int j, const Term& term) const {
    const Int3 o = row.offset(j);
    const int64_t shift = o.z * guide_.slice + o.y * guide_.pitch + o.x, plane = guide_.plane;
    const T *w = row.weight(j), *v_here = values_.at(sums.channel, row.start),
            *v_there = values_.at(sums.channel, row.start + o);
    const Term t = term;
    T *differences = sums.differences, *weight = sums.weight;
    for_vectors<T, 4>(0, row.width, [&](int x, auto n) NLM_LAMBDA {
      Vec<T> slope[n] = {};
      const T* l = t.here + x;
      for (int64_t g = 0; g < t.count; ++g, l += plane) {
        const T coefficient = t.factor * t.coefficients[g * t.stride];
        NLM_EACH(u, n)
          slope[u] += coefficient * (load(l + shift + u * kLanes<T>) - load(l + u * kLanes<T>));
      }
      NLM_EACH(u, n) {
        const int at = x + u * kLanes<T>;
        const Vec<T> wt = slope[u] * load(w + at);
        add_to(weight + at, wt),
            add_to(differences + at, wt * (load(v_there + at) - load(v_here + at)));
      }
    });
  }

  NLM_INLINE void add_pixel(const Row<T>& row, const Sums& sums, int x, int from, int to,
                            const Term& t) const {
    const int64_t shift = row.first.z * guide_.slice + row.first.y * guide_.pitch + row.first.x;
    const T *v_there = values_.at(sums.channel, row.start + row.first) + x,
            v = values_.at(sums.channel, row.start)[x];
    T a = 0, b = 0;
    for (int j = from; j < to; ++j) {
      const T w = row.weight(j)[x];
      if (w == 0) continue;
      T slope = 0;
      const T* l = t.here + x;
      for (int64_t g = 0; g < t.count; ++g, l += guide_.plane)
        slope += t.coefficients[g * t.stride] * (l[shift + j * row.step] - *l);
      b += w * slope, a += w * slope * (v_there[j * row.step] - v);
    }
    sums.differences[x] += t.factor * a, sums.weight[x] += t.factor * b;
  }

  const nlm_window& p_;
  const Schedule<T>& s_;
  const Block<T>&guide_, &values_;
  const Taps<T>& taps_;
  const Int3 r_;
  const int64_t planes_;
  const T* basis_ = nullptr;
  Block<T> own_, difference_slope_, weight_slope_;
};

}  // namespace nlm::NLM_ISA
