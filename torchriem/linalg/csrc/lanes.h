// Arithmetic on tiles. A tile is a matrix of SIMD vectors; lane k of every vector
// belongs to matrix k of the batch, so scalar algorithms vectorise as they stand.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kBlockColumns = 4;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kBlockColumns = 3;  // 16 registers hold a 4 x 3 block
#else
constexpr int kVectorBytes = 16, kBlockColumns = 2;
#endif

// A short loop that is unrolled early enough for the arrays it indexes to stay in registers.
#define UNROLLED(index, count) \
  _Pragma("GCC unroll 16") for (int index = 0; index < int{count}; ++index)

template <class T, int Bytes> struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class V> using Scalar = std::decay_t<decltype(V{}[0])>;
template <class V> using Bits = decltype(V{} < V{});
template <class V> using Limits = std::numeric_limits<Scalar<V>>;
template <class V> constexpr int kLanes = sizeof(V) / sizeof(Scalar<V>);

template <class V> V splat(double x) { return Scalar<V>(x) - V{}; }
template <class V> V load_unaligned(const Scalar<V>* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
template <class V> void store_unaligned(Scalar<V>* to, V v) { std::memcpy(to, &v, sizeof v); }
template <class V> V vmin(V a, V b) { return a < b ? a : b; }
template <class V> V vmax(V a, V b) { return a > b ? a : b; }
template <class V> V vabs(V a) { return V(Bits<V>(a) & ~Bits<V>(splat<V>(-0.0))); }
template <class V> V with_sign_of(V magnitude, V sign) {
  return V(Bits<V>(magnitude) | (Bits<V>(sign) & Bits<V>(splat<V>(-0.0))));
}
template <class V> Scalar<V> lane_sum(V a) {
  if constexpr (kLanes<V> == 2) {
    return a[0] + a[1];
  } else {
    typename VectorOf<Scalar<V>, sizeof(V) / 2>::type halves[2];
    std::memcpy(halves, &a, sizeof a);
    return lane_sum(halves[0] + halves[1]);
  }
}
template <class V> V vsqrt(V a) {
  V root;
  for (int k = 0; k < kLanes<V>; ++k) root[k] = std::sqrt(a[k]);
  return root;
}

// 1 / sqrt(a). AVX-512's estimate and one refinement take half the time of a root and a division.
template <class V> V inverse_sqrt(V a) {
  using T = Scalar<V>;
#if defined(__AVX512F__)
  V y;
  if constexpr (sizeof(T) == 4 && sizeof(V) == 64) y = _mm512_maskz_rsqrt14_ps(-1, a);
  if constexpr (sizeof(T) == 8 && sizeof(V) == 64) y = _mm512_maskz_rsqrt14_pd(-1, a);
  if constexpr (sizeof(T) == 4 && sizeof(V) == 32) y = _mm256_rsqrt14_ps(a);
  if constexpr (sizeof(T) == 8 && sizeof(V) == 32) y = _mm256_rsqrt14_pd(a);
  const V e = T(1) - (a * y) * y;
  if constexpr (sizeof(T) == 4) return y + (T(0.5) * y) * e;
  return y + (y * e) * ((T(0.5) + T(0.375) * e) + (e * e) * (T(5. / 16) + T(35. / 128) * e));
#else
  return T(1) / vsqrt(a);
#endif
}

// atanh(z) / z, accurate to rounding for |z| <= kSeriesReach.
constexpr double kSeriesReach = 0.1716;
template <class V> V atanh_ratio(V z) {
  constexpr int terms = sizeof(Scalar<V>) == 4 ? 5 : 10;
  V sum{};
  for (int k = terms - 1; k >= 0; --k) sum = sum * (z * z) + Scalar<V>(1.0 / (2 * k + 1));
  return sum;
}

// log x = octaves * ln 2 + rest. Differences of the two parts lose nothing to the scale of x.
template <class V> void split_log(V x, V& octaves, V& rest) {
  using T = Scalar<V>;
  constexpr int mantissa = Limits<V>::digits - 1;
  const auto subnormal = x < Limits<V>::min();
  x = subnormal ? x * T(0x1p60) : x;
  const Bits<V> exponent = (Bits<V>(x) - Bits<V>(splat<V>(M_SQRT1_2))) >> mantissa;
  const V near_one = V(Bits<V>(x) - exponent * (Scalar<Bits<V>>(1) << mantissa));
  const V z = (near_one - T(1)) / (near_one + T(1));
  octaves = __builtin_convertvector(exponent, V) - (subnormal ? splat<V>(60) : V{});
  rest = T(2) * z * atanh_ratio(z);
}

template <class T> struct View {
  T* data;
  Index row_stride, column_stride = 1;
  T& operator()(Index i, Index j) const { return data[i * row_stride + j * column_stride]; }
  View from(Index i, Index j) const { return {&(*this)(i, j), row_stride, column_stride}; }
  View transposed() const { return {data, column_stride, row_stride}; }
};

// Calls body(size, start) over [0, count), with a size <= Most known at compile time.
template <int Most, class Body> inline void in_blocks(int count, Body body, int start = 0) {
  for (; start + Most <= count; start += Most) body(std::integral_constant<int, Most>{}, start);
  if constexpr (Most > 1) in_blocks<Most - 1>(count, body, start);
}

enum class Write { all, lower, add };

template <int Height, int Span, class V, class A>
inline void multiply_block(View<V> c, View<A> a, View<V> b, int depth, bool add) {
  V sum[Height][Span];
  UNROLLED (r, Height)
    UNROLLED (s, Span) sum[r][s] = add ? c(r, s) : V{};
  for (int k = 0; k < depth; ++k)
    UNROLLED (r, Height)
      UNROLLED (s, Span) sum[r][s] += a(r, k) * b(k, s);
  UNROLLED (r, Height)
    UNROLLED (s, Span) c(r, s) = sum[r][s];
}

// c = a b. Entries of a are vectors (a tile) or scalars (one matrix, b's rows in vectors).
template <class V, class A>
void multiply(View<V> c, View<A> a, View<V> b, int rows, int columns, int depth, Write write) {
  if constexpr (!std::is_same_v<A, V>) {  // four sums would each wait for their last addition
    if (columns == 1)
      return in_blocks<8>(rows, [&](auto height, int i) {
        multiply_block<decltype(height)::value, 1>(c.from(i, 0), a.from(i, 0), b, depth,
                                                   write == Write::add);
      });
  }
  in_blocks<4>(rows, [&](auto height, int i) {
    in_blocks<kBlockColumns>(write == Write::lower ? i + height : columns, [&](auto span, int j) {
      multiply_block<decltype(height)::value, decltype(span)::value>(
          c.from(i, j), a.from(i, 0), b.from(0, j), depth, write == Write::add);
    });
  });
}

template <class V> void mirror_lower(View<V> a, int n) {
  for (int i = 1; i < n; ++i)
    for (int j = 0; j < i; ++j) a(j, i) = a(i, j);
}

template <class V> void symmetrise(View<V> a, int n) {
  const Scalar<V> half = 0.5;
  for (int i = 1; i < n; ++i)
    for (int j = 0; j < i; ++j) a(j, i) = a(i, j) = half * a(i, j) + half * a(j, i);
}

// Lower triangle of a <- t^T a t.
template <class V> void congruence(View<V> a, View<V> t, View<V> spare, int n) {
  multiply(spare, a, t, n, n, n, Write::all);
  multiply(a, t.transposed(), spare, n, n, n, Write::lower);
}

template <int Offset, class V, int... K> V interleave(V a, V b, std::integer_sequence<int, K...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (Offset + K / 2 + K % 2 * kLanes<V>)...);
#else
  return __builtin_shuffle(a, b, Bits<V>{(Offset + K / 2 + K % 2 * kLanes<V>)...});
#endif
}

