// Eigenpairs, and matrices from them. Twins: _eigenpairs.py.
#pragma once

#include <numeric>

#include "../large.h"
#include "../tile.h"

// Of the symmetric part in any order or, `as_torch`, of the lower triangle in ascending order.
template <class E> struct Eigenpairs {
  using T = Real<E>;
  Batch batch;
  const E* x;
  T* values;
  E* rows;
  bool as_torch;

  static Eigenpairs parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b, in.input<E>("x", {b.count, b.n, b.n}), in.output<T>("values", {b.count, b.n}),
            in.output<E>("rows", {b.count, b.n, b.n}), in.number("as_torch") != 0};
  }

  Index run() const {
    if constexpr (kParts<E> == 1)
      if (is_large(batch)) return run_large();
    return for_tiles<E>(batch, [&](auto& tile) {
      tile.load(tile.a, x);
      if (!as_torch) symmetrise(tile.a, tile.n);
      const auto smallest = tile.decompose();
      tile.count_failures(smallest == smallest);
      as_torch ? tile.store_sorted(values, rows) : tile.store_eigenpairs(values, rows);
    });
  }

  Index run_large() const {
    const Index n = batch.n;
    const auto matrix = [&](Index item) {
      Dense<T> a(n, n, x + item * n * n);
      return as_torch ? std::move(a.mirror()) : a.symmetric();
    };
    return for_large_eigenpairs<T>(batch, matrix, [&](int, Index item, auto found, auto& basis) {
      std::vector<int> order(n);
      std::iota(order.begin(), order.end(), 0);
      if (!std::isnan(found[0]))
        std::sort(order.begin(), order.end(), [&](int i, int j) { return found[i] < found[j]; });
      for (Index i = 0; i < n; ++i) {
        values[item * n + i] = found[order[i]];
        std::copy_n(&basis(order[i], 0), n, rows + (item * n + i) * n);
      }
      return !std::isnan(found[0]);
    });
  }
};
HERMITIAN_OPERATION(eigenpairs, Eigenpairs);

template <class T> struct Compose {
  Batch batch;
  const T *values, *rows;
  T* out;

  static Compose parse(Arguments& in) {
    const Batch b = in.batch_like("rows");
    return {b, in.input<T>("values", {b.count, b.n}), in.input<T>("rows", {b.count, b.n, b.n}),
            in.output<T>("out", {b.count, b.n, b.n})};
  }

  Index run() const {
    return for_tiles<T>(batch, [&](auto& tile) {
      tile.load_eigenpairs(values, rows), tile.compose(), tile.store_symmetric(out);
    });
  }
};
OPERATION(compose, Compose);
