// Vectors of the target's own width, and the few operations that need an intrinsic to be fast.
#pragma once

#include <cstdint>
#include <utility>

#include "../jobs.h"

#if defined(__x86_64__)
// GCC 12 warns about the deliberately undefined vectors inside its own AVX-512 header.
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "random bits are read as little-endian");

#define LOWDIM_INLINE inline __attribute__((always_inline))
#define LOWDIM_UNROLL _Pragma("GCC unroll 32")

namespace lowdim {
namespace {

// kLive is how many vectors a kernel can hold in registers with room left to compute.
#if defined(__AVX512F__)
constexpr int kBytes = 64, kLive = 16;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kLive = 8;
#elif defined(__aarch64__)
constexpr int kBytes = 16, kLive = 16;
#else
constexpr int kBytes = 16, kLive = 8;
#endif

template <class T>
constexpr int kLanes = kBytes / sizeof(T);

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T, int N = kLanes<T>>
using Vec = typename VectorOf<T, N>::type;
using U64 = Vec<std::uint64_t>;
using F64 = Vec<double>;

template <class T>
constexpr T min(T a, T b) {
  return b < a ? b : a;
}

template <class T>
constexpr T max(T a, T b) {
  return a < b ? b : a;
}

template <class T>
LOWDIM_INLINE Vec<T> load(const T* from) {
  Vec<T> v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <class T, class V>
LOWDIM_INLINE void store(T* to, V v) {
  __builtin_memcpy(to, &v, sizeof v);
}

// The same bits as another type of their size.
template <class To, class From>
LOWDIM_INLINE To bits_as(From bits) {
  To value;
  __builtin_memcpy(&value, &bits, sizeof value);
  return value;
}

template <class T>
LOWDIM_INLINE void copy(T* to, const T* from, Index count) {
  __builtin_memcpy(to, from, count * sizeof(T));
}

template <class T>
LOWDIM_INLINE void clear(T* to, Index count) {
  __builtin_memset(to, 0, count * sizeof(T));
}

// Hides where a vector came from, so that the compiler neither reloads, fuses nor reorders it.
template <class V>
LOWDIM_INLINE V in_register(V v) {
#if defined(__x86_64__)
  asm("" : "+v"(v));
#elif defined(__aarch64__)
  asm("" : "+w"(v));
#else
  asm("" : "+m"(v));
#endif
  return v;
}

template <class T>
LOWDIM_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

template <class T>
LOWDIM_INLINE Vec<T> gather(const T* from, const std::int32_t* places) {
#ifdef __AVX512F__
  if constexpr (sizeof(T) == 4) return _mm512_i32gather_ps(_mm512_loadu_si512(places), from, 4);
#endif
  Vec<T> v = {};
  for (int l = 0; l < kLanes<T>; ++l) v[l] = from[places[l]];
  return v;
}

// As many values as a vector of doubles holds, as doubles.
template <class T>
LOWDIM_INLINE F64 load_doubles(const T* from) {
  if constexpr (sizeof(T) == 8) {
    return load(from);
  } else {
#if defined(__AVX512F__)
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return F64{from[0], from[1]};
#endif
  }
}

// Bit l is set if lane l is at least `floor`.
LOWDIM_INLINE unsigned lanes_at_least(Vec<float> v, float floor) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(v, splat(floor), _CMP_GE_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps(__m256(v >= splat(floor)));
#elif defined(__x86_64__)
  return _mm_movemask_ps(__m128(v >= splat(floor)));
#else
  const auto bits = (v >= splat(floor)) & Vec<std::int32_t>{1, 2, 4, 8};
  return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

// Lane l of the result is lane Pick::at(l) of a followed by b.
template <class Pick, class V, int... L>
LOWDIM_INLINE V shuffle(V a, V b, std::integer_sequence<int, L...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::at(L)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::at(L)...});
#endif
}

template <class Pick, class V>
LOWDIM_INLINE V shuffle(V a, V b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, sizeof a / sizeof a[0]>{});
}

template <int Distance>
struct Partner {
  static constexpr int at(int l) { return l ^ Distance; }
};

// Of two vectors' runs of Distance lanes, the even ones or the odd ones, taken in turns.
template <int Distance, bool Odd>
struct AlternateRuns {
  static constexpr int at(int l) {
    return (Odd ? l | Distance : l & ~Distance) + (l & Distance ? kLanes<float> : 0);
  }
};

template <int Distance = kLanes<float> / 2>
LOWDIM_INLINE void transpose(Vec<float> (&v)[kLanes<float>]) {
  LOWDIM_UNROLL
  for (int pair = 0; pair < kLanes<float> / 2; ++pair) {
    const int i = pair / Distance * 2 * Distance + pair % Distance;
    const Vec<float> a = v[i], b = v[i + Distance];
    v[i] = shuffle<AlternateRuns<Distance, false>>(a, b),
    v[i + Distance] = shuffle<AlternateRuns<Distance, true>>(a, b);
  }
  if constexpr (Distance > 1) transpose<Distance / 2>(v);
}

template <class T, int Distance = kLanes<T> / 2>
LOWDIM_INLINE T sum_lanes(Vec<T> v) {
  if constexpr (Distance > 0) {
    return sum_lanes<T, Distance / 2>(v + shuffle<Partner<Distance>>(v, v));
  } else {
    return v[0];
  }
}

template <int Distance = kLanes<float> / 2>
LOWDIM_INLINE float largest_lane(Vec<float> v) {
  if constexpr (Distance > 0) {
    const Vec<float> other = shuffle<Partner<Distance>>(v, v);
    return largest_lane<Distance / 2>(v > other ? v : other);
  } else {
    return v[0];
  }
}

LOWDIM_INLINE Vec<float> magnitudes(Vec<float> v) {
  return Vec<float>(Vec<std::uint32_t>(v) & 0x7fffffff);
}

// Lanes First, First + 2, ... of two vectors.
template <int First>
struct EveryOther {
  static constexpr int at(int l) { return First + 2 * l; }
};

template <class T>
LOWDIM_INLINE double squared_length(const T* values, Index count) {
  F64 even = {}, odd = {};
  Index c = 0;
  for (; c + 2 * kLanes<double> <= count; c += 2 * kLanes<double>) {
    const F64 a = load_doubles(values + c), b = load_doubles(values + c + kLanes<double>);
    even += a * a;
    odd += b * b;
  }
  double sum = sum_lanes<double>(even + odd);
  for (; c < count; ++c) sum += double(values[c]) * values[c];
  return sum;
}

// Lanes First, First + 1, ... of two vectors of 64-bit lanes, taken in turns.
template <int First>
struct Interleave {
  static constexpr int at(int l) { return First + l / 2 + l % 2 * kLanes<double>; }
};

template <class T>
struct SignTable {
  alignas(kBytes) T rows[1 << kLanes<T>][kLanes<T>] = {};
  constexpr SignTable() {
    for (int bits = 0; bits < 1 << kLanes<T>; ++bits) {
      for (int l = 0; l < kLanes<T>; ++l) rows[bits][l] = bits >> l & 1 ? -1 : 1;
    }
  }
};

// Negates lane l of v where bit l of `bits` is set.
template <class T>
LOWDIM_INLINE Vec<T> with_signs(Vec<T> v, unsigned bits) {
#ifdef __AVX512F__
  if constexpr (sizeof(T) == 4) {
    return _mm512_mask_blend_ps(__mmask16(bits), v, -v);
  } else {
    return _mm512_mask_blend_pd(__mmask8(bits), v, -v);
  }
#else
  static constexpr SignTable<T> table;
  return v * load(table.rows[bits & ((1u << kLanes<T>)-1)]);
#endif
}

// Fetches a stretch of memory into the second-level cache, a little at a time.
struct Prefetcher {
  const char *at, *end;
  template <int Lines>
  LOWDIM_INLINE void advance() {
    if (end - at < 64 * Lines) return;
    LOWDIM_UNROLL
    for (int line = 0; line < Lines; ++line) __builtin_prefetch(at + 64 * line, 0, 2);
    at += 64 * Lines;
  }
};

// Fetches the next row of a slice, if there is one.
template <class T>
LOWDIM_INLINE Prefetcher after_row(const Matrix<T>& rows, Index row, Slice slice) {
  const auto* next = reinterpret_cast<const char*>(rows[min(row + 1, slice.end - 1)]);
  return {next, next + (row + 1 < slice.end ? rows.cols * sizeof(T) : 0)};
}

// Prefetches the word `ahead` of another, which may lie beyond the array.
LOWDIM_INLINE void prefetch_at(const std::uint32_t* word, Index ahead) {
  __builtin_prefetch(
      reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(word) + 4 * ahead), 0, 2);
}

// The 64-bit products of the low halves of a's and b's lanes.
LOWDIM_INLINE U64 multiply_halves(U64 a, U64 b) {
#if defined(__AVX512F__)
  return U64(_mm512_mul_epu32(__m512i(a), __m512i(b)));
#elif defined(__AVX2__)
  return U64(_mm256_mul_epu32(__m256i(a), __m256i(b)));
#elif defined(__x86_64__)
  return U64(_mm_mul_epu32(__m128i(a), __m128i(b)));
#elif defined(__aarch64__)
  return U64(vmull_u32(vmovn_u64(uint64x2_t(a)), vmovn_u64(uint64x2_t(b))));
#else
  return (a & 0xffffffff) * (b & 0xffffffff);
#endif
}

}  // namespace
}  // namespace lowdim
