// The full scan: scores whole codes in integers, and keeps the rows that may be neighbours.
//
// A block is unpacked once for a group of queries. Each score comes with bounds; a row waits for
// its true value if its lower bound is within the k least upper bounds so far. The leading
// coordinates go first, and the others are read only for those vectors of rows in which they could
// still bring one within that limit. Integer multiply-adds limit a batch; unpacking and memory
// limit a single query.
// Scratch: a block as bytes, its words if they come from records, then what `settle_waiting` needs.
#pragma once

#include "byte_dot.h"
#include "settle.h"

namespace lowdim {
namespace {

constexpr int kScanVectors = kLive / 4, kScanQueries = kLive == 16 ? 6 : 5;

// What the bounds need of a block's rows. Errors are absolute; `square` is length * error^2.
struct BlockScalars {
  alignas(64) float scale[kBlock], length[kBlock], bias[kBlock], bias_size[kBlock];
  float tail[kBlock], kept[kBlock], dropped[kBlock], square[kBlock];
  std::int32_t cell[kBlock];
  float largest_bias;
  Index first;
  std::uint64_t allowed;
};

LOWDIM_INLINE void read_scalars(const FullScan& job, Index block, const std::uint32_t* code_words,
                                BlockScalars& out) {
  out.first = block * kBlock;
  const bool gathered = !job.codes.blocks;
  const std::uint32_t* scalars =
      gathered ? code_words + job.codes.layout.n_words * kBlock : job.codes.scalars + out.first;
  Vec<float> largest = {};
  for (int row = 0; row < kBlock; row += kLanes<float>) {
    const U32 words = load(scalars + row);
    const Vec<float> length = load(job.codes.lengths + out.first + row);
    Vec<float> bias =
        has_cells(job.codes) ? load(job.codes.squares + out.first + row) : length * length;
    if (!is_distance(job.codes)) {
      bias = !job.codes.has_axis ? Vec<float>{}
             : gathered          ? Vec<float>(load(scalars + kBlock + row))
                                 : load(job.codes.offsets + out.first + row);
    }
    const auto error = error_of<Vec<float>>(words);
    const Vec<float> share = to_floats(I32(words & 31)) * (1.f / 31), least = share - 1.f / 31;
    // The coded part is at most the root of x = 1 - least^2, which two tangents bound in turn.
    const Vec<float> x = 1 - least * (least > 0 ? least : Vec<float>{});
    const Vec<float> high = 0.45f + x * (0.25f / 0.45f), low = 0.28f + x * (0.25f / 0.28f);
    const Vec<float> root = high < low ? high : low;
    store(out.scale + row, scale_of<Vec<float>>(words));
    store(out.length + row, length);
    store(out.tail + row, load(job.codes.tails + out.first + row));
    store(out.kept + row, length * error * (root < 1 ? root : splat(1.f)));
    store(out.dropped + row, length * error * share);
    store(out.square + row, length * error * error);
    store(out.bias + row, bias);
    const Vec<float> size = magnitudes(bias);
    store(out.bias_size + row, size);
    largest = size > largest ? size : largest;
  }
  out.largest_bias = largest_lane(largest);
  for (int row = 0; has_cells(job.codes) && row < kBlock; ++row) {
    out.cell[row] = out.allowed >> row & 1 ? cell_number(job.codes, out.first + row) : 0;
  }
}

LOWDIM_INLINE Vec<float> margins(const QueryPlan& plan, const Allowance& side,
                                 const BlockScalars& rows, int at) {
  return load(rows.length + at) * plan.rounding + load(rows.bias_size + at) * plan.bias_slack +
         load(rows.kept + at) * side.kept + load(rows.dropped + at) * side.dropped +
         load(rows.square + at) * side.shrinkage;
}

// A block while it is scanned.
struct Scanned {
  const FullScan& job;
  const std::uint32_t* words;
  std::uint32_t* unpacked;  // Null for plain bytes.
  void* scratch;
  Index part;
  unsigned whole;  // A bit for each vector of rows that is unpacked beyond the head.
  BlockScalars rows;

