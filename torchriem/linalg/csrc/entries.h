// A matrix's entry is a number or a vector of them, real or complex. These serve all four.
#pragma once

template <class V> struct Complex {
  V re, im;
  Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  Complex operator*(Complex b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  template <class Factor> Complex operator*(Factor x) const { return {re * x, im * x}; }
  void operator*=(V x) { re *= x, im *= x; }
  // These are written so that each product fuses with its sum.
  void add(Complex a, Complex b) {
    re = re + a.re * b.re - a.im * b.im, im = im + a.re * b.im + a.im * b.re;
  }
  void subtract(Complex a, Complex b) {
    re = re - a.re * b.re + a.im * b.im, im = im - a.re * b.im - a.im * b.re;
  }
};

template <class Z> struct EntryTraits {
  using Real = Z;
  template <class V> using Like = V;
};
template <class R> struct EntryTraits<Complex<R>> {
  using Real = R;
  template <class V> using Like = Complex<V>;
};
template <class Z> using Real = typename EntryTraits<Z>::Real;
// Complex<V> if Z is complex, and else V.
template <class Z, class V> using Like = typename EntryTraits<Z>::template Like<V>;
template <class Z> constexpr int kParts = sizeof(Z) / sizeof(Real<Z>);

// Entries as the real numbers that they are stored as.
template <class Z> Real<Z>* parts_of(const Z* entries) {
  return reinterpret_cast<Real<Z>*>(const_cast<Z*>(entries));
}
template <class Z> Real<Z>& real(Z& z) { return *parts_of(&z); }

template <class V> V conj(V x) { return x; }
template <class V> Complex<V> conj(Complex<V> z) { return {z.re, -z.im}; }
template <class V> V squared(V x) { return x * x; }
template <class V> V squared(Complex<V> z) { return z.re * z.re + z.im * z.im; }
template <class V> void make_real(V&) {}
template <class V> void make_real(Complex<V>& z) { z.im = V{}; }
template <class V, class A> void add_product(V& sum, A a, V b) { sum += a * b; }
template <class V> void add_product(Complex<V>& sum, Complex<V> a, Complex<V> b) { sum.add(a, b); }
