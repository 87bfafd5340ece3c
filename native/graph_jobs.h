// The jobs on a graph over codes: walking it for queries, and linking new rows into it.
#pragma once

#include "code_jobs.h"

namespace lowdim {

constexpr std::uint32_t kNoEdge = UINT32_MAX;
constexpr int kScored = 16;       // Rows that a walk scores together, on every instruction set.
constexpr int kMostEdges = 64;    // Of one row.
constexpr int kMostPruned = 128;  // A row and the candidates among which its edges are chosen.
constexpr int kMostNearest = 16;  // Members of one cell that a visitor takes.
constexpr int kStarts = 16;       // The best entries, from which a walk starts.
constexpr int kRotated = 6;       // Queries that share a pass over the rotation's matrix.

// A row that a walk has scored. `n_tied` counts the allowed copies that led to it, in a line.
struct Candidate {
  float score;
  std::uint32_t row;
  std::int32_t n_tied;
};

// A best-first search. It keeps those of the `most_kept` best allowed rows that are within a margin
// of the k-th best, and ends when it has followed the edges of every row that is as good as those.
// A row's last edge belongs to a ring through all rows.
struct Graph {
  Search search;  // The codes, filter and originals. A kernel fills in one query at a time.
  Matrix<const std::uint32_t> edges;
  const std::uint32_t* entries;
  // The entries' levels as bytes, then their scales, biases and cells, for kScored of them at a
  // time. If this is null, the walk scores the entries alone, and follows no edge.
  std::uint32_t* unpacked;
  Index n_entries, most_kept;
  float margin;  // A share of the k-th squared distance; or for a product, of the query's length.
  float length_power;      // Edges are chosen as if each row's length were raised to this power.
  Index most_visits;       // A walk that would score more rows gives up.
  std::uint64_t* visited;  // A bit for each row, for each thread. A walk leaves them all clear.
  Index visited_words;

  __attribute__((always_inline)) Index unpacked_words() const {
    return search.layout.n_units * 8 + 3;
  }
};

// The nearest rows to queries as users give them. An item is a query. If its walk gives up, or it
// is out of range, its rows are kNoRow, as are any that it found too few for.
struct Walk {
  Graph graph;
  AnyRows queries;
  const Index* hidden;  // Null; or for each query, a row that its walk must not touch, or -1.
  Index most_tied;      // Of a line of copies, the rows that are kept.
  double unit;
  const double* centre;
  const float* strips;  // Of the rotation and any centres, as for Dense.
  Matrix<double> values;
  Matrix<Index> rows;
  Index *n_visits, *mismatch;
};

// Edges for some rows. For `choose_edges` an item is one of the `rows`; it writes that row's
// edges, the nearest first, to `chosen`; they are chosen among its present ones and its
// `candidates`. For `add_reverse_edges` it is a run
// of `pairs`, each a row above one that now points to it.
struct Link {
  Graph graph;
  float slack;  // An edge is left out if another's end is this many times nearer to its end.
  Index most_chosen;
  const std::uint32_t* rows;
  Matrix<const std::uint32_t> candidates;
  Matrix<std::uint32_t> chosen, edges;
  const std::uint64_t* pairs;
  const Index* runs;
};

// For each visitor, the nearest members of a cell. An item is a row of `tasks`: where at most
// kMostPruned visitors start and stop, and where the members do. Scratch: a WalkMemory for each
// side.
struct Visit {
  Graph of_visitors, of_members;
  const std::uint32_t *visitors, *members;
  Matrix<const Index> tasks;
  Matrix<std::uint32_t> nearest;  // Filled up with kNoEdge.
  float* squares;                 // Of each visitor's least distance.
};

// One thread's scratch. Made from no memory, it only adds up its `size`.
struct WalkMemory {
  Index size = 0;
  char* base;
  std::uint32_t *block, *rows, *tile;
  Candidate *parents, *open, *best;
  double* queries;
  float *directions, *rotated, *uppers;
  std::int32_t* quads;
  RunPlan* run_plans;
  Waiting* waiting;
  Neighbor* neighbors;
  char* row;

  __attribute__((always_inline)) WalkMemory(const Graph& graph, bool linking, void* memory)
      : base(static_cast<char*>(memory)) {
    const Search& job = graph.search;
    const Index most_rows = graph.most_visits + kMostEdges + kStarts + 2 * kScored,
                d = job.queries.cols;
    take(block, job.records.n_places * kBlock), take(quads, job.layout.n_units * 8);
    take(run_plans, job.n_runs), take(row, row_bytes(job));
    take(queries, kRotated * d), take(directions, kRotated * d);
    take(rotated, kRotated * (job.layout.n_coordinates + job.cells.centres.rows));
    take(uppers, job.k), take(neighbors, job.k), take(waiting, graph.most_kept);
    take(best, graph.most_kept), take(tile, linking * job.layout.n_units * kUnit / 2 * kMostPruned);
    take(rows, most_rows), take(parents, most_rows), take(open, most_rows);
  }

  template <class T>
  __attribute__((always_inline)) void take(T*& part, Index count) {
    part = base ? reinterpret_cast<T*>(base + size) : nullptr;
    size += (count * Index(sizeof(T)) + 63) / 64 * 64;
  }
};

}  // namespace lowdim
