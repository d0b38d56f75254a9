// Separable patch sums. They are direct, not running sums, so one huge value leaves no residue.
#pragma once

#include "block.h"

namespace nlm::NLM_ISA {

template <class T> struct Taps {
  Int3 side, r;
  bool uniform = true;
  T z[NLM_MAX_PATCH], y[NLM_MAX_PATCH], x[NLM_MAX_PATCH];

  // Null weights are all one.
  Taps(const int64_t* sides, const double (*weights)[NLM_MAX_PATCH])
      : side(extent(sides)), r(radius(sides)) {
    T* axes[3] = {z, y, x};
    for (int a = 0; a < 3; ++a)
      for (int i = 0; i < sides[a]; ++i) {
        axes[a][i] = weights ? T(weights[a][i]) : T(1);
        uniform = uniform && axes[a][i] == 1;
      }
  }
  NLM_INLINE T at(Int3 b) const { return z[b.z + r.z] * y[b.y + r.y] * x[b.x + r.x]; }
};

// Calls body(Count<side>) for the unrolled uniform sides, and body(Count<0>) for anything else.
template <class Body> NLM_INLINE void with_side(int side, bool uniform, Body body) {
  switch (uniform ? side : 0) {
    case 3:
      return body(Count<3>{});
    case 5:
      return body(Count<5>{});
    case 7:
      return body(Count<7>{});
    case 9:
      return body(Count<9>{});
    case 11:
      return body(Count<11>{});
    default:
      return body(Count<0>{});
  }
}

template <int N, class T> NLM_INLINE Vec<T> sum_adjacent(const T* p) {
  if constexpr (N == 1)
    return load(p);
  else
    return sum_adjacent<N / 2>(p) + sum_adjacent<N - N / 2>(p + N / 2);
}

// The sums of N adjacent values, for U vectors in a row from the aligned `p`.
template <int N, class T, int U> NLM_INLINE void sum_rows(Vec<T> (&sums)[U], const T* p) {
#ifdef __AVX512F__
  if constexpr (sizeof(T) == 4 && N >= 5) {
    // Of pairs, which half of the loads would otherwise repeat.
    Vec<T> pairs[U + 1];
    NLM_EACH(u, Count<U + 1>{}) pairs[u] = sum_adjacent<2>(p + u * kLanes<T>);
    NLM_EACH(u, Count<U>{}) {
      sums[u] = pairs[u] + shifted<2>(pairs[u], pairs[u + 1]) + load(p + u * kLanes<T> + N - 1);
      if constexpr (N >= 7) sums[u] += shifted<4>(pairs[u], pairs[u + 1]);
      if constexpr (N >= 9) sums[u] += shifted<6>(pairs[u], pairs[u + 1]);
      if constexpr (N >= 11) sums[u] += shifted<8>(pairs[u], pairs[u + 1]);
    }
    return;
  }
#endif
  NLM_EACH(u, Count<U>{}) sums[u] = sum_adjacent<N>(p + u * kLanes<T>);
}

// Weighted sums of `side` vectors `stride` apart, at U places `step` apart.
template <class T, int U>
NLM_INLINE void sum_strided(Vec<T> (&sums)[U], const T* p, int64_t step, int64_t stride,
                            const T* taps, int side) {
  const Count<U> n;
  NLM_EACH(u, n) sums[u] = taps[0] * load(p + u * step);
  for (int i = 1; i < side; ++i)
    NLM_EACH(u, n) sums[u] += taps[i] * load(p + u * step + i * stride);
}

template <class T> class BoxFilter {
 public:
  BoxFilter(const Taps<T>& taps, Int3 capacity)
      : taps(taps), columns_(taps.side.volume() > 1, capacity + taps.r + taps.r) {}

  // Sums `source` around each pixel of `box`, and gives each row to `sink`. source(z, y, x) returns
  // a function that yields the vectors from there downward; sink(z, y) returns one that takes
  // (x, vectors). Both may refer to the same memory.
  template <class Source, class Sink>
  void run(const Box box, const Source source, const Sink sink) {
    const Box wide = box.grown(taps.r);
    // Column x - r.x is kept at x, so that the stores of both passes are aligned.
    columns_.place({wide.lo.z, box.lo.y, box.lo.x});
    with_side(taps.side.y, taps.uniform,
              [&](auto n) NLM_LAMBDA { sum_columns<n>(box, wide, source); });
    const int x0 = box.lo.x, x1 = box.hi.x;
    for_rows(box, [&](int z, int y) NLM_LAMBDA {
      T* row = columns_.at(0, z - taps.r.z, y, x0);
      if (taps.side.z > 1)
        for_vectors<T, 4>(0, wide.size().x, [&](int x, auto count) NLM_LAMBDA {
          Vec<T> sums[count];
          sum_strided(sums, row + x, kLanes<T>, columns_.slice, taps.z, taps.side.z);
          store_all(row + x, sums);
        });
      auto put = sink(z, y);
      with_side(taps.side.x, taps.uniform, [&](auto n) NLM_LAMBDA {
        for_vectors<T, decltype(n)::value ? kInFlight : 8>(
            x0, x1, [&](int x, auto count) NLM_LAMBDA {
              Vec<T> sums[count];
              if constexpr (decltype(n)::value == 0) {
                sum_strided(sums, row + (x - x0), kLanes<T>, 1, taps.x, taps.side.x);
              } else {
                sum_rows<decltype(n)::value>(sums, row + (x - x0));
              }
              put(x, sums);
            });
      });
    });
  }

  // Replaces `box` of one plane by `factor` times its sums.
  void in_place(const Block<T>& block, int plane, const Box& box, T factor) {
    const int64_t pitch = block.pitch;
    run(
        box,
        [&](int z, int y, int x) NLM_LAMBDA {
          return
              [p = block.at(plane, z, y, x) - pitch, pitch]() mutable { return load(p += pitch); };
        },
        [&](int z, int y) NLM_LAMBDA {
          return [p = block.at(plane, z, y, box.lo.x), x0 = box.lo.x, factor](int x, auto& v)
                     NLM_LAMBDA {
                       scale_all<T>(v, splat(factor));
                       store_all(p + (x - x0), v);
                     };
        });
  }

  const Taps<T> taps;

 private:
  template <int N, class Source>
  __attribute__((noinline)) void sum_columns(const Box& box, const Box& wide, Source source) {
    const int rows = box.size().y, side = taps.side.y;
    const int64_t pitch = columns_.pitch;
    for (int z = wide.lo.z; z < wide.hi.z; ++z)
      for (int x = wide.lo.x; x < wide.hi.x; x += kLanes<T>) {
        auto next = source(z, wide.lo.y, x);
        T* out = columns_.at(0, z, box.lo.y, x + taps.r.x);
        if constexpr (N == 0) {
          for (int y = 0; y < rows + side - 1; ++y) store(out + y * pitch, next());
          const auto take_rows = [&](auto count) NLM_LAMBDA {
            Vec<T> sums[count];
            sum_strided(sums, out, pitch, pitch, taps.y, side);
            NLM_EACH(u, count) store(out, sums[u]), out += pitch;
          };
          for (int y = 0; y < rows / 8; ++y) take_rows(Count<8>{});
          for (int y = 0; y < rows % 8; ++y) take_rows(Count<1>{});
        } else {
          // Two sums that follow each other share all rows but one each. Those shared are added
          // in pairs, and the pairs are kept for the sums to come.
          constexpr int half = N / 2;
          Vec<T> pairs[half] = {}, tops[half] = {}, top = next();
          const auto advance = [&](Vec<T> first) NLM_LAMBDA {
            NLM_UNROLL
            for (int i = 0; i < half - 1; ++i) pairs[i] = pairs[i + 1], tops[i] = tops[i + 1];
            tops[half - 1] = top, top = next(), pairs[half - 1] = first + top;
          };
          NLM_UNROLL
          for (int i = 0; i < half - 1; ++i) advance(next());
          Vec<T> first = next();
          _Pragma("GCC unroll 3")
          for (int left = rows; left > 0; left -= 2, out += 2 * pitch) {
            advance(first);
            Vec<T> shared = pairs[0];
            NLM_UNROLL
            for (int i = 1; i < half; ++i) shared += pairs[i];
            store(out, tops[0] + shared);
            if (left == 1) break;
            first = next();
            store(out + pitch, shared + first);
            if (left == 2) break;
          }
        }
      }
  }

  Block<T> columns_;
};

}  // namespace nlm::NLM_ISA
