// The Python entry points. setup.py compiles this file once for each instruction set.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "congruence_worker.h"
#include "threads.h"
#include "tile_worker.h"

namespace {

// Returns the number of failed matrices, or -1 when memory ran out.
template <class Worker> Index run_workers(const Job& job) {
  std::atomic<Index> failures{0};
  std::atomic<bool> out_of_memory{false};
  in_parallel(job.threads, [&](int thread) {
    try {
      failures += Worker(job, thread).run();
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  });
  return out_of_memory ? -1 : failures.load();
}

// Half-width vectors serve work that would leave half of the lanes idle.
template <template <class> class Worker, class T> Index run_width(const Job& job, Index useful_lanes) {
  using Wide = typename VectorOf<T, kVectorBytes>::type;
  using Narrow = typename VectorOf<T, std::max(16, kVectorBytes / 2)>::type;
  return useful_lanes <= kLanes<Narrow> ? run_workers<Worker<Narrow>>(job)
                                        : run_workers<Worker<Wide>>(job);
}

template <class T> Index run_job(const Job& job) {
  if (job.operation >= kCongruence) return run_width<CongruenceWorker, T>(job, job.m);
  return run_width<TileWorker, T>(job, (job.count + job.threads - 1) / job.threads);
}

PyObject* run(PyObject*, PyObject* arguments) {
  Job job;
  if (!PyArg_ParseTuple(arguments, "iiiiLLkkkkkkk|idddd", &job.operation, &job.is_double,
                        &job.threads, &job.n, &job.count, &job.group, &job.x, &job.shared,
                        &job.weights, &job.values, &job.vectors, &job.extra, &job.out, &job.m,
                        &job.floor, &job.trace_floor, &job.diagonal_cap, &job.asymmetry))
    return nullptr;
  Index failures;
  Py_BEGIN_ALLOW_THREADS
  failures = job.is_double ? run_job<double>(job) : run_job<float>(job);
  Py_END_ALLOW_THREADS
  return failures < 0 ? PyErr_NoMemory() : PyLong_FromLongLong(failures);
}

PyObject* instruction_sets(PyObject*, PyObject*) {
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    return Py_BuildValue("(sss)", "avx512", "avx2", "baseline");
  if (avx2) return Py_BuildValue("(ss)", "avx2", "baseline");
#endif
  return Py_BuildValue("(s)", "baseline");
}

PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "Run one job and return how many matrices failed."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "What this processor runs, widest first."},
    {},
};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "torchriem kernel", nullptr, -1, methods};

}  // namespace

PyMODINIT_FUNC MODULE_INIT() {
  find_openmp();
  return PyModule_Create(&definition);
}
