// Householder reduction of one symmetric matrix, with vectors along its rows.
#pragma once

#include "dense.h"

// A = Q T Q^T, where T is tridiagonal and Q a product of reflectors I - tau v v^T.
template <class T> class Reduction {
  using V = Wide<T>;
  static constexpr int lanes = kLanes<V>;
  const int n;
  Dense<T> a;  // at the end, reflector i is in row i
  std::vector<T> tau, beside;  // the latter: each row's sum left of its diagonal block

 public:
  std::vector<T> d, e;

  explicit Reduction(Dense<T> matrix)
      : n(matrix.rows), a(std::move(matrix)), tau(n), beside(n), d(n), e(n) {
    const Dense<T> work(3, n);
    const V* v = work.row(0);  // a <- a - v p^T - p v^T is still to be done
    V *const p = work.row(1), *const next = work.row(2);
    for (int i = n - 1; i >= 0; --i) {
      V* const u = a.row(i);
      const int span = i / lanes + 1;
      const T vi = at(v, i), pi = at(p, i);
      for (int k = 0; k < span; ++k) u[k] = u[k] - vi * p[k] - pi * v[k];
      d[i] = a(i, i);
      if (i == 0) break;
      std::fill(&a(i, i), &a(i, a.span * lanes), T(0));
      make_reflector(i);
      update_and_multiply(i, v, p, u, next);
      const T along = T(0.5) * tau[i] * dot(next, u, span);
      for (int k = 0; k < span; ++k) p[k] = tau[i] * (next[k] - along * u[k]);
      v = u;
    }
  }

  // Q^T. Q is formed a panel of columns at a time, by four reflectors at once.
  Dense<T> basis() const {
    const Dense<T> q = Dense<T>::identity(n), overlaps(n, 4);
    for (int i = 1; i < n; ++i)
      for (int back = 1; back < 4 && back < i; ++back)
        overlaps(i, back) = dot(a.row(i), a.row(i - back), i / lanes + 1);
    in_blocks<kBlockColumns>(q.span, [&](auto span, int left) {
      const auto reflect_panel = [&](auto count, int first) {
        reflect<decltype(count)::value, decltype(span)::value>(q.vectors().from(0, left), first,
                                                               overlaps.scalars());
      };
      int first = left * lanes + 1;
      for (; first + 4 <= n; first += 4) reflect_panel(std::integral_constant<int, 4>{}, first);
      for (; first < n; ++first) reflect_panel(std::integral_constant<int, 1>{}, first);
    });
    return q.transposed();
  }

 private:
  static T& at(const V* vectors, int i) { return reinterpret_cast<T*>(const_cast<V*>(vectors))[i]; }
  static T dot(const V* x, const V* y, int span) {
    V sum{};
    for (int k = 0; k < span; ++k) sum += x[k] * y[k];
    return lane_sum(sum);
  }

  void make_reflector(int i) {
    V* const v = a.row(i);
    const T head = std::exchange(a(i, i - 1), 0), tail = dot(v, v, i / lanes + 1);
    const bool reflects = tail > Limits<V>::min() / Limits<V>::epsilon();
    const T length = std::copysign(std::sqrt(head * head + tail), head);
    const T shrink = reflects ? 1 / (head + length) : 0;
    tau[i] = reflects ? (head + length) / length : 0, e[i - 1] = reflects ? -length : head;
    for (int k = 0; k <= i / lanes; ++k) v[k] *= shrink;
    a(i, i - 1) = 1;
  }

  // One pass over the first rows of a: a <- a - v p^T - p v^T, and then product = a u.
  // It keeps the lower triangle, and the whole of each square block on the diagonal.
  void update_and_multiply(int size, const V* v, const V* p, const V* u, V* product) {
    constexpr int tallest = kBlockColumns == 4 ? 4 : 2;
    std::fill_n(product, a.span, V{});
    in_blocks<tallest>(size, [&](auto tall, int top) {
      constexpr int height = decltype(tall)::value;
      const View<V> rows = a.vectors().from(top, 0);
      V sum[height] = {}, own_v[height], own_p[height], own_u[height];
      UNROLLED (r, height) {
        own_v[r] = at(v, top + r) - V{}, own_p[r] = at(p, top + r) - V{};
        own_u[r] = at(u, top + r) - V{};
      }
      const auto take = [&](int k, V across) {
        const V vk = v[k], pk = p[k];
        V column = product[k];
        UNROLLED (r, height) {
          const V entry = rows(r, k) = rows(r, k) - own_v[r] * pk - own_p[r] * vk;
          sum[r] += entry * across, column += entry * own_u[r];
        }
        product[k] = column;
      };
      for (int k = 0; k < top / lanes; ++k) take(k, u[k]);
      take(top / lanes, V{});
      UNROLLED (r, height) beside[top + r] = lane_sum(sum[r]);
    });
    for (int j = 0; j < size; ++j) at(product, j) += beside[j];
    std::fill(&at(product, size), &at(product, a.span * lanes), T(0));
  }

  // `overlaps` has each reflector's products with the three before it.
  template <int Count, int Span> void reflect(View<V> panel, int first, View<T> overlaps) const {
    const View<T> v = a.scalars().from(first, 0);
    const int depth = first + Count - 1;
    V along[Count][Span];
    multiply_block<Count, Span>(View<V>{along[0], Span}, v, panel, depth, false);
    UNROLLED (r, Count)
      UNROLLED (s, Span) {
        UNROLLED (earlier, Count)
          if (earlier < r) along[r][s] -= overlaps(first + r, r - earlier) * along[earlier][s];
        along[r][s] *= tau[first + r];
      }
    for (int k = 0; k < depth; ++k) {
      V entries[Span];
      UNROLLED (s, Span) entries[s] = panel(k, s);
      UNROLLED (r, Count)
        UNROLLED (s, Span) entries[s] -= v(r, k) * along[r][s];
      UNROLLED (s, Span) panel(k, s) = entries[s];
    }
  }
};
