// The jobs on integers: codes, joins and the audit's screen. docs/saved-files.md defines a code.
#pragma once

#include "dispatch.h"

// For a function that both the kernels and their bindings call.
#define LOWDIM_SHARED __attribute__((always_inline)) inline

namespace lowdim {

// Each row as its length and its unit direction, after `unit * row - centre`. With `normalise` the
// row is first given length 1. With `offsets`, the centre is a unit vector instead, and the row's
// component along it is recorded there and taken out. Scratch: a row of doubles.
template <class T>
struct Directions {
  Matrix<const T> in;
  double unit;
  const double* centre;
  bool normalise;
  Matrix<float> out;
  double *lengths, *offsets;
  std::uint8_t* zero;  // Whether the row was all zeros.
};

constexpr int kDenseStrip = 64;   // Columns of a dense factor that are stored together.
constexpr int kDenseDepth = 256;  // Terms that are summed apart, which bounds the rounding.

// out = in @ factor, or out += in @ factor. The factor is stored as strips of columns.
struct Dense {
  Matrix<const float> in;
  const float* strips;
  bool accumulate;
  Matrix<float> out;
};

constexpr int kUnit = 32;   // Coordinates that share a word of each bit plane.
constexpr int kBlock = 64;  // Rows whose words are interleaved in memory.
constexpr int kPlainBits =
    8;  // A segment of this width holds a byte a coordinate, with no trellis.
constexpr int kMostSegments = 16;

// Coordinates of one width. Level number l stands for scale * (levels[l] - top / 2).
struct Segment {
  Index first, count;  // Its coordinates.
  Index first_unit, n_units, first_word;
  int bits, top;
  float scale;
  const std::uint8_t* levels;
};

struct Layout {
  int n_segments;
  Index n_coordinates, n_units, n_words;
  // The scan looks beyond these only where the length of the rest could still matter.
  Index head_units, head_coordinates;
  Segment segments[kMostSegments];
};

// The high bits of the subsets of a unit's 32 coordinates, from its path bits and those of the unit
// before. kernels/trellis.h defines both.
template <class Word>
LOWDIM_SHARED Word high_bits_of(Word path, Word before) {
  return path ^ path << 1 ^ path << 3 ^ before >> 31 ^ before >> 29;
}

constexpr int kCells = 512;  // Half-integers that a value in units of the levels can fall between.
constexpr int kEncodeRows = 16;

// The best code for each rotated direction, and its word of scalars, which coding/scalars.py
// defines. An item is kEncodeRows rows. Scratch: two words for each of their coordinates.
struct Encode {
  Layout layout;
  Matrix<const float> in;
  const double* lengths;     // Of the rows. 0 for one that is out of range.
  const std::uint8_t* zero;  // Whether the row was all zeros.
  bool drops;                // Whether the rotation left coordinates out.
  double rounding;           // The error of a rotated direction.
  const float* spreads;  // Of each segment's coordinates, in units of its levels, at the best fit.
  // For each width and cell: the nearest level of each subset, a byte each; then their numbers.
  const std::int32_t* nearest;
  Matrix<std::uint32_t> words;
  std::uint32_t* scalars;
};

// The values of some codes before their scales, if `out` has columns. The two rows of `lengths` get
// the length with the scale, and that after the head. Scratch: a row of floats.
struct Decode {
  Layout layout;
  Matrix<const std::uint32_t> words;
  const std::uint32_t* scalars;
  Matrix<float> out, lengths;
};

constexpr Index kNoRow = INT64_MAX;

// In place of nearest rows: for each query, those before its stop that are within a radius, in
// order, until it has `most`. With no stops, there is no join.
struct Join {
  const Index* stops;
  double radius;
  Index most;
  Index* counts;
  Matrix<Index> pairs;  // If they do not all fit, they are still counted.
  double* values;
  Index* n_pairs;

