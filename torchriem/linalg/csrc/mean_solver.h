// The SPD mean's iteration for as long as every step is a good one, with no Python in between.
// It takes the steps of optim/_descent.py, and gives up wherever that would need a safeguard.
#pragma once

#include "dense.h"
#include "dispatch.h"

template <class T> class MeanSolver {
  using Matrix = Dense<T>;
  static constexpr double eps = std::numeric_limits<T>::epsilon();

 public:
  MeanSolver(const Job& job, Index problem, int threads)
      : job(job),
        problem(problem),
        n(job.n),
        area(n * n),
        tolerance(job.numbers[0]),
        floor_reach(job.numbers[1]),
        batch(job) {
    const Index first = problem * job.group * sizeof(T);
    batch.count = job.group, batch.threads = threads;
    batch.x += first * area, batch.vectors += first * area;
    batch.values += first * n, batch.weights += first;
  }

  // Writes the mean, its whitener and its root, and a gradient norm for each step.
  bool solve() {
    if (!start().symmetric().cholesky(root, whitener)) return false;
    T* const history = address<T>(job.extra) + problem * (job.m + 1);
    Matrix descent, step, grow, shrink;
    double best = INFINITY, rate = 1;
    for (int k = 0, misses = 0; k < job.m || job.operation != kUnitSteps; ++k) {
      if (!weighted_sum(kLogarithm, whitener, descent)) return false;
      if (k == 0 && !job.shared && job.operation != kUnitSteps) match_determinant(descent);
      const double norm = history[k] = std::sqrt(descent.dot(descent));
      if (job.operation != kUnitSteps) {
        if (norm <= tolerance || (norm < floor_reach && norm <= rounding_floor())) break;
        misses += !(norm < 0.9 * best);
        if (k == job.m || misses > (job.operation == kFlowMean)) return false;
        best = std::min(best, norm);
      }
      if (job.operation == kFlowMean && k > 0)  // Barzilai and Borwein's step
        rate /= std::max(1 - step.dot(descent) / step.dot(step), 0.05 * rate);
      const double forcing =
          std::max({0.005 * std::min(1.0, norm), 0.2 * tolerance / norm, 10 * eps});
      step = job.operation == kNewtonMean ? solve_hessian(descent, forcing) : descent;
      if (!step.scaled(rate / 2).exponentials(grow, shrink)) return false;
      root = root * grow, whitener = whitener * shrink;
    }
    T* const out = address<T>(job.out) + problem * 3 * area;
    (root * root.transposed()).symmetric().store(out);
    whitener.store(out + area), root.store(out + 2 * area);
    return true;
  }

  // The gradient in the points, from that in the mean: one Hessian solve, and then
  // w T Dlog(T^T X T)[solution] T^T for each point.
  void pull_back() {
    const T* const frames = address<T>(job.extra) + problem * 2 * area;
    whitener = Matrix(n, n, frames), root = Matrix(n, n, frames + area);
    const Matrix gradient(n, n, address<T>(job.shared) + problem * area);
    const Matrix target = root.transposed_times(gradient * root).symmetric();
    T size = std::numeric_limits<T>::min();  // at unit size no square underflows or overflows
    T poison = 0;                            // the solver would take a NaN for convergence
    for (int e = 0; e < area; ++e)
      size = std::max(size, std::abs(target(e / n, e % n))), poison += 0 * target(e / n, e % n);
    std::vector<T> packed(area);
    solve_hessian(target.scaled(1 / size), tolerance).scaled(size + poison).store(packed.data());

    Job each = batch;
    each.operation = kLogLoewner, each.weights = each.extra = 0, each.m = n;
    each.shared = std::uintptr_t(packed.data());
    each.x = each.out = job.out + problem * job.group * area * sizeof(T);
    run_job<T>(each);
    whitener.transposed().store(packed.data());
    each.operation = kCongruence, each.weights = batch.weights;
    run_job<T>(each);
  }

 private:
  const Job& job;
  const Index problem;
  const int n, area;
  const double tolerance, floor_reach;  // under floor_reach, the rounding floor will do
  Job batch;                            // this problem's points, for the tile workers
  Matrix whitener, root;                // the iterate is root root^T, and whitener is root^-T

  // The given start, or the arithmetic mean.
  Matrix start() const {
    if (job.shared) return Matrix(n, n, address<T>(job.shared) + problem * area);
    std::vector<T> sum(area);
    for (Index i = 0; i < batch.count; ++i) {
      const T weight = address<T>(batch.weights)[i], *const x = address<T>(batch.x) + i * area;
      for (int e = 0; e < area; ++e) sum[e] += weight * x[e];
    }
    return Matrix(n, n, sum.data());
  }

  // The mean's log-determinant is the points' mean one. Most of the arithmetic mean's error
  // lies there, and mending it is a rescaling that needs no new evaluation.
  void match_determinant(Matrix& descent) {
    T excess = 0;
    for (int i = 0; i < n; ++i) excess += descent(i, i) / n;
    const T factor = std::exp(excess / 2), inverse_square = 1 / (factor * factor);
    descent.mix(1, -excess, Matrix::identity(n));
    root = root.scaled(factor), whitener = whitener.scaled(1 / factor);
    for (Index e = 0; e < batch.count * n; ++e) address<T>(batch.values)[e] *= inverse_square;
  }

  bool weighted_sum(Operation operation, const Matrix& shared, Matrix& sum) {
    std::vector<T> packed(Index(area) * (1 + batch.threads));
    T* const parts = &packed[area];
    shared.store(packed.data());
    batch.operation = operation;
    batch.shared = std::uintptr_t(packed.data()), batch.out = std::uintptr_t(parts);
    const Index failures = run_job<T>(batch);
    for (Index thread = 1; thread < batch.threads; ++thread)
      for (int e = 0; e < area; ++e) parts[e] += parts[thread * area + e];
    sum = Matrix(n, n, parts);
    return failures == 0;
  }

  // Conjugate gradient. The Hessian is at least the identity, so it cannot break down.
  Matrix solve_hessian(Matrix residual, double relative_tolerance) {
    Matrix solution(n, n), direction = residual, image;
    double squared = residual.dot(residual);
    const double goal = relative_tolerance * relative_tolerance * squared;
    for (int k = 0; k < 1000 && squared > goal; ++k) {
      weighted_sum(kHessian, direction, image);
      const double length = squared / direction.dot(image), before = squared;
      solution.mix(1, length, direction), residual.mix(1, -length, image);
      squared = residual.dot(residual);
      direction.mix(squared / before, 1, residual);
    }
    return solution;
  }

  // As SPDMeanModel.rounding_floor.
  double rounding_floor() const {
    std::vector<double> gains(n);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) gains[i] += double(whitener(i, j)) * whitener(i, j) / n;
    double variance = 0;
    for (Index i = 0; i < batch.count; ++i) {
      const T *const x = address<T>(batch.x) + i * area, *const values =
                                                             address<T>(batch.values) + i * n;
      double error = *std::max_element(values, values + n), inverses = 0;
      for (int j = 0; j < n; ++j) error += gains[j] * x[j * n + j], inverses += 1 / values[j];
      error *= inverses * address<T>(batch.weights)[i];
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
      if (job.operation == kMeanGradient) {
        solver.pull_back();
      } else if (!solver.solve()) {
        address<T>(job.extra)[problem * (job.m + 1)] = NAN;
        ++given_up;
      }
    }
    return given_up;
  });
}
