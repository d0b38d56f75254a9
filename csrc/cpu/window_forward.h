// The windowed op, forward.
#pragma once

#include "window_divergence.h"

namespace nlm::NLM_ISA {

template <class T> class Forward {
 public:
  Forward(const nlm_window& p, const Schedule<T>& s)
      : p_(p),
        s_(s),
        halo_(radius(p.aggregate)),
        fused_(p.members == 1 && !p.decay_is_map),
        weights_(p, s, halo_),
        values_(p.channels, s.tile_room({0, 0, 0})),
        distance_(fused_ ? 0 : s.fan_size, s.band_room(halo_)),
        weight_(s.fan_size, s.band_room(halo_)),
        differences_(p.members * p.channels, s.tile),
        total_(p.members, s.tile),
        largest_(p.largest ? p.members : 0, s.tile),
        nearest_(p.largest ? p.members : 0, s.tile),
        divergence_(p, s, weights_, values_) {}

  void run(int64_t image, const Box& tile) {
    const int64_t pixels = s_.image.size().volume(), at = image * p_.members * pixels;
    weights_.read(image, tile);
    values_.read(static_cast<const T*>(p_.values) + image * p_.channels * pixels, s_.image,
                 tile.grown(s_.reach));
    for (Block<T>* sums : {&differences_, &total_, &largest_, &nearest_})
      sums->clear(), sums->place(tile.lo);
    if (p_.difference_slope) divergence_.read(image, tile);

    s_.for_fans(tile, [&](const Box& band, const Fan& fan) { add_fan(tile, band, fan); });

    differences_.write(static_cast<T*>(p_.differences) + at * p_.channels, s_.image, tile);
    total_.write(static_cast<T*>(p_.weight) + at, s_.image, tile);
    if (p_.largest) largest_.write(static_cast<T*>(p_.largest) + at, s_.image, tile);
    if (p_.largest) nearest_.write(static_cast<T*>(p_.nearest) + at, s_.image, tile);
    if (p_.difference_slope) divergence_.write(image, tile);
  }

 private:
  void add_fan(const Box& tile, const Box& band, const Fan& fan) {
    Box rows = band & s_.pairs({fan.first.z, fan.first.y, 0});
    rows.lo.x = band.lo.x, rows.hi.x = band.hi.x;
    const Need need{tile, rows, s_.symmetric, {0, 0, 0}}, raw = need.grown(halo_);
    rows = need(fan.first);
    if (!rows.has_rows()) return;
    distance_.place(band.lo - halo_), weight_.place(band.lo - halo_);
    if (fused_)
      weights_.fused(weight_, fan, raw);
    else
      weights_.distances(distance_, fan, raw);

    for (int m = 0; m < p_.members; ++m) {
      const Int3 search = radius(p_.search[m]);
      const int from = greater(0, -search.x - fan.first.x),
                to = lesser(fan.count, search.x - fan.first.x + 1);
      if (from >= to || !fan[from].within(search)) continue;
      for (int j = from; j < to; ++j) {
        if (!fused_) weights_.exponentiate(weight_, distance_, j, fan[j], raw, m);
        weights_.cut(weight_, j, fan[j], raw);
        if (weights_.aggregates()) weights_.average(weight_, j, fan[j], need);
      }
      for_ends(weight_, from, Fan{fan[from], to - from}, rows, tile, s_.symmetric ? kBoth : kNear,
               [&](const Row<T>& row) {
                 if (p_.difference_slope)
                   divergence_.gather(row, m, differences_, total_.at(m, row.start));
                 else
                   gather<true>(row, values_, p_.channels, differences_, m * p_.channels,
                                total_.at(m, row.start));
                 if (p_.largest)
                   gather_largest(row, search, largest_.at(m, row.start),
                                  nearest_.at(m, row.start));
               });
    }
  }

  const nlm_window& p_;
  const Schedule<T>& s_;
  const Int3 halo_;
  const bool fused_;
  Weights<T> weights_;
  Block<T> values_, distance_, weight_, differences_, total_, largest_, nearest_;
  Divergence<T> divergence_;
};

inline bool window_forward_ok(const nlm_window& p) {
  if (!inputs_ok(p) || !p.differences || !p.weight || !p.largest != !p.nearest) return false;
  if (!p.difference_slope) return true;
  if (!p.own || !p.weight_slope || !sides_ok(p.footprint, NLM_MAX_PATCH, true)) return false;
  if (extent(p.aggregate).volume() != 1) return false;
  return p.basis ? extent(p.patch).volume() == 1
                 : p.guides == p.channels && (extent(p.patch) - extent(p.footprint)).is_zero();
}

template <class T> void window_forward(const nlm_context& context, const nlm_window& p) {
  const Schedule<T> schedule(p, {0, 0, 0}, radius(p.patch) + radius(p.aggregate), context.threads);
  run_tiles<Forward<T>>(context, p, schedule);
}

}  // namespace nlm::NLM_ISA
