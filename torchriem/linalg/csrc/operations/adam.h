// Adam's update of one parameter and its two moments, in place. Twins: _adam.py.
// On a small model these updates cost more in calls than in arithmetic.
#pragma once

#include "../cholesky.h"
#include "../operation.h"

template <class T> struct AdamState {
  const T* gradient;
  T *point, *first, *second;
  double keep_first, keep_second, eps, rate;

  static AdamState parse(Arguments& in, Arguments::Shape shape) {
    return {in.input<T>("gradient", shape), in.output<T>("point", shape),
            in.output<T>("first", shape),   in.output<T>("second", shape),
            in.number("keep_first"),        in.number("keep_second"),
            in.number("eps"),               in.number("rate")};
  }
};

template <class T> struct AdamPlain {
  Index count;
  AdamState<T> state;

  static AdamPlain parse(Arguments& in) {
    const Index count = Index(in.number("count"));
    return {count, AdamState<T>::parse(in, {count})};
  }

  Index run() const {
    const auto [gradient, point, first, second, keep_first, keep_second, eps, rate] = state;
    const T new_first = 1 - keep_first, new_second = 1 - keep_second, offset = eps, factor = rate;
    for (Index e = 0; e < count; ++e) {
      first[e] += new_first * (gradient[e] - first[e]);
      second[e] += new_second * (gradient[e] * gradient[e] - second[e]);
      point[e] += factor * first[e] / (std::sqrt(second[e]) + offset);
    }
    return 0;
  }
};
OPERATION(adam_plain, AdamPlain);

// Only short steps are taken. From the first long one on, matrices fail and are left as they were.
template <class T, bool IsSpd> struct AdamCurved {
  using Matrix = Dense<T>;
  Batch batch;
  int m;
  AdamState<T> state;

  static AdamCurved parse(Arguments& in) {
    const Batch b = in.batch_like("point");
    const Index m = IsSpd ? b.n : in.length("point", -1);
    return {b, int(m), AdamState<T>::parse(in, {b.count, b.n, m})};
  }

  Index run() const {
    Index done = 0;
    while (done < batch.count && update(done * batch.n * m)) ++done;
    return batch.count - done;
  }

  bool update(Index offset) const {
    const Matrix x(batch.n, m, state.point + offset), gradient(batch.n, m, state.gradient + offset);
    Matrix momentum(batch.n, m, state.first + offset), moved;
    T squares = 0;
    // Takes the Riemannian gradient into the moments, and returns the step.
    const auto step = [&](const Matrix& g) {
      momentum.mix(state.keep_first, 1 - state.keep_first, g);
      squares = state.keep_second * state.second[offset] + (1 - state.keep_second) * g.dot(g);
      return momentum.scaled(state.rate / (std::sqrt(squares) + state.eps));
    };
    Matrix root, whitener;
    if constexpr (IsSpd) {  // all at the identity, where exp and the transport share one factor
      Matrix grow, shrink;
      if (!cholesky_frames(x.symmetric(), root, whitener)) return false;
      momentum = whitener.transposed_times(momentum * whitener).symmetric();
      const Matrix half = step(root.transposed_times(gradient * root).symmetric()).scaled(0.5);
      if (!(half.dot(half) < 1) || !half.exponentials(grow, shrink)) return false;
      const Matrix factor = (root * grow).transposed();
      moved = factor.transposed_times(factor).symmetric();
      momentum = factor.transposed_times(momentum * factor).symmetric();
    } else {  // a short step leaves the columns nearly orthonormal, so Cholesky gives a good QR
      moved = step(tangent(x, gradient));
      if (!(moved.dot(moved) < 1)) return false;
      moved.mix(1, 1, x);
      if (!cholesky_frames(moved.transposed_times(moved), root, whitener)) return false;
      moved = moved * whitener, momentum = tangent(moved, momentum);
    }
    moved.store(state.point + offset), momentum.store(state.first + offset);
    std::fill_n(state.second + offset, batch.n * m, squares);
    return true;
  }

  static Matrix tangent(const Matrix& x, Matrix u) {
    return u.mix(1, -1, x * x.transposed_times(u).symmetric());
  }
};
template <class T> using AdamStiefel = AdamCurved<T, false>;
template <class T> using AdamSpd = AdamCurved<T, true>;
OPERATION(adam_stiefel, AdamStiefel);
OPERATION(adam_spd, AdamSpd);
