// Checking a result against its input, on one level of a pyramid at a time.
#pragma once

#include "../common/consistency.h"
#include "pyramid.h"

namespace nlm::NLM_ISA {

// Planes of (kinds, planes, size), and rows that are enlarged from those of (kinds, planes, half).
template <class T> class Planes {
 public:
  Planes(Int3 size, int64_t planes)
      : size(size),
        half_{size.z, halved_length(size.y), halved_length(size.x)},
        planes_(planes),
        lines_(kLines + 1, {1, 1, size.x}) {
    lines_.place({0, 0, 0});
  }
  NLM_INLINE T* row(const void* all, int kind, int64_t plane, int z, int y) const {
    return const_cast<T*>(static_cast<const T*>(all)) + (kind * planes_ + plane) * size.volume() +
           flatten({z, y, 0}, size);
  }
  const T* larger(int line, const void* all, int kind, int64_t plane, int z, int y) const {
    const T* slice = static_cast<const T*>(all) + (kind * planes_ + plane) * half_.volume() +
                     flatten({z, 0, 0}, half_);
    enlarge_row(slice, half_, y, lines_.at(kLines, 0, 0, 0), lines_.at(line, 0, 0, 0));
    return lines_.at(line, 0, 0, 0);
  }

  const Int3 size;

 private:
  static constexpr int kLines = 3;
  const Int3 half_;
  const int64_t planes_;
  Block<T> lines_;
};

template <class T> class MomentHalver {
 public:
  MomentHalver(const nlm_moments& p, const Tiling&)
      : p_(p), lines_(kMoments, {1, 1, int(p.size[2])}) {
    lines_.place({0, 0, 0});
  }

  // The tile has whole rows of the result.
  void run(int64_t plane, const Box& tile) const {
    const Int3 size = extent(p_.size), half{size.z, halved_length(size.y), halved_length(size.x)};
    const auto at = [&](const void* all, int64_t i) {
      return static_cast<const T*>(all) + i * size.volume();
    };
    const T *noisy = at(p_.noisy, plane), *denoised = at(p_.denoised, plane),
            *scene = at(p_.scene, plane);
    const T* valid = p_.valid ? at(p_.valid, plane / p_.channels) : nullptr;
    for_rows(tile, [&](int z, int y) {
      const Halving<T> down(y, size.y);
      for (int x = 0; x < size.x; x += kLanes<T>) {
        Vec<T> sums[kMoments]{};
        NLM_EACH(k, Count<4>{}) {
          const int64_t cell = flatten({z, down.from[k], x}, size);
          const int left = size.x - x;
          Vec<T> removed = load_first(noisy + cell, left) - load_first(denoised + cell, left);
          if (valid) removed *= load_first(valid + cell, left);
          const Vec<T> part = down.weight[k] * removed;
          sums[kRemoved] += part, sums[kSquare] += part * removed;
          sums[kCube] += part * removed * removed;
          sums[kScene] += down.weight[k] * load_first(scene + cell, left);
        }
        for (int m = 0; m < kMoments; ++m) store(lines_.at(m, 0, 0, x), sums[m]);
      }
      for (int m = 0; m < kMoments; ++m) {
        const int64_t first = (m * p_.batch * p_.channels + plane) * half.volume();
        halve_row(lines_.at(m, 0, 0, 0), size.x,
                  static_cast<T*>(p_.moments) + first + flatten({z, y, 0}, half));
      }
    });
  }

 private:
  const nlm_moments& p_;
  Block<T> lines_;
};

inline bool halve_moments_ok(const nlm_moments& p) {
  return planes_ok(p) && p.noisy && p.denoised && p.scene && p.moments;
}

template <class T> void halve_moments(const nlm_context& context, const nlm_moments& p) {
  const Int3 half{int(p.size[0]), halved_length(int(p.size[1])), halved_length(int(p.size[2]))};
  on_tiles<MomentHalver<T>>(context, p, p.batch * p.channels, Tiling(half, {1, 64, half.x}));
}

template <class T> class Judge {
 public:
  Judge(const nlm_judging& p, const Tiling& tiling)
      : p_(p),
        in_(extent(p.size), p.batch * p.channels),
        sizes_(p.has_contrast ? kSizes : kOverlap),
        rows_(kPlanes, tiling.tile + Int3{0, 2 * kWindowReach + 2, 0}),
        lines_(kLines, {1, 1, in_.size.x}) {
    lines_.place({0, 0, 0});
    for (int x = 0; x < in_.size.x; ++x)
      line(kPerColumn)[x] = T(1) / T(box_length(x, kWindowReach, in_.size.x));
  }

  // The tile has whole rows.
  void run(int64_t plane, const Box& tile) {
    const Box whole{{0, 0, 0}, in_.size}, outer = tile.grown({0, kWindowReach + 1, 0}) & whole;
    rows_.place(outer.lo);
    for_rows(outer, [&](int z, int y) { find_details(plane, z, y); });
    for_rows(tile.grown({0, kWindowReach, 0}) & whole, [&](int z, int y) { sum_row(plane, z, y); });
    for_rows(tile, [&](int z, int y) { judge_row(plane, z, y); });
  }

 private:
  // Beyond the picture's width, planes and lines are zero. The first lines are the sizes.
  enum Plane { kDetails, kBlurred = 2, kAbove = 4, kSums, kPlanes = kSums + int(kSizes) };
  enum Line { kColumns = kSizes, kPerColumn = kColumns + 2, kLines };
  NLM_INLINE T* line(int which) const { return lines_.at(which, 0, 0, 0); }
  NLM_INLINE const T* level(int kind, int64_t plane, int z, int y) const {
    return in_.row(p_.level, kind, plane, z, y);
  }

  void find_details(int64_t plane, int z, int y) const {
    const T *removed = level(kRemoved, plane, z, y), *scene = level(kScene, plane, z, y);
    const T* found = in_.larger(0, p_.state, kFound, plane, z, y);
    const T* background = in_.larger(1, p_.state, kBackground, plane, z, y);
    const T* above = in_.larger(2, p_.coarser, kRemoved, plane, z, y);
    for (int x = 0, left = in_.size.x; left > 0; x += kLanes<T>, left -= kLanes<T>) {
      store_first(rows_.at(kDetails, z, y, x), load_first(removed + x, left) - load(found + x),
                  left);
      store_first(rows_.at(kDetails + 1, z, y, x),
                  load_first(scene + x, left) - load(background + x), left);
      store(rows_.at(kAbove, z, y, x), load(above + x));
    }
  }

  void sum_row(int64_t plane, int z, int y) const {
    const int width = in_.size.x;
    for (int i = 0; i < 2; ++i)
      for (int x = 0; x < width; x += kLanes<T>) {
        const T* own = rows_.at(kDetails + i, z, y, x);
        Vec<T> sum = T(2) * load(own);
        if (y > 0) sum += load(own - rows_.pitch);
        if (y + 1 < in_.size.y) sum += load(own + rows_.pitch);
        store(line(kColumns + i) + x, sum);
      }
    const T *removed = level(kRemoved, plane, z, y), *square = level(kSquare, plane, z, y);
    for (int x = 0, left = width; left > 0; x += kLanes<T>, left -= kLanes<T>) {
      Vec<T> blurred[2];
      for (int i = 0; i < 2; ++i) {
        const T* own = line(kColumns + i) + x;
        blurred[i] = (load(own - 1) + T(2) * load(own) + load(own + 1)) * T(1. / 16);
        store(rows_.at(kBlurred + i, z, y, x), blurred[i]);
      }
      const Vec<T> band = load_first(removed + x, left) - load(rows_.at(kAbove, z, y, x));
      const Vec<T> sizes[] = {magnitude(band), load_first(square + x, left), magnitude(blurred[1]),
                              blurred[0] * blurred[1], blurred[1] * blurred[1]};
      for (int s = 0; s < sizes_; ++s) store_first(line(s) + x, sizes[s], left);
    }
    for (int s = 0; s < sizes_; ++s)
      for (int x = 0; x < width; x += kLanes<T>) {
        Vec<T> sum{};
        NLM_EACH(i, Count<2 * kWindowReach + 1>{}) sum += load(line(s) + x + i - kWindowReach);
        store(rows_.at(kSums + s, z, y, x), sum);
      }
  }

  void judge_row(int64_t plane, int z, int y) const {
    const int top = greater(y - kWindowReach, 0), rows = box_length(y, kWindowReach, in_.size.y);
    const T *removed = level(kRemoved, plane, z, y), *square = level(kSquare, plane, z, y);
    const T* variance = in_.larger(0, p_.state, kVariance, plane, z, y);
    const T* weight = p_.is_first ? in_.larger(1, p_.state, kWeight, plane, z, y) : variance;
    for (int x = 0, left = in_.size.x; left > 0; x += kLanes<T>, left -= kLanes<T>) {
      Evidence<Vec<T>> e{load_first(removed + x, left),
                         load_first(square + x, left),
                         load(rows_.at(kBlurred, z, y, x)),
                         load(rows_.at(kBlurred + 1, z, y, x)),
                         {},
                         load(variance + x),
                         load(weight + x)};
      const Vec<T> per_pixel = load(line(kPerColumn) + x) * (T(1) / T(rows));
      NLM_EACH(s, Count<kSizes>{}) {
        const T* first = rows_.at(kSums + s, z, top, x);
        for (int row = 0; row < rows && s < sizes_; ++row)
          e.means[s] += load(first + row * rows_.pitch);
        e.means[s] *= per_pixel;
      }
      Vec<T> verdict[kVerdicts];
      judge<T>(p_, e, [](Vec<T> v) { return square_root<T>(v); }, verdict);
      NLM_EACH(v, Count<kVerdicts>{})
        store_first(in_.row(p_.verdicts, v, plane, z, y) + x, verdict[v], left);
    }
  }

  const nlm_judging& p_;
  const Planes<T> in_;
  const int sizes_;
  Block<T> rows_, lines_;
};

inline bool judge_level_ok(const nlm_judging& p) {
  return planes_ok(p) && p.level && p.coarser && p.state && p.verdicts;
}

template <class T> void judge_level(const nlm_context& context, const nlm_judging& p) {
  const Int3 size = extent(p.size);
  on_tiles<Judge<T>>(context, p, p.batch * p.channels, Tiling(size, {1, 96, size.x}));
}

template <class T> class Restorer {
 public:
  Restorer(const nlm_restoring& p, const Tiling& tiling)
      : p_(p), in_(extent(p.size), p.batch * p.channels), gates_(2, tiling.tile + Int3{0, 2, 0}) {}

  // The tile has whole rows.
  void run(int64_t image, const Box& tile) {
    const Box outer = tile.grown({0, 1, 0}) & Box{{0, 0, 0}, in_.size};
    gates_.place(outer.lo);
    if (p_.channels > 1) for_rows(outer, [&](int z, int y) { pool_row(image, z, y); });
    for (int64_t plane = image * p_.channels; plane < (image + 1) * p_.channels; ++plane) {
      for_rows(outer, [&](int z, int y) {
        const T* own = in_.row(p_.verdicts, kGate, plane, z, y);
        for (int x = 0; x < in_.size.x; x += kLanes<T>)
          store(gates_.at(kOwn, z, y, x),
                greater(load_first(own + x, in_.size.x - x), load(gates_.at(kPooled, z, y, x))));
      });
      for_rows(tile, [&](int z, int y) { restore_row(plane, z, y); });
    }
  }

 private:
  // Beyond the picture's width they are zero.
  enum Plane { kPooled, kOwn };

  void pool_row(int64_t image, int z, int y) const {
    const T least = T(p_.pooled[0] * p_.pooled[0] * p_.pooled[0]);
    for (int x = 0, left = in_.size.x; left > 0; x += kLanes<T>, left -= kLanes<T>) {
      Vec<T> sum{};
      for (int64_t plane = image * p_.channels; plane < (image + 1) * p_.channels; ++plane)
        sum += load_first(in_.row(p_.verdicts, kPower, plane, z, y) + x, left);
      const Vec<T> mean = sum / T(p_.channels);
      Vec<T> gate = mean > least ? mean : Vec<T>{};
      if (has_any<T>(gate))
        for (int i = 0; i < kLanes<T>; ++i)
          gate[i] = ramp<T>(T(__builtin_cbrt(gate[i])), p_.pooled);
      store(gates_.at(kPooled, z, y, x), gate);
    }
  }

  void restore_row(int64_t plane, int z, int y) const {
    const int top = greater(y - 1, 0), rows = box_length(y, 1, in_.size.y);
    const T* found = in_.larger(0, p_.state, kFound, plane, z, y);
    const T* weight = in_.larger(1, p_.state, kWeight, plane, z, y);
    const T* scene = in_.larger(2, p_.coarser, kScene, plane, z, y);
    for (int x = 0, left = in_.size.x; left > 0; x += kLanes<T>, left -= kLanes<T>) {
      const auto own = [&](const void* all, int kind) {
        return load_first(in_.row(all, kind, plane, z, y) + x, left);
      };
      Parts<Vec<T>> e{own(p_.level, kRemoved),
                      own(p_.level, kScene),
                      load(gates_.at(kOwn, z, y, x)),
                      {},
                      own(p_.verdicts, kBroad),
                      own(p_.verdicts, kMissing),
                      load(found + x),
                      load(weight + x),
                      load(scene + x)};
      for (int row = top; row < top + rows; ++row)
        NLM_EACH(i, Count<3>{}) e.around += load(gates_.at(kOwn, z, row, x + i - 1));
      Vec<T> state[kStates];
      restore<T>(p_, e, state[kFound], state[kWeight]);
      state[kVariance] = own(p_.verdicts, kNoise), state[kBackground] = e.scene_above;
      NLM_EACH(s, Count<kStates>{})
        store_first(in_.row(p_.finer, s, plane, z, y) + x, state[s], left);
    }
  }

  const nlm_restoring& p_;
  const Planes<T> in_;
  Block<T> gates_;
};

inline bool restore_level_ok(const nlm_restoring& p) {
  return planes_ok(p) && p.level && p.coarser && p.state && p.verdicts && p.finer;
}

template <class T> void restore_level(const nlm_context& context, const nlm_restoring& p) {
  const Int3 size = extent(p.size);
  on_tiles<Restorer<T>>(context, p, p.batch, Tiling(size, {1, 32, size.x}));
}

}  // namespace nlm::NLM_ISA
