// Trellis-coded quantisation (Marcellin and Fischer, 1990), with a row in each lane.
//
// A coordinate's path bit u goes through a convolutional code, which picks one of four subsets of
// the levels; its other bits pick a level there. Viterbi's algorithm finds the path of least error.
// Table look-ups and the eight compare-and-selects of a step limit the speed.
#pragma once

#include "../code_jobs.h"
#include "simd.h"

namespace lowdim {
namespace {

using I32 = Vec<std::int32_t>;
using U32 = Vec<std::uint32_t>;
using U16 = Vec<std::uint16_t>;

// The subset for a history of path bits, the newest lowest: generators 13 and 04 in octal.
template <class Bits>
constexpr Bits subset_of(Bits history) {
  return ((history ^ history >> 1 ^ history >> 3) & 1) << 1 | (history >> 2 & 1);
}

// The same for 32 coordinates at once: the low and the high bit of their subsets.
template <class Word>
LOWDIM_INLINE void subset_planes(Word path, Word before, Word& low, Word& high) {
  low = path << 2 | before >> 30;
  high = high_bits_of(path, before);
}

// The path bits that give these high bits. As polynomials, high = path (1 + D + D^3), and that
// factor times 1 + D + D^2 + D^4 is 1 + D^7. Dividing by that is a running xor of every 7th bit.
template <class Word>
LOWDIM_INLINE Word path_of(Word high, Word before) {
  high ^= before >> 31 ^ before >> 29;
  Word path = high ^ high << 1 ^ high << 2 ^ high << 4;
  path ^= path << 7, path ^= path << 14;
  return path ^ path << 28;
}

LOWDIM_INLINE Vec<float> to_floats(I32 v) { return __builtin_convertvector(v, Vec<float>); }

LOWDIM_INLINE I32 look_up(const std::int32_t* table, I32 places) {
#if defined(__AVX512F__)
  return I32(_mm512_i32gather_epi32(__m512i(places), table, 4));
#else
  I32 v = {};
  for (int l = 0; l < kLanes<float>; ++l) v[l] = table[places[l]];
  return v;
#endif
}

LOWDIM_INLINE I32 cell_of(Vec<float> level) {
  const Vec<float> twice = level + level, last = splat(float(kCells - 1));
  return __builtin_convertvector(twice > 0 ? twice < last ? twice : last : Vec<float>{}, I32);
}

// The scale in a word of scalars, or in a vector of them. It is tiny where it should be 0.
template <class Float, class Word>
LOWDIM_INLINE Float scale_of(Word word) {
  return bits_as<Float>((word >> 1 & 0x3ffff800) + (64u << 23));
}

LOWDIM_INLINE float exact_scale_of(std::uint32_t word) {
  return word & 0x7ffff000 ? scale_of<float>(word) : 0;
}

// Likewise the bound on its error, as a share of its length.
template <class Float, class Word>
LOWDIM_INLINE Float error_of(Word word) {
  return bits_as<Float>((word << 15 & 0x07f00000) + (113u << 23));
}

// Writes the scalars of a row whose direction z decodes to y. The sums of zy and yy may have erred
// by `sum_rounding` in the squared error. Errors are rounded up.
LOWDIM_INLINE void write_scalars(const Encode& job, Index row, double zz, double zy, double yy,
                                 double sum_rounding) {
  const double size = yy > 0 ? __builtin_sqrt(yy) : 1;
  const auto scale = bits_as<std::int32_t>(float(yy > 0 ? job.lengths[row] / size : 0));
  std::uint32_t word = min(max((scale - (64 << 23) + (1 << 10)) >> 11, 0), (1 << 19) - 1) << 12;
  const double coded =
      __builtin_sqrt(max(zz - 2 * zy / size + 1, 0.0) + sum_rounding) + job.rounding;
  const double kept = max(__builtin_sqrt(zz) - job.rounding, 0.0);
  const double dropped = job.drops ? __builtin_sqrt(max(1 - kept * kept, 0.0)) : 0;
  // The scale's rounding adds at most 2^-13 of the length.
  const double error =
      (__builtin_sqrt(coded * coded + dropped * dropped) + 0x1p-13) * (1 + 0x1p-12);
  const auto bits = bits_as<std::int32_t>(float(error * (1 + 1e-6)));
  word |= min(max((bits - (113 << 23) + (1 << 20) - 1) >> 20, 0), 127) << 5;
  word |= std::uint32_t(__builtin_ceil(31 * min(1.0, dropped / error_of<float>(word))));
  job.scalars[row] = word | std::uint32_t{job.zero[row] != 0} << 31;
}

struct LaneSums {
  double zz[kLanes<float>] = {}, zy[kLanes<float>] = {}, yy[kLanes<float>] = {};
};

// `z` holds the segment's coordinates, and `factor` takes them to the units of the levels.
LOWDIM_INLINE void encode_segment(const Encode& job, const Segment& segment, const Vec<float>* z,
                                  Vec<float> factor, I32* choices, Index row, int n_rows,
                                  LaneSums& sums) {
  const std::int32_t* nearest = job.nearest + segment.bits * 2 * kCells;
  const float middle = 0.5f * float(segment.top);
  Vec<float> costs[8];
  for (int state = 0; state < 8; ++state) costs[state] = splat(state ? 1e30f : 0.f);
  for (Index c = 0; c < segment.count; ++c) {
    const Vec<float> level = z[c] * factor + middle;
    const I32 four = look_up(nearest, cell_of(level));
    Vec<float> errors[4], next[8];
    LOWDIM_UNROLL
    for (int subset = 0; subset < 4; ++subset) {
      const Vec<float> gap = level - to_floats(four >> 8 * subset & 255);
      errors[subset] = gap * gap;
    }
    I32 chosen = {};
    LOWDIM_UNROLL
    for (int state = 0; state < 8; ++state) {
      const Vec<float> a = costs[state >> 1] + errors[subset_of(state)];
      const Vec<float> b = costs[state >> 1 | 4] + errors[subset_of(state | 8)];
      next[state] = b < a ? b : a;
      chosen = b < a ? chosen | 1 << state : chosen;
    }
    LOWDIM_UNROLL
    for (int state = 0; state < 8; ++state) costs[state] = next[state];
    choices[c] = chosen;
  }

  I32 state = {};
  for (int s = 1; s < 8; ++s) {
    state = costs[s] < costs[0] ? I32{} + s : state;
    costs[0] = costs[s] < costs[0] ? costs[s] : costs[0];
  }
  for (Index unit = segment.n_units; unit-- > 0;) {
    I32 planes[kPlainBits] = {};
    Vec<float> zy = {}, yy = {};
    for (Index c = min(segment.count, (unit + 1) * kUnit); c-- > unit * kUnit;) {
      const I32 history = state | (choices[c] >> state & 1) << 3, shift = 8 * subset_of(history);
      const I32 cell = cell_of(z[c] * factor + middle);
      const Vec<float> y = to_floats(look_up(nearest, cell) >> shift & 255) - middle;
      zy += z[c] * y;
      yy += y * y;
      planes[0] = I32(U32(planes[0]) << 1) | (state & 1);
      if (segment.bits > 1) {
        const I32 number = look_up(nearest + kCells, cell) >> shift;
        for (int bit = 1; bit < segment.bits; ++bit) {
          planes[bit] = I32(U32(planes[bit]) << 1) | (number >> (bit + 1) & 1);
        }
      }
      state = history >> 1;
    }
    for (int l = 0; l < n_rows; ++l) {
      std::uint32_t* words = job.words[row + l] + segment.first_word + unit * segment.bits;
      for (int bit = 0; bit < segment.bits; ++bit) words[bit] = std::uint32_t(planes[bit][l]);
      sums.zy[l] += double(zy[l]) * segment.scale;
      sums.yy[l] += double(yy[l]) * segment.scale * segment.scale;
    }
  }
}

// The level of a row is a mean over its segments that leans to those that are unusually large,
// because clipping those costs more than coarser steps in the others.
LOWDIM_INLINE void encode_lanes(const Encode& job, Index row, int n_rows, void* scratch) {
  const Layout& layout = job.layout;
  auto* z = static_cast<Vec<float>*>(scratch);
  auto* values = static_cast<float*>(scratch);
  LaneSums sums;
  Vec<float> fourths = {}, squares = {};
  if (n_rows < kLanes<float>) clear(values, layout.n_coordinates * kLanes<float>);
  for (int l = 0; l < n_rows; ++l) {
    const float* in = job.in[row + l];
    for (Index c = 0; c < layout.n_coordinates; ++c) values[c * kLanes<float> + l] = in[c];
    sums.zz[l] = squared_length(in, layout.n_coordinates);
  }
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    Vec<float> energy = {};
    for (Index c = 0; c < segment.count; ++c) energy += z[segment.first + c] * z[segment.first + c];
    const float usual = segment.scale * job.spreads[s];
    const Vec<float> ratio = energy / (usual * usual * float(segment.count));
    squares += ratio * float(segment.count);
    fourths += ratio * ratio * float(segment.count);
  }
  Vec<float> gain = {};
  for (int l = 0; l < n_rows; ++l) {
    if (fourths[l] > 1e-30f) gain[l] = __builtin_sqrtf(squares[l] / fourths[l]);
  }
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    encode_segment(job, segment, z + segment.first, gain / segment.scale,
                   reinterpret_cast<I32*>(z + layout.n_coordinates), row, n_rows, sums);
  }
  for (int l = 0; l < n_rows; ++l)
    write_scalars(job, row + l, sums.zz[l], sums.zy[l], sums.yy[l], 0x1p-17);
}

