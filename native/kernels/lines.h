// Estimates scores from the first 64 bytes of each code: its line.
//
// A line holds the leading bit planes, which are a coarse scalar code c of the decoded row y, and
// need no trellis to read. With the scale s = |y|^2 / <c, y>, the error y - s c is at right angles
// to y, and the random rotation gives it a random direction. So its product with a query is nearly
// normal, with a known spread (Gao and Long, 2024). Coordinates that have no plane in the line get
// Cauchy and Schwarz's sure bound instead: near rows agree in them, so they are not noise.
//
// The product with c is a sum of table look-ups, one for each four bits, as in FastScan (André and
// others, 2015). It is in integers, which are the same on every instruction set. Byte shuffles
// limit the speed.
#pragma once

#include "../graph_jobs.h"
#include "values.h"

namespace lowdim {
namespace {

constexpr int kPieces = kLineBytes / kBytes;  // Vectors in a line.
constexpr int kRowVectors = kScored / kLanes<float>;
// Near rows have about this share of the greatest product that their uncovered coordinates could.
constexpr float kAgreement = 0.3f;

template <class Float, class Word>
LOWDIM_INLINE Float line_scale_of(Word word) {
  return bits_as<Float>(word >> 1 & 0x7fffe000);
}

// The number in the low 7 bits: 4 of an exponent from -9, and 3 of a fraction.
template <class Float, class Word>
LOWDIM_INLINE Float small_number_of(Word word) {
  return bits_as<Float>((word << 20 & 0x07f00000) + (118u << 23));
}

// The 7 bits for a number, rounded up, or else to the nearest.
LOWDIM_INLINE std::uint32_t small_number_bits(float number, bool up) {
  const std::uint32_t bits = bits_as<std::uint32_t>(min(max(0x1p-9f, number), 120.f));
  return (bits - (118u << 23) + (up ? 0xfffff : 0x80000)) >> 20;
}

// `coarse` has room for a row and 8 more values.
LOWDIM_INLINE LineTerms line_terms_of(const Codes& codes, Index row, const Decoded& code,
                                      float* __restrict coarse) {
  using Eight = Vec<float, 8>;
  const Lines& lines = codes.lines;
  const Index m = codes.layout.n_coordinates;
  clear(coarse, m + 8);
  for (Index at = 0; at < codes.records.lines.cols; ++at) {
    Eight weights, sums;
    __builtin_memcpy(&weights, lines.weights + 8 * at, sizeof weights);
    __builtin_memcpy(&sums, coarse + lines.coordinates[at], sizeof sums);
    const auto bits =
        Vec<std::int32_t, 8>{1, 2, 4, 8, 16, 32, 64, 128} & codes.records.lines[row][at];
    sums += 0.5f * (bits != 0 ? weights : -weights);
    __builtin_memcpy(coarse + lines.coordinates[at], &sums, sizeof sums);
  }
  float* __restrict covered = code.values;
  const double whole = squared_length(covered, m);
  for (Index c = 0; c < m; ++c) covered[c] = lines.error_shares[c] > 0 ? covered[c] : 0;
  const double yy = squared_length(covered, m), cy = max(dot_product(coarse, covered, m), 1e-20);
  // The ratio's floor keeps the uncovered length within the range of its 7 bits.
  const double uncovered = __builtin_sqrt(max(whole - yy, 0.0));
  const double ratio = max(yy / cy, max(uncovered / 120, 1e-10));
  const double error =
      __builtin_sqrt(max(0.0, squared_length(coarse, m) - 2 * cy / ratio + yy / (ratio * ratio)));
  const float scale = float(min(ratio * code.scale, 1e30));
  const std::uint32_t word = (bits_as<std::uint32_t>(scale) + 0x1000) >> 13 << 14 |
                             small_number_bits(max(float(error), lines.least_error), false) << 7 |
                             small_number_bits(float(uncovered / ratio), true);
  double bias = code.bias(codes);
  if (has_cells(codes) && is_distance(codes)) {
    // With this, the line's error meets the query less the centre, which is shorter than the query.
    const float* centre = codes.cells.centres[code.cell];
    bias += 2 * (line_scale_of<float>(word) * dot_product(coarse, centre, m) -
                 code.scale * dot_product(covered, centre, m));
  }
  return {float(bias), word};
}

void derive(const Derive& job, Slice slice) {
  const Codes& codes = job.codes;
  const Index m = codes.layout.n_coordinates, head = codes.layout.head_coordinates;
  for (Index row = job.first + slice.begin; row < job.first + slice.end; ++row) {
    const Decoded code = decoded_row(codes, row, slice.scratch);
    if (job.lengths) {
      job.lengths[row] = code.length;
      job.tails[row] =
          float(code.scale * __builtin_sqrt(squared_length(code.values + head, m - head)));
    }
    if (job.squares) job.squares[row] = code.square;
    if (float* largest = job.largest_errors) {
      const float error = error_of<float>(code.scalars);
      largest[0] = max(largest[0], error), largest[1] = max(largest[1], error * code.length);
    }
    if (job.terms) job.terms[row] = line_terms_of(codes, row, code, code.values + m + 2 * kUnit);
  }
}

// Scores are float32, so a query of an extreme size is left to the full scan.
LOWDIM_INLINE bool is_of_usual_size(const Search& job, Index q) {
  const double size = job.queries.lengths[q] + __builtin_fabs(job.queries.offsets[q]);
  return size < 0x1p40 && (is_distance(job.codes) || size > 0x1p-40);
}

// The table of four weights: for each number of four bits, the sum of the weights of those that are
// set, less the least such sum. Eight entries are computed at once, a byte each.
LOWDIM_INLINE void write_table(const std::int32_t* weights, std::uint8_t* table) {
  constexpr std::uint64_t kOnes = 0x0101010101010101;
  constexpr std::uint64_t kBits[3] = {0x0100010001000100, 0x0101000001010000, 0x0101010100000000};
  std::int64_t least = 0;
  for (int bit = 0; bit < 4; ++bit) least += min(weights[bit], 0);
  std::uint64_t halves[2] = {std::uint64_t(-least) * kOnes, 0};
  for (int bit = 0; bit < 3; ++bit) halves[0] += std::uint64_t(weights[bit]) * kBits[bit];
  halves[1] = halves[0] + std::uint64_t(weights[3]) * kOnes;
  __builtin_memcpy(table, halves, sizeof halves);
}

// Entries are below 64, so that four add up in a byte. Each quarter of the line has a step of its
// own, since its planes may weigh far more than the next quarter's. The steps are multiples of one,
// and small enough for the whole sum to fit 16 bits.
void plan_line_query(const Search& job, Index q, LinePlan& plan) {
  constexpr int kBits = 8 * kLineBytes, kQuarter = kBits / 4;
  const Codes& codes = job.codes;
  const Lines& lines = codes.lines;
  const float* direction = job.queries.directions[q];
  alignas(64) float weights[kBits];
  for (int at = 0; at < kLineBytes; ++at)
    copy(weights + 8 * at, direction + lines.coordinates[at], 8);
  for (int at = 0; at < kBits; ++at) weights[at] *= lines.weights[at];
  float ranges[4], total = 0;
  for (int quarter = 0; quarter < 4; ++quarter) {
    Vec<float> largest = splat(1e-20f);
    for (int at = quarter * kQuarter; at < (quarter + 1) * kQuarter; at += kLanes<float>) {
      Vec<float> sizes = magnitudes(load(weights + at));
      sizes += shuffle<Partner<1>>(sizes, sizes), sizes += shuffle<Partner<2>>(sizes, sizes);
      largest = sizes > largest ? sizes : largest;
    }
    total += ranges[quarter] = largest_lane(largest);
  }
  const float step = total / (61 * 28);  // Rounding adds up to 2 to an entry, and 1 to a factor.
  alignas(64) std::int32_t rounded[kBits];
  Vec<float> errors = {}, sizes = {};
  for (int quarter = 0; quarter < 4; ++quarter) {
    const int factor = int(min(ranges[quarter] / (61 * step), 28.f)) + 1;
    for (int l = 0; l < 8; ++l) plan.factors[8 * quarter + l] = std::uint16_t(factor);
    const float own_step = step * float(factor), inverse = 1 / own_step;
    for (int at = quarter * kQuarter; at < (quarter + 1) * kQuarter; at += kLanes<float>) {
      const I32 whole = __builtin_convertvector(load(weights + at) * inverse + 64.5f, I32) - 64;
      const Vec<float> kept = to_floats(whole) * own_step, error = load(weights + at) - kept;
      store(rounded + at, whole), errors += error * error, sizes += magnitudes(kept);
    }
  }
  for (int half = 0; half < kBits / 4; ++half)
    write_table(rounded + 4 * half, plan.tables[half % 32] + half / 32 * 16);

  Vec<float> variances = {}, outside = {};
  for (Index c = 0; c < codes.layout.n_coordinates; c += kLanes<float>) {
    const Vec<float> shares = load(lines.error_shares + c), value = load(direction + c);
    variances += shares > 0 ? value * value * shares : Vec<float>{};
    outside += shares == 0 ? value * value : Vec<float>{};
  }
  Scoring& scoring = plan.scoring = scoring_of(job, q);
  const float beta = scoring.beta, longest = codes.cells.longest;
  const float reach = beta + 2 * longest * (is_distance(codes) ? scoring.alpha : 0);
  scoring.floor += 0x1p-20f * longest * reach;  // A cell's terms cancel in float32.
  plan.step = beta * step, plan.base = -0.5f * beta * sum_lanes<float>(sizes);
  plan.uncovered = beta * __builtin_sqrtf(sum_lanes<float>(outside));
  // With cells, the error does not meet the query itself. Then only the distance bounds it.
  plan.variance = has_cells(codes) && is_distance(codes)
                      ? reach * reach * lines.largest_share
                      : beta * beta * sum_lanes<float>(variances);
  // A bit adds half of its weight. The scale is rounded too, to 11 bits.
  plan.rounding = (beta * beta * sum_lanes<float>(errors) / 4 + reach * reach * 0x1p-24f) /
                  (lines.least_error * lines.least_error);
}

// The standard deviation of the error in a score, for a line's error of 1, among rows whose scores
// are at most `limit`. That error is at right angles to its row. So only the query's difference
// from the row meets it, and the limit bounds that difference.
LOWDIM_INLINE float deviation_of(const Codes& codes, const LinePlan& plan, float limit) {
  const Scoring& scoring = plan.scoring;
  const float near = 4 * scoring.alpha * (limit + float(scoring.shift) * scoring.alpha) *
                     codes.lines.largest_share;
  const bool is_near = is_distance(codes) && near < plan.variance;
  return __builtin_sqrtf((is_near ? max(near, 0.f) : plan.variance) + plan.rounding);
}

// In each 16 bytes: the first or the last 8 of a and of b, taken in turns.
template <int First>
struct ZipBytes {
  static constexpr int at(int l) { return l / 16 * 16 + First + l % 16 / 2 + l % 2 * kBytes; }
};

// The terms of a tile, which is kScored rows.
struct TileTerms {
  alignas(64) float bias[kScored], scale[kScored], error[kScored], uncovered[kScored];
  std::int32_t cell[kScored];

