// From bit planes to levels: a block of rows as bytes for the scan, or one row as floats.
//
// Planes become level numbers by transposing bits, which limits the speed; a byte shuffle then
// looks the levels up. No search is needed: a subset depends on the last four path bits alone.
#pragma once

#include "trellis.h"

namespace lowdim {
namespace {

using Bytes = Vec<std::uint8_t>;

// In each 16 bytes: tables[numbers], for numbers below 16.
LOWDIM_INLINE Bytes shuffle_bytes(Bytes tables, Bytes numbers) {
#if defined(__AVX512F__)
  return Bytes(_mm512_shuffle_epi8(__m512i(tables), __m512i(numbers)));
#elif defined(__AVX2__)
  return Bytes(_mm256_shuffle_epi8(__m256i(tables), __m256i(numbers)));
#elif defined(__aarch64__)
  return Bytes(vqtbl1q_u8(uint8x16_t(tables), uint8x16_t(numbers)));
#else
  std::uint8_t table[kBytes], lanes[kBytes];
  store(table, tables), store(lanes, numbers);
  for (std::uint8_t& lane : lanes) lane = table[lane & 15];
  return load(lanes);
#endif
}

// Likewise with one table for all.
LOWDIM_INLINE Bytes shuffle_bytes(const std::uint8_t* table, Bytes numbers) {
#if defined(__AVX2__)
  const __m128i entries = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
#endif
#if defined(__AVX512F__)
  return shuffle_bytes(Bytes(_mm512_broadcast_i32x4(entries)), numbers);
#elif defined(__AVX2__)
  return shuffle_bytes(Bytes(_mm256_broadcastsi128_si256(entries)), numbers);
#else
  return shuffle_bytes(load(table), numbers);
#endif
}

// Adds `value` to byte l if bit l of `bits` is set.
LOWDIM_INLINE Bytes add_where(Bytes bytes, std::uint64_t bits, std::uint8_t value) {
#if defined(__AVX512F__)
  const __m512i all = __m512i(bytes);
  return Bytes(_mm512_mask_add_epi8(all, bits, all, _mm512_set1_epi8(char(value))));
#else
  const U64 selector = U64{} + 0x8040201008040201;
  U64 places = {};
  for (int l = 0; l < kLanes<double>; ++l) places[l] = 0x0101010101010101 * l;
  const Bytes spread = shuffle_bytes(Bytes(U32{} + std::uint32_t(bits)), Bytes(places));
  return bytes + (Bytes((spread & Bytes(selector)) == Bytes(selector)) & value);
#endif
}

// As many bytes as a vector has floats.
LOWDIM_INLINE Vec<float> load_as_floats(const std::uint8_t* bytes) {
#if defined(__AVX512F__)
  return to_floats(
      I32(_mm512_cvtepu8_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes)))));
#elif defined(__AVX2__)
  return to_floats(
      I32(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(bytes)))));
#else
  return to_floats(I32{bytes[0], bytes[1], bytes[2], bytes[3]});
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

// Calls function(unit, levels) for units [begin, end) of a segment, for one vector of a block's
// rows.
template <class Function>
LOWDIM_INLINE void for_each_unit(const Segment& segment, Index begin, Index end,
                                 const std::uint32_t* block, Function function) {
  with_width(segment.bits, [&](auto width) __attribute__((always_inline)) {
    constexpr int bits = decltype(width)::bits;
    std::uint8_t table[max(16, 2 << bits)];  // A copy, which no store can alias.
    copy(table, segment.levels, sizeof table);
    const std::uint32_t* in = block + (segment.first_word + begin * bits) * kBlock;
    for (Index unit = begin; unit < end; ++unit, in += bits * kBlock) {
      U32 words[bits], levels[8];
      LOWDIM_UNROLL
      for (int word = 0; word < bits; ++word) words[word] = load(in + word * kBlock);
      unit_levels<bits>(table, unit ? load(in - bits * kBlock) : U32{}, words, levels);
      function(unit, levels);
    }
  });
}

