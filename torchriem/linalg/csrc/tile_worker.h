// One thread's spectral operations. Data stays in lanes from the load to the store.
#pragma once

#include <memory>
#include <vector>

#include "eigensolver.h"
#include "job.h"

template <class V> class TileWorker {
  using T = Scalar<V>;
  static constexpr int lanes = kLanes<V>;

 public:
  TileWorker(const Job& job, int thread)
      : job(job),
        thread(thread),
        n(job.n),
        area(n * n),
        slots(area),
        sums(job.weights ? n * (n + 1) / 2 : 0),
        memory(new V[4 * n * stride() + 3 * n + Eigensolver<V>::workspace_size(n)]),
        a{memory.get(), stride()},
        basis{&a(n, 0), stride()},
        spare{&a(2 * n, 0), stride()},
        shared{&a(3 * n, 0), stride()},
        values(&a(4 * n, 0)),
        octaves(values + n),
        rest(octaves + n),
        solver(n, values, basis, rest + n) {
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) slots[i * n + j] = i * stride() + j;
  }

  // Returns how many matrices failed.
  Index run() {
    const auto [begin, end] = share_of(job.count, thread, job.threads);
    for (start = begin; start < end; start += lanes) {
      filled = std::min<Index>(lanes, end - start);
      switch (job.operation) {
        case kEigh: sorted_eigenpairs(); break;
        case kDecompose: eigenpairs(); break;
        case kLogarithm: logarithm(); break;
        case kRoot: root(); break;
        case kCompose: load_eigenpairs(), compose(); break;
        case kScreen: screen(); break;
        default: loewner_product();
      }
    }
    flush_sums();
    return failures;
  }

 private:
  const Job& job;
  const int thread, n, area;
  std::vector<int> slots;
  std::vector<V> sums;
  const std::unique_ptr<V[]> memory;
  const View<V> a, basis, spare, shared;
  V *const values, *const octaves, *const rest;
  Eigensolver<V> solver;
  Index start = 0, failures = 0, group_in_shared = -1, group_in_sums = -1;
  int filled = 0;
  T* arrays[lanes];

  // An odd stride keeps a column from falling into one cache set.
  Index stride() const { return job.n | 1; }

  // Idle lanes repeat the last matrix, so they read and write nothing new.
  T* const* locate(std::uintptr_t array, int length) {
    for (int k = 0; k < lanes; ++k)
      arrays[k] = address<T>(array) + (start + std::min(k, filled - 1)) * length;
    return arrays;
  }
  void load(V* tile, std::uintptr_t from, int length) {
    gather(tile, slots.data(), locate(from, length), length);
  }
  void store(const V* tile, std::uintptr_t to, int length) {
    scatter(tile, slots.data(), locate(to, length), length);
  }
  void load_eigenpairs() { load(values, job.values, n), load(basis.data, job.vectors, area); }

  void load_shared() {
    const Index first = start / job.group, last = (start + filled - 1) / job.group;
    if (first == group_in_shared && last == first) return;
    for (int k = 0; k < lanes; ++k)
      arrays[k] = address<T>(job.shared) + (start + std::min(k, filled - 1)) / job.group * area;
    gather(shared.data, slots.data(), arrays, area);
    group_in_shared = first == last ? first : -1;
  }

  // Writes a's lower triangle out as a symmetric matrix or, given weights, adds it to its group's
  // sum. While tiles lie within one group, the sum stays in lanes.
  void emit() {
    if (!job.weights) return mirror_lower(a, n), store(a.data, job.out, area);
    const T* const weights = address<T>(job.weights) + start;
    for (int k = 0; k < filled;) {
      const Index group = (start + k) / job.group;
      if (group != group_in_sums) flush_sums(), group_in_sums = group;
      V weight{};
      for (const Index end = (group + 1) * job.group - start; k < filled && k < end; ++k)
        weight[k] = weights[k];
      Bits<V> own = weight != T(0);  // another group's NaN must not reach this sum
      V* sum = sums.data();
      for (int i = 0; i < n; ++i)
        for (int j = 0; j <= i; ++j, ++sum) *sum = own ? *sum + weight * a(i, j) : *sum;
    }
  }

  void flush_sums() {
    if (group_in_sums < 0) return;
    T* const out = address<T>(job.out) + (thread * (job.count / job.group) + group_in_sums) * area;
    V* sum = sums.data();
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j, *sum++ = V{}) out[i * n + j] = out[j * n + i] = lane_sum(*sum);
  }

  void count_failures(Bits<V> passed) {
    for (int k = 0; k < filled; ++k) failures += !passed[k];
  }

  void sorted_eigenpairs() {
    load(a.data, job.x, area);
    solver.solve(a);
    count_failures(values[0] == values[0]);
    for (int k = 0; k < lanes; ++k) arrays[k] = reinterpret_cast<T*>(spare.data) + k * area;
    scatter(basis.data, slots.data(), arrays, area);
    for (int i = 0; i < n; ++i) {
      Bits<V> rank{};
      for (int j = 0; j < i; ++j) rank -= values[j] <= values[i];
      for (int j = i + 1; j < n; ++j) rank -= values[j] < values[i];
      for (int k = 0; k < filled; ++k) {
        const Index row = (start + k) * n + rank[k];
        address<T>(job.values)[row] = values[i][k];
        std::memcpy(address<T>(job.vectors) + row * n, arrays[k] + i * n, n * sizeof(T));
      }
    }
  }

  void eigenpairs() {
    load(a.data, job.x, area);
    symmetrise(a, n);
    if (job.shared) load_shared(), congruence(a, shared, spare, n);
    solver.solve(a);
    store(values, job.values, n), store(basis.data, job.vectors, area);
    V smallest = values[0];
    for (int i = 1; i < n; ++i) smallest = vmin(smallest, values[i]);
    count_failures(job.operation == kDecompose ? smallest == smallest : smallest > T(0));
  }

  void logarithm() {
    eigenpairs();
    for (int i = 0; i < n; ++i) {
      split_log(values[i], octaves[i], rest[i]);
      const V log = octaves[i] * T(M_LN2) + rest[i];
      values[i] = values[i] > T(0) ? log : splat<V>(Limits<V>::quiet_NaN());
    }
    compose();
  }

  // The square root or, if the job's number is negative, its inverse.
  void root() {
    eigenpairs();
    for (int i = 0; i < n; ++i)
      values[i] = job.numbers[0] > 0 ? vsqrt(values[i]) : T(1) / vsqrt(values[i]);
    compose();
  }

  void compose() {
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) spare(i, j) = values[i] * basis(i, j);
    multiply(a, basis.transposed(), spare, n, n, n, Write::lower);
    emit();
  }

  // U (K o U^T G U) U^T, where K is given or follows from the eigenvalues.
  void loewner_product() {
    load_eigenpairs();
    job.shared ? load_shared() : load(a.data, job.x, area);
    const View<V> direction = job.shared ? shared : a;
    if (!job.shared) symmetrise(a, n);
    multiply(spare, direction, basis.transposed(), n, n, n, Write::all);
    multiply(a, basis, spare, n, n, n, Write::lower);
    if (job.operation == kLoewner) {
      load(spare.data, job.extra, area);
      for (int i = 0; i < n; ++i)
        for (int j = 0; j <= i; ++j) a(i, j) *= spare(i, j);
    } else {
      job.operation == kRootLoewner ? weigh_by_root_differences() : weigh_by_log_differences();
    }
    mirror_lower(a, n);
    congruence(a, basis, spare, n);
    emit();
  }

  void weigh_by_root_differences() {
    V* const roots = rest;
    for (int i = 0; i < n; ++i) {
      roots[i] = vsqrt(values[i]);
      for (int j = 0; j <= i; ++j) {
        a(i, j) /= roots[i] + roots[j];
        if (job.numbers[0] < 0) a(i, j) /= -roots[i] * roots[j];
      }
    }
  }

  // With t half the difference of two log-eigenvalues, the Hessian weighs by t coth t
  // and the logarithm's derivative by that over the eigenvalues' mean.
  void weigh_by_log_differences() {
    for (int i = 0; i < n; ++i) {
      split_log(values[i], octaves[i], rest[i]);
      for (int j = 0; j <= i; ++j) {
        const V inverse_sum = T(1) / (values[i] + values[j]);
        const V tanh = (values[i] - values[j]) * inverse_sum;
        const V t = T(0.5) * ((octaves[i] - octaves[j]) * T(M_LN2) + (rest[i] - rest[j]));
        const V weight = vabs(tanh) < T(kSeriesReach) ? atanh_ratio(tanh) : t / tanh;
        a(i, j) *= job.operation == kHessian ? weight : T(2) * weight * inverse_sum;
      }
    }
  }

  // Is the matrix symmetric, and still positive definite with a floor off its diagonal?
  void screen() {
    load(a.data, job.x, area);
    const T least = job.numbers[0], of_trace = job.numbers[1];
    const T of_diagonal = job.numbers[2], asymmetry = job.numbers[3];
    V trace{}, excess_skew{};
    V* const deviations = rest;
    for (int i = 0; i < n; ++i) {
      trace += a(i, i);
      if (asymmetry > 0) deviations[i] = vsqrt(vabs(a(i, i)));
      for (int j = 0; asymmetry > 0 && j < i; ++j)
        excess_skew = vmax(excess_skew,
                           vabs(a(i, j) - a(j, i)) - asymmetry * deviations[i] * deviations[j]);
      for (int j = 0; j < i; ++j) a(i, j) = T(0.5) * a(i, j) + T(0.5) * a(j, i);
    }
    Bits<V> passed = (trace < Limits<V>::infinity()) & (excess_skew <= T(0));
    const V floor = vmax(splat<V>(least), of_trace * trace);
    for (int j = 0; j < n; ++j) {  // Cholesky, a column at a time
      a(j, j) -= vmax(floor, of_diagonal * a(j, j));
      in_blocks<4>(
          n,
          [&](auto height, int top) {
            V sum[height] = {};
            for (int k = 0; k < j; ++k)
              for (int r = 0; r < height; ++r) sum[r] += a(top + r, k) * a(j, k);
            for (int r = 0; r < height; ++r) a(top + r, j) -= sum[r];
          },
          j);
      passed &= a(j, j) > T(0);
      const V inverse_root = T(1) / vsqrt(a(j, j));
      for (int i = j + 1; i < n; ++i) a(i, j) *= inverse_root;
    }
    count_failures(passed);
    for (int k = 0; k < filled; ++k) address<bool>(job.out)[start + k] = passed[k];
  }
};
