// Walks a graph over codes, best first, and then decodes the best rows that it found.
//
// The ends of edges are queued and prefetched, and scored a group at a time. Following edges runs
// one group ahead of scoring. Memory's latency and the heaps' unpredictable branches limit the
// speed.
#pragma once

#include "scorers.h"

namespace lowdim {
namespace {

constexpr auto kBetter = [](Candidate a, Candidate b) { return a.score < b.score; };
constexpr auto kWorse = [](Candidate a, Candidate b) { return a.score > b.score; };
constexpr Candidate kNoCandidate = {__builtin_inff(), kNoEdge, 0};
// A walk decodes the rows within this many standard deviations of the last neighbour. What that
// misses is part of the recall that is measured.
constexpr float kWalkSigmas = 2.5f;

// The walk for one query.
template <class Scorer>
struct Walker {
  const Walk& job;
  const WalkMemory& memory;
  std::uint64_t* visited;
  const Scorer scorer;
  Index n_queued = 0, n_open = 0, n_kept = 0;
  float limit = __builtin_inff();  // The score that a row must beat to be kept.

  // Queues a row if it is new to this walk. An edge may be empty, lead to a row that was added
  // after this search began, or be damaged. All those count as one more row, which is marked as
  // visited.
  LOWDIM_INLINE Index visit(Index count, std::uint32_t end, Candidate parent) const {
    const auto row = std::uint32_t(min<Index>(end, job.search.codes.n_rows));
    const std::uint64_t word = visited[row / 64], bit = std::uint64_t{1} << row % 64;
    visited[row / 64] = word | bit, memory.parents[count] = parent, memory.rows[count] = row;
    return count + !(word & bit);
  }

  LOWDIM_INLINE void follow_best_open_row() {
    const Candidate next = memory.open[0];
    const Edges edges = job.graph.edges;
    --n_open, sink(memory.open, n_open, 0, memory.open[n_open], kBetter);
    Index count = n_queued;
    for (Index at = 0; at < edges.n_places; ++at)
      count = visit(count, edges.get(next.row, at), next);
    for (; n_queued < count; ++n_queued) scorer.prefetch(memory.rows[n_queued]);
  }

  // Calls found(place, score) for those of up to kScored rows whose scores are below `most`, which
  // it may lower. `rows` has room for kScored.
  template <class Found>
  LOWDIM_INLINE void score(std::uint32_t* rows, Index count, const float& most, Found found) const {
    alignas(64) float scores[kScored];
    for (Index l = count; l < kScored; ++l) rows[l] = rows[0];
    scorer.score(rows, scores);
    unsigned lanes = 0;
    for (int l = 0; l < kScored; l += kLanes<float>)
      lanes |= lanes_at_least(-load(scores + l), -most) << l;
    for (lanes &= (1u << count) - 1; lanes; lanes &= lanes - 1) {
      if (const int lane = __builtin_ctz(lanes); scores[lane] < most) found(lane, scores[lane]);
    }
  }

  LOWDIM_INLINE void visit_best_entries() {
    const Graph& graph = job.graph;
    Candidate best[kStarts];
    for (Candidate& each : best) each = kNoCandidate;
    for (Index first = 0; first < graph.n_entries; first += kScored) {
      std::uint32_t rows[kScored];
      const Index count = min<Index>(kScored, graph.n_entries - first);
      copy(rows, graph.entries + first, count);
      score(rows, count, best[0].score,
            [&](int lane, float value) { sink(best, kStarts, 0, {value, rows[lane], 0}, kWorse); });
    }
    for (const Candidate each : best) n_queued = visit(n_queued, each.row, kNoCandidate);
  }

