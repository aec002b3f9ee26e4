// Symmetric eigendecomposition of matrices whose tile would outgrow the cache, or stay half empty.
// Vectors run along the rows of one matrix. Only the QL recurrence, which is one long chain of
// dependent steps, holds several matrices in lanes.
#pragma once

#include "operation.h"
#include "reduction.h"
#include "threads.h"
#include "tridiagonal.h"

// Whether a batch is better taken a matrix at a time than in tiles.
inline bool is_large(const Batch& batch) {
  return batch.n > std::min<Index>(100, 12 + 9 * (batch.count / batch.threads));
}

// Calls body(thread, item), which returns whether that matrix passed. Returns how many failed.
template <class Body> Index for_items(const Batch& batch, Body body) {
  return parallel_sum(batch.threads, [&](int thread) {
    Index failures = 0;
    const auto [begin, end] = share_of(batch.count, thread, batch.threads);
    for (Index item = begin; item < end; ++item) failures += !body(thread, item);
    return failures;
  });
}

template <class T> class LargeSolver : Tridiagonal<Narrow<T>> {
  using L = Narrow<T>;
  using Base = Tridiagonal<L>;
  using Base::d, Base::e, Base::n;
  std::vector<Dense<T>> bases;
  std::vector<T> own_rotations;
  L units, poison;

 public:
  static constexpr int kGroup = kLanes<L>;
  static Index workspace_size(int n) { return n + Base::workspace_size(n, kMostKeptSweeps); }

  LargeSolver(int n, L* workspace)
      : Base(n, kMostKeptSweeps, workspace, workspace + n), own_rotations(2 * kMostKeptSweeps * n) {
    clear();
  }
  void clear() {
    bases.clear(), std::fill_n(d, n, L{}), std::fill_n(e, n, L{}), units = poison = L{};
  }

  // Takes in one of at most kGroup symmetric matrices.
  void add(Dense<T> a) {
    const int lane = int(bases.size());
    Wide<T> sizes{}, zeros{};
    for (int i = 0; i < n; ++i)
      for (int k = 0; k < a.span; ++k)
        sizes = vmax(vabs(a.row(i)[k]), sizes), zeros += a.row(i)[k] * T(0);
    sizes = power_of_two_below(sizes);
    T unit = 0;
    for (int k = 0; k < kLanes<Wide<T>>; ++k) unit = std::max<T>(unit, sizes[k]);
    units[lane] = unit, poison[lane] = lane_sum(zeros);
    if (poison[lane] != 0) a = Dense<T>(n, n);
    const T inverse = 1 / unit;
    for (int i = 0; i < n; ++i)
      for (int k = 0; k < a.span; ++k) a.row(i)[k] = a.row(i)[k] * inverse * T(kWorkingScale);
    const Reduction<T> reduction(std::move(a));
    for (int i = 0; i < n; ++i) d[i][lane] = reduction.d[i], e[i][lane] = reduction.e[i];
    bases.push_back(reduction.basis());
  }
  void solve() { poison += Base::template diagonalise<true>(); }

  // Unsorted, and NaN for a matrix that is not finite or did not converge.
  std::vector<T> values(int lane) const {
    std::vector<T> found(n);
    for (int i = 0; i < n; ++i)
      found[i] = d[i][lane] * T(1 / kWorkingScale) * units[lane] + poison[lane];
    return found;
  }
  const Dense<T>& rows(int lane) const { return bases[lane]; }

 private:
  void rotate_basis(const Sweep<L>* sweeps, int count) override {
    for (int lane = 0; lane < int(bases.size()); ++lane) {
      Sweep<T> own[kMostKeptSweeps];
      T* pairs = own_rotations.data();
      for (int s = 0; s < count; ++s) {
        Sweep<T>& sweep = own[s] = {sweeps[s].low, sweeps[s].high, pairs};
        for (int k = 0; k < 2 * (sweep.high - sweep.low); ++k) *pairs++ = sweeps[s].pairs[k][lane];
        // At its ends, only other lanes may have turned.
        for (const T* last = pairs - 2; last >= sweep.pairs && !last[0] && !last[1]; last -= 2)
          ++sweep.low;
        while (sweep.high > sweep.low && !sweep.pairs[0] && !sweep.pairs[1])
          --sweep.high, sweep.pairs += 2;
      }
      rotate(bases[lane].vectors(), bases[lane].span, own, count);
    }
  }

  void scale_row(int i, L factor) override {
    for (int lane = 0; lane < int(bases.size()); ++lane)
      for (int k = 0; k < bases[lane].span; ++k) bases[lane].row(i)[k] *= factor[lane];
  }
};

// Decomposes matrix(item) for each item, and calls use(thread, item, values, rows), which returns
// whether the matrix passed. Returns how many failed.
template <class T, class Matrix, class Use>
Index for_large_eigenpairs(const Batch& batch, Matrix matrix, Use use) {
  return parallel_sum(batch.threads, [&](int thread) {
    std::vector<Narrow<T>> workspace(LargeSolver<T>::workspace_size(batch.n));
    LargeSolver<T> solver(batch.n, workspace.data());
    const auto [begin, end] = share_of(batch.count, thread, batch.threads);
    Index failures = 0;
    for (Index first = begin; first < end; first += solver.kGroup, solver.clear()) {
      const int count = int(std::min<Index>(solver.kGroup, end - first));
      for (int k = 0; k < count; ++k) solver.add(matrix(first + k));
      solver.solve();
      for (int k = 0; k < count; ++k)
        failures += !use(thread, first + k, solver.values(k), solver.rows(k));
    }
    return failures;
  });
}
