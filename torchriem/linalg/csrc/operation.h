// What an operation is: a struct template over the type of an entry, with
//   static Op parse(Arguments&)   naming each argument and the shape that it must have, and
//   Index run() const             returning how many matrices failed.
// OPERATION(name, Op) makes it a function of the module, which takes those keywords.
// HERMITIAN_OPERATION does the same for one that takes complex entries too.
#pragma once

#include <functional>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <vector>

#include "products.h"

struct Batch {
  int threads, n;
  Index count;  // matrices
};

class Arguments {
 public:
  // A shape's first number stands for all the batch axes together.
  using Shape = std::initializer_list<Index>;
  int threads = 1;

  virtual bool has(const char* name) = 0;
  virtual double number(const char* name) = 0;
  template <class T> const T* input(const char* name, Shape shape) {
    return static_cast<const T*>(checked(name, shape, sizeof(T), false));
  }
  template <class T> T* output(const char* name, Shape shape) {
    return static_cast<T*>(checked(name, shape, sizeof(T), true));
  }

  // The length of an array's axis, counted from the end as -1, -2, ...
  Index length(const char* name, int axis) {
    const std::vector<Index> shape = shape_of(name);
    if (int(shape.size()) < -axis || shape.end()[axis] < 1)
      refuse(name, "is empty or lacks an axis");
    return shape.end()[axis];
  }
  // Of an array (..., n, any).
  Batch batch_like(const char* name) {
    const std::vector<Index> shape = shape_of(name);
    const int n = int(length(name, -2));
    Index count = 1;
    for (std::size_t axis = 0; axis + 2 < shape.size(); ++axis) count *= shape[axis];
    if (count < 1) refuse(name, "is empty");
    return {threads, n, count};
  }
  // How many consecutive matrices of the batch share each matrix of this array.
  Index group_for(const char* name, const Batch& batch) {
    const Index groups = batch_like(name).count;
    if (batch.count % groups) refuse(name, "does not divide the batch");
    return batch.count / groups;
  }

 protected:
  ~Arguments() = default;
  virtual std::vector<Index> shape_of(const char* name) = 0;
  // Contiguous, and alive for as long as this object is.
  virtual void* memory_of(const char* name, std::size_t item_size, bool writable) = 0;
  [[noreturn]] static void refuse(const char* name, const char* fault) {
    throw std::invalid_argument(std::string("the kernel's argument ") + name + " " + fault);
  }

 private:
  void* checked(const char* name, Shape wanted, std::size_t item_size, bool writable) {
    const std::vector<Index> shape = shape_of(name);
    const Index batch_axes = Index(shape.size()) - Index(wanted.size() - 1);
    Index count = 1;
    for (Index axis = 0; axis < batch_axes; ++axis) count *= shape[axis];
    if (batch_axes < 0 || count != *wanted.begin() ||
        !std::equal(wanted.begin() + 1, wanted.end(), shape.begin() + batch_axes))
      refuse(name, "has the wrong shape");
    return memory_of(name, item_size, writable);
  }
};

// Parsing reads the caller's objects. What it returns touches only their memory.
using Work = std::function<Index()>;
enum Entry { kFloat, kDouble, kComplexFloat, kComplexDouble };
struct Operation {
  const char* name;
  Work (*prepare)(Arguments&, int entry);
};

inline std::vector<Operation>& operations() {
  static std::vector<Operation> all;
  return all;
}
template <class Op> Work parsed(Arguments& arguments) {
  return [op = Op::parse(arguments)] { return op.run(); };
}
template <template <class> class Op, bool TakesComplex> Work prepare(Arguments& in, int entry) {
  if (entry == kFloat) return parsed<Op<float>>(in);
  if (entry == kDouble) return parsed<Op<double>>(in);
  if constexpr (TakesComplex) {
    if (entry == kComplexFloat) return parsed<Op<Complex<float>>>(in);
    if (entry == kComplexDouble) return parsed<Op<Complex<double>>>(in);
  }
  throw std::invalid_argument("this operation of the kernel does not take such entries");
}
#define LISTED(name, ...) \
  inline const bool name##_is_listed = (operations().push_back({#name, __VA_ARGS__}), true)
#define OPERATION(name, Op) LISTED(name, prepare<Op, false>)
#define HERMITIAN_OPERATION(name, Op) LISTED(name, prepare<Op, true>)

// The half-open share of `total` items that falls to one thread.
inline std::pair<Index, Index> share_of(Index total, int thread, int threads) {
  return {total * thread / threads, total * (thread + 1) / threads};
}

// Calls body(V{}) at half the vector width if that covers what is useful, and else at the full one.
// Complex entries always take the full one, which halves their share of the build.
template <class E, class Body> Index at_width(Index useful, Body body) {
  if constexpr (kParts<E> == 1)
    if (useful <= kLanes<Narrow<E>>) return body(Narrow<E>{});
  return body(Wide<Real<E>>{});
}

// Each thread sums into its own copy of `sum`, which keeps the result reproducible.
template <class T, class Body> Index summed_over(int threads, T* sum, Index size, Body body) {
  std::vector<T> parts(threads * size);
  const Index failures = body(parts.data());
  std::copy_n(parts.data(), size, sum);
  for (int thread = 1; thread < threads; ++thread)
    for (Index e = 0; e < size; ++e) sum[e] = sum[e] + parts[thread * size + e];
  return failures;
}
