// Projection of every patch on a basis.
#pragma once

#include "block.h"

namespace nlm::NLM_ISA {

// For the patches in a block.
template <class T> class Projector {
 public:
  Projector(const Block<T>& image, int64_t channels, Int3 patch)
      : length(channels * patch.volume()), places_(length) {
    for (int64_t i = 0; i < length; ++i) {
      const Int3 b = unflatten(i % patch.volume(), patch);
      places_[i] = i / patch.volume() * image.plane + b.z * image.slice + b.y * image.pitch + b.x;
    }
  }

  // `image` is at the first pixel of the row's first patch. Components go `step` apart.
  void row(const T* image, int width, const T* basis, int64_t components, T* out,
           int64_t step) const {
    for (int64_t c = 0; c < components;) {
      const auto take = [&](auto n) {
        project<n>(image, width, basis + c * length, out + c * step, step);
        c += n;
      };
      const int64_t left = components - c;
      if (left >= 6 && left != 7 && left != 8)
        take(Count<6>{});
      else if (left >= 4)
        take(Count<4>{});
      else if (left == 3)
        take(Count<3>{});
      else if (left == 2)
        take(Count<2>{});
      else
        take(Count<1>{});
    }
  }

  const int64_t length;

 private:
  template <int N>
  __attribute__((noinline)) void project(const T* image, int width, const T* basis, T* out,
                                         int64_t step) const {
    const int64_t *places = places_.data(), count = length;
    for_vectors<T, N <= 3   ? 4
                   : N == 4 ? 3
                            : 2>(0, width, [&](int x, auto n) NLM_LAMBDA {
      Vec<T> sum[N][n] = {};
      for (int64_t i = 0; i < count; ++i) {
        Vec<T> v[n];
        NLM_EACH(u, n) v[u] = in_register<T>(load(image + places[i] + x + u * kLanes<T>));
        NLM_UNROLL
        for (int c = 0; c < N; ++c)
          NLM_EACH(u, n) sum[c][u] += basis[c * count + i] * v[u];
      }
      NLM_UNROLL
      for (int c = 0; c < N; ++c)
        NLM_EACH(u, n)
          store_first(out + c * step + x + u * kLanes<T>, sum[c][u], width - x - u * kLanes<T>);
    });
  }

  Array<int64_t> places_;
};

template <class T> class Projection {
 public:
  Projection(const nlm_projection& p, const Tiling& tiling)
      : p_(p),
        size_(extent(p.size)),
        more_(extent(p.patch) - Int3{1, 1, 1}),
        image_(p.channels, tiling.tile + more_),
        projector_(image_, p.channels, extent(p.patch)) {}

  void run(int64_t image, const Box& tile) {
    const Int3 given = p_.is_mirrored ? size_ : size_ + more_;
    const Int3 margin = p_.is_mirrored ? radius(p_.patch) : Int3{0, 0, 0};
    const T* planes = static_cast<const T*>(p_.image) + image * p_.channels * given.volume();
    const T* basis = static_cast<const T*>(p_.basis) + image * p_.components * projector_.length;
    T* features = static_cast<T*>(p_.features) + image * p_.components * size_.volume();
    image_.read_mirrored(planes, given, Box{tile.lo, tile.hi + more_}.moved(-margin));
    for_rows(tile, [&](int z, int y) {
      projector_.row(image_.at(0, Int3{z, y, 0} - margin), size_.x, basis, p_.components,
                     features + flatten({z, y, 0}, size_), size_.volume());
    });
  }

 private:
  const nlm_projection& p_;
  const Int3 size_, more_;
  Block<T> image_;
  const Projector<T> projector_;
};

inline bool project_ok(const nlm_projection& p) {
  return p.batch > 0 && p.channels > 0 && p.components > 0 && sides_ok(p.size, kMaxAxis, false) &&
         sides_ok(p.patch, NLM_MAX_PATCH, p.is_mirrored) && p.image && p.basis && p.features;
}

template <class T> void project(const nlm_context& context, const nlm_projection& p) {
  const Int3 size = extent(p.size);
  on_tiles<Projection<T>>(context, p, p.batch, Tiling(size, {1, 32, size.x}));
}

}  // namespace nlm::NLM_ISA
