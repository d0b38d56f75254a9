// The Wiener filter of each group of patches, whose covariance comes from the pilot.
//
// Z has the K centred pilot patches as rows, R their noisy versions' residuals, and mu = K sigma^2.
// The corrections are (R Z' - mu) (Z Z' + mu)^-1 Z, which is also R - mu (R + Z) (Z' Z + mu)^-1;
// the cheaper form is used. See docs/maths.md. Each lane filters a group of its own.
#pragma once

#include "block.h"
#include "lane_algebra.h"
#include "lane_transfer.h"

namespace nlm::NLM_ISA {

// Patches count a little more at their middle when they are put back.
template <class T> NLM_INLINE T taper(int i, int side) {
  const double t = (2 * i - (side - 1)) / double(greater(side - 1, 1));
  return T(1 - 0.55 * t * t);
}

// The pixels that a run of groups touches: in each of some slices, the same stretch.
struct Reached {
  int64_t first_slice, slices, start, length;
  int64_t span() const { return slices * length; }
};

template <class T> class GroupFilter {
 public:
  explicit GroupFilter(const nlm_groups& p)
      : p_(p),
        size_(extent(p.size)),
        patch_(extent(p.patch)),
        count_(int(p.count)),
        length_(int(p.channels * patch_.volume())),
        lines_(length_ / patch_.x),
        rows_(whole_blocks(count_)),
        columns_(whole_blocks(length_)),
        by_values_(3 * columns_ <= 5 * rows_),
        order_(by_values_ ? columns_ : rows_),
        pilot_(rows_, columns_),
        residual_(rows_, columns_),
        gram_(order_, order_),
        mixing_(kBlockRows, rows_),
        shift_(1, columns_),
        places_(int64_t(count_) * kLanes<T>),
        line_starts_(lines_),
        window_(length_) {
    for (int i = 0; i < length_; ++i) {
      const Int3 b = unflatten(i % patch_.volume(), patch_);
      if (b.x == 0) line_starts_[i / patch_.x] = flatten(b, size_);
      window_[i] = taper<T>(b.z, patch_.z) * taper<T>(b.y, patch_.y) * taper<T>(b.x, patch_.x);
    }
  }

  // Filters up to a vector of groups, given their matches. `sums` has the reached pixels of each
  // channel.
  void filter(int64_t image, const int64_t* const* each, int groups, T* sums,
              const Reached& reached) {
    const int64_t pixels = size_.volume(), planes = image * p_.channels * pixels;
    const T* variance = static_cast<const T*>(p_.variance) + image * pixels +
                        flatten({patch_.z / 2, patch_.y / 2, patch_.x / 2}, size_);
    Vec<T> mu{}, is_used{};
    const int64_t* matches[kLanes<T>];
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      matches[lane] = each[lesser(lane, groups - 1)];
      is_used[lane] = lane < groups;
    }
    for (int k = 0; k < count_; ++k) {
      Vec<T> own;
      NLM_EACH(lane, Count<kLanes<T>>{})
        own[lane] = variance[places_[k * kLanes<T> + lane] = matches[lane][k]];
      mu += own;
    }
    read(pilot_, static_cast<const T*>(p_.pilot) + planes);
    read(residual_, static_cast<const T*>(p_.noisy) + planes);
    centre();
    by_values_ ? correct_by_values(mu) : correct_by_patches(mu);

    const int64_t slice = int64_t(size_.y) * size_.x, skipped = slice - reached.length;
    const int64_t origin = reached.first_slice * reached.length + reached.start;
    for (int k = 0; k < count_; ++k) {
      int64_t places[kLanes<T>];
      NLM_EACH(lane, Count<kLanes<T>>{}) {
        const int64_t place = places_[k * kLanes<T> + lane];
        places[lane] = place - (size_.z > 1 ? place / slice * skipped : 0) - origin;
      }
      for (int c = 0, line = 0; c < p_.channels; ++c)
        for (int z = 0; z < patch_.z; ++z)
          for (int y = 0; y < patch_.y; ++y, ++line) {
            T* start = sums + c * reached.span() + z * reached.length + int64_t(y) * size_.x;
            const Vec<T>*correction = &residual_(k, line * patch_.x),
                  *shift = &shift_(0, line * patch_.x);
            const T* window = &window_[line * patch_.x];
            add_runs(start, places, patch_.x, [&](int x) NLM_LAMBDA {
              return (correction[x] + shift[x]) * window[x] * is_used;
            });
          }
    }
  }

 private:
  // Rows are an odd number of vectors apart, which spreads a column over the cache's sets.
  struct Stored : Array<Vec<T>>, Matrix<T> {
    Stored(int rows, int columns)
        : Array<Vec<T>>(int64_t(rows) * (columns + 1)), Matrix<T>{this->data(), columns + 1, 1} {}
  };