  LOWDIM_INLINE const std::uint32_t* bytes() const { return unpacked ? unpacked : words; }
};

// Takes in rows whose lower bounds are within the limit.
LOWDIM_INLINE void keep_waiting(const Scanned& block, Index q, Finding& finding, int first,
                                unsigned lanes, Vec<float> low_bounds, Vec<float> high_bounds) {
  const FullScan& job = block.job;
  float lows[kLanes<float>], highs[kLanes<float>];
  store(lows, low_bounds), store(highs, high_bounds);
  for (; lanes; lanes &= lanes - 1) {
    const int lane = __builtin_ctz(lanes);
    if (is_hidden(job, q, block.rows.first + first + lane)) continue;
    if (highs[lane] < finding.uppers[0]) {
      sink(finding.uppers, job.k, 0, highs[lane], [](float a, float b) { return a > b; });
      finding.limit = min(finding.limit, finding.uppers[0]);
    }
    finding.waiting[finding.n_waiting++] = {lows[lane],
                                            std::int32_t(block.rows.first + first + lane)};
    if (finding.n_waiting < job.capacity) continue;
    drop_hopeless(finding);
    if (4 * finding.n_waiting > 3 * job.capacity) settle_waiting(job, q, finding, block.scratch);
  }
}

// In a join the limit is fixed, so such rows get their true values at once.
LOWDIM_INLINE void join_rows(const Scanned& block, Index q, Finding& finding, int first,
                             unsigned lanes) {
  const FullScan& job = block.job;
  for (; lanes; lanes &= lanes - 1) {
    const Index row = block.rows.first + first + __builtin_ctz(lanes);
    if (row >= job.join.stops[q] || job.join.is_full(q)) {
      finding.limit = -__builtin_inff();
      return;
    }
    const double value = original_value(job, q, read_original(job, row, block.scratch));
    __atomic_fetch_add(job.n_read, 1, __ATOMIC_RELAXED);
    if (value <= job.join.radius) job.join.add(q, row, value);
  }
}

// Adds the products over runs [first, last) to `dots`.
template <int Queries, int Vectors>
LOWDIM_INLINE void add_runs(const FullScan& job, Index q, Index first, Index last,
                            const std::uint32_t* bytes, Vec<float>* dots) {
  constexpr int kSteps = Queries * Vectors > 4 ? 1 : 8;  // Few sums leave the loop's cost showing.
  const Index stride = job.codes.layout.n_units * 8, n_runs = job.runs.count;
  for (Index r = first; r < last; ++r) {
    const Run run = job.runs.all[r];
    const RunPlan* plans = job.run_plans + q * n_runs + r;
    const std::int32_t* quads = job.quads + q * stride + run.first_unit * 8;
    const std::uint32_t* levels = bytes + Index{run.first_unit} * 8 * kBlock;
    U32 sums[Queries][Vectors];
    LOWDIM_UNROLL
    for (int at = 0; at < Queries * Vectors; ++at) {
      sums[at / Vectors][at % Vectors] = U32(I32{} + plans[at / Vectors * n_runs].start);
    }
    for (const std::int32_t* end = quads + run.n_units * 8; quads < end;) {
      LOWDIM_UNROLL
      for (int step = 0; step < kSteps; ++step, ++quads, levels += kBlock) {
        U32 rows[Vectors];
        LOWDIM_UNROLL
        for (int v = 0; v < Vectors; ++v) rows[v] = load(levels + v * kLanes<float>);
        LOWDIM_UNROLL
        for (int a = 0; a < Queries; ++a) {
          const U32 query = U32(I32{} + quads[a * stride]);
          LOWDIM_UNROLL
          for (int v = 0; v < Vectors; ++v) sums[a][v] = add_products(sums[a][v], rows[v], query);
        }
      }
    }
    LOWDIM_UNROLL
    for (int at = 0; at < Queries * Vectors; ++at) {
      dots[at] +=
          to_floats(total_of(sums[at / Vectors][at % Vectors])) * plans[at / Vectors * n_runs].step;
    }
    // Many dot products stay in memory, so that the registers are all the sums'.
    if (kSteps == 1) asm volatile("" ::: "memory");
  }
}

// Finishes one vector of rows, whose products over the head are `dot`.
__attribute__((noinline)) void finish_rows(Scanned& block, Index q, int first, Vec<float> dot) {
  const FullScan& job = block.job;
  const QueryPlan& plan = job.plans[q];
  const BlockScalars& rows = block.rows;
  if (const unsigned flag = 1u << first / kLanes<float>; block.unpacked && !(block.whole & flag)) {
    unpack<kLanes<float>>(job.codes.layout, job.codes.layout.head_units, job.codes.layout.n_units,
                          block.words + first, block.unpacked + first);
    block.whole |= flag;
  }
  dot += plan.tail_dot;
  add_runs<1, 1>(job, q, job.runs.n_in_head, job.runs.count, block.bytes() + first, &dot);
  Finding& finding = job.findings[q * job.n_parts + block.part];
  Vec<float> scores = plan.alpha * load(rows.bias + first) - load(rows.scale + first) * dot;
  if (has_cells(job.codes))
    scores -= plan.beta * gather(centre_products(job, q), rows.cell + first);
  const Vec<float> lows = scores - margins(plan, plan.low, rows, first) - plan.floor;
  const unsigned lanes = lanes_at_least(-lows, -finding.limit) & unsigned(rows.allowed >> first);
  if (!lanes) return;
  if (job.join.stops) return join_rows(block, q, finding, first, lanes);
  keep_waiting(block, q, finding, first, lanes, lows,
               scores + margins(plan, plan.high, rows, first) + plan.floor);
}

template <int Queries, int Vectors>
__attribute__((noinline)) void scan_heads(Scanned& block, Index first_query, int first) {
  const FullScan& job = block.job;
  const BlockScalars& rows = block.rows;
  const QueryPlan* plans = job.plans + first_query;
  Vec<float> dots[Queries * Vectors];
  LOWDIM_UNROLL
  for (int at = 0; at < Queries * Vectors; ++at) dots[at] = splat(plans[at / Vectors].head_dot);
  add_runs<Queries, Vectors>(job, first_query, 0, job.runs.n_in_head, block.bytes() + first, dots);
  // A first test, in fewer steps than `margins` takes: the smallest term is that of the whole
  // block.
  const bool all_terms =
      job.originals.rows.data &&
      (job.error_shares || job.codes.layout.n_coordinates < job.queries.exact.cols);
  _Pragma("GCC unroll 1") for (int q = 0; q < Queries; ++q) {
    const QueryPlan& plan = plans[q];
    const float limit = job.findings[(first_query + q) * job.n_parts + block.part].limit;
    const float floor = -(limit + plan.floor + rows.largest_bias * plan.bias_slack);
    Vec<float> nearness[Vectors], nearest = {};
    LOWDIM_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      const int at = first + v * kLanes<float>;
      nearness[v] = load(rows.scale + at) * dots[q * Vectors + v] -
                    plan.alpha * load(rows.bias + at) + load(rows.tail + at) * plan.tail +
                    load(rows.length + at) * plan.rounding + load(rows.kept + at) * plan.low.kept;
      if (all_terms)
        nearness[v] += load(rows.dropped + at) * plan.low.dropped +
                       load(rows.square + at) * plan.low.shrinkage;
      if (has_cells(job.codes))
        nearness[v] += plan.beta * gather(centre_products(job, first_query + q), rows.cell + at);
      nearest = v && nearest > nearness[v] ? nearest : nearness[v];
    }
    if (__builtin_expect(!lanes_at_least(nearest, floor), 1)) continue;
    unsigned near = 0;
    LOWDIM_UNROLL
    for (int v = 0; v < Vectors; ++v) {
      near |= unsigned{(lanes_at_least(nearness[v], floor) &
                        unsigned(rows.allowed >> (first + v * kLanes<float>))) != 0}
              << v;
    }
    for (; near; near &= near - 1) {
      const int v = __builtin_ctz(near);
      finish_rows(block, first_query + q, first + v * kLanes<float>, dots[q * Vectors + v]);
    }
  }
}

template <int Queries, int Vectors>
LOWDIM_INLINE void scan_block(Scanned& block, Index first_query) {
  for (int first = 0; first < kBlock; first += Vectors * kLanes<float>) {
    scan_heads<Queries, Vectors>(block, first_query, first);
  }
}

void scan_codes(const FullScan& job, Slice slice) {
  const Layout& layout = job.codes.layout;
  auto* memory = static_cast<std::uint32_t*>(slice.scratch);
  const bool plain = job.codes.blocks;
  std::uint32_t* gathered = memory + layout.n_units * 8 * kBlock;
  Scanned block = {job, gathered, plain ? nullptr : memory, gathered + gathered_words(job.codes), 0,
                   0,   {}};
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index first = item / job.n_parts * job.group,
                last = min(first + job.group, job.queries.exact.rows);
    Index n_rows = job.join.stops ? 0 : job.codes.n_rows;
    for (Index q = first; job.join.stops && q < last; ++q)
      n_rows = max(n_rows, min(job.join.stops[q], job.codes.n_rows));
    const Index n_blocks = (n_rows + kBlock - 1) / kBlock, part = block.part = item % job.n_parts;
    for (Index at = n_blocks * part / job.n_parts; at < n_blocks * (part + 1) / job.n_parts; ++at) {
      block.rows.allowed = allowed_in(job, at);
      if (!block.rows.allowed) continue;
      block.whole = 0;
      if (plain) {
        block.words = job.codes.blocks + at * layout.n_words * kBlock;
        for (Index word = 0; word < min<Index>(layout.head_units, 8) * 8 * kBlock; word += 16) {
          prefetch_at(block.words + word, layout.n_words * kBlock);
        }
      } else {
        gather_block(job.codes, at, gathered);
        unpack<kBlock>(layout, 0, layout.head_units, block.words, block.unpacked);
      }
      read_scalars(job, at, block.words, block.rows);
      Index q = first;
      for (; q + kScanQueries <= last; q += kScanQueries)
        scan_block<kScanQueries, kScanVectors>(block, q);
      for (; q < last; ++q) scan_block<1, 4>(block, q);
    }
  }
}

}  // namespace
}  // namespace lowdim
