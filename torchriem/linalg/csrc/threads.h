// Runs a task on several threads without linking against torch or OpenMP.
#pragma once

#include <atomic>
#include <cstdio>
#include <cstring>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

// Torch's OpenMP workers spin between operations, so threads of our own would fight them for
// the cores. Where find_openmp() finds that runtime loaded, this runs a task on its whole team.
inline void (*on_openmp_team)(void (*task)(void*), void* data, unsigned, unsigned) = nullptr;

#if defined(_WIN32)
extern "C" __declspec(dllimport) void* GetModuleHandleA(const char*);
extern "C" __declspec(dllimport) void* GetProcAddress(void*, const char*);

// Here torch has Intel's runtime, which lacks GNU's entry point.
inline void find_openmp() {
  using Outlined = void (*)(int*, int*, void (*)(void*), void*);
  static struct {
    int reserved, flags, unused[2];
    const char* source;
  } place{0, 2, {}, ";unknown;unknown;0;0;;"};
  static void (*fork)(void* place, int arguments, Outlined, ...);
  void* const runtime = GetModuleHandleA("libiomp5md.dll");
  if (runtime) fork = reinterpret_cast<decltype(fork)>(GetProcAddress(runtime, "__kmpc_fork_call"));
  if (!fork) return;
  on_openmp_team = [](void (*task)(void*), void* data, unsigned, unsigned) {
    fork(&place, 2, [](int*, int*, void (*own)(void*), void* its) { own(its); }, task, data);
  };
}
#else
#include <dlfcn.h>
#include <pthread.h>

// A child that loads the kernel only after its fork has missed the handler below.
inline bool is_forked_child() {
  constexpr unsigned kForkedWithoutExec = 0x40;  // among the flags of Linux's proc_pid_stat(5)
  char line[1024] = {};
  unsigned flags = 0;
  if (std::FILE* const file = std::fopen("/proc/self/stat", "r")) {
    const char* const name_end = std::fgets(line, sizeof line, file) ? std::strrchr(line, ')') : 0;
    if (name_end) std::sscanf(name_end, ") %*c %*d %*d %*d %*d %*d %u", &flags);
    std::fclose(file);
  }
  return flags & kForkedWithoutExec;
}

// A fork kills the runtime's threads, so a child must not borrow them.
inline void find_openmp() {
  if (is_forked_child()) return;
  on_openmp_team = reinterpret_cast<decltype(on_openmp_team)>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  pthread_atfork(nullptr, nullptr, [] { on_openmp_team = nullptr; });
}
#endif

template <class Work> void on_threads(int count, Work& drain) {
  if (count > 1 && on_openmp_team)
    return on_openmp_team([](void* work) { (*static_cast<Work*>(work))(); }, &drain, 0, 0);
  std::vector<std::thread> helpers;
  try {
    while (int(helpers.size()) < count - 1) helpers.emplace_back(drain);
  } catch (const std::system_error&) {  // no more threads to be had: this one does the rest
  }
  drain();
  for (auto& helper : helpers) helper.join();
}

// The sum of task(0) ... task(count - 1), each called once, however many threads turn up.
template <class Task> long long parallel_sum(int count, Task task) {
  std::atomic<int> next{0};
  std::atomic<long long> sum{0};
  std::atomic<bool> out_of_memory{false};
  auto drain = [&] {
    try {
      for (int index; (index = next++) < count;) sum += task(index);
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  };
  on_threads(count, drain);
  if (out_of_memory) throw std::bad_alloc();
  return sum;
}
