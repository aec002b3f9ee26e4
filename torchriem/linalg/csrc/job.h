// What Python asks of the kernel. Arrays are contiguous and unused ones are null;
// _kernel.py says what each operation reads and writes.
#pragma once

#include "lanes.h"

enum Operation {
  kEigh,
  kDecompose,
  kLogarithm,
  kCompose,
  kLoewner,
  kLogLoewner,
  kHessian,
  kScreen,
  kRoot,
  kRootLoewner,
  kCongruence,
  kCongruenceGradient,
  kNewtonMean,
  kFlowMean,
  kUnitSteps,
  kMeanGradient,
  kAdamPlain,
  kAdamStiefel,
  kAdamSpd,
};

struct Job {
  int operation, is_double, threads, n;
  long long count;  // matrices in the batch
  long long group;  // consecutive matrices that share one entry of `shared` and one sum
  std::uintptr_t x, shared, weights, values, vectors, extra, out;
  int m = 0;  // columns of a matrix that is not square, or the most steps of a mean
  double numbers[4] = {};
};

template <class T> T* address(std::uintptr_t place) { return reinterpret_cast<T*>(place); }

// The half-open share of `total` items that falls to one thread.
inline std::pair<Index, Index> share_of(Index total, int thread, int threads) {
  return {total * thread / threads, total * (thread + 1) / threads};
}
