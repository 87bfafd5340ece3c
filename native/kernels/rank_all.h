// Ranks all rows by their true values. Where a large share of the rows is wanted, bounds rule out
// too few, and heaps cost more than one sort. That sort limits the speed.
#pragma once

#include "values.h"

namespace lowdim {
namespace {

template <class IsAfter>
LOWDIM_INLINE void insertion_sort(Neighbor* all, Index count, IsAfter is_after) {
  for (Index next = 1; next < count; ++next) {
    const Neighbor each = all[next];
    Index place = next;
    for (; place && is_after(all[place - 1], each); --place) all[place] = all[place - 1];
    all[place] = each;
  }
}

// Sorts by value, and keeps the order of equal ones. `spare` has room for half of them.
void merge_sort(Neighbor* all, Index count, Neighbor* spare) {
  if (count <= 16)
    return insertion_sort(all, count, [](Neighbor a, Neighbor b) { return a.square > b.square; });
  const Index half = count / 2;
  merge_sort(all, half, spare), merge_sort(all + half, count - half, spare), copy(spare, all, half);
  for (Index a = 0, b = half, out = 0; a < half; ++out)
    all[out] = b < count && all[b].square < spare[a].square ? all[b++] : spare[a++];
}

// The same into `out`, but first into as many even ranges as there are values, which leaves few in
// each. It stops after the first `n_wanted`, and any that are near them.
LOWDIM_INLINE Index bucket_sort(Neighbor* all, Index count, Index n_wanted, Index* ends,
                                Neighbor* out) {
  double least = __builtin_inf(), most = -least;
  for (Index at = 0; at < count; ++at)
    least = min(least, all[at].square), most = max(most, all[at].square);
  const double factor = min(1e300, double(count) / (most - least));
  auto bucket = [&](Index at) {
    return Index(min(double(count - 1), (all[at].square - least) * factor));
  };
  clear(ends, count + 1);
  for (Index at = 0; at < count; ++at) ++ends[bucket(at) + 1];
  for (Index at = 0; at < count; ++at) ends[at + 1] += ends[at];
  for (Index at = 0; at < count; ++at) out[ends[bucket(at)]++] = all[at];
  Index first = 0;
  for (Index at = 0, n_beyond = 0; at < count && n_beyond < 2; first = ends[at++]) {
    merge_sort(out + first, ends[at] - first, all), n_beyond += ends[at] >= n_wanted;
  }
  return first;
}

void rank_all(const RankAll& job, Slice slice) {
  const Search& search = job.search;
  const RankAllMemory memory(job, slice.scratch);
  const Index n_rows = search.codes.n_rows;
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index first = item * job.group, n = min(job.group, search.queries.exact.rows - first);
    for (Index at = 0; at < n; ++at) memory.scorings[at] = scoring_of(search, first + at);
    Index counts[kMostRanked] = {};
    for (Index row = 0; row < n_rows; ++row) {
      if (!(allowed_in(search, row / kBlock) >> row % kBlock & 1)) continue;
      const double* original =
          search.originals.rows.data ? read_original(search, row, memory.row) : nullptr;
      const Decoded code = original ? Decoded{} : decoded_row(search.codes, row, memory.row);
      for (Index at = 0, q = first; at < n; ++at, ++q) {
        const double value = original ? original_value(search, q, original)
                                      : decoded_value(search, memory.scorings[at], q, code);
        // A damaged code may give no number, which could not be sorted.
        memory.values[at * n_rows + counts[at]] = {value, row};
        counts[at] += __builtin_fabs(value) < __builtin_inf() && !is_hidden(search, q, row);
      }
    }
    for (Index at = 0; at < n; ++at) {
      Neighbor* sorted = memory.sorted;
      const Index count =
          bucket_sort(memory.values + at * n_rows, counts[at], search.k, memory.ends, sorted);
      if (search.tie)
        insertion_sort(sorted, count, IsWorse{search.tie});  // Near ties go by row too.
      for (Index place = 0; place < search.k; ++place)
        search.best[first + at][place] =
            place < count ? sorted[place] : Neighbor{__builtin_inf(), kNoRow};
    }
    __atomic_fetch_add(search.n_read, n * counts[0], __ATOMIC_RELAXED);
  }
}

}  // namespace
}  // namespace lowdim