  template <class Rows>
  __attribute__((noinline)) void read_cells(const Codes& codes, Rows rows) {
    for (int l = 0; l < kScored; ++l) cell[l] = cell_number(codes, rows[l]);
  }

  template <class Rows>
  LOWDIM_INLINE void read(const Codes& codes, Rows rows) {
    alignas(64) LineTerms gathered[kScored];
    const LineTerms* terms = gathered;
    if constexpr (std::is_same_v<Rows, RowRange>) {
      terms = codes.lines.terms + rows.first;
    } else {
      for (int l = 0; l < kScored; ++l) gathered[l] = codes.lines.terms[rows[l]];
    }
    for (int at = 0; at < kScored; at += kLanes<float>) {
      const auto* pairs = reinterpret_cast<const std::uint32_t*>(terms + at);
      const U32 a = load(pairs), b = load(pairs + kLanes<float>),
                words = shuffle<EveryOther<1>>(a, b);
      const auto scales = line_scale_of<Vec<float>>(words);
      store(bias + at, shuffle<EveryOther<0>>(a, b)), store(scale + at, scales);
      store(error + at, scales * small_number_of<Vec<float>>(words >> 7));
      store(uncovered + at, scales * small_number_of<Vec<float>>(words));
    }
    if (has_cells(codes)) read_cells(codes, rows);
  }
};

// Transposes one vector's width of a tile's lines. For each pair of bytes t and t + 1 of the 16, it
// calls function(first, halves), where halves[i] has each row's four bits for table first + i.
template <class Rows, class Function>
LOWDIM_INLINE void for_each_four(const Codes& codes, Rows rows, int piece, Function function) {
  // The sums of even and odd bytes come apart, so the first 8 rows take the even places. Bytes 0 to
  // 7 are finished before the others, so that 16 registers suffice.
  Bytes sides[2][8], earlier[4];
  for_each_start<16>(codes.records.lines, rows, [&](int l, auto* line) {
    const Bytes bytes = load(line + piece * kBytes);
    if (l % 8 < 4) {
      earlier[l % 4] = bytes;
    } else {
      sides[0][l % 4 * 2 + l / 8] = in_register(shuffle<ZipBytes<0>>(earlier[l % 4], bytes));
      sides[1][l % 4 * 2 + l / 8] = in_register(shuffle<ZipBytes<8>>(earlier[l % 4], bytes));
    }
  });
  LOWDIM_UNROLL
  for (int side = 0; side < 2; ++side) {
    Bytes* columns = sides[side];
    LOWDIM_UNROLL
    for (int round = 0; round < 3; ++round) {
      Bytes next[8];
      LOWDIM_UNROLL
      for (int l = 0; l < 4; ++l) {
        next[2 * l] = shuffle<ZipBytes<0>>(columns[l], columns[l + 4]);
        next[2 * l + 1] = shuffle<ZipBytes<8>>(columns[l], columns[l + 4]);
      }
      LOWDIM_UNROLL
      for (int l = 0; l < 8; ++l) columns[l] = next[l];
    }
    LOWDIM_UNROLL
    for (int t = 0; t < 8; t += 2) {
      const Bytes a = columns[t], b = columns[t + 1];
      const Bytes halves[4] = {a & 15, Bytes(U16(a) >> 4) & 15, b & 15, Bytes(U16(b) >> 4) & 15};
      function(16 * side + 2 * t, halves);
    }
  }
}

LOWDIM_INLINE int n_pieces(const Codes& codes) {
  return kPieces == 1 ? 1 : int(codes.records.lines.cols + kBytes - 1) / kBytes;
}

// For the first and the last 8 rows of a tile: their sums over each 16 bytes of a vector.
struct LineSums {
  U16 even, odd;
};

// Adds up the 16-byte parts of the even rows' sums and of the odd rows', and makes them floats.
LOWDIM_INLINE void totals_of(U16 even, U16 odd, Vec<float> (&out)[kRowVectors]) {
#if defined(__AVX512F__)
  const __m512i a = __m512i(even), b = __m512i(odd);
  __m512i sums =
      _mm512_add_epi16(_mm512_shuffle_i32x4(a, b, 0x44), _mm512_shuffle_i32x4(a, b, 0xee));
  sums = _mm512_shuffle_i32x4(sums, sums, 0xd8);
  const __m256i all =
      _mm256_add_epi16(_mm512_castsi512_si256(sums), _mm512_extracti64x4_epi64(sums, 1));
  out[0] = _mm512_cvtepi32_ps(_mm512_cvtepu16_epi32(all));
#elif defined(__AVX2__)
  for (int at = 0; at < 2; ++at) {
    const __m256i sums = __m256i(at ? odd : even);
    const __m128i all =
        _mm_add_epi16(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    out[at] = _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(all));
  }
#else
  for (int at = 0; at < 4; ++at) {
    const U16 sums = at < 2 ? even : odd;
    const int l = at % 2 * 4;
    out[at] = to_floats(I32{sums[l], sums[l + 1], sums[l + 2], sums[l + 3]});
  }
#endif
}

// The sums of a tile over one piece, on the way. An even byte's carry is taken out at the end.
struct TableSums {
  U16 both = {}, odd = {};

