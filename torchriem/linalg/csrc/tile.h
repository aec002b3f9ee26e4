// One thread's workspace for operations that hold one matrix in each SIMD lane.
// Data stays in lanes from the load to the store.
#pragma once

#include <memory>
#include <vector>

#include "hermitian.h"
#include "operation.h"
#include "threads.h"

// Z is a vector V, or a Complex of them; E is the same for one matrix.
template <class Z> class Tile {
 public:
  using V = Real<Z>;

 private:
  using T = Scalar<V>;
  using E = Like<Z, T>;
  using Solver = std::conditional_t<kParts<Z> == 1, Eigensolver<V>, HermitianSolver<V>>;
  static constexpr int lanes = kLanes<V>, parts = kParts<Z>;
  const Batch batch;
  const int thread;
  const std::unique_ptr<Z[]> memory;

 public:
  const int n, area;
  const View<Z> a, basis, spare, shared;  // basis has the conjugate eigenvectors in its rows
  V *const values, *const octaves, *const rest;
  Index start = 0, failures = 0;  // the tile holds the matrices from start on
  int filled = 0;

  Tile(const Batch& batch, int thread)
      : batch(batch),
        thread(thread),
        memory(new Z[4 * batch.n * stride() + 3 * batch.n + Solver::workspace_size(batch.n)]),
        n(batch.n),
        area(n * n),
        a{memory.get(), stride()},
        basis{&a(n, 0), stride()},
        spare{&a(2 * n, 0), stride()},
        shared{&a(3 * n, 0), stride()},
        values(parts_of(&a(4 * n, 0))),
        octaves(values + n),
        rest(octaves + n),
        slots(area * parts),
        solver(n, values, basis, rest + n) {
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n * parts; ++j) slots[i * n * parts + j] = i * stride() * parts + j;
  }

  template <class Body> Index for_each(Body body) {
    const auto [begin, end] = share_of(batch.count, thread, batch.threads);
    for (start = begin; start < end; start += lanes)
      filled = int(std::min<Index>(lanes, end - start)), body(*this);
    flush_sums();
    return failures;
  }

  void load(View<Z> to, const E* from) { move_in(parts_of(to.data), parts_of(from), area * parts); }
  void store(View<Z> from, E* to) { move_out(parts_of(from.data), parts_of(to), area * parts); }
  void load_eigenpairs(const T* from_values, const E* from_rows) {
    move_in(values, from_values, n), load(basis, from_rows);
  }
  void store_eigenpairs(T* to_values, E* to_rows) {
    move_out(values, to_values, n), store(basis, to_rows);
  }
  // From an array with one number for each matrix.
  V lanes_of(const T* from) const {
    V own;
    for (int k = 0; k < lanes; ++k) own[k] = from[start + std::min(k, filled - 1)];
    return own;
  }
  // Writes a's lower triangle out as a symmetric matrix.
  void store_symmetric(E* to) { mirror_lower(a, n), store(a, to); }

  // The same as store_eigenpairs, in ascending order.
  void store_sorted(T* to_values, E* to_rows) {
    for (int k = 0; k < lanes; ++k) arrays[k] = reinterpret_cast<T*>(spare.data) + k * area * parts;
    scatter(parts_of(basis.data), slots.data(), arrays, area * parts);
    for (int i = 0; i < n; ++i) {
      Bits<V> rank{};
      for (int j = 0; j < i; ++j) rank -= values[j] <= values[i];
      for (int j = i + 1; j < n; ++j) rank -= values[j] < values[i];
      for (int k = 0; k < filled; ++k) {
        const Index row = (start + k) * n + rank[k];
        to_values[row] = values[i][k];
        std::memcpy(to_rows + row * n, arrays[k] + i * n * parts, n * sizeof(E));
      }
    }
  }

  // Into `shared`, from an array with one matrix for each group of consecutive ones.
  OUT_OF_LINE void load_shared(const E* from, Index group) {
    const Index first = start / group, last = (start + filled - 1) / group;
    if (first == group_in_shared && last == first) return;
    for (int k = 0; k < lanes; ++k)
      arrays[k] = parts_of(from + (start + std::min(k, filled - 1)) / group * area);
    gather(parts_of(shared.data), slots.data(), arrays, area * parts);
    group_in_shared = first == last ? first : -1;
  }

  // Adds a's lower triangle to its group's sum in this thread's part of `shares`.
  // While tiles lie within one group, the sum stays in lanes.
  OUT_OF_LINE void add_to_sums(const T* weights, Index group, E* shares) {
    sums.resize(n * (n + 1) / 2 * parts);
    for (int k = 0; k < filled;) {
      const Index index = (start + k) / group;
      E* const target = shares + (thread * (batch.count / group) + index) * area;
      if (target != sum_target) flush_sums(), sum_target = target;
      V weight{};
      for (const Index end = (index + 1) * group - start; k < filled && k < end; ++k)
        weight[k] = weights[start + k];
      Bits<V> own = weight != T(0);  // another group's NaN must not reach this sum
      V* sum = sums.data();
      for (int i = 0; i < n; ++i) {
        const V* const row = parts_of(&a(i, 0));
        for (int j = 0; j < (i + 1) * parts; ++j, ++sum) *sum = own ? *sum + weight * row[j] : *sum;
      }
    }
  }

  int count(Bits<V> mask) const {
    int total = 0;
    for (int k = 0; k < filled; ++k) total += mask[k] != 0;
    return total;
  }
  void count_failures(Bits<V> passed) { failures += filled - count(passed); }

  // a's lower triangle to `values` and `basis`. Returns the least value, or NaN.
  OUT_OF_LINE V decompose() {
    solver.solve(a);
    V smallest = values[0];
    for (int i = 1; i < n; ++i) smallest = vmin(smallest, values[i]);
    return smallest;
  }
  OUT_OF_LINE void find_eigenvalues() { solver.template solve<false>(a); }
  // From `values` and `basis` back to a's lower triangle.
  OUT_OF_LINE void compose() {
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) spare(i, j) = basis(i, j) * values[i];
    multiply(a, adjoint(basis), spare, n, n, n, Write::lower);
  }
  // The lower triangle of a becomes that of U^H direction U, and then of U a U^H.
  template <class Entry> OUT_OF_LINE void into_eigenbasis(View<Entry> direction) {
    multiply(spare, direction, adjoint(basis), n, n, n, Write::all);
    multiply(a, basis, spare, n, n, n, Write::lower);
  }
  OUT_OF_LINE void out_of_eigenbasis() { mirror_lower(a, n), congruence(a, basis, spare, n); }

 private:
  std::vector<int> slots;
  std::vector<V> sums;
  Solver solver;
  Index group_in_shared = -1;
  E* sum_target = nullptr;
  T* arrays[lanes];

  // An odd stride keeps a column from falling into one cache set.
  Index stride() const { return batch.n | 1; }

  // Idle lanes repeat the last matrix, so they read and write nothing new.
  T* const* locate(const T* array, int length) {
    for (int k = 0; k < lanes; ++k)
      arrays[k] = const_cast<T*>(array) + (start + std::min(k, filled - 1)) * length;
    return arrays;
  }
  OUT_OF_LINE void move_in(V* to, const T* from, int length) {
    gather(to, slots.data(), locate(from, length), length);
  }
  OUT_OF_LINE void move_out(const V* from, T* to, int length) {
    scatter(from, slots.data(), locate(to, length), length);
  }

  void flush_sums() {
    if (!sum_target) return;
    V* sum = sums.data();
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < (i + 1) * parts; ++j, *sum++ = V{})
        parts_of(sum_target + i * n)[j] = lane_sum(*sum);
    mirror_lower(View<E>{sum_target, n}, n);
  }
};

// Calls body(tile) for every tile of a batch with entries E. Returns how many matrices failed.
template <class E, class Body> Index for_tiles(const Batch& batch, Body body) {
  return at_width<E>((batch.count + batch.threads - 1) / batch.threads, [&](auto vector) {
    return parallel_sum(batch.threads, [&](int thread) {
      return Tile<Like<E, decltype(vector)>>(batch, thread).for_each(body);
    });
  });
}