  __attribute__((always_inline)) bool is_full(Index query) const { return counts[query] >= most; }
  __attribute__((always_inline)) void add(Index query, Index row, double value) const {
    ++counts[query];
    const Index at = __atomic_fetch_add(n_pairs, 1, __ATOMIC_RELAXED);
    if (at < pairs.rows) pairs[at][0] = query, pairs[at][1] = row, values[at] = value;
  }
};

// Pairs of places whose entries have one key, and that had no key in common in
// the first `earlier_bits` of their signatures. The join's radius is in differing bits.
struct JoinBuckets {
  const std::uint64_t* entries;  // Sorted; each is a key above a place.
  const Index* rows;             // At each place.
  Matrix<const std::uint64_t> signatures;
  Index key_bits, earlier_bits;
  Join join;
};

// Queries have the rows' columns only; `unmatched` is the squared length of what else they had.
struct SparseSearch {
  Csr<double> rows, columns, queries;
  const double *squares, *query_squares, *unmatched;  // No squares means the inner product.
  double slack;                                       // The rounding of a sum of products.
  const std::uint8_t* allowed;
  Matrix<Neighbor> best;
  Join join;
  double tie;  // As in IsWorse.
};

constexpr int kScreenPanel = 16;  // Columns of a tile whose words are interleaved.
constexpr Index kScreenRows = 96, kScreenCols = 256;

constexpr Index kRoundedPad = 64;  // Rows are padded with zeros to a multiple of this.

// Rows as (in - centre) * unit, less some directions, rounded to multiples of a step of their own.
template <class T>
struct RoundRows {
  Matrix<const T> in;
  const T* centre;
  double unit;
  Matrix<const T> directions;  // Padded rows of length 1.
  bool bytes;                  // Four values to a word, or else two.
  Index panel;
  Matrix<std::uint32_t> words;  // A row for each panel.
  float *steps, *norms, *errors;
  Matrix<float> heads;
};

// The words of single rows, from those that RoundRows gave them in panels of bytes.
struct RowsFromPanels {
  Matrix<const std::uint32_t> panels;
  Index depth;
  Matrix<std::uint32_t> rows;
};

// These two are as in distances/rounded.py.
struct RoundedRows {
  Matrix<const std::uint32_t> words;
  const float *steps, *norms, *errors;
  Matrix<const float> heads;
};

struct RoundedTile {
  RoundedRows rows, cols;
  Index depth;
  bool bytes;
  double slack, floor;
};

// As Sift.
struct Screen {
  RoundedTile x, y;
  Limits limits;
  Matrix<std::uint8_t> pending;
  Matrix<Index> tallies;
};

// search_jobs.h, graph_jobs.h and list_jobs.h define these.
struct Derive;
struct ReadWords;
struct Prepare;
struct Search;
struct LineScan;
struct FullScan;
struct RankAll;
struct Walk;
struct Link;
struct Visit;
template <class T>
struct FillLists;

struct CodeKernels {
  Kernel<Directions<float>> directions32;
  Kernel<Directions<double>> directions64;
  Kernel<Dense> dense;
  Kernel<Encode> encode;
  Kernel<Decode> decode;
  Kernel<Derive> derive;
  Kernel<ReadWords> read_words;
  Kernel<Prepare> prepare;
  Kernel<LineScan> scan_lines;
  Kernel<FullScan> plan_queries, scan_codes, settle;
  Kernel<RankAll> rank_all;
  Kernel<Search> rank_by_originals;
  Kernel<Walk> walk;
  Kernel<Visit> visit_cells;
  Kernel<Link> choose_edges, add_reverse_edges;
  Kernel<FillLists<float>> fill_lists32;
  Kernel<FillLists<double>> fill_lists64;
  Kernel<JoinBuckets> join_buckets;
  Kernel<SparseSearch> search_postings;
  Kernel<RoundRows<float>> round_rows32;
  Kernel<RoundRows<double>> round_rows64;
  Kernel<RowsFromPanels> rows_from_panels;
  Kernel<Screen> screen;
};

}  // namespace lowdim
