// Is each matrix symmetric, and positive definite with a floor off its diagonal? Twin: _screen.py.
#pragma once

#include "../tile.h"

template <class T> struct Screen {
  Batch batch;
  const T* x;
  bool* passed;
  T floor, of_trace, of_diagonal, asymmetry;

  static Screen parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b,
            in.input<T>("x", {b.count, b.n, b.n}),
            in.output<bool>("passed", {b.count}),
            T(in.number("floor")),
            T(in.number("of_trace")),
            T(in.number("of_diagonal")),
            T(in.number("asymmetry"))};
  }

  Index run() const {
    return for_tiles<T>(batch, [&](auto& tile) { judge(tile); });
  }

  template <class V> void judge(Tile<V>& tile) const {
    const int n = tile.n;
    const View<V> a = tile.a;
    V trace{}, excess_skew{}, *const deviations = tile.rest;
    tile.load(a, x);
    for (int i = 0; i < n; ++i) {
      trace += a(i, i);
      if (asymmetry > 0) deviations[i] = vsqrt(vabs(a(i, i)));
      for (int j = 0; asymmetry > 0 && j < i; ++j)
        excess_skew = vmax(excess_skew,
                           vabs(a(i, j) - a(j, i)) - asymmetry * deviations[i] * deviations[j]);
      for (int j = 0; j < i; ++j) a(i, j) = T(0.5) * a(i, j) + T(0.5) * a(j, i);
    }
    Bits<V> good = (trace < Limits<V>::infinity()) & (excess_skew <= T(0));
    const V shift = vmax(splat<V>(floor), of_trace * trace);
    for (int j = 0; j < n; ++j) {  // Cholesky, a column at a time
      a(j, j) -= vmax(shift, of_diagonal * a(j, j));
      in_blocks<4>(
          n,
          [&](auto height, int top) {
            V sum[height] = {};
            for (int k = 0; k < j; ++k)
              for (int r = 0; r < height; ++r) sum[r] += a(top + r, k) * a(j, k);
            for (int r = 0; r < height; ++r) a(top + r, j) -= sum[r];
          },
          j);
      good &= a(j, j) > T(0);
      const V inverse_root = T(1) / vsqrt(a(j, j));
      for (int i = j + 1; i < n; ++i) a(i, j) *= inverse_root;
    }
    tile.count_failures(good);
    for (int k = 0; k < tile.filled; ++k) passed[tile.start + k] = good[k];
  }
};
OPERATION(screen, Screen);
