// Walks a graph over codes, best first.
//
// The ends of edges are queued, and scored a group at a time with a row in each lane, as in the
// scan. Following edges runs one group ahead of scoring, and that group is prefetched row by row
// amid the scoring: a burst of prefetches would stall. Memory's latency and unpacking the codes
// then limit the speed about equally.
#pragma once

#include "../graph_jobs.h"
#include "dense.h"
#include "queries.h"

namespace lowdim {
namespace {

// One thread's walks. `job` is a search for the one query that it has at a time.
struct Walker {
  const Graph& graph;
  WalkMemory memory;
  Search job;
  std::uint64_t* visited;
  const float* sizes;  // From which a distance takes its bias.
  QueryPlan plan = {};
  Finding finding = {};
  Neighbor no_limit = {__builtin_inf(), kNoRow};
  Index n_read = 0, n_rows = 0, n_fetched = 0, n_best = 0;

  LOWDIM_INLINE Walker(const Graph& walked, bool linking, Slice slice)
      : graph(walked),
        memory(walked, linking, slice.scratch),
        job(walked.search),
        visited(walked.visited + slice.worker * walked.visited_words),
        sizes(has_cells(job) ? job.cells.squares : job.lengths) {
    finding.uppers = memory.uppers, finding.waiting = memory.waiting;
    finding.best = memory.neighbors;
    job.plans = &plan, job.run_plans = memory.run_plans, job.quads = memory.quads;
    job.findings = &finding, job.n_parts = 1, job.best = {&no_limit, 1, 1, 1}, job.n_read = &n_read;
  }

  LOWDIM_INLINE void set_query(const float* direction, const double* length, const double* offset) {
    job.directions = {direction, 1, job.layout.n_coordinates, 0};
    job.query_lengths = length, job.query_offsets = job.has_axis ? offset : nullptr;
    plan_queries(job, {0, 1, 0, nullptr});
  }

  LOWDIM_INLINE bool is_allowed(std::uint32_t row) const {
    return !job.allowed || job.allowed[row / 64] >> row % 64 & 1;
  }

  // Queues a row that is new to this walk. An edge may be empty, lead to a row that was added after
  // this search began, or be damaged.
  LOWDIM_INLINE void visit(std::uint32_t row, Candidate parent) {
    if (row >= job.records.n_rows || visited[row / 64] >> row % 64 & 1) return;
    visited[row / 64] |= std::uint64_t{1} << row % 64;
    memory.parents[n_rows] = parent, memory.rows[n_rows++] = row;
  }

  // Prefetches the queued rows before this place.
  LOWDIM_INLINE void fetch_to(Index stop) {
    for (stop = min(stop, n_rows); n_fetched < stop; ++n_fetched) {
      const std::uint32_t row = memory.rows[n_fetched];
      prefetch_record(job.records, row), __builtin_prefetch(sizes + row);
    }
  }
};

// Calls function(segment, unit, levels) for each unit of a run of the gathered rows.
template <class Function>
LOWDIM_INLINE void for_each_unit(const Walker& walker, Run run, Function function) {
  const Segment& segment = walker.job.layout.segments[run.segment];
  with_width(segment.bits, [&](auto width) __attribute__((always_inline)) {
    constexpr int bits = decltype(width)::bits;
    const Index first = run.first_unit - segment.first_unit;
    const std::uint32_t* in = walker.memory.block + (segment.first_word + first * bits) * kBlock;
    for (Index unit = first; unit < first + run.n_units; ++unit, in += bits * kBlock) {
      U32 words[bits], levels[8];
      LOWDIM_UNROLL
      for (int word = 0; word < bits; ++word) words[word] = load(in + word * kBlock);
      unit_levels<bits>(segment.levels, unit ? load(in - bits * kBlock) : U32{}, words, levels);
      function(segment, unit, levels);
    }
  });
}

// What a score needs of one vector of rows, beside their levels.
struct RowTerms {
  Vec<float> scale, bias;
  I32 cell;

