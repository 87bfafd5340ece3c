// Rounds rows to 8 or 16 bits for the audit's screen, and bounds how far that moves each.
//
// Taking a unit direction out of a row, and keeping their product as one more coordinate, changes
// no distance. Those products stay floats, so only what is left of the row is rounded. Passes over
// a row in cache limit the speed. Scratch: two padded rows of T, and one of 32-bit integers.
#pragma once

#include "../code_jobs.h"
#include "byte_dot.h"

namespace lowdim {
namespace {

// Bytes run from -kByteTop to kByteTop, and columns hold them plus kByteZero. A row has the start
// of the sums, which takes that offset out again, before each run of kByteRun words.
#ifdef __AVX512VNNI__
constexpr int kByteTop = 127, kByteZero = 128, kByteRun = 64;
#else
constexpr int kByteTop = 90, kByteZero = 90, kByteRun = 16;  // No pair of products saturates.
#endif

template <class T>
LOWDIM_INLINE T largest_size(const T* values, Index count) {
  Vec<T> most = {};
  for (Index c = 0; c < count; c += kLanes<T>) {
    const Vec<T> v = load(values + c), size = v < 0 ? -v : v;
    most = size > most ? size : most;
  }
  T largest = 0;
  for (int l = 0; l < kLanes<T>; ++l) largest = max(largest, most[l]);
  return largest;
}

constexpr Index kSumChunk = 1024;  // Long sums are taken in chunks, which bounds their error.

// Takes a direction out of a row, and returns their product.
template <class T>
LOWDIM_INLINE T take_out(const T* __restrict direction, T* __restrict values, Index count) {
  Vec<T> total = {};
  for (Index first = 0; first < count; first += kSumChunk) {
    Vec<T> sums[4] = {};
    for (Index c = first; c < min(count, first + kSumChunk); c += 4 * kLanes<T>) {
      LOWDIM_UNROLL
      for (int i = 0; i < 4; ++i) {
        sums[i] += load(direction + c + i * kLanes<T>) * load(values + c + i * kLanes<T>);
      }
    }
    total += (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
  const T product = sum_lanes<T>(total);
  for (Index c = 0; c < count; ++c) values[c] -= product * direction[c];
  return product;
}

// Deals the values out in another order. Images have their large values side by side, and the run
// that held those would set the step.
template <class T>
LOWDIM_INLINE void spread(T* __restrict values, Index count, T* __restrict spare) {
  const Index stride = 7919 % count;  // A prime that divides no count.
  copy(spare, values, count);
  for (Index c = 0, from = 0; c < count; ++c, from += stride, from -= from >= count ? count : 0) {
    values[c] = spare[from];
  }
}

// The least step at which no sum overflows: by Cauchy and Schwarz, a bound on lengths does that.
template <class T>
LOWDIM_INLINE double least_step(const T* values, Index count, double length, bool bytes) {
  const double largest = largest_size(values, count);
  if (!bytes) return max(length / (46340 - 0.51 * __builtin_sqrt(double(count))), largest / 32760);
  // Without VNNI, a 16-bit sum takes two of every four values in a run. Rounding may lengthen
  // those 32 by 2.9, and 181 squared fits.
  T longest = 0;
  for (Index first = 0; kByteTop < 127 && first < count; first += 4 * kByteRun) {
    Vec<T> squares = {};
    T places[4] = {};
    for (int c = 0; c < 4 * kByteRun; c += max(4, kLanes<T>)) {
      const Vec<T> v = load(values + first + c);
      squares += v * v;
      for (int l = kLanes<T>; l < 4; ++l)
        places[l] += values[first + c + l] * values[first + c + l];
    }
    for (int l = 0; l < kLanes<T>; ++l) places[l % 4] += squares[l];
    longest = max(longest, max(places[0] + places[1], places[2] + places[3]));
  }
  return max(__builtin_sqrt(double(longest)) / 178, largest / kByteTop);
}

LOWDIM_INLINE void write_bytes(const std::int32_t* __restrict whole, Index depth, Index panel,
                               std::uint32_t* __restrict out) {
  for (Index first = 0; first < depth; first += kByteRun) {
    const Index count = min<Index>(kByteRun, depth - first);
    std::uint8_t bytes[4 * kByteRun];
    std::int32_t low = 0, all = 0;
    for (Index c = 0; c < 4 * count; ++c) {
      const std::int32_t value = whole[4 * first + c];
      bytes[c] = std::uint8_t(value + (panel > 1 ? kByteZero : 0));
      low += std::int32_t(c) & 2 ? 0 : value, all += value;
    }
    if (panel == 1) *out++ = std::uint32_t(first_sums(kByteZero, low, all - low));
    for (Index word = 0; word < count; ++word, out += panel) {
      __builtin_memcpy(out, bytes + 4 * word, 4);
    }
  }
}

template <class T>
void round_rows(const RoundRows<T>& job, Slice slice) {
  const Index d = job.in.cols, padded = (d + kRoundedPad - 1) / kRoundedPad * kRoundedPad;
  // What floats may move a row by, as a share of its length: centring, scaling, each direction.
  const double roundoff =
      0x1p-24 * (8 + 1.5 * double(job.directions.rows) *
                         double(kSumChunk / 4 / kLanes<T> + padded / kSumChunk + 16));
  const T unit = T(job.unit);
  const T* __restrict middle = job.centre;
  T* __restrict values = static_cast<T*>(slice.scratch);
  auto* __restrict whole = reinterpret_cast<std::int32_t*>(values + 2 * padded);
  for (Index row = slice.begin; row < slice.end; ++row) {
    const T* __restrict in = job.in[row];
    for (Index c = 0; c < d; ++c) values[c] = in[c] * unit - middle[c] * unit;
    clear(values + d, padded - d);
    double head = 0;
    for (Index k = 0; k < job.directions.rows; ++k) {
      const double product = job.heads[k][row] = float(take_out(job.directions[k], values, padded));
      head += product * product;
    }
    if (kByteTop < 127 && job.directions.rows) spread(values, padded, values + padded);
    const double length = __builtin_sqrt(squared_length(values, padded));
    const bool negligible = length < 0x1p-45;
    const float step = negligible ? 1 : float(least_step(values, padded, length, job.bytes));
    const T factor = 1 / T(step);
    std::int32_t square = 0;
    for (Index c = 0; c < padded; ++c) {
      const T scaled = values[c] * factor;
      whole[c] = std::int32_t(scaled + (scaled < 0 ? T(-0.5) : T(0.5)));
      values[c] = scaled - T(whole[c]);
      square += whole[c] * whole[c];
    }
    job.steps[row] = step, job.norms[row] = float(head + double(square) * step * step);
    job.errors[row] = float(1.001 * (step * __builtin_sqrt(squared_length(values, padded)) +
                                     roundoff * __builtin_sqrt(head + length * length)));
    std::uint32_t* out = job.words[row / job.panel] + row % job.panel;
    if (job.bytes) {
      write_bytes(whole, padded / 4, job.panel, out);
      continue;
    }
    for (Index c = 0; c < padded; c += 2) {
      out[c / 2 * job.panel] = std::uint16_t(whole[c]) | std::uint32_t(whole[c + 1]) << 16;
    }
  }
}

// Scratch: a padded row of 32-bit integers.
void rows_from_panels(const RowsFromPanels& job, Slice slice) {
  auto* __restrict whole = static_cast<std::int32_t*>(slice.scratch);
  for (Index row = slice.begin; row < slice.end; ++row) {
    const std::uint32_t* in = job.panels[row / kScreenPanel] + row % kScreenPanel;
    for (Index word = 0; word < job.depth; ++word) {
      const Vec<std::uint32_t, 4> shifts = {0, 8, 16, 24};
      store(whole + 4 * word, (in[word * kScreenPanel] >> shifts & 255) - kByteZero);
    }
    write_bytes(whole, job.depth, 1, job.rows[row]);
  }
}

}  // namespace
}  // namespace lowdim
