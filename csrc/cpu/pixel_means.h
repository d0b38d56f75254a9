// Each pixel's mean with those of a sparse window that have nearly its value.
#pragma once

#include "block.h"

namespace nlm::NLM_ISA {

template <class T> class PixelMeans {
 public:
  PixelMeans(const nlm_pixel_means& p, const Tiling& tiling)
      : p_(p),
        image_{{0, 0, 0}, extent(p.size)},
        reach_(widest_reach(p)),
        values_(p.channels, lower(tiling.tile + reach_ + reach_,
                                  {image_.hi.z, image_.hi.y, tiling.tile.x + 2 * reach_.x})),
        shifts_(most_pixels(p)),
        weights_(p.channels > p.matched ? most_pixels(p) : 0) {}

  void run(int64_t image, const Box& tile) {
    read(image, tile);
    for (int pass = 0; pass < p_.passes; ++pass)
      for_rows(tile, [&](int z, int y) {
        const int count = list_shifts(pass, z, y);
        const Int3 first{z, y, tile.lo.x};
        if (p_.matched == 1)
          average<1>(image, pass, first, tile.size().x, count);
        else if (p_.matched == 2)
          average<2>(image, pass, first, tile.size().x, count);
        else
          average<3>(image, pass, first, tile.size().x, count);
      });
  }

 private:
  // A value that no pixel is averaged with.
  static constexpr double kFar = 1e15;

  // Steps that stay inside the image.
  static Int3 steps_of(const nlm_pixel_means& p, int pass) {
    const Int3 last = extent(p.size) - Int3{1, 1, 1}, apart = extent(p.spacing[pass]);
    return lower(radius(p.search[pass]), {last.z / apart.z, last.y / apart.y, last.x / apart.x});
  }

  static Int3 widest_reach(const nlm_pixel_means& p) {
    Int3 reach{0, 0, 0};
    for (int pass = 0; pass < p.passes; ++pass)
      reach = upper(reach, steps_of(p, pass) * extent(p.spacing[pass]));
    return reach;
  }

  static int64_t most_pixels(const nlm_pixel_means& p) {
    int64_t most = 0;
    for (int pass = 0; pass < p.passes; ++pass)
      most = greater(most, extent(p.search[pass]).volume());
    return most;
  }

  void read(int64_t image, const Box& tile) {
    const int64_t pixels = image_.hi.volume();
    const Box real = tile.grown(reach_) & image_;
    Box box = real;
    box.lo.x = tile.lo.x - reach_.x, box.hi.x = tile.hi.x + reach_.x;
    values_.read(static_cast<const T*>(p_.values) + image * p_.channels * pixels, image_, box);
    for (int c = 0; c < p_.matched; ++c)
      for_rows(box, [&](int z, int y) {
        T* row = values_.at(c, z, y, real.lo.x);
        const int width = real.size().x;
        if (p_.valid) {
          const T* valid = static_cast<const T*>(p_.valid) + image * pixels +
                           flatten({z, y, real.lo.x}, image_.hi);
          for (int x = 0; x < width; x += kLanes<T>)
            store(row + x, load_first(valid + x, width - x) > 0 ? load(row + x) : splat(T(kFar)));
        }
        for (int x = 0; x > box.lo.x - real.lo.x; x -= kLanes<T>)
          store(row + x - kLanes<T>, splat(T(kFar)));
        for (int x = width; x < box.hi.x - real.lo.x; x += kLanes<T>)
          store(row + x, splat(T(kFar)));
      });
  }

  // To the other pixels of the windows in a row. Returns how many.
  int list_shifts(int pass, int z, int y) const {
    const Int3 steps = steps_of(p_, pass), apart = extent(p_.spacing[pass]);
    int count = 0;
    for_rows(Box{{0, 0, 0}, {1, 1, 1}}.grown(steps), [&](int k, int j) NLM_LAMBDA {
      if (!image_.has_row(z + k * apart.z, y + j * apart.y)) return;
      const int64_t row = k * apart.z * values_.slice + j * apart.y * values_.pitch;
      for (int i = -steps.x; i <= steps.x; ++i)
        if (k || j || i) shifts_[count++] = row + i * apart.x;
    });
    return count;
  }

  // Of a row, with G matched channels.
  template <int G>
  __attribute__((noinline)) void average(int64_t image, int pass, Int3 first, int width,
                                         int count) const {
    constexpr int kAtOnce = G == 1 ? 4 : kInFlight / 2;
    const Count<G> matched;
    const int64_t pixels = image_.hi.volume(), at = flatten(first, image_.hi),
                  plane = values_.plane;
    const int64_t* shifts = shifts_.data();
    const bool keeps_weights = p_.channels > G;
    const T* own = static_cast<const T*>(p_.values) + image * p_.channels * pixels + at;
    T* out = static_cast<T*>(p_.means) + (pass * p_.batch + image) * p_.channels * pixels + at;
    const Level<T> sigma(p_.sigma, p_.sigma_is_map, image, pixels);
    for (int x = 0; x < width; x += kLanes<T>) {
      const int left = width - x;
      const T* here = values_.at(0, first) + x;
      const Vec<T> level = at_least<T>(sigma.at(at + x, left), T(kLeastSigma));
      const Decay<T> decay(T(p_.decay[pass]) / (level * level));
      Vec<T> centre[G], sum[G] = {}, mass = splat(T(1));
      NLM_EACH(c, matched) centre[c] = load(here + c * plane);
      const auto add = [&](int k, auto n) NLM_LAMBDA {
        Vec<T> step[n][G], weight[n] = {};
        NLM_EACH(u, n)
          NLM_EACH(c, matched) {
            step[u][c] = centre[c] - load(here + c * plane + shifts[k + u]);
            weight[u] = c ? weight[u] + step[u][c] * step[u][c] : step[u][c] * step[u][c];
          }
        to_weights(weight, decay);
        NLM_EACH(u, n) {
          mass += weight[u];
          NLM_EACH(c, matched) sum[c] -= weight[u] * step[u][c];
        }
        if (keeps_weights)
          NLM_EACH(u, n) weights_[k + u] = weight[u];
      };
      int k = 0;
      for (; k + kAtOnce <= count; k += kAtOnce) add(k, Count<kAtOnce>{});
      for (; k < count; ++k) add(k, Count<1>{});

      const Vec<T> share = centre[0] == T(kFar) ? Vec<T>{} : 1 / mass;
      const auto write = [&](int64_t c, Vec<T> steps) NLM_LAMBDA {
        store_first(out + c * pixels + x, load_first(own + c * pixels + x, left) + steps * share,
                    left);
      };
      NLM_EACH(c, matched) write(c, sum[c]);
      for (int64_t c = G; c < p_.channels; ++c) {
        const T* channel = here + c * plane;
        Vec<T> steps{};
        for (k = 0; k < count; ++k)
          steps += weights_[k] * (load(channel + shifts[k]) - load(channel));
        write(c, steps);
      }
    }
  }

  const nlm_pixel_means& p_;
  const Box image_;
  const Int3 reach_;
  Block<T> values_;
  Array<int64_t> shifts_;
  Array<Vec<T>> weights_;
};

inline bool average_pixels_ok(const nlm_pixel_means& p) {
  if (!planes_ok(p) || p.passes < 1 || p.passes > NLM_MAX_PASSES) return false;
  for (int i = 0; i < p.passes; ++i)
    if (!sides_ok(p.search[i], NLM_MAX_PATCH, true) ||
        !sides_ok(p.spacing[i], NLM_MAX_PATCH, false))
      return false;
  return p.matched > 0 && p.matched <= lesser<int64_t>(p.channels, 3) && p.values && p.sigma &&
         p.means;
}

template <class T> void average_pixels(const nlm_context& context, const nlm_pixel_means& p) {
  const Int3 tile{p.search[0][0] > 1 ? 8 : 1, 64, 512};
  on_tiles<PixelMeans<T>>(context, p, p.batch, Tiling(extent(p.size), tile));
}

}  // namespace nlm::NLM_ISA
