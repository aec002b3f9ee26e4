// The SPD mean's whole iteration and its backward pass, with no Python in between.
// Twins: _spd_mean.py, which explains the steps.
#pragma once

#include "mean_hessian.h"
#include "mean_start.h"

// Threads share the problems where there are enough, and otherwise each problem's points.
// body(problem, its own batch) returns whether it succeeded.
template <class Body> Index for_problems(const Batch& batch, Index size, Body body) {
  const Index problems = batch.count / size;
  const bool many = problems % batch.threads == 0 || problems > 4 * batch.threads;
  const int outer = many ? batch.threads : 1;
  return parallel_sum(outer, [&](int thread) {
    Index failures = 0;
    const auto [begin, end] = share_of(problems, thread, outer);
    for (Index problem = begin; problem < end; ++problem)
      failures += !body(problem, Batch{many ? 1 : batch.threads, batch.n, size});
    return failures;
  });
}

struct MeanPlan {
  enum Rule { kNewton, kFlow, kUnitSteps };
  int rule, steps;
  double tolerance, floor_reach;
  bool refines_start;

  static MeanPlan parse(Arguments& in) {
    return {int(in.number("rule")), int(std::clamp(in.number("steps"), 0.0, 1e9)),
            in.number("tolerance"), in.number("floor_reach"), in.number("refines_start") != 0};
  }
};

// A problem that is given up fails, and has NaN as its first gradient norm.
template <class E> struct SpdMeans {
  using T = Real<E>;
  using Matrix = Dense<T>;
  static constexpr int kLeastRefined = 6;  // as in _mean_start.py
  static constexpr double eps = std::numeric_limits<T>::epsilon();
  Batch batch;
  Index size;
  MeanPlan plan;
  const E* points;
  const T* weights;
  const E* start;
  T* values;
  E *rows, *frames;  // a problem's frames are its mean, whitener and root
  T* history;

  static SpdMeans parse(Arguments& in) {
    const Batch b = in.batch_like("points");
    const Index size = in.length("weights", -1), problems = b.count / size;
    const MeanPlan plan = MeanPlan::parse(in);
    return {b,
            size,
            plan,
            in.input<E>("points", {problems, size, b.n, b.n}),
            in.input<T>("weights", {problems, size}),
            in.has("start") ? in.input<E>("start", {problems, b.n, b.n}) : nullptr,
            in.output<T>("values", {b.count, b.n}),
            in.output<E>("rows", {b.count, b.n, b.n}),
            in.output<E>("frames", {problems, 3, b.n, b.n}),
            in.output<T>("history", {problems, plan.steps + 1})};
  }

  Index run() const {
    return for_problems(batch, size, [&](Index problem, const Batch& own) {
      const SpdMeans one = only(problem, own);
      return one.solve() || (one.history[0] = NAN, false);
    });
  }

  SpdMeans only(Index problem, const Batch& own) const {
    const Index n = own.n, first = problem * size;
    SpdMeans one = *this;
    one.batch = own, one.points += first * n * n, one.weights += first;
    one.values += first * n, one.rows += first * n * n;
    one.frames += problem * 3 * n * n, one.history += problem * (plan.steps + 1);
    if (start) one.start += problem * n * n;
    return one;
  }

  bool solve() const {
    const int n = batch.n, area = n * n;
    Matrix whitener, root, step, grow, shrink;  // the iterate is root root^T; whitener is root^-T
    if (!find_start(root, whitener)) return false;
    const WhitenedLogSum<E> logs{batch, size, points, frames + area, weights, values, rows, frames};
    const bool is_newton = plan.rule == MeanPlan::kNewton, is_flow = plan.rule == MeanPlan::kFlow;
    const bool converges = is_newton || is_flow;
    double best = INFINITY, rate = 1;
    for (int k = 0, misses = 0; k < plan.steps || converges; ++k) {
      whitener.store(frames + area);
      if (logs.run()) return false;
      Matrix descent(n, n, logs.out);
      if (k == 0 && !start && converges) match_determinant(descent, whitener, root);
      const double norm = history[k] = std::sqrt(descent.dot(descent) / kParts<E>);
      if (converges) {
        if (norm <= plan.tolerance) break;
        if (norm < plan.floor_reach && norm <= rounding_floor(whitener)) break;
        misses += !(norm < 0.9 * best);
        if (k == plan.steps || misses > (is_flow)) return false;
        best = std::min(best, norm);
      } else if (!(rounding_floor(whitener) <= std::sqrt(eps))) {
        return false;  // no later step would show that rounding has spoilt this one
      }
      if (is_flow && k > 0)  // Barzilai and Borwein's step
        rate /= std::max(1 - step.dot(descent) / step.dot(step), 0.05 * rate);
      const double forcing =
          std::max({0.005 * std::min(1.0, norm), 0.2 * plan.tolerance / norm, 10 * eps});
      step = is_newton ? Hessian<E>{batch, values, rows, weights}.solve(descent, forcing, true)
                       : descent;
      if (!step.scaled(rate / 2).exponentials(grow, shrink)) return false;
      root = root * grow, whitener = whitener * shrink;
    }
    (root * root.transposed()).store(frames), mirror_lower(View<E>{frames, n}, n);
    whitener.store(frames + area), root.store(frames + 2 * area);
    return true;
  }

  bool find_start(Matrix& root, Matrix& whitener) const {
    if (start) return cholesky_frames(Matrix(batch.n, batch.n, start).symmetric(), root, whitener);
    const MeanStart<E> guess{batch, points, weights};
    if (plan.refines_start && batch.n >= kLeastRefined &&
        cholesky_frames(guess.after_stein_step(), root, whitener)) return true;
    return cholesky_frames(guess.weighted_sum(weights), root, whitener);
  }

  void match_determinant(Matrix& descent, Matrix& whitener, Matrix& root) const {
    const int n = batch.n;
    T excess = 0;
    for (int i = 0; i < descent.rows; ++i) excess += descent(i, i) / descent.rows;
    const T factor = std::exp(excess / 2), inverse_square = 1 / (factor * factor);
    descent.mix(1, -excess, Matrix::identity(descent.rows));
    root = root.scaled(factor), whitener = whitener.scaled(1 / factor);
    for (Index e = 0; e < size * n; ++e) values[e] *= inverse_square;
  }

  double rounding_floor(const Matrix& whitener) const {
    const int n = batch.n;
    std::vector<double> gains(n);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < whitener.columns; ++j)
        gains[i] += squared<double>(whitener(i * kParts<E>, j)) / n;
    double variance = 0;
    for (Index i = 0; i < size; ++i) {
      const T *const x = parts_of(points + i * n * n), *const own = values + i * n;
      double error = *std::max_element(own, own + n), inverses = 0;
      for (int j = 0; j < n; ++j)
        error += gains[j] * x[j * (n + 1) * kParts<E>], inverses += 1 / own[j];
      error *= inverses * weights[i];
      variance += error * error;
    }
    return eps * std::sqrt(variance);
  }
};
HERMITIAN_OPERATION(spd_means, SpdMeans);

