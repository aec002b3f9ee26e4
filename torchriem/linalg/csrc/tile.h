// One thread's workspace for operations that hold one matrix in each SIMD lane.
// Data stays in lanes from the load to the store.
#pragma once

#include <memory>
#include <vector>

#include "eigensolver.h"
#include "operation.h"
#include "threads.h"

#define OUT_OF_LINE __attribute__((noinline))

template <class V> class Tile {
  using T = Scalar<V>;
  static constexpr int lanes = kLanes<V>;
  const Batch batch;
  const int thread;
  const std::unique_ptr<V[]> memory;

 public:
  const int n, area;
  const View<V> a, basis, spare, shared;  // basis has the eigenvectors in its rows
  V *const values, *const octaves, *const rest;
  Index start = 0, failures = 0;  // the tile holds the matrices from start on
  int filled = 0;

  Tile(const Batch& batch, int thread)
      : batch(batch),
        thread(thread),
        memory(new V[4 * batch.n * stride() + 3 * batch.n + Eigensolver<V>::workspace_size(batch.n)]),
        n(batch.n),
        area(n * n),
        a{memory.get(), stride()},
        basis{&a(n, 0), stride()},
        spare{&a(2 * n, 0), stride()},
        shared{&a(3 * n, 0), stride()},
        values(&a(4 * n, 0)),
        octaves(values + n),
        rest(octaves + n),
        slots(area),
        solver(n, n, values, basis, rest + n) {
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) slots[i * n + j] = i * stride() + j;
  }

  template <class Body> Index for_each(Body body) {
    const auto [begin, end] = share_of(batch.count, thread, batch.threads);
    for (start = begin; start < end; start += lanes)
      filled = int(std::min<Index>(lanes, end - start)), body(*this);
    flush_sums();
    return failures;
  }

  void load(View<V> to, const T* from) { move_in(to.data, from, area); }
  void store(View<V> from, T* to) { move_out(from.data, to, area); }
  void load_eigenpairs(const T* from_values, const T* from_rows) {
    move_in(values, from_values, n), load(basis, from_rows);
  }
  void store_eigenpairs(T* to_values, T* to_rows) {
    move_out(values, to_values, n), store(basis, to_rows);
  }
  // Writes a's lower triangle out as a symmetric matrix.
  void store_symmetric(T* to) { mirror_lower(a, n), store(a, to); }

  // Into `shared`, from an array with one matrix for each group of consecutive ones.
  OUT_OF_LINE void load_shared(const T* from, Index group) {
    const Index first = start / group, last = (start + filled - 1) / group;
    if (first == group_in_shared && last == first) return;
    for (int k = 0; k < lanes; ++k)
      arrays[k] = const_cast<T*>(from) + (start + std::min(k, filled - 1)) / group * area;
    gather(shared.data, slots.data(), arrays, area);
    group_in_shared = first == last ? first : -1;
  }

  // Adds a's lower triangle to its group's sum in this thread's part of `parts`.
  // While tiles lie within one group, the sum stays in lanes.
  OUT_OF_LINE void add_to_sums(const T* weights, Index group, T* parts) {
    sums.resize(n * (n + 1) / 2);
    for (int k = 0; k < filled;) {
      const Index index = (start + k) / group;
      T* const target = parts + (thread * (batch.count / group) + index) * area;
      if (target != sum_target) flush_sums(), sum_target = target;
      V weight{};
      for (const Index end = (index + 1) * group - start; k < filled && k < end; ++k)
        weight[k] = weights[start + k];
      Bits<V> own = weight != T(0);  // another group's NaN must not reach this sum
      V* sum = sums.data();
      for (int i = 0; i < n; ++i)
        for (int j = 0; j <= i; ++j, ++sum) *sum = own ? *sum + weight * a(i, j) : *sum;
    }
  }

  void count_failures(Bits<V> passed) {
    for (int k = 0; k < filled; ++k) failures += !passed[k];
  }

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
      for (int j = 0; j < n; ++j) spare(i, j) = values[i] * basis(i, j);
    multiply(a, basis.transposed(), spare, n, n, n, Write::lower);
  }
  // The lower triangle of a becomes that of U^T direction U, and then of U a U^T.
  OUT_OF_LINE void into_eigenbasis(View<V> direction) {
    multiply(spare, direction, basis.transposed(), n, n, n, Write::all);
    multiply(a, basis, spare, n, n, n, Write::lower);
  }
  OUT_OF_LINE void out_of_eigenbasis() { mirror_lower(a, n), congruence(a, basis, spare, n); }

  // The eigenvectors, one lane after another, in `spare`.
  T* const* unpack_basis() {
    for (int k = 0; k < lanes; ++k) arrays[k] = reinterpret_cast<T*>(spare.data) + k * area;
    scatter(basis.data, slots.data(), arrays, area);
    return arrays;
  }

 private:
  std::vector<int> slots;
  std::vector<V> sums;
  Eigensolver<V> solver;
  Index group_in_shared = -1;
  T *sum_target = nullptr, *arrays[lanes];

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
    V* sum = sums.data();
    for (int i = 0; sum_target && i < n; ++i)
      for (int j = 0; j <= i; ++j, *sum++ = V{})
        sum_target[i * n + j] = sum_target[j * n + i] = lane_sum(*sum);
  }
};

// The eigenpairs of the first `filled` lanes in ascending order. A vector has `width` entries.
template <class V, class T>
void store_sorted(const V* found, T* const* vectors, int n, int width, int filled, T* values,
                  T* rows) {
  for (int i = 0; i < n; ++i) {
    Bits<V> rank{};
    for (int j = 0; j < i; ++j) rank -= found[j] <= found[i];
    for (int j = i + 1; j < n; ++j) rank -= found[j] < found[i];
    for (int k = 0; k < filled; ++k) {
      const Index row = Index(k) * n + rank[k];
      values[row] = found[i][k];
      std::memcpy(rows + row * width, vectors[k] + i * width, width * sizeof(T));
    }
  }
}

// Calls body(tile) for every tile of the batch. Returns how many matrices failed.
template <class T, class Body> Index for_tiles(const Batch& batch, Body body) {
  return at_width<T>((batch.count + batch.threads - 1) / batch.threads, [&](auto vector) {
    return parallel_sum(batch.threads, [&](int thread) {
      return Tile<decltype(vector)>(batch, thread).for_each(body);
    });
  });
}
