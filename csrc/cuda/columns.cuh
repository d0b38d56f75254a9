// A lane's column of pixels, held in registers, and box sums over a warp of them.
//
// Sums down a column share their partial sums, and sums along a row take shuffles. Neither is a
// running sum, so a huge value leaves no residue. Lanes within a box's radius of the warp's ends
// get wrong sums; they only serve their neighbours.
#pragma once

#include "platform.cuh"

// kRows pixels of one slice, and Margin.z slices and Margin.y rows more on either side.
template <Int3 Margin, class V = T> struct Column {
  V cells[2 * Margin.z + 1][kRows + 2 * Margin.y];
  NLM_DEVICE V& operator()(int z, int y) { return cells[z + Margin.z][y + Margin.y]; }
  NLM_DEVICE const V& operator()(int z, int y) const { return cells[z + Margin.z][y + Margin.y]; }
};

// The column of value(z, y).
template <Int3 Margin, class Value> NLM_DEVICE auto column(Value value) {
  Column<Margin, decltype(value(0, 0))> result;
  each<2 * Margin.z + 1>([&](int z) {
    each<kRows + 2 * Margin.y>(
        [&](int y) { result.cells[z][y] = value(z - Margin.z, y - Margin.y); });
  });
  return result;
}

// The sums of every Side neighbours. Cut into blocks of Side, each is the end of one block plus
// the start of the next (van Herk, 1992).
template <int Side, int N, class V>
NLM_DEVICE void sum_along(const V (&line)[N], T (&sums)[N - Side + 1]) {
  T from_start[N], to_end[N];
  each<N>([&](int i) { from_start[i] = i % Side ? from_start[i - 1] + line[i] : T(line[i]); });
  each<N>([&](int back) {
    const int i = N - 1 - back;
    to_end[i] = back && (i + 1) % Side ? to_end[i + 1] + line[i] : T(line[i]);
  });
  each<N - Side + 1>([&](int i) {
    const T rest = from_start[i + Side - 1];
    sums[i] = i % Side ? to_end[i] + rest : i ? rest : to_end[0];
  });
}

// The sum over this lane and the Length - 1 that follow.
template <int Length> NLM_DEVICE T run_of_lanes(T value) {
  if constexpr (Length == 1) {
    return value;
  } else if constexpr (Length % 2) {
    return value + __shfl_down_sync(kAllLanes, run_of_lanes<Length - 1>(value), 1);
  } else {
    const T half = run_of_lanes<Length / 2>(value);
    return half + __shfl_down_sync(kAllLanes, half, Length / 2);
  }
}

template <int Radius> NLM_DEVICE T sum_across(T value) {
  if constexpr (Radius == 0) {
    return value;
  } else {
    const T run = run_of_lanes<Radius>(value);
    return value + __shfl_down_sync(kAllLanes, run, 1) + __shfl_up_sync(kAllLanes, run, Radius);
  }
}

template <Int3 Radius, Int3 Margin, class V>
NLM_DEVICE Column<Margin - Radius> box_sums(const Column<Margin, V>& source) {
  constexpr Int3 left = Margin - Radius;
  Column<left> sums;
  each<2 * left.z + 1>([&](int z) {
    if constexpr (Radius.z == 0) {
      sum_along<2 * Radius.y + 1>(source.cells[z], sums.cells[z]);
    } else {
      T line[kRows + 2 * Margin.y];
      each<kRows + 2 * Margin.y>([&](int y) {
        line[y] = T(source.cells[z][y]);
        each<2 * Radius.z>([&](int i) { line[y] = line[y] + source.cells[z + 1 + i][y]; });
      });
      sum_along<2 * Radius.y + 1>(line, sums.cells[z]);
    }
  });
  return column<left>([&](int z, int y) { return sum_across<Radius.x>(sums(z, y)); });
}

// With taps, which are symmetric about a 1.
template <Int3 Radius, Int3 Margin>
NLM_DEVICE Column<Margin - Radius> box_sums(const Column<Margin>& source, const T* taps_z,
                                            const T* taps_y, const T* taps_x) {
  const auto in_depth = column<Margin - Int3{Radius.z, 0, 0}>([&](int z, int y) {
    T sum = source(z, y);
    each<Radius.z>([&](int i) {
      sum += taps_z[i] * (source(z + i - Radius.z, y) + source(z - i + Radius.z, y));
    });
    return sum;
  });
  return column<Margin - Radius>([&](int z, int y) {
    T down = in_depth(z, y);
    each<Radius.y>([&](int i) {
      down += taps_y[i] * (in_depth(z, y + i - Radius.y) + in_depth(z, y - i + Radius.y));
    });
    T sum = down;
    each<Radius.x>([&](int i) {
      const int apart = Radius.x - i;
      const T left = __shfl_up_sync(kAllLanes, down, apart);
      sum += taps_x[i] * (left + __shfl_down_sync(kAllLanes, down, apart));
    });
    return sum;
  });
}
