// A small linear layer on the matrices' upper triangles, and its gradients.
// Twin: nn.Vectorize, and then torch's linear.
#pragma once

#include "../dense.h"
#include "../operation.h"

// Calls body(place in the matrix, place in the vector, factor) for each entry of a triangle.
template <class T, class Body> void for_upper_triangle(int n, Body body) {
  for (int i = 0, place = 0; i < n; ++i)
    for (int j = i; j < n; ++j) body(i * n + j, place++, T(i == j ? 1 : 2 * kRootHalf));
}

// The weights as they act on whole flattened matrices.
template <class T> Dense<T> unpacked(const T* weight, int outputs, int n) {
  const Dense<T> whole(outputs, n * n);
  for (int c = 0; c < outputs; ++c, weight += n * (n + 1) / 2)
    for_upper_triangle<T>(n, [&](int e, int k, T factor) { whole(c, e) = factor * weight[k]; });
  return whole;
}

template <class T> struct Head {
  Batch batch;
  int outputs;
  const T *x, *weight, *bias;
  T* out;

  static Head parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    const Index outputs = in.length("out", -1);
    return {b,
            int(outputs),
            in.input<T>("x", {b.count, b.n, b.n}),
            in.input<T>("weight", {outputs, b.n * (b.n + 1) / 2}),
            in.input<T>("bias", {outputs}),
            in.output<T>("out", {b.count, outputs})};
  }

  Index run() const {
    using V = Wide<T>;
    const int area = batch.n * batch.n, whole_vectors = area / kLanes<V>;
    const Dense<T> w = unpacked(weight, outputs, batch.n);
    for (Index item = 0; item < batch.count; ++item)
      for (int c = 0; c < outputs; ++c) {
        const T* const own = x + item * area;
        V sums{};
        for (int k = 0; k < whole_vectors; ++k)
          sums += w.row(c)[k] * load_unaligned<V>(own + k * kLanes<V>);
        T sum = lane_sum(sums);
        for (int e = whole_vectors * kLanes<V>; e < area; ++e) sum += w(c, e) * own[e];
        out[item * outputs + c] = sum + bias[c];
      }
    return 0;
  }
};
OPERATION(head, Head);

// The gradients in the weight and the bias are sums over the batch, unless wanted `of_each` matrix.
template <class T> struct HeadGradient {
  Batch batch;
  int outputs;
  bool of_each;
  const T *gradient, *x, *weight;
  T *in_x, *in_weight, *in_bias;

  static HeadGradient parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    const Index outputs = in.length("gradient", -1), features = b.n * (b.n + 1) / 2;
    const bool of_each = in.number("of_each") != 0;
    const Index copies = of_each ? b.count : 1;
    return {b,
            int(outputs),
            of_each,
            in.input<T>("gradient", {b.count, outputs}),
            in.input<T>("x", {b.count, b.n, b.n}),
            in.input<T>("weight", {outputs, features}),
            in.output<T>("in_x", {b.count, b.n, b.n}),
            in.output<T>("in_weight", {copies, outputs, features}),
            in.output<T>("in_bias", {copies, outputs})};
  }

  Index run() const {
    const int n = batch.n, area = n * n;
    const Dense<T> w = unpacked(weight, outputs, n), whole(outputs, area);
    std::vector<double> sums(outputs);
    T *next_weight = in_weight, *next_bias = in_bias;
    for (Index item = 0; item < batch.count; ++item) {
      const T* const own = x + item * area;
      T* const in_own = in_x + item * area;
      std::fill_n(in_own, area, T(0));
      for (int c = 0; c < outputs; ++c) {
        const T factor = gradient[item * outputs + c], *const row = &w(c, 0);
        T* const sum = &whole(c, 0);
        for (int e = 0; e < area; ++e) in_own[e] += factor * row[e];
        for (int e = 0; e < area; ++e) sum[e] += factor * own[e];
        sums[c] += factor;
        if (!of_each && item + 1 < batch.count) continue;
        for_upper_triangle<T>(n, [&](int e, int, T scale) { *next_weight++ = scale * sum[e]; });
        *next_bias++ = T(std::exchange(sums[c], 0)), std::fill_n(sum, area, T(0));
      }
    }
    return 0;
  }
};
OPERATION(head_gradient, HeadGradient);
