// Projection of every patch on a basis.
#pragma once

#include "block.h"

namespace nlm::NLM_ISA {

// N components of one row. `image` is at the first pixel of the row's first patch.
template <int N, class T>
void project_row(const nlm_projection& p, const T* image, const int64_t* places, const T* basis,
                 T* out) {
  const int width = int(p.size[2]);
  const int64_t length = p.channels * extent(p.patch).volume(), pixels = extent(p.size).volume();
  for_vectors<T, N <= 3 ? 4 : 2>(0, width, [&](int x, auto n) NLM_LAMBDA {
    Vec<T> sum[N][n] = {};
    for (int64_t i = 0; i < length; ++i) {
      Vec<T> v[n];
      NLM_EACH(u, n) v[u] = in_register<T>(load(image + places[i] + x + u * kLanes<T>));
      NLM_UNROLL
      for (int c = 0; c < N; ++c)
        NLM_EACH(u, n) sum[c][u] += basis[c * length + i] * v[u];
    }
    NLM_UNROLL
    for (int c = 0; c < N; ++c)
      NLM_EACH(u, n)
        store_first(out + c * pixels + x + u * kLanes<T>, sum[c][u], width - x - u * kLanes<T>);
  });
}

template <class T> void project(const nlm_context& context, const nlm_projection& p) {
  const Int3 size = extent(p.size), patch = extent(p.patch), more = patch - Int3{1, 1, 1};
  const Box padded{{0, 0, 0}, size + more};
  const int band = lesser(size.y, 32);
  const int64_t bands = ceil_div(size.y, band), length = p.channels * patch.volume();
  in_parallel(context, p.batch * size.z * bands, [&](TaskQueue& queue) {
    Block<T> image(p.channels, Int3{1, band, size.x} + more);
    Array<int64_t> places(length);
    for (int64_t i = 0; i < length; ++i) {
      const Int3 b = unflatten(i % patch.volume(), patch);
      places[i] = i / patch.volume() * image.plane + b.z * image.slice + b.y * image.pitch + b.x;
    }
    for (int64_t task; (task = queue.next()) >= 0;) {
      const int64_t b = task / bands / size.z;
      const Int3 lo{int(task / bands % size.z), int(task % bands) * band, 0};
      const Box rows{lo, lower(lo + Int3{1, band, size.x}, size)};
      image.read(static_cast<const T*>(p.image) + b * p.channels * padded.hi.volume(), padded,
                 {lo, rows.hi + more});
      for_rows(rows, [&](int z, int y) {
        for (int64_t c = 0; c < p.components;) {
          const auto take = [&](auto n) {
            const int64_t first = b * p.components + c;
            project_row<n>(
                p, image.at(0, z, y, 0), places.data(),
                static_cast<const T*>(p.basis) + first * length,
                static_cast<T*>(p.features) + first * size.volume() + flatten({z, y, 0}, size));
            c += n;
          };
          const int64_t left = p.components - c;
          if (left >= 6 && left != 7 && left != 8)
            take(Count<6>{});
          else if (left >= 4)
            take(Count<4>{});
          else if (left == 3)
            take(Count<3>{});
          else if (left == 2)
            take(Count<2>{});
          else
            take(Count<1>{});
        }
      });
    }
  });
}

}  // namespace nlm::NLM_ISA
