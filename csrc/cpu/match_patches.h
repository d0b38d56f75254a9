// For each reference patch, the most similar patches in a window around it, or in windows around
// given centres.
#pragma once

#include "block.h"
#include "select.h"

namespace nlm::NLM_ISA {

template <class T> class Matcher {
 public:
  explicit Matcher(const nlm_groups& p)
      : p_(p),
        size_(extent(p.size)),
        patch_(extent(p.patch)),
        window_(match_window(p, 0).size),
        windows_(int(window_count(p))),
        area_(int(window_.volume())),
        room_(window_ + patch_ - Int3{1, 1, 1} + Int3{0, 0, p.centres ? 0 : kSlack}),
        pilot_(p.channels, room_),
        reference_(p.centres ? p.channels : 1, room_),
        distances_(windows_ * area_ + 2 * kLanes<T>),
        labels_(windows_ * area_),
        offsets_(area_),
        corners_(windows_) {
    for (int i = 0; i < area_; ++i) offsets_[i] = flatten(unflatten(i, window_), size_);
  }

  void match(int64_t image, int64_t group) {
    const int64_t row = image * p_.groups + group;
    const T* planes = static_cast<const T*>(p_.pilot) + image * p_.channels * size_.volume();
    const Box whole{{0, 0, 0}, size_};
    const Int3 l = match_window(p_, p_.references[group]).reference;
    int64_t* out = p_.matches + row * p_.count;
    if (p_.flat > 0 && is_flat(planes, image, l)) {
      for (int i = 0; i < p_.count; ++i) out[i] = NLM_NO_MATCH;
      return;
    }
    if (p_.centres) reference_.read(planes, whole, {l, l + patch_});
    for (int w = 0; w < windows_; ++w) {
      const int64_t centre = p_.centres ? p_.centres[row * windows_ + w] : p_.references[group];
      const Int3 lo = match_window(p_, centre).lo;
      // References come in rows, so one copy serves the next few too.
      if (p_.centres || image != image_ || lo.z != held_.z || lo.y != held_.y || lo.x < held_.x ||
          lo.x > held_.x + kSlack) {
        pilot_.read(planes, whole, {lo, lo + room_});
        image_ = image, held_ = lo;
      }
      T* distances = &distances_[w * area_];
      measure_window(distances, l, lo);
      if ((l - lo).inside(window_)) distances[flatten(l - lo, window_)] = 0;
      corners_[w] = flatten(lo, size_);
    }
    const int count = windows_ * area_;
    for (int i = 0; i < count; ++i) labels_[i] = i;
    selection_.keep_smallest(distances_.data(), labels_.data(), count, int(p_.count));
    for (int i = 0, w = 0; i < p_.count; ++i) {
      while (labels_[i] >= (w + 1) * area_) ++w;
      out[i] = corners_[w] + offsets_[labels_[i] - w * area_];
    }
  }

 private:
  static constexpr int kSlack = 128, kRows = 9;

  bool is_flat(const T* planes, int64_t image, Int3 l) const {
    const int64_t pixels = size_.volume(), start = flatten(l, size_);
    const int64_t middle = start + flatten({patch_.z / 2, patch_.y / 2, patch_.x / 2}, size_);
    const T area = T(patch_.volume());
    T room = T(p_.flat) * static_cast<const T*>(p_.variance)[image * pixels + middle] * area;
    for (int c = 0; c < p_.channels && room > 0; ++c) {
      const T* first = planes + c * pixels + start;
      T sum = 0, squares = 0;
      for_rows({{0, 0, 0}, patch_}, [&](int z, int y) {
        const T* values = first + flatten({z, y, 0}, size_);
        T row_sum = 0, row_squares = 0;
        for (int x = 0; x < patch_.x; ++x) {
          const T value = values[x] - *first;
          row_sum += value, row_squares += value * value;
        }
        sum += row_sum, squares += row_squares;
      });
      room -= squares - sum * sum / area;
    }
    return room > 0;
  }

  // The rows are taken in equal bands, the last of which may overlap the one before.
  void measure_window(T* distances, Int3 l, Int3 lo) const {
    const auto in_bands = [&](auto n) {
      for (int z = 0; z < window_.z; ++z)
        for (int y = 0; y < window_.y; y += n)
          measure<n>(distances, l, lo, z, lesser(y, window_.y - n));
    };
    switch (ceil_div(window_.y, ceil_div(window_.y, kRows))) {
      case 9: return in_bands(Count<9>{});
      case 8: return in_bands(Count<8>{});
      case 7: return in_bands(Count<7>{});
      case 6: return in_bands(Count<6>{});
      case 5: return in_bands(Count<5>{});
      default: return in_bands(Count<1>{});
    }
  }

  // Distances to N rows of candidates. A vector that overruns its row is written first, so that the
  // next row replaces the excess.
  template <int N>
  __attribute__((noinline)) void measure(T* distances, Int3 l, Int3 lo, int z, int y) const {
    const Count<N> n;
    const Block<T>& own = p_.centres ? reference_ : pilot_;
    for (int x = round_down<T>(window_.x - 1); x >= 0; x -= kLanes<T>) {
      Vec<T> sum[N];
      NLM_EACH(u, n) sum[u] = splat(T(kOtherPatch));
      for (int c = 0; c < p_.channels; ++c)
        for (int dz = 0; dz < patch_.z; ++dz)
          for (int dy = 0; dy < patch_.y;) {
            const auto add = [&](auto height) NLM_LAMBDA {
              add_rows<height>(sum, own.at(c, l + Int3{dz, dy, 0}),
                               pilot_.at(c, lo + Int3{z + dz, y + dy, x}));
              dy += height;
            };
            const int left = patch_.y - dy;
            if (left == 1)
              add(Count<1>{});
            else if (left == 2 || left == 5)
              add(Count<2>{});
            else if (left % 3 == 0)
              add(Count<3>{});
            else
              add(Count<4>{});
          }
      NLM_EACH(u, n) store(&distances[flatten({z, y + u, x}, window_)], sum[u]);
    }
  }

  // H rows of the patch. Each vector that is loaded serves every candidate that it is part of.
  template <int H, int N>
  NLM_INLINE void add_rows(Vec<T> (&sum)[N], const T* own, const T* others) const {
    const int64_t pitch = pilot_.pitch;
    for (int dx = 0, width = patch_.x; dx < width; ++dx) {
      Vec<T> reference[H];
      NLM_EACH(i, Count<H>{}) reference[i] = splat(own[i * pitch + dx]);
      const T* other = others + dx;
      NLM_EACH(row, Count<N + H - 1>{}) {
        const Vec<T> v = settled<T>(load(other));
        other += pitch;
        NLM_EACH(i, Count<H>{})
          if (0 <= row - i && row - i < N) sum[row - i] += (v - reference[i]) * (v - reference[i]);
      }
    }
  }

  const nlm_groups& p_;
  const Int3 size_, patch_, window_;
  const int windows_, area_;
  const Int3 room_;
  Block<T> pilot_, reference_;
  Array<T> distances_;
  Array<int32_t> labels_;
  Array<int64_t> offsets_, corners_;
  Selection<T> selection_;
  int64_t image_ = -1;
  Int3 held_{0, 0, 0};
};

inline bool match_patches_ok(const nlm_groups& p) {
  if (!groups_ok(p) || !p.references || !window_ok(p.search, false)) return false;
  if (p.flat > 0 && !p.variance) return false;
  const int64_t each = match_window(p, 0).size.volume(), windows = window_count(p);
  return windows >= 1 && windows <= kMaxWindow / each && p.count <= windows * each;
}

template <class T> void match_patches(const nlm_context& context, const nlm_groups& p) {
  constexpr int64_t run = 64;
  const int64_t runs = ceil_div(p.groups, run);
  in_parallel(context, p.batch * runs, [&](TaskQueue& queue) {
    Matcher<T> matcher(p);
    for (int64_t task; (task = queue.next()) >= 0;)
      for (int64_t g = task % runs * run; g < lesser((task % runs + 1) * run, p.groups); ++g)
        matcher.match(task / runs, g);
  });
}

}  // namespace nlm::NLM_ISA