  LOWDIM_INLINE void add(const Bytes* tables, const Bytes* halves) {
    Bytes sums = {};
    LOWDIM_UNROLL
    for (int t = 0; t < 4; ++t) sums += shuffle_bytes(tables[t], halves[t]);
    // Otherwise GCC puts off the additions, and runs out of registers.
    both = in_register(both + U16(sums)), odd = in_register(odd + (U16(sums) >> 8));
  }

  LOWDIM_INLINE void add_to(LineSums& sums, const LinePlan& plan, int piece) const {
    const U16 factors = load(plan.factors + piece * kBytes / 2);
    const LineSums before = piece ? sums : LineSums{};
    sums = {before.even + (both - (odd << 8)) * factors, before.odd + odd * factors};
  }
};

LOWDIM_INLINE void load_tables(const LinePlan& plan, int piece, int first, Bytes (&tables)[4]) {
  LOWDIM_UNROLL
  for (int t = 0; t < 4; ++t) tables[t] = load(plan.tables[first + t] + piece * kBytes);
}

// The sums of one tile for one query.
template <class Rows>
LOWDIM_INLINE LineSums sums_of(const Codes& codes, const LinePlan& plan, Rows rows) {
  LineSums sums = {};
  for (int piece = 0; piece < n_pieces(codes); ++piece) {
    TableSums some;
    for_each_four(codes, rows, piece,
                  [&](int first, const Bytes* halves) __attribute__((always_inline)) {
                    Bytes tables[4];
                    load_tables(plan, piece, first, tables), some.add(tables, halves);
                  });
    some.add_to(sums, plan, piece);
  }
  return sums;
}

// The rows' scores, if their uncovered coordinates added nothing to the product.
LOWDIM_INLINE void score_lines(const Search& job, Index q, const LinePlan& plan,
                               const TileTerms& tile, LineSums sums,
                               Vec<float> (&scores)[kRowVectors]) {
  totals_of(sums.even, sums.odd, scores);
  LOWDIM_UNROLL
  for (int v = 0; v < kRowVectors; ++v) {
    const int at = v * kLanes<float>;
    scores[v] = plan.scoring.alpha * load(tile.bias + at) -
                load(tile.scale + at) * (scores[v] * plan.step + plan.base);
    if (__builtin_expect(has_cells(job.codes), 0))
      scores[v] -= plan.scoring.beta * gather(centre_products(job, q), tile.cell + at);
  }
}

}  // namespace
}  // namespace lowdim
