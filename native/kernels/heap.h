// A binary heap in memory that the caller owns. `before(a, b)` puts a nearer the top.
#pragma once

#include "simd.h"

namespace lowdim {
namespace {

// Puts `item` at place `at`, and sinks it to where it belongs.
template <class Item, class Before>
LOWDIM_INLINE void sink(Item* heap, Index size, Index at, Item item, Before before) {
  for (Index child; (child = 2 * at + 1) < size; at = child) {
    child += child + 1 < size && before(heap[child + 1], heap[child]);
    if (!before(heap[child], item)) break;
    heap[at] = heap[child];
  }
  heap[at] = item;
}

// Adds `item` to a heap of `size`.
template <class Item, class Before>
LOWDIM_INLINE void push(Item* heap, Index size, Item item, Before before) {
  for (; size > 0 && before(item, heap[(size - 1) / 2]); size = (size - 1) / 2) {
    heap[size] = heap[(size - 1) / 2];
  }
  heap[size] = item;
}

// Removes the top of a heap that then has `size`. The last item nearly always belongs at the
// bottom, so the hole sinks there with no comparison that would be hard to predict.
template <class Item, class Before>
LOWDIM_INLINE void pop(Item* heap, Index size, Before before) {
  Index at = 0;
  for (Index child; (child = 2 * at + 1) < size; at = child) {
    child += before(heap[child + 1], heap[child]);
    heap[at] = heap[child];
  }
  if (at < size) push(heap, at, heap[size], before);
}

// Puts the farthest neighbour on top, and of equal ones the later row. Values count as equal if
// they differ by less than the share `tie`, or are both next to zero.
struct IsWorse {
  double tie;
  LOWDIM_INLINE bool operator()(Neighbor a, Neighbor b) const {
    const bool equal = a.square == b.square || __builtin_fabs(a.square - b.square) <
                                                   tie * (min(a.square, b.square) + 1e-17);
    return equal ? a.row > b.row : a.square > b.square;
  }
};

// Empties a heap of neighbours into `out`, which may be the heap itself, the nearest first.
LOWDIM_INLINE void sort_heap(Neighbor* heap, Index size, Neighbor* out, IsWorse is_worse) {
  while (size-- > 0) {
    const Neighbor worst = heap[0];
    sink(heap, size, 0, heap[size], is_worse);
    out[size] = worst;
  }
}

}  // namespace
}  // namespace lowdim
