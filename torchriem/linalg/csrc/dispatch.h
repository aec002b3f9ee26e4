// Gives a job to its workers, at the vector width that suits it.
#pragma once

#include "congruence_worker.h"
#include "threads.h"
#include "tile_worker.h"

template <class Worker> Index run_workers(const Job& job) {
  return parallel_sum(job.threads, [&](int thread) { return Worker(job, thread).run(); });
}

// Half-width vectors serve work that would leave half of the lanes idle.
template <template <class> class Worker, class T> Index run_width(const Job& job, Index useful) {
  using Wide = typename VectorOf<T, kVectorBytes>::type;
  using Narrow = typename VectorOf<T, std::max(16, kVectorBytes / 2)>::type;
  return useful <= kLanes<Narrow> ? run_workers<Worker<Narrow>>(job)
                                  : run_workers<Worker<Wide>>(job);
}

// Returns how many matrices failed.
template <class T> Index run_job(const Job& job) {
  if (job.operation >= kCongruence) return run_width<CongruenceWorker, T>(job, job.m);
  return run_width<TileWorker, T>(job, (job.count + job.threads - 1) / job.threads);
}
