// The two ways in which a walk can score rows: by their lines, or by their whole codes.
//
// A scorer is made for one query. `prefetch` fetches what `score` reads of a row. `score` takes
// kScored rows. `noise` is the standard deviation of the error in a score, and `finalist` adds the
// bound on a score's error.
#pragma once

#include "queries.h"
#include "shortlist.h"

namespace lowdim {
namespace {

// It reads one cache line of a row's code, and its terms.
struct LineScorer {
  const Search& job;
  Index q;
  const LinePlan* plan;
  const Scoring& scoring;

  LOWDIM_INLINE LineScorer(const Walk& walk, Index query, const WalkMemory& memory)
      : job(walk.search), q(query), plan(memory.line_plan), scoring(plan->scoring) {
    plan_line_query(job, q, *memory.line_plan);
  }

  LOWDIM_INLINE void prefetch(std::uint32_t row) const {
    __builtin_prefetch(job.codes.records.lines[row]),
        __builtin_prefetch(job.codes.lines.terms + row);
  }

  __attribute__((noinline)) void score(const std::uint32_t* rows, float* out) const {
    TileTerms tile;
    Vec<float> scores[kRowVectors];
    tile.read(job.codes, RowList{rows});
    score_lines(job, q, *plan, tile, sums_of(job.codes, *plan, RowList{rows}), scores);
    for (int l = 0; l < kScored; l += kLanes<float>) {
      const Vec<float> uncovered = load(tile.uncovered + l) * (kAgreement * plan->uncovered);
      store(out + l, scores[l / kLanes<float>] - uncovered);
    }
  }

  LOWDIM_INLINE Finalist finalist(std::uint32_t row, float score) const {
    const std::uint32_t word = job.codes.lines.terms[row].word;
    const float scale = line_scale_of<float>(word);
    const float unlikely =
        (1 - kAgreement) * plan->uncovered * scale * small_number_of<float>(word);
    return {score, score - unlikely, scale * small_number_of<float>(word >> 7), row};
  }

  LOWDIM_INLINE float noise(std::uint32_t row, float score) const {
    // In a tight cluster the error may exceed the distance, and the score may be that of none.
    const float error = finalist(row, score).error, nearest = -float(scoring.shift) * scoring.alpha;
    const float hidden = 16 * scoring.alpha * error * error * job.codes.lines.largest_share;
    return error * deviation_of(job.codes, *plan, max(score, nearest) + hidden);
  }
};

// It undoes the trellis with a row in each lane, as the full scan does.
struct CodeScorer {
  const Search& job;
  Index q;
  const LinePlan* plan = nullptr;
  QueryPlan scoring;
  Runs runs;
  const WalkMemory& memory;

  LOWDIM_INLINE CodeScorer(const Walk& walk, Index query, const WalkMemory& scratch)
      : job(walk.search), q(query), runs(walk.runs), memory(scratch) {
    plan_query(job, runs, q, scoring, memory.run_plans, memory.quads);
  }

  LOWDIM_INLINE const float* sizes() const {
    return has_cells(job.codes) ? job.codes.squares : job.codes.lengths;
  }

  LOWDIM_INLINE void prefetch(std::uint32_t row) const {
    prefetch_record(job.codes.records, row), __builtin_prefetch(sizes() + row);
  }

  // The query's products with the rows that were last gathered.
  LOWDIM_INLINE Vec<float> dots() const {
    Vec<float> total = splat(scoring.head_dot + scoring.tail_dot);
    for (Index r = 0; r < runs.count; ++r) {
      const Run run = runs.all[r];
      const Segment& segment = job.codes.layout.segments[run.segment];
      const std::int32_t* quads = memory.quads + run.first_unit * 8;
      const Index first = run.first_unit - segment.first_unit;
      U32 sums[2] = {U32(I32{} + memory.run_plans[r].start), {}};
      for_each_unit(segment, first, first + run.n_units, memory.block,
                    [&](Index, const U32(&levels)[8]) __attribute__((always_inline)) {
                      LOWDIM_UNROLL
                      for (int t = 0; t < 8; ++t)
                        sums[t % 2] = add_products(sums[t % 2], levels[t], U32(I32{} + *quads++));
                    });
      total += to_floats(total_of(add_sums(sums[0], sums[1]))) * memory.run_plans[r].step;
    }
    return total;
  }

  __attribute__((noinline)) void score(const std::uint32_t* rows, float* out) const {
    const Codes& codes = job.codes;
    const std::uint32_t* scalars = memory.block + codes.layout.n_words * kBlock;
    for (int first = 0; first < kScored; first += kLanes<float>) {
      gather_records(codes.records, RowList{rows + first}, memory.block);
      Vec<float> bias = codes.has_axis ? Vec<float>(load(scalars + kBlock)) : Vec<float>{};
      if (is_distance(codes)) {
        bias = gather(sizes(), reinterpret_cast<const std::int32_t*>(rows + first));
        if (!has_cells(codes)) bias *= bias;
      }
      Vec<float> scores = scoring.alpha * bias - scale_of<Vec<float>>(load(scalars)) * dots();
      for (int l = 0; has_cells(codes) && l < kLanes<float>; ++l)
        scores[l] -= scoring.beta * centre_products(job, q)[cell_number(codes, rows[first + l])];
      store(out + first, scores);
    }
  }

  LOWDIM_INLINE Finalist finalist(std::uint32_t row, float score) const {
    const float error = job.codes.lengths[row] * scoring.rounding + scoring.floor +
                        0x1p-20f * __builtin_fabsf(score);
    return {score, score - error, 0, row};
  }

  LOWDIM_INLINE float noise(std::uint32_t, float) const { return scoring.rounding / 8; }
};

}  // namespace
}  // namespace lowdim
