// Implicit QL on real tridiagonal matrices, one in each lane: the second half of every solver.
// A solver reduces its matrices to d and e, and applies the rotations to its own basis q.
#pragma once

#include "sweeps.h"

// Matrices are scaled to this size, at which no square below overflows or underflows in float.
constexpr double kWorkingScale = 0x1p40;
constexpr int kMostKeptSweeps = 64;

template <class V> V power_of_two_below(V x) {
  x = vmin(vmax(x, splat<V>(Limits<V>::min())), splat<V>(1 / Limits<V>::min()));
  return V(Bits<V>(x) & Bits<V>(splat<V>(Limits<V>::infinity())));
}

template <class V> class Tridiagonal {
  using T = Scalar<V>;

 protected:
  static Index workspace_size(int n, int most_kept) { return Index(n) * (2 + 2 * most_kept); }

  // The rotations of `most_kept` sweeps are applied together, while a panel of q is in cache.
  Tridiagonal(int n, int most_kept, V* values, V* workspace)
      : n(n), most_kept(most_kept), d(values), e(workspace), scale(e + n), rotations(scale + n) {}
  ~Tridiagonal() = default;

  const int n, most_kept;
  V *const d, *const e, *const scale, *const rotations;

  virtual void rotate_basis(const Sweep<V>* sweeps, int count) = 0;
  virtual void scale_row(int i, V factor) = 0;

  // Each lane works on its own first unreduced block, so none waits for a slower one.
  // Returns NaN in lanes that ran out of sweeps, and zero elsewhere.
  template <bool WithVectors> V diagonalise() {
    constexpr T eps = Limits<V>::epsilon() / 2, negligible = eps * eps * T(kWorkingScale);
    constexpr T faded = sizeof(T) == 4 ? 0x1p-42 : 0x1p-340;  // a sweep cannot underflow from here
    std::fill(scale, scale + n, splat<V>(1));
    V smallest_scale = splat<V>(1);
    Sweep<V> kept[kMostKeptSweeps];
    int kept_count = 0, low = 0;
    V* next_rotation = rotations;
    for (int sweep = 0;; ++sweep) {
      V first = splat<V>(n), last{}, block_end = splat<V>(n - 1);
      V d_first{}, d_second{}, e_first = splat<V>(1), d_last{}, d_end = d[n - 1];
      for (int i = n - 2; i >= low; --i) {
        auto coupled = vabs(e[i]) > eps * (vabs(d[i]) + vabs(d[i + 1])) + negligible;
        // A sum of a smooth function of the values, which is all that is asked of them alone,
        // moves only by the square of a coupling.
        if (!WithVectors)
          coupled &= e[i] * e[i] > eps * vmin(d[i], d[i + 1]) * vabs(d[i] - d[i + 1]);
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
      if (finished || any_fading || kept_count == most_kept) {
        if (WithVectors) rotate_basis(kept, kept_count);
        if (WithVectors && (finished || any_fading)) absorb_scales(finished);
        kept_count = 0, next_rotation = rotations;
      }
      if (finished) return first < T(n) ? splat<V>(Limits<V>::quiet_NaN()) : V{};

      const V gap = T(0.5) * (d_second - d_first), coupling = e_first * e_first;
      const V shift = d_first - coupling / (gap + with_sign_of(vsqrt(gap * gap + coupling), gap));
      kept[kept_count++] = {low, high, next_rotation};
      smallest_scale =
          chase_bulge<WithVectors>(low, high, first, last, d_last - shift, next_rotation);
      next_rotation += 2 * (high - low);
    }
  }

 private:
  // One QL sweep, in which a lane rotates only at first <= i < last. Returns the least scale.
  // Eigenvector i is scale[i] times row i of q. With the cosines folded into those scales,
  // a rotation costs two multiply-adds an entry instead of four.
  template <bool WithVectors> V chase_bulge(int low, int high, V first, V last, V g, V* rotation) {
    V *const d = this->d, *const e = this->e, *const scale = this->scale;
    const V one = splat<V>(1), least_cosine = splat<V>(Limits<V>::epsilon() / 8);
    V s = one, c = one, moved{}, carried_scale = scale[high], smallest = one;
    for (int i = high - 1; i >= low; --i) {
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
    scale[low] = carried_scale;
    return vmin(smallest, vabs(carried_scale));
  }

  // Before the end only powers of two move into q: that is exact, so no lane affects another.
  void absorb_scales(bool wholly) {
    for (int i = 0; i < n; ++i) {
      const V factor = wholly ? scale[i] : power_of_two_below(vabs(scale[i]));
      scale_row(i, factor), scale[i] /= factor;
    }
  }
};
