// What Python asks of the kernel. Arrays are contiguous and unused ones are null;
// _kernel.py says what each operation reads and writes.
#pragma once

#include "lanes.h"

enum Operation {
  kEigh, kDecompose, kLogarithm, kCompose, kLoewner, kLogLoewner, kHessian, kScreen,
  kCongruence, kCongruenceGradient,
  kNewtonMean, kFlowMean, kUnitSteps, kSolveHessian,
};

struct Job {
  int operation, is_double, threads, n;
  long long count;      // matrices in the batch
  long long group = 1;  // consecutive matrices that share one entry of `shared` and one sum
  std::uintptr_t x = 0, shared = 0, weights = 0, values = 0, vectors = 0, extra = 0, out = 0;
  int m = 0;  // columns of a congruence's shared matrix, or the most steps of a mean
  double floor = 0, trace_floor = 0, diagonal_cap = 0, asymmetry = 0;  // of kScreen
  double tolerance = 0, floor_reach = 0;  // of a mean; under floor_reach, rounding's floor will do
};

// The half-open share of `total` items that falls to one thread.
inline std::pair<Index, Index> share_of(Index total, int thread, int threads) {
  return {total * thread / threads, total * (thread + 1) / threads};
}
