// Walks a graph over codes, best first, and then decodes the best rows that it found.
//
// The ends of edges are queued and prefetched, and scored a group at a time. Following edges runs
// ahead of scoring. Memory's latency, with the page tables', and the heaps' unpredictable branches
// limit the speed.
#pragma once

#include "scorers.h"

namespace lowdim {
namespace {

// A walk decodes the rows within this many standard deviations of the last neighbour. What that
// misses is part of the recall that is measured.
constexpr float kWalkSigmas = 2.5f;
// A margin that lets a walk find most neighbours is about three times the error of a score. In a
// tight cluster the error is larger for its distances, so a distance counts as at least so many.
constexpr float kLeastDistanceSigmas = 12;

// More rows than this outgrow the processor's cache. A walk then queues one more group, so that
// rows arrive in time, though it follows a few edges that the next scores would have ruled out.
constexpr Index kCachedRows = 1 << 18;
// The places at the top of the heap whose rows' edges are prefetched.
constexpr Index kNextOpen = 3;
// A core stalls once it waits for about a dozen cache lines, and a row has two. So rows are
// prefetched a few at a time, between the steps of a walk.
constexpr Index kFetchedTogether = 6;

constexpr auto kLess = [](auto a, auto b) { return a < b; };
constexpr auto kGreater = [](auto a, auto b) { return a > b; };

// Takes the bits of floats to integers in the same order, and back.
LOWDIM_INLINE std::int32_t in_order(std::int32_t bits) { return bits ^ (bits >> 31 & INT32_MAX); }

LOWDIM_INLINE Candidate candidate(float score, Index place) {
  return in_order(bits_as<std::int32_t>(score)) * (Candidate{1} << 32) + place;
}

LOWDIM_INLINE float score_of(Candidate each) {
  return bits_as<float>(in_order(std::int32_t(each >> 32)));
}
LOWDIM_INLINE Index place_of(Candidate each) { return each & UINT32_MAX; }

// The walk for one query.
template <class Scorer>
struct Walker {
  const Walk& job;
  const WalkMemory& memory;
  std::uint64_t* visited;
  const Scorer scorer;
  Index n_queued = 0, n_fetched = 0, n_open = 0, n_kept = 0;
  // The scores that a row must beat to have its edges followed, and to be kept. Where the margin is
  // narrow, a row beyond it may still be a neighbour by the error of its score.
  float open_limit = __builtin_inff(), keep_limit = __builtin_inff();

  LOWDIM_INLINE std::uint32_t row_of(Candidate each) const { return memory.rows[place_of(each)]; }

  // Queues those of the rows end(0), end(1), ... that are new to this walk. An edge may be empty,
  // lead to a row that was added after this search began, or be damaged. All those count as one
  // more row, which is marked as visited.
  template <class End>
  LOWDIM_INLINE void visit(Index n_ends, End end, Index parent) {
    const auto no_row = std::uint32_t(job.search.codes.n_rows);
    std::uint32_t* __restrict rows = memory.rows;
    std::uint64_t* __restrict bits = visited;
    Index count = n_queued;
    for (Index at = 0; at < n_ends; at += kLanes<float>)
      store(memory.parents + count + at, I32{} + std::int32_t(parent));
    _Pragma("GCC unroll 4") for (Index at = 0; at < n_ends; ++at) {
      const std::uint32_t row = rows[count] = min(end(at), no_row);
      const std::uint64_t word = bits[row / 64];
      bits[row / 64] = word | std::uint64_t{1} << row % 64, count += ~word >> row % 64 & 1;
    }
    n_queued = count;
  }

  // Prefetches a few more of the queued rows, and at least those before `n_needed`.
  LOWDIM_INLINE void fetch_some(Index n_needed = 0) {
    const Scorer fetching = scorer;
    const Index end = min(max(n_needed, n_fetched + kFetchedTogether), n_queued);
    for (Index at = n_fetched; at < end; ++at) fetching.prefetch(memory.rows[at]);
    n_fetched = end;
  }

  // Follows the edges of the best open rows, until so many rows are queued.
  LOWDIM_INLINE void follow_edges(Index n_wanted) {
    const Edges edges = job.graph.edges;
    while (n_queued < n_wanted && n_open && score_of(memory.open[0]) <= open_limit) {
      const Candidate next = memory.open[0];
      pop(memory.open, --n_open, kLess);
      visit(
          edges.n_places, [edges, row = row_of(next)](Index at) { return edges.get(row, at); },
          place_of(next));
    }
    for (Index at = 0; at < min<Index>(n_open, kNextOpen); ++at)
      edges.prefetch(row_of(memory.open[at]));
  }

  // Writes the scores of `count` rows, and calls found(lane) for those below `most`, which that may
  // lower. `rows` and `scores` have room for kScored.
  template <class Found>
  LOWDIM_INLINE void score(std::uint32_t* rows, Index count, float* scores, const float& most,
                           Found found) {
    for (Index l = count; l < kScored; ++l) rows[l] = rows[0];
    scorer.score(rows, scores);
    unsigned lanes = 0;
    for (int l = 0; l < kScored; l += kLanes<float>)
      lanes |= lanes_at_least(-load(scores + l), -most) << l;
    fetch_some();
    for (lanes &= (1u << count) - 1; lanes; lanes &= lanes - 1) {
      if (const int lane = __builtin_ctz(lanes); scores[lane] < most) found(lane);
    }
  }

