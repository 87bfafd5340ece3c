// Links rows into a graph, as Vamana does (Subramanya and others, 2019), from their codes alone.
//
// A row's candidates come from cells, or from a walk to its decoded value. They are taken nearest
// first, and one is left out if a row that was taken is nearer to it, since the walk will pass on
// to it from there. Waiting for the candidates' codes limits the speed, and then the 16-bit
// products among them.
#pragma once

#include "../graph_jobs.h"
#include "byte_dot.h"
#include "values.h"

namespace lowdim {
namespace {

constexpr float kTileUnit = 8192;  // Directions have about length 1, so products fit 32 bits.

// The decoded values of one vector of rows, before their scales: two to a word, `kMostPruned` words
// apart.
__attribute__((noinline)) void decode_to_tile(const Layout& layout, const std::uint32_t* block,
                                              std::uint32_t* tile) {
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    for_each_unit(
        segment, 0, segment.n_units, block,
        [&](Index unit, const U32(&levels)[8]) __attribute__((always_inline)) {
          auto value = [&](int t, int byte) {
            const float step =
                unit * kUnit + 8 * byte + t < segment.count ? segment.scale * kTileUnit : 0;
            const Vec<float> level = to_floats(I32(levels[t] >> 8 * byte & 255));
            return U32(__builtin_convertvector((level - 0.5f * float(segment.top)) * step, I32));
          };
          LOWDIM_UNROLL
          for (int at = 0; at < kUnit / 2; ++at, tile += kMostPruned) {
            store(tile, (value(at / 2, at % 2) & 0xffff) | value(at / 2, at % 2 + 2) << 16);
          }
        });
  }
}

// Likewise for rows that have centres, one at a time. Returns their scales.
LOWDIM_INLINE Vec<float> decode_with_centres(const Codes& codes, const std::uint32_t* rows,
                                             void* scratch, std::uint32_t* tile) {
  const Index m = codes.layout.n_coordinates, depth = codes.layout.n_units * kUnit / 2;
  Vec<float> scales = {};
  for (int l = 0; l < kLanes<float>; ++l) {
    const Decoded code = decoded_row(codes, rows[l], scratch);
    float* __restrict values = code.values;
    const float* centre = codes.cells.centres[code.cell];
    for (Index c = 0; c < m; ++c) values[c] = code.scale * values[c] + centre[c];
    scales[l] = float(__builtin_sqrt(squared_length(values, m))) + 1e-20f;
    const float factor = kTileUnit / scales[l];
    values[m] = 0;
    auto rounded = [&](Index c) { return std::uint32_t(std::int32_t(values[c] * factor)); };
    for (Index at = 0; at < depth; ++at) {
      tile[at * kMostPruned + l] =
          2 * at < m ? (rounded(2 * at) & 0xffff) | rounded(2 * at + 1) << 16 : 0;
    }
  }
  return scales;
}

// Up to kMostPruned rows, decoded to 16 bits.
struct Candidates {
  const std::uint32_t* tile;
  Index depth;
  alignas(64) float scales[kMostPruned], squares[kMostPruned], offsets[kMostPruned];

  // `rows` needs room for a whole number of groups.
  Candidates(const Linked& linked, const LinkMemory& memory, std::uint32_t* rows, Index n)
      : tile(memory.tile), depth(linked.codes.layout.n_units * kUnit / 2) {
    const Codes& codes = linked.codes;
    const std::uint32_t* scalars = memory.block + codes.layout.n_words * kBlock;
    for (Index at = 0; at < n; ++at) prefetch_record(codes.records, rows[at]);
    for (Index at = n; at % kScored; ++at) rows[at] = rows[0];
    for (Index first = 0; first < n; first += kLanes<float>) {
      gather_records(codes.records, RowList{rows + first}, memory.block);
      Vec<float> scale = scale_of<Vec<float>>(load(scalars));
      if (has_cells(codes)) {
        scale = decode_with_centres(codes, rows + first, memory.row, memory.tile + first);
      } else {
        decode_to_tile(codes.layout, memory.block, memory.tile + first);
      }
      scale *= 1 / kTileUnit;
      U32 sums = {};
      for (const std::uint32_t* in = tile + first; in < tile + depth * kMostPruned;
           in += kMostPruned) {
        sums = add_pair_products(sums, load(in), load(in));
      }
      store(scales + first, scale), store(squares + first, scale * to_floats(I32(sums)) * scale);
      store(offsets + first, codes.has_axis ? Vec<float>(load(scalars + kBlock)) : Vec<float>{});
    }
    for (Index at = 0; at < n && linked.length_power != 1; ++at) {
      const float square = max(squares[at] + offsets[at] * offsets[at], 1e-20f);
      const float factor = __builtin_powf(square, (linked.length_power - 1) / 2);
      scales[at] *= factor, squares[at] *= factor * factor, offsets[at] *= factor;
    }
  }

  // The squared distances from one vector of these rows to one of `others`, given their products.
  LOWDIM_INLINE Vec<float> squares_to(Index first, const Candidates& others, Index at,
                                      U32 dots) const {
    const Vec<float> sizes = load(squares + first) + others.squares[at];
    const Vec<float> gap = load(offsets + first) - others.offsets[at];
    const Vec<float> value =
        sizes - 2 * others.scales[at] * to_floats(I32(dots)) * load(scales + first) + gap * gap;
    return value > 0x1p-20f * sizes ? value : Vec<float>{};  // Copies are at exactly 0.
  }

