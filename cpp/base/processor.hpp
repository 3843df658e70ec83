// The instruction sets that this processor has and that its operating system saves the registers of.
// CMake runs this too, to choose the modules to build.
#pragma once

#include <string>
#include <vector>

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace qef {

// From narrowest to widest. __builtin_cpu_supports would need a runtime library that clang-cl does not link.
inline std::vector<std::string> cpu_instruction_sets() {
  std::vector<std::string> names{"baseline"};
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6;
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return names;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has(saved, kYmmState) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return names;
  names.emplace_back("avx2");
  if (has(saved, kZmmState) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL))
    names.emplace_back("avx512");
#endif
  return names;
}

}  // namespace qef