// Plain bytes: the row's largest value takes the last level. Word t of a unit holds its
// coordinates t, 8 + t, 16 + t and 24 + t, the order in which bit planes unpack.
LOWDIM_INLINE void encode_plain(const Encode& job, Index row, void* scratch) {
  const Segment& segment = job.layout.segments[0];
  const float* __restrict z = job.in[row];
  auto* __restrict levels = static_cast<std::int32_t*>(scratch);
  std::int32_t most = 0;  // The bits of positive floats are in their order.
  for (Index c = 0; c < segment.count; ++c) {
    std::int32_t bits;
    __builtin_memcpy(&bits, z + c, sizeof bits);
    most = max(most, bits & 0x7fffffff);
  }
  float largest;
  __builtin_memcpy(&largest, &most, sizeof largest);
  const int middle = segment.top / 2;
  const float factor = largest > 0 ? float(middle) / largest : 0;
  const Index padded = segment.n_units * kUnit;
  for (Index c = 0; c < segment.count; ++c)
    levels[c] = std::int32_t(z[c] * factor + (float(middle) + 0.5f));
  for (Index c = segment.count; c < padded; ++c) levels[c] = middle;
  std::uint32_t* __restrict words = job.words[row];
  for (Index unit = 0; unit < segment.n_units; ++unit) {
    const std::int32_t* at = levels + unit * kUnit;
    for (int t = 0; t < 8; ++t) {
      words[8 * unit + t] =
          at[t] | at[8 + t] << 8 | at[16 + t] << 16 | std::uint32_t(at[24 + t]) << 24;
    }
  }
  F64 zy = {}, yy = {};
  Index c = 0;
  for (; c + kLanes<double> <= segment.count; c += kLanes<double>) {
    Vec<std::int32_t, kLanes<double>> some;
    __builtin_memcpy(&some, levels + c, sizeof some);
    const F64 y = __builtin_convertvector(some - middle, F64);
    zy += y * load_doubles(z + c);
    yy += y * y;
  }
  double along = sum_lanes<double>(zy), square = sum_lanes<double>(yy);
  for (; c < segment.count; ++c) {
    const double y = levels[c] - middle;
    along += y * z[c], square += y * y;
  }
  const double scale = segment.scale;
  write_scalars(job, row, squared_length(z, segment.count), along * scale, square * scale * scale,
                0);
}

void encode(const Encode& job, Slice slice) {
  const Index end = min(slice.end * kEncodeRows, job.in.rows);
  const bool plain = job.layout.segments[0].bits == kPlainBits;
  for (Index row = slice.begin * kEncodeRows; row < end; row += plain ? 1 : kLanes<float>) {
    if (plain) {
      encode_plain(job, row, slice.scratch);
    } else {
      encode_lanes(job, row, int(min<Index>(kLanes<float>, end - row)), slice.scratch);
    }
  }
}

}  // namespace
}  // namespace lowdim
