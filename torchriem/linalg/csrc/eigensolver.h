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
  static Index workspace_size(int n) { return Index(n) * (4 + 2 * kKeptSweeps); }

  // Eigenvalues go to `values`, unsorted, and eigenvectors to the rows of `vectors`.
  // Those have `width` real entries, which is 2 n if they are complex.
  Eigensolver(int n, int width, V* values, View<V> vectors, V* workspace)
      : n(n),
        width(width),
        d(values),
        e(workspace),
        tau(e + n),
        p(tau + n),
        scale(p + n),
        rotations(scale + n),
        q(vectors) {}

  // Destroys a's lower triangle. A lane that is not finite or does not converge gives NaN values.
  // Without vectors, `vectors` is left alone and the work is a few times less.
  template <bool WithVectors = true> void solve(View<V> a) {
    solve_by<WithVectors, 1>(a, [&] {
      tridiagonalise(a);
      if (WithVectors) form_basis(a);
    });
  }

 protected:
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
    poison += diagonalise<WithVectors>();
    for (int i = 0; i < n; ++i) d[i] = d[i] * T(1 / kWorkingScale) * unit + poison;
  }

  const int n, width;
  V *const d, *const e, *const tau, *const p, *const scale, *const rotations;
  const View<V> q;

 private:
  struct Sweep {
    int low, high;
  };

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
  template <bool WithVectors> V diagonalise() {
    constexpr T eps = Limits<V>::epsilon() / 2, negligible = eps * eps * T(kWorkingScale);
    constexpr T faded = sizeof(T) == 4 ? 0x1p-42 : 0x1p-340;  // a sweep cannot underflow from here
    std::fill(scale, scale + n, splat<V>(1));
    V smallest_scale = splat<V>(1);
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
      const Bits<V> fading = smallest_scale < faded;
      int high = 0, any_fading = 0;
      low = n;
      for (int k = 0; k < kLanes<V>; ++k) {
        low = std::min<int>(low, firsts[k]), high = std::max<int>(high, lasts[k]);
        any_fading |= fading[k];
      }

      const bool finished = low == n || sweep == 40 * n;
      if (finished || any_fading || kept_count == kKeptSweeps) {
        if (WithVectors) rotate_basis(kept, kept_count);
        if (WithVectors && (finished || any_fading)) absorb_scales(finished);
        kept_count = 0, next_rotation = rotations;
      }
      if (finished) return first < T(n) ? splat<V>(Limits<V>::quiet_NaN()) : V{};

      const V gap = T(0.5) * (d_second - d_first), coupling = e_first * e_first;
      const V shift = d_first - coupling / (gap + with_sign_of(vsqrt(gap * gap + coupling), gap));
      kept[kept_count++] = {low, high};
      smallest_scale =
          chase_bulge<WithVectors>({low, high}, first, last, d_last - shift, next_rotation);
      next_rotation += 2 * (high - low);
    }
  }

  // One QL sweep, in which a lane rotates only at first <= i < last. Returns the least scale.
  // Eigenvector i is scale[i] times row i of q. With the cosines folded into those scales,
  // a rotation costs two multiply-adds an entry instead of four.
  template <bool WithVectors> V chase_bulge(Sweep sweep, V first, V last, V g, V* rotation) {
    const V one = splat<V>(1), least_cosine = splat<V>(Limits<V>::epsilon() / 8);
    V s = one, c = one, moved{}, carried_scale = scale[sweep.high], smallest = one;
    for (int i = sweep.high - 1; i >= sweep.low; --i) {
      const V position = splat<V>(i), end = position >= first ? last : V{};
      const auto active = position < end;
      const V f = s * e[i], b = c * e[i], square = f * f + g * g;
      const auto turns = (active ? square : V{}) > Limits<V>::min();
      const V inverse = inverse_sqrt(square), below = d[i + 1] - moved;
      const V sine = turns ? f * inverse : V{}, cosine = turns ? g * inverse : one;
      const V r = (d[i] - below) * sine + T(2) * b * cosine;
      e[i + 1] = position + T(1) < end ? sine * f + cosine * g : e[i + 1];
      s = active ? sine : one;
      c = cosine;
      g = active ? cosine * r - b : g;
      moved = sine * r;
      d[i + 1] = active ? below + moved : d[i + 1];
      d[i] = position == first ? d[i] - moved : d[i];
      e[i] = position == first ? g : e[i];
      if (!WithVectors) continue;

      const V folded = with_sign_of(vmax(vabs(cosine), least_cosine), cosine);
      const V lower = folded * carried_scale, upper = folded * scale[i];
      const V down = sine * scale[i] / lower, up = sine * carried_scale / upper;
      scale[i + 1] = lower, carried_scale = upper;
      smallest = vmin(smallest, vabs(lower));
      *rotation++ = down, *rotation++ = up;
    }
    scale[sweep.low] = carried_scale;
    return vmin(smallest, vabs(carried_scale));
  }

  void rotate_basis(const Sweep* sweeps, int count) {
    in_blocks<4>(width, [&](auto span, int left) {
      const V* rotation = rotations;
      const Index stride = q.row_stride;
      for (const Sweep* sweep = sweeps; sweep < sweeps + count; ++sweep) {
        V* row = &q(sweep->high, left);
        V carried[span];
        for (int k = 0; k < span; ++k) carried[k] = row[k];
        for (int i = sweep->high; i > sweep->low; --i, row -= stride, rotation += 2) {
          const V down = rotation[0], up = rotation[1];
          for (int k = 0; k < span; ++k) {
            const V above = row[k - stride];
            row[k] = carried[k] + down * above;
            carried[k] = above - up * carried[k];
          }
        }
        for (int k = 0; k < span; ++k) row[k] = carried[k];
      }
    });
  }

  // Before the end only powers of two move into q: that is exact, so no lane affects another.
  void absorb_scales(bool wholly) {
    for (int i = 0; i < n; ++i) {
      const V factor = wholly ? scale[i] : power_of_two_below(vabs(scale[i]));
      for (int k = 0; k < width; ++k) q(i, k) *= factor;
      scale[i] /= factor;
    }
  }
};
