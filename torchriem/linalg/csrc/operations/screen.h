// Is each matrix symmetric, and positive definite with a floor off its diagonal? Twin: _screen.py.
#pragma once

#include "../cholesky.h"
#include "../large.h"
#include "../tile.h"

// Without `passed`, it stops early, and only tells whether any failed.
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
    if constexpr (kParts<E> == 1)
      if (is_large(batch)) return run_large();
    return for_tiles<E>(batch, [&](auto& tile) {
      if (passed || !tile.failures) judge(tile);
    });
  }

  Index run_large() const {
    std::atomic<bool> has_failed{false};
    return for_items(batch, [&](int, Index item) {
      if (has_failed && !passed) return false;
      const bool good = judge(Dense<T>(batch.n, batch.n, x + item * batch.n * batch.n));
      if (passed) passed[item] = good;
      if (!good) has_failed = true;
      return good;
    });
  }

  bool judge(Dense<T> a) const {
    const int n = a.rows;
    const Dense<T> turned = a.transposed(), inverse_deviations(1, n);
    T trace = 0;
    for (int i = 0; i < n; ++i)
      trace += a(i, i), inverse_deviations(0, i) = 1 / std::sqrt(std::abs(a(i, i)));
    Wide<T> excess{};
    for (int i = 0; asymmetry > 0 && i < n; ++i)
      for (int k = 0; k <= i / kLanes<Wide<T>>; ++k) {
        const Wide<T> skew = (a.row(i)[k] - turned.row(i)[k]) * inverse_deviations(0, i);
        excess = vmax(excess, vabs(skew * inverse_deviations.row(0)[k]) - asymmetry);
      }
    a.mix(0.5, 0.5, turned);
    for (int i = 0; i < n; ++i)
      a(i, i) -= std::max({floor, of_trace * trace, of_diagonal * a(i, i)});
    return std::isfinite(trace) && lane_sum(excess) == 0 && has_cholesky_factor(a);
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
