// Scans the lines of all allowed rows, and decodes those that their bounds cannot rule out.
//
// A block of lines is transposed once for a group of queries. Memory limits a single query among
// many rows, and the table look-ups limit a batch.
#pragma once

#include "shortlist.h"

namespace lowdim {
namespace {

// A normal error exceeds this many standard deviations once in 2,000 times. So even rows that tie
// with the last neighbour are dropped no more often.
constexpr float kScanSigmas = 3.3f;
constexpr int kTiles = kBlock / kScored;
constexpr Index kStretch = 32;  // Blocks that are read in order.

// The scan of one part of the rows for one group of queries.
struct LineScanner {
  const LineScan& job;
  LineScanMemory memory;
  Index first_query, n_queries, n_scanning;
  LineTile tiles[kTiles];

  LOWDIM_INLINE Finalists finalists_of(Index at) const {
    const LinePlan& plan = memory.plans[at];
    return {job.search,  first_query + at, plan.scoring, &plan,
            kScanSigmas, memory.lists[at], memory.row};
  }

  LOWDIM_INLINE bool has_given_up(Index at) const { return memory.lists[at].next_check < 0; }

  LOWDIM_INLINE void give_up(Index at) {
    memory.lists[at].next_check = -1, --n_scanning;
    __atomic_store_n(job.search.gave_up + first_query + at, 1, __ATOMIC_RELAXED);
  }

  // A list is tightened whenever it has doubled, which takes few rounds of decoding.
  LOWDIM_INLINE void check(Index at) {
    Shortlist& list = memory.lists[at];
    finalists_of(at).tighten();
    list.next_check = min(2 * list.size + 2 * job.search.k + 16, job.most_finalists);
    if (4 * (list.size + list.n_decoded) > 3 * job.most_finalists) give_up(at);
  }

  // `rows` has room for kBlock.
  void scan_block(std::uint32_t* rows, int count) {
    const Search& search = job.search;
    for (int l = count; l < kBlock; ++l) rows[l] = rows[0];
    for (int tile = 0; tile < kTiles; ++tile) tiles[tile].read(search.codes, rows + tile * kScored);
    for (Index at = 0; at < n_queries; ++at) {
      if (has_given_up(at)) continue;
      const LinePlan& plan = memory.plans[at];
      Shortlist& list = memory.lists[at];
      Vec<float> scores[kTiles][kRowVectors];
      score_lines<kTiles>(search, first_query + at, plan, tiles, scores);
      alignas(64) float least[kBlock];
      std::uint64_t hopeful = 0;
      LOWDIM_UNROLL
      for (int l = 0; l < kBlock; l += kLanes<float>) {
        const LineTile& tile = tiles[l / kScored];
        const Vec<float> low = scores[l / kScored][l % kScored / kLanes<float>] -
                               load(tile.uncovered + l % kScored) * plan.uncovered;
        const Vec<float> nearness = load(tile.error + l % kScored) * list.spread - low;
        store(least + l, low), hopeful |= std::uint64_t{lanes_at_least(nearness, -list.limit)} << l;
      }
      if (__builtin_expect(!(hopeful &= ~std::uint64_t{0} >> (kBlock - count)), 1)) continue;
      for (; hopeful; hopeful &= hopeful - 1) {
        const int l = __builtin_ctzll(hopeful);
        const LineTile& tile = tiles[l / kScored];
        const float unlikely = (1 - kAgreement) * plan.uncovered * tile.uncovered[l % kScored];
        list.finalists[list.size++] = {least[l] + unlikely, least[l], tile.error[l % kScored],
                                       rows[l]};
      }
      if (list.size >= list.next_check) check(at);
    }
  }

  // Rows that are sorted could each be nearer than all before, and would all be decoded. So the
  // stretches are taken in the order of their numbers' reversed bits.
  void scan_blocks(Index begin, Index end) {
    const Search& search = job.search;
    const Codes& codes = search.codes;
    const Index n_stretches = (end - begin + kStretch - 1) / kStretch;
    const Index top_bit = Index{1} << (63 - __builtin_clzll(n_stretches | 1));
    std::uint32_t rows[2 * kBlock];
    int count = 0;
    for (Index turn = 0, stretch = 0; turn < 2 * top_bit && n_scanning; ++turn) {
      const Index first = begin + stretch * kStretch;
      for (Index block = first; block < min(first + kStretch, end); ++block) {
        std::uint64_t allowed = allowed_in(search, block);
        if (!~allowed) {
          for (int l = 0; l < kBlock; ++l) rows[count + l] = std::uint32_t(block * kBlock + l);
          count += kBlock, allowed = 0;
        }
        for (; allowed; allowed &= allowed - 1) {
          const Index row = rows[count++] =
              std::uint32_t(block * kBlock + __builtin_ctzll(allowed));
          __builtin_prefetch(codes.records.lines[row]), __builtin_prefetch(codes.lines.terms + row);
        }
        if (count < kBlock) continue;
        scan_block(rows, kBlock);
        copy(rows, rows + kBlock, count -= kBlock);
      }
      Index bit = top_bit;
      for (; stretch & bit; bit >>= 1) stretch ^= bit;
      stretch |= bit;
    }
    if (count) scan_block(rows, count);
  }
};

void scan_lines(const LineScan& job, Slice slice) {
  const Search& search = job.search;
  const Index n_blocks = (search.codes.n_rows + kBlock - 1) / kBlock;
  LineScanner scanner = {job, {job, slice.scratch}, 0, 0, 0, {}};
  const LineScanMemory& memory = scanner.memory;
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index first = scanner.first_query = item / job.n_parts * job.group,
                part = item % job.n_parts;
    scanner.n_scanning = scanner.n_queries = min(job.group, search.queries.exact.rows - first);
    for (Index at = 0; at < scanner.n_queries; ++at) {
      plan_line_query(search, first + at, memory.plans[at]);
      scanner.finalists_of(at).start(memory.finalists + at * (job.most_finalists + kBlock),
                                     search.best[first + at] + part * search.k);
      memory.lists[at].next_check = min(4 * search.k + 2 * kBlock, job.most_finalists);
      if (!is_of_usual_size(search, first + at)) scanner.give_up(at);
    }
    scanner.scan_blocks(n_blocks * part / job.n_parts, n_blocks * (part + 1) / job.n_parts);
    for (Index at = 0; at < scanner.n_queries; ++at) {
      if (!scanner.has_given_up(at)) scanner.check(at);
      if (!scanner.has_given_up(at)) scanner.finalists_of(at).finish();
      __atomic_fetch_add(search.n_read, memory.lists[at].n_decoded, __ATOMIC_RELAXED);
    }
  }
}

}  // namespace
}  // namespace lowdim
