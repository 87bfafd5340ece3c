// Neighbour search by a cascade of lower bounds (search/tree.py has the mathematics).
//
// A leaf's box rules out all its rows; the leading coordinates rule out most rows of other leaves;
// further stages rule out most of the rest; what is left gets its exact distance, in rising order
// of its bound. Queries go in batches that share each leaf while it is in cache. Multiply-adds
// limit the scan, and memory latency the later stages.
#pragma once

#include "heap.h"
#include "pairs.h"

namespace lowdim {
namespace {

constexpr float kInfinity = __builtin_inff();
constexpr int kTogether = 6;                   // Queries in registers at once,
constexpr int kAcross = kBytes == 64 ? 4 : 2;  // each with this many vectors of rows.
constexpr float kNearShare = 0.03f;

// Costs in multiply-adds of a plain scan, for the budget after which a query gives up.
constexpr double kStageCost = 1500, kExactCost = 24;

struct Query {
  Index number, n_waiting, home;
  const float *head, *stages;
  float* boxes;  // A bound for each leaf; infinity once it is done.
  Waiting* waiting;
  float norm, limit;
  double work;
};

template <class T>
class Searcher {
 public:
  Searcher(const Bounded<T>& job, void* scratch)
      : job_(job), tree_(job.tree), scratch_(static_cast<char*>(scratch)) {}

  void search(Index first, int count) {
    for (int q = 0; q < count; ++q) start(queries_[q], first + q, q);
    // A query's own leaf goes first, then near ones, so that its limit is tight when most are met.
    for (int pass = job_.self_join ? 2 : 0; pass < 3; ++pass) {
      for (Index leaf = 0; leaf < tree_.n_leaves; ++leaf) {
        const float* panels = tree_.panels + (leaf + 1) * kLeaf * tree_.width;
        const Index ahead = leaf + 1 < tree_.n_leaves ? kLeaf * tree_.width : 0;
        next_leaf_ = {reinterpret_cast<const char*>(panels),
                      reinterpret_cast<const char*>(panels + ahead)};
        Query* some[kTogether];
        int n = 0;
        for (int q = 0; q < count; ++q) {
          Query& query = queries_[q];
          const float box = query.boxes[leaf],
                      reach = pass == 1 ? kNearShare * query.limit : query.limit;
          // The own leaf may hold no allowed row, so then all that hold the query go first.
          const bool own = leaf == query.home || (job_.allowed && box <= 0);
          const bool due = pass == 0 ? own : box <= reach && box != kInfinity;
          if (!due || query.work > job_.budget) continue;
          some[n++] = &query;
          if (n == kTogether) {
            scan<kTogether>(leaf, some, n);
            n = 0;
          }
        }
        if (n > kTogether / 2) {
          scan<kTogether>(leaf, some, n);
        } else if (n > 0) {
          scan<kTogether / 2>(leaf, some, n);
        }
      }
      for (int q = 0; q < count; ++q) settle(queries_[q]);
    }
    for (int q = 0; q < count; ++q) job_.work[first + q] = queries_[q].work;
  }

 private:
  void start(Query& query, Index number, int slot) {
    char* memory = scratch_ + slot * query_scratch(tree_.n_leaves);
    query = {number,
             0,
             0,
             job_.heads[number],
             job_.stages[number],
             reinterpret_cast<float*>(memory + kMostWaiting * sizeof(Waiting)),
             reinterpret_cast<Waiting*>(memory),
             0,
             scaled(job_.radius),
             0};
    query.norm = float(squared_length(query.head, tree_.width));
    float nearest = kInfinity;
    for (Index leaf = 0; leaf < tree_.n_leaves; ++leaf) {
      const float* box = tree_.boxes + leaf * kBoxSize;
      Vec<float> outside = {}, from_middle = {};
      for (int c = 0; c < kBox; c += kLanes<float>) {
        const Vec<float> z = load(query.head + c), zero = {};
        const Vec<float> below = load(box + c) - z, above = z - load(box + kBox + c);
        const Vec<float> gap = (below > zero ? below : zero) + (above > zero ? above : zero);
        const Vec<float> offset = z - load(box + 2 * kBox + c);
        outside += gap * gap;
        from_middle += offset * offset;
      }
      const bool behind = job_.self_join && (leaf + 1) * kLeaf <= job_.self_first + number;
      query.boxes[leaf] =
          behind ? kInfinity : sum_lanes<float>(outside) - margin(query, box[3 * kBox]);
      if (const float distance = sum_lanes<float>(from_middle); distance < nearest) {
        nearest = distance;
        query.home = leaf;
      }
    }
  }

  float margin(const Query& query, float norm) const {
    return kBoundSlack * (query.norm + norm) + 1e-30f;
  }

  // A squared distance in the unit of the coordinates, rounded up.
  float scaled(double square) const { return float(square * job_.unit * (1 + 1e-6)); }

