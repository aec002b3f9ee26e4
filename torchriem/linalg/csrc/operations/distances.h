// A table of squared affine-invariant distances. Twin: _distances.py.
// With X = L L^T and Y = R R^T, they need the eigenvalues of C C^T, where C = L^-1 R is triangular.
#pragma once

#include "functions.h"

// A pair whose least eigenvalue is under `least_ratio` of its largest gives NaN.
// If `is_symmetric`, only the entries above the diagonal are sure to be written.
template <class T> struct LogDistances {
  Batch batch;  // of the Ys
  Index height;
  const T *inverse_roots, *roots;
  T* out;
  bool is_symmetric;
  T least_ratio;

  static LogDistances parse(Arguments& in) {
    const Batch b = in.batch_like("roots");
    const Index height = in.batch_like("inverse_roots").count;
    return {b,
            height,
            in.input<T>("inverse_roots", {height, b.n, b.n}),
            in.input<T>("roots", {b.count, b.n, b.n}),
            in.output<T>("out", {height, b.count}),
            in.number("is_symmetric") != 0,
            T(in.number("least_ratio"))};
  }

  // A tile of Ys is loaded once, and the threads take turns at the Xs.
  Index run() const {
    return at_width<T>(batch.count, [&](auto vector) {
      return parallel_sum(batch.threads, [&](int thread) {
        return Tile<decltype(vector)>({1, batch.n, batch.count}, 0).for_each([&](auto& tile) {
          tile.load(tile.shared, roots);
          const Index end = is_symmetric ? std::min(height, tile.start + tile.filled - 1) : height;
          for (Index row = thread; row < end; row += batch.threads) measure(tile, row);
        });
      });
    });
  }

  template <class V> void measure(Tile<V>& tile, Index row) const {
    const int n = tile.n;
    const View<const T> inverse{inverse_roots + row * n * n, n};
    const View<V> c = tile.spare;
    in_blocks<4>(n, [&](auto tall, int i) {
      constexpr int height = decltype(tall)::value;
      in_blocks<kBlockColumns>(i + height, [&](auto wide, int j) {
        multiply_block<height, decltype(wide)::value>(
            c.from(i, j), inverse.from(i, j), tile.shared.from(j, j), i + height - j, false);
      });
      for (int r = i; r < i + height; ++r)  // later blocks read a little past these rows' ends
        for (int j = i + height; j < std::min(n, i + height + kBlockColumns); ++j) c(r, j) = V{};
      in_blocks<kBlockColumns>(i + height, [&](auto wide, int j) {
        multiply_block<height, decltype(wide)::value>(tile.a.from(i, j), c.from(i, 0),
                                                      c.transposed().from(0, j), j + wide, false);
      });
    });
    tile.find_eigenvalues();
    V smallest = tile.values[0], largest = smallest, sum{};
    for (int i = 1; i < n; ++i)
      smallest = vmin(smallest, tile.values[i]), largest = vmax(largest, tile.values[i]);
    take_logarithms(tile);
    for (int i = 0; i < n; ++i) sum += tile.values[i] * tile.values[i];
    sum = smallest > least_ratio * largest ? sum : splat<V>(Limits<V>::quiet_NaN());
    for (int k = 0; k < tile.filled; ++k) out[row * batch.count + tile.start + k] = sum[k];
  }
};
OPERATION(log_distances, LogDistances);
