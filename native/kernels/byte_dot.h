// Sums of products of unsigned and signed bytes, four to a 32-bit lane.
//
// A lane's sum starts at first_sums(zero, low, high), so that the level `zero` counts as 0. `low`
// is the sum of the query's first two bytes over all steps, and `high` that of its others.
//
// Without an instruction for this, each lane keeps two 16-bit sums, which takes a third fewer
// instructions than widening every product. The sums may wrap on the way: queries are scaled so
// that the final ones fit, and so that no pair of products saturates. Every target thus gives the
// same integers.
#pragma once

#include "trellis.h"

namespace lowdim {
namespace {

#ifdef __AVX512VNNI__

LOWDIM_INLINE std::int32_t first_sums(std::int32_t zero, std::int32_t low, std::int32_t high) {
  return -zero * (low + high);
}
LOWDIM_INLINE U32 add_products(U32 sums, U32 levels, U32 query) {
  // With the intrinsic, GCC copies and spills the sums.
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(levels), "vm"(query));
  return sums;
}
LOWDIM_INLINE I32 total_of(U32 sums) { return I32(sums); }
LOWDIM_INLINE U32 add_sums(U32 a, U32 b) { return a + b; }

#elif defined(__ARM_FEATURE_DOTPROD)

// The instruction takes two signed bytes. So the levels go in less 128, and the sum starts higher.
LOWDIM_INLINE std::int32_t first_sums(std::int32_t zero, std::int32_t low, std::int32_t high) {
  return (128 - zero) * (low + high);
}
LOWDIM_INLINE U32 add_products(U32 sums, U32 levels, U32 query) {
  return U32(vdotq_s32(int32x4_t(sums), int8x16_t(levels ^ 0x80808080), int8x16_t(query)));
}
LOWDIM_INLINE I32 total_of(U32 sums) { return I32(sums); }
LOWDIM_INLINE U32 add_sums(U32 a, U32 b) { return a + b; }

#else

LOWDIM_INLINE std::int32_t first_sums(std::int32_t zero, std::int32_t low, std::int32_t high) {
  return std::int32_t((std::uint32_t(-zero * low) & 0xffff) | std::uint32_t(-zero * high) << 16);
}

LOWDIM_INLINE U32 add_products(U32 sums, U32 levels, U32 query) {
#if defined(__AVX512F__)
  return U32(U16(sums) + U16(_mm512_maddubs_epi16(__m512i(levels), __m512i(query))));
#elif defined(__AVX2__)
  return U32(U16(sums) + U16(_mm256_maddubs_epi16(__m256i(levels), __m256i(query))));
#else
  using I16 = Vec<std::int16_t>;
  const U16 even = U16(I16(U16(query) << 8) >> 8), odd = U16(I16(query) >> 8);
  return U32(U16(sums) + (U16(levels) & 255) * even + (U16(levels) >> 8) * odd);
#endif
}

LOWDIM_INLINE I32 total_of(U32 sums) {
#if defined(__AVX512F__)
  return I32(_mm512_madd_epi16(__m512i(sums), _mm512_set1_epi16(1)));
#elif defined(__AVX2__)
  return I32(_mm256_madd_epi16(__m256i(sums), _mm256_set1_epi16(1)));
#else
  return (I32(sums << 16) >> 16) + (I32(sums) >> 16);
#endif
}

LOWDIM_INLINE U32 add_sums(U32 a, U32 b) { return U32(U16(a) + U16(b)); }

#endif

// The same with a 32-bit sum, for two sets of signed bytes of up to kWideTop. One set goes through
// `as_wide_levels`, and the sum starts at `wide_start` of the total of the other.
#if defined(__AVX512VNNI__) || defined(__ARM_FEATURE_DOTPROD)
constexpr int kWideTop = 127;
LOWDIM_INLINE U32 as_wide_levels(U32 bytes) { return bytes ^ 0x80808080; }
LOWDIM_INLINE std::int32_t wide_start(std::int32_t total) { return first_sums(128, total, 0); }
LOWDIM_INLINE U32 add_wide_products(U32 sums, U32 levels, U32 query) {
  return add_products(sums, levels, query);
}
#else
constexpr int kWideTop = 90;  // Two products of 180 and 90 fit 16 bits.
LOWDIM_INLINE U32 as_wide_levels(U32 bytes) { return U32(Vec<std::uint8_t>(bytes) + kWideTop); }
LOWDIM_INLINE std::int32_t wide_start(std::int32_t total) { return -kWideTop * total; }
LOWDIM_INLINE U32 add_wide_products(U32 sums, U32 levels, U32 query) {
  return sums + U32(total_of(add_products(U32{}, levels, query)));
}
#endif

// Each lane holds two 16-bit integers. Adds the sum of their products.
LOWDIM_INLINE U32 add_pair_products(U32 sums, U32 a, U32 b) {
#if defined(__AVX512VNNI__)
  asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "vm"(b));
  return sums;
#elif defined(__AVX512F__)
  return sums + U32(_mm512_madd_epi16(__m512i(a), __m512i(b)));
#elif defined(__AVX2__)
  return sums + U32(_mm256_madd_epi16(__m256i(a), __m256i(b)));
#elif defined(__aarch64__)
  const int32x4_t low = vmull_s16(vget_low_s16(int16x8_t(a)), vget_low_s16(int16x8_t(b)));
  return sums + U32(vpaddq_s32(low, vmull_high_s16(int16x8_t(a), int16x8_t(b))));
#else
  return sums + U32((I32(a << 16) >> 16) * (I32(b << 16) >> 16)) +
         U32((I32(a) >> 16) * (I32(b) >> 16));
#endif
}

}  // namespace
}  // namespace lowdim
