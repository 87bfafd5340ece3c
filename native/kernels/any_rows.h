// Reads rows of any real type and layout as floats.
#pragma once

#include "simd.h"

namespace lowdim {
namespace {

// Gradients are full of subnormal values, on which a float's own arithmetic is slow.
LOWDIM_INLINE float from_half(std::uint16_t half) {
  const std::int32_t size = half & 0x7fff;
  const std::int32_t normal = (size << 13) + ((size < 0x7c00 ? 112 : 224) << 23);
  const std::int32_t bits = size < 0x400 ? bits_as<std::int32_t>(float(size) * 0x1p-24f) : normal;
  return bits_as<float>(std::uint32_t(bits) | std::uint32_t(half >> 15) << 31);
}

LOWDIM_INLINE float from_bfloat(std::uint16_t bits) {
  return bits_as<float>(std::uint32_t{bits} << 16);
}

template <class T, class Out, class Convert>
LOWDIM_INLINE void read_values(const AnyRows& rows, Index row, Out unit, Out* __restrict out,
                               Convert convert) {
  const char* in = rows.data + row * rows.row_stride;
  auto read = [&, count = rows.cols](Index stride) __attribute__((always_inline)) {
    for (Index c = 0; c < count; ++c) {
      T value;
      __builtin_memcpy(&value, in + c * stride, sizeof value);
      out[c] = Out(convert(value)) * unit;
    }
  };
  rows.col_stride == sizeof(T) ? read(sizeof(T)) : read(rows.col_stride);
}

template <class Out>
void read_row(const AnyRows& rows, Index row, double unit, Out* out) {
  auto as = [&](auto type) {
    read_values<decltype(type)>(rows, row, Out(unit), out, [](auto value) { return value; });
  };
  const bool real = rows.kind == 'f', negative = rows.kind == 'i';
  switch (rows.size) {
    case 1:
      return negative ? as(std::int8_t{}) : as(std::uint8_t{});
    case 2:
      if (rows.kind == 'b')
        return read_values<std::uint16_t>(rows, row, Out(unit), out, from_bfloat);
      if (real) return read_values<std::uint16_t>(rows, row, Out(unit), out, from_half);
      return negative ? as(std::int16_t{}) : as(std::uint16_t{});
    case 4:
      return real ? as(float{}) : negative ? as(std::int32_t{}) : as(std::uint32_t{});
    default:
      return real ? as(double{}) : negative ? as(std::int64_t{}) : as(std::uint64_t{});
  }
}

}  // namespace
}  // namespace lowdim
