// Upper triangles as vectors, with the off-diagonals times sqrt(2). Twin: nn.Vectorize.
#pragma once

#include "../operation.h"

// From `square` to `packed` or, for the gradient, back, with zeros below the diagonal.
template <class T, bool IsGradient> struct Triangles {
  Batch batch;
  const T* from;
  T* to;

  static Triangles parse(Arguments& in) {
    const Batch b = in.batch_like("square");
    const Arguments::Shape square{b.count, b.n, b.n}, packed{b.count, b.n * (b.n + 1) / 2};
    if (IsGradient) return {b, in.input<T>("packed", packed), in.output<T>("square", square)};
    return {b, in.input<T>("square", square), in.output<T>("packed", packed)};
  }

  Index run() const {
    const int n = batch.n;
    const T* source = from;
    T* target = to;
    if (IsGradient) std::fill_n(to, batch.count * n * n, T(0));
    for (Index item = 0; item < batch.count; ++item)
      for (int i = 0; i < n; ++i) {
        IsGradient ? void(target += i) : void(source += i);
        for (int j = 0; j < n - i; ++j) target[j] = source[j] * T(2 * kRootHalf);
        *target = *source, target += n - i, source += n - i;
      }
    return 0;
  }
};
template <class T> using UpperTriangles = Triangles<T, false>;
template <class T> using UpperTrianglesGradient = Triangles<T, true>;
OPERATION(upper_triangles, UpperTriangles);
OPERATION(upper_triangles_gradient, UpperTrianglesGradient);
