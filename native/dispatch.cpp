// Finds out which instruction sets this processor runs.
#include "dispatch.h"

#include <array>

#include "code_jobs.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace lowdim {

extern const Kernels baseline, avx2, avx512;
namespace codes {
extern const CodeKernels baseline, avx2, avx512, avx512vnni, dotprod;
}

#ifdef __x86_64__
struct X86Features {
  bool avx2, avx512, vnni;
};

// __builtin_cpu_supports would need a part of the compiler's run time that Zig leaves empty.
static X86Features x86_features() {
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return {};
  // The system must also save the registers when it switches between threads.
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xE0;
  if (!has(saved, kAvxRegisters) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return {};
#ifdef __APPLE__
  saved |= kAvx512Registers;  // macOS starts to save them when a thread first uses them.
#endif
  const bool is_wide = has(saved, kAvx512Registers) &&
                       has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL);
  return {has(b, bit_AVX2), is_wide, has(c, bit_AVX512VNNI)};
}
#elif defined(__aarch64__)
static bool has_dot_products() {
#if defined(__linux__)
  return getauxval(AT_HWCAP) & HWCAP_ASIMDDP;
#elif defined(__APPLE__)
  return true;  // Every Mac with an ARM processor has them.
#else
  return false;
#endif
}
#endif

const Target* supported_targets() {
  static const auto targets = [] {
    std::array<Target, 5> found{};
    int n = 0;
#ifdef __x86_64__
    if (const X86Features has = x86_features(); has.avx2) {
      if (has.avx512) {
        // VNNI changes the scan of codes alone, so it shares the other kernels.
        if (has.vnni) found[n++] = {"avx512vnni", &avx512, &codes::avx512vnni};
        found[n++] = {"avx512", &avx512, &codes::avx512};
      }
      found[n++] = {"avx2", &avx2, &codes::avx2};
    }
#elif defined(__aarch64__)
    if (has_dot_products()) found[n++] = {"dotprod", &baseline, &codes::dotprod};
#endif
    found[n] = {"baseline", &baseline, &codes::baseline};
    return found;
  }();
  return targets.data();
}

}  // namespace lowdim
