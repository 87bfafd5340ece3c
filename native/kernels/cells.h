// Finds the nearest members of a cell for the rows that visit it, with every product among them.
//
// Each lane has a visitor, with its own sorted list. The 16-bit multiply-adds limit the speed.
#pragma once

#include "link.h"

namespace lowdim {
namespace {

constexpr int kCellVectors = kLive / 4, kCellMembers = 4;  // Whose sums stay in registers.

struct NearestLists {
  Index k;
  alignas(64) float squares[kMostNearest][kMostPruned];
  alignas(64) std::uint32_t rows[kMostNearest][kMostPruned];

  // Offers one row to one vector of visitors.
  LOWDIM_INLINE void offer(Index first, Vec<float> square, std::uint32_t member) {
    if (!lanes_at_least(load(squares[k - 1] + first) - square, 0)) return;
    U32 row = U32{} + member;
    for (Index at = 0; at < k; ++at) {
      const Vec<float> other_square = load(squares[at] + first);
      const U32 other_row = load(rows[at] + first);
      const auto is_nearer = square < other_square;
      store(squares[at] + first, is_nearer ? square : other_square);
      store(rows[at] + first, is_nearer ? row : other_row);
      square = is_nearer ? other_square : square, row = is_nearer ? other_row : row;
    }
  }
};

// The products of some vectors of visitors with some members. Both lie in tiles.
__attribute__((noinline)) void cell_products(const std::uint32_t* visitors,
                                             const std::uint32_t* members, Index depth, U32* out) {
  U32 sums[kCellMembers * kCellVectors] = {};
  for (Index at = 0; at < depth * kMostPruned; at += kMostPruned) {
    U32 lanes[kCellVectors];
    LOWDIM_UNROLL
    for (int v = 0; v < kCellVectors; ++v) lanes[v] = load(visitors + at + v * kLanes<float>);
    LOWDIM_UNROLL
    for (int pair = 0; pair < kCellMembers * kCellVectors; ++pair) {
      sums[pair] = add_pair_products(sums[pair], lanes[pair % kCellVectors],
                                     U32{} + members[at + pair / kCellVectors]);
    }
  }
  LOWDIM_UNROLL
  for (int pair = 0; pair < kCellMembers * kCellVectors; ++pair) out[pair] = sums[pair];
}

void visit_cells(const Visit& job, Slice slice) {
  const LinkMemory of_visitors(job.of_visitors.codes, slice.scratch);
  const LinkMemory of_members(job.of_members.codes, of_visitors.base + of_visitors.size);
  NearestLists lists;
  lists.k = job.nearest.cols;
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index *task = job.tasks[item], n_visitors = task[1] - task[0];
    std::uint32_t rows[kMostPruned];
    copy(rows, job.visitors + task[0], n_visitors);
    const Candidates visitors(job.of_visitors, of_visitors, rows, n_visitors);
    for (Index at = 0; at < lists.k; ++at) {
      for (int l = 0; l < kMostPruned; ++l)
        lists.squares[at][l] = __builtin_inff(), lists.rows[at][l] = kNoEdge;
    }
    for (Index start = task[2]; start < task[3]; start += kMostPruned) {
      const Index n_members = min<Index>(kMostPruned, task[3] - start);
      copy(rows, job.members + start, n_members);
      const Candidates members(job.of_members, of_members, rows, n_members);
      for (Index first = 0; first < n_visitors; first += kCellVectors * kLanes<float>) {
        for (Index member = 0; member < n_members; member += kCellMembers) {
          U32 dots[kCellMembers * kCellVectors];
          cell_products(visitors.tile + first, members.tile + member, visitors.depth, dots);
          for (int pair = 0; pair < kCellMembers * kCellVectors; ++pair) {
            const Index lane = first + pair % kCellVectors * kLanes<float>,
                        at = member + pair / kCellVectors;
            if (lane >= n_visitors || at >= n_members) continue;
            lists.offer(lane, visitors.squares_to(lane, members, at, dots[pair]), rows[at]);
          }
        }
      }
    }
    for (Index l = 0; l < n_visitors; ++l) {
      job.squares[task[0] + l] = lists.squares[0][l];
      for (Index at = 0; at < lists.k; ++at) job.nearest[task[0] + l][at] = lists.rows[at][l];
    }
  }
}

}  // namespace
}  // namespace lowdim
