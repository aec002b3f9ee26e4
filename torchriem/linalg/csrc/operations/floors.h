// ReEig, and LogEig after it, with each matrix's own floor. Twins: _floor.py.
#pragma once

#include "../cholesky.h"
#include "functions.h"

// The floor is the larger of `absolute` and a share of the trace. Both are -inf for none.
template <class T> struct Floor {
  T absolute, of_trace;
  bool takes_log;

  static Floor parse(Arguments& in) {
    return {T(in.number("absolute")), T(in.number("of_trace")), in.number("takes_log") != 0};
  }
  template <class V> V of(const Tile<V>& tile) const {
    V trace{};
    for (int i = 0; i < tile.n; ++i) trace += tile.values[i];
    return vmax(splat<V>(absolute), of_trace * trace);
  }
};

// A matrix fails if it needs the twin's care: if it is not finite, has channels in units further
// apart than `widest_ratio`, is far from semidefinite or all below its floor, or would come out
// singular within `margin`. So does one whose least eigenvalue is above the floor but within
// `doubtful` of the largest, unless the batch is clamped somewhere.
template <class T> struct Floored {
  Batch batch;
  Floor<T> floor;
  const T* x;
  T *values, *rows, *out;
  T widest_ratio, margin, doubtful;

  static Floored parse(Arguments& in) {
    const Batch b = in.batch_like("x");
    return {b,
            Floor<T>::parse(in),
            in.input<T>("x", {b.count, b.n, b.n}),
            in.output<T>("values", {b.count, b.n}),
            in.output<T>("rows", {b.count, b.n, b.n}),
            in.output<T>("out", {b.count, b.n, b.n}),
            T(in.number("widest_ratio")),
            T(in.number("margin")),
            T(in.number("doubtful"))};
  }

  Index run() const {
    std::atomic<Index> clamped{0}, in_doubt{0};
    const Index failures = for_tiles<T>(batch, [&](auto& tile) { apply(tile, clamped, in_doubt); });
    return failures + (clamped ? 0 : in_doubt.load());
  }

  template <class V>
  void apply(Tile<V>& tile, std::atomic<Index>& clamped, std::atomic<Index>& in_doubt) const {
    const int n = tile.n;
    tile.load(tile.a, x), symmetrise(tile.a, n);
    V least_variance = tile.a(0, 0), most_variance = least_variance;
    for (int i = 1; i < n; ++i) {
      least_variance = vmin(least_variance, tile.a(i, i));
      most_variance = vmax(most_variance, tile.a(i, i));
    }
    const V smallest = tile.decompose(), level = floor.of(tile);
    tile.store_eigenpairs(values, rows);
    V largest = smallest, trace{};
    for (int i = 0; i < n; ++i) {
      largest = vmax(largest, tile.values[i]), trace += tile.values[i];
      tile.values[i] = vmax(tile.values[i], level);
    }
    Bits<V> good = (least_variance >= most_variance / widest_ratio) & (largest > level) &
                   (trace >= T(0.5) * vmax(largest, -smallest)) & (trace < Limits<V>::infinity());
    if (const int count = tile.count(smallest <= level)) clamped += count;
    if (const int count = tile.count(smallest <= doubtful * largest)) in_doubt += count;

    if (floor.takes_log) take_logarithms(tile);
    tile.compose(), tile.store_symmetric(out);
    if (!floor.takes_log && tile.count(T(4) * margin * largest > vmax(smallest, level))) {
      for (int i = 0; i < n; ++i) tile.a(i, i) *= T(1) - T(1.5) * margin;
      good &= has_cholesky_factor(tile.a, n);
    }
    tile.count_failures(good);
  }
};
OPERATION(floored, Floored);

// The gradient in X, also through a floor that depends on X's trace.
template <class T> struct FlooredGradient {
  Batch batch;
  Floor<T> floor;
  const T *gradient, *values, *rows;
  T* out;

  static FlooredGradient parse(Arguments& in) {
    const Batch b = in.batch_like("rows");
    return {b,
            Floor<T>::parse(in),
            in.input<T>("gradient", {b.count, b.n, b.n}),
            in.input<T>("values", {b.count, b.n}),
            in.input<T>("rows", {b.count, b.n, b.n}),
            in.output<T>("out", {b.count, b.n, b.n})};
  }

  Index run() const {
    return for_tiles<T>(batch, [&](auto& tile) {
      tile.load_eigenpairs(values, rows), tile.load(tile.a, gradient);
      symmetrise(tile.a, tile.n), tile.into_eigenbasis(tile.a);
      weigh(tile), tile.out_of_eigenbasis(), tile.store_symmetric(out);
    });
  }

  template <class V> void weigh(Tile<V>& tile) const {
    const V level = floor.of(tile);
    V *const found = tile.values, in_level{}, smallest = found[0];
    for (int i = 0; i < tile.n; ++i) {
      in_level += found[i] > level ? V{} : tile.a(i, i), smallest = vmin(smallest, found[i]);
    }
    const bool clamps = tile.count(smallest <= level);
    for (int i = 0; clamps && i < tile.n; ++i)
      for (int j = 0; j <= i; ++j) {
        const V high = vmax(found[i], found[j]), low = vmin(found[i], found[j]);
        const V across = high > level ? (high - level) / (high - low) : V{};
        tile.a(i, j) *= low > level ? splat<V>(1) : across;
      }
    if (floor.takes_log) {
      for (int i = 0; i < tile.n; ++i) found[i] = vmax(found[i], level);
      weigh_by_log_differences<false>(tile), in_level /= level;
    }
    const V in_trace = level > floor.absolute ? floor.of_trace * in_level : V{};
    for (int i = 0; i < tile.n; ++i) tile.a(i, i) += in_trace;
  }
};
OPERATION(floored_gradient, FlooredGradient);
