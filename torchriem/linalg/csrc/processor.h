// Which instruction sets this processor and its operating system run.
#pragma once

#if defined(__x86_64__)
#include <cpuid.h>

// The system must also save the wider registers when it switches tasks.
inline bool runs(unsigned extended_features, unsigned saved_registers) {
  constexpr unsigned basics = bit_OSXSAVE | bit_AVX | bit_FMA;
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basics) != basics) return false;
  __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  return (a & saved_registers) == saved_registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) &&
         (b & extended_features) == extended_features;
}
inline bool runs_avx2() { return runs(bit_AVX2, 0x06); }
inline bool runs_avx512() {
  return runs(bit_AVX2 | bit_AVX512F | bit_AVX512DQ | bit_AVX512VL, 0xe6);
}
#else
inline bool runs_avx2() { return false; }
inline bool runs_avx512() { return false; }
#endif
