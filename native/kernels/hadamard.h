// Runs a schedule of sign flips and Walsh-Hadamard transforms (projections/hadamard.py makes it).
//
// A row stays in one buffer from start to end. Each step reaches its groups of 16 coordinates
// through a table, so the permutations between rounds move nothing. The next row is prefetched
// meanwhile: vector adds and shuffles limit the speed, not memory. Scratch: one row, padded.
#pragma once

#include "simd.h"

namespace lowdim {
namespace {

template <class T, int Distance = 1>
LOWDIM_INLINE Vec<T> across_lanes(Vec<T> v) {
  if constexpr (Distance < kLanes<T>) {
    Vec<T> sign = {};
    for (int l = 0; l < kLanes<T>; ++l) sign[l] = l & Distance ? -1 : 1;
    return across_lanes<T, 2 * Distance>(v * sign + shuffle<Partner<Distance>>(v, v));
  } else {
    return v;
  }
}

template <int N, class V>
LOWDIM_INLINE void across_vectors(V (&v)[N]) {
  constexpr int kLevels = __builtin_ctz(N);
  LOWDIM_UNROLL
  for (int level = 0; level < kLevels; ++level) {
    LOWDIM_UNROLL
    for (int pair = 0; pair < N / 2; ++pair) {
      const int half = 1 << level, i = pair / half * 2 * half + pair % half;
      const V a = v[i], b = v[i + half];
      v[i] = a + b;
      v[i + half] = a - b;
    }
  }
}

template <class T>
struct Step {
  const T* from;
  T* row;
  const std::int32_t* groups;
  const std::uint16_t* signs;  // Null for no flips.
  Index n_groups;
};

template <class T>
LOWDIM_INLINE T step_scale(Index n_groups) {
  return T(1 / __builtin_sqrt(double(n_groups * kGroup)));
}

// Signs, scale, and every butterfly within runs of Radix groups.
template <class T, int Radix>
void first_pass(Step<T> step, Prefetcher& shared) {
  constexpr int kParts = kGroup / kLanes<T>, kCount = Radix * kParts;
  static constexpr std::uint16_t kNoSigns[Radix] = {};
  const Vec<T> scale = splat(step_scale<T>(step.n_groups));
  Prefetcher ahead = shared;
  for (Index first = 0; first < step.n_groups; first += Radix) {
    const std::int32_t* groups = step.groups + first;
    const std::uint16_t* signs = step.signs ? step.signs + first : kNoSigns;
    Vec<T> v[kCount];
    LOWDIM_UNROLL
    for (int i = 0; i < kCount; ++i) {
      const int g = i / kParts, lane = i % kParts * kLanes<T>;
      v[i] = across_lanes<T>(load(step.from + groups[g] + lane) *
                             with_signs<T>(scale, signs[g] >> lane));
    }
    ahead.advance<(Radix * sizeof(T) + 15) / 16>();
    across_vectors(v);
    LOWDIM_UNROLL
    for (int i = 0; i < kCount; ++i) {
      store(step.row + groups[i / kParts] + i % kParts * kLanes<T>, v[i]);
    }
  }
  shared = ahead;
}

// The butterflies among Radix groups that lie `stride` apart in the table. A coordinate is
// Width values, of as many rows.
template <class T, int Width, int Radix>
void later_pass(Step<T> step, Index stride, Prefetcher& shared) {
  Prefetcher ahead = shared;
  for (Index first = 0; first < step.n_groups; first += stride * Radix) {
    for (Index g = first; g < first + stride; ++g) {
      T* places[Radix];
      LOWDIM_UNROLL
      for (int i = 0; i < Radix; ++i) places[i] = step.row + step.groups[g + i * stride] * Width;
      ahead.advance<(Radix * sizeof(T) + 31) / 32>();
      for (int lane = 0; lane < kGroup * Width; lane += kLanes<T>) {
        Vec<T> v[Radix];
        LOWDIM_UNROLL
        for (int i = 0; i < Radix; ++i) v[i] = load(places[i] + lane);
        across_vectors(v);
        LOWDIM_UNROLL
        for (int i = 0; i < Radix; ++i) store(places[i] + lane, v[i]);
      }
    }
  }
  shared = ahead;
}

// The butterflies among all groups that lie `stride` or more apart.
template <class T, int Width>
LOWDIM_INLINE void later_passes(Step<T> step, Index stride, Prefetcher& ahead) {
  while (stride < step.n_groups) {
    // Share the remaining levels evenly among as few passes as possible. A wide pass spills a few
    // registers, which costs less than going over the row again.
    constexpr int kMost = kLive == 16 ? 5 : 4;
    const int left = __builtin_ctzll(step.n_groups / stride), passes = (left + kMost - 1) / kMost;
    const int levels = (left + passes - 1) / passes;
    if (levels == 1) later_pass<T, Width, 2>(step, stride, ahead);
    if (levels == 2) later_pass<T, Width, 4>(step, stride, ahead);
    if (levels == 3) later_pass<T, Width, 8>(step, stride, ahead);
    if (levels == 4) later_pass<T, Width, 16>(step, stride, ahead);
    if (levels == 5) later_pass<T, Width, 32>(step, stride, ahead);
    stride <<= levels;
  }
}

template <class T, int Radix = kLive * kLanes<T> / kGroup>
void transform(Step<T> step, Prefetcher& ahead) {
  if constexpr (Radix > 1) {
    if (step.n_groups < Radix) return transform<T, Radix / 2>(step, ahead);
  }
  first_pass<T, Radix>(step, ahead);
  later_passes<T, 1>(step, Radix, ahead);
}

// Brings the last d mod 16 coordinates, which fill no group, into the group at `offset`.
template <class T, int Width = 1>
LOWDIM_INLINE void swap_tail(T* row, Index n_features, Index offset) {
  if (offset < 0) return;
  const Index count = n_features % kGroup * Width;
  T* tail = row + n_features * Width - count;
  for (Index l = 0; l < count; ++l) {
    const T held = tail[l];
    tail[l] = row[offset * Width + l];
    row[offset * Width + l] = held;
  }
}

template <class T>
void forward(const Hadamard<T>& job, const T* in, T* row, T* out, Prefetcher ahead) {
  const Schedule& plan = job.schedule;
  // The first step covers the start of the row in order, and reads that straight from the input.
  const Index direct = plan.steps[0] * kGroup;
  copy(row + direct, in + direct, plan.n_features - direct);
  Step<T> step = {in, row, plan.groups, plan.signs, 0};
  for (Index s = 0; s < plan.n_steps; ++s) {
    step.n_groups = plan.steps[2 * s];
    swap_tail(row, plan.n_features, plan.steps[2 * s + 1]);
    transform(step, ahead);
    step = {row, row, step.groups + step.n_groups, step.signs + step.n_groups, 0};
  }
  const T scale = T(job.scale);
  const Index k = job.out.cols, whole = k - k % kLanes<T>;
  // A NaN or infinity anywhere in the row has spread to every output, and turns `zero` into NaN.
  Vec<T> zero = {};
  for (Index at = 0; at < whole; at += kLanes<T>) {
    const Vec<T> v = gather(row, plan.outputs + at) * scale;
    zero += v * 0;
    store(out + at, v);
  }
  for (Index at = whole; at < k; ++at) {
    out[at] = row[plan.outputs[at]] * scale;
    zero[0] += out[at] * 0;
  }
  if (sum_lanes<T>(zero) != 0) __atomic_store_n(job.finite, false, __ATOMIC_RELAXED);
}

template <class T>
void backward(const Hadamard<T>& job, const T* in, T* row, T* out, Prefetcher ahead) {
  const Schedule& plan = job.schedule;
  clear(row, plan.n_features);
  for (Index at = 0; at < job.in.cols; ++at) row[plan.outputs[at]] = in[at] * T(job.scale);
  Index first = 0;
  for (Index s = 0; s < plan.n_steps; ++s) first += plan.steps[2 * s];
  for (Index s = plan.n_steps - 1; s >= 0; --s) {
    const Index n_groups = plan.steps[2 * s];
    first -= n_groups;
    transform<T>({row, row, plan.groups + first, nullptr, n_groups}, ahead);
    for (Index g = first; g < first + n_groups; ++g) {
      for (int lane = 0; lane < kGroup; lane += kLanes<T>) {
        T* place = row + plan.groups[g] + lane;
        store(place, with_signs<T>(load(place), plan.signs[g] >> lane));
      }
    }
    swap_tail(row, plan.n_features, plan.steps[2 * s + 1]);
  }
  copy(out, row, plan.n_features);
}

template <class T>
void hadamard(const Hadamard<T>& job, Slice slice) {
  for (Index r = slice.begin; r < slice.end; ++r) {
    (job.transposed ? backward<T> : forward<T>)(job, job.in[r], static_cast<T*>(slice.scratch),
                                                job.out[r], after_row(job.in, r, slice));
  }
}

}  // namespace
}  // namespace lowdim