// A point on the geodesic between two matrices: one unit step to `end`, at that weight.
template <class T> struct Geodesic {
  int n;
  T fraction;
  const T *start, *end;
  T* out;

  static Geodesic parse(Arguments& in) {
    const int n = int(in.length("end", -1));
    return {n, T(in.number("fraction")), in.input<T>("start", {1, n, n}),
            in.input<T>("end", {1, n, n}), in.output<T>("out", {1, n, n})};
  }

  Index run() const {
    std::vector<T> values(n), rows(n * n), frames(3 * n * n), history(2);
    const MeanPlan plan{MeanPlan::kUnitSteps, 1, 0, 0, false};
    const SpdMeans<T> flow{{1, n, 1}, 1, plan, end, &fraction, start,
                           values.data(), rows.data(), frames.data(), history.data()};
    return flow.solve() ? (std::copy_n(frames.data(), n * n, out), 0) : 1;
  }
};
OPERATION(geodesic, Geodesic);

template <class T> struct SpdMeanGradient {
  using Matrix = Dense<T>;
  Batch batch;
  Index size;
  double tolerance;
  const T *gradient, *frames, *values, *rows, *weights;
  T* out;

  static SpdMeanGradient parse(Arguments& in) {
    const Batch b = in.batch_like("rows");
    const Index size = in.length("weights", -1), problems = b.count / size;
    return {b,
            size,
            in.number("tolerance"),
            in.input<T>("gradient", {problems, b.n, b.n}),
            in.input<T>("frames", {problems, 3, b.n, b.n}),
            in.input<T>("values", {b.count, b.n}),
            in.input<T>("rows", {problems, size, b.n, b.n}),
            in.input<T>("weights", {problems, size}),
            in.output<T>("out", {b.count, b.n, b.n})};
  }

  static View<const T> entries_of(const Matrix& a) { return {&a(0, 0), a.scalars().row_stride}; }

  Index run() const {
    return for_problems(batch, size, [&](Index problem, const Batch& own) {
      const Index n = own.n, area = n * n, first = problem * size;
      const T *const own_values = values + first * n, *const own_rows = rows + first * area;
      const Matrix whitener(n, n, frames + (3 * problem + 1) * area);
      const Matrix root(n, n, frames + (3 * problem + 2) * area);
      const Matrix target =
          root.transposed_times(Matrix(n, n, gradient + problem * area) * root).symmetric();
      T unit = std::numeric_limits<T>::min();  // at unit size no square underflows or overflows
      T poison = 0;                            // the solver would take a NaN for convergence
      for (int e = 0; e < area; ++e)
        unit = std::max(unit, std::abs(target(e / n, e % n))), poison += 0 * target(e / n, e % n);

      const T* const own_weights = weights + first;
      Hessian<T> hessian{own, own_values, own_rows, own_weights};
      const Matrix solution =
          hessian.solve(target.scaled(1 / unit), tolerance, false).scaled(unit + poison);
      for_tiles<T>(own, [&](auto& tile) {
        const auto weight = tile.lanes_of(own_weights);
        tile.load_eigenpairs(own_values, own_rows), tile.into_eigenbasis(entries_of(solution));
        weigh_by_log_differences<false>(tile);
        for (int i = 0; i < n; ++i)
          for (int j = 0; j <= i; ++j) tile.a(j, i) = tile.a(i, j) *= weight;
        multiply(tile.shared.transposed(), entries_of(whitener), adjoint(tile.basis), n, n, n,
                 Write::all);
        congruence(tile.a, tile.shared, tile.spare, n), tile.store_symmetric(out + first * area);
      });
      return true;
    });
  }
};
OPERATION(spd_mean_gradient, SpdMeanGradient);
