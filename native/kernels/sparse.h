// Rows times a Kane-Nelson matrix that is never stored.
//
// The outputs form s blocks, the first k mod s of them one longer. Word b of a column's random
// sequence gives its sign (the lowest bit) and its place (the other 31) in block b. One scattered
// add for each entry limits the speed.
#pragma once

#include "any_rows.h"
#include "philox.h"

namespace lowdim {
namespace {

// The outputs, cut into blocks.
struct OutputBlocks {
  std::uint32_t size, n_longer;

  LOWDIM_INLINE OutputBlocks(Index k, Index s) : size(k / s), n_longer(k % s) {}

  LOWDIM_INLINE std::uint32_t place(std::uint32_t block, std::uint32_t word) const {
    const std::uint32_t length = size + (block < n_longer);
    return block * size + min(block, n_longer) +
           std::uint32_t(std::uint64_t(word >> 1) * length >> 31);
  }
};

template <class T>
void sparse(const Hashed<T>& job, Slice slice) {
  const RoundKeys keys(job.seed);
  const std::uint32_t k = job.out.cols, s = job.n_nonzeros;
  const OutputBlocks blocks(k, s);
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
          places[w] = blocks.place(first + w, drawn[w]);
          terms[w] = drawn[w] & 1 ? -value : value;
        }
        const std::uint32_t count = min<std::uint32_t>(kWords, s - first);
        for (std::uint32_t w = 0; w < count; ++w) out[places[w]] += terms[w];
      }
    }
  }
}

// Some columns of kScatterRows rows, each with a row in each lane. Missing rows repeat the last.
template <class T, int Columns>
LOWDIM_INLINE void read_columns(const AnyRows& in, Index top, Index first, Index count,
                                T (&columns)[Columns][kScatterRows]) {
  const Index n_rows = min<Index>(kScatterRows, in.rows - top);
  const char* corner = in.data + top * in.row_stride + first * in.col_stride;
  const bool is_plain = in.kind == 'f' && in.size == sizeof(T);
  if (in.row_stride == in.size) {  // The rows are the columns of a tall matrix.
    const AnyRows tall = {corner, count, n_rows, in.col_stride, in.size, in.kind, in.size};
    for (Index c = 0; c < count; ++c) {
      const char* column = corner + c * in.col_stride;
      if (first + c + Columns < in.cols) {
        __builtin_prefetch(column + Columns * in.col_stride);
        __builtin_prefetch(column + Columns * in.col_stride + n_rows * in.size - 1);
      }
      if (is_plain && n_rows == kScatterRows) {
        __builtin_memcpy(columns[c], column, sizeof columns[c]);
      } else {
        read_row(tall, c, 1, columns[c]);
      }
    }
    return;
  }
  alignas(64) T rows[kScatterRows][Columns];
  const AnyRows wide = {corner, n_rows, count, in.row_stride, in.col_stride, in.kind, in.size};
  for (Index r = 0; r < kScatterRows; ++r) {
    if (is_plain && in.col_stride == sizeof(T) && count == Columns) {
      __builtin_memcpy(rows[r], corner + min(r, n_rows - 1) * in.row_stride, sizeof rows[r]);
    } else {
      clear(rows[r], Columns), read_row(wide, min(r, n_rows - 1), 1, rows[r]);
    }
  }
  if constexpr (sizeof(T) == 4) {
    for (int r = 0; r < kScatterRows; r += kLanes<T>) {
      for (int c = 0; c < Columns; c += kLanes<T>) {
        Vec<T> v[kLanes<T>];
        LOWDIM_UNROLL
        for (int l = 0; l < kLanes<T>; ++l) v[l] = load(rows[r + l] + c);
        transpose(v);
        LOWDIM_UNROLL
        for (int l = 0; l < kLanes<T>; ++l) store(columns[c + l] + r, v[l]);
      }
    }
  } else {
    for (int c = 0; c < Columns; ++c) {
      for (int r = 0; r < kScatterRows; ++r) columns[c][r] = rows[r][c];
    }
  }
}

// For dense rows, with one in each lane. The sums are those that `sparse` gives.
template <class T>
void scatter(const Scatter<T>& job, Slice slice) {
  constexpr int kColumns = 64, kVectors = kScatterRows / kLanes<T>;
  const Index k = job.out.cols, s = job.words.cols;
  const OutputBlocks blocks(k, s);
  const T scale = T(1 / __builtin_sqrt(double(s))), signs[2] = {1, -1};
  T* sums = static_cast<T*>(slice.scratch);
  for (Index top = slice.begin * kScatterRows; top < slice.end * kScatterRows;
       top += kScatterRows) {
    const Index n_rows = min<Index>(kScatterRows, job.in.rows - top);
    for (Index at = 0; at < k; ++at) {
      for (Index r = 0; r < kScatterRows; ++r)
        sums[at * kScatterRows + r] = r < n_rows ? job.out[top + r][at] : 0;
    }
    alignas(64) T columns[kColumns][kScatterRows] = {};
    for (Index first = 0; first < job.in.cols; first += kColumns) {
      const Index count = min<Index>(kColumns, job.in.cols - first);
      read_columns(job.in, top, first, count, columns);
      for (Index c = 0; c < count; ++c) {
        Vec<T> values[kVectors];
        LOWDIM_UNROLL
        for (int v = 0; v < kVectors; ++v)
          values[v] = in_register(load(columns[c] + v * kLanes<T>) * scale);
        const std::uint32_t* words = job.words[first + c];
        for (std::uint32_t block = 0; block < s; ++block) {
          T* sum = sums + Index{blocks.place(block, words[block])} * kScatterRows;
          const Vec<T> sign = splat(signs[words[block] & 1]);
          LOWDIM_UNROLL
          for (int v = 0; v < kVectors; ++v)
            store(sum + v * kLanes<T>, load(sum + v * kLanes<T>) + sign * values[v]);
        }
      }
    }
    for (Index r = 0; r < n_rows; ++r) {
      for (Index at = 0; at < k; ++at) job.out[top + r][at] = sums[at * kScatterRows + r];
    }
  }
}

}  // namespace
}  // namespace lowdim
