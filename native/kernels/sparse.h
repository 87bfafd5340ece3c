// Sparse rows times a Kane-Nelson matrix that is never stored.
//
// The outputs form s blocks, the first k mod s of them one longer. Word b of a column's random
// sequence gives its sign (the lowest bit) and its place (the other 31) in block b. One scattered
// add for each entry limits the speed.
#pragma once

#include "philox.h"

namespace lowdim {
namespace {

template <class T>
void sparse(const Hashed<T>& job, Slice slice) {
  const RoundKeys keys(job.seed);
  const std::uint32_t k = job.out.cols, s = job.n_nonzeros, size = k / s, longer = k % s;
  const T scale = T(1 / __builtin_sqrt(double(s)));
  for (Index row = slice.begin; row < slice.end; ++row) {
    T* out = job.out[row];
    clear(out, k);
    for (Index e = job.in.indptr[row]; e < job.in.indptr[row + 1]; ++e) {
      const T value = job.in.data[e] * scale;
      for (std::uint32_t first = 0; first < s; first += kWords) {
        std::uint32_t drawn[kWords], places[kWords];
        T terms[kWords];
        philox_words(keys, job.stream, job.in.indices[e], first, drawn);
        for (std::uint32_t w = 0; w < kWords; ++w) {
          const std::uint32_t block = first + w, length = size + (block < longer);
          places[w] = block * size + min(block, longer) +
                      std::uint32_t(std::uint64_t(drawn[w] >> 1) * length >> 31);
          terms[w] = drawn[w] & 1 ? -value : value;
        }
        const std::uint32_t count = min<std::uint32_t>(kWords, s - first);
        for (std::uint32_t w = 0; w < count; ++w) out[places[w]] += terms[w];
      }
    }
  }
}

}  // namespace
}  // namespace lowdim
