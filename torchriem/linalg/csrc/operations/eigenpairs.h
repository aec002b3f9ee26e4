// Eigenpairs, and matrices from them. Twins: _eigenpairs.py.
#pragma once

#include "../tile.h"

// Of the symmetric part in any order or, `as_torch`, of the lower triangle in ascending order.
template <class T> struct Eigenpairs {
  Batch batch;
  const T* x;
  T *values, *rows;
  bool as_torch;

  static Eigenpairs parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b, in.input<T>("x", {b.count, b.n, b.n}), in.output<T>("values", {b.count, b.n}),
            in.output<T>("rows", {b.count, b.n, b.n}), in.number("as_torch") != 0};
  }

  Index run() const {
    return for_tiles<T>(batch, [&](auto& tile) {
      tile.load(tile.a, x);
      if (!as_torch) symmetrise(tile.a, tile.n);
      const auto smallest = tile.decompose();
      tile.count_failures(smallest == smallest);
      if (!as_torch) return tile.store_eigenpairs(values, rows);
      const int n = tile.n;
      store_sorted(tile.values, tile.unpack_basis(), n, n, tile.filled, values + tile.start * n,
                   rows + tile.start * tile.area);
    });
  }
};
OPERATION(eigenpairs, Eigenpairs);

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
