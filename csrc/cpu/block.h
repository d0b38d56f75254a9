// Boxes of pixels, and a thread's private copies of them.
#pragma once

#include "runtime.h"
#include "simd.h"

namespace nlm::NLM_ISA {

struct Box {
  Int3 lo, hi;
  NLM_INLINE Int3 size() const { return hi - lo; }
  NLM_INLINE bool has_rows() const { return lo.z < hi.z && lo.y < hi.y; }
  NLM_INLINE bool has_row(int z, int y) const {
    return lo.z <= z && z < hi.z && lo.y <= y && y < hi.y;
  }
  NLM_INLINE Box grown(Int3 r) const { return {lo - r, hi + r}; }
  NLM_INLINE Box moved(Int3 o) const { return {lo + o, hi + o}; }
  NLM_INLINE Box operator&(const Box& o) const { return {upper(lo, o.lo), lower(hi, o.hi)}; }
  NLM_INLINE Box operator|(const Box& o) const { return {lower(lo, o.lo), upper(hi, o.hi)}; }
};

template <class Body> NLM_INLINE void for_rows(const Box& box, Body body) {
  for (int z = box.lo.z; z < box.hi.z; ++z)
    for (int y = box.lo.y; y < box.hi.y; ++y) body(z, y);
}

// Tiles of about one size, and at most `largest`, that cover an image.
struct Tiling {
  Int3 size, counts, tile;

  Tiling(Int3 size, Int3 largest)
      : size(size), counts(parts(size, largest)), tile(parts(size, counts)) {
    // Rows start on a cache line, if the image's do.
    if (counts.x > 1) tile.x = ceil_div(tile.x, 16) * 16;
    counts = parts(size, tile);
  }
  Box operator[](int64_t index) const {
    const Int3 lo = unflatten(index, counts) * tile;
    return {lo, lower(lo + tile, size)};
  }
  static Int3 parts(Int3 a, Int3 b) {
    return {ceil_div(a.z, b.z), ceil_div(a.y, b.y), ceil_div(a.x, b.x)};
  }
};

// Each thread makes a Worker(problem, tiling), and calls its run(image, tile).
template <class Worker, class Problem>
void on_tiles(const nlm_context& context, const Problem& p, int64_t images, const Tiling& tiling) {
  const int64_t tiles = tiling.counts.volume();
  in_parallel(context, images * tiles, [&](TaskQueue& queue) {
    Worker worker(p, tiling);
    for (int64_t task; (task = queue.next()) >= 0;) worker.run(task / tiles, tiling[task % tiles]);
  });
}

// An image's sigma or variance: one number, or a map.
template <class T> struct Level {
  const T* values;
  bool is_map;

  Level(const void* all, int64_t is_map, int64_t image, int64_t pixels)
      : values(static_cast<const T*>(all) + image * (is_map ? pixels : 1)), is_map(is_map) {}
  NLM_INLINE Vec<T> at(int64_t pixel, int count) const {
    return is_map ? load_first(values + pixel, count) : splat(*values);
  }
};

template <class T> class Array {
 public:
  explicit Array(int64_t count) : memory_(size_t(count) * sizeof(T)) {}
  NLM_INLINE T* data() const { return static_cast<T*>(memory_.data); }
  NLM_INLINE T& operator[](int64_t i) const { return data()[i]; }

 private:
  Memory memory_;
};

// Planes that are addressed in image coordinates and can be moved over the image. Rows have
// margins, so vector loops may overrun a box; multiples of the vector width stay aligned.
template <class T> class Block {
 public:
  static constexpr int kMargin = 3 * kLanes<T>;

  Block(int64_t planes, Int3 capacity)
      : pitch(odd_lines(capacity.x + 2 * kMargin + kLanes<T>)),
        slice(pitch * capacity.y),
        plane(odd_lines(slice * capacity.z)),
        planes_(planes),
        cells_(planes * plane) {}

  NLM_INLINE void place(Int3 lo) {
    origin_ = kMargin - (lo.z * slice + lo.y * pitch + round_down<T>(lo.x));
  }
  NLM_INLINE T* at(int64_t p, int z, int y, int x) const {
    return cells_.data() + (origin_ + p * plane + z * slice + y * pitch + x);
  }
  NLM_INLINE T* at(int64_t p, Int3 l) const { return at(p, l.z, l.y, l.x); }

  void clear() { std::memset(cells_.data(), 0, size_t(planes_ * plane) * sizeof(T)); }

  // Copies `box` from dense planes that cover `domain`. Columns outside the domain become zero.
  void read(const T* source, const Box& domain, const Box& box) {
    place(box.lo);
    const Box real = box & domain;
    for (int64_t p = 0; p < planes_; ++p)
      for_rows(real, [&](int z, int y) {
        const T* from = source + p * domain.size().volume() +
                        flatten(Int3{z, y, real.lo.x} - domain.lo, domain.size());
        T* row = at(p, z, y, real.lo.x);
        const Vec<T> zero = in_register<T>(Vec<T>{});  // keeps the loops from becoming calls
        for (int x = 0; x > box.lo.x - real.lo.x; x -= kLanes<T>) store(row + x - kLanes<T>, zero);
        copy_values(row, from, real.size().x);
        for (int x = real.size().x; x < box.hi.x - real.lo.x; x += kLanes<T>) store(row + x, zero);
      });
  }

  // The same from planes of this size, which are mirrored at their borders.
  void read_mirrored(const T* source, Int3 size, const Box& box) {
    place(box.lo);
    const int lo = greater(box.lo.x, 0), hi = lesser(box.hi.x, size.x);
    for (int64_t p = 0; p < planes_; ++p)
      for_rows(box, [&](int z, int y) {
        const T* from =
            source + p * size.volume() + flatten({fold(z, size.z), fold(y, size.y), 0}, size);
        copy_values(at(p, z, y, lo), from + lo, hi - lo);
        for (int x = box.lo.x; x < lo; ++x) *at(p, z, y, x) = from[fold(x, size.x)];
        for (int x = hi; x < box.hi.x; ++x) *at(p, z, y, x) = from[fold(x, size.x)];
      });
  }

  void write(T* target, const Box& domain, const Box& box) const {
    const Box real = box & domain;
    if (real.size().x <= 0) return;
    for (int64_t p = 0; p < planes_; ++p)
      for_rows(real, [&](int z, int y) {
        T* to = target + p * domain.size().volume() +
                flatten(Int3{z, y, real.lo.x} - domain.lo, domain.size());
        std::memcpy(to, at(p, z, y, real.lo.x), size_t(real.size().x) * sizeof(T));
      });
  }

  const int64_t pitch, slice, plane;

 private:
  // A stride of an odd number of cache lines spreads rows over all cache sets.
  static int64_t odd_lines(int64_t cells) {
    constexpr int64_t line = 64 / sizeof(T);
    return (ceil_div(cells, line) | 1) * line;
  }

  const int64_t planes_;
  Array<T> cells_;
  int64_t origin_ = 0;
};

}  // namespace nlm::NLM_ISA
