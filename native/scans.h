// Shares a scan among threads, and gives it its memory.
#pragma once

#include <memory>
#include <vector>

#include "module.h"
#include "parallel.h"
#include "search_jobs.h"

namespace lowdim {

// How many finalists a query may have before the full scan would be cheaper than the scan of lines.
// The costs are in nanoseconds, as measured with AVX-512; only their ratios matter.
inline Index most_finalists(const Codes& codes, Index n_allowed, Index n_queries) {
  const double m = double(codes.layout.n_coordinates), head = double(codes.layout.head_coordinates);
  const double sharing = double(std::min<Index>(n_queries, 64));
  const double whole = 0.03 * m / sharing + 0.0045 * head, line = 0.8 / sharing + 0.3;
  // The full scan skips only blocks that have no allowed row.
  const double saved =
      double(std::min(codes.n_rows, kBlock * n_allowed)) * whole - double(n_allowed) * line;
  return Index(std::clamp(saved / (30 + 0.25 * m), 0.0, 0x1p18));
}

// `most` is from `most_finalists`. The parts do not depend on the threads, so neither does the
// result.
inline void scan_lines(const Search& search, Index n_allowed, Index most, int threads) {
  constexpr Index kLargestGroup = 64;  // Queries that share the transposing of a block.
  constexpr Index kPartRows = 40000;   // Fewer rows do not repay a shortlist and a thread.
  const Index n = search.queries.exact.rows, k = search.k;
  LineScan job = {search, 0, 1, 0};
  while (n < 8 && job.n_parts < 16 && n_allowed >= 2 * job.n_parts * (kPartRows + 1000 * k))
    job.n_parts *= 2;
  job.most_finalists = most / job.n_parts;
  const Index sharing =
      job.n_parts > 1 ? 1 : std::clamp<Index>(n * n_allowed / kPartRows, 1, threads);
  const Index n_groups = (n + sharing * kLargestGroup - 1) / (sharing * kLargestGroup) * sharing;
  job.group = (n + n_groups - 1) / n_groups;
  std::vector<Neighbor> parts(job.n_parts > 1 ? n * job.n_parts * k : 0);
  if (job.n_parts > 1) job.search.best = {parts.data(), n, job.n_parts * k, job.n_parts * k};
  run(active->codes->scan_lines, job,
      {(n + job.group - 1) / job.group * job.n_parts, 1e18, threads,
       LineScanMemory(job, nullptr).size, 1, 1});
  for (Index q = 0; job.n_parts > 1 && q < n; ++q) {
    std::partial_sort_copy(job.search.best[q], job.search.best[q + 1], search.best[q],
                           search.best[q] + k, [](Neighbor a, Neighbor b) {
                             return a.square == b.square ? a.row < b.row : a.square < b.square;
                           });
  }
}

// Whether so many neighbours are wanted that it is cheaper to rank all rows. The costs are as
// above.
inline bool wants_most_rows(Index k, Index n_allowed, Index d) {
  return k > 128 && k * (600 + d) > n_allowed * (40 + d / 4);
}

inline void rank_all(const Search& search, int threads) {
  const Index n = search.queries.exact.rows, fitting = (Index{1} << 20) / search.codes.n_rows;
  const RankAll job = {search, std::clamp<Index>(std::min(n / threads, fitting), 1, kMostRanked)};
  run(active->codes->rank_all, job,
      {(n + job.group - 1) / job.group, 1e18, threads, RankAllMemory(job, nullptr).size, 1, 1});
}

// The caller has set the fields of `job` that are no memory: the search, the runs, and any
// calibration or join.
inline void scan_whole_codes(FullScan job, int threads) {
  constexpr Index kLargestGroup = 120;  // Queries that share the unpacking of a block.
  constexpr double kPartCost = 3e6;     // Multiply-adds that repay starting a thread.
  const Codes& codes = job.codes;
  const Index n = job.queries.exact.rows, d = job.queries.exact.cols, k = job.k;
  const Index m = codes.layout.n_coordinates, n_units = codes.layout.n_units;
  // Many queries are shared among the threads; for few, the rows are.
  const Index n_threads =
      std::clamp<Index>(Index(double(n) * codes.n_rows * m / kPartCost), 1, threads);
  job.n_parts = job.join.stops || n >= kLargestGroup * n_threads / 2 ? 1 : n_threads;
  const Index sharing = n_threads / job.n_parts;
  const Index n_groups = (n + sharing * kLargestGroup - 1) / (sharing * kLargestGroup) * sharing;
  job.group = ((n + n_groups - 1) / n_groups + 29) / 30 * 30;  // Whole tiles on every target.
  job.capacity = job.join.stops ? 1 : std::min(codes.n_rows + kBlock, 1024 + 4 * k);

  const Index n_findings = n * job.n_parts, k_padded = k + 16;  // Parts share no cache line.
  const std::unique_ptr<QueryPlan[]> plans(job.plans = new QueryPlan[n]);
  const std::unique_ptr<RunPlan[]> run_plans(job.run_plans = new RunPlan[n * job.runs.count]);
  const std::unique_ptr<std::int32_t[]> quads(job.quads = new std::int32_t[n * n_units * 8]);
  const std::unique_ptr<Finding[]> findings(job.findings = new Finding[n_findings]);
  const std::unique_ptr<float[]> uppers(new float[n_findings * k_padded]);
  const std::unique_ptr<Waiting[]> waiting(new Waiting[n_findings * job.capacity]);
  const std::unique_ptr<Neighbor[]> heaps(new Neighbor[n_findings * k_padded]);
  for (Index at = 0; at < n_findings; ++at) {
    findings[at] = {0, 0, &uppers[at * k_padded], &waiting[at * job.capacity],
                    &heaps[at * k_padded]};
  }
  const Index block_bytes = n_units * kUnit * kBlock + 4 * gathered_words(codes);
  const Index n_items = (n + job.group - 1) / job.group * job.n_parts;
  run(active->codes->plan_queries, job, {n, 4.0 * m, threads});
  run(active->codes->scan_codes, job,
      {n_items, 1e18, int(n_threads), block_bytes + row_bytes(codes, d), 1, 1});
  if (!job.join.stops)
    run(active->codes->settle, job, {n, 8.0 * k * d, threads, row_bytes(codes, d)});
}

}  // namespace lowdim
