// Sums of a fan's weights times other planes, into one row of a tile.
#pragma once

#include "window_weights.h"

namespace nlm::NLM_ISA {

// A row of a tile and the fan that it reads, from either end of the pairs.
template <class T> struct Row {
  Int3 start;  // the row's first pixel
  int width, count;
  Int3 first;  // the first neighbour's offset
  int step;    // from one neighbour's x to the next
  const T* weights;
  int64_t weight_step;

  NLM_INLINE Int3 offset(int j) const { return {first.z, first.y, first.x + j * step}; }
  NLM_INLINE const T* weight(int j) const { return weights + j * weight_step; }
};

enum Ends { kNear = 1, kFar = 2, kBoth = 3 };

// Calls body(row) for each row of the tile that pairs stored in `box` begin or end in.
template <class T, class Body>
NLM_INLINE void for_ends(const Block<T>& weights, int plane, const Fan& fan, const Box& box,
                         const Box& tile, int ends, Body body) {
  const Int3 o = fan.first;
  const int x = tile.lo.x, width = tile.size().x;
  for_rows(box, [&](int z, int y) NLM_LAMBDA {
    if ((ends & kNear) && tile.has_row(z, y))
      body(Row<T>{{z, y, x}, width, fan.count, o, 1, weights.at(plane, z, y, x), weights.plane});
    if ((ends & kFar) && tile.has_row(z + o.z, y + o.y))
      body(Row<T>{{z + o.z, y + o.y, x},
                  width,
                  fan.count,
                  -o,
                  -1,
                  weights.at(plane, z, y, x - o.x),
                  weights.plane - 1});
  });
}

// Adds w * (source(k) - source(l)), or w * source(k) if not Centred, to C planes of `sums`, and w
// to `total` if Total.
template <int C, bool Centred, bool Total, class T>
__attribute__((noinline)) void gather_planes(const Row<T>& row, const T* here, const T* there,
                                             int64_t source_plane, T* sums, int64_t sum_plane,
                                             T* total) {
  const int count = row.count, step = row.step;
  const int64_t weight_step = row.weight_step;
  const T* weights = row.weights;
  for_vectors<T, C == 1 ? kInFlight : 2>(0, row.width, [&](int x, auto n) NLM_LAMBDA {
    Vec<T> centre[n][C], sum[n][C] = {}, mass[n] = {};
    NLM_EACH(u, n) NLM_UNROLL
    for (int c = 0; c < C; ++c)
      centre[u][c] = Centred ? load(here + c * source_plane + x + u * kLanes<T>) : Vec<T>{};
    const T *w = weights + x, *k = there + x;
    for (int j = 0; j < count; ++j, w += weight_step, k += step)
      NLM_EACH(u, n) {
        const Vec<T> weight = in_register<T>(load(w + u * kLanes<T>));
        if constexpr (Total) mass[u] += weight;
        NLM_UNROLL
        for (int c = 0; c < C; ++c) {
          const Vec<T> v = load(k + c * source_plane + u * kLanes<T>);
          if constexpr (Centred)
            sum[u][c] -= weight * (centre[u][c] - v);
          else
            sum[u][c] += weight * v;
        }
      }
    NLM_EACH(u, n) {
      if constexpr (Total) add_to(total + x + u * kLanes<T>, mass[u]);
      NLM_UNROLL
      for (int c = 0; c < C; ++c) add_to(sums + c * sum_plane + x + u * kLanes<T>, sum[u][c]);
    }
  });
}

// gather_planes over any number of planes. `total` may be null.
template <bool Centred, class T>
NLM_INLINE void gather(const Row<T>& row, const Block<T>& source, int64_t planes,
                       const Block<T>& sums, int64_t first_sum, T* total) {
  for (int64_t c = 0; c < planes; c += planes - c >= 3 ? 3 : 1, total = nullptr) {
    const auto take = [&](auto n) NLM_LAMBDA {
      const T *here = source.at(c, row.start), *there = source.at(c, row.start + row.first);
      T* out = sums.at(first_sum + c, row.start);
      if (total)
        gather_planes<n, Centred, true>(row, here, there, source.plane, out, sums.plane, total);
      else
        gather_planes<n, Centred, false>(row, here, there, source.plane, out, sums.plane, total);
    };
    if (planes - c >= 3)
      take(Count<3>{});
    else
      take(Count<1>{});
  }
}

// Keeps each pixel's largest weight, and the code of its offset. Ties go to the lowest code.
template <class T> void gather_largest(const Row<T>& row, Int3 search, T* largest, T* nearest) {
  for (int x = 0; x < row.width; x += kLanes<T>) {
    Vec<T> best = load(largest + x), where = load(nearest + x);
    for (int j = 0; j < row.count; ++j) {
      const Vec<T> w = load(row.weight(j) + x), code = splat(T(offset_code(row.offset(j), search)));
      where = (w > best) | ((w == best) & (code < where)) ? code : where;
      best = w > best ? w : best;
    }
    store(largest + x, best);
    store(nearest + x, where);
  }
}

}  // namespace nlm::NLM_ISA
