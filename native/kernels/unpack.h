// From bit planes to levels: a block of rows as bytes for the scan, or one row as floats.
//
// Planes become level numbers by transposing bits, which limits the speed; a byte shuffle then
// looks the levels up. No search is needed: a subset depends on the last four path bits alone.
#pragma once

#include "trellis.h"

namespace lowdim {
namespace {

using Bytes = Vec<std::uint8_t>;

// table[numbers], for numbers below 16.
LOWDIM_INLINE Bytes shuffle_bytes(const std::uint8_t* table, Bytes numbers) {
#if defined(__AVX512F__)
  const __m128i entries = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
  return Bytes(_mm512_shuffle_epi8(_mm512_broadcast_i32x4(entries), __m512i(numbers)));
#elif defined(__AVX2__)
  const __m128i entries = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
  return Bytes(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(entries), __m256i(numbers)));
#elif defined(__aarch64__)
  return Bytes(vqtbl1q_u8(vld1q_u8(table), uint8x16_t(numbers)));
#else
  std::uint8_t lanes[kBytes];
  store(lanes, numbers);
  for (std::uint8_t& lane : lanes) lane = table[lane];
  return load(lanes);
#endif
}

template <int Bits>
LOWDIM_INLINE Bytes levels_of(const std::uint8_t* levels, Bytes numbers) {
  if constexpr (Bits == 7) return numbers;  // 256 rising bytes are 0 to 255.
  if constexpr (Bits <= 3) return shuffle_bytes(levels, numbers);
  const Bytes low = numbers & 15;
  Bytes out = shuffle_bytes(levels, low);
  LOWDIM_UNROLL
  for (int first = 16; first < 2 << Bits && first < 128; first += 16) {
    out =
        Vec<std::int8_t>(numbers) >= std::int8_t(first) ? shuffle_bytes(levels + first, low) : out;
  }
  return out;
}

// The bits of a where `mask` is set, and else those of b.
LOWDIM_INLINE U32 select_bits(std::uint32_t mask, U32 a, U32 b) { return ((a ^ b) & mask) ^ b; }

// Afterwards, bit p of each byte of v[t] is what bit t of that byte of v[p] was.
template <int Distance = 1>
LOWDIM_INLINE void transpose_bits(U32 (&v)[8]) {
  if constexpr (Distance < 8) {
    constexpr std::uint32_t mask = Distance == 1   ? 0x55555555
                                   : Distance == 2 ? 0x33333333
                                                   : 0x0f0f0f0f;
    LOWDIM_UNROLL
    for (int at = 0; at < 8; ++at) {
      if (at & Distance) continue;
      const U32 a = v[at], b = v[at + Distance];
      v[at] = select_bits(mask, a, b << Distance);
      v[at + Distance] = select_bits(mask, a >> Distance, b);
    }
    transpose_bits<2 * Distance>(v);
  }
}

// The levels of a unit's coordinates, from its words and the path bits of the unit before.
template <int Bits>
LOWDIM_INLINE void unit_levels(const std::uint8_t* levels, U32 before, const U32* words,
                               U32 (&v)[8]) {
  subset_planes(words[0], before, v[0], v[1]);
  LOWDIM_UNROLL
  for (int plane = 2; plane < 8; ++plane) v[plane] = plane <= Bits ? words[plane - 1] : U32{};
  transpose_bits(v);
  LOWDIM_UNROLL
  for (int t = 0; t < 8; ++t) v[t] = U32(levels_of<Bits>(levels, Bytes(v[t])));
}

template <int Bits>
struct Width {
  static constexpr int bits = Bits;
};

template <class Function>
LOWDIM_INLINE void with_width(int bits, Function function) {
  switch (bits) {
    case 1:
      return function(Width<1>{});
    case 2:
      return function(Width<2>{});
    case 3:
      return function(Width<3>{});
    case 4:
      return function(Width<4>{});
    case 5:
      return function(Width<5>{});
    case 6:
      return function(Width<6>{});
    default:
      return function(Width<7>{});
  }
}

// Units [first, last) of some rows of a block, as plain bytes.
template <int Rows>
void unpack(const Layout& layout, Index first, Index last, const std::uint32_t* block,
            std::uint32_t* tile) {
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    const Index begin = max<Index>(0, first - segment.first_unit);
    const Index end = min(segment.n_units, last - segment.first_unit);
    if (begin >= end) continue;
    with_width(segment.bits, [&](auto width) {
      constexpr int bits = decltype(width)::bits;
      std::uint8_t levels[max(16, 2 << bits)];  // A copy, which no store can alias.
      copy(levels, segment.levels, sizeof levels);
      const std::uint32_t* in = block + (segment.first_word + begin * bits) * kBlock;
      std::uint32_t* out = tile + (segment.first_unit + begin) * 8 * kBlock;
      const Index next_block = layout.n_words * kBlock;
      for (Index unit = begin; unit < end; ++unit, in += bits * kBlock, out += 8 * kBlock) {
        _Pragma("GCC unroll 1") for (int row = 0; row < Rows; row += kLanes<float>) {
          U32 words[bits], v[8];
          LOWDIM_UNROLL
          for (int word = 0; word < bits; ++word) {
            words[word] = in_register(load(in + word * kBlock + row));
            if (Rows == kBlock) prefetch_at(in + word * kBlock + row, next_block);
          }
          const U32 before = unit ? in_register(load(in - bits * kBlock + row)) : U32{};
          unit_levels<bits>(levels, before, words, v);
          LOWDIM_UNROLL
          for (int t = 0; t < 8; ++t) store(out + t * kBlock + row, v[t]);
        }
      }
    });
  }
}