// Transposes a square block of vectors in log2(lanes) rounds of interleaving.
template <class V, int Rounds = kLanes<V>>
__attribute__((always_inline)) inline void transpose(V (&block)[kLanes<V>]) {
  constexpr int half = kLanes<V> / 2;
  constexpr auto lanes = std::make_integer_sequence<int, kLanes<V>>{};
  V mixed[kLanes<V>];
  UNROLLED (k, half) {
    mixed[2 * k] = interleave<0>(block[k], block[k + half], lanes);
    mixed[2 * k + 1] = interleave<half>(block[k], block[k + half], lanes);
  }
  UNROLLED (k, kLanes<V>) block[k] = mixed[k];
  if constexpr (Rounds > 2) transpose<V, Rounds / 2>(block);
}

// Entry e of array k moves to lane k of tile[slots[e]]. The last block overlaps the one before.
template <class V> void gather(V* tile, const int* slots, Scalar<V>* const* arrays, int length) {
  constexpr int lanes = kLanes<V>;
  if (length < lanes) {
    for (int e = 0; e < length; ++e)
      for (int k = 0; k < lanes; ++k) tile[slots[e]][k] = arrays[k][e];
    return;
  }
  for (int next = 0; next < length; next += lanes) {
    const int e = std::min(next, length - lanes);
    V block[lanes];
    UNROLLED (k, lanes) block[k] = load_unaligned<V>(arrays[k] + e);
    transpose(block);
    UNROLLED (k, lanes) tile[slots[e + k]] = block[k];
  }
}

// The inverse of gather.
template <class V>
void scatter(const V* tile, const int* slots, Scalar<V>* const* arrays, int length) {
  constexpr int lanes = kLanes<V>;
  if (length < lanes) {
    for (int k = 0; k < lanes; ++k)
      for (int e = 0; e < length; ++e) arrays[k][e] = tile[slots[e]][k];
    return;
  }
  for (int next = 0; next < length; next += lanes) {
    const int e = std::min(next, length - lanes);
    V block[lanes];
    UNROLLED (k, lanes) block[k] = tile[slots[e + k]];
    transpose(block);
    UNROLLED (k, lanes) store_unaligned(arrays[k] + e, block[k]);
  }
}
