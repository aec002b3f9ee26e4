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

constexpr double kLogTwo = 0.6931471805599453094, kRootHalf = 0.7071067811865475244;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kBlockColumns = 4;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kBlockColumns = 3;  // 16 registers hold a 4 x 3 block
#else
constexpr int kVectorBytes = 16, kBlockColumns = 2;
#endif

#define OUT_OF_LINE __attribute__((noinline))
// A short loop that is unrolled early enough for the arrays it indexes to stay in registers.
#define UNROLLED(index, count) \
  _Pragma("GCC unroll 16") for (int index = 0; index < int{count}; ++index)

template <class T, int Bytes> struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T> using Wide = typename VectorOf<T, kVectorBytes>::type;
template <class T> using Narrow = typename VectorOf<T, std::max(16, kVectorBytes / 2)>::type;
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
  const Bits<V> exponent = (Bits<V>(x) - Bits<V>(splat<V>(kRootHalf))) >> mantissa;
  const V near_one = V(Bits<V>(x) - exponent * (Scalar<Bits<V>>(1) << mantissa));
  const V z = (near_one - T(1)) / (near_one + T(1));
  octaves = __builtin_convertvector(exponent, V) - (subnormal ? splat<V>(60) : V{});
  rest = T(2) * z * atanh_ratio(z);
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
