// Hermitian eigendecomposition of a tile. Complex reflectors leave a real tridiagonal matrix,
// so the QL stage is that of the symmetric solver. Real and imaginary parts alternate in a row.
#pragma once

#include "eigensolver.h"

template <class V> class HermitianSolver : Eigensolver<V> {
  using Base = Eigensolver<V>;
  using Base::d, Base::e, Base::n, Base::q;
  using T = Scalar<V>;
  using Z = Complex<V>;

 public:
  static Index workspace_size(int n) { return 4 * n + Base::workspace_size(n); }

  // The rows of `vectors` become the conjugate eigenvectors.
  HermitianSolver(int n, V* values, View<Z> vectors, V* workspace)
      : Base(n, values, as_real(vectors), workspace + 4 * n, 2),
        tau(reinterpret_cast<Z*>(workspace)),
        p(tau + n) {}

  // Destroys a's lower triangle, and ignores the imaginary part of its diagonal.
  void solve(View<Z> matrix) {
    const View<V> a = as_real(matrix);
    Base::template solve_by<true, 2>(a, [&] { tridiagonalise(a), form_basis(a); });
  }

 private:
  Z *const tau, *const p;

  static View<V> as_real(View<Z> a) { return {parts_of(a.data), 2 * a.row_stride}; }
  static Z* row_of(View<V> a, int i) { return reinterpret_cast<Z*>(&a(i, 0)); }

  // Turns v, the row left of the diagonal, into the vector of the reflector I - tau v v^H.
  void make_reflector(Z* v, int i) {
    const Z head = conj(v[i - 1]);
    V rest = head.im * head.im;
    for (int j = 0; j < i - 1; ++j) rest += squared(v[j]);
    const auto reflect = rest > Limits<V>::min() / Limits<V>::epsilon();
    const V length = with_sign_of(vsqrt(head.re * head.re + rest), head.re);
    const V inverse = reflect ? T(1) / length : V{};
    const Z weight = tau[i] = Z{head.re + length, head.im} * inverse;
    const Z shrink = conj(weight) * (reflect ? inverse / squared(weight) : V{});
    e[i - 1] = reflect ? -length : head.re;
    for (int j = 0; j < i - 1; ++j) v[j] = conj(v[j]) * shrink;
    v[i - 1] = {splat<V>(1), V{}};
  }

  // Leaves the diagonal in d, the subdiagonal in e and reflector i in row i of a.
  void tridiagonalise(View<V> a) {
    for (int i = n - 1; i >= 1; --i) {
      Z* const v = row_of(a, i);
      make_reflector(v, i);
      for (int j = 0; j < i; ++j) {  // p = a v, from the lower triangle
        const Z *const row = row_of(a, j), own = v[j];
        Z sum = own * row[j].re;
        for (int k = 0; k < j; ++k) sum.add(row[k], v[k]), p[k].add(conj(row[k]), own);
        p[j] = sum;
      }
      Z along{};
      for (int j = 0; j < i; ++j) p[j] = tau[i] * p[j], along.add(conj(p[j]), v[j]);
      along = tau[i] * along * splat<V>(0.5);
      for (int j = 0; j < i; ++j) p[j].subtract(along, v[j]);
      for (int j = 0; j < i; ++j) {
        const Z vj = v[j], pj = p[j];
        Z* const row = row_of(a, j);
        for (int k = 0; k <= j; ++k) {
          Z entry = row[k];
          entry.subtract(vj, conj(p[k])), entry.subtract(pj, conj(v[k]));
          row[k] = entry;
        }
      }
    }
    e[n - 1] = V{};
    for (int i = 0; i < n; ++i) d[i] = a(i, 2 * i);
  }

  // q becomes the conjugate transpose of the product of the reflectors.
  void form_basis(View<V> a) {
    in_blocks<4>(n, [&](auto height, int top) {
      Z* rows[height];
      for (int r = 0; r < height; ++r) {
        rows[r] = row_of(q, top + r);
        for (int k = 0; k < n; ++k) rows[r][k] = {splat<V>(top + r == k), V{}};
      }
      for (int i = top + 1; i < n; ++i) {
        const Z* const v = row_of(a, i);
        Z along[height] = {};
        for (int k = 0; k < i; ++k)
          for (int r = 0; r < height; ++r) along[r].add(rows[r][k], v[k]);
        for (int r = 0; r < height; ++r) along[r] = along[r] * conj(tau[i]);
        for (int k = 0; k < i; ++k) {
          const Z entry = conj(v[k]);
          for (int r = 0; r < height; ++r) rows[r][k].subtract(along[r], entry);
        }
      }
    });
  }
};