  // Takes in an allowed row, and lowers the limit. The kept rows become a heap once they are many.
  LOWDIM_INLINE void keep(Candidate found) {
    Candidate* kept = memory.kept;
    if (n_kept == job.most_kept) {
      sink(kept, n_kept, 0, found, kWorse);
    } else if (kept[n_kept++] = found; n_kept == job.most_kept) {
      for (Index at = n_kept / 2; at-- > 0;) sink(kept, n_kept, at, kept[at], kWorse);
    }
    if (n_kept == job.most_kept) limit = min(limit, kept[0].score);
    if (!(found.score < memory.nearest[0])) return;
    sink(memory.nearest, job.search.k, 0, found.score, [](float a, float b) { return a > b; });
    const Scoring& scoring = scorer.scoring;
    const float kth = memory.nearest[0];
    const float size =
        is_distance(job.search.codes) ? kth + float(scoring.shift) * scoring.alpha : scoring.beta;
    // Scores are rounded, so even at a distance of 0 there must be some margin.
    limit = min(limit, kth + job.margin * max(size, scorer.noise(found) + 0x1p-20f));
  }

  // Leaves the best allowed rows in `memory.kept`, with at most `most_tied` of any line of copies.
  // Returns whether it finished within its budget.
  LOWDIM_INLINE bool explore(Index hidden) {
    const Index n_rows = job.search.codes.n_rows;
    const std::uint64_t* allowed = job.search.allowed;
    for (Index at = 0; at < job.search.k; ++at) memory.nearest[at] = __builtin_inff();
    visit(0, kNoEdge, kNoCandidate);
    Index n_scored = n_queued = visit(0, std::uint32_t(hidden), kNoCandidate);
    visit_best_entries();
    while (n_queued <= job.most_visits) {
      if (n_queued - n_scored < 2 * kScored && n_open && memory.open[0].score <= limit) {
        follow_best_open_row();
        continue;
      }
      const Index count = min<Index>(kScored, n_queued - n_scored);
      if (!count) break;
      score(memory.rows + n_scored, count, limit, [&](int lane, float value) {
        const Candidate parent = memory.parents[n_scored + lane];
        Candidate found = {value, memory.rows[n_scored + lane], 0};
        const bool is_allowed = !allowed || allowed[found.row / 64] >> found.row % 64 & 1;
        found.n_tied = (value == parent.score ? parent.n_tied : 0) + is_allowed;
        if (found.n_tied > job.most_tied) return;
        job.graph.edges.prefetch(found.row), push(memory.open, n_open++, found, kBetter);
        if (is_allowed) keep(found);
      });
      n_scored += count;
    }
    for (Index at = 0; at < n_queued; ++at) visited[memory.rows[at] / 64] = 0;
    visited[n_rows / 64] = 0;
    return n_queued <= job.most_visits;
  }

  // Returns whether it has found all the neighbours.
  bool answer(Index q) {
    const Search& search = job.search;
    Shortlist list;
    const Finalists finalists = {search,      q,    scorer.scoring, scorer.plan,
                                 kWalkSigmas, list, memory.row};
    finalists.start(memory.finalists, search.best[q]);
    if (!is_of_usual_size(search, q) || !explore(job.hidden ? job.hidden[q] : -1)) return false;
    for (Index at = 0; at < n_kept; ++at) {
      list.finalists[list.size] = scorer.finalist(memory.kept[at]);
      list.size += memory.kept[at].score <= limit;
    }
    const bool has_enough = list.size >= search.k;
    finalists.tighten(), finalists.finish();
    return has_enough;
  }
};

template <class Scorer>
void walk_with(const Walk& job, Slice slice) {
  const WalkMemory memory(job, slice.scratch);
  Index n_visits = 0;
  for (Index q = slice.begin; q < slice.end; ++q) {
    Walker<Scorer> walker = {
        job, memory, job.visited + slice.worker * job.visited_words, {job, q, memory}};
    job.search.gave_up[q] = !walker.answer(q), n_visits += walker.n_queued;
  }
  __atomic_fetch_add(job.search.n_read, n_visits, __ATOMIC_RELAXED);
}

void walk(const Walk& job, Slice slice) {
  job.by_lines ? walk_with<LineScorer>(job, slice) : walk_with<CodeScorer>(job, slice);
}

}  // namespace
}  // namespace lowdim
