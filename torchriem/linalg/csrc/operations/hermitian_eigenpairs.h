// Eigenpairs of complex matrices, which are passed as (n, 2 n) real ones. Twin: _eigenpairs.py.
#pragma once

#include "../hermitian.h"
#include "../tile.h"

// In ascending order, of the Hermitian part or, `as_torch`, of the lower triangle.
template <class T> struct HermitianEigenpairs {
  Batch batch;
  const T* x;
  T *values, *rows;
  bool as_torch;

  static HermitianEigenpairs parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b, in.input<T>("x", {b.count, b.n, 2 * b.n}), in.output<T>("values", {b.count, b.n}),
            in.output<T>("rows", {b.count, b.n, 2 * b.n}), in.number("as_torch") != 0};
  }

  Index run() const {
    return at_width<T>((batch.count + batch.threads - 1) / batch.threads, [&](auto vector) {
      return parallel_sum(batch.threads, [&](int thread) { return run_share(vector, thread); });
    });
  }

  template <class V> Index run_share(V, int thread) const {
    constexpr int lanes = kLanes<V>;
    const int n = batch.n, width = 2 * n, stride = width + 1, area = n * width;
    const std::unique_ptr<V[]> memory(
        new V[2 * n * stride + n + HermitianSolver<V>::workspace_size(n)]);
    const View<V> a{memory.get(), stride}, basis{&a(n, 0), stride};
    V* const found = &a(2 * n, 0);
    HermitianSolver<V> solver(n, found, basis, found + n);
    std::vector<int> slots(area);
    for (int e = 0; e < area; ++e) slots[e] = e / width * stride + e % width;

    Index failures = 0;
    T* arrays[lanes];
    const auto [begin, end] = share_of(batch.count, thread, batch.threads);
    for (Index start = begin; start < end; start += lanes) {
      const int filled = int(std::min<Index>(lanes, end - start));
      for (int k = 0; k < lanes; ++k)
        arrays[k] = const_cast<T*>(x) + (start + std::min(k, filled - 1)) * area;
      gather(a.data, slots.data(), arrays, area);
      for (int i = 1; i < n && !as_torch; ++i)
        for (int j = 0; j < i; ++j) {
          a(i, 2 * j) = T(0.5) * a(i, 2 * j) + T(0.5) * a(j, 2 * i);
          a(i, 2 * j + 1) = T(0.5) * a(i, 2 * j + 1) - T(0.5) * a(j, 2 * i + 1);
        }
      solver.solve(a);
      for (int k = 0; k < lanes; ++k) arrays[k] = reinterpret_cast<T*>(a.data) + k * area;
      scatter(basis.data, slots.data(), arrays, area);
      for (int k = 0; k < filled; ++k) failures += std::isnan(found[0][k]);
      store_sorted(found, arrays, n, width, filled, values + start * n, rows + start * area);
    }
    return failures;
  }
};
OPERATION(hermitian_eigenpairs, HermitianEigenpairs);
