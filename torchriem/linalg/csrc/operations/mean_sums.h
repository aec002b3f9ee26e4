// The two sums over a mean's points: its gradient, and its Hessian on a direction.
// Twins: _spd_mean.py. Each problem has `size` consecutive points.
#pragma once

#include "../large.h"
#include "functions.h"

// The sum of w log(T^H X T), and each T^H X T's eigenpairs.
template <class E> struct WhitenedLogSum {
  using T = Real<E>;
  Batch batch;
  Index size;
  const E *points, *whitener;
  const T* weights;
  T* values;
  E *rows, *out;

  static WhitenedLogSum parse(Arguments& in) {
    const Batch b = in.batch_like("points");
    const Index size = in.length("weights", -1), problems = b.count / size;
    return {b,
            size,
            in.input<E>("points", {problems, size, b.n, b.n}),
            in.input<E>("whitener", {problems, b.n, b.n}),
            in.input<T>("weights", {problems, size}),
            in.output<T>("values", {b.count, b.n}),
            in.output<E>("rows", {b.count, b.n, b.n}),
            in.output<E>("out", {problems, b.n, b.n})};
  }

  Index run() const {
    return summed_over(batch.threads, out, batch.count / size * batch.n * batch.n, [&](E* shares) {
      if constexpr (kParts<E> == 1)
        if (is_large(batch)) return run_large(shares);
      return for_tiles<E>(batch, [&](auto& tile) {
        tile.load(tile.a, points), symmetrise(tile.a, tile.n);
        tile.load_shared(whitener, size), congruence(tile.a, tile.shared, tile.spare, tile.n);
        tile.count_failures(tile.decompose() > T(0));
        tile.store_eigenpairs(values, rows);
        take_logarithms(tile), tile.compose(), tile.add_to_sums(weights, size, shares);
      });
    });
  }

  Index run_large(T* shares) const {
    const Index n = batch.n, area = n * n;
    const auto whitened = [&](Index item) {
      const Dense<T> t(n, n, whitener + item / size * area);
      return t.symmetric_product(Dense<T>(n, n, points + item * area).symmetric() * t);
    };
    const auto add_log = [&](int thread, Index item, std::vector<T> found, const Dense<T>& u) {
      std::copy_n(found.data(), n, values + item * n), u.store(rows + item * area);
      const bool is_definite = std::all_of(found.begin(), found.end(), [](T x) { return x > 0; });
      for (T& value : found) value = value > 0 ? weights[item] * std::log(value) : NAN;
      T* const sum = shares + (thread * batch.count + item) / size * area;
      if (weights[item] != 0) u.symmetric_product(u.rows_scaled(found.data())).add_to(sum);
      return is_definite;
    };
    return for_large_eigenpairs<T>(batch, whitened, add_log);
  }
};
HERMITIAN_OPERATION(whitened_log_sum, WhitenedLogSum);

template <class E> struct HessianSum {
  using T = Real<E>;
  Batch batch;
  Index size;
  const E* direction;
  const T* values;
  const E* rows;
  const T* weights;
  E* out;

  static HessianSum parse(Arguments& in) {
    const Batch b = in.batch_like("rows");
    const Index size = in.length("weights", -1), problems = b.count / size;
    return {b,
            size,
            in.input<E>("direction", {problems, b.n, b.n}),
            in.input<T>("values", {b.count, b.n}),
            in.input<E>("rows", {problems, size, b.n, b.n}),
            in.input<T>("weights", {problems, size}),
            in.output<E>("out", {problems, b.n, b.n})};
  }

  Index run() const {
    return summed_over(batch.threads, out, batch.count / size * batch.n * batch.n, [&](E* shares) {
      if constexpr (kParts<E> == 1)
        if (is_large(batch)) return run_large(shares);
      return for_tiles<E>(batch, [&](auto& tile) {
        tile.load_eigenpairs(values, rows), tile.load_shared(direction, size);
        tile.into_eigenbasis(tile.shared), weigh_by_log_differences<true>(tile);
        tile.out_of_eigenbasis(), tile.add_to_sums(weights, size, shares);
      });
    });
  }

  Index run_large(T* shares) const {
    const Index n = batch.n, area = n * n;
    return for_items(batch, [&](int thread, Index item) {
      if (weights[item] == 0) return true;
      const Dense<T> u(n, n, rows + item * area), columns = u.transposed();
      Dense<T> inner =
          columns.symmetric_product(Dense<T>(n, n, direction + item / size * area) * columns);
      weigh(inner, values + item * n, weights[item]);
      u.symmetric_product(inner * u).add_to(shares + (thread * batch.count + item) / size * area);
      return true;
    });
  }

  static void weigh(Dense<T>& inner, const T* own_values, T weight) {
    using V = Wide<T>;
    const Dense<T> spectrum(1, inner.rows, own_values), logs(2, inner.rows);
    const V *const all = spectrum.row(0);
    V *const octaves = logs.row(0), *const rest = logs.row(1);
    for (int k = 0; k < inner.span; ++k) split_log(all[k], octaves[k], rest[k]);
    for (int i = 0; i < inner.rows; ++i)
      for (int k = 0; k <= i / kLanes<V>; ++k)
        inner.row(i)[k] *= weight * log_difference_weight<true>(spectrum(0, i) - V{}, all[k],
                                                                logs(0, i) - octaves[k],
                                                                logs(1, i) - rest[k]);
    inner.mirror();
  }
};
HERMITIAN_OPERATION(hessian_sum, HessianSum);
