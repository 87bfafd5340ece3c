// Decodes the rows that estimates could not rule out, until the k best are known.
#pragma once

#include "lines.h"

namespace lowdim {
namespace {

// One query's shortlist. With no line plan, the finalists' `least` scores are sure.
struct Finalists {
  const Search& job;
  Index q;
  const Scoring& scoring;
  const LinePlan* plan;
  float sigmas;  // A row is dropped if its estimate is this many standard deviations too far.
  Shortlist& list;
  void* scratch;

  LOWDIM_INLINE void start(Finalist* memory, Neighbor* best) const {
    list = {__builtin_inff(), 0, 0, 0, 0, memory, best};
    for (Index at = 0; at < job.k; ++at) best[at] = {__builtin_inf(), kNoRow};
    lower_limit(job.limits[q]);
  }

  LOWDIM_INLINE void lower_limit(double value) const {
    list.limit = min(list.limit, limit_for(scoring, value));
    list.spread = plan ? sigmas * deviation_of(job.codes, *plan, list.limit) : 0;
  }

  LOWDIM_INLINE bool has_hope(Finalist each) const {
    return each.least - each.error * list.spread <= list.limit;
  }

  LOWDIM_INLINE void decode(std::uint32_t row) const {
    if (is_hidden(job, q, row)) return;
    const Neighbor found = {decoded_value(job, scoring, q, decoded_row(job.codes, row, scratch)),
                            row};
    ++list.n_decoded;
    if (const IsWorse is_worse = {job.tie}; is_worse(list.best[0], found)) {
      sink(list.best, job.k, 0, found, is_worse);
      lower_limit(list.best[0].square);
    }
  }

  // Decodes the rows that are likely to lower the limit, the best first. Then it drops those that
  // the limit rules out.
  __attribute__((noinline)) void tighten() const {
    constexpr auto before = [](Finalist a, Finalist b) { return a.estimate < b.estimate; };
    constexpr Index kAhead = 32;  // Rows that are fetched together.
    Finalist* all = list.finalists;
    Index n_likely = 0;
    for (Index at = 0; at < list.size; ++at) {
      if (all[at].estimate < list.limit) {
        const Finalist likely = all[at];
        all[at] = all[n_likely], all[n_likely++] = likely;
      }
    }
    Index n_left = n_likely;
    for (Index at = n_left / 2; at-- > 0;) sink(all, n_left, at, all[at], before);
    while (n_left && all[0].estimate < list.limit) {
      std::uint32_t rows[kAhead];
      Index count = 0;
      for (; count < min(job.k + 4, kAhead) && n_left && all[0].estimate < list.limit; ++count) {
        prefetch_record(job.codes.records, rows[count] = all[0].row);
        --n_left, sink(all, n_left, 0, all[n_left], before);
      }
      for (Index at = 0; at < count; ++at) decode(rows[at]);
    }
    Index size = 0;
    const float limit = list.limit, spread = list.spread;
    auto keep_hopeful = [&](Index begin, Index end) {
      for (Index at = begin; at < end; ++at) {
        const Finalist each = all[at];
        all[size] = each, size += each.least - each.error * spread <= limit;
      }
    };
    keep_hopeful(0, n_left), keep_hopeful(n_likely, list.size);
    list.size = size;
  }

  // After `tighten`: decodes all that still have hope, and leaves the best in order.
  LOWDIM_INLINE void finish() const {
    constexpr Index kAhead = 24;
    for (Index at = -kAhead; at < list.size; ++at) {
      if (at + kAhead < list.size)
        prefetch_record(job.codes.records, list.finalists[at + kAhead].row);
      if (at >= 0 && has_hope(list.finalists[at])) decode(list.finalists[at].row);
    }
    sort_heap(list.best, job.k, list.best, {job.tie});
  }
};

}  // namespace
}  // namespace lowdim
