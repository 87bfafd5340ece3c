// The Hadamard schedule for short rows, with one row in each lane of a vector.
//
// Every butterfly is then between whole vectors, and the kept coordinates need no gather. The
// butterflies come in the same order as in hadamard.h, which takes the rows that fill no batch, so
// a row's result never depends on its place. Vector adds limit the speed. Scratch: a vector for
// each coordinate, then a factor for each sign.
#pragma once

#include "hadamard.h"

namespace lowdim {
namespace {

constexpr int kRows = kLanes<float>;

// Signs, scale, and every butterfly within a group. The products are rounded, and not fused.
void within_groups(Step<float> step, const float* factors, Prefetcher& shared) {
  Prefetcher ahead = shared;
  for (Index g = 0; g < step.n_groups; ++g, factors += kGroup) {
    float* group = step.row + step.groups[g] * kRows;
    Vec<float> v[kGroup];
    LOWDIM_UNROLL
    for (int i = 0; i < kGroup; ++i) v[i] = in_register(load(group + i * kRows) * factors[i]);
    ahead.advance<kRows / 4>();
    across_vectors(v);
    LOWDIM_UNROLL
    for (int i = 0; i < kGroup; ++i) store(group + i * kRows, v[i]);
  }
  shared = ahead;
}

void read_batch(const Matrix<const float>& in, Index first, float* lanes) {
  for (Index at = 0; at < in.cols; at += kRows) {
    const Index column = min(at, in.cols - kRows);  // The last run overlaps the one before.
    Vec<float> v[kRows];
    LOWDIM_UNROLL
    for (int r = 0; r < kRows; ++r) v[r] = load(in[first + r] + column);
    transpose(v);
    LOWDIM_UNROLL
    for (int c = 0; c < kRows; ++c) store(lanes + (column + c) * kRows, v[c]);
  }
}

void write_batch(const Hadamard<float>& job, const float* lanes, Index first) {
  const Index k = job.out.cols;
  Vec<float> zero = {};  // Any value that is not finite turns it into NaN.
  for (Index at = 0; at < k; at += kRows) {
    Vec<float> v[kRows];
    LOWDIM_UNROLL
    for (int c = 0; c < kRows; ++c) {
      v[c] = load(lanes + job.schedule.outputs[min(at + c, k - 1)] * kRows) * float(job.scale);
      zero += v[c] * 0;
    }
    transpose(v);
    if (at + kRows <= k) {
      LOWDIM_UNROLL
      for (int r = 0; r < kRows; ++r) store(job.out[first + r] + at, v[r]);
    } else {
      float edge[kRows][kRows];
      LOWDIM_UNROLL
      for (int r = 0; r < kRows; ++r) store(edge[r], v[r]);
      for (int r = 0; r < kRows; ++r) copy(job.out[first + r] + at, edge[r], k - at);
    }
  }
  if (sum_lanes<float>(zero) != 0) __atomic_store_n(job.finite, false, __ATOMIC_RELAXED);
}

void short_hadamard(const Hadamard<float>& job, Slice slice) {
  const Index whole = slice.end - (slice.end - slice.begin) % kRows;
  hadamard(job, {whole, slice.end, slice.worker, slice.scratch});
  if (whole == slice.begin) return;
  const Schedule& plan = job.schedule;
  auto* lanes = static_cast<float*>(slice.scratch);
  float* factors = lanes + plan.n_features * kRows;
  for (Index s = 0, g = 0; s < plan.n_steps; ++s) {
    const Vec<float> scale = splat(step_scale<float>(plan.steps[2 * s]));
    for (const Index end = g + plan.steps[2 * s]; g < end; ++g) {
      for (int lane = 0; lane < kGroup; lane += kRows) {
        store(factors + g * kGroup + lane, with_signs<float>(scale, plan.signs[g] >> lane));
      }
    }
  }
  for (Index first = slice.begin; first < whole; first += kRows) {
    Prefetcher ahead = {reinterpret_cast<const char*>(job.in[first + kRows]),
                        reinterpret_cast<const char*>(job.in[min(first + 2 * kRows, slice.end)])};
    read_batch(job.in, first, lanes);
    for (Index s = 0, g = 0; s < plan.n_steps; g += plan.steps[2 * s++]) {
      const Step<float> step = {lanes, lanes, plan.groups + g, nullptr, plan.steps[2 * s]};
      swap_tail<float, kRows>(lanes, plan.n_features, plan.steps[2 * s + 1]);
      within_groups(step, factors + g * kGroup, ahead);
      later_passes<float, kRows>(step, 1, ahead);
    }
    write_batch(job, lanes, first);
  }
}

}  // namespace
}  // namespace lowdim