// One row's decoded values, before its own scale. Here the lanes hold the units of a segment.
// `out` needs room for kUnit values beyond the last.
void decode_row(const Layout& layout, const std::uint32_t* words, Index stride, float* out) {
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    const float middle = 0.5f * float(segment.top), scale = segment.scale;
    for (Index first = 0; first < segment.n_units; first += kLanes<float>) {
      const int count = int(min<Index>(kLanes<float>, segment.n_units - first));
      const std::uint32_t* in = words + (segment.first_word + first * segment.bits) * stride;
      auto word = [&](int plane) {
        std::uint32_t lanes[kLanes<float>] = {};
        for (int l = !first && plane < 0; l < count; ++l)
          lanes[l] = in[(l * segment.bits + plane) * stride];
        return load(lanes);
      };
      U32 v[8] = {}, planes[8] = {};
      for (int plane = 0; plane < segment.bits; ++plane) v[plane] = planes[plane] = word(plane);
      if (segment.bits != kPlainBits) {
        const U32 before = word(-segment.bits);
        with_width(segment.bits, [&](auto width) {
          unit_levels<decltype(width)::bits>(segment.levels, before, planes, v);
        });
      }
      std::uint32_t quads[8][kLanes<float>];
      for (int t = 0; t < 8; ++t) store(quads[t], v[t]);
      for (int l = 0; l < count; ++l) {
        float* __restrict to = out + segment.first + (first + l) * kUnit;
        std::uint32_t unit[8];
        for (int t = 0; t < 8; ++t) unit[t] = quads[t][l];
        for (int byte = 0; byte < 4; ++byte) {
          for (int t = 0; t < 8; ++t) {
            to[8 * byte + t] = (float(std::int32_t(unit[t] >> 8 * byte & 255)) - middle) * scale;
          }
        }
      }
    }
  }
}

void decode(const Decode& job, Slice slice) {
  auto* values = static_cast<float*>(slice.scratch);
  for (Index at = slice.begin; at < slice.end; ++at) {
    decode_row(job.layout, job.words[at], 1, values);
    const Index head = job.layout.head_coordinates;
    job.squares[at][1] = squared_length(values + head, job.layout.n_coordinates - head);
    job.squares[at][0] = squared_length(values, head) + job.squares[at][1];
    if (job.out.cols) copy(job.out[at], values, job.out.cols);
  }
}

}  // namespace
}  // namespace lowdim
