// Normal numbers by the Box-Muller transform: one Philox block gives two.
//
// The logarithm, sine and cosine are series in double, good to a few units in the last place, so
// that they vectorise and owe nothing to the platform's library. Arithmetic limits the speed.
#pragma once

#include "philox.h"

namespace lowdim {
namespace {

constexpr std::uint64_t kOneBits = 0x3ff0000000000000;

// (top 52 bits + 1/2) / 2^52: exact, and strictly between 0 and 1.
LOWDIM_INLINE F64 uniform(U64 bits) { return F64(bits >> 12 | kOneBits) - (1 - 0x1p-53); }

LOWDIM_INLINE F64 logarithm(F64 x) {
  // x = m * 2^e with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
  const U64 biased = (U64(x) + (kOneBits - 0x3fe6a09e667f3bcd)) >> 52;
  const F64 m = F64(U64(x) - (biased << 52) + kOneBits);
  const F64 e = F64(biased | 0x4330000000000000) - (0x1p52 + 1023);
  const F64 s = (m - 1) / (m + 1), s2 = s * s;
  F64 series = {};
  LOWDIM_UNROLL
  for (int n = 21; n > 0; n -= 2) series = series * s2 + 2.0 / n;
  return e * 0.6931471805599453 + s * series;
}

// The cosine and sine of 2 pi u.
LOWDIM_INLINE void turn(F64 u, F64& cosine, F64& sine) {
  const F64 rounded = u * 4 + 0x1.8p52;  // Its lowest bits count whole quarter turns.
  const F64 t = (u * 4 - (rounded - 0x1.8p52)) * 1.5707963267948966, t2 = t * t;
  F64 c = splat(1.0), s = c;
  LOWDIM_UNROLL
  for (int n = 16; n > 0; n -= 2) {
    c = 1 - c * (t2 * (1.0 / (n * (n - 1))));
    s = 1 - s * (t2 * (1.0 / (n * (n + 1))));
  }
  s *= t;
  const U64 quarter = U64(rounded);
  const U64 exchange = (U64(c) ^ U64(s)) & -(quarter & 1);
  cosine = F64(U64(c) ^ exchange ^ ((quarter + 1) & 2) << 62);
  sine = F64(U64(s) ^ exchange ^ (quarter & 2) << 62);
}

template <class T>
void normals(const Draw<T>& job, Slice slice) {
  const RoundKeys keys(job.seed);
  constexpr int kStep = 2 * kBlocks;
  for (Index row = slice.begin; row < slice.end; ++row) {
    for (Index at = 0; at < job.out.cols; at += kStep) {
      const Blocks blocks = philox(keys, job.stream, job.indices[row], at / 2);
      F64 radius = -2 * logarithm(uniform(blocks.low)), x, y;
      for (int l = 0; l < kBlocks; ++l) radius[l] = __builtin_sqrt(radius[l]);
      turn(uniform(blocks.high), x, y);
      x *= radius * job.scale;
      y *= radius * job.scale;
      double both[kStep];
      store(both, shuffle<Interleave<0>>(x, y));
      store(both + kBlocks, shuffle<Interleave<kBlocks / 2>>(x, y));
      T* out = job.out[row] + at;
      if (at + kStep <= job.out.cols) {
        for (int l = 0; l < kStep; ++l) out[l] = T(both[l]);
      } else {
        for (int l = 0; l < job.out.cols - at; ++l) out[l] = T(both[l]);
      }
    }
  }
}

}  // namespace
}  // namespace lowdim
