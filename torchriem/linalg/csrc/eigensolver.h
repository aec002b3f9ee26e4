// Symmetric eigendecomposition of a tile: Householder reduction, then implicit QL.
#pragma once

#include "tridiagonal.h"

template <class V> class Eigensolver : protected Tridiagonal<V> {
  using T = Scalar<V>;
  using Base = Tridiagonal<V>;
  static constexpr int kKeptSweeps = 12;

 public:
  static Index workspace_size(int n) { return 2 * n + Base::workspace_size(n, kKeptSweeps); }

  // Eigenvalues go to `values`, unsorted, and eigenvectors to the rows of `vectors`.
  // Those have `parts` real numbers an entry.
  Eigensolver(int n, V* values, View<V> vectors, V* workspace, int parts = 1)
      : Base(n, kKeptSweeps, values, workspace + 2 * n),
        q(vectors),
        width(parts * n),
        tau(workspace),
        p(tau + n) {}

  // Destroys a's lower triangle. A lane that is not finite or does not converge gives NaN values.
  // Without vectors, `vectors` is left alone and the work is a few times less.
  template <bool WithVectors = true> void solve(View<V> a) {
    solve_by<WithVectors, 1>(a, [&] {
      tridiagonalise(a);
      if (WithVectors) form_basis(a);
    });
  }

 protected:
  using Base::d, Base::e, Base::n;
  const View<V> q;

  // An entry of a has `Parts` numbers. reduce() must fill d and e, and q with the basis.
  template <bool WithVectors, int Parts, class Reduce> void solve_by(View<V> a, Reduce reduce) {
    V largest{}, poison{};
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= Parts * i; ++j)
        largest = vmax(vabs(a(i, j)), largest), poison += a(i, j) * T(0);
    const V unit = power_of_two_below(largest), inverse = T(1) / unit;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= Parts * i; ++j)
        a(i, j) = poison == T(0) ? a(i, j) * inverse * T(kWorkingScale) : V{};
    reduce();
    poison += Base::template diagonalise<WithVectors>();
    for (int i = 0; i < n; ++i) d[i] = d[i] * T(1 / kWorkingScale) * unit + poison;
  }

 private:
  const int width;
  V *const tau, *const p;

  // Leaves the diagonal in d, the subdiagonal in e and reflector i in row i of a.
  void tridiagonalise(View<V> a) {
    V* const p = this->p;  // or Clang reads the member again after every store
    for (int i = n - 1; i >= 2; --i) {
      V* const v = &a(i, 0);
      V tail{};
      for (int j = 0; j < i - 1; ++j) tail += v[j] * v[j];
      const auto reflect = tail > Limits<V>::min() / Limits<V>::epsilon();
      const V head = v[i - 1], length = with_sign_of(vsqrt(head * head + tail), head);
      const V shrink = reflect ? T(1) / (head + length) : V{};
      const V weight = tau[i] = reflect ? (head + length) / length : V{};
      e[i - 1] = reflect ? -length : head;
      for (int j = 0; j < i - 1; ++j) v[j] *= shrink;
      v[i - 1] = splat<V>(1);

      in_blocks<4>(i, [&](auto height, int top) {  // p = a v, from the lower triangle
        V sum[height] = {}, own[height];
        for (int r = 0; r < height; ++r) own[r] = v[top + r];
        for (int k = 0; k < top; ++k) {
          V column = p[k];
          for (int r = 0; r < height; ++r) {
            sum[r] += a(top + r, k) * v[k];
            column += a(top + r, k) * own[r];
          }
          p[k] = column;
        }
        for (int r = 0; r < height; ++r) {
          for (int s = 0; s < height; ++s)
            sum[r] += a(top + std::max(r, s), top + std::min(r, s)) * own[s];
          p[top + r] = sum[r];
        }
      });
      V along{};
      for (int j = 0; j < i; ++j) along += p[j] * v[j];
      along *= T(0.5) * weight;
      for (int j = 0; j < i; ++j) p[j] = weight * (p[j] - along * v[j]);
      for (int j = 0; j < i; ++j) {
        const V vj = v[j], pj = p[j];
        V* const row = &a(j, 0);
        for (int k = 0; k <= j; ++k) row[k] = row[k] - vj * p[k] - pj * v[k];
      }
    }
    if (n > 1) e[0] = a(1, 0);
    e[n - 1] = V{};
    for (int i = 0; i < n; ++i) d[i] = a(i, i);
  }

  // The rows of q become the columns of the product of the reflectors.
  void form_basis(View<V> a) {
    in_blocks<4>(n, [&](auto height, int top) {
      constexpr int count = decltype(height)::value;
      V* rows[count];
      UNROLLED (r, count) {
        rows[r] = &q(top + r, 0);
        for (int k = 0; k < n; ++k) rows[r][k] = splat<V>(top + r == k);
      }
      for (int i = std::max(2, top + 1); i < n; ++i) {
        const V* const v = &a(i, 0);
        V along[count] = {};
        for (int k = 0; k < i; ++k)
          UNROLLED (r, count) along[r] += rows[r][k] * v[k];
        UNROLLED (r, count) along[r] *= tau[i];
        for (int k = 0; k < i; ++k) {
          const V entry = v[k];
          UNROLLED (r, count) rows[r][k] -= along[r] * entry;
        }
      }
    });
  }

  void rotate_basis(const Sweep<V>* sweeps, int count) override { rotate(q, width, sweeps, count); }

  void scale_row(int i, V factor) override {
    for (V *entry = &q(i, 0), *const end = entry + width; entry < end; ++entry) *entry *= factor;
  }
};
