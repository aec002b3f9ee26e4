// The Python entry points. setup.py compiles this file once for each instruction set.
#define Py_LIMITED_API 0x030E0000
#include <Python.h>

#include <deque>
#include <memory>
#include <unordered_map>

#include "operations.h"
#include "processor.h"

namespace {

struct PythonError {};

// Keyword arguments: numbers, and tensors, which are read through their Python methods.
class Keywords final : public Arguments {
 public:
  explicit Keywords(PyObject* keywords) : keywords(keywords) {}
  ~Keywords() {
    for (PyObject* object : owned) Py_DecRef(object);
  }

  bool has(const char* name) override {
    PyObject* const value = PyDict_GetItem(keywords, interned(name));
    return value && value != Py_None;
  }
  double number(const char* name) override {
    const double value = PyFloat_AsDouble(get(name));
    return PyErr_Occurred() ? throw PythonError() : value;
  }

 private:
  PyObject* const keywords;
  std::vector<PyObject*> owned;

  // Names are literals, so their addresses identify them.
  static PyObject* interned(const char* name) {
    static std::unordered_map<const char*, PyObject*> known;
    PyObject*& text = known[name];
    return text || (text = PyUnicode_InternFromString(name)) ? text : throw PythonError();
  }
  PyObject* get(const char* name) {
    PyObject* const value = PyDict_GetItem(keywords, interned(name));
    if (!value) refuse(name, "is missing");
    return value;
  }
  PyObject* keep(PyObject* result) {
    return result ? owned.emplace_back(result) : throw PythonError();
  }
  PyObject* call(PyObject* object, const char* method) {
    return keep(PyObject_CallMethodObjArgs(object, interned(method), nullptr));
  }

  std::vector<Index> shape_of(const char* name) override {
    PyObject* const sizes = keep(PyObject_GetAttr(get(name), interned("shape")));
    if (!PyTuple_Check(sizes)) refuse(name, "is no tensor");
    std::vector<Index> shape(PyTuple_Size(sizes));
    for (std::size_t axis = 0; axis < shape.size(); ++axis)
      shape[axis] = PyLong_AsLongLong(PyTuple_GetItem(sizes, axis));
    return PyErr_Occurred() ? throw PythonError() : shape;
  }
  void* memory_of(const char* name, std::size_t item_size, bool writable) override {
    PyObject *const given = get(name), *const dense = call(given, "contiguous");
    if (writable && dense != given) refuse(name, "is written to, but is not contiguous");
    if (PyLong_AsSize_t(call(dense, "element_size")) != item_size)
      refuse(name, "has the wrong precision");
    void* const memory = PyLong_AsVoidPtr(call(dense, "data_ptr"));
    if (!memory) refuse(name, "has no memory");
    return memory;
  }
};

Index without_the_gil(const Work& work) {
  const std::unique_ptr<PyThreadState, void (*)(PyThreadState*)> restore(PyEval_SaveThread(),
                                                                         PyEval_RestoreThread);
  return work();
}

// Every operation is called as name(entry, threads, **arguments). `place` is its index.
PyObject* run(PyObject* place, PyObject* positional, PyObject* keywords) {
  int entry;
  Keywords arguments(keywords);
  if (!PyArg_ParseTuple(positional, "ii", &entry, &arguments.threads)) return nullptr;
  try {
    if (!keywords || arguments.threads < 1) throw std::invalid_argument("no arguments or threads");
    const Work work = operations()[PyLong_AsLong(place)].prepare(arguments, entry);
    return PyLong_FromLongLong(without_the_gil(work));
  } catch (const PythonError&) {
  } catch (const std::invalid_argument& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  }
  return nullptr;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  if (runs_avx512()) return Py_BuildValue("(sss)", "avx512", "avx2", "baseline");
  if (runs_avx2()) return Py_BuildValue("(ss)", "avx2", "baseline");
  return Py_BuildValue("(s)", "baseline");
}

PyMethodDef methods[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, "What this processor runs, widest first."},
    {},
};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "torchriem kernel", nullptr, -1, methods};

bool add_operation(PyObject* module, std::size_t index) {
  static std::deque<PyMethodDef> definitions;
  const auto function = reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(run));
  definitions.push_back({operations()[index].name, function, METH_VARARGS | METH_KEYWORDS});
  PyObject* const place = PyLong_FromSize_t(index);
  PyObject* const method = place ? PyCFunction_New(&definitions.back(), place) : nullptr;
  const bool added = PyModule_AddObjectRef(module, operations()[index].name, method) == 0;
  Py_DecRef(place), Py_DecRef(method);
  return added;
}

}  // namespace

PyMODINIT_FUNC MODULE_INIT() {
  find_openmp();
  PyObject* const module = PyModule_Create(&definition);
  for (std::size_t index = 0; module && index < operations().size(); ++index)
    if (!add_operation(module, index)) return Py_DecRef(module), nullptr;
  return module;
}
