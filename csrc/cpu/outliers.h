// Finding the lone values that no noise explains.
#pragma once

#include "../common/outliers.h"
#include "block.h"

namespace nlm::NLM_ISA {

template <class T> class OutlierSearch {
 public:
  OutlierSearch(const nlm_outliers& p, const Tiling& tiling)
      : p_(p), size_(extent(p.size)), values_(p.channels, tiling.tile + Int3{0, 2, 2}) {}

  void run(int64_t image, const Box& tile) {
    const int64_t pixels = size_.volume();
    values_.read_mirrored(static_cast<const T*>(p_.image) + image * p_.channels * pixels, size_,
                          tile.grown({0, 1, 1}));
    for_rows(tile, [&](int z, int y) {
      const Int3 first{z, y, tile.lo.x};
      const int64_t at = image * pixels + flatten(first, size_);
      const int width = tile.size().x;
      T* kept = static_cast<T*>(p_.kept) + at;
      if (p_.valid)
        copy_values(kept, static_cast<const T*>(p_.valid) + at, width);
      else
        for (int x = 0; x < width; ++x) kept[x] = 1;
      for (int64_t c = 0; c < p_.channels; ++c) search_row(image, c, first, width, kept);
    });
  }

 private:
  void search_row(int64_t image, int64_t channel, Int3 first, int width, T* kept) const {
    const T *row = values_.at(channel, first), spreads = T(p_.spreads);
    const int64_t pitch = values_.pitch;
    for (int x = 0; x < width; x += kLanes<T>) {
      const T *here = row + x, *above = here - pitch, *below = here + pitch;
      const Vec<T> around[] = {load(above - 1), load(above),     load(above + 1), load(here - 1),
                               load(here + 1),  load(below - 1), load(below),     load(below + 1)};
      const Vec<T> distance = excess<T>(load(here), around, spreads);
      if (!has_any<T>(distance)) continue;
      for (int i = 0; i < lesser(kLanes<T>, width - x); ++i)
        if (distance[i] != 0 && is_outlier(image, channel, first + Int3{0, 0, x + i}, distance[i]))
          kept[x + i] = 0;
    }
  }

  bool is_outlier(int64_t image, int64_t channel, Int3 l, T distance) const {
    const int64_t plane = image * p_.channels + channel;
    const LevelFunction<T> variance{static_cast<const T*>(p_.brightness) + plane * p_.knots,
                                    static_cast<const T*>(p_.variance) + plane * p_.knots,
                                    int(p_.knots)};
    const T* factors = static_cast<const T*>(p_.factor);
    const T factor = factors ? factors[plane * size_.volume() + flatten(l, size_)] : 1;
    return is_beyond_noise(*values_.at(channel, l), distance, variance, factor,
                           static_cast<const T*>(p_.skew)[plane], T(p_.sigmas), T(p_.by_skew));
  }

  const nlm_outliers& p_;
  const Int3 size_;
  Block<T> values_;
};

inline bool find_outliers_ok(const nlm_outliers& p) {
  return planes_ok(p) && p.knots >= 3 && p.knots <= kMaxAxis && p.image && p.brightness &&
         p.variance && p.skew && p.kept;
}

template <class T> void find_outliers(const nlm_context& context, const nlm_outliers& p) {
  on_tiles<OutlierSearch<T>>(context, p, p.batch, Tiling(extent(p.size), {1, 32, 512}));
}

}  // namespace nlm::NLM_ISA
