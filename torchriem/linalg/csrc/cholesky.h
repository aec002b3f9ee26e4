// Cholesky's factorisation and what follows from it, for a tile and for one matrix.
#pragma once

#include "dense.h"

// Whether the lower triangle of a is positive definite. It becomes the factor, a column at a time,
// with the squares of its diagonal.
template <class Z> OUT_OF_LINE Bits<Real<Z>> has_cholesky_factor(View<Z> a, int n) {
  using V = Real<Z>;
  Bits<V> good = V{} == V{};
  for (int j = 0; j < n; ++j) {
    in_blocks<4>(
        n,
        [&](auto height, int top) {
          Z sum[height] = {};
          for (int k = 0; k < j; ++k)
            for (int r = 0; r < height; ++r) add_product(sum[r], a(top + r, k), conj(a(j, k)));
          for (int r = 0; r < height; ++r) a(top + r, j) = a(top + r, j) - sum[r];
        },
        j);
    good &= real(a(j, j)) > V{};
    const V inverse_root = Scalar<V>(1) / vsqrt(real(a(j, j)));
    for (int i = j + 1; i < n; ++i) a(i, j) *= inverse_root;
  }
  return good;
}

// From that factor L to the lower triangle of the matrix's inverse, by way of r = L^-1.
template <class Z> OUT_OF_LINE void invert_from_factor(View<Z> a, View<Z> r, int n) {
  using V = Real<Z>;
  for (int top = 0; top < n; top += 4) {
    const int end = std::min(n, top + 4);
    for (int j = 0; j < top; j += 4)
      multiply(r.from(top, j), a.from(top, j), r.from(j, j), end - top, 4, top - j, Write::all);
    for (int i = top; i < end; ++i) {
      const V inverse = Scalar<V>(1) / vsqrt(real(a(i, i)));
      std::fill(&r(i, top), &r(i, end), Z{});
      for (int k = top; k < i; ++k)
        for (int j = 0; j <= k; ++j) add_product(r(i, j), a(i, k), r(k, j));
      for (int j = 0; j < i; ++j) r(i, j) *= -inverse;
      real(r(i, i)) = inverse;
    }
  }
  for (int top = 0; top < n; top += 4) {
    const int end = std::min(n, top + 4);
    multiply(a.from(top, 0), adjoint(r).from(top, top), r.from(top, 0), end - top, end, n - top,
             Write::all);
  }
}

// The same test for the upper triangle of one matrix, which becomes L^T, four rows at a time.
// If `inverse` is the identity, it becomes L^-1.
template <class T> bool has_cholesky_factor(const Dense<T>& a, const Dense<T>* inverse = nullptr) {
  constexpr int lanes = kLanes<Wide<T>>;
  const Dense<T> known(4, a.rows);
  T scales[4];
  for (int top = 0; top < a.rows; top += 4) {
    const int end = std::min(a.rows, top + 4);
    const auto eliminate = [&](const Dense<T>& b, int left, int right) {
      multiply(known.vectors().from(0, left), a.scalars().transposed().from(top, 0),
               b.vectors().from(0, left), end - top, right - left, top, Write::all);
      for (int i = top; i < end; ++i) {
        Wide<T>* const row = b.row(i);
        for (int j = left; j < right; ++j) row[j] -= known.row(i - top)[j];
        for (int k = top; k < i; ++k)
          for (int j = left; j < right; ++j) row[j] -= a(k, i) * b.row(k)[j];
        if (&b == &a) scales[i - top] = 1 / std::sqrt(a(i, i));
        for (int j = left; j < right; ++j) row[j] *= scales[i - top];
      }
    };
    eliminate(a, top / lanes, a.span);
    if (!(a(end - 1, end - 1) > 0)) return false;  // an earlier failure has spread to here as NaN
    if (inverse) eliminate(*inverse, 0, (end - 1) / lanes + 1);
  }
  return true;
}

// The lower factor of a = root root^T, and whitener = root^-T. False if there is none.
template <class T> bool cholesky_frames(Dense<T> a, Dense<T>& root, Dense<T>& whitener) {
  const Dense<T> inverse = Dense<T>::identity(a.rows);
  if (!has_cholesky_factor(a, &inverse)) return false;
  for (int i = 0; i < a.rows; ++i) std::fill_n(&a(i, 0), i, T(0));
  root = a.transposed(), whitener = inverse.transposed();
  return true;
}
