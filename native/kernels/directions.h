// Splits rows into lengths and unit directions, in float64. Memory limits the speed.
#pragma once

#include "../code_jobs.h"
#include "any_rows.h"

namespace lowdim {
namespace {

template <class T>
LOWDIM_INLINE double dot_product(const T* a, const T* b, Index count) {
  F64 even = {}, odd = {};
  Index c = 0;
  for (; c + 2 * kLanes<double> <= count; c += 2 * kLanes<double>) {
    even += load_doubles(a + c) * load_doubles(b + c);
    odd += load_doubles(a + c + kLanes<double>) * load_doubles(b + c + kLanes<double>);
  }
  double sum = sum_lanes<double>(even + odd);
  for (; c < count; ++c) sum += double(a[c]) * b[c];
  return sum;
}

// Gives a row length 1, unless it is all zeros.
LOWDIM_INLINE void normalise(double* values, Index count) {
  double square = squared_length(values, count);
  if (!(square > 1e-200 && square < 1e200)) {
    const double factor = square < 1 ? 0x1p600 : 0x1p-600;
    for (Index c = 0; c < count; ++c) values[c] *= factor;
    square = squared_length(values, count);
  }
  if (square == 0) return;
  const double factor = 1 / __builtin_sqrt(square);
  for (Index c = 0; c < count; ++c) values[c] *= factor;
}

template <class T>
void directions(const Directions<T>& job, Slice slice) {
  const Index d = job.in.cols;
  auto* __restrict values = static_cast<double*>(slice.scratch);
  const double* __restrict centre = job.centre;
  for (Index row = slice.begin; row < slice.end; ++row) {
    const T* __restrict in = job.in[row];
    Index first = 0;
    while (first < d && in[first] == 0) ++first;
    job.zero[row] = first == d;
    for (Index c = 0; c < d; ++c) values[c] = in[c] * job.unit;
    if (job.normalise) normalise(values, d);
    const double offset = job.offsets ? job.offsets[row] = dot_product(values, centre, d) : 1;
    for (Index c = 0; c < d; ++c) values[c] -= offset * centre[c];
    const double length = job.lengths[row] = __builtin_sqrt(squared_length(values, d));
    float* __restrict out = job.out[row];
    if (length > 1e-140 && length < 1e150) {
      const double factor = 1 / length;
      for (Index c = 0; c < d; ++c) out[c] = float(values[c] * factor);
    } else {
      clear(out, d);
    }
  }
}

}  // namespace
}  // namespace lowdim