  void read(const Matrix<T> patches, const T* planes) const {
    const int lines_in_plane = patch_.z * patch_.y, width = patch_.x;
    for (int k = 0; k < count_; ++k) {
      Vec<T>* out = &patches(k, 0);
      for (int c = 0; c < p_.channels; ++c)
        for (int i = 0; i < lines_in_plane; ++i, out += width)
          read_runs(out, planes + c * size_.volume() + line_starts_[i], &places_[k * kLanes<T>],
                    width);
    }
  }

  // Centres the pilot's patches. Half the mean of noisy - pilot goes into the group's mean.
  void centre() {
    const Matrix<T> z = pilot_, r = residual_;
    const Count<kBlock> n;
    for (int i = 0; i < columns_; i += kBlock) {
      Vec<T> first[kBlock], mean[kBlock] = {}, shift[kBlock] = {};
      NLM_EACH(u, n) first[u] = z(0, i + u);
      for (int k = 0; k < count_; ++k) {
        const Vec<T>*pilot = &z(k, i), *noisy = &r(k, i);
        NLM_EACH(u, n) mean[u] += pilot[u] - first[u], shift[u] += noisy[u] - pilot[u];
      }
      NLM_EACH(u, n) mean[u] /= T(count_), shift_(0, i + u) = shift[u] /= T(2 * count_);
      for (int k = 0; k < count_; ++k) {
        Vec<T>*pilot = &z(k, i), *noisy = &r(k, i);
        NLM_EACH(u, n) {
          const Vec<T> value = pilot[u];
          noisy[u] = noisy[u] - value - shift[u], pilot[u] = value - first[u] - mean[u];
        }
      }
    }
  }

  // Factorises gram_ plus mu, and a little more for safety, which it returns.
  Vec<T> factorised(Vec<T> mu) {
    Vec<T> trace{};
    for (int i = 0; i < order_; ++i) trace += gram_(i, i);
    const Vec<T> ridge = mu + T(sizeof(T) == 4 ? 1e-6 : 1e-14) * trace + T(1e-30);
    factorise<T>(gram_, order_, ridge);
    return ridge;
  }

  // Each leaves the corrections in residual_, and its padding at zero.
  void correct_by_values(Vec<T> mu) {
    const Matrix<T> z = pilot_, r = residual_;
    multiply<T>(gram_, z.transposed(), z.transposed(), columns_, columns_, count_, true);
    const Vec<T> ridge = factorised(mu);
    for (int top = 0; top < count_; top += kBlockRows) {
      const auto for_cells = [&](auto body) NLM_LAMBDA {
        for (int k = top; k < top + kBlockRows; ++k) {
          Vec<T>*pilot = &z(k, 0), *residual = &r(k, 0);
          for (int i = 0, n = length_; i < n; ++i) body(pilot[i], residual[i]);
        }
      };
      for_cells([&](auto& a, auto& b) NLM_LAMBDA { a = mu * a + ridge * b; });
      solve<T>(z.from(top, 0), kBlockRows, gram_, order_);
      for_cells([&](auto& a, auto& b) NLM_LAMBDA { b -= a; });
    }
    clear_padding();
  }

  void correct_by_patches(Vec<T> mu) {
    multiply<T>(gram_, pilot_, pilot_, rows_, rows_, length_, true);
    factorised(mu);
    for (int top = 0; top < count_; top += kBlockRows) {
      const Matrix<T> residual = residual_.from(top, 0);
      multiply<T>(mixing_, residual, pilot_, kBlockRows, rows_, length_, false);
      for (int r = 0; r < kBlockRows; ++r) mixing_(r, top + r) -= mu;
      solve<T>(mixing_, kBlockRows, gram_, order_);
      multiply<T>(residual, mixing_, pilot_.transposed(), kBlockRows, columns_, count_, false);
    }
    clear_padding();
  }

  // So that what is not finite in one group can't reach the next.
  void clear_padding() {
    for (int k = 0; k < rows_; ++k)
      for (int i = k < count_ ? length_ : 0; i < columns_; ++i)
        pilot_(k, i) = residual_(k, i) = Vec<T>{};
  }

  const nlm_groups& p_;
  const Int3 size_, patch_;
  const int count_, length_, lines_, rows_, columns_;
  const bool by_values_;
  const int order_;
  Stored pilot_, residual_, gram_, mixing_, shift_;
  Array<int64_t> places_, line_starts_;
  Array<T> window_;
};

