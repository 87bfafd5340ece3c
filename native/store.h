// lowdim._native.Store: the arrays of a CodeStore or of a ByteScan, which outlast many searches.
#pragma once

#include <vector>

#include "code_arrays.h"
#include "search_jobs.h"

namespace lowdim {

// Lines, rests, the place of each word, and that of the cell's number.
using RecordArrays = std::tuple<Array2<const std::uint8_t>, Array2<const std::uint8_t>,
                                Array2<const std::int32_t>, Index>;
// The fields of Lines, up to the terms.
using LineArrays =
    std::tuple<Array1<const std::int32_t>, Array1<const float>, Array1<const float>, double>;
// The rotated centres, their squared lengths, and the length of the longest.
using CellArrays = std::tuple<Array2<const float>, Array1<const double>, double>;
// Blocks, scalars and offsets.
using BlockArrays = std::tuple<Array1<const std::uint32_t>, Array1<const std::uint32_t>,
                               std::optional<Array1<const float>>>;

class Store {
 public:
  // Of records. `terms` and `lengths` are filled in when searches first need them, beyond the rows
  // that they already have. Arrays that have all rows may be read-only.
  Store(LayoutArrays layout, int metric, RecordArrays records, std::optional<LineArrays> lines,
        std::optional<CellArrays> cells, Array2<const std::uint32_t> terms,
        Array2<const float> lengths, Index n_with_terms, Index n_with_lengths);
  // Of plain bytes.
  Store(LayoutArrays layout, int metric, BlockArrays blocks, Array2<const float> lengths);

  // The first rows.
  Codes first(Index n_rows) const;
  Codes with_terms(Index n_rows, int threads);
  Codes with_lengths(Index n_rows, int threads);

  // Writes what `read_record` gives for each row.
  void read(Array1<const Index> rows, Array2<std::uint32_t> words, int threads);

  // Writes the records of some codes, from the row `first` on. No search may see those rows yet.
  void write(Index first, Array2<const std::uint32_t> words, Array1<const std::uint32_t> scalars,
             std::optional<Array1<const float>> offsets,
             std::optional<Array1<const std::uint8_t>> cells);
  void write_row(Index row, const std::uint32_t* words, std::uint32_t scalars, float offset,
                 std::uint8_t cell);

  // Among some rows: the greatest bound on an error as a share of the row's length, and outright.
  std::tuple<float, float> largest_errors(Index first, Index stop);

  bool has_lines() const { return codes_.lines.weights; }
  Runs runs() const { return {runs_.data(), Index(runs_.size()), n_head_runs_}; }

  Index n_with_terms, n_with_lengths;

 private:
  void set_layout(const LayoutArrays& layout, int metric, Index capacity,
                  Matrix<const float> lengths);

  Codes codes_ = {};
  Matrix<const float> lengths_;
  std::vector<Run> runs_;
  Index n_head_runs_;
  // They keep the memory alive.
  std::tuple<LayoutArrays, RecordArrays, std::optional<LineArrays>, std::optional<CellArrays>,
             BlockArrays, Array2<const std::uint32_t>, Array2<const float>>
      arrays_;
};

}  // namespace lowdim
