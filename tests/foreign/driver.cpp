// The kernel without Python, for a system on which the tests cannot run: it serves their calls
// over its standard streams. tests/foreign/remote.py is the other end.
#include <iostream>
#include <map>

#include "../../torchriem/linalg/csrc/operations.h"

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
extern "C" __declspec(dllimport) void* LoadLibraryA(const char*);
#endif

// A line "name rank" with the number, at rank -1, or the shape and the count of bytes that follow.
class Received final : public Arguments {
  struct Value {
    double number = 0;
    std::vector<Index> shape;
    std::vector<char> bytes;
    bool is_written = false;
  };
  std::map<std::string, Value> values;

  Value& get(const char* name) {
    if (!has(name)) refuse(name, "is missing");
    return values[name];
  }
  std::vector<Index> shape_of(const char* name) override { return get(name).shape; }
  void* memory_of(const char* name, std::size_t item_size, bool writable) override {
    Value& value = get(name);
    for (const Index length : value.shape) item_size *= length;
    if (item_size != value.bytes.size()) refuse(name, "has the wrong precision");
    value.is_written = writable;
    return value.bytes.data();
  }

 public:
  explicit Received(int count) {
    for (std::string name, number; count--;) {
      Index rank, size;
      std::cin >> name >> rank;
      Value& value = values[name];
      if (rank < 0) {
        std::cin >> number, value.number = std::stod(number);
        continue;
      }
      for (; rank--; value.shape.push_back(size)) std::cin >> size;
      std::cin >> size, std::cin.ignore(), value.bytes.resize(size);
      std::cin.read(value.bytes.data(), size);
    }
  }
  bool has(const char* name) override { return values.count(name); }
  double number(const char* name) override { return get(name).number; }

  void send_outputs() const {
    for (const auto& [name, value] : values)
      if (value.is_written)
        (std::cout << name << '\n').write(value.bytes.data(), value.bytes.size());
  }
};

// On Windows, an argument names an OpenMP runtime to load first, as torch would have.
int main(int count, char** words) {
#ifdef _WIN32
  _setmode(0, _O_BINARY), _setmode(1, _O_BINARY);
  if (count > 1) LoadLibraryA(words[1]);
#endif
  find_openmp();
  if (count > 1 && !on_openmp_team) return 1;
  std::ios::sync_with_stdio(false);
  std::string name;
  for (int entry, threads, arguments; std::cin >> name >> entry >> threads >> arguments;) {
    Received in(arguments);
    in.threads = threads;
    for (const Operation& operation : operations()) {
      if (name != operation.name) continue;
      try {
        const Index failures = operation.prepare(in, entry)();
        in.send_outputs(), std::cout << "failures " << failures << std::endl;
      } catch (const std::invalid_argument& error) {
        std::cout << "error " << error.what() << std::endl;
      }
    }
  }
}
