// Blurring planes, and the products of gradients from which a flow is refined.
#pragma once

#include "../common/motion.h"
#include "block.h"

namespace nlm::NLM_ISA {

template <class T> class Blurrer {
 public:
  Blurrer(const nlm_blurring& p, const Tiling&) : p_(p), line_(p.width + p.side), taps_(p.side) {
    binomial_weights(int(p.side), taps_.data());
  }

  // The tile has whole rows.
  void run(int64_t plane, const Box& tile) const {
    const int height = int(p_.height), width = int(p_.width), side = int(p_.side);
    T* __restrict line = line_.data() + side / 2;
    const T* const taps = taps_.data();
    for_rows(tile, [&](int, int y) {
      const auto add_up = [&](T* __restrict sums, auto source_of) {
        for (int x = 0; x < width; ++x) sums[x] = 0;
        for (int tap = 0; tap < side; ++tap) {
          const T *source = source_of(tap - side / 2), weight = taps[tap];
          for (int x = 0; x < width; ++x) sums[x] += weight * source[x];
        }
      };
      const T* image = static_cast<const T*>(p_.image) + plane * height * width;
      add_up(line, [&](int by) { return image + int64_t(nearest_pixel(y + by, height)) * width; });
      for (int x = 1; x <= side / 2; ++x) line[-x] = line[0], line[width - 1 + x] = line[width - 1];
      add_up(static_cast<T*>(p_.blurred) + (plane * height + y) * width,
             [&](int by) { return line + by; });
    });
  }

 private:
  const nlm_blurring& p_;
  Array<T> line_, taps_;
};

inline bool blur_ok(const nlm_blurring& p) {
  const int64_t size[] = {1, p.height, p.width};
  return p.planes > 0 && sides_ok(size, kMaxAxis, false) && p.side > 0 && p.side % 2 &&
         p.side < 32 && p.image && p.blurred;
}

template <class T> void blur(const nlm_context& context, const nlm_blurring& p) {
  const Int3 size{1, int(p.height), int(p.width)};
  on_tiles<Blurrer<T>>(context, p, p.planes, Tiling(size, {1, 64, size.x}));
}

inline bool gradient_products_ok(const nlm_cell_products& p) {
  for (const int64_t cells : p.cells)
    if (cells < 1 || cells > kMaxAxis / kCellSide) return false;
  return p.batch > 0 && p.height == kCellSide * p.cells[0] && p.width == kCellSide * p.cells[1] &&
         p.own && p.other && p.flow && p.products;
}

template <class T> void gradient_products(const nlm_context& context, const nlm_cell_products& p) {
  constexpr int band = 16;
  const int rows = int(p.cells[0]), columns = int(p.cells[1]), bands = ceil_div(rows, band);
  const int64_t cells = int64_t(rows) * columns, pixels = p.height * p.width;
  in_parallel(context, p.batch * bands, [&](TaskQueue& queue) {
    for (int64_t task; (task = queue.next()) >= 0;) {
      const int64_t image = task / bands;
      const int first = int(task % bands) * band;
      for (int row = first; row < lesser(first + band, rows); ++row)
        for (int column = 0; column < columns; ++column)
          cell_products(static_cast<const T*>(p.own) + image * pixels,
                        static_cast<const T*>(p.other) + image * pixels,
                        static_cast<const T*>(p.flow) + image * 2 * cells, rows, columns, row,
                        column, static_cast<T*>(p.products) + image * kProducts * cells);
    }
  });
}

}  // namespace nlm::NLM_ISA
