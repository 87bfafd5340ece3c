// The jobs on a graph over codes: walking it for queries, and linking new rows into it.
#pragma once

#include "search_jobs.h"

namespace lowdim {

constexpr std::uint32_t kNoEdge = UINT32_MAX;
constexpr int kScored = 16;       // Rows that are scored together, on every instruction set.
constexpr int kMostEdges = 64;    // Of one row.
constexpr int kMostPruned = 128;  // A row and the candidates among which its edges are chosen.
constexpr int kMostNearest = 16;  // Members of one cell that a visitor takes.
constexpr int kStarts = 16;       // The best entries, from which a walk starts.

// Each row has `n_places` for the numbers of other rows, each of `width` bytes. A number that is no
// row's is an empty place. The last place belongs to a ring through all rows.
//
// One thread may write edges while others walk them. A walk may then read a number that is half
// written, which is as harmless as any other edge.
struct Edges {
  std::uint8_t* data;
  Index n_places, width;

  LOWDIM_SHARED std::uint8_t* of(Index row) const { return data + row * n_places * width; }

  // It loads four bytes, which all belong to this row.
  LOWDIM_SHARED std::uint32_t get(Index row, Index place) const {
    const Index spare = 4 - width;
    std::uint32_t bytes;
    __builtin_memcpy(&bytes, of(row) + (place ? place * width - spare : 0), 4);
    return (place ? bytes : bytes << 8 * spare) >> 8 * spare;
  }

  LOWDIM_SHARED void set(Index row, Index place, std::uint32_t end) const {
    for (Index at = 0; at < width; ++at) of(row)[place * width + at] = std::uint8_t(end >> 8 * at);
  }

  LOWDIM_SHARED void prefetch(Index row) const {
    __builtin_prefetch(of(row)), __builtin_prefetch(of(row + 1) - 1);
  }
};

struct Graph {
  Edges edges;
  const std::uint32_t* entries;
  Index n_entries;
};

// A row that a walk has scored: the score's bits, in the order of the scores, above the row's place
// among those that were queued. As one integer it is quick to compare and to move.
using Candidate = std::int64_t;

// A best-first search; an item is a query. It keeps those of the `most_kept` best allowed rows that
// are within a margin of the k-th best, and ends when it has followed the edges of every row that
// is as good as those.
struct Walk {
  Search search;
  Graph graph;
  bool by_lines;  // Otherwise it scores rows by their whole codes.
  Runs runs;
  float margin;  // A share of the k-th squared distance; or for a product, of the query's length.
  Index most_kept;
  Index most_visits;  // A walk that would score more rows gives up.
  Index most_tied;    // Of a line of copies, the rows that are kept.
  // A walk gives up if it has passed more rows that are nearer than its last neighbour. The allowed
  // rows then lie far from the query, where the graph does not lead from one good row to the next.
  Index most_nearer;
  std::uint64_t*
      visited;  // A bit for each row and one more, for each thread. Walks leave it clear.
  Index visited_words;
};

struct WalkMemory : Scratch {
  LinePlan* line_plan;
  std::uint32_t *block, *rows;
  // For each queued row: its score, the place of the row that led to it, and how many allowed
  // copies of it did so, in a line.
  float* scores;
  std::int32_t *parents, *n_tied;
  Candidate *open, *kept;
  float* nearest;
  std::int32_t* quads;
  RunPlan* run_plans;
  Finalist* finalists;
  char* row;

  LOWDIM_SHARED WalkMemory(const Walk& job, void* memory) : Scratch{static_cast<char*>(memory)} {
    const Codes& codes = job.search.codes;
    const Index most_rows =
        job.most_visits + job.search.hidden.cols + kMostEdges + kStarts + 3 * kScored;
    take(line_plan, 1), take(block, gathered_words(codes)), take(quads, codes.layout.n_units * 8);
    take(run_plans, job.runs.count), take(row, row_bytes(codes, job.search.queries.exact.cols));
    take(nearest, job.search.k), take(finalists, job.most_kept), take(kept, job.most_kept);
    take(rows, most_rows), take(scores, most_rows), take(n_tied, most_rows);
    take(parents, most_rows), take(open, most_rows);
  }
};

// Codes whose rows are compared with each other.
struct Linked {
  Codes codes;
  float length_power;  // Edges are chosen as if each row's length were raised to this power.
};

// Edges for some rows. For `choose_edges` an item is one of the `rows`. It writes that row's edges,
// the nearest first, to `chosen`; they are chosen among its present ones and its `candidates`. For
// `add_reverse_edges` an item is a run of `pairs`, each a row above one that now points to it.
struct Link {
  Linked linked;
  Edges edges;
  float slack;  // An edge is left out if another's end is this many times nearer to its end.
  Index most_chosen;
  const std::uint32_t* rows;
  Matrix<const std::uint32_t> candidates;
  Matrix<std::uint32_t> chosen;
  const std::uint64_t* pairs;
  const Index* runs;
};

// For each visitor, the nearest members of a cell. An item is a row of `tasks`: where at most
// kMostPruned visitors start and stop, and where the members do. Scratch: a LinkMemory for each.
struct Visit {
  Linked of_visitors, of_members;
  const std::uint32_t *visitors, *members;
  Matrix<const Index> tasks;
  Matrix<std::uint32_t> nearest;  // Filled up with kNoEdge.
  float* squares;                 // Of each visitor's least distance.
};

struct LinkMemory : Scratch {
  std::uint32_t *block, *tile;
  char* row;

  LOWDIM_SHARED LinkMemory(const Codes& codes, void* memory) : Scratch{static_cast<char*>(memory)} {
    take(block, gathered_words(codes)), take(row, row_bytes(codes, codes.layout.n_coordinates));
    take(tile, codes.layout.n_units * kUnit / 2 * kMostPruned);
  }
};

}  // namespace lowdim
