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
        std::memset(at(p, z, y, box.lo.x), 0, size_t(real.lo.x - box.lo.x) * sizeof(T));
        std::memcpy(at(p, z, y, real.lo.x), from, size_t(real.size().x) * sizeof(T));
        std::memset(at(p, z, y, real.hi.x), 0, size_t(box.hi.x - real.hi.x) * sizeof(T));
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
