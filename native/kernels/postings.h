// Search among sparse rows, through the list of rows that each column has.
//
// A query's products with all rows are summed in float64, and give the distances. Where those
// would cancel, the two rows are compared entry by entry. Scattered additions limit the speed.
// Scratch: a double for each row.
#pragma once

#include "../code_jobs.h"
#include "heap.h"

namespace lowdim {
namespace {

double entry_by_entry(const SparseSearch& job, Index q, Index row) {
  const Csr<double>&a = job.queries, &b = job.rows;
  Index e = a.indptr[q], f = b.indptr[row];
  const Index a_end = a.indptr[q + 1], b_end = b.indptr[row + 1];
  double sum = job.unmatched[q];
  while (e < a_end || f < b_end) {
    const bool from_a = f == b_end || (e < a_end && a.indices[e] <= b.indices[f]);
    const bool from_b = e == a_end || (f < b_end && b.indices[f] <= a.indices[e]);
    const double gap = (from_a ? a.data[e++] : 0) - (from_b ? b.data[f++] : 0);
    sum += gap * gap;
  }
  return sum;
}

void search_postings(const SparseSearch& job, Slice slice) {
  constexpr double kCancelling = 0.25;  // Of two squared lengths; a smaller distance loses digits.
  constexpr int kRun = 32;
  auto* __restrict dots = static_cast<double*>(slice.scratch);
  const double* __restrict squares = job.squares;
  const Join& join = job.join;
  for (Index q = slice.begin; q < slice.end; ++q) {
    const Index n = join.stops ? min(join.stops[q], job.rows.rows) : job.rows.rows;
    clear(dots, n);
    for (Index e = job.queries.indptr[q]; e < job.queries.indptr[q + 1]; ++e) {
      const Index column = job.queries.indices[e], end = job.columns.indptr[column + 1];
      const double value = job.queries.data[e];
      for (Index f = job.columns.indptr[column]; f < end && job.columns.indices[f] < n; ++f) {
        dots[job.columns.indices[f]] += value * job.columns.data[f];
      }
    }
    Neighbor* best = join.stops ? nullptr : job.best[q];
    for (Index at = 0; best && at < job.best.cols; ++at) best[at] = {__builtin_inf(), kNoRow};
    // Rows come in order, so one that only ties with the k-th cannot replace it.
    double limit = best ? __builtin_inf() : join.radius * (1 + 0x1p-50) + 0x1p-1000;
    const double own = squares ? job.query_squares[q] : 0, weight = squares ? 2 : 1;
    auto sum_at = [&](Index row) { return squares ? own + squares[row] : 0; };
    auto lower_bound = [&](Index row) {
      const double sum = sum_at(row), value = sum - weight * dots[row];
      return squares && value < kCancelling * sum ? max(0.0, value - job.slack * sum) : value;
    };
    for (Index first = 0; first < n && (best || !join.is_full(q)); first += kRun) {
      const Index last = min<Index>(n, first + kRun);
      Index n_near = 0;
      for (Index row = first; row < last; ++row) n_near += lower_bound(row) < limit;
      for (Index row = first; n_near && row < last; ++row) {
        if (!(lower_bound(row) < limit) || (job.allowed && !job.allowed[row])) continue;
        double value = sum_at(row) - weight * dots[row];
        if (squares && value < kCancelling * sum_at(row)) value = entry_by_entry(job, q, row);
        if (!(value < limit)) continue;
        if (best) {
          sink(best, job.best.cols, 0, Neighbor{value, row}, IsWorse{job.tie});
          limit = best[0].square * (1 - job.tie);
        } else if (!join.is_full(q)) {
          join.add(q, row, value);
        }
      }
    }
    if (best) sort_heap(best, job.best.cols, best, {job.tie});
  }
}

}  // namespace
}  // namespace lowdim
