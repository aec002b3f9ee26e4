// Symmetric eigendecomposition of matrices whose tile would outgrow the cache, or stay half empty.
// Vectors run along the rows of one matrix. Only the QL recurrence, which is one long chain of
// dependent steps, holds several matrices in lanes.
#pragma once

#include "dense.h"
#include "operation.h"
#include "threads.h"
#include "tridiagonal.h"

// Whether a batch is better taken a matrix at a time than in tiles.
inline bool is_large(const Batch& batch) {
  return batch.n > std::min<Index>(100, 12 + 9 * (batch.count / batch.threads));
}

// A = Q T Q^T, where T is tridiagonal and Q a product of reflectors I - tau v v^T.
template <class T> class Reduction {
  using V = Wide<T>;
  static constexpr int lanes = kLanes<V>;
  const int n;
  Dense<T> a;  // at the end, reflector i is in row i
  std::vector<T> tau;

 public:
  std::vector<T> d, e;

  explicit Reduction(Dense<T> matrix) : n(matrix.rows), a(std::move(matrix)), tau(n), d(n), e(n) {
    const Dense<T> work(3, n);
    const V* v = work.row(0);  // a <- a - v p^T - p v^T is still to be done
    V *const p = work.row(1), *const next = work.row(2);
    for (int i = n - 1; i >= 0; --i) {
      V* const u = a.row(i);
      const int span = i / lanes + 1;
      const T vi = at(v, i), pi = at(p, i);
      for (int k = 0; k < span; ++k) u[k] = u[k] - vi * p[k] - pi * v[k];
      d[i] = a(i, i);
      if (i == 0) break;
      std::fill(&a(i, i), &a(i, a.span * lanes), T(0));
      make_reflector(i);
      update_and_multiply(i, v, p, u, next);
      const T along = T(0.5) * tau[i] * dot(next, u, span);
      for (int k = 0; k < span; ++k) p[k] = tau[i] * (next[k] - along * u[k]);
      v = u;
    }
  }

  // Q^T. Q is formed a panel of columns at a time, by four reflectors at once.
  Dense<T> basis() const {
    const Dense<T> q = Dense<T>::identity(n), overlaps(n, 4);
    for (int i = 1; i < n; ++i)
      for (int back = 1; back < 4 && back < i; ++back)
        overlaps(i, back) = dot(a.row(i), a.row(i - back), i / lanes + 1);
    in_blocks<kBlockColumns>(q.span, [&](auto span, int left) {
      const auto reflect_panel = [&](auto count, int first) {
        reflect<decltype(count)::value, decltype(span)::value>(q.vectors().from(0, left), first,
                                                               overlaps.scalars());
      };
      int first = left * lanes + 1;
      for (; first + 4 <= n; first += 4) reflect_panel(std::integral_constant<int, 4>{}, first);
      for (; first < n; ++first) reflect_panel(std::integral_constant<int, 1>{}, first);
    });
    return q.transposed();
  }

 private:
  static T& at(const V* vectors, int i) { return reinterpret_cast<T*>(const_cast<V*>(vectors))[i]; }
  static T dot(const V* x, const V* y, int span) {
    V sum{};
    for (int k = 0; k < span; ++k) sum += x[k] * y[k];
    return lane_sum(sum);
  }

  void make_reflector(int i) {
    V* const v = a.row(i);
    const T head = std::exchange(a(i, i - 1), 0), tail = dot(v, v, i / lanes + 1);
    const bool reflects = tail > Limits<V>::min() / Limits<V>::epsilon();
    const T length = std::copysign(std::sqrt(head * head + tail), head);
    const T shrink = reflects ? 1 / (head + length) : 0;
    tau[i] = reflects ? (head + length) / length : 0, e[i - 1] = reflects ? -length : head;
    for (int k = 0; k <= i / lanes; ++k) v[k] *= shrink;
    a(i, i - 1) = 1;
  }

  // One pass over the first rows of a: a <- a - v p^T - p v^T, and then product = a u.
  // It keeps the lower triangle, and the whole of each square block on the diagonal.
  void update_and_multiply(int size, const V* v, const V* p, const V* u, V* product) const {
    constexpr int tallest = kBlockColumns == 4 ? 4 : 2;
    std::fill_n(product, a.span, V{});
    in_blocks<tallest>(size, [&](auto tall, int top) {
      constexpr int height = decltype(tall)::value;
      const View<V> rows = a.vectors().from(top, 0);
      V sum[height] = {}, own_v[height], own_p[height], own_u[height];
      UNROLLED (r, height) {
        own_v[r] = at(v, top + r) - V{}, own_p[r] = at(p, top + r) - V{};
        own_u[r] = at(u, top + r) - V{};
      }
      const auto take = [&](int k, V across) {
        const V vk = v[k], pk = p[k];
        V column = product[k];
        UNROLLED (r, height) {
          const V entry = rows(r, k) = rows(r, k) - own_v[r] * pk - own_p[r] * vk;
          sum[r] += entry * across, column += entry * own_u[r];
        }
        product[k] = column;
      };
      for (int k = 0; k < top / lanes; ++k) take(k, u[k]);
      take(top / lanes, V{});
      UNROLLED (r, height) beside[top + r] = lane_sum(sum[r]);
    });
    for (int j = 0; j < size; ++j) at(product, j) += beside[j];
    std::fill(&at(product, size), &at(product, a.span * lanes), T(0));
  }
  mutable std::vector<T> beside = std::vector<T>(n);

  template <int Count, int Span> void reflect(View<V> panel, int first, View<T> overlaps) const {
    const View<T> v = a.scalars().from(first, 0);
    const int depth = first + Count - 1;
    V along[Count][Span];
    multiply_block<Count, Span>(View<V>{along[0], Span}, v, panel, depth, false);
    UNROLLED (r, Count)
      UNROLLED (s, Span) {
        UNROLLED (earlier, Count)
          if (earlier < r) along[r][s] -= overlaps(first + r, r - earlier) * along[earlier][s];
        along[r][s] *= tau[first + r];
      }
    for (int k = 0; k < depth; ++k) {
      V entries[Span];
      UNROLLED (s, Span) entries[s] = panel(k, s);
      UNROLLED (r, Count)
        UNROLLED (s, Span) entries[s] -= v(r, k) * along[r][s];
      UNROLLED (s, Span) panel(k, s) = entries[s];
    }
  }
};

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
  void clear() { bases.clear(), std::fill_n(d, n, L{}), std::fill_n(e, n, L{}), units = poison = L{}; }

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
