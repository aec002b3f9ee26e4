// Batch norm's map F = M^-1/2 B^1/2 from a mean M to a bias B, and its gradient.
// Twin: the matrix functions' product, in SPDBatchNorm. `values` and `rows` hold the eigenpairs of
// M and then of B, and `roots` hold M^-1/2 and B^1/2.
#pragma once

#include "../large.h"

// A matrix fails if it needs the twin's care: if its variances are further apart than
// `widest_ratio`, or its least eigenvalue is within `doubtful` of the largest.
template <class T> struct Frame {
  int n;
  const T *mean, *bias;
  T *values, *rows, *roots, *out;
  T widest_ratio, doubtful;

  static Frame parse(Arguments& in) {
    const int n = int(in.length("mean", -1));
    return {n,
            in.input<T>("mean", {1, n, n}),
            in.input<T>("bias", {1, n, n}),
            in.output<T>("values", {2, n}),
            in.output<T>("rows", {2, n, n}),
            in.output<T>("roots", {2, n, n}),
            in.output<T>("out", {1, n, n}),
            T(in.number("widest_ratio")),
            T(in.number("doubtful"))};
  }

  Index run() const {
    const auto matrix = [&](Index k) { return Dense<T>(n, n, k ? bias : mean).symmetric(); };
    const auto take_root = [&](int, Index k, std::vector<T> found, const Dense<T>& u) {
      std::copy_n(found.data(), n, values + k * n), u.store(rows + k * n * n);
      const bool is_plain = ratio(found.data(), 1) > doubtful &&
                            ratio(k ? bias : mean, n + 1) * widest_ratio >= 1;
      for (T& value : found) value = k ? std::sqrt(value) : 1 / std::sqrt(value);
      u.symmetric_product(u.rows_scaled(found.data())).store(roots + k * n * n);
      return is_plain;
    };
    const Index failures = for_large_eigenpairs<T>({1, n, 2}, matrix, take_root);
    (Dense<T>(n, n, roots) * Dense<T>(n, n, roots + n * n)).store(out);
    return failures;
  }

  // Of the least of n numbers to the largest in size.
  T ratio(const T* first, int stride) const {
    T least = *first, most = 0;
    for (int i = 0; i < n * stride; i += stride)
      least = std::min(least, first[i]), most = std::max(most, std::abs(first[i]));
    return least / most;
  }
};
OPERATION(frame, Frame);

template <class T> struct FrameGradient {
  int n;
  const T *gradient, *values, *rows, *roots;
  T *in_mean, *in_bias;

  static FrameGradient parse(Arguments& in) {
    const int n = int(in.length("gradient", -1));
    return {n,
            in.input<T>("gradient", {1, n, n}),
            in.input<T>("values", {2, n}),
            in.input<T>("rows", {2, n, n}),
            in.input<T>("roots", {2, n, n}),
            in.output<T>("in_mean", {1, n, n}),
            in.output<T>("in_bias", {1, n, n})};
  }

  Index run() const {
    const Dense<T> g(n, n, gradient);
    through_root(g * Dense<T>(n, n, roots + n * n), 0).store(in_mean);
    through_root(Dense<T>(n, n, roots) * g, 1).store(in_bias);
    return 0;
  }

  Dense<T> through_root(const Dense<T>& in_root, int k) const {
    const Dense<T> u(n, n, rows + k * n * n), inner = u * in_root.symmetric() * u.transposed();
    std::vector<T> sizes(n);
    for (int i = 0; i < n; ++i) sizes[i] = std::sqrt(values[k * n + i]);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j)
        inner(i, j) = inner(i, j) / (sizes[i] + sizes[j]) / (k ? 1 : -sizes[i] * sizes[j]);
    return u.symmetric_product(inner * u);
  }
};
OPERATION(frame_gradient, FrameGradient);