// Units [first, last) of some rows of a block, as plain bytes.
template <int Rows>
void unpack(const Layout& layout, Index first, Index last, const std::uint32_t* block,
            std::uint32_t* tile) {
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    const Index begin = max<Index>(0, first - segment.first_unit);
    const Index end = min(segment.n_units, last - segment.first_unit);
    _Pragma("GCC unroll 1") for (int row = 0; row < Rows && begin < end; row += kLanes<float>) {
      std::uint32_t* out = tile + (segment.first_unit + begin) * 8 * kBlock + row;
      for_each_unit(segment, begin, end, block + row,
                    [&](Index, const U32(&levels)[8]) __attribute__((always_inline)) {
                      LOWDIM_UNROLL
                      for (int t = 0; t < 8; ++t, out += kBlock) store(out, levels[t]);
                    });
    }
  }
}

// One row's values in one segment, with a coordinate in each byte of a vector.
template <int Bits>
LOWDIM_INLINE void decode_segment(const Segment& segment, const std::uint32_t* words,
                                  float* __restrict out) {
  constexpr int kUnits = max(1, kBytes / kUnit);  // In one vector.
  const float middle = 0.5f * float(segment.top), scale = segment.scale;
  std::uint32_t before = 0;
  for (Index unit = 0; unit < segment.n_units; unit += kUnits) {
    std::uint64_t planes[Bits + 1] = {};  // Of the levels' numbers.
    LOWDIM_UNROLL
    for (int at = 0; at < kUnits; ++at) {
      const std::uint32_t* in = words + min(unit + at, segment.n_units - 1) * Bits;
      std::uint32_t low, high;
      subset_planes(in[0], before, low, high), before = in[0];
      LOWDIM_UNROLL
      for (int plane = 0; plane <= Bits; ++plane)
        planes[plane] |= std::uint64_t{plane > 1 ? in[max(plane, 1) - 1]
                                       : plane   ? high
                                                 : low}
                         << kUnit * at;
    }
    LOWDIM_UNROLL
    for (int first = 0; first < kUnits * kUnit; first += kBytes) {
      Bytes numbers = {};
      LOWDIM_UNROLL
      for (int plane = 0; plane <= Bits; ++plane)
        numbers = add_where(numbers, planes[plane] >> first, std::uint8_t(1 << plane));
      std::uint8_t levels[kBytes];
      store(levels, levels_of<Bits>(segment.levels, numbers));
      LOWDIM_UNROLL
      for (int at = 0; at < kBytes; at += kLanes<float>)
        store(out + unit * kUnit + first + at, (load_as_floats(levels + at) - middle) * scale);
    }
  }
}

// Word t of a unit of plain bytes holds its coordinates t, 8 + t, 16 + t and 24 + t.
LOWDIM_INLINE void decode_plain(const Segment& segment, const std::uint32_t* words,
                                float* __restrict out) {
  const float middle = 0.5f * float(segment.top), scale = segment.scale;
  for (Index unit = 0; unit < segment.n_units; ++unit, words += 8, out += kUnit) {
    for (int byte = 0; byte < 4; ++byte) {
      for (int t = 0; t < 8; ++t)
        out[8 * byte + t] = (float(std::int32_t(words[t] >> 8 * byte & 255)) - middle) * scale;
    }
  }
}

// One row's decoded values, before its own scale. `out` needs room for 2 * kUnit more.
void decode_row(const Layout& layout, const std::uint32_t* words, float* out) {
  if (layout.segments[0].bits == kPlainBits) return decode_plain(layout.segments[0], words, out);
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    with_width(segment.bits, [&](auto width) __attribute__((always_inline)) {
      decode_segment<decltype(width)::bits>(segment, words + segment.first_word,
                                            out + segment.first);
    });
  }
}

void decode(const Decode& job, Slice slice) {
  auto* values = static_cast<float*>(slice.scratch);
  for (Index at = slice.begin; at < slice.end; ++at) {
    decode_row(job.layout, job.words[at], values);
    const Index m = job.layout.n_coordinates, head = job.layout.head_coordinates;
    const double tail = squared_length(values + head, m - head),
                 scale = exact_scale_of(job.scalars[at]);
    job.lengths[0][at] = float(scale * __builtin_sqrt(squared_length(values, head) + tail));
    job.lengths[1][at] = float(scale * __builtin_sqrt(tail));
    if (job.out.cols) copy(job.out[at], values, m);
  }
}

}  // namespace
}  // namespace lowdim
