// What the noise is read from in square blocks. Each lane takes a block of its own.
#pragma once

#include "block.h"
#include "lane_transfer.h"

namespace nlm::NLM_ISA {

template <class T> class BlockMeasurer {
 public:
  explicit BlockMeasurer(const nlm_block_measures& p) : p_(p), planes_(kPlanes * kArea) {}

  void run(int64_t first) {
    first_ = first, lanes_ = int(lesser<int64_t>(p_.count - first, kLanes<T>));
    read_detail();
    transform<kSide>(0, plane(kWhole));
    transform<kSide / 2>(1, plane(kQuarters));
    transform<kSide / 4>(2, plane(kCells));
    for (int i = 0; i < kArea; ++i) {
      plane(kSizes)[i] = size_of(plane(kWhole)[i]);
      for (const Plane which : {kWhole, kQuarters, kCells}) plane(which)[i] *= plane(which)[i];
    }
    write_means();
    write_steps();
    write_moments();
  }

 private:
  static constexpr int kSide = NLM_BLOCK_SIDE, kArea = kSide * kSide;
  // The first four are those that `places` counts through.
  enum Plane { kWhole, kSizes, kQuarters, kCells, kDetail, kTurned, kPlanes };
  NLM_INLINE Vec<T>* plane(Plane which) const { return planes_.data() + which * kArea; }

  static NLM_INLINE Vec<T> size_of(Vec<T> v) { return v < 0 ? -v : v; }

  NLM_INLINE void write(int64_t row, Vec<T> value) const {
    store_first(static_cast<T*>(p_.measures) + row * p_.count + first_, value, lanes_);
  }

  void read_detail() const {
    int64_t places[kLanes<T>];
    NLM_EACH(lane, Count<kLanes<T>>{}) places[lane] = (first_ + lesser(lane, lanes_ - 1)) * kArea;
    Vec<T>*detail = plane(kDetail), total{};
    read_runs(detail, static_cast<const T*>(p_.blocks), places, kArea);
    for (int y = 0; y < kSide; ++y) {
      Vec<T> of_row{};
      NLM_EACH(x, Count<kSide>{}) of_row += detail[y * kSide + x];
      total += of_row;
    }
    for (int i = 0; i < kArea; ++i) detail[i] -= total / kArea;
  }

  // Along the rows, and then down the columns. The matrix is zero outside its parts.
  template <int Part> void transform(int matrix, Vec<T>* out) const {
    const T* cosines = static_cast<const T*>(p_.cosines) + matrix * kArea;
    multiply<Part>(plane(kDetail), cosines, plane(kTurned), 1, kSide);
    multiply<Part>(plane(kTurned), cosines, out, kSide, 1);
  }

  template <int Part>
  static NLM_INLINE void multiply(const Vec<T>* in, const T* cosines, Vec<T>* out, int by_row,
                                  int by_frequency) {
    constexpr int kAtOnce = Part < 8 ? Part : 8;
    for (int row = 0; row < kSide; ++row)
      for (int k = 0; k < kSide; k += kAtOnce) {
        Vec<T> sums[kAtOnce]{};
        const int start = k / Part * Part;
        for (int x = start; x < start + Part; ++x)
          NLM_EACH(u, Count<kAtOnce>{})
            sums[u] += in[row * kSide + x] * cosines[(k + u) * kSide + x];
        NLM_EACH(u, Count<kAtOnce>{}) out[row * by_row + (k + u) * by_frequency] = sums[u];
      }
  }

  void write_means() const {
    for (int64_t row = 0, start = 0; row < p_.means; start = p_.ends[row++]) {
      Vec<T> sum{};
      for (int64_t i = start; i < p_.ends[row]; ++i) sum += planes_[p_.places[i]];
      write(row, sum / T(p_.ends[row] - start));
    }
  }

  void write_steps() const {
    const Vec<T>* detail = plane(kDetail);
    Vec<T> changing{}, sizes{}, squares{};
    for (int line = 0; line < kSide; ++line)
      for (int i = 1; i < kSide; ++i) {
        const Vec<T> across = detail[line * kSide + i] - detail[line * kSide + i - 1];
        const Vec<T> down = detail[i * kSide + line] - detail[(i - 1) * kSide + line];
        changing += (across != 0 ? splat(T(1)) : Vec<T>{}) + (down != 0 ? splat(T(1)) : Vec<T>{});
        sizes += size_of(across) + size_of(down);
        squares += across * across + down * down;
      }
    constexpr T pairs = 2 * kSide * (kSide - 1);
    write(p_.means, changing / pairs);
    write(p_.means + 1, sizes / pairs);
    write(p_.means + 2, squares / pairs);
  }

  void write_moments() const {
    const Vec<T>* detail = plane(kDetail);
    Vec<T> squares{}, cubes{}, signed_squares{}, sizes{};
    for (int i = 0; i < kArea; ++i) squares += detail[i] * detail[i];
    const Vec<T> scale = 1 / square_root<T>(squares / kArea + T(NLM_LEAST_BLOCK_VARIANCE));
    for (int i = 0; i < kArea; ++i) {
      const Vec<T> standard = detail[i] * scale, size = size_of(standard);
      cubes += standard * standard * standard;
      signed_squares += standard * size;
      sizes += size;
    }
    write(p_.means + 3, cubes / kArea);
    write(p_.means + 4, signed_squares / kArea);
    write(p_.means + 5, sizes / kArea);
  }

  const nlm_block_measures& p_;
  Array<Vec<T>> planes_;
  int64_t first_ = 0;
  int lanes_ = 0;
};

inline bool measure_blocks_ok(const nlm_block_measures& p) {
  if (p.count < 1 || p.means < 1 || !p.blocks || !p.cosines || !p.ends || !p.places || !p.measures)
    return false;
  constexpr int64_t kPlaces = 4 * NLM_BLOCK_SIDE * NLM_BLOCK_SIDE;
  for (int64_t row = 0, i = 0; row < p.means; ++row) {
    if (p.ends[row] <= i) return false;
    for (; i < p.ends[row]; ++i)
      if (p.places[i] < 0 || p.places[i] >= kPlaces) return false;
  }
  return true;
}

template <class T> void measure_blocks(const nlm_context& context, const nlm_block_measures& p) {
  in_parallel(context, (p.count + kLanes<T> - 1) / kLanes<T>, [&](TaskQueue& queue) {
    BlockMeasurer<T> measurer(p);
    for (int64_t task; (task = queue.next()) >= 0;) measurer.run(task * kLanes<T>);
  });
}

}  // namespace nlm::NLM_ISA