  LOWDIM_INLINE Vec<float> scores(const Walker& walker, Vec<float> dots) const {
    const Vec<float> own = walker.plan.alpha * bias - scale * dots;
    if (!has_cells(walker.job)) return own;
    std::int32_t cells[kLanes<float>];
    store(cells, cell);
    return own - walker.plan.beta * gather(centre_products(walker.job, 0), cells);
  }
};

// For the rows that were last gathered.
LOWDIM_INLINE RowTerms terms_of(const Walker& walker, const std::uint32_t* rows) {
  const Search& job = walker.job;
  const std::uint32_t* scalars = walker.memory.block + job.layout.n_words * kBlock;
  RowTerms terms = {scale_of<Vec<float>>(load(scalars)), {}, {}};
  if (job.metric != Metric::kInnerProduct) {
    terms.bias = gather(walker.sizes, reinterpret_cast<const std::int32_t*>(rows));
    if (!has_cells(job)) terms.bias *= terms.bias;
  } else if (job.has_axis) {
    terms.bias = Vec<float>(load(scalars + kBlock));
  }
  for (int l = 0; has_cells(job) && l < kLanes<float>; ++l)
    terms.cell[l] = cell_number(job, rows[l]);
  return terms;
}

// The query's products with one vector of rows. units(run, add) calls add(levels) for each unit.
template <class Units>
LOWDIM_INLINE Vec<float> dots_of(const Walker& walker, Units units) {
  const Search& job = walker.job;
  Vec<float> dots = splat(walker.plan.head_dot);
  for (Index r = 0; r < job.n_runs; ++r) {
    const std::int32_t* quads = job.quads + job.runs[r].first_unit * 8;
    U32 sums[2] = {U32(I32{} + job.run_plans[r].start), {}};
    units(job.runs[r], [&](const U32(&levels)[8]) __attribute__((always_inline)) {
      LOWDIM_UNROLL
      for (int t = 0; t < 8; ++t) {
        sums[t % 2] = add_products(sums[t % 2], levels[t], U32(I32{} + *quads++));
      }
    });
    dots += to_floats(total_of(add_sums(sums[0], sums[1]))) * job.run_plans[r].step;
  }
  return dots;
}

// The scores of one vector of rows.
__attribute__((noinline)) Vec<float> scores_of(Walker& walker, const std::uint32_t* rows) {
  const Index n_units = walker.job.layout.n_units, step = (kLanes<float> + n_units - 1) / n_units;
  gather_records(walker.job.records, rows, walker.memory.block);
  const RowTerms terms = terms_of(walker, rows);
  const Vec<float> dots = dots_of(walker, [&](Run run, auto add) __attribute__((always_inline)) {
    for_each_unit(walker, run,
                  [&](const Segment&, Index, const U32(&levels)[8]) __attribute__((always_inline)) {
                    add(levels), walker.fetch_to(walker.n_fetched + step);
                  });
  });
  return terms.scores(walker, dots);
}

// An item is kScored entries.
void unpack_entries(const Graph& graph, Slice slice) {
  const Walker walker(graph, false, slice);
  for (Index first = slice.begin * kScored; first < slice.end * kScored; first += kLanes<float>) {
    std::uint32_t rows[kLanes<float>];
    for (int l = 0; l < kLanes<float>; ++l)
      rows[l] = graph.entries[min(first + l, graph.n_entries - 1)];
    gather_records(walker.job.records, rows, walker.memory.block);
    std::uint32_t* out =
        graph.unpacked + first / kScored * kScored * graph.unpacked_words() + first % kScored;
    for (Index r = 0; r < walker.job.n_runs; ++r) {
      for_each_unit(walker, walker.job.runs[r], [&](const Segment&, Index, const U32(&levels)[8]) {
        for (int t = 0; t < 8; ++t, out += kScored) store(out, levels[t]);
      });
    }
    const RowTerms terms = terms_of(walker, rows);
    store(out, terms.scale), store(out + kScored, terms.bias), store(out + 2 * kScored, terms.cell);
  }
}

constexpr auto kBetter = [](Candidate a, Candidate b) { return a.score < b.score; };
constexpr auto kWorse = [](Candidate a, Candidate b) { return a.score > b.score; };
constexpr Candidate kNoCandidate = {__builtin_inff(), kNoEdge, 0};

// Scores every entry, and queues the best.
__attribute__((noinline)) void visit_best_entries(Walker& walker) {
  const Graph& graph = walker.graph;
  Candidate best[kStarts];
  for (Candidate& each : best) each = kNoCandidate;
  for (Index first = 0; first < graph.n_entries; first += kLanes<float>) {
    const std::uint32_t* in =
        graph.unpacked + first / kScored * kScored * graph.unpacked_words() + first % kScored;
    const Vec<float> dots = dots_of(walker, [&](Run run, auto add) __attribute__((always_inline)) {
      for (int unit = 0; unit < run.n_units; ++unit) {
        U32 levels[8];
        LOWDIM_UNROLL
        for (int t = 0; t < 8; ++t, in += kScored) levels[t] = load(in);
        add(levels);
      }
    });
    const RowTerms terms = {Vec<float>(load(in)), Vec<float>(load(in + kScored)),
                            I32(load(in + 2 * kScored))};
    const Vec<float> scores = terms.scores(walker, dots);
    for (unsigned lanes = lanes_at_least(-scores, -best[0].score); lanes; lanes &= lanes - 1) {
      const int lane = __builtin_ctz(lanes);
      if (scores[lane] < best[0].score && first + lane < graph.n_entries) {
        sink(best, kStarts, 0, {scores[lane], graph.entries[first + lane], 0}, kWorse);
      }
    }
  }
  for (const Candidate each : best) walker.visit(each.row, kNoCandidate);
}

// Takes in an allowed row. Returns the score that later rows must beat.
LOWDIM_INLINE float keep_row(Walker& walker, Candidate found) {
  const Graph& graph = walker.graph;
  Candidate* best = walker.memory.best;
  if (walker.n_best < graph.most_kept) {
    push(best, walker.n_best++, found, kWorse);
  } else {
    sink(best, walker.n_best, 0, found, kWorse);
  }
  float* nearest = walker.memory.uppers;
  if (found.score < nearest[0]) {
    sink(nearest, walker.job.k, 0, found.score, [](float a, float b) { return a > b; });
  }
  const QueryPlan& plan = walker.plan;
  const bool is_distance = walker.job.metric != Metric::kInnerProduct;
  const float size = is_distance ? nearest[0] + float(plan.shift / plan.norm) : plan.beta;
  // Scores are rounded, so even at a distance of 0 there must be some margin.
  const float limit = nearest[0] + graph.margin * max(size, plan.rounding + 0x1p-20f);
  return walker.n_best < graph.most_kept ? limit : min(limit, best[0].score);
}

// Leaves the best allowed rows in `memory.best`, with at most `most_tied` of any line of copies.
// Returns whether it finished within its budget.
bool walk_graph(Walker& walker, Index most_tied, Index hidden) {
  const Graph& graph = walker.graph;
  const WalkMemory& memory = walker.memory;
  Index n_scored = 0, n_entered = 0, &n_rows = walker.n_rows, n_open = 0;
  float limit = __builtin_inff();
  n_rows = walker.n_fetched = walker.n_best = 0;
  if (hidden >= 0 && hidden < walker.job.records.n_rows) {
    walker.visit(std::uint32_t(hidden), kNoCandidate), ++n_scored;
  }
  if (graph.unpacked) visit_best_entries(walker), n_entered = graph.n_entries;
  while (n_rows <= graph.most_visits) {
    if (n_rows - n_scored < 2 * kScored) {
      if (n_entered < graph.n_entries) {
        walker.visit(graph.entries[n_entered++], kNoCandidate);
        continue;
      }
      if (n_open && memory.open[0].score <= limit) {
        const Candidate next = memory.open[0];
        --n_open, sink(memory.open, n_open, 0, memory.open[n_open], kBetter);
        for (Index at = 0; at < graph.edges.cols; ++at) {
          walker.visit(__atomic_load_n(graph.edges[next.row] + at, __ATOMIC_RELAXED), next);
        }
        continue;
      }
      if (n_scored == n_rows) break;
    }
    const int count = int(min<Index>(kScored, n_rows - n_scored));
    std::uint32_t* rows = memory.rows + n_scored;
    for (int l = count; l < kScored; ++l) rows[l] = rows[0];
    walker.fetch_to(n_scored + count);
    for (int first = 0; first < count; first += kLanes<float>) {
      const Vec<float> scores = scores_of(walker, rows + first);
      unsigned lanes = lanes_at_least(-scores, -limit) & ((1u << (count - first)) - 1);
      for (; lanes; lanes &= lanes - 1) {
        const int lane = __builtin_ctz(lanes);
        const Candidate parent = memory.parents[n_scored + first + lane];
        Candidate found = {scores[lane], rows[first + lane], 0};
        const bool allowed = walker.is_allowed(found.row);
        found.n_tied = (found.score == parent.score ? parent.n_tied : 0) + allowed;
        if (!(found.score < limit) || found.n_tied > most_tied) continue;
        if (graph.unpacked) {
          push(memory.open, n_open++, found, kBetter);
          __builtin_prefetch(graph.edges[found.row]);
          __builtin_prefetch(graph.edges[found.row] + graph.edges.cols - 1);
        }
        if (allowed) limit = keep_row(walker, found);
      }
    }
    n_scored += count;
  }
  for (Index at = 0; at < n_rows; ++at) walker.visited[memory.rows[at] / 64] = 0;
  return n_rows <= graph.most_visits;
}

// Gives the rows that a walk kept their true values, least lower bound first, as the scan does.
LOWDIM_INLINE void settle_walk(Walker& walker) {
  const Search& job = walker.job;
  const QueryPlan& plan = walker.plan;
  for (Index at = 0; at < walker.n_best; ++at) {
    const Candidate found = walker.memory.best[at];
    const float error = error_of<float>(scalars_of(job, found.row));
    const float margin =
        job.lengths[found.row] * (plan.rounding + error * (plan.low.kept + plan.low.dropped)) +
        __builtin_fabsf(bias_of(job, found.row)) * plan.bias_slack + plan.floor;
    walker.memory.waiting[at] = {found.score - margin, std::int32_t(found.row)};
  }
  walker.finding.n_waiting = std::int32_t(walker.n_best);
  settle_waiting(job, 0, walker.finding, walker.memory.row);
  sort_heap(walker.memory.neighbors, job.k, walker.memory.neighbors, {job.tie});
}

void walk(const Walk& job, Slice slice) {
  Walker walker(job.graph, false, slice);
  const WalkMemory& memory = walker.memory;
  Search& search = walker.job;
  const Index d = job.queries.cols, m = search.layout.n_coordinates + search.cells.centres.rows;
  const bool is_cosine = search.metric == Metric::kCosine;
  const bool is_distance = search.metric != Metric::kInnerProduct;
  Index n_visits = 0;
  search.mismatch = job.mismatch;
  for (Index first = slice.begin; first < slice.end; first += kRotated) {
    const Index count = min<Index>(kRotated, slice.end - first);
    double lengths[kRotated], offsets[kRotated] = {};
    std::uint8_t zero[kRotated];
    for (Index q = 0; q < count; ++q) {
      read_row(job.queries, first + q, job.unit, memory.queries + q * d);
      if (is_cosine) normalise(memory.queries + q * d, d);
    }
    directions<double>({{memory.queries, count, d, d},
                        1,
                        job.centre,
                        false,
                        {memory.directions, count, d, d},
                        lengths,
                        search.has_axis ? offsets : nullptr,
                        zero},
                       {0, count, 0, memory.row});
    dense({{memory.directions, count, d, d}, job.strips, false, {memory.rotated, count, m, m}},
          {0, count, 0, nullptr});
    for (Index q = 0; q < count; ++q) {
      Index* rows = job.rows[first + q];
      for (Index at = 0; at < search.k; ++at) rows[at] = kNoRow;
      // Scores are float32, so a query of an extreme size is left to the scan, which scales it.
      const double size = lengths[q] + __builtin_fabs(offsets[q]);
      if (!(size < 0x1p40) || (!is_distance && size < 0x1p-40) || (is_cosine && zero[q])) continue;
      search.queries = {memory.queries + q * d, 1, d, d};
      walker.set_query(memory.rotated + q * m, lengths + q, offsets + q);
      const bool finished =
          walk_graph(walker, job.most_tied, job.hidden ? job.hidden[first + q] : -1);
      n_visits += walker.n_rows;
      if (!finished) continue;
      settle_walk(walker);
      for (Index at = 0; at < search.k; ++at) {
        const double value = memory.neighbors[at].square;
        job.values[first + q][at] =
            (is_distance ? __builtin_sqrt(max(value, 0.0)) : value / job.unit) / job.unit;
        rows[at] = memory.neighbors[at].row;
      }
    }
  }
  __atomic_fetch_add(job.n_visits, n_visits, __ATOMIC_RELAXED);
}

}  // namespace
}  // namespace lowdim
