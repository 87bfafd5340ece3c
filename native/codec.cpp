// The functions of lowdim._native that take rows to codes and back, in steps or for one row at
// once.
#include <cmath>

#include "module.h"
#include "parallel.h"
#include "store.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

template <class T>
void run_directions(const Directions<T>& job, int threads) {
  const Work work = {job.in.rows, 2.0 * job.in.cols, threads, 8 * job.in.cols};
  if constexpr (sizeof(T) == 4) {
    run(active->codes->directions32, job, work);
  } else {
    run(active->codes->directions64, job, work);
  }
}

template <class T>
void directions(Array2<const T> in, double unit, Array1<const double> centre, bool normalise,
                Array2<float> out, Array1<double> lengths, std::optional<Array1<double>> offsets,
                Array1<std::uint8_t> zero, int threads) {
  const Index n = length(lengths), d = length(centre);
  const Directions<T> job = {view(in),
                             unit,
                             centre.data(),
                             normalise,
                             view(out),
                             lengths.data(),
                             data_or_null(offsets, n),
                             zero.data()};
  require(job.in.rows == n && job.out.rows == n && length(zero) == n && job.in.cols == d &&
              job.out.cols == d,
          "shapes do not fit");
  run_directions(job, threads);
}

void run_dense(Matrix<const float> in, const Array1<const float>& strips, bool accumulate,
               Matrix<float> out, int threads) {
  const Index width = (out.cols + kDenseStrip - 1) / kDenseStrip * kDenseStrip;
  require(in.rows == out.rows && in.cols > 0 && length(strips) == in.cols * width,
          "shapes do not fit");
  // A slice has at least 48 rows, which share each strip while it is in cache.
  run(active->codes->dense, Dense{in, strips.data(), accumulate, out},
      {in.rows, std::min(in.cols * width / 16.0, 5461.0), threads, 0, 4});
}

void dense(Array2<const float> in, Array1<const float> strips, bool accumulate, Array2<float> out,
           int threads) {
  run_dense(view(in), strips, accumulate, view(out), threads);
}

// Whether the rotation drops coordinates, its rounding, the segments' spreads, and the nearest
// levels.
using EncodeTables = std::tuple<bool, double, Array1<const float>, Array1<const std::int32_t>>;

void run_encode(const Layout& layout, const EncodeTables& tables, Matrix<const float> in,
                const double* lengths, const std::uint8_t* zero, Matrix<std::uint32_t> words,
                std::uint32_t* scalars, int threads) {
  const auto& [drops, rounding, spreads, nearest] = tables;
  const Encode job = {layout,         in,    lengths, zero, drops, rounding, spreads.data(),
                      nearest.data(), words, scalars};
  const Index n = in.rows, m = layout.n_coordinates;
  require(in.cols == m && length(spreads) == layout.n_segments &&
              length(nearest) == kPlainBits * 2 * kCells && words.rows == n &&
              words.cols == layout.n_words,
          "shapes do not fit");
  run(active->codes->encode, job,
      {(n + kEncodeRows - 1) / kEncodeRows, 8.0 * kEncodeRows * m, threads,
       8 * kEncodeRows * (m + kUnit)});
}

void encode(LayoutArrays layout, EncodeTables tables, Array2<const float> in,
            Array1<const double> lengths, Array1<const std::uint8_t> zero,
            Array2<std::uint32_t> words, Array1<std::uint32_t> scalars, int threads) {
  const auto n = Index(in.shape(0));
  require(length(lengths) == n && length(zero) == n && length(scalars) == n, "lengths differ");
  run_encode(layout_of(layout), tables, view(in), lengths.data(), zero.data(), view(words),
             scalars.data(), threads);
}

// The factor to the codes' unit, the centre, the greatest length that a code holds, the rotation in
// strips, and the tables.
using RowMap = std::tuple<double, Array1<const double>, double, Array1<const float>, EncodeTables>;

// Takes one row through the three steps above, and writes its code to a store that has no cells.
// Returns false, and writes nothing, for a row of zeros or one that is out of range.
template <class T>
bool encode_into(Store& store, Index at, Array2<const T> row, RowMap map) {
  const auto& [unit, centre, longest, strips, tables] = map;
  const Codes codes = store.first(at + 1);
  const Index d = length(centre), m = codes.layout.n_coordinates, n_words = codes.layout.n_words;
  require(row.shape(0) == 1 && Index(row.shape(1)) == d, "shapes do not fit");
  std::vector<float> values(d + m);
  float *direction = values.data(), *rotated = direction + d;
  double size, offset = 0;
  std::uint8_t is_zero;
  run_directions<T>({view(row),
                     unit,
                     centre.data(),
                     codes.metric == Metric::kCosine,
                     {direction, 1, d, d},
                     &size,
                     codes.has_axis ? &offset : nullptr,
                     &is_zero},
                    1);
  if (is_zero || !(size < longest && std::abs(offset) < longest)) return false;
  run_dense({direction, 1, d, d}, strips, false, {rotated, 1, m, m}, 1);
  std::vector<std::uint32_t> words(n_words);
  std::uint32_t scalars;
  run_encode(codes.layout, tables, {rotated, 1, m, m}, &size, &is_zero,
             {words.data(), 1, n_words, n_words}, &scalars, 1);
  store.write_row(at, words.data(), scalars, float(offset), 0);
  return true;
}

void decode(LayoutArrays layout, Array2<const std::uint32_t> words,
            Array1<const std::uint32_t> scalars, Array2<float> out, Array2<float> lengths,
            int threads) {
  const Decode job = {layout_of(layout), view(words), scalars.data(), view(out), view(lengths)};
  const Index n = length(scalars), m = job.layout.n_coordinates;
  require(job.lengths.rows == 2 && job.lengths.cols == n && job.words.rows == n &&
              job.words.cols == job.layout.n_words && job.out.rows == n &&
              (job.out.cols == m || !job.out.cols),
          "shapes do not fit");
  run(active->codes->decode, job, {n, 4.0 * m, threads, 4 * (m + 2 * kUnit)});
}

}  // namespace

void define_codec(nb::module_& m) {
  m.attr("CODE_SHAPE") = nb::make_tuple(kUnit, kBlock, kCells, kMostSegments);
  m.attr("DENSE_SHAPE") = nb::make_tuple(kDenseStrip, kDenseDepth);
  define(m, "directions", directions<float>);
  define(m, "directions", directions<double>);
  define(m, "dense", dense);
  define(m, "encode", encode);
  define(m, "encode_into", encode_into<float>);
  define(m, "encode_into", encode_into<double>);
  define(m, "decode", decode);
}

}  // namespace lowdim