  // Lowers each of `least` to the distance from candidate `from`, where `wanted` has a bit for its
  // vector.
  void lower(Index from, unsigned wanted, float* least) const {
    for (; wanted; wanted &= wanted - 1) {
      const Index first = __builtin_ctz(wanted) * kLanes<float>;
      U32 sums[4] = {};
      for (const std::uint32_t* in = tile; in < tile + depth * kMostPruned;) {
        LOWDIM_UNROLL
        for (int step = 0; step < 4; ++step, in += kMostPruned) {
          sums[step] = add_pair_products(sums[step], load(in + first), U32{} + in[from]);
        }
      }
      const Vec<float> value =
          squares_to(first, *this, from, sums[0] + sums[1] + sums[2] + sums[3]);
      store(least + first, value < load(least + first) ? value : load(least + first));
    }
  }
};

// Chooses edges for rows[0] among the other `count - 1`, and fills up `n_slots` with kNoEdge.
void prune(const Link& job, const LinkMemory& memory, std::uint32_t* rows, Index count,
           std::uint32_t* out, Index n_slots) {
  const Candidates candidates(job.linked, memory, rows, count);
  alignas(64) float from_row[kMostPruned], from_taken[kMostPruned];
  for (int at = 0; at < kMostPruned; ++at) from_row[at] = from_taken[at] = __builtin_inff();
  candidates.lower(0, ~0u >> (32 - (count + kLanes<float> - 1) / kLanes<float>), from_row);
  int order[kMostPruned];
  for (int at = 1; at < count; ++at) {
    int place = at;
    for (; place > 1 && from_row[order[place - 1]] > from_row[at]; --place)
      order[place] = order[place - 1];
    order[place] = at;
  }
  // The first round takes the edges that no other can stand in for, and the second those that
  // shorten walks. A copy of a row that was taken is never taken.
  auto is_open = [&](int at, float slack) {
    return from_taken[at] > 0 && slack * from_taken[at] >= from_row[at];
  };
  Index n_taken = 0;
  for (int round = 0; round < 2; ++round) {
    for (int place = 1; place < count && n_taken < job.most_chosen; ++place) {
      if (!is_open(order[place], round ? job.slack : 1)) continue;
      out[n_taken++] = rows[order[place]];
      from_taken[order[place]] = 0;
      unsigned wanted = 0;
      for (int first = 0; first < count; first += kLanes<float>) {
        const Vec<float> room = job.slack * load(from_taken + first) - load(from_row + first);
        wanted |= unsigned{lanes_at_least(room, 0) != 0} << first / kLanes<float>;
      }
      candidates.lower(order[place], wanted, from_taken);
    }
  }
  for (; n_taken < n_slots; ++n_taken) out[n_taken] = kNoEdge;
}

// Adds a row to a list, unless it is there, is no row, or the list is full.
LOWDIM_INLINE void add_new(const Link& job, std::uint32_t row, std::uint32_t* rows, Index& count) {
  unsigned is_there = 0;
  for (Index at = 0; at < count; ++at) is_there |= rows[at] == row;
  if (!is_there && row < job.linked.codes.n_rows && count < kMostPruned) rows[count++] = row;
}

void choose_edges(const Link& job, Slice slice) {
  const LinkMemory memory(job.linked.codes, slice.scratch);
  for (Index item = slice.begin; item < slice.end; ++item) {
    std::uint32_t rows[kMostPruned] = {job.rows[item]};
    Index count = 1;
    for (Index at = 0; at + 1 < job.edges.n_places; ++at)
      add_new(job, job.edges.get(rows[0], at), rows, count);
    for (Index at = 0; at < job.candidates.cols; ++at)
      add_new(job, job.candidates[item][at], rows, count);
    prune(job, memory, rows, count, job.chosen[item], job.chosen.cols);
  }
}

// A row whose edges overflow is pruned to `most_chosen`, which leaves room for the next few.
void add_reverse_edges(const Link& job, Slice slice) {
  const LinkMemory memory(job.linked.codes, slice.scratch);
  const Index n_slots = job.edges.n_places - 1, n_rows = job.linked.codes.n_rows;
  for (Index item = slice.begin; item < slice.end; ++item) {
    if (item + 2 < slice.end) job.edges.prefetch(Index(job.pairs[job.runs[item + 2]] >> 32));
    std::uint32_t rows[kMostPruned] = {std::uint32_t(job.pairs[job.runs[item]] >> 32)};
    std::uint32_t ends[kMostEdges];
    Index count = 1;
    for (Index at = 0; at < n_slots; ++at)
      rows[count] = job.edges.get(rows[0], at), count += rows[count] < n_rows;
    for (Index at = job.runs[item]; at < job.runs[item + 1] && count < kMostPruned; ++at)
      add_new(job, std::uint32_t(job.pairs[at]), rows, count);
    if (count - 1 > n_slots) {
      prune(job, memory, rows, count, ends, n_slots);
    } else {
      for (Index at = 0; at < n_slots; ++at) ends[at] = at + 1 < count ? rows[at + 1] : kNoEdge;
    }
    for (Index at = 0; at < n_slots; ++at) job.edges.set(rows[0], at, ends[at]);
  }
}

}  // namespace
}  // namespace lowdim
