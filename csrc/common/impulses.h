// The tests of nlm_impulses. `excess` suits vectors, and few pixels reach the others.
#pragma once

#include "geometry.h"

namespace nlm {

constexpr int kCell = 8, kCellReach = 3, kLeastPitch = 3, kMostPitch = 6;
enum Tally { kSure, kLogSize, kRegular, kTallies };

NLM_INLINE Int3 cells_of(Int3 size) {
  return {size.z, ceil_div(size.y, kCell), ceil_div(size.x, kCell)};
}

// The line that stands for one up to two places beyond an axis. It is never the pixel's own.
NLM_INLINE int padded_line(int i, int n) {
  return i < 0 ? lesser(2, n - 1) : i >= n ? greater(n - 3, 0) : i;
}

// From the second highest and the second lowest of a pixel's eight neighbours: its distance from
// their middle if that is over so many times their spread, and else zero.
template <class T, class V> NLM_INLINE V excess(V centre, const V (&around)[8], T spreads) {
  V highest = greater(around[0], around[1]), lowest = lesser(around[0], around[1]);
  V upper = lowest, lower = highest;
  for (int i = 2; i < 8; ++i) {
    upper = greater(upper, lesser(highest, around[i])), highest = greater(highest, around[i]);
    lower = lesser(lower, greater(lowest, around[i])), lowest = lesser(lowest, around[i]);
  }
  const V spread = upper - lower, distance = centre - (upper + lower) * T(0.5);
  const V lone = greater(distance, -distance) > spreads * spread ? distance : V{};
  return spread > 0 ? lone : V{};
}

// Variances at rising brightnesses, as torch_nlm/noise/level_function.py joins them.
template <class T> struct LevelFunction {
  const T *brightness, *variance;
  int knots;

  NLM_INLINE T at(T value) const {
    int passed = 0;
    T least = variance[0];
    for (int k = 0; k < knots; ++k) {
      if (value > brightness[k]) passed = k + 1;
      least = lesser(least, variance[k]);
    }
    const int from = greater(passed - 1, 0);
    return greater(variance[from] + slope(passed) * (value - brightness[from]), least);
  }

  NLM_INLINE T slope(int passed) const {
    if (passed == 0) return lesser(clear_slope(0, 2), T(0));
    if (passed == knots)
      return greater(greater(clear_slope(knots - 3, knots - 1), clear_slope(knots / 2, knots - 1)),
                     T(0));
    const T width = brightness[passed] - brightness[passed - 1];
    return width > 0 ? (variance[passed] - variance[passed - 1]) / width : 0;
  }

  NLM_INLINE T clear_slope(int first, int last) const {
    const T width = brightness[last] - brightness[first], rise = variance[last] - variance[first];
    return rise * width / greater(width * width + variance[first] / 4, T(1e-36));
  }
};

template <class T> NLM_INLINE T median_of(T a, T b, T c, T d) {
  return (greater(lesser(a, b), lesser(c, d)) + lesser(greater(a, b), greater(c, d))) / 2;
}

// What the 5x5 square around a pixel says about it. `at(down, across)` reads that square, and
// `sigma_at(value)` gives the noise there.
template <class T> struct Surroundings {
  T centre, ranked[8], distance, spill, sigma, texture, most_spill;
  unsigned alike = 0;
  bool may_be_impulse;

  template <class Problem, class At, class Sigma>
  NLM_INLINE Surroundings(const Problem& p, At at, Sigma sigma_at, T skew) : centre(at(0, 0)) {
    for (int i = 0; i < 8; ++i) ranked[i] = at((i + i / 4) / 3 - 1, (i + i / 4) % 3 - 1);
    for (int turn = 0; turn < 8; ++turn)
      for (int i = turn % 2; i < 7; i += 2) {
        const T low = lesser(ranked[i], ranked[i + 1]);
        ranked[i + 1] = greater(ranked[i], ranked[i + 1]), ranked[i] = low;
      }
    const auto ring = [&](int y, int x) {
      return median_of(at(y, x), at(-y, -x), at(x, -y), at(-x, y));
    };
    const T direct = ring(0, 1), around = (ring(1, 1) + ring(0, 2) + ring(2, 2)) / 3;
    const T middle = lesser(greater(direct, ranked[2]), ranked[5]), spread = ranked[6] - ranked[1];
    distance = centre - middle, spill = distance > 0 ? direct - around : around - direct;
    sigma = sigma_at(middle + lesser(distance / 4, distance / 2)) *
            (skew * distance > 0 ? 1 + T(p.by_skew) * magnitude(skew) : 1);
    texture = greater(spread - T(p.spread_of_noise) * sigma, T(0));
    may_be_impulse = spread > 0 && sigma > 0;
    most_spill = lesser(T(p.spill[0]) * magnitude(distance),
                        T(p.spill[1]) * magnitude(distance) + 2 * sigma);
    for (int i = 0; i < 25; ++i)
      if (i != 12 &&
          (at(i / 5 - 2, i % 5 - 2) - middle) * distance > T(p.alike) * distance * distance)
        alike |= 1u << i;
  }

  NLM_INLINE bool is_beyond(T low, T high, T sigmas, T textures, T least) const {
    const T beyond = greater(centre - high, low - centre);
    return may_be_impulse && beyond > greater(least, sigmas * sigma + textures * texture);
  }
  template <class Problem> NLM_INLINE bool is_sure(const Problem& p) const {
    return !alike && spill < most_spill &&
           is_beyond(ranked[1], ranked[6], T(p.beyond[0]), T(p.beyond[1]), 0);
  }
  template <class Problem>
  NLM_INLINE bool is_likely(const Problem& p, T least, bool is_crowded) const {
    const auto both = [&](int step) { return (alike >> (12 - step)) & (alike >> (12 + step)) & 1; };
    // These are the pixels that touch a like one on the square's edge.
    constexpr unsigned kInner = 0x739c0, kLeft = 0x108421, kRight = kLeft << 4;
    const unsigned edge = alike & ~kInner,
                   row = edge | (edge & ~kLeft) >> 1 | (edge & ~kRight) << 1;
    const bool leads_on = (row | row >> 5 | row << 5) & alike & kInner;
    if (both(1) || both(4) || both(5) || both(6) || (leads_on && !is_crowded)) return false;
    const T more = T(p.more_spill[0]) * sigma + T(p.more_spill[1]) * magnitude(distance);
    return spill < most_spill + more &&
           is_beyond(ranked[2], ranked[5], T(p.beyond[0]), T(p.beyond[1]), least);
  }
};

// A pixel that lies `least` beyond six of its neighbours does so for two of the direct ones.
template <class T, class At>
NLM_INLINE bool may_stand_out(At at, Int3 size, int y, int x, T least) {
  const auto is_far = [&](int down, int across) {
    return magnitude(at(y, x) -
                     at(padded_line(y + down, size.y), padded_line(x + across, size.x))) > least;
  };
  return is_far(0, 1) + is_far(0, -1) + is_far(1, 0) + is_far(-1, 0) >= 2;
}

// Adds a cell's tallies, which lie `step` apart, to the totals.
template <class T> NLM_INLINE void add_tallies(const T* cell, int64_t step, T (&totals)[kTallies]) {
  if (cell[kSure * step] > 0)
    for (int t = 0; t < kTallies; ++t) totals[t] += cell[t * step];
}

// What the totals of the tallies within kCellReach of one cell say.
template <class T> struct Density {
  T count, logs;
  bool is_dense, is_pattern, is_crowded;

  template <class Problem>
  NLM_INLINE Density(const Problem& p, const T (&totals)[kTallies], Int3 cells, int row, int column)
      : count(totals[kSure]), logs(totals[kLogSize]) {
    const int area = box_length(row, kCellReach, cells.y) * box_length(column, kCellReach, cells.x);
    is_dense = count > T(p.fewest);
    is_pattern = is_dense && totals[kRegular] > T(p.regular) * count + 1;
    is_crowded = is_dense && count > T(p.crowded) * T(area);
  }
};

// Adds a sure impulse of this size to its cell's tallies. `slice` holds the sizes.
template <class T>
NLM_INLINE void tally(const T* slice, Int3 size, int y, int x, T log_size, T (&tallies)[kTallies]) {
  const T* own = slice + int64_t(y) * size.x + x;
  bool is_regular = false;
  for (int pitch = kLeastPitch; pitch <= kMostPitch; ++pitch)
    is_regular |= (x + pitch < size.x && own[pitch] != 0) ||
                  (y + pitch < size.y && own[int64_t(pitch) * size.x] != 0);
  tallies[kSure] += 1, tallies[kLogSize] += log_size, tallies[kRegular] += is_regular;
}

}  // namespace nlm
