// Finds out which instruction sets this processor runs.
#include "dispatch.h"

#include <array>

#include "code_jobs.h"

#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace lowdim {

extern const Kernels baseline, avx2, avx512;
namespace codes {
extern const CodeKernels baseline, avx2, avx512, avx512vnni, dotprod;
}

#ifdef __aarch64__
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
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
          __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
        // VNNI changes the scan of codes alone, so it shares the other kernels.
        if (__builtin_cpu_supports("avx512vnni")) {
          found[n++] = {"avx512vnni", &avx512, &codes::avx512vnni};
        }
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
