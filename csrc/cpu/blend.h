// A quality level's members, weighed by each pixel's class of structure.
#pragma once

#include "../common/blend.h"
#include "block.h"
#include "elementary.h"

namespace nlm::NLM_ISA {

template <class T> class Blender {
 public:
  Blender(const nlm_blending& p, const Tiling& tiling)
      : p_(p),
        image_{{0, 0, 0}, extent(p.size)},
        reach_{p.is_volume != 0, 1, 1},
        pilot_(1, tiling.tile + reach_ + reach_ + reach_ + reach_),
        noisy_(1, tiling.tile + reach_ + reach_),
        sigma_(p.sigma_is_map, tiling.tile + reach_ + reach_),
        blurred_(1, tiling.tile + reach_ + reach_),
        energy_(1, tiling.tile + reach_ + reach_),
        per_column_(1, {1, 1, tiling.tile.x + 2}) {
    for (int k = 0; k < kClasses; ++k) classes_[k] = T(p.classes[k]);
  }

  void run(int64_t plane, const Box& tile) {
    const int64_t pixels = image_.hi.volume(), image = plane / p_.channels;
    const Box around = tile.grown(reach_);
    const T* sigma = static_cast<const T*>(p_.sigma) + image * (p_.sigma_is_map ? pixels : 1);
    pilot_.read(static_cast<const T*>(p_.pilot) + plane * pixels, image_, around.grown(reach_));
    noisy_.read(static_cast<const T*>(p_.image) + plane * pixels, image_, around);
    sigma_.read(sigma, image_, around);
    level_ = *sigma;
    blurred_.place(around.lo), energy_.place(around.lo), per_column_.place({0, 0, around.lo.x});
    for (int x = around.lo.x; x < around.hi.x; ++x)
      *per_column_.at(0, 0, 0, x) =
          x < 0 || x >= image_.hi.x ? 0 : T(1) / T(box_length(x, 1, image_.hi.x));
    const Box real = around & image_;
    for_rows(real, [&](int z, int y) {
      with_rows(z, y, [&](auto rows) { measure_row({z, y, around.lo.x}, around.size().x, rows); });
    });
    for_rows(tile, [&](int z, int y) {
      with_rows(z, y, [&](auto rows) { blend_row(plane, {z, y, tile.lo.x}, tile.size().x, rows); });
    });
  }

 private:
  // The rows of a box that lie in the image, which it counts from its own. Most have three.
  template <bool kIsUsual> struct Rows {
    Box box;
    NLM_INLINE Vec<T> sum(const Block<T>& block, const T* centre) const {
      const auto across = [](const T* p) NLM_LAMBDA { return load(p - 1) + load(p) + load(p + 1); };
      if (kIsUsual)
        return across(centre - block.pitch) + across(centre) + across(centre + block.pitch);
      Vec<T> total{};
      for_rows(box, [&](int z, int y) NLM_LAMBDA {
        total += across(centre + z * block.slice + y * block.pitch);
      });
      return total;
    }
    NLM_INLINE T share() const { return T(1) / T(box.size().z * box.size().y); }
  };

  template <class Body> NLM_INLINE void with_rows(int z, int y, Body body) const {
    const Box box = Box{{0, 0, 0}, {1, 1, 1}}.grown(reach_) & image_.moved({-z, -y, 0});
    box.size().z == 1 && box.size().y == 3 ? body(Rows<true>{box}) : body(Rows<false>{box});
  }

  NLM_INLINE Vec<T> sigma_at(Int3 first, int x) const {
    return p_.sigma_is_map ? load(sigma_.at(0, first) + x) : splat(level_);
  }

  // Outside the image the pilot and its blur are zero, and so the energy is.
  template <class R> void measure_row(Int3 first, int width, const R rows) const {
    const T *pilot = pilot_.at(0, first), *per_column = per_column_.at(0, 0, 0, first.x);
    T *blurred = blurred_.at(0, first), *energy = energy_.at(0, first);
    const T per_row = rows.share();
    for (int x = 0; x < width; x += kLanes<T>) {
      const Vec<T> blur = rows.sum(pilot_, pilot + x) * (load(per_column + x) * per_row);
      store(blurred + x, blur);
      store(energy + x, detail_energy<T>(load(pilot + x) - blur, sigma_at(first, x)));
    }
  }

  template <class R> void blend_row(int64_t plane, Int3 first, int width, const R rows) const {
    const int64_t at = plane * image_.hi.volume() + flatten(first, image_.hi);
    const int outputs = int(p_.output_count), members = outputs + 2;
    const T* weights = static_cast<const T*>(p_.weights) + plane * kClasses * members;
    const T *noisy = noisy_.at(0, first), *pilots = pilot_.at(0, first);
    const T *blurred = blurred_.at(0, first), *energies = energy_.at(0, first);
    const T *per_column = per_column_.at(0, 0, 0, first.x), per_row = rows.share();
    const T classes[] = {classes_[0], classes_[1], classes_[2]};
    for (int x = 0; x < width; x += kLanes<T>) {
      const Vec<T> share = load(per_column + x) * per_row, pilot = load(pilots + x);
      const Vec<T> energy = rows.sum(energy_, energies + x) * share, fade = 1 / (1 + energy);
      Mixture<T, Vec<T>> mixture(p_.includes_input ? load(noisy + x) : pilot, weights, members);
      for (int m = 0; m < outputs; ++m)
        mixture.add(load_first(static_cast<const T*>(p_.outputs[m]) + at + x, width - x));
      mixture.add(pilot + fade * (rows.sum(noisy_, noisy + x) * share - pilot));
      mixture.add(pilot + fade * (load(blurred + x) - pilot));
      const Vec<T> mixed = mixture.at(logarithm(at_least<T>(energy, T(kLeastEnergy))), classes);
      store_first(static_cast<T*>(p_.blended) + at + x,
                  sigma_at(first, x) == 0 ? load(noisy + x) : mixed, width - x);
    }
  }

  const nlm_blending& p_;
  const Box image_;
  const Int3 reach_;
  Block<T> pilot_, noisy_, sigma_, blurred_, energy_, per_column_;
  T classes_[kClasses], level_ = 0;
};

inline bool blend_ok(const nlm_blending& p) {
  if (!planes_ok(p) || p.output_count < 1 || p.output_count > NLM_MAX_MEMBERS) return false;
  for (int m = 0; m < p.output_count; ++m)
    if (!p.outputs[m]) return false;
  return p.image && p.pilot && p.sigma && p.weights && p.blended;
}

template <class T> void blend(const nlm_context& context, const nlm_blending& p) {
  const Tiling tiling(extent(p.size), {p.is_volume ? 8 : 1, 32, p.is_volume ? 128 : 512});
  on_tiles<Blender<T>>(context, p, p.batch * p.channels, tiling);
}

}  // namespace nlm::NLM_ISA
