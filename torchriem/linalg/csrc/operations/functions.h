// Matrix functions and their derivatives. Twins: _eigenpairs.py.
// A `power` is 0.5, -0.5, or 0 for the logarithm.
#pragma once

#include "../tile.h"

template <class Z> void take_logarithms(Tile<Z>& tile) {
  using V = Real<Z>;
  using T = Scalar<V>;
  for (int i = 0; i < tile.n; ++i) {
    split_log(tile.values[i], tile.octaves[i], tile.rest[i]);
    const V log = tile.octaves[i] * T(kLogTwo) + tile.rest[i];
    tile.values[i] = tile.values[i] > T(0) ? log : splat<V>(Limits<V>::quiet_NaN());
  }
}

// t coth t, accurate to rounding for |t| <= kSeriesReach.
template <class V> V coth_series(V t) {
  constexpr double factors[] = {1.0,          1.0 / 3,     -1.0 / 45,          2.0 / 945,
                                -1.0 / 4725,  2.0 / 93555, -1382.0 / 638512875};
  V sum{};
  for (int k = sizeof(Scalar<V>) == 4 ? 3 : 6; k >= 0; --k)
    sum = sum * (t * t) + Scalar<V>(factors[k]);
  return sum;
}

// With t half the difference of two log-eigenvalues, the mean's Hessian weighs by t coth t,
// and the logarithm's derivative by that over the eigenvalues' mean. Either takes one division.
// `octaves` and `rest` are the differences of the logarithms' two parts.
template <bool IsHessian, class V> V log_difference_weight(V a, V b, V octaves, V rest) {
  using T = Scalar<V>;
  const V t = T(0.5) * (octaves * T(kLogTwo) + rest), series = coth_series(t);
  const auto is_close = vabs(t) < T(kSeriesReach);
  if (IsHessian) return is_close ? series : t * ((a + b) / (a - b));
  return T(2) * (is_close ? series : t) / (is_close ? a + b : a - b);
}

template <bool IsHessian, class Z> void weigh_by_log_differences(Tile<Z>& tile) {
  Real<Z>*const values = tile.values, *const octaves = tile.octaves, *const rest = tile.rest;
  for (int i = 0; i < tile.n; ++i) {
    split_log(values[i], octaves[i], rest[i]);
    for (int j = 0; j <= i; ++j)
      tile.a(i, j) *= log_difference_weight<IsHessian>(values[i], values[j],
                                                       octaves[i] - octaves[j], rest[i] - rest[j]);
  }
}

template <class V> void weigh_by_root_differences(Tile<V>& tile, bool is_inverse) {
  V* const roots = tile.rest;
  for (int i = 0; i < tile.n; ++i) {
    roots[i] = vsqrt(tile.values[i]);
    for (int j = 0; j <= i; ++j) {
      tile.a(i, j) /= roots[i] + roots[j];
      if (is_inverse) tile.a(i, j) /= -roots[i] * roots[j];
    }
  }
}

// A matrix that is not positive definite fails.
template <class T> struct RootOrLog {
  Batch batch;
  const T* x;
  T *values, *rows, *out;
  double power;

  static RootOrLog parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b,
            in.input<T>("x", {b.count, b.n, b.n}),
            in.output<T>("values", {b.count, b.n}),
            in.output<T>("rows", {b.count, b.n, b.n}),
            in.output<T>("out", {b.count, b.n, b.n}),
            in.number("power")};
  }

  Index run() const {
    return for_tiles<T>(batch, [&](auto& tile) {
      tile.load(tile.a, x), symmetrise(tile.a, tile.n);
      tile.count_failures(tile.decompose() > T(0));
      tile.store_eigenpairs(values, rows);
      if (power == 0) take_logarithms(tile);
      for (int i = 0; power != 0 && i < tile.n; ++i)
        tile.values[i] = power > 0 ? vsqrt(tile.values[i]) : T(1) / vsqrt(tile.values[i]);
      tile.compose(), tile.store_symmetric(out);
    });
  }
};
OPERATION(root_or_log, RootOrLog);

// U (K o U^T direction U) U^T, where K is `factors`, or else that of the `power`.
// A direction that a group of matrices shares must be symmetric.
template <class T> struct Derivative {
  Batch batch;
  Index group;
  const T *direction, *values, *rows, *factors;
  T* out;
  double power;

  static Derivative parse(Arguments& in) {
    const Batch b = in.batch_like("rows");
    const Index group = in.group_for("direction", b);
    return {b,
            group,
            in.input<T>("direction", {b.count / group, b.n, b.n}),
            in.input<T>("values", {b.count, b.n}),
            in.input<T>("rows", {b.count, b.n, b.n}),
            in.has("factors") ? in.input<T>("factors", {b.count, b.n, b.n}) : nullptr,
            in.output<T>("out", {b.count, b.n, b.n}),
            in.has("factors") ? 0 : in.number("power")};
  }

  Index run() const {
    return for_tiles<T>(batch, [&](auto& tile) {
      tile.load_eigenpairs(values, rows);
      if (group > 1) {
        tile.load_shared(direction, group), tile.into_eigenbasis(tile.shared);
      } else {
        tile.load(tile.a, direction), symmetrise(tile.a, tile.n), tile.into_eigenbasis(tile.a);
      }
      if (factors) {
        tile.load(tile.spare, factors);
        for (int i = 0; i < tile.n; ++i)
          for (int j = 0; j <= i; ++j) tile.a(i, j) *= tile.spare(i, j);
      } else {
        power ? weigh_by_root_differences(tile, power < 0) : weigh_by_log_differences<false>(tile);
      }
      tile.out_of_eigenbasis(), tile.store_symmetric(out);
    });
  }
};
OPERATION(derivative, Derivative);
