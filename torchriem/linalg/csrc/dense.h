// One matrix, with its rows padded to whole vectors: for large ones, and for the work between
// batch operations.
#pragma once

#include <vector>

#include "products.h"

template <class T> class Dense {
  using V = Wide<T>;
  static constexpr int lanes = kLanes<V>;

 public:
  int rows = 0, columns = 0, span = 0;  // a row has `span` vectors

  Dense() = default;
  Dense(int rows, int columns, const T* from = nullptr)
      : rows(rows),
        columns(columns),
        span((columns + lanes - 1) / lanes),
        stride(span + (span % 8 == 0)),  // keeps a column from falling into few cache sets
        data(rows * stride) {
    for (int i = 0; from && i < rows; ++i) std::copy_n(from + i * columns, columns, &(*this)(i, 0));
  }
  // A complex entry is held as the block (re im; -im re), which multiplies and transposes like it.
  Dense(int height, int width, const Complex<T>* from) : Dense(2 * height, 2 * width) {
    for (int i = 0; i < rows; i += 2)
      for (int j = 0; j < columns; j += 2, ++from) {
        (*this)(i, j) = (*this)(i + 1, j + 1) = from->re;
        (*this)(i + 1, j) = -((*this)(i, j + 1) = from->im);
      }
  }
  static Dense identity(int n) {
    Dense a(n, n);
    for (int i = 0; i < n; ++i) a(i, i) = 1;
    return a;
  }

  T& operator()(int i, int j) const { return scalars()(i, j); }
  View<T> scalars() const { return {reinterpret_cast<T*>(data.data()), stride * lanes}; }
  View<V> vectors() const { return {data.data(), stride}; }
  V* row(int i) const { return &data[i * stride]; }
  void store(T* to) const {
    for (int i = 0; i < rows; ++i) std::copy_n(&(*this)(i, 0), columns, to + i * columns);
  }
  // Rounding makes a block's two copies differ. Their average, unlike either one, commutes with
  // products, so an ill-conditioned matrix and its inverse stay each other's.
  void store(Complex<T>* to) const {
    const View<T> a = scalars();
    const T half = 0.5;
    for (int i = 0; i < rows; i += 2)
      for (int j = 0; j < columns; j += 2)
        *to++ = {half * a(i, j) + half * a(i + 1, j + 1), half * a(i, j + 1) - half * a(i + 1, j)};
  }
  void add_to(T* sum) const {
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j) *sum++ += (*this)(i, j);
  }

  // this <- keep * this + factor * other
  Dense& mix(T keep, T factor, const Dense& other) {
    for (std::size_t e = 0; e < data.size(); ++e) data[e] = keep * data[e] + factor * other.data[e];
    return *this;
  }
  Dense scaled(T factor) const { return Dense(*this).mix(0, factor, *this); }
  Dense rows_scaled(const T* factors) const {
    Dense result = *this;
    for (int i = 0; i < rows; ++i)
      for (int k = 0; k < span; ++k) result.row(i)[k] *= factors[i];
    return result;
  }
  double dot(const Dense& other) const {
    V sums{};
    for (std::size_t e = 0; e < data.size(); ++e) sums += data[e] * other.data[e];
    return lane_sum(sums);
  }

  Dense operator*(const Dense& b) const { return b.after(scalars(), rows, false); }
  Dense transposed_times(const Dense& b) const {
    return b.after(scalars().transposed(), columns, false);
  }
  // The same where the result is known to be symmetric, in about half the time.
  Dense symmetric_product(const Dense& b) const {
    return std::move(b.after(scalars().transposed(), columns, true).mirror());
  }
  Dense transposed() const {
    Dense t(columns, rows);
    for (int i = 0; i < t.span; ++i)
      for (int j = 0; j < span; ++j) {
        V block[lanes];
        UNROLLED (k, lanes) block[k] = i * lanes + k < rows ? row(i * lanes + k)[j] : V{};
        transpose(block);
        UNROLLED (k, lanes) if (j * lanes + k < columns) t.row(j * lanes + k)[i] = block[k];
      }
    return t;
  }
  Dense symmetric() const { return std::move(transposed().mix(0.5, 0.5, *this)); }
  Dense& mirror() { return mirror_lower(scalars(), rows), *this; }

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
  int stride = 0;
  mutable std::vector<V> data;

  // a this, a panel of columns at a time. With `lower`, what is above a panel's diagonal is left.
  Dense after(View<T> a, int height, bool lower) const {
    Dense c(height, columns);
    for (int left = 0; left < span; left += kBlockColumns) {
      const int top = lower ? left * lanes : 0;
      multiply(c.vectors().from(top, left), a.from(top, 0), vectors().from(0, left), height - top,
               std::min(kBlockColumns, span - left), rows, Write::all);
    }
    return c;
  }
};
