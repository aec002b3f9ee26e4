// One thread's products W^T X W and their gradient in W. These need no decomposition,
// so vectors run along the rows of one matrix, which then stays in cache.
#pragma once

#include <vector>

#include "job.h"

template <class V> class CongruenceWorker {
  using T = Scalar<V>;

 public:
  CongruenceWorker(const Job& job, int thread)
      : job(job),
        thread(thread),
        n(job.n),
        m(job.m),
        span((m + kLanes<V> - 1) / kLanes<V>),
        memory(Index(2 * n + m) * span),
        packed{memory.data(), span},
        tall{&packed(n, 0), span},
        square{&packed(2 * n, 0), span} {}

  Index run() {
    const auto [begin, end] = share_of(job.count, thread, job.threads);
    job.operation == kCongruence ? forward(begin, end) : gradient(begin, end);
    return 0;
  }

 private:
  const Job& job;
  const int thread, n, m, span;
  std::vector<V> memory;
  const View<V> packed, tall, square;

  View<T> matrix(std::uintptr_t array, Index item, Index rows, Index columns) const {
    return {address<T>(array) + item * rows * columns, columns};
  }
  View<T> scalars(View<V> padded) const {
    return {reinterpret_cast<T*>(padded.data), span * kLanes<V>};
  }

  // Whole vectors may spill into the next row, which is written afterwards.
  void unpad(View<T> to, View<V> from, int rows) const {
    for (int i = 0; i < rows; ++i) {
      if (Index(rows - i) * m < span * kLanes<V>) {
        std::memcpy(&to(i, 0), &from(i, 0), m * sizeof(T));
        continue;
      }
      for (int j = 0; j < span; ++j) store_unaligned(&to(i, j * kLanes<V>), from(i, j));
    }
  }

  void forward(Index begin, Index end) {
    for (Index item = begin; item < end; ++item) {
      const View<T> w = matrix(job.shared, item / job.group, n, m);
      if (item == begin || item % job.group == 0)
        for (int i = 0; i < n; ++i) std::memcpy(&packed(i, 0), &w(i, 0), m * sizeof(T));
      multiply(tall, matrix(job.x, item, n, n), packed, n, span, n, Write::all);
      multiply(square, w.transposed(), tall, m, span, n, Write::all);
      for (int e = 0; job.weights && e < m * span; ++e)
        square.data[e] *= address<T>(job.weights)[item];
      unpad(matrix(job.out, item, m, m), square, m);
      if (job.extra) unpad(matrix(job.extra, item, n, m), tall, n);
    }
  }

  // The sum of X W (G + G^T) over this thread's share.
  void gradient(Index begin, Index end) {
    const View<T> doubled = scalars(square);
    for (Index item = begin; item < end; ++item) {
      const View<T> g = matrix(job.x, item, m, m);
      for (int i = 0; i < m; ++i)
        for (int j = 0; j <= i; ++j) doubled(i, j) = doubled(j, i) = g(i, j) + g(j, i);
      multiply(tall, matrix(job.extra, item, n, m), square, n, span, m, Write::add);
    }
    unpad(matrix(job.out, thread, n, m), tall, n);
  }
};
