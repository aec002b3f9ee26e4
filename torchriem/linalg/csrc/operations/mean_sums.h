// The two sums over a mean's points: its gradient, and its Hessian on a direction.
// Twins: _spd_mean.py. Each problem has `size` consecutive points.
#pragma once

#include "functions.h"

// The sum of w log(T^T X T), and each T^T X T's eigenpairs.
template <class T> struct WhitenedLogSum {
  Batch batch;
  Index size;
  const T *points, *whitener, *weights;
  T *values, *rows, *out;

  static WhitenedLogSum parse(Arguments& in) {
    const Batch b = in.batch_like("points");
    const Index size = in.length("weights", -1), problems = b.count / size;
    return {b,
            size,
            in.input<T>("points", {problems, size, b.n, b.n}),
            in.input<T>("whitener", {problems, b.n, b.n}),
            in.input<T>("weights", {problems, size}),
            in.output<T>("values", {b.count, b.n}),
            in.output<T>("rows", {b.count, b.n, b.n}),
            in.output<T>("out", {problems, b.n, b.n})};
  }

  Index run() const {
    return summed_over(batch.threads, out, batch.count / size * batch.n * batch.n, [&](T* parts) {
      return for_tiles<T>(batch, [&](auto& tile) {
        tile.load(tile.a, points), symmetrise(tile.a, tile.n);
        tile.load_shared(whitener, size), congruence(tile.a, tile.shared, tile.spare, tile.n);
        tile.count_failures(tile.decompose() > T(0));
        tile.store_eigenpairs(values, rows);
        take_logarithms(tile), tile.compose(), tile.add_to_sums(weights, size, parts);
      });
    });
  }
};
OPERATION(whitened_log_sum, WhitenedLogSum);

template <class T> struct HessianSum {
  Batch batch;
  Index size;
  const T *direction, *values, *rows, *weights;
  T* out;

  static HessianSum parse(Arguments& in) {
    const Batch b = in.batch_like("rows");
    const Index size = in.length("weights", -1), problems = b.count / size;
    return {b,
            size,
            in.input<T>("direction", {problems, b.n, b.n}),
            in.input<T>("values", {b.count, b.n}),
            in.input<T>("rows", {problems, size, b.n, b.n}),
            in.input<T>("weights", {problems, size}),
            in.output<T>("out", {problems, b.n, b.n})};
  }

  Index run() const {
    return summed_over(batch.threads, out, batch.count / size * batch.n * batch.n, [&](T* parts) {
      return for_tiles<T>(batch, [&](auto& tile) {
        tile.load_eigenpairs(values, rows), tile.load_shared(direction, size);
        tile.into_eigenbasis(tile.shared), weigh_by_log_differences<true>(tile);
        tile.out_of_eigenbasis(), tile.add_to_sums(weights, size, parts);
      });
    });
  }
};
OPERATION(hessian_sum, HessianSum);
