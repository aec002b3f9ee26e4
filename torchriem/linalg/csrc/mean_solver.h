// The SPD mean's iteration for as long as every step is a good one, with no Python in between.
// It takes the steps of optim/_descent.py, and gives up wherever that would need a safeguard.
#pragma once

#include <numeric>

#include "dispatch.h"

template <class T> class MeanSolver {
  using Matrix = std::vector<T>;
  static constexpr double eps = std::numeric_limits<T>::epsilon();

 public:
  MeanSolver(const Job& job, Index problem, int threads)
      : job(job), problem(problem), n(job.n), area(n * n), batch(job) {
    const Index first = problem * job.group;
    batch.count = job.group, batch.threads = threads;
    batch.x += first * area * sizeof(T), batch.vectors += first * area * sizeof(T);
    batch.values += first * n * sizeof(T), batch.weights += first * sizeof(T);
  }

  // Writes the mean, its whitener and its root, and a gradient norm for each step.
  bool solve() {
    if (!start()) return false;
    T* const history = at(job.extra) + problem * (job.m + 1);
    Matrix step;
    double best = INFINITY, rate = 1, before = 0;
    for (int k = 0, misses = 0; k < job.m || job.operation != kUnitSteps; ++k) {
      Matrix descent;
      if (!weighted_sum(kLogarithm, whitener, descent)) return false;
      const double norm = history[k] = std::sqrt(dot(descent, descent));
      if (job.operation != kUnitSteps) {
        if (norm <= job.tolerance || (norm < job.floor_reach && norm <= rounding_floor())) break;
        misses += !(norm < 0.9 * best);
        if (k == job.m || misses > (job.operation == kFlowMean)) return false;
        best = std::min(best, norm);
      }
      if (job.operation == kNewtonMean) {
        const double forcing = std::max(0.02 * std::min(1.0, norm), 0.2 * job.tolerance / norm);
        descent = solve_hessian(descent, std::max(forcing, 10 * eps));
      } else if (job.operation == kFlowMean && k > 0) {  // Barzilai and Borwein's step
        rate /= std::max(1 - dot(step, descent) / (before * before), 0.05 * rate);
      }
      step = descent, before = norm;
      if (!move(step, rate)) return false;
    }
    T* const out = at(job.out) + problem * 3 * area;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j)
        out[i * n + j] = out[j * n + i] = std::inner_product(&root[i * n], &root[i * n] + n, &root[j * n], T(0));
    std::copy(whitener.begin(), whitener.end(), out + area);
    std::copy(root.begin(), root.end(), out + 2 * area);
    return true;
  }

  void solve_for_backward() {
    const T* const target = at(job.shared) + problem * area;
    const Matrix solution = solve_hessian(Matrix(target, target + area), job.tolerance);
    std::copy(solution.begin(), solution.end(), at(job.out) + problem * area);
  }

 private:
  const Job& job;
  const Index problem;
  const int n, area;
  Job batch;              // this problem's points, for the tile workers
  Matrix whitener, root;  // the iterate is root root^T, and whitener is root^-T

  static T* at(std::uintptr_t address) { return reinterpret_cast<T*>(address); }

  static double dot(const Matrix& a, const Matrix& b) {
    return std::inner_product(a.begin(), a.end(), b.begin(), 0.0, std::plus<>(), std::multiplies<double>());
  }
  void add(Matrix& to, T factor, const T* from) const {
    for (int e = 0; e < area; ++e) to[e] += factor * from[e];
  }
  Matrix product(const Matrix& a, const Matrix& b, T factor = 1) const {
    Matrix c(area);
    for (int i = 0; i < n; ++i)
      for (int k = 0; k < n; ++k) {
        const T entry = factor * a[i * n + k], *const row = &b[k * n];
        T* __restrict const sum = &c[i * n];
        for (int j = 0; j < n; ++j) sum[j] += entry * row[j];
      }
    return c;
  }
  Matrix identity() const {
    Matrix a(area);
    for (int i = 0; i < n; ++i) a[i * n + i] = 1;
    return a;
  }

  bool weighted_sum(Operation operation, const Matrix& shared, Matrix& sum) {
    Matrix parts(Index(area) * batch.threads);
    batch.operation = operation;
    batch.shared = std::uintptr_t(shared.data()), batch.out = std::uintptr_t(parts.data());
    const Index failures = run_job<T>(batch);
    sum.assign(area, 0);
    for (Index thread = 0; thread < batch.threads; ++thread) add(sum, 1, &parts[thread * area]);
    return failures == 0;
  }

  // The Cholesky factor of the given start, or of the arithmetic mean, and its inverse.
  bool start() {
    Matrix x(area);
    if (job.shared) add(x, 1, at(job.shared) + problem * area);
    for (Index i = 0; !job.shared && i < batch.count; ++i) add(x, at(batch.weights)[i], at(batch.x) + i * area);
    root.assign(area, 0), whitener.assign(area, 0);
    for (int i = 0; i < n; ++i) {
      T* const row = &root[i * n];
      for (int j = 0; j <= i; ++j) {
        const T rest = (x[i * n + j] + x[j * n + i]) / 2 - std::inner_product(row, row + j, &root[j * n], T(0));
        if (j == i && !(rest > 0)) return false;
        row[j] = j == i ? std::sqrt(rest) : rest / root[j * n + j];
      }
      for (int j = 0; j <= i; ++j)
        whitener[j * n + i] = ((i == j) - std::inner_product(row + j, row + i, &whitener[j * n + j], T(0))) / row[i];
    }
    return true;
  }

  // Multiplies root by exp(rate step / 2) and whitener by its inverse, from one Taylor series.
  bool move(const Matrix& step, double rate) {
    double size = rate / 2 * std::sqrt(dot(step, step));
    if (!(size < 1e3)) return false;
    int squarings = 0;
    for (; size > 0.25; size /= 2) rate /= 2, ++squarings;
    Matrix grow = identity(), shrink = grow, term = grow;
    double bound = 1;
    for (int k = 1; (bound *= size / k) > eps / 4; ++k) {
      term = product(term, step, rate / 2 / k);
      add(grow, 1, term.data()), add(shrink, k % 2 ? -1 : 1, term.data());
    }
    while (squarings--) grow = product(grow, grow), shrink = product(shrink, shrink);
    root = product(root, grow), whitener = product(whitener, shrink);
    return true;
  }

  // Conjugate gradient. The Hessian is at least the identity, so it cannot break down.
  Matrix solve_hessian(Matrix residual, double tolerance) {
    Matrix solution(area), direction = residual, image;
    double squared = dot(residual, residual);
    const double goal = tolerance * tolerance * squared;
    for (int k = 0; k < 1000 && squared > goal; ++k) {
      weighted_sum(kHessian, direction, image);
      const double length = squared / dot(direction, image), before = squared;
      add(solution, length, direction.data()), add(residual, -length, image.data());
      squared = dot(residual, residual);
      for (int e = 0; e < area; ++e) direction[e] = residual[e] + T(squared / before) * direction[e];
    }
    return solution;
  }

  // As SPDMeanModel.rounding_floor.
  double rounding_floor() const {
    std::vector<double> gains(n);
    for (int e = 0; e < area; ++e) gains[e / n] += double(whitener[e]) * whitener[e] / n;
    double variance = 0;
    for (Index i = 0; i < batch.count; ++i) {
      const T *const x = at(batch.x) + i * area, *const values = at(batch.values) + i * n;
      double error = *std::max_element(values, values + n), inverses = 0;
      for (int j = 0; j < n; ++j) error += gains[j] * x[j * n + j], inverses += 1 / values[j];
      error *= inverses * at(batch.weights)[i];
      variance += error * error;
    }
    return eps * std::sqrt(variance);
  }
};

// Threads share the problems where there are enough, and otherwise each problem's points.
// A problem that was given up has NaN as its first gradient norm. Returns how many were.
template <class T> Index run_means(const Job& job) {
  const Index problems = job.count / job.group;
  const int outer = problems % job.threads == 0 || problems > 4 * job.threads ? job.threads : 1;
  return parallel_sum(outer, [&](int thread) {
    Index given_up = 0;
    const auto [begin, end] = share_of(problems, thread, outer);
    for (Index problem = begin; problem < end; ++problem) {
      MeanSolver<T> solver(job, problem, outer > 1 ? 1 : job.threads);
      if (job.operation == kSolveHessian) {
        solver.solve_for_backward();
      } else if (!solver.solve()) {
        reinterpret_cast<T*>(job.extra)[problem * (job.m + 1)] = NAN;
        ++given_up;
      }
    }
    return given_up;
  });
}
