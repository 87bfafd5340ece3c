// The jobs that search codes: preparing queries, the scan of lines, and the full scan.
#pragma once

#include "code_jobs.h"

namespace lowdim {

constexpr int kLineBytes = 64;  // One cache line.

// Where one word of a code lies in its record. A short unit has words of fewer than four bytes.
struct Place {
  std::int32_t start, size;
  // A line holds the high bits of a unit's subsets in place of its path bits. Undoing that takes
  // the path bits of the unit before, which are the word `before`, or zeros if that is -1.
  std::int32_t holds_subsets, before;
};

// Codes row by row. A row's record is its line and then its rest. Kernels load whole vectors, so
// kLineBytes must be readable after the end of both arrays.
struct Records {
  Matrix<const std::uint8_t> lines, rests;
  const Place* places;  // Of a code's words, then of its scalars, and then of any offset.
  Index n_places, cell_place;
  Index first_subsets;  // No earlier word holds subsets.
};

// What the scan of lines needs beside a row's line. `word` holds, from the top: 18 bits for the
// scale of the line's values; 7 for their error; and 7 for the length of the coordinates that the
// line leaves out. The last two are in units of that scale.
struct LineTerms {
  float bias;
  std::uint32_t word;
};

// A line as a coarse code. Bit i of its byte b adds half of weights[8 * b + i] to coordinate
// coordinates[b] + i if it is set, and subtracts as much if not.
struct Lines {
  const std::int32_t* coordinates;
  const float* weights;
  // Each coordinate's expected share of a line's squared error; 0 if the line has no bit for it.
  // A vector of -1 follows them.
  const float* error_shares;
  float largest_share;
  float least_error;  // No row's error is recorded as less. A query's rounding is sized by it.
  const LineTerms* terms;
};

// Where each row is coded as its difference from a centre. A query's direction is then followed by
// its product with each centre.
struct Cells {
  Matrix<const float> centres;  // Rotated. With no rows, there are no cells.
  const double* centre_squares;
  float longest;
};

enum class Metric { kEuclidean, kCosine, kInnerProduct };

// Some coded rows: trellis codes as records, or plain bytes as blocks.
struct Codes {
  Layout layout;
  Metric metric;
  Index n_rows;
  bool has_axis;
  Records records;
  Lines lines;
  const std::uint32_t *blocks, *scalars;
  const float* offsets;
  Cells cells;
  // Each decoded row's length, its length after the head, and its squared length with its cell's
  // centre. They are null unless a kernel needs them for all rows.
  const float *lengths, *tails, *squares;
};

// Works out what searches need beside the records, where the output is not null. An item is a row,
// counted from `first`. Scratch: `row_bytes`.
struct Derive {
  Codes codes;
  Index first;
  LineTerms* terms;
  float *lengths, *tails, *squares;
  float* largest_errors;  // The relative and the absolute one. Only one thread may raise them.
};

// Each word of some records, in the order of their places. Scratch: `record_bytes`.
struct ReadWords {
  Codes codes;
  const Index* rows;
  Matrix<std::uint32_t> words;
};

// Queries in the codes' unit, and split as rows are into a length and a direction.
struct Queries {
  Matrix<double> exact;
  Matrix<float> directions;  // Rotated.
  double *lengths, *offsets;
  std::int32_t* exponents;  // Two to this power takes a distance back to the user's unit.
  Index* places;            // Among all that were given.
};

// Fills in `out` for queries as users give them. With no strips, it leaves out the rotation.
// Scratch: a row of doubles.
struct Prepare {
  AnyRows in;
  Metric metric;
  bool has_axis;
  int exponent;  // Of the codes' unit.
  const double* centre;
  Matrix<float> unrotated;
  const float* strips;  // Of the rotation and any centres, as for Dense.
  Queries out;
  bool* has_unusual;  // Set if a query is not finite, or under cosine is all zeros.
};

// The rows that codes stand for. With no data, a row's value is that of its decoded code.
struct Originals {
  AnyRows rows;
  double unit;
  const double* centre;  // If set, each row that is read must have the length of its code.
  Index* mismatch;       // Gets a row that has not.
};

// What every way to find the k nearest rows is given.
struct Search {
  Codes codes;
  Queries queries;
  double rotation_error;
  const std::uint64_t* allowed;  // A bit for each row, or null for all rows.
  // By its place, the rows that a query must neither find nor walk through; -1 for none.
  Matrix<const Index> hidden;
  Originals originals;
  Index k;
  double tie;            // As in IsWorse.
  const double* limits;  // For each query, a value beyond which rows may be left out.
  // Each query's neighbours, in order. Missing ones have the row kNoRow.
  Matrix<Neighbor> best;
  std::uint8_t* gave_up;  // Set for the queries that are left to another way.
  Index* n_read;          // Counts the rows that a walk scored, or a scan computed true values of.
};

// A row's score is alpha * bias - beta * (the product of the query's direction with the decoded
// row and its cell's centre). The value that ranks it is score * norm + shift. The bias is the
// row's squared length, or its offset.
struct Scoring {
  double norm, shift;
  float alpha, beta;
  float floor;  // The absolute error of a score.
};

// A query as tables: for each half of each byte of a line, what its four bits add to the product.
// The tables of bytes t, 16 + t, 32 + t and 48 + t lie side by side.
struct alignas(64) LinePlan {
  std::uint8_t tables[32][kLineBytes];
  std::uint16_t factors[kLineBytes / 2];  // By which the sum over each 16 bytes is multiplied.
  Scoring scoring;
  float step, base;  // beta times the product is step * sum + base.
  float uncovered;   // beta times the direction's length in the coordinates that lines leave out.
  // The variance of a score's error, for a line's error of 1: from the line, and from the tables.
  float variance, rounding;
};

// A row that may be a neighbour. Its true score is above least - error * spread, unless its error
// is a rare one.
struct Finalist {
  float estimate, least, error;
  std::uint32_t row;
};

// The rows that wait to be decoded for one query, and the best of those that have been.
struct Shortlist {
  float limit;   // No neighbour has a greater score.
  float spread;  // As in Finalist.
  Index size, next_check, n_decoded;
  Finalist* finalists;
  Neighbor* best;  // A heap.
};

// An item is a group of queries and one part of the rows. The parts' neighbours lie side by side in
// `search.best`. A query with more than `most_finalists` is given up.
struct LineScan {
  Search search;
  Index group, n_parts, most_finalists;
};

// What one side of a bound allows, times a row's length: for its relative error in the coded
// coordinates, for that in the dropped ones, and for the square of the whole.
struct Allowance {
  float kept, dropped, shrinkage;
};

// A query in bytes, for products with whole codes.
struct QueryPlan : Scoring {
  float head_dot, tail_dot;    // What the runs' sums leave out of the product.
  float tail;                  // The length of the direction after the head, times beta.
  float rounding, bias_slack;  // Errors: for a row's length, and for its bias.
  Allowance low, high;
};

// Units whose products are summed in 16 bits, before the sum is scaled and added in float.
struct Run {
  std::int32_t segment, first_unit, n_units;
};

struct RunPlan {
  std::int32_t start;
  float step;
};

struct Runs {
  const Run* all;
  Index count, n_in_head;
};

// What the full scan of one part of the rows has found for one query.
struct alignas(64) Finding {
  float limit;  // No neighbour has a greater score.
  std::int32_t n_waiting;
  float* uppers;  // A heap of the k least upper bounds.
  Waiting* waiting;
  Neighbor* best;  // A heap of the k best values so far.
};

// The scan of whole codes, in three kernels: `plan_queries` (an item is a query), `scan_codes` (a
// group of queries and a part of the rows) and `settle` (a query).
struct FullScan : Search {
  // If there are shares: the standard deviations that the bounds allow, in place of the sure bound.
  double low_sigmas, high_sigmas;
  const float* error_shares;  // Of each segment in the squared error, over its count.
  Index capacity, group, n_parts;
  Runs runs;
  QueryPlan* plans;
  RunPlan* run_plans;
  std::int32_t* quads;  // Each query's bytes, four to a word.
  Finding* findings;
  Join join;
};

constexpr int kMostRanked = 16;  // Queries that share the decoding of a row.

// Computes every allowed row's true value, and sorts them. An item is a group of queries.
struct RankAll {
  Search search;
  Index group;
};

// The scratch that reading one record takes.
LOWDIM_SHARED Index record_bytes(const Codes& codes) {
  return 8 * codes.records.n_places + 3 * kLineBytes;
}

// The scratch that computing one row's true value takes, for rows of `d` values.
LOWDIM_SHARED Index row_bytes(const Codes& codes, Index d) {
  return (8 * (d + 4 * kUnit) + record_bytes(codes) + 63) / 64 * 64;
}

// The words that `gather_records` needs: a block of codes, and then room to transpose some.
LOWDIM_SHARED Index gathered_words(const Codes& codes) {
  return codes.records.n_places * (kBlock + 16) + 640;
}

// Cuts one thread's scratch into parts. Given no memory, it only adds up their `size`.
struct Scratch {
  char* base;
  Index size = 0;

