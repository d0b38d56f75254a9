// The windowed op, backward. Weights are computed again, not saved. Tiles cover the padded guide.
#pragma once

#include "window_gather.h"

namespace nlm::NLM_ISA {

template <class T> class Backward {
 public:
  Backward(const nlm_window& p, const Schedule<T>& s)
      : p_(p),
        s_(s),
        patch_(radius(p.patch)),
        halo_(patch_ + radius(p.aggregate)),
        fused_(!p.decay_is_map),
        weights_(p, s, halo_),
        values_(p.channels, s.tile_room(halo_)),
        grad_differences_(p.channels, s.tile_room(halo_)),
        grad_weight_(1, s.tile_room(halo_)),
        grad_largest_(p.grad_largest != nullptr, s.tile_room(halo_)),
        nearest_(p.grad_largest != nullptr, s.tile_room(halo_)),
        distance_(fused_ ? 0 : s.fan_size, s.band_room(halo_)),
        weight_(s.fan_size, s.band_room(halo_)),
        grad_(s.fan_size, s.band_room(halo_)),
        grad_values_(p.channels, s.tile),
        grad_guide_(p.guides, s.tile),
        grad_decay_(p.grad_decay != nullptr, s.tile) {}

  void run(int64_t image, const Box& tile) {
    const int64_t pixels = s_.image.size().volume();
    const auto read = [&](Block<T>& block, const void* source, int64_t planes) {
      block.read(static_cast<const T*>(source) + image * planes * pixels, s_.image,
                 tile.grown(s_.reach + halo_));
    };
    weights_.read(image, tile);
    read(values_, p_.values, p_.channels),
        read(grad_differences_, p_.grad_differences, p_.channels),
        read(grad_weight_, p_.grad_weight, 1);
    if (p_.grad_largest) read(grad_largest_, p_.grad_largest, 1), read(nearest_, p_.nearest, 1);
    for (Block<T>* sums : {&grad_values_, &grad_guide_, &grad_decay_})
      sums->clear(), sums->place(tile.lo);

    s_.for_fans(tile, [&](const Box& band, const Fan& fan) { add_fan(tile, band, fan); });

    grad_values_.write(static_cast<T*>(p_.grad_values) + image * p_.channels * pixels, s_.image,
                       tile);
    grad_guide_.write(
        static_cast<T*>(p_.grad_guide) + image * p_.guides * s_.domain.size().volume(), s_.domain,
        tile);
    if (p_.grad_decay)
      grad_decay_.write(static_cast<T*>(p_.grad_decay) + image * pixels, s_.image, tile);
  }

 private:
  void add_fan(const Box& tile, const Box& band, const Fan& fan) {
    const Box pairs = s_.pairs({fan.first.z, fan.first.y, 0});
    Box rows = band & pairs.grown(patch_);
    rows.lo.x = band.lo.x, rows.hi.x = band.hi.x;
    const Int3 box = halo_ - patch_;
    const Need need{tile, rows, true, {0, 0, 0}}, patches = need.grown(patch_),
                                                  raw = need.grown(upper(patch_, box));
    rows = need(fan.first);
    if (!rows.has_rows()) return;
    for (Block<T>* block : {&distance_, &weight_, &grad_}) block->place(band.lo - halo_);
    if (fused_)
      weights_.fused(weight_, fan, raw);
    else
      weights_.distances(distance_, fan, raw);

    for (int j = 0; j < fan.count; ++j) {
      const Int3 o = fan[j];
      if (!fused_) weights_.exponentiate(weight_, distance_, j, o, raw, 0);
      weights_.cut(weight_, j, o, raw);
      if (weights_.aggregates()) {
        grad_of_weights<false>(j, o, patches.grown(box));
        weights_.cut(grad_, j, o, patches.grown(box));
        weights_.average(grad_, j, o, patches);
        times_weights(j, o, patches);
        weights_.average(weight_, j, o, need);
      } else {
        grad_of_weights<true>(j, o, patches);
      }
      weights_.cut(grad_, j, o, patches);
      if (p_.grad_decay) add_grad_decay(j, tile & rows_of(rows, tile) & s_.pairs(o));
      to_grad_of_squares(j, o, need);
    }
    for_ends(weight_, 0, fan, rows & rows_of(pairs, rows), tile, s_.symmetric ? kBoth : kFar,
             [&](const Row<T>& row) {
               gather<false, T>(row, grad_differences_, p_.channels, grad_values_, 0, nullptr);
             });
    for_ends(grad_, 0, fan, rows, tile, kBoth, [&](const Row<T>& row) {
      gather<true, T>(row, weights_.guide, p_.guides, grad_guide_, 0, nullptr);
    });
  }

  static Box rows_of(const Box& rows, const Box& columns) {
    return {{rows.lo.z, rows.lo.y, columns.lo.x}, {rows.hi.z, rows.hi.y, columns.hi.x}};
  }

  // d loss / d w for each pair, from both its ends if symmetric; times w if Weighted.
  template <bool Weighted> void grad_of_weights(int j, Int3 o, const Need& need) const {
    const Box box = weights_.real(need, o);
    const Int3 search = radius(p_.search[0]);
    const int64_t shift = o.z * values_.slice + o.y * values_.pitch + o.x, plane = values_.plane,
                  channels = p_.channels;
    const bool symmetric = s_.symmetric, largest = p_.grad_largest;
    const T forth = T(offset_code(o, search)), back = T(offset_code(-o, search));
    for_rows(box, [&](int z, int y) {
      const Int3 l{z, y, box.lo.x};
      const T *v = values_.at(0, l), *gp = grad_differences_.at(0, l), *gw = grad_weight_.at(0, l),
              *w = weight_.at(j, l);
      T* out = grad_.at(j, l);
      for_vectors<T, 4>(0, box.size().x, [&](int x0, auto n) NLM_LAMBDA {
        Vec<T> sum[n];
        NLM_UNROLL
        for (int u = 0, x = x0; u < int(decltype(n)::value); ++u, x += kLanes<T>)
          sum[u] = symmetric ? load(gw + x) + load(gw + x + shift) : load(gw + x);
        for (int64_t c = 0; c < channels; ++c)
          NLM_EACH(u, n) {
            const int64_t x = c * plane + x0 + u * kLanes<T>;
            sum[u] += (symmetric ? load(gp + x) - load(gp + x + shift) : load(gp + x)) *
                      (load(v + x + shift) - load(v + x));
          }
        NLM_UNROLL
        for (int u = 0, x = x0; u < int(decltype(n)::value); ++u, x += kLanes<T>) {
          if (largest) {
            const T *code = nearest_.at(0, l) + x, *gl = grad_largest_.at(0, l) + x;
            sum[u] += load(code) == forth ? load(gl) : Vec<T>{};
            if (symmetric) sum[u] += load(code + shift) == back ? load(gl + shift) : Vec<T>{};
          }
          store(out + x, Weighted ? sum[u] * load(w + x) : sum[u]);
        }
      });
    });
  }

  void times_weights(int j, Int3 o, const Need& need) const {
    const Box box = weights_.real(need, o);
    for_rows(box, [&](int z, int y) {
      multiply(grad_.at(j, z, y, box.lo.x), weight_.at(j, z, y, box.lo.x), box.size().x);
    });
  }

  static NLM_INLINE void multiply(T* row, const T* factors, int width) {
    for (int x = 0; x < width; x += kLanes<T>) store(row + x, load(row + x) * load(factors + x));
  }

  void add_grad_decay(int j, const Box& box) const {
    const int width = box.size().x;
    if (width <= 0) return;
    for_rows(box, [&](int z, int y) {
      const Int3 l{z, y, box.lo.x};
      const T *g = grad_.at(j, l), *d = distance_.at(j, l);
      T* out = grad_decay_.at(0, l);
      for (int x = 0; x < width; x += kLanes<T>) {
        const Vec<T> slope = load(g + x);  // zero where the distance may be infinite or unset
        add_to(out + x, slope != 0 ? -slope * load(d + x) : Vec<T>{});
      }
    });
  }

  // From w * d loss / d w to the factor of guide(k) - guide(l) in d loss / d guide(l).
  void to_grad_of_squares(int j, Int3 o, const Need& need) {
    if (p_.decay_is_map) {
      const Box box = need.grown(patch_)(o) & s_.pairs(o);
      if (box.size().x > 0)
        for_rows(box, [&](int z, int y) {
          multiply(grad_.at(j, z, y, box.lo.x), weights_.decay.at(0, z, y, box.lo.x), box.size().x);
        });
      weights_.cut(grad_, j, o, need.grown(patch_));
    }
    const T factor = p_.decay_is_map ? T(2) : 2 * weights_.decays[0];
    const Box box = need(o);
    if (!patch_.is_zero()) return weights_.patch.in_place(grad_, j, box, factor);
    for_rows(box, [&](int z, int y) {
      T* row = grad_.at(j, z, y, box.lo.x);
      for (int x = 0; x < box.size().x; x += kLanes<T>) store(row + x, load(row + x) * factor);
    });
  }

  const nlm_window& p_;
  const Schedule<T>& s_;
  const Int3 patch_, halo_;
  const bool fused_;
  Weights<T> weights_;
  Block<T> values_, grad_differences_, grad_weight_, grad_largest_, nearest_;
  Block<T> distance_, weight_, grad_, grad_values_, grad_guide_, grad_decay_;
};

inline bool window_backward_ok(const nlm_window& p) {
  return inputs_ok(p) && p.members == 1 && p.grad_differences && p.grad_weight && p.grad_values &&
         p.grad_guide && (!p.grad_largest || p.nearest) && (!p.grad_decay || p.decay_is_map);
}

template <class T> void window_backward(const nlm_context& context, const nlm_window& p) {
  const Int3 patch = radius(p.patch);
  const Schedule<T> schedule(p, patch, patch + patch + radius(p.aggregate), context.threads);
  run_tiles<Backward<T>>(context, p, schedule);
}

}  // namespace nlm::NLM_ISA
