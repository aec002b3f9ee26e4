// W^T X W and its gradient in W. Twins: _congruence.py. These need no decomposition,
// so vectors run along the rows of one matrix, which then stays in cache.
#pragma once

#include "../operation.h"
#include "../threads.h"

// One thread's matrices of m columns, with their rows padded to whole vectors.
template <class V> struct PaddedRows {
  using T = Scalar<V>;
  const int m, span;
  std::vector<V> memory;
  const View<V> packed, tall, square;

  PaddedRows(int n, int m)
      : m(m),
        span((m + kLanes<V> - 1) / kLanes<V>),
        memory(Index(2 * n + m) * span),
        packed{memory.data(), span},
        tall{&packed(n, 0), span},
        square{&packed(2 * n, 0), span} {}

  // Whole vectors may spill into the next row, which is written afterwards.
  void unpad(T* to, View<V> from, int rows) const {
    for (int i = 0; i < rows; ++i, to += m) {
      if (Index(rows - i) * m < span * kLanes<V>) {
        std::memcpy(to, &from(i, 0), m * sizeof(T));
        continue;
      }
      for (int j = 0; j < span; ++j) store_unaligned(to + j * kLanes<V>, from(i, j));
    }
  }
};

// Calls body(rows, thread, begin, end) for each thread's share of the batch.
template <class T, class Body> Index for_shares(const Batch& batch, int m, Body body) {
  return at_width<T>(m, [&](auto vector) {
    return parallel_sum(batch.threads, [&](int thread) {
      const auto [begin, end] = share_of(batch.count, thread, batch.threads);
      PaddedRows<decltype(vector)> rows(batch.n, m);
      return body(rows, thread, begin, end), 0;
    });
  });
}

// Each W serves a group of consecutive matrices. X W goes to `product`, if there is one.
// The result is added to `base`, if there is one.
template <class T> struct Congruence {
  Batch batch;
  Index group;
  int m;
  const T *x, *w, *base;
  T *out, *product;

  static Congruence parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    const Index group = in.group_for("w", b), m = in.length("w", -1);
    return {b,
            group,
            int(m),
            in.input<T>("x", {b.count, b.n, b.n}),
            in.input<T>("w", {b.count / group, b.n, m}),
            nullptr,
            in.output<T>("out", {b.count, m, m}),
            in.has("product") ? in.output<T>("product", {b.count, b.n, m}) : nullptr};
  }

  Index run() const {
    const Index n = batch.n;
    return for_shares<T>(batch, m, [&](auto& rows, int, Index begin, Index end) {
      for (Index item = begin; item < end; ++item) {
        const View<const T> own{w + item / group * n * m, m}, matrix{x + item * n * n, n};
        if (item == begin || item % group == 0)
          for (int i = 0; i < n; ++i) std::memcpy(&rows.packed(i, 0), &own(i, 0), m * sizeof(T));
        multiply(rows.tall, matrix, rows.packed, n, rows.span, n, Write::all);
        multiply(rows.square, own.transposed(), rows.tall, m, rows.span, n, Write::all);
        for (int i = 0; base && i < m; ++i) {
          T* const row = reinterpret_cast<T*>(&rows.square(i, 0));
          for (int j = 0; j < m; ++j) row[j] += base[(item * m + i) * m + j];
        }
        rows.unpad(out + item * m * m, rows.square, m);
        if (product) rows.unpad(product + item * n * m, rows.tall, n);
      }
    });
  }
};
OPERATION(congruence, Congruence);

// (X W)(G + G^T), summed over the batch unless it is wanted `of_each` matrix.
template <class T> struct CongruenceGradient {
  Batch batch;
  int m;
  bool of_each;
  const T *product, *gradient;
  T* out;

  static CongruenceGradient parse(Arguments& in) {
    const Batch b = in.batch_like("product");
    const Index m = in.length("product", -1);
    const bool of_each = in.number("of_each") != 0;
    return {b,
            int(m),
            of_each,
            in.input<T>("product", {b.count, b.n, m}),
            in.input<T>("gradient", {b.count, m, m}),
            in.output<T>("out", {of_each ? b.count : 1, b.n, m})};
  }

  Index run() const {
    if (of_each) return run_into(out);
    return summed_over(batch.threads, out, batch.n * m, [&](T* parts) { return run_into(parts); });
  }

  Index run_into(T* parts) const {
    const Index n = batch.n;
    return for_shares<T>(batch, m, [&](auto& rows, int thread, Index begin, Index end) {
      const View<T> doubled{reinterpret_cast<T*>(rows.square.data),
                            Index(rows.span * sizeof(*rows.square.data) / sizeof(T))};
      for (Index item = begin; item < end; ++item) {
        const View<const T> g{gradient + item * m * m, m}, own{product + item * n * m, m};
        for (int i = 0; i < m; ++i)
          for (int j = 0; j <= i; ++j) doubled(i, j) = doubled(j, i) = g(i, j) + g(j, i);
        multiply(rows.tall, own, rows.square, n, rows.span, m, of_each ? Write::all : Write::add);
        if (of_each) rows.unpad(parts + item * n * m, rows.tall, n);
      }
      if (!of_each) rows.unpad(parts + thread * n * m, rows.tall, n);
    });
  }
};
OPERATION(congruence_gradient, CongruenceGradient);
