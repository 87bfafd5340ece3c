// Reads codes that lie row by row: one row's words, or those of many with a row in each lane.
// Transposing limits the speed of that.
#pragma once

#include "../search_jobs.h"
#include "unpack.h"

namespace lowdim {
namespace {

LOWDIM_INLINE std::uint8_t record_byte(const Records& records, Index row, Index at) {
  return at < records.lines.cols ? records.lines[row][at]
                                 : records.rests[row][at - records.lines.cols];
}

// The four bytes at a place, of which a short word's last ones belong to something else.
LOWDIM_INLINE std::uint32_t record_word(const Records& records, Index row, Index start) {
  const Index in_rest = start - records.lines.cols;
  std::uint32_t word = 0;
  if (in_rest <= -4 || in_rest >= 0) {
    __builtin_memcpy(&word, in_rest < 0 ? records.lines[row] + start : records.rests[row] + in_rest,
                     4);
  } else {
    for (int at = 0; at < 4; ++at)
      word |= std::uint32_t{record_byte(records, row, start + at)} << 8 * at;
  }
  return word;
}

// A code's words, then its scalars and any offset.
LOWDIM_INLINE void read_record(const Records& records, Index row, std::uint32_t* __restrict words) {
  for (Index at = 0; at < records.n_places; ++at) {
    const Place place = records.places[at];
    const std::uint32_t word = record_word(records, row, place.start);
    words[at] =
        place.holds_subsets ? path_of(word, place.before < 0 ? 0 : words[place.before]) : word;
  }
}

void read_words(const ReadWords& job, Slice slice) {
  const Records& records = job.codes.records;
  for (Index item = slice.begin; item < slice.end; ++item) {
    read_record(records, job.rows[item], job.words[item]);
    for (Index at = 0; at < records.n_places; ++at)
      job.words[item][at] &= ~0u >> (32 - 8 * records.places[at].size);
  }
}

LOWDIM_INLINE void prefetch_record(const Records& records, Index row) {
  __builtin_prefetch(records.lines[row]);
  for (Index at = 0; at < records.rests.cols; at += 64) __builtin_prefetch(records.rests[row] + at);
  __builtin_prefetch(records.rests[row + 1] - 1);
}

// Writes one part of some rows as words, with a row in each lane.
LOWDIM_INLINE void transpose_part(Matrix<const std::uint8_t> part, const std::uint32_t* rows,
                                  std::uint32_t* out) {
  constexpr int lanes = kLanes<float>;
  for (Index at = 0; at < part.cols; at += kBytes, out += lanes * lanes) {
    Vec<float> square[lanes];
    LOWDIM_UNROLL
    for (int l = 0; l < lanes; ++l) square[l] = Vec<float>(load(part[rows[l]] + at));
    transpose(square);
    LOWDIM_UNROLL
    for (int l = 0; l < lanes; ++l) store(out + l * lanes, square[l]);
  }
}

// What `read_record` gives for one vector of rows, as it would lie in a block. The memory from
// `block` on must have `gathered_words`.
LOWDIM_INLINE void gather_records(const Records& records, const std::uint32_t* rows,
                                  std::uint32_t* block) {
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
  for (int first = 0; first < kBlock; first += kLanes<float>) {
    std::uint32_t rows[kLanes<float>];
    for (int l = 0; l < kLanes<float>; ++l) {
      rows[l] = std::uint32_t(min(at * kBlock + first + l, codes.n_rows - 1));
      prefetch_record(codes.records, min<Index>(rows[l] + kBlock, codes.n_rows - 1));
    }
    gather_records(codes.records, rows, block + first);
  }
}

}  // namespace
}  // namespace lowdim
