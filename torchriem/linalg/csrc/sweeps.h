// Applies the plane rotations of QL sweeps to eigenvectors.
#pragma once

#include "products.h"

// Shorter sweeps lose more at the ends of a pair than they gain in between.
constexpr int kShortestPaired = 16;

// It rotates rows i and i - 1 for i from high down to low + 1, each by a pair (down, up).
template <class R> struct Sweep {
  int low, high;
  const R* pairs;

  Sweep between(int bottom, int top) const {
    return {bottom, top, pairs + 2 * (high - top)};
  }
};

// `Waves` sweeps of one length, each a row behind the last, in one pass over the rows.
template <int Span, int Waves, class V, class R>
inline void rotate_together(View<V> panel, const Sweep<R> (&sweeps)[Waves]) {
  const int length = sweeps[0].high - sweeps[0].low;
  if (length < 1) return;
  const Index stride = panel.row_stride;
  V *row = &panel(sweeps[0].high, 0), carried[Waves][Span];
  UNROLLED (w, Waves)
    UNROLLED (k, Span) carried[w][k] = row[w * stride + k];
  for (int step = 0; step < length; ++step, row -= stride) {
    R down[Waves], up[Waves];
    UNROLLED (w, Waves) down[w] = sweeps[w].pairs[2 * step], up[w] = sweeps[w].pairs[2 * step + 1];
    UNROLLED (k, Span) {
      V above = row[k - stride];
      UNROLLED (w, Waves) {
        const V done = carried[w][k] + down[w] * above;
        carried[w][k] = above - up[w] * carried[w][k], above = done;
      }
      row[(Waves - 1) * stride + k] = above;
    }
  }
  UNROLLED (w, Waves)
    UNROLLED (k, Span) row[w * stride + k] = carried[w][k];
}

// One sweep and then another. Stores limit the speed, and they share theirs where they overlap.
template <int Span, class V, class R> void rotate_twice(View<V> panel, Sweep<R> a, Sweep<R> b) {
  const auto alone = [&](Sweep<R> sweep) { rotate_together<Span, 1, V, R>(panel, {sweep}); };
  const int top = std::min(a.high, b.high - 1), bottom = std::max(a.low, b.low - 1);
  if (top - bottom < 4) return alone(a), alone(b);
  alone(a.between(top, a.high));
  alone(b.between(top + 1, b.high));
  rotate_together<Span, 2, V, R>(panel, {a.between(bottom, top), b.between(bottom + 1, top + 1)});
  alone(a.between(a.low, bottom));
  alone(b.between(b.low, bottom + 1));
}

// All the sweeps, on one panel of q's columns at a time, which stays in cache meanwhile.
template <class V, class R> void rotate(View<V> q, int width, const Sweep<R>* sweeps, int count) {
  in_blocks<4>(width, [&](auto span, int left) {
    constexpr int columns = decltype(span)::value;
    const View<V> panel = q.from(0, left);
    int s = 0;
    if (count && sweeps[0].high - sweeps[0].low >= kShortestPaired)
      for (; s + 1 < count; s += 2) rotate_twice<columns>(panel, sweeps[s], sweeps[s + 1]);
    for (; s < count; ++s) rotate_together<columns, 1, V, R>(panel, {sweeps[s]});
  });
}
