// What the kernels that refine a flow compute for one pixel or one cell. See ../nlm.h.
#pragma once

#include "../common/interpolation.h"  // NVRTC knows a header by this name alone.

namespace nlm {

constexpr int kCellSide = 4, kProducts = 6;

NLM_INLINE int nearest_pixel(int i, int length) { return greater(0, lesser(i, length - 1)); }

// The binomial weights of an odd number of taps, which sum to one.
template <class T> NLM_INLINE void binomial_weights(int side, T* weights) {
  weights[0] = T(1) / T(1 << (side - 1));
  for (int i = 1; i < side; ++i) weights[i] = weights[i - 1] * T(side - i) / T(i);
}

// Copies the square that starts at (top, left), with the border's pixels repeated beyond it.
template <int Side, class T>
NLM_INLINE void read_square(const T* plane, int height, int width, int top, int left,
                            T (&square)[Side][Side]) {
  const bool is_inside = left >= 0 && left + Side <= width;
  for (int y = 0; y < Side; ++y) {
    const T* line = plane + int64_t(nearest_pixel(top + y, height)) * width;
    if (is_inside)
      for (int x = 0; x < Side; ++x) square[y][x] = line[left + x];
    else
      for (int x = 0; x < Side; ++x) square[y][x] = line[nearest_pixel(left + x, width)];
  }
}

// Writes one cell of nlm_cell_products. The pointers are to one image's planes.
template <class T>
NLM_INLINE void cell_products(const T* own, const T* other, const T* flow, int rows, int columns,
                              int row, int column, T* products) {
  const int height = rows * kCellSide, width = columns * kCellSide;
  const int64_t cells = int64_t(rows) * columns, at = int64_t(row) * columns + column;
  const Interpolation<T, 2> across(column * kCellSide, flow[at] * kCellSide, width);
  const Interpolation<T, 2> down(row * kCellSide, flow[cells + at] * kCellSide, height);
  T mine[kCellSide + 2][kCellSide + 2], theirs[kCellSide + 1][kCellSide + 1];
  read_square(own, height, width, row * kCellSide - 1, column * kCellSide - 1, mine);
  read_square(other, height, width, down.first, across.first, theirs);

  T sums[kProducts][kCellSide] = {};
  for (int y = 0; y < kCellSide; ++y)
    for (int x = 0; x < kCellSide; ++x) {
      const T above = across.weights[0] * theirs[y][x] + across.weights[1] * theirs[y][x + 1];
      const T below =
          across.weights[0] * theirs[y + 1][x] + across.weights[1] * theirs[y + 1][x + 1];
      const T residual = mine[y + 1][x + 1] - (down.weights[0] * above + down.weights[1] * below);
      const T dx = (mine[y + 1][x + 2] - mine[y + 1][x]) * (kCellSide / 2);
      const T dy = (mine[y + 2][x + 1] - mine[y][x + 1]) * (kCellSide / 2);
      sums[0][x] += dx * dx, sums[1][x] += dx * dy, sums[2][x] += dy * dy;
      sums[3][x] += dx * residual, sums[4][x] += dy * residual, sums[5][x] += residual * residual;
    }
  for (int p = 0; p < kProducts; ++p)
    products[p * cells + at] =
        (sums[p][0] + sums[p][1] + sums[p][2] + sums[p][3]) / (kCellSide * kCellSide);
}

}  // namespace nlm
