// Small dense matrices whose elements are vectors: each lane holds a problem of its own.
//
// Sizes are multiples of kBlock. A block of results stays in registers while its sums are taken.
#pragma once

#include "simd.h"

namespace nlm::NLM_ISA {

constexpr int kBlock = 4;
// Sixteen sums need more than the sixteen registers of x86 before AVX-512.
#if defined(__x86_64__) && NLM_VECTOR_BYTES < 64
constexpr int kBlockRows = 2;
#else
constexpr int kBlockRows = 4;
#endif

NLM_INLINE int whole_blocks(int n) { return ceil_div(n, kBlock) * kBlock; }

template <class T> struct Matrix {
  Vec<T>* first;
  int64_t down, across;
  NLM_INLINE Vec<T>& operator()(int row, int column) const {
    return first[row * down + column * across];
  }
  NLM_INLINE Matrix from(int row, int column) const {
    return {&(*this)(row, column), down, across};
  }
  NLM_INLINE Matrix transposed() const { return {first, across, down}; }
};

template <class T> using Sums = Vec<T>[kBlockRows][kBlock];

template <class Body> NLM_INLINE void for_block(Body body) {
  NLM_EACH(r, Count<kBlockRows>{})
    NLM_EACH(c, Count<kBlock>{}) body(r, c);
}

// Adds Sign times the first block of a b', over `depth` columns of each.
template <int Sign, class T>
NLM_INLINE void add_products(Sums<T>& sums, Matrix<T> a, Matrix<T> b, int depth) {
  for (int d = 0; d < depth; ++d, a.first += a.across, b.first += b.across) {
    Vec<T> left[kBlockRows];
    NLM_EACH(r, Count<kBlockRows>{}) left[r] = in_register<T>(a(r, 0));
    NLM_EACH(c, Count<kBlock>{}) {
      const Vec<T> right = in_register<T>(b(c, 0));
      NLM_EACH(r, Count<kBlockRows>{})
        sums[r][c] = Sign > 0 ? sums[r][c] + left[r] * right : sums[r][c] - left[r] * right;
    }
  }
}

// out = a b'. With `lower`, the blocks above the diagonal are left out.
template <class T>
__attribute__((noinline)) void multiply(Matrix<T> out, Matrix<T> a, Matrix<T> b, int rows,
                                        int columns, int depth, bool lower) {
  for (int i = 0; i < rows; i += kBlockRows)
    for (int j = 0; j < (lower ? i + 1 : columns); j += kBlock) {
      Sums<T> sums = {};
      add_products<1>(sums, a.from(i, 0), b.from(j, 0), depth);
      for_block([&](int r, int c) NLM_LAMBDA { out(i + r, j + c) = sums[r][c]; });
    }
}

// Replaces the first `columns` of kBlockRows rows x by those of x L'^-1. L is lower triangular,
// with reciprocals on its diagonal.
template <class T>
__attribute__((noinline)) void substitute(Matrix<T> x, Matrix<T> factor, int columns) {
  for (int j = 0; j < columns; j += kBlock) {
    Sums<T> sums;
    for_block([&](int r, int c) NLM_LAMBDA { sums[r][c] = x(r, j + c); });
    add_products<-1>(sums, x, factor.from(j, 0), j);
    const Matrix<T> corner = factor.from(j, j);
    NLM_EACH(c, Count<kBlock>{})
      NLM_EACH(r, Count<kBlockRows>{}) {
        NLM_UNROLL
        for (int d = 0; d < c; ++d) sums[r][c] -= sums[r][d] * corner(c, d);
        x(r, j + c) = sums[r][c] *= corner(c, c);
      }
  }
}

// Replaces the lower triangle of m by the L, as `substitute` takes it, with L L' = m + ridge.
template <class T> void factorise(Matrix<T> m, int n, Vec<T> ridge) {
  for (int i = 0; i < n; i += kBlock) {
    for (int r = 0; r < kBlock; r += kBlockRows) substitute(m.from(i + r, 0), m, i);
    const Matrix<T> corner = m.from(i, i);
    for (int top = 0; top < kBlock; top += kBlockRows) {
      Sums<T> sums = {};
      add_products<1>(sums, m.from(i + top, 0), m.from(i, 0), i);
      for_block([&](int r, int c) NLM_LAMBDA { corner(top + r, c) -= sums[r][c]; });
    }
    NLM_EACH(c, Count<kBlock>{}) {
      NLM_UNROLL
      for (int r = c; r < kBlock; ++r) {
        Vec<T> rest = corner(r, c);
        NLM_UNROLL
        for (int d = 0; d < c; ++d) rest -= corner(r, d) * corner(c, d);
        corner(r, c) = r == c ? T(1) / square_root<T>((rest > 0 ? rest : Vec<T>{}) + ridge)
                              : rest * corner(c, c);
      }
    }
  }
}

// Replaces the rows x by x (L L')^-1.
template <class T> void solve(Matrix<T> x, int rows, Matrix<T> factor, int n) {
  // Read from its last corner, the transpose of L is lower triangular too.
  const Matrix<T> reversed{&factor(n - 1, n - 1), -factor.across, -factor.down};
  for (int i = 0; i < rows; i += kBlockRows) {
    substitute(x.from(i, 0), factor, n);
    substitute(Matrix<T>{&x(i, n - 1), x.down, -x.across}, reversed, n);
  }
}

}  // namespace nlm::NLM_ISA
