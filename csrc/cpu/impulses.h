// Finding, counting and replacing impulses. A task takes whole rows of one plane.
#pragma once

#include "../common/impulses.h"
#include "block.h"

namespace nlm::NLM_ISA {

// `at(y, x)` reads a slice of the plane.
template <class T, class Problem, class At>
Surroundings<T> surroundings(const Problem& p, int64_t plane, Int3 l, At at) {
  const Int3 size = extent(p.size);
  const LevelFunction<T> variance{static_cast<const T*>(p.brightness) + plane * p.knots,
                                  static_cast<const T*>(p.variance) + plane * p.knots,
                                  int(p.knots)};
  const T* factors = static_cast<const T*>(p.factor);
  const T factor =
      p.factor_is_map ? factors[plane * size.volume() + flatten(l, size)] : factors[plane];
  return Surroundings<T>(
      p,
      [&](int y, int x) { return at(padded_line(l.y + y, size.y), padded_line(l.x + x, size.x)); },
      [&](T value) { return factor * T(__builtin_sqrt(variance.at(value))); },
      static_cast<const T*>(p.skew)[plane]);
}

template <class T, class Problem> bool is_valid(const Problem& p, int64_t plane, Int3 l) {
  const Int3 size = extent(p.size);
  return !p.valid ||
         static_cast<const T*>(p.valid)[plane / p.channels * size.volume() + flatten(l, size)] > 0;
}

template <class Problem> bool impulses_ok(const Problem& p) {
  return planes_ok(p) && p.knots >= 3 && p.knots <= kMaxAxis && p.image && p.brightness &&
         p.variance && p.skew && p.factor && p.sizes;
}

template <class T> class ImpulseSearch {
 public:
  ImpulseSearch(const nlm_impulses& p, const Tiling& tiling)
      : p_(p), size_(extent(p.size)), values_(1, tiling.tile + Int3{0, 2, 2}) {}

  void run(int64_t plane, const Box& tile) {
    const T* image = static_cast<const T*>(p_.image) + plane * size_.volume();
    values_.read_mirrored(image, size_, tile.grown({0, 1, 1}));
    for_rows(tile, [&](int z, int y) {
      const T* slice = image + flatten({z, 0, 0}, size_);
      T* sizes = static_cast<T*>(p_.sizes) + plane * size_.volume() + flatten({z, y, 0}, size_);
      for (int x = 0; x < size_.x; x += kLanes<T>) {
        const T *here = values_.at(0, z, y, x), *above = here - values_.pitch,
                *below = here + values_.pitch;
        const Vec<T> around[] = {load(above - 1), load(above),    load(above + 1),
                                 load(here - 1),  load(here + 1), load(below - 1),
                                 load(below),     load(below + 1)};
        const Vec<T> distance = excess<T>(load(here), around, T(p_.spreads));
        store_first(sizes + x, Vec<T>{}, size_.x - x);
        for (int i = 0; has_any<T>(distance) && i < lesser(kLanes<T>, size_.x - x); ++i)
          if (distance[i] != 0) sizes[x + i] = size_if_sure(plane, slice, {z, y, x + i});
      }
    });
  }

 private:
  T size_if_sure(int64_t plane, const T* slice, Int3 l) const {
    const auto near = surroundings<T>(
        p_, plane, l, [&](int y, int x) { return slice[int64_t(y) * size_.x + x]; });
    return near.is_sure(p_) && is_valid<T>(p_, plane, l) ? near.distance : 0;
  }

  const nlm_impulses& p_;
  const Int3 size_;
  Block<T> values_;
};

inline bool find_impulses_ok(const nlm_impulses& p) { return impulses_ok(p); }

template <class T> void find_impulses(const nlm_context& context, const nlm_impulses& p) {
  const Int3 size = extent(p.size);
  on_tiles<ImpulseSearch<T>>(context, p, p.batch * p.channels, Tiling(size, {1, 32, size.x}));
}

template <class T> struct ImpulseCounter {
  ImpulseCounter(const nlm_impulse_tallies& p, const Tiling&) : p(p) {}

  // The tile has whole rows of cells.
  void run(int64_t plane, const Box& tile) const {
    const Int3 size = extent(p.size), cells = cells_of(size);
    for_rows(tile, [&](int z, int row) {
      const T* slice =
          static_cast<const T*>(p.sizes) + plane * size.volume() + flatten({z, 0, 0}, size);
      T* out = static_cast<T*>(p.tallies) + plane * cells.volume() + flatten({z, row, 0}, cells);
      const int64_t step = p.batch * p.channels * cells.volume();
      for (int t = 0; t < kTallies; ++t)
        std::memset(out + t * step, 0, size_t(cells.x) * sizeof(T));
      for (int y = row * kCell; y < lesser((row + 1) * kCell, size.y); ++y)
        for (int first = 0; first < size.x; first += kLanes<T>) {
          const Vec<T> sizes = load_first(slice + int64_t(y) * size.x + first, size.x - first);
          for (int i = 0; has_any<T>(sizes) && i < kLanes<T>; ++i) {
            if (sizes[i] == 0) continue;
            T own[kTallies]{};
            tally(slice, size, y, first + i, T(__builtin_log(magnitude(T(sizes[i])))), own);
            for (int t = 0; t < kTallies; ++t) out[t * step + (first + i) / kCell] += own[t];
          }
        }
    });
  }

  const nlm_impulse_tallies& p;
};

inline bool count_impulses_ok(const nlm_impulse_tallies& p) {
  return planes_ok(p) && p.sizes && p.tallies;
}

template <class T> void count_impulses(const nlm_context& context, const nlm_impulse_tallies& p) {
  const Int3 cells = cells_of(extent(p.size));
  on_tiles<ImpulseCounter<T>>(context, p, p.batch * p.channels, Tiling(cells, {1, 16, cells.x}));
}

template <class T> struct ImpulseReplacer {
  ImpulseReplacer(const nlm_replacing& p, const Tiling&)
      : p(p), size(extent(p.size)), cells(cells_of(size)) {}

  // The tile has whole rows of cells.
  void run(int64_t plane, const Box& tile) const {
    for_rows(tile, [&](int z, int row) {
      const int64_t first = plane * size.volume() + flatten({z, 0, 0}, size);
      const T *image = static_cast<const T*>(p.image) + first,
              *sizes = static_cast<const T*>(p.sizes) + first;
      T* out = static_cast<T*>(p.replaced) + first;
      const T subtracted = p.is_repeated ? 0 : 1;
      const auto at = [&](int y, int x) {
        return image[int64_t(y) * size.x + x] - subtracted * sizes[int64_t(y) * size.x + x];
      };
      const int top = row * kCell, bottom = lesser(top + kCell, size.y);
      for (int64_t i = int64_t(top) * size.x; i < int64_t(bottom) * size.x; ++i)
        out[i] = image[i] - subtracted * sizes[i];

      const T* tallies =
          static_cast<const T*>(p.tallies) + plane * cells.volume() + flatten({z, 0, 0}, cells);
      if (!has_enough(tallies, row)) return;
      for (int column = 0; column < cells.x; ++column) {
        T totals[kTallies] = {};
        const Box own{{0, row, column}, {1, row + 1, column + 1}};
        const Box window = own.grown({0, kCellReach, kCellReach}) & Box{{0, 0, 0}, cells};
        for_rows(window, [&](int, int y) {
          for (int x = window.lo.x; x < window.hi.x; ++x)
            add_tallies(tallies + flatten({0, y, x}, cells), p.batch * p.channels * cells.volume(),
                        totals);
        });
        const Density<T> near(p, totals, cells, row, column);
        if (!(p.is_repeated ? near.is_crowded : near.is_dense)) continue;
        const T least = T(p.least_size * __builtin_exp(near.logs / near.count));
        for (int y = top; y < bottom; ++y)
          for (int x = column * kCell; x < lesser((column + 1) * kCell, size.x); ++x) {
            T& value = out[int64_t(y) * size.x + x];
            if (near.is_pattern)
              value = image[int64_t(y) * size.x + x];
            else if (may_stand_out(at, size, y, x, least))
              value -= size_if_likely(plane, {z, y, x}, at, least, near.is_crowded);
          }
      }
    });
  }

  bool has_enough(const T* sure, int row) const {
    const int64_t last = int64_t(lesser(row + kCellReach + 1, cells.y)) * cells.x;
    int count = 0;
    for (int64_t i = int64_t(greater(row - kCellReach, 0)) * cells.x; i < last; ++i)
      count += int(sure[i]);
    return count > p.fewest;
  }

  template <class At>
  T size_if_likely(int64_t plane, Int3 l, At at, T least, bool is_crowded) const {
    const auto near = surroundings<T>(p, plane, l, at);
    return near.is_likely(p, least, is_crowded) && is_valid<T>(p, plane, l) ? near.distance : 0;
  }

  const nlm_replacing& p;
  const Int3 size, cells;
};

inline bool replace_impulses_ok(const nlm_replacing& p) {
  return impulses_ok(p) && p.tallies && p.replaced;
}

template <class T> void replace_impulses(const nlm_context& context, const nlm_replacing& p) {
  const Int3 cells = cells_of(extent(p.size));
  on_tiles<ImpulseReplacer<T>>(context, p, p.batch * p.channels, Tiling(cells, {1, 8, cells.x}));
}

}  // namespace nlm::NLM_ISA
