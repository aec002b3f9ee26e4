// Where the search for one mean starts. Twin: _mean_start.py, which explains it.
#pragma once

#include "../cholesky.h"
#include "../large.h"
#include "../tile.h"

template <class E> struct MeanStart {
  using T = Real<E>;
  using Matrix = Dense<T>;
  Batch batch;
  const E* points;
  const T* weights;

  Matrix weighted_sum(const T* shares) const {
    const int n = batch.n;
    std::vector<E> sum(n * n);
    T* const parts = parts_of(sum.data());
    for (Index i = 0; i < batch.count; ++i) {
      const T share = shares[i], *const x = parts_of(points + i * n * n);
      for (int e = 0; e < n * n * kParts<E>; ++e) parts[e] += share * x[e];
    }
    return Matrix(n, n, sum.data()).symmetric();
  }

  // Not positive definite where rounding or the range of the numbers defeats it.
  Matrix after_stein_step() const {
    std::vector<T> factors(batch.count), shares(batch.count);
    const Matrix failure(batch.n * kParts<E>, batch.n * kParts<E>);
    if (find_log_sizes(factors.data())) return failure;
    T level = 0;
    for (Index i = 0; i < batch.count; ++i) {
      level += weights[i] * factors[i];
      factors[i] = std::exp(-factors[i]), shares[i] = weights[i] * factors[i];
    }
    const Matrix sum = weighted_sum(shares.data()), identity = Matrix::identity(sum.rows);
    Matrix root, whitener, half_step = identity;
    if (!cholesky_frames(sum, root, whitener)) return failure;
    const T size = std::exp(log_size(root));
    const Matrix resolvent = resolvent_sum(factors.data(), sum.scaled(1 / size));
    half_step.mix(1, -2 / size, root.symmetric_product(resolvent * root));
    if (!(half_step.dot(half_step) < sum.rows)) return failure;
    const Matrix grow = (half_step * half_step).mix(0.5, 1, half_step).mix(1, 1, identity);
    const Matrix factor = grow * root.transposed();
    return factor.symmetric_product(factor).scaled(std::exp(level) / size);
  }

 private:
  // The logarithm of a determinant's n-th root, from Cholesky's factor.
  static T log_size(const Matrix& factor) {
    T sum = 0;
    for (int i = 0; i < factor.rows; ++i) sum += std::log(factor(i, i));
    return 2 * sum / factor.rows;
  }

  // Returns how many points have no factor.
  Index find_log_sizes(T* out) const {
    const int n = batch.n;
    if constexpr (kParts<E> == 1)
      if (is_large(batch))
        return for_items(batch, [&](int, Index item) {
          const Matrix x(n, n, points + item * n * n);
          return has_cholesky_factor(x) && (out[item] = log_size(x), true);
        });
    return for_tiles<E>(batch, [&](auto& tile) {
      tile.load(tile.a, points), tile.count_failures(has_cholesky_factor(tile.a, n));
      typename std::decay_t<decltype(tile)>::V sum{}, octaves, rest;
      for (int i = 0; i < n; ++i)
        split_log(real(tile.a(i, i)), octaves, rest), sum += octaves * T(kLogTwo) + rest;
      for (int k = 0; k < tile.filled; ++k) out[tile.start + k] = sum[k] / n;
    });
  }

  // The sum of w (factor X + centre)^-1.
  Matrix resolvent_sum(const T* factors, const Matrix& centre) const {
    const int n = batch.n;
    std::vector<E> packed(n * n), sum(n * n);
    centre.store(packed.data());
    const Index failures = summed_over(batch.threads, sum.data(), n * n, [&](E* shares) {
      if constexpr (kParts<E> == 1)
        if (is_large(batch))
          return for_items(batch, [&](int thread, Index item) {
            const Matrix inverse = Matrix::identity(n);
            Matrix x(n, n, points + item * n * n);
            if (!has_cholesky_factor(x.mix(factors[item], 1, centre), &inverse)) return false;
            const Matrix share = inverse.symmetric_product(inverse.scaled(weights[item]));
            share.add_to(shares + thread * n * n);
            return true;
          });
      return for_tiles<E>(batch, [&](auto& tile) {
        tile.load(tile.a, points), tile.load_shared(packed.data(), batch.count);
        const auto factor = tile.lanes_of(factors);
        for (int i = 0; i < n; ++i)
          for (int j = 0; j <= i; ++j) tile.a(i, j) = tile.a(i, j) * factor + tile.shared(i, j);
        tile.count_failures(has_cholesky_factor(tile.a, n));
        invert_from_factor(tile.a, tile.spare, n), tile.add_to_sums(weights, batch.count, shares);
      });
    });
    return Matrix(n, n, sum.data()).scaled(failures ? NAN : 1);
  }
};
