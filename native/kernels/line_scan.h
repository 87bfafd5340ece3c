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
constexpr Index kAheadRows = 128;  // How far ahead lines are prefetched.
constexpr Index kStretch = 64;     // Blocks that are read in order.

// The scan of one part of the rows for one group of queries.
struct LineScanner {
  const LineScan& job;
  LineScanMemory memory;
  Index first_query, n_queries, n_scanning;
  TileTerms tiles[kTiles];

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

  // Puts the rows that have hope on one query's list. `wanted` has a bit for each that counts.
  template <class Rows>
  LOWDIM_INLINE void sift(Index at, const LineSums* sums, Rows rows, std::uint64_t wanted) {
    const LinePlan& plan = memory.plans[at];
    Shortlist& list = memory.lists[at];
    alignas(64) float least[kBlock];
    std::uint64_t hopeful = 0;
    LOWDIM_UNROLL
    for (int tile = 0; tile < kTiles; ++tile) {
      Vec<float> scores[kRowVectors];
      score_lines(job.search, first_query + at, plan, tiles[tile], sums[tile], scores);
      LOWDIM_UNROLL
      for (int l = 0; l < kScored; l += kLanes<float>) {
        const Vec<float> low =
            scores[l / kLanes<float>] - load(tiles[tile].uncovered + l) * plan.uncovered;
        const Vec<float> nearness = load(tiles[tile].error + l) * list.spread - low;
        store(least + tile * kScored + l, low);
        hopeful |= std::uint64_t{lanes_at_least(nearness, -list.limit)} << (tile * kScored + l);
      }
    }
    if (__builtin_expect(!(hopeful &= wanted), 1) || has_given_up(at)) return;
    for (; hopeful; hopeful &= hopeful - 1) {
      const int l = __builtin_ctzll(hopeful);
      const TileTerms& tile = tiles[l / kScored];
      const float unlikely = (1 - kAgreement) * plan.uncovered * tile.uncovered[l % kScored];
      if (least[l] + unlikely < list.limit) prefetch_record(job.search.codes.records, rows[l]);
      list.finalists[list.size++] = {least[l] + unlikely, least[l], tile.error[l % kScored],
                                     std::uint32_t(rows[l])};
    }
    if (list.size >= list.next_check) check(at);
  }

  template <class Rows>
  LOWDIM_INLINE void read_terms(Rows rows, int tile) {
    const Codes& codes = job.search.codes;
    if constexpr (std::is_same_v<Rows, RowRange>) {
      const Index ahead = rows.first + kAheadRows;
      const auto* terms = reinterpret_cast<const std::uint8_t*>(codes.lines.terms);
      prefetch_range(codes.records.lines, ahead, ahead + kScored);
      prefetch_range({terms, 0, sizeof(LineTerms), 0}, ahead, ahead + kScored);
    }
    tiles[tile].read(codes, rows);
  }

  template <class Rows>
  __attribute__((noinline)) void scan_for_one(Rows rows, std::uint64_t wanted) {
    LineSums sums[kTiles];
    _Pragma("GCC unroll 1") for (int tile = 0; tile < kTiles; ++tile) {
      read_terms(rows.from(tile * kScored), tile);
      sums[tile] = sums_of(job.search.codes, memory.plans[0], rows.from(tile * kScored));
    }
    sift(0, sums, rows, wanted);
  }

  template <class Rows>
  __attribute__((noinline)) void scan_for_several(Rows rows, std::uint64_t wanted) {
    const Codes& codes = job.search.codes;
    Bytes halves[kPieces][kTiles][32];
    _Pragma("GCC unroll 1") for (int tile = 0; tile < kTiles; ++tile) {
      read_terms(rows.from(tile * kScored), tile);
      for (int piece = 0; piece < n_pieces(codes); ++piece) {
        for_each_four(codes, rows.from(tile * kScored), piece, [&](int first, const Bytes* four) {
          for (int t = 0; t < 4; ++t) halves[piece][tile][first + t] = four[t];
        });
      }
    }
    // The steps of a score wait for each other, so several queries take them together.
    constexpr Index kTogether = 8;
    for (Index first = 0; first < n_queries; first += kTogether) {
      const Index count = min(kTogether, n_queries - first);
      LineSums sums[kTogether][kTiles];
      for (Index at = 0; at < count; ++at) {
        asm volatile("" ::: "memory");  // Otherwise GCC copies all the halves before this loop.
        for (int piece = 0; piece < n_pieces(codes); ++piece) {
          const LinePlan& plan = memory.plans[first + at];
          TableSums some[kTiles];
          LOWDIM_UNROLL
          for (int table = 0; table < 32; table += 4) {
            Bytes tables[4];
            load_tables(plan, piece, table, tables);
            LOWDIM_UNROLL
            for (int tile = 0; tile < kTiles; ++tile)
              some[tile].add(tables, halves[piece][tile] + table);
          }
          LOWDIM_UNROLL
          for (int tile = 0; tile < kTiles; ++tile) some[tile].add_to(sums[at][tile], plan, piece);
        }
      }
      for (Index at = 0; at < count; ++at) sift(first + at, sums[at], rows, wanted);
    }
  }

  template <class Rows>
  LOWDIM_INLINE void scan_block(Rows rows, std::uint64_t wanted) {
    n_queries == 1 ? scan_for_one(rows, wanted) : scan_for_several(rows, wanted);
  }

  // Rows that are sorted could each be nearer than all before, and would all be decoded. So the
  // stretches are taken in the order of their numbers' reversed bits.
  void scan_blocks(Index begin, Index end) {
    const Search& search = job.search;
    const Codes& codes = search.codes;
    const Index n_stretches = (end - begin + kStretch - 1) / kStretch;
    const Index top_bit = Index{1} << (63 - __builtin_clzll(n_stretches | 1));
    std::uint32_t rows[2 * kBlock];  // From blocks that have few allowed rows.
    int count = 0;
    for (Index turn = 0, stretch = 0; turn < 2 * top_bit && n_scanning; ++turn) {
      const Index first = begin + stretch * kStretch;
      for (Index block = first; block < min(first + kStretch, end); ++block) {
        std::uint64_t allowed = allowed_in(search, block);
        if (__builtin_popcountll(allowed) > kBlock / 2 && (block + 1) * kBlock <= codes.n_rows) {
          scan_block(RowRange{block * kBlock}, allowed);
          continue;
        }
        for (; allowed; allowed &= allowed - 1) {
          const Index row = rows[count++] =
              std::uint32_t(block * kBlock + __builtin_ctzll(allowed));
          __builtin_prefetch(codes.records.lines[row]), __builtin_prefetch(codes.lines.terms + row);
        }
        if (count < kBlock) continue;
        scan_block(RowList{rows}, ~std::uint64_t{0});
        copy(rows, rows + kBlock, count -= kBlock);
      }
      Index bit = top_bit;
      for (; stretch & bit; bit >>= 1) stretch ^= bit;
      stretch |= bit;
    }
    for (int l = count; count && l < kBlock; ++l) rows[l] = rows[0];
    if (count) scan_block(RowList{rows}, (std::uint64_t{1} << count) - 1);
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
