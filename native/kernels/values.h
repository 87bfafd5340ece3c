// The true value of one row for one query: that of its decoded code, or that of its original. Every
// search returns these, so that all give a row the same distance. Decoding, or waiting for the row,
// limits the speed.
#pragma once

#include "directions.h"
#include "heap.h"
#include "records.h"

namespace lowdim {
namespace {

LOWDIM_INLINE bool has_cells(const Codes& codes) { return codes.cells.centres.rows; }
LOWDIM_INLINE bool is_distance(const Codes& codes) { return codes.metric != Metric::kInnerProduct; }

// A damaged number gives the last cell.
LOWDIM_INLINE std::int32_t cell_number(const Codes& codes, Index row) {
  return std::int32_t(min<Index>(record_byte(codes.records, row, codes.records.cell_place),
                                 codes.cells.centres.rows - 1));
}

// The products of a query's direction with the centres.
LOWDIM_INLINE const float* centre_products(const Search& job, Index q) {
  return job.queries.directions[q] + job.codes.layout.n_coordinates;
}

// Which rows of a block of kBlock may be returned.
LOWDIM_INLINE std::uint64_t allowed_in(const Search& job, Index block) {
  const std::uint64_t all = ~std::uint64_t{0};
  return (job.allowed ? job.allowed[block] : all) &
         all >> max<Index>(0, (block + 1) * kBlock - job.codes.n_rows);
}

LOWDIM_INLINE bool is_hidden(const Search& job, Index q, Index row) {
  bool is_there = false;
  for (Index at = 0; at < job.hidden.cols; ++at)
    is_there |= job.hidden[job.queries.places[q]][at] == row;
  return is_there;
}

// One row's code, decoded.
struct Decoded {
  float* values;  // Before the scale.
  std::uint32_t scalars;
  float scale, offset;
  float length;  // Without its cell's centre.
  float square;  // With it.
  std::int32_t cell;

