// Computes the true values of the rows that the full scan could not rule out, least bound first,
// until the next bound is beyond the k-th best value. Waiting for those rows limits the speed.
#pragma once

#include "values.h"

namespace lowdim {
namespace {

LOWDIM_INLINE void drop_hopeless(Finding& finding) {
  std::int32_t kept = 0;
  for (std::int32_t at = 0; at < finding.n_waiting; ++at) {
    finding.waiting[kept] = finding.waiting[at];
    kept += finding.waiting[at].bound <= finding.limit;
  }
  finding.n_waiting = kept;
}

// Empties a query's list of waiting rows into its heap of the best.
void settle_waiting(const FullScan& job, Index q, Finding& finding, void* scratch) {
  const IsWorse is_worse = {job.tie};
  drop_hopeless(finding);
  Waiting* heap = finding.waiting;
  Index size = finding.n_waiting, n_read = 0;
  auto before = [](Waiting a, Waiting b) { return a.bound < b.bound; };
  for (Index at = size / 2; at-- > 0;) sink(heap, size, at, heap[at], before);
  while (size && heap[0].bound <= finding.limit) {
    const Index row = heap[0].place;
    --size;
    sink(heap, size, 0, heap[size], before);
    if (size) prefetch_row(job, heap[0].place);
    const double value =
        job.originals.rows.data
            ? original_value(job, q, read_original(job, row, scratch))
            : decoded_value(job, job.plans[q], q, decoded_row(job.codes, row, scratch));
    ++n_read;
    if (const Neighbor candidate = {value, row}; is_worse(finding.best[0], candidate)) {
      sink(finding.best, job.k, 0, candidate, is_worse);
      finding.limit = min(finding.limit, limit_for(job.plans[q], finding.best[0].square));
    }
  }
  finding.n_waiting = 0;
  __atomic_fetch_add(job.n_read, n_read, __ATOMIC_RELAXED);
}

// Joins what the parts found for each query, and leaves its neighbours in order.
void settle(const FullScan& job, Slice slice) {
  const IsWorse is_worse = {job.tie};
  for (Index q = slice.begin; q < slice.end; ++q) {
    Finding* parts = job.findings + q * job.n_parts;
    Finding& all = parts[0];
    for (Finding* part = parts + 1; part < parts + job.n_parts; ++part) {
      for (Index at = 0; at < job.k; ++at) {
        if (part->uppers[at] < all.uppers[0]) {
          sink(all.uppers, job.k, 0, part->uppers[at], [](float a, float b) { return a > b; });
        }
        const Neighbor other = part->best[at];
        if (is_worse(all.best[0], other)) {
          sink(all.best, job.k, 0, other, is_worse);
        }
      }
      // The parts' lists lie one after the other, so this moves entries down.
      for (std::int32_t at = 0; at < part->n_waiting; ++at)
        all.waiting[all.n_waiting++] = part->waiting[at];
    }
    all.limit = min(all.uppers[0], limit_for(job.plans[q], all.best[0].square));
    settle_waiting(job, q, all, slice.scratch);
    sort_heap(all.best, job.k, job.best[q], is_worse);
  }
}

}  // namespace
}  // namespace lowdim
