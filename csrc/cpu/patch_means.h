// The fast level's pass in one step: projection, the windowed op and the averages, a tile at a
// time.
//
// A tile and its halo are laid out as one long line. An offset is then a shift along that line, and
// no loop meets a border: where there is no pixel the features are NaN, which weighs nothing.
#pragma once

#include "block.h"
#include "project.h"

namespace nlm::NLM_ISA {

template <class T> class PatchMeans {
 public:
  PatchMeans(const nlm_patch_means& p, const Tiling& tiling)
      : p_(p),
        image_{{0, 0, 0}, extent(p.size)},
        patch_{1, int(p.patch), int(p.patch)},
        reach_(reach_of(p)),
        halo_(reach_ + Int3{0, 1, 1}),
        length_(line_length(tiling.tile + halo_ + halo_ + Int3{0, 2, reach_.x})),
        patches_(p.matched, tiling.tile + halo_ + halo_ + patch_ - Int3{1, 1, 1}),
        projector_(patches_, p.matched, patch_),
        features_(p.components, length_),
        values_(p.channels + 1, length_),
        raw_(p.members * kRun, length_),
        boxed_(kRun, length_),
        sums_(p.members * (p.channels + 1), length_),
        offsets_((reach_.y + 1) * (2 * reach_.x + 1)) {
    for (int y = 0; y <= reach_.y; ++y)
      for (int x = y ? -reach_.x : 1; x <= reach_.x; ++x) add_offset({0, y, x});
  }

  void run(int64_t image, const Box& tile) {
    const Box real = tile.grown(halo_) & image_;
    lay_out(tile, real);
    read_values(image, real);
    read_features(image, real);
    const T sigma = greater(static_cast<const T*>(p_.sigma)[image], T(kLeastSigma));
    for (int m = 0; m < p_.members; ++m)
      decays_[m] = Decay<T>(splat(greater(T(p_.decay[m]) / (sigma * sigma), T(kLeastDecay))));
    std::memset(sums_[0], 0, size_t(p_.members * (p_.channels + 1) * length_) * sizeof(T));
    for (int i = 0; i < offset_count_;) {
      const bool is_whole =
          i + kRun <= offset_count_ && offsets_[i + kRun - 1].members == offsets_[i].members;
      is_whole ? add_run<kRun>(&offsets_[i]) : add_run<1>(&offsets_[i]);
      i += is_whole ? kRun : 1;
    }
    write(image, tile);
  }

 private:
  static constexpr int kRun = 4;
  // Sums over a box stand for its means, so a pixel's own weight is their number.
  static constexpr int kOwnWeight = 9;
  // Under this, NaN would not be far enough.
  static constexpr double kLeastDecay = 1e-30;

  // Of the pairs (l, l + o) and (l - o, l). `members` has a bit for each whose window holds it.
  struct Offset {
    Int3 o;
    unsigned members;
  };

  struct Lines {
    Lines(int64_t count, int64_t length) : length(length), cells(count * length) {}
    NLM_INLINE T* operator[](int64_t line) const { return cells.data() + line * length; }
    const int64_t length;
    Array<T> cells;
  };

  static Int3 reach_of(const nlm_patch_means& p) {
    int reach = 0;
    for (int m = 0; m < p.members; ++m) reach = greater(reach, int(p.search[m] / 2));
    return lower({0, reach, reach}, extent(p.size) - Int3{1, 1, 1});
  }

  // With room for vector loops to overrun, and an odd number of cache lines long.
  static int64_t line_length(Int3 room) {
    constexpr int64_t cache_line = 64 / sizeof(T);
    return (ceil_div(room.volume() + 8 * kLanes<T>, cache_line) | 1) * cache_line;
  }

  // Offsets of the same members stay together.
  void add_offset(Int3 o) {
    unsigned members = 0;
    for (int m = 0; m < p_.members; ++m)
      if (greater(o.y, magnitude(o.x)) <= p_.search[m] / 2) members |= 1u << m;
    int at = offset_count_++;
    for (; at > 0 && offsets_[at - 1].members > members; --at) offsets_[at] = offsets_[at - 1];
    offsets_[at] = {o, members};
  }

  NLM_INLINE int64_t place(int y, int x) const { return origin_ + int64_t(y) * pitch_ + x; }
  NLM_INLINE T* present() const { return values_[p_.channels]; }

  void lay_out(const Box& tile, const Box& real) {
    // At a border, a gap keeps the end of one row out of reach from the start of the next.
    const bool has_border = real.size().x < tile.grown(halo_).size().x;
    pitch_ = real.size().x + (has_border ? greater(reach_.x, 1) : 0);
    start_ = round_up<T>((halo_.y + 1) * pitch_ + tile.lo.x - real.lo.x) + kLanes<T>;
    origin_ = start_ - (int64_t(tile.lo.y) * pitch_ + tile.lo.x);
    end_ = int(place(tile.hi.y - 1, tile.hi.x));
    first_real_ = int(place(real.lo.y, real.lo.x));
    end_of_real_ = int(place(real.hi.y - 1, real.hi.x));
  }

  void copy_rows(T* line, const void* planes, int64_t plane, const Box& box) const {
    const T* values = static_cast<const T*>(planes) + plane * image_.hi.volume();
    for_rows(box, [&](int z, int y) NLM_LAMBDA {
      copy_values(line + place(y, box.lo.x), values + flatten({z, y, box.lo.x}, image_.hi),
                  box.size().x);
    });
  }

  // Absent values are zero, and so need no mask. The others are counted from the one nearest to
  // zero, which keeps a constant exact and never costs more than a bit.
  void read_values(int64_t image, const Box& real) const {
    T* const is_present = present();
    std::memset(is_present, 0, size_t(length_) * sizeof(T));
    if (p_.valid)
      copy_rows(is_present, p_.valid, image, real);
    else
      for_rows(real, [&](int, int y) {
        T* row = is_present + place(y, real.lo.x);
        for (int x = 0, width = real.size().x; x < width; ++x) row[x] = 1;
      });
    const Vec<T> far = splat(T(__builtin_inf()));
    for (int64_t c = 0, length = length_; c < p_.channels; ++c) {
      T* line = values_[c];
      copy_rows(line, p_.image, image * p_.channels + c, real);
      Vec<T> lowest = far, highest = -far;
      for (int64_t i = 0; i < length; i += kLanes<T>) {
        const auto counts = load(is_present + i) > 0;
        lowest = lesser(lowest, counts ? load(line + i) : far);
        highest = greater(highest, counts ? load(line + i) : -far);
      }
      T low = lowest[0], high = highest[0];
      for (int i = 1; i < kLanes<T>; ++i)
        low = lesser(low, lowest[i]), high = greater(high, highest[i]);
      const T origin = greater(low, lesser(high, T(0)));
      for (int64_t i = 0; i < length; i += kLanes<T>)
        store(line + i, load(is_present + i) > 0 ? load(line + i) - origin : Vec<T>{});
    }
  }

  void read_features(int64_t image, const Box& real) {
    const Int3 margin{0, patch_.y / 2, patch_.x / 2};
    const T* planes = static_cast<const T*>(p_.image) + image * p_.channels * image_.hi.volume();
    const T* basis = static_cast<const T*>(p_.basis) + image * p_.components * projector_.length;
    patches_.read_mirrored(planes, image_.hi, real.grown(margin));
    for_rows(real, [&](int z, int y) {
      projector_.row(patches_.at(0, Int3{z, y, real.lo.x} - margin), real.size().x, basis,
                     p_.components, features_[0] + place(y, real.lo.x), length_);
    });
    const T* const is_present = present();
    for (int64_t n = 0, length = length_; n < p_.components; ++n) {
      T* line = features_[n];
      for (int64_t i = 0; i < length; i += kLanes<T>)
        store(line + i, load(is_present + i) > 0 ? load(line + i) : splat(T(__builtin_nan(""))));
    }
  }

  void write(int64_t image, const Box& tile) const {
    const int64_t pixels = image_.hi.volume(), channels = p_.channels, length = length_;
    const int64_t member_step = p_.batch * channels * pixels;
    const int members = int(p_.members), width = tile.size().x;
    const T has_noise = static_cast<const T*>(p_.sigma)[image] > 0, per_member = T(1) / T(members);
    const T *const values = values_[0], *const sums = sums_[0], *const is_present = present();
    const T* const given = static_cast<const T*>(p_.image) + image * channels * pixels;
    T* const means = static_cast<T*>(p_.means) + image * channels * pixels;
    for_rows(tile, [&](int z, int y) {
      for (int x = 0; x < width; x += kLanes<T>) {
        const int64_t i = place(y, tile.lo.x + x), at = flatten({z, y, tile.lo.x + x}, image_.hi);
        Vec<T> mass[NLM_MAX_MEMBERS], share[NLM_MAX_MEMBERS];
        for (int m = 0; m < members; ++m) {
          mass[m] = load(sums + (m * (channels + 1) + channels) * length + i);
          share[m] = load(is_present + i) * has_noise / (mass[m] + T(kOwnWeight));
        }
        for (int64_t c = 0; c < channels; ++c) {
          const Vec<T> own = load_first(given + c * pixels + at, width - x);
          const Vec<T> value = load(values + c * length + i);
          T* out = means + c * pixels + at;
          Vec<T> steps{};
          for (int m = 0; m < members; ++m, out += member_step) {
            const Vec<T> sum = load(sums + (m * (channels + 1) + c) * length + i);
            const Vec<T> step = (sum - mass[m] * value) * share[m];
            store_first(out, own + step, width - x);
            steps += step;
          }
          store_first(out, own + steps * per_member, width - x);
        }
      }
    });
  }

  template <int N> void add_run(const Offset* offsets) const {
    int shifts[N], least = INT32_MAX, most = 0;
    for (int j = 0; j < N; ++j) {
      shifts[j] = offsets[j].o.y * pitch_ + offsets[j].o.x;
      least = lesser(least, shifts[j]), most = greater(most, shifts[j]);
    }
    // The pairs that end in the tile, with their boxes; and those of them that may exist.
    const int lo = start_ - most - pitch_ - 1, hi = end_ + pitch_ + 1;
    const int from = round_down<T>(greater(lo, first_real_));
    const int to = greater(from, lesser(hi, end_of_real_ - least));
    const unsigned members = offsets[0].members;
    weigh(shifts, members, from, to);
    const int64_t planes = p_.channels + 1;
    for (int m = 0; m < p_.members; ++m) {
      if (!(members >> m & 1)) continue;
      for (int j = 0; j < N; ++j) {
        T* raw = raw_[m * kRun + j];
        for (int i = lo; i < from; ++i) raw[i] = 0;
        for (int i = to; i < hi; ++i) raw[i] = 0;
        sum_boxes(raw, boxed_[j], greater(start_ - shifts[j], first_real_));
      }
      for (int64_t c = 0; c < planes;) {
        const auto take = [&](auto n) {
          gather<n>(shifts, values_[c], sums_[m * planes + c]), c += n;
        };
        planes - c >= 4 ? take(Count<4>{}) : planes - c >= 2 ? take(Count<2>{}) : take(Count<1>{});
      }
    }
  }

  template <int N>
  __attribute__((noinline)) void weigh(const int (&shifts)[N], unsigned members, int from,
                                       int to) const {
    const int64_t length = length_, components = p_.components;
    const Count<N> run;
    int64_t shift[N];
    NLM_EACH(j, run) shift[j] = shifts[j];
    T *const features = features_[0], *const raw = raw_[0];
    for_vectors<T, 2>(from, to, [&](int i, auto n) NLM_LAMBDA {
      Vec<T> sum[n][N] = {};
      const T* here = features + i;
      for (int64_t g = 0; g < components; ++g, here += length)
        NLM_EACH(u, n) {
          const Vec<T> centre = in_register<T>(load(here + u * kLanes<T>));
          NLM_EACH(j, run) {
            const Vec<T> d = centre - load(here + shift[j] + u * kLanes<T>);
            sum[u][j] += d * d;
          }
        }
      for (int m = 0; members >> m; ++m) {
        if (!(members >> m & 1)) continue;
        NLM_EACH(u, n) {
          Vec<T> weights[N];
          NLM_EACH(j, run) weights[j] = sum[u][j];
          to_weights(weights, decays_[m]);
          NLM_EACH(j, run) store(raw + (m * kRun + j) * length + i + u * kLanes<T>, weights[j]);
        }
      }
    });
  }

  // Down columns, so that each sum across serves three boxes. What lies before `first` is left as
  // it is: it is finite, and belongs to absent pixels.
  __attribute__((noinline)) void sum_boxes(const T* raw, T* out, int first) const {
    const int64_t pitch = pitch_, end = end_;
    const auto across = [](const T* p) NLM_LAMBDA { return load(p - 1) + load(p) + load(p + 1); };
    for_vectors<T, 3>(0, pitch_, [&](int x, auto n) NLM_LAMBDA {
      Vec<T> last[n], last_two[n];
      NLM_EACH(u, n) {
        last[u] = across(raw + first + x + u * kLanes<T>);
        last_two[u] = across(raw + first + x + u * kLanes<T> - pitch) + last[u];
      }
      for (int64_t i = first + x; i < end; i += pitch)
        NLM_EACH(u, n) {
          const Vec<T> next = across(raw + i + pitch + u * kLanes<T>);
          store(out + i + u * kLanes<T>, last_two[u] + next);
          last_two[u] = last[u] + next, last[u] = next;
        }
    });
  }

  // From both ends of each pair, for C lines of values.
  template <int C, int N>
  __attribute__((noinline)) void gather(const int (&shifts)[N], const T* values, T* sums) const {
    const int64_t length = length_;
    const T* const boxed = boxed_[0];
    const Count<C> lines;
    for_vectors<T, 8 / C>(start_, end_, [&](int i, auto n) NLM_LAMBDA {
      Vec<T> sum[C][n];
      NLM_EACH(c, lines)
        NLM_EACH(u, n) sum[c][u] = load(sums + c * length + i + u * kLanes<T>);
      const auto add = [&](const T* weights, const T* others) NLM_LAMBDA {
        NLM_EACH(u, n) {
          const Vec<T> weight = in_register<T>(load(weights + u * kLanes<T>));
          NLM_EACH(c, lines) sum[c][u] += weight * load(others + c * length + u * kLanes<T>);
        }
      };
      _Pragma("GCC unroll 1")
      for (int j = 0; j < N; ++j) {
        const T* weights = boxed + j * length + i;
        add(weights, values + i + shifts[j]);
        add(weights - shifts[j], values + i - shifts[j]);
      }
      NLM_EACH(c, lines) store_all(sums + c * length + i, sum[c]);
    });
  }

  const nlm_patch_means& p_;
  const Box image_;
  const Int3 patch_, reach_, halo_;
  const int64_t length_;
  Block<T> patches_;
  const Projector<T> projector_;
  // After the channels, the values and each member's sums have a line of ones for present pixels.
  const Lines features_, values_, raw_, boxed_, sums_;
  Array<Offset> offsets_;
  int offset_count_ = 0;

  // Of the tile in hand.
  Decay<T> decays_[NLM_MAX_MEMBERS];
  int64_t origin_ = 0;
  int pitch_ = 0, start_ = 0, end_ = 0, first_real_ = 0, end_of_real_ = 0;
};

inline bool average_patches_ok(const nlm_patch_means& p) {
  const auto is_side = [](int64_t side) { return side > 0 && side <= NLM_MAX_PATCH && side % 2; };
  if (!planes_ok(p) || p.members < 1 || p.members > NLM_MAX_MEMBERS || !is_side(p.patch))
    return false;
  for (int m = 0; m < p.members; ++m)
    if (!is_side(p.search[m])) return false;
  return p.matched > 0 && p.matched <= p.channels && p.components > 0 && p.image && p.basis &&
         p.sigma && p.means;
}

template <class T> void average_patches(const nlm_context& context, const nlm_patch_means& p) {
  on_tiles<PatchMeans<T>>(context, p, p.batch, Tiling(extent(p.size), {1, 44, 128}));
}

}  // namespace nlm::NLM_ISA