  template <class T>
  LOWDIM_SHARED void take(T*& part, Index count) {
    part = base ? reinterpret_cast<T*>(base + size) : nullptr;
    size += (count * Index(sizeof(T)) + 63) / 64 * 64;
  }
};

struct RankAllMemory : Scratch {
  Scoring* scorings;
  Neighbor *values, *sorted;
  Index* ends;
  char* row;

  LOWDIM_SHARED RankAllMemory(const RankAll& job, void* memory)
      : Scratch{static_cast<char*>(memory)} {
    const Codes& codes = job.search.codes;
    take(scorings, job.group), take(row, row_bytes(codes, job.search.queries.exact.cols));
    take(values, job.group * codes.n_rows), take(sorted, codes.n_rows),
        take(ends, codes.n_rows + 1);
  }
};

struct LineScanMemory : Scratch {
  LinePlan* plans;
  Shortlist* lists;
  Finalist* finalists;
  char* row;

  LOWDIM_SHARED LineScanMemory(const LineScan& job, void* memory)
      : Scratch{static_cast<char*>(memory)} {
    take(plans, job.group), take(lists, job.group);
    take(row, row_bytes(job.search.codes, job.search.queries.exact.cols));
    take(finalists, job.group * (job.most_finalists + kBlock));
  }
};

}  // namespace lowdim
