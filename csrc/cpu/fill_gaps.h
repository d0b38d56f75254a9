// Giving invalid pixels the mean of the valid ones around them.
#pragma once

#include "block.h"

namespace nlm::NLM_ISA {

// A row is taken in runs of so many pixels, and most runs have no gap.
constexpr int kGapRun = 64;

template <class T>
void fill_run(const nlm_gaps& p, const T* values, const T* valid, T filler, const Box& run,
              T* out) {
  const Int3 size = extent(p.size), reach = extent(p.reach);
  const Box near = run.grown(reach) & Box{{0, 0, 0}, size};
  T sums[kGapRun + NLM_MAX_PATCH] = {}, counts[kGapRun + NLM_MAX_PATCH] = {};
  const int skipped = near.lo.x - (run.lo.x - reach.x);
  for_rows(near, [&](int z, int y) {
    const int64_t row = flatten({z, y, near.lo.x}, size);
    for (int x = 0; x < near.size().x; ++x)
      sums[skipped + x] += values[row + x] * valid[row + x], counts[skipped + x] += valid[row + x];
  });
  const int64_t first = flatten(run.lo, size);
  for (int x = 0; x < run.size().x; ++x) {
    if (valid[first + x] > 0) continue;
    T sum = 0, count = 0;
    for (int i = x; i <= x + 2 * reach.x; ++i) sum += sums[i], count += counts[i];
    out[first + x] = count > 0 ? sum / count : filler;
  }
}

template <class T> void fill_row(const nlm_gaps& p, int64_t plane, int z, int y) {
  const Int3 size = extent(p.size);
  const T* values = static_cast<const T*>(p.image) + plane * size.volume();
  const T* valid = static_cast<const T*>(p.valid) + plane / p.channels * size.volume();
  T* out = static_cast<T*>(p.filled) + plane * size.volume();
  const int64_t row = flatten({z, y, 0}, size);
  std::memcpy(out + row, values + row, size_t(size.x) * sizeof(T));
  for (int lo = 0; lo < size.x; lo += kGapRun) {
    const int hi = lesser(lo + kGapRun, size.x);
    int gaps = 0;
    for (int x = lo; x < hi; ++x) gaps += !(valid[row + x] > 0);
    if (!gaps) continue;
    const T filler = static_cast<const T*>(p.fillers)[plane];
    fill_run(p, values, valid, filler, {{z, y, lo}, {z + 1, y + 1, hi}}, out);
  }
}

inline bool fill_gaps_ok(const nlm_gaps& p) {
  for (const int64_t reach : p.reach)
    if (reach < 0 || reach > NLM_MAX_PATCH / 2) return false;
  return planes_ok(p) && p.image && p.valid && p.fillers && p.filled;
}

template <class T> void fill_gaps(const nlm_context& context, const nlm_gaps& p) {
  constexpr int64_t band = 64;
  const int64_t in_plane = p.size[0] * p.size[1], rows = p.batch * p.channels * in_plane;
  in_parallel(context, ceil_div(rows, band), [&](TaskQueue& queue) {
    for (int64_t task; (task = queue.next()) >= 0;)
      for (int64_t row = task * band; row < lesser((task + 1) * band, rows); ++row)
        fill_row<T>(p, row / in_plane, int(row % in_plane / p.size[1]), int(row % p.size[1]));
  });
}

}  // namespace nlm::NLM_ISA
