// Distances and weights of a fan of offsets. Plane j of a block belongs to offset fan[j], and a
// pair (l, l + o) is stored at l.
#pragma once

#include "box_filter.h"
#include "window_schedule.h"

namespace nlm::NLM_ISA {

// The pixels l of a band whose pairs are needed, for each offset of a fan.
struct Need {
  Box tile, band;
  bool both_ends;
  Int3 halo;
  NLM_INLINE Need grown(Int3 r) const { return {tile, band, both_ends, halo + r}; }
  NLM_INLINE Box operator()(Int3 o) const {
    return ((both_ends ? tile | tile.moved(-o) : tile) & band).grown(halo);
  }
};

template <class T> class Weights {
 public:
  Weights(const nlm_window& p, const Schedule<T>& s, Int3 halo)
      : patch(Taps<T>(p.patch, p.taps), s.band_room(halo) + Int3{0, 0, kLanes<T>}),
        aggregate(Taps<T>(p.aggregate, nullptr), s.band_room(halo) + Int3{0, 0, kLanes<T>}),
        guide(p.guides, s.tile_room(halo + patch.taps.r + overrun(s))),
        decay(p.decay_is_map ? p.members : 0, s.tile_room(halo)),
        p_(p),
        s_(s),
        halo_(halo),
        valid_(p.valid != nullptr, s.tile_room(halo)) {}

  void read(int64_t image, const Box& tile) {
    const Box box = tile.grown(s_.reach + halo_), padded = s_.image.grown(patch.taps.r);
    const int64_t pixels = s_.image.size().volume();
    guide.read(static_cast<const T*>(p_.guide) + image * p_.guides * padded.size().volume(), padded,
               box.grown(patch.taps.r + overrun(s_)));
    decays = static_cast<const T*>(p_.decay) + image * p_.members * (p_.decay_is_map ? pixels : 1);
    if (p_.decay_is_map) decay.read(decays, s_.image, box);
    if (p_.valid) valid_.read(static_cast<const T*>(p_.valid) + image * pixels, s_.image, box);
  }

  // The part of `need` that holds real pairs, from a vector boundary.
  NLM_INLINE Box real(const Need& need, Int3 o) const {
    Box box = need(o) & s_.pairs(o);
    box.lo.x = box.lo.x < box.hi.x ? round_down<T>(box.lo.x) : box.hi.x;
    return box;
  }

  void distances(const Block<T>& out, const Fan& fan, const Need& need) {
    measure(out, fan, need, [](auto&) NLM_LAMBDA {});
  }

  // Distances and the exponential in one pass, for a single member with one decay.
  void fused(const Block<T>& out, const Fan& fan, const Need& need) {
    measure(out, fan, need,
            [decay = Decay<T>(splat(decays[0]))](auto& d) NLM_LAMBDA { to_weights(d, decay); });
  }

  void exponentiate(const Block<T>& out, const Block<T>& distance, int j, Int3 o, const Need& need,
                    int member) const {
    const Box box = real(need, o);
    const int width = box.size().x;
    const Decay<T> rate(splat(p_.decay_is_map ? T(1) : decays[member]));
    for_rows(box, [&, rate](int z, int y) {
      const T* d = distance.at(j, z, y, box.lo.x);
      const T* map = p_.decay_is_map ? decay.at(member, z, y, box.lo.x) : nullptr;
      T* w = out.at(j, z, y, box.lo.x);
      for_vectors<T, 4>(0, width, [&](int x, auto n) NLM_LAMBDA {
        Vec<T> v[n];
        NLM_EACH(u, n)
          v[u] = map ? load(d + x + u * kLanes<T>) * load(map + x + u * kLanes<T>)
                     : load(d + x + u * kLanes<T>);
        to_weights(v, rate);
        store_all(w + x, v);
      });
    });
  }

  // Zeroes the pairs in `need` that don't exist or have an invalid pixel.
  NLM_INLINE void cut(const Block<T>& block, int j, Int3 o, const Need& need) const {
    const Box box = need(o), kept = box & s_.pairs(o);
    const bool whole_width = kept.size().x == box.size().x;
    if (whole_width && !p_.valid && kept.size().y == box.size().y && kept.size().z == box.size().z)
      return;
    const int width = box.size().x, from = kept.lo.x - box.lo.x, to = kept.hi.x - box.lo.x;
    for_rows(box, [&](int z, int y) NLM_LAMBDA {
      T* row = block.at(j, z, y, box.lo.x);
      if (from >= to || !kept.has_row(z, y)) {
        std::memset(row, 0, size_t(width) * sizeof(T));
        return;
      }
      if (p_.valid) {
        const T *here = valid_.at(0, z, y, box.lo.x),
                *there = valid_.at(0, z + o.z, y + o.y, box.lo.x + o.x);
        for (int x = from; x < to; x += kLanes<T>)
          store(row + x, load(here + x) * load(there + x) > 0 ? load(row + x) : Vec<T>{});
      }
      Vec<T> zero{};
      asm("" : "+m"(zero));  // keeps these short loops from becoming calls to memset
      for (int x = from; x > 0; x -= kLanes<T>) store(row + x - kLanes<T>, zero);
      for (int x = to; x < width; x += kLanes<T>) store(row + x, zero);
    });
  }

  NLM_INLINE bool aggregates() const { return !aggregate.taps.r.is_zero(); }

  // Turns the weights of patch pairs, cut on `need` grown by the aggregation box, into those of
  // pixel pairs.
  void average(const Block<T>& block, int j, Int3 o, const Need& need) {
    const Box box = real(need, o);
    if (box.has_rows()) aggregate.in_place(block, j, box, T(1) / T(aggregate.taps.side.volume()));
    cut(block, j, o, need);
  }

  BoxFilter<T> patch, aggregate;
  Block<T> guide, decay;
  const T* decays = nullptr;

 private:
  // A fan's common range takes some of its offsets beyond the pairs that they need.
  Int3 overrun(const Schedule<T>& s) const {
    return {0, 0, patch.taps.r.is_zero() ? s.reach.x : 0};
  }

  template <class Finish>
  void measure(const Block<T>& out, const Fan& fan, const Need& need, Finish finish) {
    if (patch.taps.r.is_zero()) return measure_points(out, fan, need, finish);
    for (int j = 0; j < fan.count; ++j) {
      if (p_.guides == 1)
        measure_patches<1>(out, j, fan[j], need, finish);
      else if (p_.guides == 3)
        measure_patches<3>(out, j, fan[j], need, finish);
      else
        measure_patches<0>(out, j, fan[j], need, finish);
    }
  }

  template <int G, class Finish>
  void measure_patches(const Block<T>& out, int j, Int3 o, const Need& need, Finish finish) {
    const Box box = real(need, o);
    if (!box.has_rows() || box.size().x <= 0) return;
    const int64_t pitch = guide.pitch, plane = guide.plane, guides = p_.guides;
    const int64_t shift = o.z * guide.slice + o.y * pitch + o.x;
    patch.run(
        box,
        [&](int z, int y, int x) NLM_LAMBDA {
          return [=, l = guide.at(0, z, y, x)]() mutable {
            Vec<T> d = load(l + shift) - load(l), sum = d * d;
            for (int64_t g = 1; g < (G ? G : guides); ++g) {
              d = load(l + g * plane + shift) - load(l + g * plane);
              sum += d * d;
            }
            l += pitch;
            return sum;
          };
        },
        [&](int z, int y) NLM_LAMBDA {
          return [finish, row = out.at(j, z, y, box.lo.x), x0 = box.lo.x](int x, auto& d)
                     NLM_LAMBDA {
                       finish(d);
                       store_all(row + (x - x0), d);
                     };
        });
  }

  // With a patch of one pixel, a row of every guide plane stays in cache for the whole fan.
  template <class Finish>
  void measure_points(const Block<T>& out, const Fan& fan, const Need& need, const Finish finish) {
    // The offsets of a run share the loads of the centre's features, and so share one range too.
    Box box = (need(fan[0]) | need(fan[fan.count - 1])) &
              (s_.pairs(fan[0]) | s_.pairs(fan[fan.count - 1]));
    box.lo.x = round_down<T>(box.lo.x);
    for_rows(box, [&](int z, int y) {
      const T *here = guide.at(0, z, y, box.lo.x),
              *there = guide.at(0, Int3{z, y, box.lo.x} + fan.first);
      T* row = out.at(0, z, y, box.lo.x);
      int j = 0;
      for (; j + kRun <= fan.count; j += kRun)
        measure_run<kRun>(here, there + j, row + j * out.plane, out.plane, box.size().x, finish);
      for (; j < fan.count; ++j)
        measure_run<1>(here, there + j, row + j * out.plane, out.plane, box.size().x, finish);
    });
  }

  template <int N, class Finish>
  __attribute__((noinline)) void measure_run(const T* here, const T* there, T* out,
                                             int64_t out_plane, int width,
                                             const Finish finish) const {
    const int64_t plane = guide.plane, guides = p_.guides;
    for_vectors<T, N == 1 ? 4 : 2>(0, width, [&](int x, auto n) NLM_LAMBDA {
      Vec<T> sum[N * n] = {};
      const T *l = here + x, *k = there + x;
      for (int64_t g = 0; g < guides; ++g, l += plane, k += plane)
        NLM_EACH(u, n) {
          const Vec<T> centre = in_register<T>(load(l + u * kLanes<T>));
          NLM_UNROLL
          for (int j = 0; j < N; ++j) {
            const Vec<T> d = centre - load(k + j + u * kLanes<T>);
            sum[j * n + u] += d * d;
          }
        }
      finish(sum);
      NLM_UNROLL
      for (int j = 0; j < N; ++j)
        NLM_EACH(u, n) store(out + j * out_plane + x + u * kLanes<T>, sum[j * n + u]);
    });
  }

  static constexpr int kRun = 3;

  const nlm_window& p_;
  const Schedule<T>& s_;
  const Int3 halo_;
  Block<T> valid_;
};

}  // namespace nlm::NLM_ISA
