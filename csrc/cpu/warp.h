// Moving each cell of a picture by a step of its own.
#pragma once

#include "../common/interpolation.h"
#include "block.h"

namespace nlm::NLM_ISA {

// A cell's pixels share their weights, so its rows are interpolated first, and then its columns.
template <class T, int Cell, int Taps>
void warp_cells(const nlm_warping& p, int64_t image, int row) {
  typedef T Line __attribute__((vector_size(Cell * sizeof(T)), aligned(alignof(T))));
  constexpr int kSpan = Cell + Taps - 1;
  const int columns = int(p.cells[1]), height = int(p.cells[0]) * Cell, width = columns * Cell;
  const int64_t cells = p.cells[0] * columns, pixels = int64_t(height) * width;
  const T* steps = static_cast<const T*>(p.flow) + 2 * image * cells + int64_t(row) * columns;
  for (int column = 0; column < columns; ++column) {
    const Interpolation<T, Taps> across(column * Cell, steps[column] * Cell, width);
    const Interpolation<T, Taps> down(row * Cell, steps[cells + column] * Cell, height);
    const bool is_inside = across.first >= 0 && across.first + kSpan <= width;
    for (int64_t plane = image * p.channels; plane < (image + 1) * p.channels; ++plane) {
      Line lines[kSpan];
      NLM_EACH(y, Count<kSpan>{}) {
        const int64_t line = greater(0, lesser(down.first + y, height - 1));
        const T* source = static_cast<const T*>(p.image) + plane * pixels + line * width;
        T padded[kSpan];
        if (!is_inside)
          for (int x = 0; x < kSpan; ++x)
            padded[x] = source[greater(0, lesser(across.first + x, width - 1))];
        source = is_inside ? source + across.first : padded;
        lines[y] = Line{};
        NLM_EACH(tap, Count<Taps>{}) {
          Line values;
          std::memcpy(&values, source + tap, sizeof values);
          lines[y] += across.weights[tap] * values;
        }
      }
      T* out = static_cast<T*>(p.warped) + plane * pixels + (int64_t(row) * width + column) * Cell;
      NLM_EACH(y, Count<Cell>{}) {
        Line sum{};
        NLM_EACH(tap, Count<Taps>{}) sum += down.weights[tap] * lines[y + tap];
        std::memcpy(out + int64_t(y) * width, &sum, sizeof sum);
      }
    }
  }
}

inline bool warp_ok(const nlm_warping& p) {
  for (const int64_t cells : p.cells)
    if (cells < 1 || cells > kMaxAxis / 4) return false;
  return p.batch > 0 && p.channels > 0 && (p.cell == 1 || p.cell == 4) &&
         (p.taps == 2 || p.taps == 6) && p.image && p.flow && p.warped;
}

template <class T> void warp(const nlm_context& context, const nlm_warping& p) {
  const auto cells = p.cell == 1   ? p.taps == 2 ? warp_cells<T, 1, 2> : warp_cells<T, 1, 6>
                     : p.taps == 2 ? warp_cells<T, 4, 2>
                                   : warp_cells<T, 4, 6>;
  constexpr int64_t band = 16;
  const int64_t bands = ceil_div(p.cells[0], band);
  in_parallel(context, p.batch * bands, [&](TaskQueue& queue) {
    for (int64_t task; (task = queue.next()) >= 0;)
      for (int64_t row = task % bands * band; row < lesser((task % bands + 1) * band, p.cells[0]);
           ++row)
        cells(p, task / bands, int(row));
  });
}

}  // namespace nlm::NLM_ISA
