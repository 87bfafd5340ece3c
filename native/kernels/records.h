// Reads codes that lie row by row: one row's words, or those of many with a row in each lane.
// Transposing limits the speed of that.
#pragma once

#include <type_traits>

#include "../search_jobs.h"
#include "unpack.h"

namespace lowdim {
namespace {

LOWDIM_INLINE std::uint8_t record_byte(const Records& records, Index row, Index at) {
  return at < records.lines.cols ? records.lines[row][at]
                                 : records.rests[row][at - records.lines.cols];
}

// A code's words, then its scalars and any offset. A short word's last bytes belong to something
// else. The memory from `words` on must have `record_bytes`.
LOWDIM_INLINE void read_record(const Records& records, Index row, std::uint32_t* __restrict words) {
  const Place* places = records.places;
  const Index n_places = records.n_places;
  auto* __restrict bytes = reinterpret_cast<std::uint8_t*>(words + (n_places + 15) / 16 * 16);
  if (records.lines.cols) copy(bytes, records.lines[row], kLineBytes);
  for (Index at = 0; at < records.rests.cols; at += kBytes)
    store(bytes + records.lines.cols + at, load(records.rests[row] + at));
  for (Index at = 0; at < n_places; ++at) __builtin_memcpy(words + at, bytes + places[at].start, 4);
  for (Index at = records.first_subsets; at < n_places; ++at) {
    if (places[at].holds_subsets)
      words[at] = path_of(words[at], places[at].before < 0 ? 0 : words[places[at].before]);
  }
}

void read_words(const ReadWords& job, Slice slice) {
  const Records& records = job.codes.records;
  for (Index item = slice.begin; item < slice.end; ++item) {
    auto* words = static_cast<std::uint32_t*>(slice.scratch);
    read_record(records, job.rows[item], words);
    for (Index at = 0; at < records.n_places; ++at)
      job.words[item][at] = words[at] & ~0u >> (32 - 8 * records.places[at].size);
  }
}

LOWDIM_INLINE void prefetch_record(const Records& records, Index row) {
  __builtin_prefetch(records.lines[row]);
  for (Index at = 0; at < records.rests.cols; at += 64) __builtin_prefetch(records.rests[row] + at);
  __builtin_prefetch(records.rests[row + 1] - 1);
}

// Kernels are given some rows as one of these two: row l of them is rows[l].
struct RowRange {
  Index first;
  LOWDIM_INLINE Index operator[](int l) const { return first + l; }
  LOWDIM_INLINE RowRange from(int l) const { return {first + l}; }
};

struct RowList {
  const std::uint32_t* numbers;
  LOWDIM_INLINE Index operator[](int l) const {
    Index row = numbers[l];
    asm("" : "+r"(row));  // Otherwise GCC computes the addresses in vectors, and takes them apart.
    return row;
  }
  LOWDIM_INLINE RowList from(int l) const { return {numbers + l}; }
};

// Calls function(l, start) with where each of `Count` rows starts in an array.
template <int Count, class Rows, class Function>
LOWDIM_INLINE void for_each_start(Matrix<const std::uint8_t> part, Rows rows, Function function) {
  const std::uint8_t* start = part[rows[0]];
  LOWDIM_UNROLL
  for (int l = 0; l < Count; ++l, start += part.stride) {
    if constexpr (std::is_same_v<Rows, RowList>) start = part[rows[l]];
    asm("" : "+r"(start));  // Otherwise GCC keeps every row's offset, in memory.
    function(l, start);
  }
}

// Fetches the bytes of rows [begin, end). They may lie beyond the array.
LOWDIM_INLINE void prefetch_range(Matrix<const std::uint8_t> part, Index begin, Index end) {
  const auto start = reinterpret_cast<std::uintptr_t>(part.data);
  _Pragma("GCC unroll 4") for (Index at = begin * part.cols; at < end * part.cols; at += 64)
      __builtin_prefetch(reinterpret_cast<const void*>(start + at));
}

// Writes one part of some rows as words, with a row in each lane.
template <class Rows>
LOWDIM_INLINE void transpose_part(Matrix<const std::uint8_t> part, Rows rows, std::uint32_t* out) {
  constexpr int lanes = kLanes<float>;
  for (Index at = 0; at < part.cols; at += kBytes, out += lanes * lanes) {
    Vec<float> square[lanes];
    for_each_start<lanes>(part, rows,
                          [&](int l, auto* start) { square[l] = Vec<float>(load(start + at)); });
    transpose(square);
    LOWDIM_UNROLL
    for (int l = 0; l < lanes; ++l) store(out + l * lanes, square[l]);
  }
}

// What `read_record` gives for one vector of rows, as it would lie in a block. The memory from
// `block` on must have `gathered_words`.
template <class Rows>
void gather_records(const Records records, Rows rows, std::uint32_t* __restrict block) {
  constexpr int lanes = kLanes<float>;
  std::uint32_t* transposed = block + records.n_places * kBlock;
  transpose_part(records.lines, rows, transposed);
  transpose_part(records.rests, rows, transposed + records.lines.cols / 4 * lanes);
  for (Index at = 0; at < records.n_places; ++at) {
    const Place place = records.places[at];
    const std::uint32_t* in = transposed + (place.start >> 2) * lanes;
    U32 word = load(in);
    if (const int shift = 8 * (place.start & 3))
      word = word >> shift | load(in + lanes) << (32 - shift);
    if (place.holds_subsets)
      word = path_of(word, place.before < 0 ? U32{} : load(block + place.before * kBlock));
    store(block + at * kBlock, word);
  }
}

// Block number `at`. Its places beyond the last row repeat that row.
void gather_block(const Codes& codes, Index at, std::uint32_t* block) {
  for (Index first = at * kBlock; first < (at + 1) * kBlock; first += kLanes<float>) {
    if (const Index end = first + kLanes<float>; end <= codes.n_rows) {
      prefetch_range(codes.records.lines, first + kBlock, end + kBlock);
      prefetch_range(codes.records.rests, first + kBlock, end + kBlock);
      gather_records(codes.records, RowRange{first}, block + first % kBlock);
    } else {
      std::uint32_t rows[kLanes<float>];
      for (int l = 0; l < kLanes<float>; ++l)
        rows[l] = std::uint32_t(min(first + l, codes.n_rows - 1));
      gather_records(codes.records, RowList{rows}, block + first % kBlock);
    }
  }
}

}  // namespace
}  // namespace lowdim
