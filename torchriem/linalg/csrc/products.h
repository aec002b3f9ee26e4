// Views of matrices, and their products in blocks that stay in registers.
#pragma once

#include "entries.h"
#include "lanes.h"

template <class T> struct View {
  T* data;
  Index row_stride, column_stride = 1;
  T& operator()(Index i, Index j) const { return data[i * row_stride + j * column_stride]; }
  View from(Index i, Index j) const { return {&(*this)(i, j), row_stride, column_stride}; }
  View transposed() const { return {data, column_stride, row_stride}; }
};

template <class Z> struct Conjugate {
  View<Z> of;
  Z operator()(Index i, Index j) const { return conj(of(i, j)); }
  Conjugate from(Index i, Index j) const { return {of.from(i, j)}; }
};
template <class V> View<V> adjoint(View<V> a) { return a.transposed(); }
template <class V> Conjugate<Complex<V>> adjoint(View<Complex<V>> a) { return {a.transposed()}; }

// Calls body(size, start) over [0, count), with a size <= Most known at compile time.
template <int Most, class Body> inline void in_blocks(int count, Body body, int start = 0) {
  for (; start + Most <= count; start += Most) body(std::integral_constant<int, Most>{}, start);
  if constexpr (Most > 1) in_blocks<Most - 1>(count, body, start);
}

enum class Write { all, lower, add };

template <int Height, int Span, class Z, class A, class B>
inline void multiply_block(View<Z> c, A a, B b, int depth, bool add) {
  Z sum[Height][Span];
  UNROLLED (r, Height)
    UNROLLED (s, Span) sum[r][s] = add ? c(r, s) : Z{};
  for (int k = 0; k < depth; ++k)
    UNROLLED (r, Height)
      UNROLLED (s, Span) add_product(sum[r][s], a(r, k), b(k, s));
  UNROLLED (r, Height)
    UNROLLED (s, Span) c(r, s) = sum[r][s];
}

// c = a b. Entries of a are vectors (a tile) or scalars (one matrix, b's rows in vectors).
template <class Z, class A, class B>
void multiply(View<Z> c, A a, B b, int rows, int columns, int depth, Write write) {
  if constexpr (sizeof(a(0, 0)) < sizeof(Z)) {  // four sums would each wait for their last addition
    if (columns == 1)
      return in_blocks<8>(rows, [&](auto height, int i) {
        multiply_block<decltype(height)::value, 1>(c.from(i, 0), a.from(i, 0), b, depth,
                                                   write == Write::add);
      });
  }
  constexpr int tallest = kParts<Z> == 1 ? 4 : kBlockColumns == 4 ? 3 : 2;
  constexpr int widest = kParts<Z> == 1 ? kBlockColumns : 2;
  in_blocks<tallest>(rows, [&](auto height, int i) {
    in_blocks<widest>(write == Write::lower ? i + height : columns, [&](auto span, int j) {
      multiply_block<decltype(height)::value, decltype(span)::value>(
          c.from(i, j), a.from(i, 0), b.from(0, j), depth, write == Write::add);
    });
  });
}

template <class Z> void mirror_lower(View<Z> a, int n) {
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) a(j, i) = conj(a(i, j));
    make_real(a(i, i));
  }
}

template <class Z> void symmetrise(View<Z> a, int n) {
  const Scalar<Real<Z>> half = 0.5;
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < i; ++j) a(j, i) = conj(a(i, j) = a(i, j) * half + conj(a(j, i)) * half);
    make_real(a(i, i));
  }
}

// Lower triangle of a <- t^H a t.
template <class Z> void congruence(View<Z> a, View<Z> t, View<Z> spare, int n) {
  multiply(spare, a, t, n, n, n, Write::all);
  multiply(a, adjoint(t), spare, n, n, n, Write::lower);
}
