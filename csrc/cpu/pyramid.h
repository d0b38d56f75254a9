// Halving and enlarging slices, and finding what is faint in a band of their Laplacian pyramid.
#pragma once

#include "../common/pyramid.h"
#include "block.h"

namespace nlm::NLM_ISA {

template <class T> void halve_row(const T* __restrict line, int width, T* __restrict out) {
  const int half = halved_length(width);
  for (int64_t x = 1; x < half - 1; ++x)
    out[x] =
        T(0.125) * (line[2 * x - 1] + line[2 * x + 2]) + T(0.375) * (line[2 * x] + line[2 * x + 1]);
  for (const int x : {0, half - 1}) {
    const Halving<T> across(x, width);
    out[x] = 0;
    for (int k = 0; k < 4; ++k) out[x] += across.weight[k] * line[across.from[k]];
  }
}

template <class T> class Halver {
 public:
  Halver(const nlm_halving& p, const Tiling&) : p_(p), line_(p.size[2]) {}

  // The tile has whole rows of the result.
  void run(int64_t plane, const Box& tile) const {
    const Int3 size = extent(p_.size), half{size.z, halved_length(size.y), halved_length(size.x)};
    T* __restrict line = line_.data();
    for_rows(tile, [&](int z, int y) {
      const Halving<T> down(y, size.y);
      const T* slice =
          static_cast<const T*>(p_.image) + plane * size.volume() + flatten({z, 0, 0}, size);
      const T* rows[4];
      for (int k = 0; k < 4; ++k) rows[k] = slice + int64_t(down.from[k]) * size.x;
      for (int x = 0; x < size.x; ++x)
        line[x] = down.weight[0] * rows[0][x] + down.weight[1] * (rows[1][x] + rows[2][x]) +
                  down.weight[3] * rows[3][x];
      halve_row(line, size.x,
                static_cast<T*>(p_.halved) + plane * half.volume() + flatten({z, y, 0}, half));
    });
  }

 private:
  const nlm_halving& p_;
  Array<T> line_;
};

inline bool halve_ok(const nlm_halving& p) {
  return p.planes > 0 && sides_ok(p.size, kMaxAxis, false) && p.image && p.halved;
}

template <class T> void halve(const nlm_context& context, const nlm_halving& p) {
  const Int3 half{int(p.size[0]), halved_length(int(p.size[1])), halved_length(int(p.size[2]))};
  on_tiles<Halver<T>>(context, p, p.planes, Tiling(half, {1, 64, half.x}));
}

// Writes row y of an enlarged slice, to a whole number of pairs. `half` is a line with margins.
template <class T>
void enlarge_row(const T* slice, Int3 half_size, int y, T* __restrict half, T* __restrict row) {
  const int64_t width = half_size.x;
  const T *near = slice + y / 2 * width, *far = slice + farther_pixel(y, half_size.y) * width;
  for (int64_t x = 0; x < width; ++x) half[x] = enlarged<T>(near[x], far[x]);
  half[-1] = half[0], half[width] = half[width - 1];
  for (int64_t x = 0; x < width; ++x) {
    row[2 * x] = enlarged<T>(half[x], half[x - 1]);
    row[2 * x + 1] = enlarged<T>(half[x], half[x + 1]);
  }
}

template <class T> class Enlarger {
 public:
  Enlarger(const nlm_enlarging& p, const Tiling&) : p_(p), lines_(2, {1, 1, int(p.size[2])}) {
    lines_.place({0, 0, 0});
  }

  // The tile has whole rows of the result.
  void run(int64_t plane, const Box& tile) const {
    const Int3 size = extent(p_.size), half{size.z, halved_length(size.y), halved_length(size.x)};
    const T* image = static_cast<const T*>(p_.image) + plane * half.volume();
    T *out = static_cast<T*>(p_.enlarged) + plane * size.volume(), *row = lines_.at(1, 0, 0, 0);
    for_rows(tile, [&](int z, int y) {
      enlarge_row(image + flatten({z, 0, 0}, half), half, y, lines_.at(0, 0, 0, 0), row);
      copy_values(out + flatten({z, y, 0}, size), row, size.x);
    });
  }

 private:
  const nlm_enlarging& p_;
  Block<T> lines_;
};

inline bool enlarge_ok(const nlm_enlarging& p) {
  return p.planes > 0 && sides_ok(p.size, kMaxAxis, false) && p.image && p.enlarged;
}

template <class T> void enlarge(const nlm_context& context, const nlm_enlarging& p) {
  const Int3 size = extent(p.size);
  on_tiles<Enlarger<T>>(context, p, p.planes, Tiling(size, {1, 64, size.x}));
}

template <class T> class Fader {
 public:
  Fader(const nlm_band& p, const Tiling& tiling)
      : p_(p),
        size_(extent(p.size)),
        half_{size_.z, halved_length(size_.y), halved_length(size_.x)},
        band_(p.limit > 0 ? p.channels : 0, tiling.tile + Int3{0, 2 * kEnergyReach, 0}),
        energy_(p.limit > 0, tiling.tile + Int3{0, 2 * kEnergyReach, 0}),
        lines_(kLines, {1, 1, size_.x}) {
    lines_.place({0, 0, 0});
    for (int x = 0; x < size_.x; ++x) {
      line(kPerColumn)[x] = T(1) / T(box_length(x, 1, size_.x));
      line(kColumns)[x] = T(box_length(x, kEnergyReach, size_.x));
    }
  }

  // The tile has whole rows.
  void run(int64_t image, const Box& tile) {
    const Box around = tile.grown({0, kEnergyReach, 0}) & Box{{0, 0, 0}, size_};
    const Level<T> variance(p_.variance, p_.variance_is_map, image, size_.volume());
    const T blur = p_.blur ? static_cast<const T*>(p_.blur)[image] : 0;
    const T limit = T(p_.limit * __builtin_exp(p_.by_blur * blur * blur));
    band_.place(around.lo), energy_.place(around.lo);
    if (p_.limit > 0) for_rows(around, [&](int z, int y) { measure_row(image, z, y, variance); });
    for_rows(tile, [&](int z, int y) {
      if (p_.limit > 0) find_shares(z, y, limit, variance);
      for (int64_t c = 0; c < p_.channels; ++c) write_row(image, c, z, y, variance);
    });
  }

 private:
  // Beyond the picture's width they are zero, or not read.
  enum Line { kPerColumn, kColumns, kSums, kHalf, kSmooth, kShares, kLines };
  NLM_INLINE T* line(Line which) const { return lines_.at(which, 0, 0, 0); }

  NLM_INLINE const T* picture_row(int64_t plane, int z, int y) const {
    return static_cast<const T*>(p_.picture) + plane * size_.volume() + flatten({z, y, 0}, size_);
  }

  // Each of these two fills the line kSmooth.
  void enlarge_row(const void* planes, int64_t plane, int z, int y) const {
    const T* slice =
        static_cast<const T*>(planes) + plane * half_.volume() + flatten({z, 0, 0}, half_);
    NLM_ISA::enlarge_row(slice, half_, y, line(kHalf), line(kSmooth));
  }

  void blur_row(int64_t plane, int z, int y) const {
    const int top = greater(y - 1, 0), rows = box_length(y, 1, size_.y);
    const T* sums = add_rows(picture_row(plane, z, top), size_.x, rows);
    const T *per_column = line(kPerColumn), per_row = T(1) / T(rows);
    T* smooth = line(kSmooth);
    for (int x = 0, width = size_.x; x < width; x += kLanes<T>)
      store(smooth + x, (load(sums + x - 1) + load(sums + x) + load(sums + x + 1)) *
                            (load(per_column + x) * per_row));
  }

  const T* add_rows(const T* first, int64_t pitch, int rows) const {
    T* sums = line(kSums);
    for (int x = 0, width = size_.x; x < width; x += kLanes<T>) {
      Vec<T> sum{};
      for (int row = 0; row < rows; ++row) sum += load_first(first + row * pitch + x, width - x);
      store(sums + x, sum);
    }
    return sums;
  }

  void measure_row(int64_t image, int z, int y, const Level<T> variance) const {
    const int64_t at = flatten({z, y, 0}, size_);
    const T *smooth = line(kSmooth), per_channel = T(1) / T(p_.channels);
    T* energy = energy_.at(0, z, y, 0);
    for (int64_t c = 0; c < p_.channels; ++c) {
      const int64_t plane = image * p_.channels + c;
      p_.smaller ? enlarge_row(p_.smaller, plane, z, y) : blur_row(plane, z, y);
      const T* picture = picture_row(plane, z, y);
      T* bands = band_.at(c, z, y, 0);
      for (int x = 0, width = size_.x; x < width; x += kLanes<T>) {
        const Vec<T> band = load_first(picture + x, width - x) - load(smooth + x);
        const Vec<T> part = band_energy<T>(band, variance.at(at + x, width - x)) * per_channel;
        store(bands + x, band), store(energy + x, c ? load(energy + x) + part : part);
      }
    }
  }

  void find_shares(int z, int y, T limit, const Level<T> variance) const {
    const int64_t at = flatten({z, y, 0}, size_);
    const int rows = box_length(y, kEnergyReach, size_.y);
    const T* sums =
        add_rows(energy_.at(0, z, greater(y - kEnergyReach, 0), 0), energy_.pitch, rows);
    const T* columns = line(kColumns);
    T* shares = line(kShares);
    for (int x = 0, width = size_.x; x < width; x += kLanes<T>) {
      Vec<T> energy{};
      NLM_EACH(i, Count<2 * kEnergyReach + 1>{}) energy += load(sums + x + i - kEnergyReach);
      store(shares + x, faint_share(energy, load(columns + x) * (limit * T(rows)),
                                    variance.at(at + x, width - x)));
    }
  }

  void write_row(int64_t image, int64_t channel, int z, int y, const Level<T> variance) const {
    const int64_t plane = image * p_.channels + channel, at = flatten({z, y, 0}, size_);
    if (p_.coarser) enlarge_row(p_.coarser, plane, z, y);
    const T *picture = picture_row(plane, z, y), *coarser = p_.coarser ? line(kSmooth) : nullptr;
    const T *band = p_.limit > 0 ? band_.at(channel, z, y, 0) : nullptr, *shares = line(kShares);
    const bool subtracts = p_.subtracts;
    T* out = static_cast<T*>(p_.result) + plane * size_.volume() + at;
    for (int x = 0, width = size_.x; x < width; x += kLanes<T>) {
      Vec<T> result = coarser ? load(coarser + x) : Vec<T>{};
      if (band) result += load(band + x) * load(shares + x);
      if (subtracts)
        result = load_first(picture + x, width - x) -
                 (variance.at(at + x, width - x) > 0 ? result : Vec<T>{});
      store_first(out + x, result, width - x);
    }
  }

  const nlm_band& p_;
  const Int3 size_, half_;
  Block<T> band_, energy_, lines_;
};

inline bool fade_band_ok(const nlm_band& p) {
  return planes_ok(p) && p.picture && p.variance && p.result &&
         (p.limit <= 0 || p.result != p.picture);
}

template <class T> void fade_band(const nlm_context& context, const nlm_band& p) {
  const Int3 size = extent(p.size);
  on_tiles<Fader<T>>(context, p, p.batch, Tiling(size, {1, 32, size.x}));
}

}  // namespace nlm::NLM_ISA
