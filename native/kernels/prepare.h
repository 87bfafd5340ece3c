// Brings queries to the codes' unit, centres them and rotates them. Reading the rotation's matrix
// limits the speed.
#pragma once

#include "../search_jobs.h"
#include "dense.h"
#include "directions.h"

namespace lowdim {
namespace {

constexpr int kFarthest = 200;  // In float64, a query beyond 2^this is equally far from every row.

// Scales one query, and returns the exponent that restores its values. `largest` is its greatest
// magnitude.
LOWDIM_INLINE int scale_query(const Prepare& job, double largest, double* values) {
  if (job.metric == Metric::kCosine) return normalise(values, job.in.cols), 0;
  int size = 0;
  __builtin_frexp(largest, &size);
  const bool is_product = job.metric == Metric::kInnerProduct;
  const int own = is_product ? size : largest ? max(job.exponent, size - kFarthest) : job.exponent;
  // Either half of the power is within the range of float64.
  const double a = __builtin_ldexp(1.0, -own / 2), b = __builtin_ldexp(1.0, -own - -own / 2);
  for (Index c = 0; c < job.in.cols; ++c) values[c] = values[c] * a * b;
  return is_product ? own + job.exponent : own;
}

void prepare(const Prepare& job, Slice slice) {
  const Queries& out = job.out;
  for (Index q = slice.begin; q < slice.end; ++q) {
    read_row(job.in, q, 1, out.exact[q]);
    std::int64_t most = 0;  // The bits of positive floats are in their order, and NaN is last.
    for (Index c = 0; c < job.in.cols; ++c)
      most = max(most, bits_as<std::int64_t>(out.exact[q][c]) & INT64_MAX);
    const auto largest = bits_as<double>(most);
    if (!(largest < __builtin_inf()) || (!largest && job.metric == Metric::kCosine)) {
      __atomic_store_n(job.has_unusual, true, __ATOMIC_RELAXED);
      return;
    }
    out.exponents[q] = scale_query(job, largest, out.exact[q]), out.offsets[q] = 0;
    std::uint8_t is_zero;
    directions<double>({{out.exact[q], 1, job.in.cols, 0},
                        1,
                        job.centre,
                        false,
                        {job.unrotated[q], 1, job.in.cols, 0},
                        out.lengths + q,
                        job.has_axis ? out.offsets + q : nullptr,
                        &is_zero},
                       {0, 1, 0, slice.scratch});
  }
  const Matrix<float> in = job.unrotated;
  if (job.strips)
    dense({{in.data, in.rows, in.cols, in.stride}, job.strips, false, out.directions}, slice);
}

}  // namespace
}  // namespace lowdim
