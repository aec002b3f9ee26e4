// Is each matrix symmetric, and positive definite with a floor off its diagonal? Twin: _screen.py.
#pragma once

#include "../tile.h"

// Whether the lower triangle of a is positive definite. It is overwritten, a column at a time.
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

// Without `passed`, a thread stops at its first failure.
template <class E> struct Screen {
  using T = Real<E>;
  Batch batch;
  const E* x;
  bool* passed;
  T floor, of_trace, of_diagonal, asymmetry;

  static Screen parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b,
            in.input<E>("x", {b.count, b.n, b.n}),
            in.has("passed") ? in.output<bool>("passed", {b.count}) : nullptr,
            T(in.number("floor")),
            T(in.number("of_trace")),
            T(in.number("of_diagonal")),
            T(in.number("asymmetry"))};
  }

  Index run() const {
    return for_tiles<E>(batch, [&](auto& tile) {
      if (passed || !tile.failures) judge(tile);
    });
  }

  template <class Z> void judge(Tile<Z>& tile) const {
    using V = Real<Z>;
    const int n = tile.n;
    const View<Z> a = tile.a;
    V trace{}, skew{}, *const inverse_deviations = tile.rest;
    tile.load(a, x);
    for (int i = 0; i < n; ++i) {
      trace += real(a(i, i)) + squared(a(i, i) * T(0));
      if (asymmetry > 0) inverse_deviations[i] = T(1) / vsqrt(vabs(real(a(i, i))));
      for (int j = 0; asymmetry > 0 && j < i + (kParts<E> == 2); ++j)
        skew = vmax(skew, squared((a(i, j) - conj(a(j, i))) * inverse_deviations[i] *
                                  inverse_deviations[j]));
      for (int j = 0; j < i; ++j) a(i, j) = a(i, j) * T(0.5) + conj(a(j, i)) * T(0.5);
    }
    const V shift = vmax(splat<V>(floor), of_trace * trace);
    for (int j = 0; j < n; ++j) real(a(j, j)) -= vmax(shift, of_diagonal * real(a(j, j)));
    const Bits<V> good = (trace < Limits<V>::infinity()) & (skew <= asymmetry * asymmetry) &
                         has_cholesky_factor(a, n);
    tile.count_failures(good);
    for (int k = 0; passed && k < tile.filled; ++k) passed[tile.start + k] = good[k];
  }
};
HERMITIAN_OPERATION(screen, Screen);