  template <int N>
  void scan(Index leaf, Query** some, int count) {
    constexpr int kWide = kAcross * kLanes<float>;
    const Index width = tree_.width;
    const float* heads[N];
    float floors[N];
    Waiting found[N][kLeaf];
    int n_found[N] = {};
    for (int q = 0; q < N; ++q) {
      const Query& query = *some[min(q, count - 1)];
      heads[q] = query.head;
      floors[q] = (query.norm - margin(query, 0) - query.limit) / 2;
    }
    for (Index first = leaf * kLeaf; first < (leaf + 1) * kLeaf; first += kWide) {
      const float* panel = tree_.panels + (first - first % kPanel) * width + first % kPanel;
      // q.x - |x|^2 / 2, with the margin for the row's share of the rounding.
      Vec<float> sums[N][kAcross];
      LOWDIM_UNROLL
      for (int i = 0; i < N * kAcross; ++i) {
        sums[i / kAcross][i % kAcross] =
            load(tree_.norms + first + i % kAcross * kLanes<float>) * ((kBoundSlack - 1) / 2);
      }
      Prefetcher ahead = next_leaf_;
      for (Index c = 0; c < width; ++c) {
        ahead.advance<1>();
        LOWDIM_UNROLL
        for (int i = 0; i < N * kAcross; ++i) {
          sums[i / kAcross][i % kAcross] +=
              load(panel + c * kPanel + i % kAcross * kLanes<float>) * heads[i / kAcross][c];
        }
      }
      next_leaf_ = ahead;
      LOWDIM_UNROLL
      for (int q = 0; q < N; ++q) {
        std::uint64_t hits = 0;
        float values[kWide];
        LOWDIM_UNROLL
        for (int v = 0; v < kAcross; ++v) {
          hits |= std::uint64_t(lanes_at_least(sums[q][v], floors[q])) << v * kLanes<float>;
          store(values + v * kLanes<float>, sums[q][v]);
        }
        for (; hits; hits &= hits - 1) {
          const int lane = __builtin_ctzll(hits);
          found[q][n_found[q]++] = {values[lane], std::int32_t(first + lane)};
          prefetch(tree_.stages[first + lane], min<Index>(kStage, tree_.stages.cols));
        }
      }
    }
    for (int q = 0; q < count; ++q) {
      Query& query = *some[q];
      query.boxes[leaf] = kInfinity;
      query.work += double(kLeaf * width);
      if (query.n_waiting + n_found[q] > kMostWaiting) settle(query);
      for (int f = 0; f < n_found[q]; ++f) {
        Waiting next = found[q][f];
        if (next.place >= tree_.n_rows) break;
        if (job_.allowed && !job_.allowed[tree_.order[next.place]]) continue;
        if (job_.self_join && next.place <= job_.self_first + query.number) continue;
        next.bound = query.norm - margin(query, 0) - 2 * next.bound;
        next.bound = refined(query, next);
        if (next.bound <= query.limit) query.waiting[query.n_waiting++] = next;
      }
    }
  }

  template <class U>
  static LOWDIM_INLINE void prefetch(const U* values, Index count) {
    for (Index at = 0; at < count; at += 64 / sizeof(U)) __builtin_prefetch(values + at, 0, 2);
  }

  // The last value of the head, and of each stage, is the length of what is left after it.
  float refined(Query& query, Waiting row) const {
    const Index last = tree_.width - 1, lane = row.place % kPanel;
    float rest =
        query.head[last] - tree_.panels[(row.place - lane) * tree_.width + last * kPanel + lane];
    const float head = row.bound - rest * rest, error = margin(query, tree_.norms[row.place]);
    const float* stages = tree_.stages[row.place];
    float bound = row.bound, seen = 0;
    for (Index at = 0; at < tree_.stages.cols && bound <= query.limit; at += kStage) {
      Vec<float> sums = {};
      LOWDIM_UNROLL
      for (int c = 0; c < kStage; c += kLanes<float>) {
        const Vec<float> gap = load(query.stages + at + c) - load(stages + at + c);
        sums += gap * gap;
      }
      rest = query.stages[at + kStage - 1] - stages[at + kStage - 1];
      const float certain = seen + sum_lanes<float>(sums);
      seen = certain - rest * rest;
      bound = max(bound, head + max(certain - error, (seen - error) * job_.factors[at / kStage]));
      query.work += kStageCost;
    }
    return bound;
  }

  // Computes the exact distances of waiting rows, until the next bound is beyond the limit.
  void settle(Query& query) {
    auto lower = [](Waiting a, Waiting b) { return a.bound < b.bound; };
    Waiting* heap = query.waiting;
    Index size = query.n_waiting;
    query.n_waiting = 0;
    for (Index at = size / 2 - 1; at >= 0; --at) sink(heap, size, at, heap[at], lower);
    const Index d = job_.rows.cols;
    while (size > 0 && heap[0].bound <= query.limit && query.work <= job_.budget) {
      const Waiting next = heap[0];
      --size;
      sink(heap, size, 0, heap[size], lower);
      if (size > 0) prefetch(job_.rows[tree_.order[heap[0].place]], min<Index>(d, 1024));
      const Index row = tree_.order[next.place];
      const T* point = job_.rows[row];
      const Neighbor found = {job_.narrow.data
                                  ? squared_distance(job_.narrow[query.number], point, d)
                                  : squared_distance(job_.wide[query.number], point, d),
                              row};
      query.work += kExactCost * double(d);
      if (job_.self_join) {
        if (found.square > job_.radius) continue;
        const Index at = __atomic_fetch_add(job_.n_pairs, 1, __ATOMIC_RELAXED);
        if (at < job_.best.rows) {
          job_.best[at][0] = found;
          job_.firsts[at] = query.number;
        }
      } else if (Neighbor* best = job_.best[query.number]; IsWorse{job_.tie}(best[0], found)) {
        sink(best, job_.best.cols, 0, found, IsWorse{job_.tie});
        query.limit = scaled(best[0].square);
      }
    }
  }

  const Bounded<T>& job_;
  const Tree tree_;
  char* const scratch_;
  Prefetcher next_leaf_ = {};
  Query queries_[kQueryBatch];
};

// Items are batches of job.batch queries.
template <class T>
void bounded(const Bounded<T>& job, Slice slice) {
  Searcher<T> searcher(job, slice.scratch);
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index first = item * job.batch;
    searcher.search(first, int(min(job.batch, job.heads.rows - first)));
  }
}

}  // namespace
}  // namespace lowdim
