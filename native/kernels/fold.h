// Folds a wide row into a few slots, a block at a time (projections/block_hadamard.py says why).
//
// A block stays in the first-level cache, and the next one is prefetched meanwhile. Its buffer has
// a spare vector after each run, so that the later passes do not crowd a few cache sets. Vector
// adds and memory limit the speed about equally. Scratch: kFoldScratch values.
#pragma once

#include "any_rows.h"
#include "hadamard.h"
#include "philox.h"

namespace lowdim {
namespace {

// A block's random words: a sign for each value, and then for each group, its slot above its signs.
struct FoldWords {
  std::uint32_t signs[kFoldBlock / 32], groups[kFoldBlock / kGroup];
};

template <class T>
LOWDIM_INLINE T* padded_place(T* buffer, Index vector) {
  return buffer + (vector + vector / kLive) * kLanes<T>;
}

// Signs, scale, and every butterfly within runs of kLive vectors.
template <class T>
void start_block(const T* in, const FoldWords& words, T* buffer, Prefetcher& shared) {
  const Vec<T> scale = splat(T(1) / 64);
  const auto* signs = reinterpret_cast<const std::uint8_t*>(words.signs);
  Prefetcher ahead = shared;
  for (Index first = 0; first < kFoldBlock / kLanes<T>; first += kLive) {
    Vec<T> v[kLive];
    LOWDIM_UNROLL
    for (int i = 0; i < kLive; ++i) {
      std::uint16_t bits;
      __builtin_memcpy(&bits, signs + first * kLanes<T> / 8 + i * kLanes<T> / 8, sizeof bits);
      const Vec<T> sign = with_signs<T>(scale, bits >> i * kLanes<T> % 8);
      v[i] = across_lanes<T>(in_register(load(in + (first + i) * kLanes<T>) * sign));
      if (i % (128 / kBytes) == 0) ahead.advance<1>();
    }
    across_vectors(v);
    T* out = padded_place(buffer, first);
    LOWDIM_UNROLL
    for (int i = 0; i < kLive; ++i) store(out + i * kLanes<T>, v[i]);
  }
  shared = ahead;
}

// The butterflies among vectors that lie Stride or more apart. The last pass adds to the slots.
template <class T, int Stride = kLive>
void finish_block(T* buffer, const FoldWords& words, Index n_slots, T* sums, Prefetcher ahead) {
  constexpr int kVectors = kFoldBlock / kLanes<T>, kRadix = min(kLive, kVectors / Stride);
  constexpr int kStep = (Stride + Stride / kLive) * kLanes<T>;
  constexpr bool kIsLast = Stride * kRadix == kVectors;
  for (Index base = 0; base < kVectors; base += Stride * kRadix) {
    for (Index first = base; first < base + Stride; ++first) {
      T* place = padded_place(buffer, first);
      Vec<T> v[kRadix];
      LOWDIM_UNROLL
      for (int i = 0; i < kRadix; ++i) v[i] = load(place + i * kStep);
      across_vectors(v);
      LOWDIM_UNROLL
      for (int i = 0; i < kRadix; ++i) {
        if (i % (128 / kBytes) == 0) ahead.advance<1>();
        if constexpr (kIsLast) {
          const std::size_t start = first * kLanes<T>, shift = i * Stride * kLanes<T>;
          const std::uint32_t word = words.groups[start / kGroup + shift / kGroup];
          T* sum = sums + start + shift + (word >> 16 & (n_slots - 1)) * kFoldBlock;
          store(sum, load(sum) + with_signs<T>(v[i], word >> start % kGroup));
        } else {
          store(place + i * kStep, v[i]);
        }
      }
    }
  }
  if constexpr (!kIsLast) finish_block<T, Stride * kRadix>(buffer, words, n_slots, sums, ahead);
}

// The values of one row from `start` on, in place if one part has them all in this type. `part`
// moves on to the one that holds the first, and `ahead` gets what follows them there.
template <class T>
const T* read_block(const Fold<T>& job, Index row, Index start, Index& part, T* buffer,
                    Prefetcher& ahead) {
  while (job.starts[part + 1] <= start) ++part;
  Index filled = 0;
  for (Index at = part; at < job.n_parts && filled < kFoldBlock; ++at) {
    AnyRows some = job.parts[at];
    const Index skipped = start + filled - job.starts[at], left = some.cols - skipped;
    some.data += skipped * some.col_stride, some.cols = min(left, kFoldBlock - filled);
    const char* first = some.data + row * some.row_stride;
    if (some.col_stride == some.size)
      ahead = {first + some.cols * some.size, first + min(left, 2 * kFoldBlock) * some.size};
    if (some.cols == kFoldBlock && some.kind == 'f' && some.size == sizeof(T) &&
        some.col_stride == sizeof(T))
      return reinterpret_cast<const T*>(first);
    read_row(some, row, 1, buffer + filled), filled += some.cols;
  }
  clear(buffer + filled, kFoldBlock - filled);
  return buffer;
}

template <class T>
void fold(const Fold<T>& job, Slice slice) {
  const RoundKeys keys(job.seed);
  const Index n_blocks = (job.starts[job.n_parts] + kFoldBlock - 1) / kFoldBlock;
  T *const gathered = static_cast<T*>(slice.scratch), *const buffer = gathered + kFoldBlock;
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index row = item / job.n_stripes, stripe = item % job.n_stripes;
    clear(job.sums[item], job.sums.cols);
    Index part = 0;
    for (Index block = n_blocks * stripe / job.n_stripes;
         block < n_blocks * (stripe + 1) / job.n_stripes; ++block) {
      Prefetcher ahead = {};
      const T* in = read_block(job, row, block * kFoldBlock, part, gathered, ahead);
      FoldWords words;
      for (Index at = 0; at < Index(sizeof words / 4); at += kWords) {
        philox_words(keys, job.stream, block, at, reinterpret_cast<std::uint32_t*>(&words) + at);
        ahead.advance<kWords / 8>();
      }
      start_block(in, words, buffer, ahead);
      finish_block(buffer, words, job.sums.cols / kFoldBlock, job.sums[item], ahead);
    }
  }
}

}  // namespace
}  // namespace lowdim
