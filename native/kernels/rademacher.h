// Sparse rows times a matrix of random signs that is never stored.
//
// Bit i of a column's random sequence is its sign in output i. The bits of a batch of non-zeros
// are generated first; then a tile of outputs stays in registers while the batch is walked. Vector
// adds and the generator limit the speed about equally. Scratch: the bits of one batch.
#pragma once

#include "philox.h"

namespace lowdim {
namespace {

template <class T>
void rademacher(const Hashed<T>& job, Slice slice) {
  const RoundKeys keys(job.seed);
  constexpr int kTile = kLive * kLanes<T>;
  typedef std::conditional_t<(kLanes<T> > 8), std::uint16_t, std::uint8_t> Plain;
  typedef Plain __attribute__((may_alias)) Bits;
  constexpr int kBits = 8 * sizeof(Bits);
  const Index k = job.out.cols, n_words = sign_words(k);
  const T scale = T(1 / __builtin_sqrt(double(k)));
  auto* signs = static_cast<std::uint32_t*>(slice.scratch);

  for (Index row = slice.begin; row < slice.end; ++row) {
    T* out = job.out[row];
    const Index begin = job.in.indptr[row], end = job.in.indptr[row + 1];
    if (begin == end) clear(out, k);
    for (Index first = begin; first < end; first += kSignBatch) {
      const Index count = min<Index>(kSignBatch, end - first);
      T values[kSignBatch];
      for (Index e = 0; e < count; ++e) {
        values[e] = job.in.data[first + e] * scale;
        for (Index w = 0; 32 * w < k; w += kWords) {
          philox_words(keys, job.stream, job.in.indices[first + e], w, signs + e * n_words + w);
        }
      }
      for (Index at = 0; at < k; at += kTile) {
        Vec<T> sums[kLive] = {};
        for (Index e = 0; e < count; ++e) {
          const Bits* bits = reinterpret_cast<const Bits*>(signs + e * n_words) + at / kBits;
          const Vec<T> value = splat(values[e]);
          LOWDIM_UNROLL
          for (int i = 0; i < kLive; ++i) {
            const int lane = i * kLanes<T>;
            sums[i] += with_signs<T>(value, bits[lane / kBits] >> lane % kBits);
          }
        }
        T edge[kTile];
        const Index width = min<Index>(kTile, k - at);
        T* tile = width == kTile ? out + at : edge;
        if (first != begin && tile == edge) {
          clear(edge, kTile);
          copy(edge, out + at, width);
        }
        LOWDIM_UNROLL
        for (int i = 0; i < kLive; ++i) {
          T* place = tile + i * kLanes<T>;
          store(place, first == begin ? sums[i] : sums[i] + load(place));
        }
        if (tile == edge) copy(out + at, edge, width);
      }
    }
  }
}

}  // namespace
}  // namespace lowdim
