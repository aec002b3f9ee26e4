// Solves with one mean's Hessian. Twin: `solve` in _spd_mean.py.
#pragma once

#include "mean_sums.h"

template <class E> class Hessian {
  using T = Real<E>;
  using Single = Like<E, float>;
  using Matrix = Dense<T>;
  // Rounding in a product at single precision stays under a tenth of the goal from this far.
  static constexpr double kSingleReach = 2e5;
  static constexpr int kLeastInSingle = 8;  // below it, the copy costs more than it saves

 public:
  Hessian(const Batch& batch, const T* values, const E* rows, const T* weights)
      : batch(batch), values(values), weights(weights), rows(rows) {}

  // Conjugate gradient. The Hessian is at least the identity, so it cannot break down.
  Matrix solve(Matrix residual, double relative_tolerance, bool is_step) {
    const double goal = squared(relative_tolerance) * residual.dot(residual);
    // H[I] = I, and finding that out would take an iteration.
    const Matrix identity = Matrix::identity(residual.rows);
    Matrix solution = identity.scaled(residual.dot(identity) / residual.rows);
    Matrix direction = residual.mix(1, -1, solution);
    double left = residual.dot(residual);
    for (int k = 0; k < 1000 && left > goal; ++k) {
      const Matrix image = times(direction, left < squared(kSingleReach) * goal);
      const double length = left / direction.dot(image), before = left;
      solution.mix(1, length, direction), residual.mix(1, -length, image);
      left = residual.dot(residual);
      direction.mix(left / before, 1, residual);
      if (is_step && left * std::min(1.0, left / before) <= goal)
        return solution.mix(1, length, direction);
    }
    return solution;
  }

 private:
  const Batch batch;
  const T *const values, *const weights;
  const E* const rows;
  std::unique_ptr<float[]> singles;  // the rows, the values and the weights

  Matrix times(const Matrix& direction, bool may_be_single) {
    const int n = batch.n, area = n * n;
    std::vector<E> packed(2 * area);
    direction.store(packed.data());
    if (sizeof(T) == sizeof(float) || !may_be_single || !has_singles()) {
      HessianSum<E>{batch, batch.count, &packed[0], values, rows, weights, &packed[area]}.run();
      return Matrix(n, n, &packed[area]);
    }
    std::vector<Single> narrow(2 * area);
    const T size = std::sqrt(direction.dot(direction));
    T* const wide_parts = parts_of(packed.data());
    float* const parts = parts_of(narrow.data());
    const float* const own_values = &singles[batch.count * area * kParts<E>];
    for (int e = 0; e < area * kParts<E>; ++e) parts[e] = float(wide_parts[e] * (1 / size));
    HessianSum<Single>{batch,      batch.count, &narrow[0], own_values,
                       reinterpret_cast<const Single*>(singles.get()),
                       own_values + batch.count * n, &narrow[area]}
        .run();
    std::copy_n(parts_of(&narrow[area]), area * kParts<E>, wide_parts);
    return Matrix(n, n, packed.data()).scaled(size);
  }

  // Makes the copy at single precision, unless it would not pay or a value is out of its range.
  bool has_singles() {
    const Index n = batch.n, length = n * n * kParts<E>, count = batch.count;
    const auto is_in_range = [](T value) { return value > 1e-30 && value < 1e30; };
    if (singles) return true;
    if (n < kLeastInSingle || !std::all_of(values, values + count * n, is_in_range)) return false;
    singles.reset(new float[count * (length + n + 1)]);
    for_items(batch, [&](int, Index item) {
      return std::copy_n(parts_of(rows) + item * length, length, &singles[item * length]), true;
    });
    std::copy_n(weights, count, std::copy_n(values, count * n, &singles[count * length]));
    return true;
  }
};
