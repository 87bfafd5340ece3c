// Reads rows, and splits them into lengths and unit directions, in float64. Memory limits the
// speed.
#pragma once

#include "../code_jobs.h"
#include "simd.h"

namespace lowdim {
namespace {

LOWDIM_INLINE double from_half(std::uint16_t half) {
  const float size = as_float<float>(std::uint32_t(half & 0x7fff) << 13) * 0x1p112f;
  return half >> 15 ? -size : size;
}

template <class T, class Convert>
LOWDIM_INLINE void read_values(const AnyRows& rows, Index row, double unit, double* __restrict out,
                               Convert convert) {
  const char* in = rows.data + row * rows.row_stride;
  auto read = [&](Index stride) {
    for (Index c = 0; c < rows.cols; ++c) {
      T value;
      __builtin_memcpy(&value, in + c * stride, sizeof value);
      out[c] = convert(value) * unit;
    }
  };
  rows.col_stride == sizeof(T) ? read(sizeof(T)) : read(rows.col_stride);
}

void read_row(const AnyRows& rows, Index row, double unit, double* out) {
  auto as = [&](auto type) {
    read_values<decltype(type)>(rows, row, unit, out, [](auto value) { return double(value); });
  };
  const bool real = rows.kind == 'f', negative = rows.kind == 'i';
  switch (rows.size) {
    case 1:
      return negative ? as(std::int8_t{}) : as(std::uint8_t{});
    case 2:
      if (real) return read_values<std::uint16_t>(rows, row, unit, out, from_half);
      return negative ? as(std::int16_t{}) : as(std::uint16_t{});
    case 4:
      return real ? as(float{}) : negative ? as(std::int32_t{}) : as(std::uint32_t{});
    default:
      return real ? as(double{}) : negative ? as(std::int64_t{}) : as(std::uint64_t{});
  }
}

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
