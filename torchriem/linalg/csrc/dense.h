// One small matrix, with its rows padded to whole vectors: for the work between batch operations.
#pragma once

#include <vector>

#include "lanes.h"

template <class T> class Dense {
  using V = typename VectorOf<T, kVectorBytes>::type;

 public:
  int rows = 0, columns = 0;

  Dense() = default;
  Dense(int rows, int columns, const T* from = nullptr)
      : rows(rows),
        columns(columns),
        span((columns + kLanes<V> - 1) / kLanes<V>),
        data(rows * span) {
    for (int i = 0; from && i < rows; ++i) std::copy_n(from + i * columns, columns, &(*this)(i, 0));
  }
  static Dense identity(int n) {
    Dense a(n, n);
    for (int i = 0; i < n; ++i) a(i, i) = 1;
    return a;
  }

  T& operator()(int i, int j) const { return scalars()(i, j); }
  void store(T* to) const {
    for (int i = 0; i < rows; ++i) std::copy_n(&(*this)(i, 0), columns, to + i * columns);
  }

  // this <- keep * this + factor * other
  Dense& mix(T keep, T factor, const Dense& other) {
    for (std::size_t e = 0; e < data.size(); ++e) data[e] = keep * data[e] + factor * other.data[e];
    return *this;
  }
  Dense scaled(T factor) const { return Dense(*this).mix(0, factor, *this); }
  double dot(const Dense& other) const {
    V sums{};
    for (std::size_t e = 0; e < data.size(); ++e) sums += data[e] * other.data[e];
    return lane_sum(sums);
  }

  Dense operator*(const Dense& b) const { return b.after(scalars(), rows); }
  Dense transposed_times(const Dense& b) const { return b.after(scalars().transposed(), columns); }
  Dense transposed() const {
    Dense t(columns, rows);
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j) t(j, i) = (*this)(i, j);
    return t;
  }
  Dense symmetric() const { return transposed().mix(0.5, 0.5, *this); }

  // The lower factor of this = root root^T, and whitener = root^-T. False if there is none.
  bool cholesky(Dense& root, Dense& whitener) const {
    Dense upper = *this, inverse = identity(rows);
    for (int i = 0; i < rows; ++i) {  // elimination, on whole rows of both
      for (int k = 0; k < i; ++k) {
        const T factor = upper(k, i);
        for (int j = i / kLanes<V>; j < span; ++j)
          upper.data[i * span + j] -= factor * upper.data[k * span + j];
        for (int j = 0; j <= k / kLanes<V>; ++j)
          inverse.data[i * span + j] -= factor * inverse.data[k * span + j];
      }
      if (!(upper(i, i) > 0)) return false;
      const T scale = 1 / std::sqrt(upper(i, i));
      std::fill_n(&upper(i, 0), i, T(0));
      for (int j = i * span; j < (i + 1) * span; ++j)
        upper.data[j] *= scale, inverse.data[j] *= scale;
    }
    root = upper.transposed(), whitener = inverse.transposed();
    return true;
  }

  // exp(this) and exp(-this), from one Taylor series. False if they would be out of range.
  bool exponentials(Dense& grow, Dense& shrink) const {
    double size = std::sqrt(dot(*this)), fraction = 1, bound = 1;
    if (!(size < 1e3)) return false;
    int squarings = 0;
    for (; size > 0.25; size /= 2) fraction /= 2, ++squarings;
    Dense term = grow = shrink = identity(rows);
    for (int k = 1; (bound *= size / k) > std::numeric_limits<T>::epsilon() / 4; ++k) {
      term = term * scaled(fraction / k);
      grow.mix(1, 1, term), shrink.mix(1, k % 2 ? -1 : 1, term);
    }
    while (squarings--) grow = grow * grow, shrink = shrink * shrink;
    return true;
  }

 private:
  int span = 0;
  mutable std::vector<V> data;

  View<T> scalars() const { return {reinterpret_cast<T*>(data.data()), span * kLanes<V>}; }
  Dense after(View<T> a, int height) const {
    Dense c(height, columns);
    multiply(View<V>{c.data.data(), span}, a, View<V>{data.data(), span}, height, span, rows,
             Write::all);
    return c;
  }
};
