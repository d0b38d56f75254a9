// For each reference patch, the most similar patches in a window around it.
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
        window_(MatchWindow(p, 0).size),
        length_(p.channels * patch_.volume()),
        room_(window_ + patch_ - Int3{1, 1, 1} + Int3{0, 0, kSlack}),
        pilot_(p.channels, room_),
        places_(length_),
        reference_(length_),
        distances_(window_.volume() + 2 * kLanes<T>),
        labels_(window_.volume()),
        offsets_(window_.volume()) {
    for (int64_t i = 0; i < length_; ++i) {
      const Int3 b = unflatten(i % patch_.volume(), patch_);
      places_[i] =
          i / patch_.volume() * pilot_.plane + b.z * pilot_.slice + b.y * pilot_.pitch + b.x;
    }
    for (int64_t i = 0; i < window_.volume(); ++i)
      offsets_[i] = flatten(unflatten(i, window_), size_);
  }

  void match(int64_t image, int64_t group) {
    const MatchWindow window(p_, p_.references[group]);
    const Int3 l = window.reference, lo = window.lo;
    // References come in rows, so one copy serves the next few too.
    if (image != image_ || lo.z != held_.z || lo.y != held_.y || lo.x < held_.x ||
        lo.x > held_.x + kSlack) {
      pilot_.read(static_cast<const T*>(p_.pilot) + image * p_.channels * size_.volume(),
                  {{0, 0, 0}, size_}, {lo, lo + room_});
      image_ = image, held_ = lo;
    }
    for (int64_t i = 0; i < length_; ++i) reference_[i] = pilot_.at(0, l)[places_[i]];
    for (int z = 0; z < window_.z; ++z) {
      int y = 0;
      for (; y + kRows <= window_.y; y += kRows) measure<kRows>(lo, z, y);
      for (; y < window_.y; ++y) measure<1>(lo, z, y);
    }
    const int count = int(window_.volume());
    for (int i = 0; i < count; ++i) labels_[i] = i;
    distances_[flatten(l - lo, window_)] = 0;
    selection_.keep_smallest(distances_.data(), labels_.data(), count, int(p_.count));
    int64_t* out = p_.matches + (image * p_.groups + group) * p_.count;
    for (int i = 0; i < p_.count; ++i) out[i] = flatten(lo, size_) + offsets_[labels_[i]];
  }

 private:
  static constexpr int kSlack = 128, kRows = 8;

  // Distances to N rows of candidates.
  template <int N> void measure(Int3 lo, int z, int y) {
    const int64_t pitch = pilot_.pitch, length = length_;
    const int64_t* places = places_.data();
    const T* reference = reference_.data();
    for (int x = 0; x < window_.x; x += kLanes<T>) {
      Vec<T> sum[N];
      NLM_UNROLL
      for (int u = 0; u < N; ++u) sum[u] = splat(T(kOtherPatch));
      const T* corner = pilot_.at(0, lo + Int3{z, y, x});
      for (int64_t i = 0; i < length; ++i) {
        const T* k = corner + places[i];
        NLM_UNROLL
        for (int u = 0; u < N; ++u) {
          const Vec<T> d = reference[i] - load(k + u * pitch);
          sum[u] += d * d;
        }
      }
      NLM_UNROLL
      for (int u = 0; u < N; ++u)
        store_first(&distances_[flatten({z, y + u, x}, window_)], sum[u], window_.x - x);
    }
  }

  const nlm_groups& p_;
  const Int3 size_, patch_, window_;
  const int64_t length_;
  const Int3 room_;
  Block<T> pilot_;
  Array<int64_t> places_;
  Array<T> reference_, distances_;
  Array<int32_t> labels_;
  Array<int64_t> offsets_;
  Selection<T> selection_;
  int64_t image_ = -1;
  Int3 held_{0, 0, 0};
};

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
