// Batch norm's training pass X -> F^T X F, with F = M^-1/2 B^1/2 for the mean M and the bias B,
// and its backward pass. Twin: `_centred` in nn/_batch_norm.py.
#pragma once

#include "congruence.h"
#include "screen.h"
#include "spd_mean.h"

// What the backward pass needs, as parts of one array (2 count + 8, n + 1, n).
template <class T> struct KeptOfBatchNorm {
  T *product, *rows, *values, *weights, *frames;  // X F, and the mean's own arrays
  T *frame, *own_rows, *roots, *own_values;       // F, and the rest for M and then for B

  KeptOfBatchNorm(const Batch& b, T* memory) {
    const auto take = [&](Index size) { return std::exchange(memory, memory + size); };
    const Index n = b.n, area = n * n;
    frames = take(3 * area), frame = take(area), own_rows = take(2 * area), roots = take(2 * area);
    product = take(b.count * area), rows = take(b.count * area);
    values = take(b.count * n), own_values = take(2 * n), weights = take(b.count);
  }
};

// It fails if a matrix needs the twin's care: if a point or its image is near singular or not
// symmetric, if M's or B's variances are further apart than `widest_ratio`, or if their least
// eigenvalue is within `doubtful` of the largest.
template <class T> struct BatchNorm {
  Batch batch;
  MeanPlan plan;
  T margin, asymmetry, widest_ratio, doubtful;
  const T *x, *bias;
  KeptOfBatchNorm<T> kept;
  T *mean, *out;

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
            {b, in.output<T>("kept", {2 * b.count + 8, b.n + 1, b.n})},
            in.output<T>("mean", {1, b.n, b.n}),
            in.output<T>("out", {b.count, b.n, b.n})};
  }

  Index run() const {
    const auto is_doubtful = [&](const T* points) {
      return Screen<T>{batch, points, nullptr, 0, 0, margin, asymmetry}.run();
    };
    std::vector<T> history(plan.steps + 1);
    std::fill_n(kept.weights, batch.count, T(1) / batch.count);
    const SpdMeans<T> search{batch,       batch.count, plan,        x,             kept.weights,
                             nullptr,     kept.values, kept.rows,   kept.frames,   history.data()};
    if (is_doubtful(x) || !search.solve() || !find_frame()) return 1;
    std::copy_n(kept.frames, batch.n * batch.n, mean);
    Congruence<T>{batch, batch.count, batch.n, x, kept.frame, nullptr, out, kept.product}.run();
    return is_doubtful(out);
  }

  bool find_frame() const {
    const int n = batch.n;
    const auto source = [&](Index k) { return k ? bias : kept.frames; };
    const auto matrix = [&](Index k) { return Dense<T>(n, n, source(k)).symmetric(); };
    const auto take_root = [&](int, Index k, std::vector<T> found, const Dense<T>& u) {
      std::copy_n(found.data(), n, kept.own_values + k * n), u.store(kept.own_rows + k * n * n);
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

// Without a `tolerance`, the mean is a constant.
template <class T> struct BatchNormGradient {
  Batch batch;
  double tolerance;
  const T* gradient;
  KeptOfBatchNorm<const T> kept;
  T *in_x, *in_bias;

  static BatchNormGradient parse(Arguments& in) {
    const Batch b = in.batch_like("gradient");
    return {b,
            in.has("tolerance") ? in.number("tolerance") : 0,
            in.input<T>("gradient", {b.count, b.n, b.n}),
            {b, in.input<T>("kept", {2 * b.count + 8, b.n + 1, b.n})},
            in.has("in_x") ? in.output<T>("in_x", {b.count, b.n, b.n}) : nullptr,
            in.output<T>("in_bias", {1, b.n, b.n})};
  }

  Index run() const {
    const int n = batch.n;
    std::vector<T> shared(n * n);
    CongruenceGradient<T>{batch, n, false, kept.product, gradient, shared.data()}.run();
    const Dense<T> in_frame(n, n, shared.data());
    through_root(Dense<T>(n, n, kept.roots) * in_frame, 1).store(in_bias);
    if (!in_x) return 0;
    if (tolerance) {
      through_root(in_frame * Dense<T>(n, n, kept.roots + n * n), 0).store(shared.data());
      SpdMeanGradient<T>{batch,       batch.count, tolerance,    shared.data(), kept.frames,
                         kept.values, kept.rows,   kept.weights, in_x}
          .run();
    }
    Dense<T>(n, n, kept.frame).transposed().store(shared.data());
    const T* const base = tolerance ? in_x : nullptr;
    return Congruence<T>{batch, batch.count, n, gradient, shared.data(), base, in_x, nullptr}.run();
  }

  // From the gradient in M^-1/2 (k = 0) or in B^1/2 to that in M or B.
  Dense<T> through_root(const Dense<T>& in_root, int k) const {
    const int n = batch.n;
    const Dense<T> u(n, n, kept.own_rows + k * n * n);
    const Dense<T> inner = u * in_root.symmetric() * u.transposed();
    std::vector<T> sizes(n);
    for (int i = 0; i < n; ++i) sizes[i] = std::sqrt(kept.own_values[k * n + i]);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j)
        inner(i, j) = inner(i, j) / (sizes[i] + sizes[j]) / (k ? 1 : -sizes[i] * sizes[j]);
    return u.symmetric_product(inner * u);
  }
};
OPERATION(batch_norm_gradient, BatchNormGradient);
