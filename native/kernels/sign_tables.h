// Float rows times random signs, a few non-zeros at a time, where one shuffle can look up a table.
//
// The table holds every signed sum of a group's values, and a nibble of the group's signs picks
// one. Lane l of a vector of signs has those of outputs 32l to 32l + 31, so the sums come out
// transposed. Text has a few columns that most rows share, and their signs are remembered.
// Shuffles and the generator limit the speed about equally. Scratch: the sums, a batch's nibbles,
// and the signs of some columns with their numbers.
#pragma once

#include "rademacher.h"

namespace lowdim {
namespace {

#ifdef __AVX2__

using Words = Vec<std::uint32_t>;
constexpr int kTerms = kLanes<float> == 16 ? 4 : 3;  // Non-zeros in a group.
constexpr int kSignGroups = kSignBatch / 4;          // Groups in a batch.

LOWDIM_INLINE Vec<float> look_up(Vec<float> table, Words places) {
#ifdef __AVX512F__
  return _mm512_permutexvar_ps(__m512i(places), table);
#else
  return _mm256_permutevar8x32_ps(table, __m256i(places));
#endif
}

// Exchanges the bits of `a` outside the mask with those of `b` inside it.
template <int Shift>
LOWDIM_INLINE void exchange(Words& a, Words& b, std::uint32_t mask) {
  const Words moved = (a >> Shift ^ b) & mask;
  b ^= moved, a ^= moved << Shift;
}

class SignCache {
 public:
  SignCache(const Hashed<float>& job, Index n_words, std::uint32_t* memory)
      : keys_(job.seed), job_(job), n_words_(n_words), signs_(memory) {
    columns_ = reinterpret_cast<Index*>(memory + (job.n_cached + kTerms) * n_words);
    for (Index at = 0; at < job.n_cached; ++at) columns_[at] = -1;
  }

  // A column's signs, which leave those in `held` of the group's earlier terms as they are.
  LOWDIM_INLINE const std::uint32_t* of(Index column, const std::uint32_t** held, int term) {
    const Index slot =
        Index(std::uint64_t(column) * 0x9E3779B97F4A7C15 >> 40) & (job_.n_cached - 1);
    std::uint32_t* signs = signs_ + slot * n_words_;
    if (columns_[slot] == column) return signs;
    bool taken = false;
    for (int t = 0; t < term; ++t) taken |= held[t] == signs;
    if (taken) {
      signs = signs_ + (job_.n_cached + term) * n_words_;
    } else {
      columns_[slot] = column;
    }
    for (Index w = 0; 32 * w < job_.out.cols; w += kWords) {
      philox_words(keys_, job_.stream, column, w, signs + w);
    }
    return signs;
  }

 private:
  const RoundKeys keys_;
  const Hashed<float>& job_;
  const Index n_words_;
  std::uint32_t* const signs_;
  Index* columns_;
};

// Returns a group's table. In `nibbles`, vector r of four has the signs of outputs 4i + r.
LOWDIM_INLINE Vec<float> prepare_group(const Hashed<float>& job, SignCache& cache, Index first,
                                       Index count, float scale, std::uint32_t* nibbles) {
  static constexpr unsigned kLanesWithBit[] = {0xaaaa, 0xcccc, 0xf0f0, 0xff00};
  const std::uint32_t* signs[kTerms];
  Vec<float> table = {};
  LOWDIM_UNROLL
  for (int t = 0; t < kTerms; ++t) {
    signs[t] = t == 0 || t < count ? cache.of(job.in.indices[first + t], signs, t) : signs[0];
    const float value = t < count ? job.in.data[first + t] * scale : 0;
    table += with_signs<float>(splat(value), kLanesWithBit[t]);
  }
  for (Index w = 0; 32 * w < job.out.cols; w += kLanes<float>) {
    Words v[4] = {};
    LOWDIM_UNROLL
    for (int t = 0; t < kTerms; ++t) v[t] = load(signs[t] + w);
    exchange<1>(v[0], v[1], 0x55555555), exchange<1>(v[2], v[3], 0x55555555);
    exchange<2>(v[0], v[2], 0x33333333), exchange<2>(v[1], v[3], 0x33333333);
    LOWDIM_UNROLL
    for (int r = 0; r < 4; ++r) store(nibbles + 4 * w + r * kLanes<float>, v[r]);
  }
  return table;
}

// Adds a batch to the sums of 32 vectors of outputs, or starts them.
LOWDIM_INLINE void add_groups(const Vec<float>* tables, int n_groups, const std::uint32_t* nibbles,
                              Index stride, bool starts, float* sums, Prefetcher& ahead) {
  for (int r = 0; r < 4; ++r) {
    ahead.advance<kLanes<float> / 2>();
    Vec<float> v[8] = {};
    for (int g = 0; g < n_groups; ++g) {
      const Words places = load(nibbles + g * stride + r * kLanes<float>);
      LOWDIM_UNROLL
      for (int i = 0; i < 8; ++i) v[i] += look_up(tables[g], places >> 4 * i);
    }
    LOWDIM_UNROLL
    for (int i = 0; i < 8; ++i) {
      float* place = sums + (4 * i + r) * kLanes<float>;
      store(place, starts ? v[i] : v[i] + load(place));
    }
  }
}

LOWDIM_INLINE void write_sums(const float* sums, float* out) {
  for (int bit = 0; bit < 32; bit += kLanes<float>) {
    Vec<float> v[kLanes<float>];
    LOWDIM_UNROLL
    for (int i = 0; i < kLanes<float>; ++i) v[i] = load(sums + (bit + i) * kLanes<float>);
    transpose(v);
    LOWDIM_UNROLL
    for (int l = 0; l < kLanes<float>; ++l) store(out + 32 * l + bit, v[l]);
  }
}

void float_rademacher(const Hashed<float>& job, Slice slice) {
  constexpr int kTile = 32 * kLanes<float>;
  const Index k = job.out.cols, n_words = sign_words(k);
  const float scale = float(1 / __builtin_sqrt(double(k)));
  auto* sums = static_cast<float*>(slice.scratch);
  auto* nibbles = static_cast<std::uint32_t*>(slice.scratch) + 32 * n_words;
  SignCache cache(job, n_words, nibbles + kSignGroups * 4 * n_words);
  for (Index row = slice.begin; row < slice.end; ++row) {
    float* out = job.out[row];
    const Index begin = job.in.indptr[row], end = job.in.indptr[row + 1];
    if (begin == end) clear(out, k);
    Prefetcher ahead = after_row(job.out, row, slice);  // Or the stores would wait for memory.
    for (Index next = begin; next < end;) {
      const bool starts = next == begin;
      Vec<float> tables[kSignGroups];
      int n_groups = 0;
      for (; next < end && n_groups < kSignGroups; next += kTerms, ++n_groups) {
        tables[n_groups] =
            prepare_group(job, cache, next, end - next, scale, nibbles + n_groups * 4 * n_words);
      }
      for (Index at = 0; at < k; at += kTile) {
        add_groups(tables, n_groups, nibbles + at / 8, 4 * n_words, starts, sums + at, ahead);
        if (next < end) continue;
        float edge[kTile];
        write_sums(sums + at, at + kTile <= k ? out + at : edge);
        if (at + kTile > k) copy(out + at, edge, k - at);
      }
    }
  }
}

#else

constexpr Kernel<Hashed<float> > float_rademacher = rademacher<float>;

#endif

}  // namespace
}  // namespace lowdim