  LOWDIM_INLINE void visit_best_entries() {
    const Graph& graph = job.graph;
    Candidate best[kStarts];  // With rows in place of places.
    float worst = __builtin_inff();
    for (Candidate& each : best) each = candidate(worst, kNoEdge);
    for (Index first = 0; first < graph.n_entries; first += kScored) {
      std::uint32_t rows[kScored];
      float scores[kScored];
      const Index count = min<Index>(kScored, graph.n_entries - first);
      copy(rows, graph.entries + first, count);
      score(rows, count, scores, worst, [&](int lane) {
        sink(best, kStarts, 0, candidate(scores[lane], rows[lane]), kGreater);
        worst = score_of(best[0]);
      });
    }
    visit(kStarts, [&](Index at) { return std::uint32_t(best[at]); }, 0);
  }

  // Takes in an allowed row, and lowers the limits. The kept rows become a heap once they are many.
  LOWDIM_INLINE void keep(Candidate found, float value) {
    Candidate* kept = memory.kept;
    if (n_kept == job.most_kept) {
      sink(kept, n_kept, 0, found, kGreater);
    } else if (kept[n_kept++] = found; n_kept == job.most_kept) {
      for (Index at = n_kept / 2; at-- > 0;) sink(kept, n_kept, at, kept[at], kGreater);
    }
    if (n_kept == job.most_kept) lower_limits(score_of(kept[0]), score_of(kept[0]));
    if (!(value < memory.nearest[0])) return;
    sink(memory.nearest, job.search.k, 0, value, kGreater);
    const Scoring& scoring = scorer.scoring;
    const float kth = memory.nearest[0], noise = scorer.noise(row_of(found), value);
    const float size =
        is_distance(job.search.codes) ? kth + float(scoring.shift) * scoring.alpha : scoring.beta;
    // Scores are rounded, so even at a distance of 0 there must be some margin.
    const float margin = job.margin * max(size, kLeastDistanceSigmas * noise + 0x1p-20f);
    lower_limits(kth + margin, kth + max(margin, (kWalkSigmas + 0.5f) * noise));
  }

  LOWDIM_INLINE void lower_limits(float open, float kept) {
    open_limit = min(open_limit, open), keep_limit = min(keep_limit, kept);
  }

  LOWDIM_INLINE void take_in(Index place) {
    const std::uint64_t* allowed = job.search.allowed;
    const std::uint32_t row = memory.rows[place];
    const float value = memory.scores[place];
    const bool is_allowed = !allowed || allowed[row / 64] >> row % 64 & 1;
    const Index parent = memory.parents[place];
    memory.n_tied[place] =
        (value == memory.scores[parent] ? memory.n_tied[parent] : 0) + is_allowed;
    if (memory.n_tied[place] > job.most_tied) return;
    const Candidate found = candidate(value, place);
    push(memory.open, n_open++, found, kLess);
    if (found <= memory.open[min(n_open, kNextOpen) - 1]) job.graph.edges.prefetch(row);
    if (is_allowed) keep(found, value);
  }

  // Leaves the best allowed rows in `memory.kept`, with at most `most_tied` of any line of copies.
  // Returns false if it gave up.
  LOWDIM_INLINE bool explore(Index q) {
    const Index n_rows = job.search.codes.n_rows;
    for (Index at = 0; at < job.search.k; ++at) memory.nearest[at] = __builtin_inff();
    // The first place has no row, and stands as the parent of the entries. Hidden rows follow it.
    const Matrix<const Index> hidden = job.search.hidden;
    memory.rows[n_queued++] = std::uint32_t(n_rows),
    visited[n_rows / 64] = std::uint64_t{1} << n_rows % 64;
    visit(
        hidden.cols,
        [&](Index at) { return std::uint32_t(hidden[job.search.queries.places[q]][at]); }, 0);
    Index n_scored = 0;
    while (n_scored < n_queued) memory.scores[n_scored++] = __builtin_inff();
    n_fetched = n_queued;
    visit_best_entries();
    const Index n_waiting = (n_rows > kCachedRows ? 3 : 2) * kScored;
    while (n_queued <= job.most_visits) {
      follow_edges(min(n_scored + n_waiting, job.most_visits + 1));
      const Index count = min<Index>(kScored, n_queued - n_scored);
      if (!count) break;
      fetch_some(n_scored + kScored);
      score(memory.rows + n_scored, count, memory.scores + n_scored, keep_limit,
            [&](int lane) { take_in(n_scored + lane); });
      n_scored += count;
      fetch_some();
    }
    for (Index at = 0; at < n_queued; ++at) visited[memory.rows[at] / 64] = 0;
    Index n_nearer = 0;
    for (Index at = 0; job.search.allowed && at < n_scored; ++at)
      n_nearer += memory.scores[at] < memory.nearest[0];
    return n_queued <= job.most_visits && n_nearer <= job.most_nearer;
  }

  // Returns whether it has found all the neighbours.
  bool answer(Index q) {
    const Search& search = job.search;
    Shortlist list;
    const Finalists finalists = {search,      q,    scorer.scoring, scorer.plan,
                                 kWalkSigmas, list, memory.row};
    finalists.start(memory.finalists, search.best[q]);
    if (!is_of_usual_size(search, q) || !explore(q)) return false;
    Candidate* kept = memory.kept;
    Index count = 0;
    for (Index at = 0; at < n_kept; ++at)
      kept[count] = kept[at], count += score_of(kept[at]) <= keep_limit;
    for (Index at = 0; at < count; ++at)
      list.finalists[at] = scorer.finalist(row_of(kept[at]), score_of(kept[at]));
    list.size = count;
    finalists.tighten(), finalists.finish();
    return count >= search.k;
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
