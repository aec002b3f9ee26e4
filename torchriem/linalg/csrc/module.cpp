// The Python entry points. setup.py compiles this file once for each instruction set.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "adam.h"
#include "mean_solver.h"

namespace {

template <class T> Index run_any(const Job& job) {
  try {
    if (job.operation >= kAdamPlain) return !Adam<T>(job).run();
    return job.operation >= kNewtonMean ? run_means<T>(job) : run_job<T>(job);
  } catch (const std::bad_alloc&) {
    return -1;
  }
}

PyObject* run(PyObject*, PyObject* arguments) {
  Job job;
  if (!PyArg_ParseTuple(arguments, "iiiiLLkkkkkkk|idddd", &job.operation, &job.is_double,
                        &job.threads, &job.n, &job.count, &job.group, &job.x, &job.shared,
                        &job.weights, &job.values, &job.vectors, &job.extra, &job.out, &job.m,
                        &job.numbers[0], &job.numbers[1], &job.numbers[2], &job.numbers[3]))
    return nullptr;
  Index failures;
  Py_BEGIN_ALLOW_THREADS failures = job.is_double ? run_any<double>(job) : run_any<float>(job);
  Py_END_ALLOW_THREADS return failures < 0 ? PyErr_NoMemory() : PyLong_FromLongLong(failures);
}

// Inside the team LAPACK keeps to one thread, so large matrices can be spread over the threads.
PyObject* call_in_team(PyObject*, PyObject* arguments) {
  PyObject* task;
  int count;
  if (!PyArg_ParseTuple(arguments, "Oi", &task, &count)) return nullptr;
  Py_BEGIN_ALLOW_THREADS parallel_sum(count, [&](int index) {
    const PyGILState_STATE state = PyGILState_Ensure();
    PyObject* result = PyObject_CallFunction(task, "i", index);
    result ? Py_DecRef(result) : PyErr_Clear();
    PyGILState_Release(state);
    return 0;
  });
  Py_END_ALLOW_THREADS Py_RETURN_NONE;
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
    {"call_in_team", call_in_team, METH_VARARGS, "Call task(0) ... task(count - 1) in parallel."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "What this processor runs, widest first."},
    {},
};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "torchriem kernel", nullptr, -1, methods};

}  // namespace

PyMODINIT_FUNC MODULE_INIT() {
  find_openmp();
  return PyModule_Create(&definition);
}
