// Batch norm's training pass X -> F^T X F, with F = M^-1/2 B^1/2 for the mean M and the bias B,
// and its backward pass. Twin: `_centred` in nn/_batch_norm.py.
#pragma once

#include "congruence.h"
#include "screen.h"
#include "spd_mean.h"

// What the backward pass needs of the single matrices, as parts of one array (8, n + 1, n).
template <class T> struct KeptMatrices {
  T *frames, *frame;         // the mean's own, and F
  T *rows, *roots, *values;  // for M and then for B

  KeptMatrices(int n, T* memory)
      : frames(memory), frame(frames + 3 * n * n), rows(frame + n * n), roots(rows + 2 * n * n),
        values(roots + 2 * n * n) {}
};

// And of the whitened points, unless the mean is a constant: one array (count, n + 2, n).
template <class T> struct KeptPoints {
  T *rows, *values, *weights;

  KeptPoints(const Batch& b, T* memory)
      : rows(memory), values(rows + b.count * b.n * b.n), weights(values + b.count * b.n) {}
};

// It fails if a matrix needs the twin's care: if a point or its image is near singular or not
// symmetric, if M's or B's variances are further apart than `widest_ratio`, or if their least
// eigenvalue is within `doubtful` of the largest.
template <class T> struct BatchNorm {
  Batch batch;
  MeanPlan plan;
  T margin, asymmetry, widest_ratio, doubtful;
  const T *x, *bias;
  KeptMatrices<T> kept;
  KeptPoints<T> whitened;
  T *product, *mean, *out;  // the product X F is optional

  static BatchNorm parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b,
            MeanPlan::parse(in),
            T(in.number("margin")),
            T(in.number("asymmetry")),
            T(in.number("widest_ratio")),
            T(in.number("doubtful")),
            in.input<T>("x", {b.count, b.n, b.n}),
            in.input<T>("bias", {1, b.n, b.n}),
            {b.n, in.output<T>("kept", {8, b.n + 1, b.n})},
            {b, in.output<T>("whitened", {b.count, b.n + 2, b.n})},
            in.has("product") ? in.output<T>("product", {b.count, b.n, b.n}) : nullptr,
            in.output<T>("mean", {1, b.n, b.n}),
            in.output<T>("out", {b.count, b.n, b.n})};
  }

  Index run() const {
    const auto is_doubtful = [&](const T* points) {
      return Screen<T>{batch, points, nullptr, 0, 0, margin, asymmetry}.run();
    };
    std::vector<T> history(plan.steps + 1);
    std::fill_n(whitened.weights, batch.count, T(1) / batch.count);
    const SpdMeans<T> search{batch,   batch.count,     plan,          x,           whitened.weights,
                             nullptr, whitened.values, whitened.rows, kept.frames, history.data()};
    if (is_doubtful(x) || !search.solve() || !find_frame()) return 1;
    std::copy_n(kept.frames, batch.n * batch.n, mean);
    Congruence<T>{batch, batch.count, batch.n, x, kept.frame, nullptr, out, product}.run();
    return is_doubtful(out);
  }

  bool find_frame() const {
    const int n = batch.n;
    const auto source = [&](Index k) { return k ? bias : kept.frames; };
    const auto matrix = [&](Index k) { return Dense<T>(n, n, source(k)).symmetric(); };
    const auto take_root = [&](int, Index k, std::vector<T> found, const Dense<T>& u) {
      std::copy_n(found.data(), n, kept.values + k * n), u.store(kept.rows + k * n * n);
      const bool is_plain =
          ratio(found.data(), 1) > doubtful && ratio(source(k), n + 1) * widest_ratio >= 1;
      for (T& value : found) value = k ? std::sqrt(value) : 1 / std::sqrt(value);
      u.symmetric_product(u.rows_scaled(found.data())).store(kept.roots + k * n * n);
      return is_plain;
    };
    if (for_large_eigenpairs<T>({1, n, 2}, matrix, take_root)) return false;
    (Dense<T>(n, n, kept.roots) * Dense<T>(n, n, kept.roots + n * n)).store(kept.frame);
    return true;
  }

  // Of the least of n numbers to the largest in size.
  T ratio(const T* first, int stride) const {
    T least = *first, most = 0;
    for (int i = 0; i < batch.n * stride; i += stride)
      least = std::min(least, first[i]), most = std::max(most, std::abs(first[i]));
    return least / most;
  }
};
OPERATION(batch_norm, BatchNorm);

// Without the `whitened` points, the mean is a constant.
template <class T> struct BatchNormGradient {
  Batch batch;
  double tolerance;
  const T *gradient, *product, *whitened;
  KeptMatrices<const T> kept;
  T *in_x, *in_bias;

  static BatchNormGradient parse(Arguments& in) {
    const Batch b = in.batch_like("gradient");
    return {b,
            in.number("tolerance"),
            in.input<T>("gradient", {b.count, b.n, b.n}),
            in.input<T>("product", {b.count, b.n, b.n}),
            in.has("whitened") ? in.input<T>("whitened", {b.count, b.n + 2, b.n}) : nullptr,
            {b.n, in.input<T>("kept", {8, b.n + 1, b.n})},
            in.has("in_x") ? in.output<T>("in_x", {b.count, b.n, b.n}) : nullptr,
            in.output<T>("in_bias", {1, b.n, b.n})};
  }

  Index run() const {
    const int n = batch.n;
    std::vector<T> shared(n * n);
    CongruenceGradient<T>{batch, n, false, product, gradient, shared.data()}.run();
    const Dense<T> in_frame(n, n, shared.data());
    through_root(Dense<T>(n, n, kept.roots) * in_frame, 1).store(in_bias);
    if (!in_x) return 0;
    if (whitened) {
      const KeptPoints<const T> points(batch, whitened);
      through_root(in_frame * Dense<T>(n, n, kept.roots + n * n), 0).store(shared.data());
      SpdMeanGradient<T>{batch,         batch.count, tolerance,      shared.data(), kept.frames,
                         points.values, points.rows, points.weights, in_x}
          .run();
    }
    Dense<T>(n, n, kept.frame).transposed().store(shared.data());
    const T* const base = whitened ? in_x : nullptr;
    return Congruence<T>{batch, batch.count, n, gradient, shared.data(), base, in_x, nullptr}.run();
  }

  // From the gradient in M^-1/2 (k = 0) or in B^1/2 to that in M or B.
  Dense<T> through_root(const Dense<T>& in_root, int k) const {
    const int n = batch.n;
    const Dense<T> u(n, n, kept.rows + k * n * n);
    const Dense<T> inner = u * in_root.symmetric() * u.transposed();
    std::vector<T> sizes(n);
    for (int i = 0; i < n; ++i) sizes[i] = std::sqrt(kept.values[k * n + i]);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j)
        inner(i, j) = inner(i, j) / (sizes[i] + sizes[j]) / (k ? 1 : -sizes[i] * sizes[j]);
    return u.symmetric_product(inner * u);
  }
};
OPERATION(batch_norm_gradient, BatchNormGradient);