  LOWDIM_INLINE float bias(const Codes& codes) const {
    return is_distance(codes) ? square : offset;
  }
};

// `scratch` has `row_bytes`. The values take its first half at most.
Decoded decoded_row(const Codes& codes, Index row, void* scratch) {
  const Index m = codes.layout.n_coordinates;
  Decoded out = {static_cast<float*>(scratch), 0, 0, 0, 0, 0, 0};
  auto* words = reinterpret_cast<std::uint32_t*>(out.values + m + 2 * kUnit);
  read_record(codes.records, row, words);
  decode_row(codes.layout, words, out.values);
  out.scalars = words[codes.layout.n_words];
  out.scale = exact_scale_of(out.scalars);
  out.offset = codes.has_axis ? bits_as<float>(words[codes.layout.n_words + 1]) : 0;
  out.length = float(out.scale * __builtin_sqrt(squared_length(out.values, m)));
  out.square = out.length * out.length;
  if (has_cells(codes)) {
    out.cell = cell_number(codes, row);
    const double square =
        codes.cells.centre_squares[out.cell] + double(out.length) * out.length +
        2.0 * out.scale * dot_product(out.values, codes.cells.centres[out.cell], m);
    out.square = float(min(max(square, 0.0), 0x1p120));
  }
  return out;
}

LOWDIM_INLINE Scoring scoring_of(const Search& job, Index q) {
  const double length = job.queries.lengths[q], norm = max(length, 1.0);
  // The float64 sums of the true values, and rows too short to have a scale.
  const float floor =
      float(min(1e30, double(job.queries.exact.cols + 64) * 0x1p-50 * (1 + length)));
  if (is_distance(job.codes))
    return {norm, length * length, float(1 / norm), float(2 * length / norm), floor};
  return {1, 0, float(-job.queries.offsets[q]), float(length), floor};
}

// A score that no row with this value or less exceeds.
LOWDIM_INLINE float limit_for(const Scoring& scoring, double value) {
  const double score = (value - scoring.shift) / scoring.norm;
  return score < 1e38 ? float(score + 0x1p-22 * __builtin_fabs(score)) + scoring.floor
                      : __builtin_inff();
}

LOWDIM_INLINE double decoded_value(const Search& job, const Scoring& scoring, Index q,
                                   const Decoded& code) {
  const Codes& codes = job.codes;
  const double dot =
      dot_product(code.values, job.queries.directions[q], codes.layout.n_coordinates);
  double score = double(scoring.alpha) * code.bias(codes) - scoring.beta * double(code.scale) * dot;
  if (has_cells(codes)) score -= double(scoring.beta) * centre_products(job, q)[code.cell];
  return score * scoring.norm + scoring.shift;
}

// |a - factor * b|^2
LOWDIM_INLINE double squared_gap(const double* a, const double* b, double factor, Index count) {
  F64 even = {}, odd = {};
  Index c = 0;
  for (; c + 2 * kLanes<double> <= count; c += 2 * kLanes<double>) {
    const F64 x = load(a + c) - factor * load(b + c);
    const F64 y = load(a + c + kLanes<double>) - factor * load(b + c + kLanes<double>);
    even += x * x;
    odd += y * y;
  }
  double sum = sum_lanes<double>(even + odd);
  for (; c < count; ++c) sum += (a[c] - factor * b[c]) * (a[c] - factor * b[c]);
  return sum;
}

// Whether an original has the length that its code records.
LOWDIM_INLINE bool fits_code(const Search& job, const double* original, const Decoded& code) {
  const Codes& codes = job.codes;
  const double offset = codes.has_axis ? code.offset : 1;
  double length = code.length, slack = 0x1p-11 * length + 0x1p-40;
  if (has_cells(codes)) {  // The code keeps the length of the difference, and not of the sum.
    slack += error_of<float>(code.scalars) * length + 0x1p-6 * (codes.cells.longest + length);
    length = __builtin_sqrt(code.square);
  }
  const double square = squared_gap(original, job.originals.centre, offset, job.queries.exact.cols);
  return __builtin_fabs(__builtin_sqrt(square) - length) <=
         slack + codes.has_axis * 0x1p-22 * __builtin_fabs(offset);
}

// An original row in the codes' unit, in `scratch`.
const double* read_original(const Search& job, Index row, void* scratch) {
  const Originals& originals = job.originals;
  const Decoded code = originals.centre ? decoded_row(job.codes, row, scratch) : Decoded{};
  auto* values = static_cast<double*>(scratch);
  const Index d = originals.rows.cols;
  read_row(originals.rows, row, originals.unit, values);
  if (job.codes.metric == Metric::kCosine) normalise(values, d);
  if (originals.centre && !fits_code(job, values, code))
    __atomic_store_n(originals.mismatch, row, __ATOMIC_RELAXED);
  return values;
}

LOWDIM_INLINE double original_value(const Search& job, Index q, const double* values) {
  const Index d = job.queries.exact.cols;
  return is_distance(job.codes) ? squared_gap(values, job.queries.exact[q], 1, d)
                                : -dot_product(values, job.queries.exact[q], d);
}

// Fetches what a row's true value is computed from.
LOWDIM_INLINE void prefetch_row(const Search& job, Index row) {
  const AnyRows& rows = job.originals.rows;
  if (!job.codes.blocks) prefetch_record(job.codes.records, row);
  if (!rows.data || rows.col_stride != rows.size) return;
  const Index size = min<Index>(rows.cols * rows.size, 2048);
  for (Index at = 0; at < size; at += 64)
    __builtin_prefetch(rows.data + row * rows.row_stride + at);
}

// Orders the neighbours that were found among the codes by their originals. An item is a query.
void rank_by_originals(const Search& job, Slice slice) {
  const IsWorse is_worse = {job.tie};
  for (Index q = slice.begin; q < slice.end; ++q) {
    Neighbor* best = job.best[q];
    Index count = 0;
    for (; count < job.k && best[count].row != kNoRow; ++count) {
      const Index row = best[count].row;
      if (count + 1 < job.k && best[count + 1].row != kNoRow)
        prefetch_row(job, best[count + 1].row);
      push(best, count, {original_value(job, q, read_original(job, row, slice.scratch)), row},
           is_worse);
    }
    sort_heap(best, count, best, is_worse);
  }
}

}  // namespace
}  // namespace lowdim
