// Symmetric eigendecomposition of a tile: Householder reduction, then implicit QL.
#pragma once

#include "lanes.h"

// Matrices are scaled to this size, at which no square below overflows or underflows in float.
constexpr double kWorkingScale = 0x1p40;
// QL sweeps whose rotations are kept and then applied together, while a panel is in cache.
constexpr int kKeptSweeps = 12;

template <class V> class Eigensolver {
  using T = Scalar<V>;

 public:
  static Index workspace_size(int n) { return Index(n) * (3 + 2 * kKeptSweeps); }

  // Eigenvalues go to `values`, unsorted, and eigenvectors to the rows of `vectors`.
  Eigensolver(int n, V* values, View<V> vectors, V* workspace)
      : n(n), d(values), e(workspace), tau(e + n), p(tau + n), rotations(p + n), q(vectors) {}

  // Destroys a's lower triangle. A lane that is not finite or does not converge gives NaN values.
  void solve(View<V> a) {
    V largest{}, poison{};
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j) largest = vmax(vabs(a(i, j)), largest), poison += a(i, j) * T(0);
    const V unit = power_of_two_below(largest), inverse = T(1) / unit;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j)
        a(i, j) = poison == T(0) ? a(i, j) * inverse * T(kWorkingScale) : V{};
    tridiagonalise(a);
    form_basis(a);
    poison += diagonalise();
    for (int i = 0; i < n; ++i) d[i] = d[i] * T(1 / kWorkingScale) * unit + poison;
  }

 private:
  struct Sweep { int low, high; };
  const int n;
  V *const d, *const e, *const tau, *const p, *const rotations;
  const View<V> q;

  static V power_of_two_below(V x) {
    x = vmin(vmax(x, splat<V>(Limits<V>::min())), splat<V>(1 / Limits<V>::min()));
    return V(Bits<V>(x) & Bits<V>(splat<V>(Limits<V>::infinity())));
  }

  // Leaves the diagonal in d, the subdiagonal in e and reflector i in row i of a.
  void tridiagonalise(View<V> a) {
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
        V sum[height] = {}, scale[height];
        for (int r = 0; r < height; ++r) scale[r] = v[top + r];
        for (int k = 0; k < top; ++k) {
          V column = p[k];
          for (int r = 0; r < height; ++r) {
            sum[r] += a(top + r, k) * v[k];
            column += a(top + r, k) * scale[r];
          }
          p[k] = column;
        }
        for (int r = 0; r < height; ++r) {
          for (int s = 0; s < height; ++s)
            sum[r] += a(top + std::max(r, s), top + std::min(r, s)) * scale[s];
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
      for (int r = top; r < top + height; ++r)
        for (int k = 0; k < n; ++k) q(r, k) = splat<V>(r == k);
      for (int i = std::max(2, top + 1); i < n; ++i) {
        V along[height] = {};
        for (int k = 0; k < i; ++k)
          for (int r = 0; r < height; ++r) along[r] += q(top + r, k) * a(i, k);
        for (int r = 0; r < height; ++r) along[r] *= tau[i];
        for (int k = 0; k < i; ++k) {
          const V v = a(i, k);
          for (int r = 0; r < height; ++r) q(top + r, k) -= along[r] * v;
        }
      }
    });
  }

  // Each lane works on its own first unreduced block, so none waits for a slower one.
  // Returns NaN in lanes that ran out of sweeps, and zero elsewhere.
  V diagonalise() {
    constexpr T eps = Limits<V>::epsilon() / 2, negligible = eps * eps * T(kWorkingScale);
    Sweep kept[kKeptSweeps];
    int kept_count = 0, low = 0;
    V* next_rotation = rotations;
    for (int sweep = 0;; ++sweep) {
      V first = splat<V>(n), last{}, block_end = splat<V>(n - 1);
      V d_first{}, d_second{}, e_first = splat<V>(1), d_last{}, d_end = d[n - 1];
      for (int i = n - 2; i >= low; --i) {
        const auto coupled = vabs(e[i]) > eps * (vabs(d[i]) + vabs(d[i + 1])) + negligible;
        e[i] = coupled ? e[i] : V{};
        first = coupled ? splat<V>(i) : first;
        d_first = coupled ? d[i] : d_first;
        d_second = coupled ? d[i + 1] : d_second;
        e_first = coupled ? e[i] : e_first;
        last = coupled ? block_end : last;
        d_last = coupled ? d_end : d_last;
        block_end = coupled ? block_end : splat<V>(i);
        d_end = coupled ? d_end : d[i];
      }
      const auto firsts = __builtin_convertvector(first, Bits<V>);
      const auto lasts = __builtin_convertvector(last, Bits<V>);
      int high = 0;
      low = n;
      for (int k = 0; k < kLanes<V>; ++k)
        low = std::min<int>(low, firsts[k]), high = std::max<int>(high, lasts[k]);

      const bool finished = low == n || sweep == 40 * n;
      if (finished || kept_count == kKeptSweeps) {
        rotate_basis(kept, kept_count);
        kept_count = 0, next_rotation = rotations;
      }
      if (finished) return first < T(n) ? splat<V>(Limits<V>::quiet_NaN()) : V{};

      const V gap = T(0.5) * (d_second - d_first), coupling = e_first * e_first;
      const V shift = d_first - coupling / (gap + with_sign_of(vsqrt(gap * gap + coupling), gap));
      kept[kept_count++] = {low, high};
      chase_bulge({low, high}, first, last, d_last - shift, next_rotation);
      next_rotation += 2 * (high - low);
    }
  }

  // One QL sweep. A lane rotates only at first <= i < last, and records the identity elsewhere.
  void chase_bulge(Sweep sweep, V first, V last, V g, V* rotation) {
    const V one = splat<V>(1);
    V s = one, c = one, moved{};
    for (int i = sweep.high - 1; i >= sweep.low; --i) {
      const V position = splat<V>(i), end = position >= first ? last : V{};
      const auto active = position < end;
      const V f = s * e[i], b = c * e[i], square = f * f + g * g;
      const auto regular = square > Limits<V>::min();
      const V length = vsqrt(square);
      const V sine = regular ? f / length : V{}, cosine = regular ? g / length : one;
      const V below = d[i + 1] - moved, r = (d[i] - below) * sine + T(2) * b * cosine;
      e[i + 1] = position + T(1) < end ? length : e[i + 1];
      s = active ? sine : s;
      c = active ? cosine : c;
      g = active ? cosine * r - b : g;
      moved = sine * r;
      d[i + 1] = active ? below + moved : d[i + 1];
      d[i] = position == first ? d[i] - moved : d[i];
      e[i] = position == first ? g : e[i];
      moved = active ? moved : V{};
      *rotation++ = active ? cosine : one;
      *rotation++ = active ? sine : V{};
    }
  }

  void rotate_basis(const Sweep* sweeps, int count) {
    in_blocks<4>(n, [&](auto span, int left) {
      const V* rotation = rotations;
      const Index stride = q.row_stride;
      for (const Sweep* sweep = sweeps; sweep < sweeps + count; ++sweep) {
        V* row = &q(sweep->high, left);
        V carried[span];
        for (int k = 0; k < span; ++k) carried[k] = row[k];
        for (int i = sweep->high; i > sweep->low; --i, row -= stride, rotation += 2) {
          const V c = rotation[0], s = rotation[1];
          for (int k = 0; k < span; ++k) {
            const V above = row[k - stride];
            row[k] = s * above + c * carried[k];
            carried[k] = c * above - s * carried[k];
          }
        }
        for (int k = 0; k < span; ++k) row[k] = carried[k];
      }
    });
  }
};
