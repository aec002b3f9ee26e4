// One Adam update of one parameter, as in optim/_optimizers.py. On a small model these
// updates cost more in calls than in arithmetic. A refused update changes nothing.
#pragma once

#include "dense.h"
#include "job.h"

template <class T> class Adam {
  using Matrix = Dense<T>;

 public:
  explicit Adam(const Job& job)
      : job(job),
        point(address<T>(job.out)),
        gradient(address<T>(job.x)),
        first(address<T>(job.values)),
        second(address<T>(job.extra)),
        keep_first(job.numbers[0]),
        keep_second(job.numbers[1]),
        eps(job.numbers[2]),
        rate(job.numbers[3]) {}

  bool run() {
    if (job.operation != kAdamPlain) return job.operation == kAdamStiefel ? stiefel() : spd();
    const T new_first = 1 - keep_first, new_second = 1 - keep_second, offset = eps, factor = rate;
    for (Index e = 0; e < job.count; ++e) {
      first[e] += new_first * (gradient[e] - first[e]);
      second[e] += new_second * (gradient[e] * gradient[e] - second[e]);
      point[e] += factor * first[e] / (std::sqrt(second[e]) + offset);
    }
    return true;
  }

 private:
  const Job& job;
  T *const point, *const gradient, *const first, *const second;
  const double keep_first, keep_second, eps, rate;
  T squares = 0;

  Matrix load(const T* from) const { return Matrix(job.n, job.m, from); }

  // The factor that turns the first moment into the step.
  T step_factor(double squared_norm) {
    squares = keep_second * second[0] + (1 - keep_second) * squared_norm;
    return rate / (std::sqrt(squares) + eps);
  }
  bool commit(const Matrix& moved, const Matrix& momentum) {
    moved.store(point), momentum.store(first);
    std::fill_n(second, job.n * job.m, squares);
    return true;
  }

  static Matrix tangent(const Matrix& x, Matrix u) {
    return u.mix(1, -1, x * x.transposed_times(u).symmetric());
  }

  // A short step leaves the columns nearly orthonormal, so Cholesky gives an accurate QR.
  bool stiefel() {
    const Matrix x = load(point), g = tangent(x, load(gradient));
    const Matrix momentum = load(first).mix(keep_first, 1 - keep_first, g);
    Matrix y = momentum.scaled(step_factor(g.dot(g))), root, whitener;
    if (!(y.dot(y) < 1)) return false;
    y.mix(1, 1, x);
    if (!y.transposed_times(y).cholesky(root, whitener)) return false;
    y = y * whitener;
    return commit(y, tangent(y, momentum));
  }

  // All at the identity, where the exponential and the transport share one factor.
  bool spd() {
    Matrix root, whitener, grow, shrink;
    if (!load(point).symmetric().cholesky(root, whitener)) return false;
    const Matrix g = root.transposed_times(load(gradient) * root).symmetric();
    const Matrix momentum =
        whitener.transposed_times(load(first) * whitener).mix(keep_first, 1 - keep_first, g);
    const Matrix half_step = momentum.symmetric().scaled(step_factor(g.dot(g)) / 2);
    if (!(half_step.dot(half_step) < 1) || !half_step.exponentials(grow, shrink)) return false;
    const Matrix factor = (root * grow).transposed();
    return commit(factor.transposed_times(factor).symmetric(),
                  factor.transposed_times(momentum * factor).symmetric());
  }
};
