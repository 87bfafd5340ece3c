// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), the source of all randomness here.
//
// The key is the seed. The counter is (block, stream, low half of index, high half of index), and
// gives words 4 * block to 4 * block + 3 of the sequence (seed, stream, index). Multiplier
// throughput limits the speed.
#pragma once

#include "simd.h"

namespace lowdim {
namespace {

constexpr int kBlocks = kLanes<std::uint64_t>;  // Blocks that one call computes.
constexpr int kWords = 4 * kBlocks;

struct Blocks {
  U64 low, high;  // A lane a block: words 0 and 1, and words 2 and 3.
};

// What each round adds of the seed. A kernel makes this once, since that costs half a call.
struct RoundKeys {
  U64 low[10], high[10];
  LOWDIM_INLINE explicit RoundKeys(std::uint64_t seed) {
    for (std::uint64_t round = 0; round < 10; ++round) {
      low[round] = U64{} + (seed + round * 0x9E3779B9u);
      high[round] = U64{} + ((seed >> 32) + round * 0xBB67AE85u);
    }
  }
};

LOWDIM_INLINE Blocks philox(const RoundKeys& keys, std::uint32_t stream, std::uint64_t index,
                            std::uint64_t first_block) {
  // Each word sits in the low half of a lane. The high halves are ignored until the end.
  U64 c0 = U64{} + first_block, c1 = U64{} + stream, c2 = U64{} + index, c3 = c2 >> 32;
  U64 lane = {};
  for (int l = 0; l < kBlocks; ++l) lane[l] = l;
  c0 += lane;
  LOWDIM_UNROLL
  for (int round = 0; round < 10; ++round) {
    const U64 p0 = multiply_halves(c0, U64{} + 0xD2511F53u);
    const U64 p1 = multiply_halves(c2, U64{} + 0xCD9E8D57u);
    c0 = (p1 >> 32) ^ (c1 ^ keys.low[round]);
    c2 = (p0 >> 32) ^ (c3 ^ keys.high[round]);
    c1 = p1;
    c3 = p0;
  }
  return {(c0 & 0xffffffffu) | c1 << 32, (c2 & 0xffffffffu) | c3 << 32};
}

// Writes kWords words of a sequence, from word `first`, a multiple of four.
LOWDIM_INLINE void philox_words(const RoundKeys& keys, std::uint32_t stream, std::uint64_t index,
                                Index first, std::uint32_t* out) {
  const Blocks blocks = philox(keys, stream, index, first / 4);
  store(out, shuffle<Interleave<0>>(blocks.low, blocks.high));
  store(out + kWords / 2, shuffle<Interleave<kBlocks / 2>>(blocks.low, blocks.high));
}

void words(const Draw<std::uint32_t>& job, Slice slice) {
  const RoundKeys keys(job.seed);
  for (Index row = slice.begin; row < slice.end; ++row) {
    for (Index at = 0; at < job.out.cols; at += kWords) {
      std::uint32_t some[kWords];
      philox_words(keys, job.stream, job.indices[row], at, some);
      copy(job.out[row] + at, some, min<Index>(kWords, job.out.cols - at));
    }
  }
}

}  // namespace
}  // namespace lowdim