// Adds the window at each pixel, as often as `counts` says that a patch starts there.
template <class T>
void add_windows(const nlm_context& context, const nlm_groups& p, const T* counts) {
  const Int3 size = extent(p.size), patch = extent(p.patch);
  constexpr int band = 32;
  const int64_t bands = ceil_div(size.y, band);
  in_parallel(context, p.batch * size.z * bands, [&](TaskQueue& queue) {
    Array<T> line(size.x);
    const auto add = [](T* __restrict to, const T* __restrict from, T factor, int n) {
      for (int x = 0; x < n; ++x) to[x] += factor * from[x];
    };
    for (int64_t task; (task = queue.next()) >= 0;) {
      const int z = int(task / bands % size.z), top = int(task % bands) * band;
      for (int y = top; y < lesser(top + band, size.y); ++y) {
        const int64_t row = task / bands / size.z * size.volume() + flatten({z, y, 0}, size);
        // No patch may start where it would run over into the next row or slice.
        for (int x = y + patch.y > size.y ? 0 : size.x - patch.x + 1; x < size.x; ++x)
          if (counts[row + x] > 0) reject();
        std::memset(line.data(), 0, size_t(size.x) * sizeof(T));
        for_rows({{0, 0, 0}, lower(patch, {z + 1, y + 1, 1})}, [&](int dz, int dy) {
          add(line.data(), counts + row - flatten({dz, dy, 0}, size),
              taper<T>(dz, patch.z) * taper<T>(dy, patch.y), size.x);
        });
        for (int dx = 0; dx < patch.x; ++dx)
          add(static_cast<T*>(p.weight) + row + dx, line.data(), taper<T>(dx, patch.x),
              size.x - dx);
      }
    }
  });
}

// The groups that aren't empty, among some that follow each other in an image.
struct Run {
  static constexpr int64_t kLength = 192;
  int64_t image;
  int count = 0;
  const int64_t* matches[kLength];

  static int64_t in_an_image(const nlm_groups& p) { return ceil_div(p.groups, kLength); }

  Run(const nlm_groups& p, int64_t number) : image(number / in_an_image(p)) {
    const int64_t first = number % in_an_image(p) * kLength;
    for (int64_t group = first; group < lesser(first + kLength, p.groups); ++group) {
      const int64_t* own = p.matches + (image * p.groups + group) * p.count;
      if (own[0] != NLM_NO_MATCH) matches[count++] = own;
    }
  }

  template <class Body> void for_matches(const nlm_groups& p, Body body) const {
    for (int group = 0; group < count; ++group)
      for (int64_t k = 0; k < p.count; ++k) body(matches[group][k]);
  }

  Reached reached(const nlm_groups& p) const {
    if (!count) return {};
    const Int3 size = extent(p.size), patch = extent(p.patch);
    const int64_t slice = int64_t(size.y) * size.x;
    const int64_t to_last = flatten({0, patch.y - 1, patch.x - 1}, size);
    int64_t front = size.z, back = 0, lo = slice, hi = 0;
    for_matches(p, [&](int64_t match) {
      const int64_t z = size.z > 1 ? match / slice : 0, within = match - z * slice;
      front = lesser(front, z), back = greater(back, z);
      lo = lesser(lo, within), hi = greater(hi, within);
    });
    if (front < 0 || back > size.z - patch.z || lo < 0 || hi >= slice - to_last) reject();
    return {front, back - front + patch.z, lo, hi - lo + to_last + 1};
  }
};

inline bool filter_groups_ok(const nlm_groups& p) {
  return groups_ok(p) && p.noisy && p.variance && p.total && p.weight;
}

// Groups overlap. A run of them is summed privately, and the runs are added to the result in turn,
// so the order of every sum is fixed.
template <class T> void filter_groups(const nlm_context& context, const nlm_groups& p) {
  constexpr int64_t slack = 4;
  const int64_t slice = p.size[1] * p.size[2], pixels = p.size[0] * slice;
  const int64_t runs = p.batch * Run::in_an_image(p);
  Array<Reached> reaches(runs);
  int64_t widest = 0;
  for (int64_t task = 0; task < runs; ++task) {
    reaches[task] = Run(p, task).reached(p);
    widest = greater(widest, reaches[task].span());
  }

  Array<T> counts(p.batch * pixels);
  Turns turns;
  in_parallel(context, runs, [&](TaskQueue& queue) {
    GroupFilter<T> filter(p);
    Array<T> sums(p.channels * widest + slack);
    for (int64_t task; (task = queue.next()) >= 0;) {
      const Run run(p, task);
      const int64_t image = run.image;
      const Reached& reached = reaches[task];
      for (int first = 0; first < run.count; first += kLanes<T>)
        filter.filter(image, run.matches + first, lesser(kLanes<T>, run.count - first), sums.data(),
                      reached);
      turns.wait_for(task);
      for (int64_t c = 0; c < p.channels; ++c)
        for (int64_t z = 0; z < reached.slices; ++z) {
          T* __restrict total = static_cast<T*>(p.total) + (image * p.channels + c) * pixels +
                                (reached.first_slice + z) * slice + reached.start;
          T* __restrict own = &sums[c * reached.span() + z * reached.length];
          for (int64_t i = 0, n = reached.length; i < n; ++i) total[i] += own[i], own[i] = 0;
        }
      run.for_matches(p, [&](int64_t match) { counts[image * pixels + match] += 1; });
      turns.pass();
    }
  });
  add_windows(context, p, counts.data());
}

}  // namespace nlm::NLM_ISA
