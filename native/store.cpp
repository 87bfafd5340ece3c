#include "store.h"

#include <cstring>

#include "module.h"
#include "parallel.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

// Longer runs cost fewer additions, but leave a query fewer bits if their sums are to fit.
void add_runs(const Layout& layout, Index first_unit, Index last_unit, std::vector<Run>& runs) {
  for (int s = 0; s < layout.n_segments; ++s) {
    const Segment& segment = layout.segments[s];
    const Index begin = std::max(first_unit, segment.first_unit);
    const Index size = std::min(last_unit, segment.first_unit + segment.n_units) - begin;
    const Index most = std::clamp(512 / segment.top, 2, 8), count = (size + most - 1) / most;
    for (Index r = 0; r < count; ++r) {
      const Index first = size * r / count, last = size * (r + 1) / count;
      runs.push_back({s, std::int32_t(begin + first), std::int32_t(last - first)});
    }
  }
}

template <class T>
Matrix<T> packed_view(const Array2<T>& array) {
  const Matrix<T> rows = view(array);
  require(rows.rows < 2 || !rows.cols || rows.stride == rows.cols, "rows must follow each other");
  return {rows.data, rows.rows, rows.cols, rows.cols};
}

Records records_of(const RecordArrays& parts) {
  const auto& [lines, rests, table, cell_place] = parts;
  const Matrix<const std::int32_t> places = packed_view(table);
  Records records = {
      packed_view(lines), packed_view(rests), reinterpret_cast<const Place*>(places.data),
      places.rows,        cell_place,         places.rows};
  const Index width = records.lines.cols, size = width + records.rests.cols;
  bool fits = places.cols == 4 && records.lines.rows == records.rests.rows && width <= kLineBytes &&
              (width % kLineBytes == 0 || width == size) && 0 <= cell_place && cell_place < size &&
              size <= 4 * places.rows + 1;
  for (Index at = 0; fits && at < places.rows; ++at) {
    const Place place = records.places[at];
    fits = place.start >= 0 && place.size > 0 && place.size <= 4 && place.start + 4 <= size &&
           place.before < at;
    if (place.holds_subsets) records.first_subsets = std::min(records.first_subsets, at);
  }
  require(fits, "the parts of the records do not fit");
  return records;
}

Lines lines_of(const LineArrays& parts, Index n_coordinates) {
  const auto& [coordinates, weights, shares, least_error] = parts;
  require(length(coordinates) == kLineBytes && length(weights) == 8 * kLineBytes &&
              length(shares) == n_coordinates + 16,
          "the parts of the lines do not fit");
  require_indices(coordinates.data(), kLineBytes, n_coordinates);
  const float largest = *std::max_element(shares.data(), shares.data() + n_coordinates);
  return {coordinates.data(), weights.data(), shares.data(), largest, float(least_error), nullptr};
}

void derive(const Derive& job, int threads) {
  const Index m = job.codes.layout.n_coordinates;
  run(active->codes->derive, job,
      {job.codes.n_rows - job.first, 2.0 * m, threads, row_bytes(job.codes, m)});
}

}  // namespace

Store::Store(LayoutArrays layout, int metric, RecordArrays records, std::optional<LineArrays> lines,
             std::optional<CellArrays> cells, Array2<const std::uint32_t> terms,
             Array2<const float> lengths, Index n_terms, Index n_lengths)
    : n_with_terms(n_terms),
      n_with_lengths(n_lengths),
      arrays_(layout, records, lines, cells, {}, terms, lengths) {
  codes_.records = records_of(records);
  set_layout(layout, metric, codes_.records.lines.rows, view(lengths));
  const Index m = codes_.layout.n_coordinates,
              n_scalars = codes_.records.n_places - codes_.layout.n_words;
  codes_.has_axis = n_scalars == 2;
  require((n_scalars == 1 || n_scalars == 2) && codes_.layout.segments[0].bits < kPlainBits &&
              packed_view(terms).rows == codes_.n_rows && terms.shape(1) == 2 &&
              lengths_.rows == 2 + bool(cells),
          "the records do not fit their layout");
  if (lines) codes_.lines = lines_of(*lines, m);
  codes_.lines.terms = reinterpret_cast<const LineTerms*>(terms.data());
  if (!cells) return;
  const auto& [centres, squares, longest] = *cells;
  codes_.cells = {view(centres), squares.data(), float(longest)};
  require(length(squares) > 0 && codes_.cells.centres.rows == length(squares) &&
              codes_.cells.centres.cols == m,
          "the cells do not fit the codes");
}

Store::Store(LayoutArrays layout, int metric, BlockArrays blocks, Array2<const float> lengths)
    : n_with_terms(0), arrays_(layout, {}, {}, {}, blocks, {}, lengths) {
  const auto& [words, scalars, offsets] = blocks;
  set_layout(layout, metric, n_with_lengths = length(scalars), view(lengths));
  require(codes_.n_rows % kBlock == 0 && length(words) == codes_.n_rows * codes_.layout.n_words &&
              codes_.layout.segments[0].bits == kPlainBits && lengths_.rows == 2,
          "the blocks do not fit their layout");
  codes_.blocks = words.data(), codes_.scalars = scalars.data();
  codes_.offsets = data_or_null(offsets, codes_.n_rows), codes_.has_axis = codes_.offsets;
}

void Store::set_layout(const LayoutArrays& layout, int metric, Index capacity,
                       Matrix<const float> lengths) {
  codes_.layout = layout_of(layout), codes_.metric = Metric(metric), codes_.n_rows = capacity;
  lengths_ = lengths;
  require(capacity < Index{1} << 31 && lengths.cols >= (capacity + kBlock - 1) / kBlock * kBlock,
          "the lengths do not fit the codes");
  add_runs(codes_.layout, 0, codes_.layout.head_units, runs_);
  n_head_runs_ = Index(runs_.size());
  add_runs(codes_.layout, codes_.layout.head_units, codes_.layout.n_units, runs_);
}

Codes Store::first(Index n_rows) const {
  require(0 <= n_rows && n_rows <= codes_.n_rows, "the store has fewer rows");
  Codes codes = codes_;
  codes.n_rows = n_rows;
  return codes;
}

// Threads may derive the same rows at once, and then write the same bytes.
Codes Store::with_terms(Index n_rows, int threads) {
  const Codes codes = first(n_rows);
  require(has_lines(), "the codes have no lines");
  if (n_with_terms < n_rows) {
    derive({codes, n_with_terms, const_cast<LineTerms*>(codes.lines.terms), nullptr, nullptr,
            nullptr, nullptr},
           threads);
    n_with_terms = std::max(n_with_terms, n_rows);
  }
  return codes;
}

Codes Store::with_lengths(Index n_rows, int threads) {
  Codes codes = first(n_rows);
  auto part = [&](Index at) {
    return at < lengths_.rows ? const_cast<float*>(lengths_[at]) : nullptr;
  };
  if (n_with_lengths < n_rows) {
    derive({codes, n_with_lengths, nullptr, part(0), part(1), part(2), nullptr}, threads);
    n_with_lengths = std::max(n_with_lengths, n_rows);
  }
  codes.lengths = part(0), codes.tails = part(1), codes.squares = part(2);
  return codes;
}

void Store::read(Array1<const Index> rows, Array2<std::uint32_t> words, int threads) {
  const ReadWords job = {codes_, rows.data(), view(words)};
  require(
      !codes_.blocks && job.words.rows == length(rows) && job.words.cols == codes_.records.n_places,
      "shapes do not fit");
  require_indices(job.rows, length(rows), codes_.n_rows);
  run(active->codes->read_words, job,
      {length(rows), 8.0 * job.words.cols, threads, record_bytes(codes_)});
}

void Store::write(Index first, Array2<const std::uint32_t> words,
                  Array1<const std::uint32_t> scalars, std::optional<Array1<const float>> offsets,
                  std::optional<Array1<const std::uint8_t>> cells) {
  const Matrix<const std::uint32_t> rows = view(words);
  require(rows.cols == codes_.layout.n_words && length(scalars) == rows.rows, "shapes do not fit");
  const float* offset = data_or_null(offsets, rows.rows);
  const std::uint8_t* cell = data_or_null(cells, rows.rows);
  for (Index at = 0; at < rows.rows; ++at)
    write_row(first + at, rows[at], scalars(at), offset ? offset[at] : 0, cell ? cell[at] : 0);
}

void Store::write_row(Index row, const std::uint32_t* words, std::uint32_t scalars, float offset,
                      std::uint8_t cell) {
  const Records& records = codes_.records;
  require(!codes_.blocks && 0 <= row && row < codes_.n_rows, "the store has no room for the row");
  const Index n_words = codes_.layout.n_words, width = records.lines.cols;
  auto* line = const_cast<std::uint8_t*>(records.lines[row]);
  auto* rest = const_cast<std::uint8_t*>(records.rests[row]);
  auto put = [&](Index start, Index size, std::uint32_t word) {
    if (size == 4 && (start >= width || start + 4 <= width)) {
      std::memcpy(start < width ? line + start : rest + (start - width), &word, 4);
      return;
    }
    for (Index at = start; at < start + size; ++at, word >>= 8)
      (at < width ? line[at] : rest[at - width]) = std::uint8_t(word);
  };
  for (Index at = 0; at < n_words; ++at) {
    // Path bits say nothing of a value until the trellis is undone. The high bits of the subsets
    // do, and the path follows from them.
    const Place place = records.places[at];
    const std::uint32_t before = place.before < 0 ? 0 : words[place.before];
    put(place.start, place.size, place.holds_subsets ? high_bits_of(words[at], before) : words[at]);
  }
  std::uint32_t offset_bits;
  std::memcpy(&offset_bits, &offset, 4);
  put(records.places[n_words].start, 4, scalars);
  if (codes_.has_axis) put(records.places[n_words + 1].start, 4, offset_bits);
  if (codes_.cells.centres.rows) put(records.cell_place, 1, cell);
  // A change that failed may have left another row here.
  n_with_terms = std::min(n_with_terms, row), n_with_lengths = std::min(n_with_lengths, row);
}

std::tuple<float, float> Store::largest_errors(Index first_row, Index stop) {
  require(!codes_.blocks && 0 <= first_row && first_row <= stop, "the store has no such rows");
  float largest[2] = {};
  derive({first(stop), first_row, nullptr, nullptr, nullptr, nullptr, largest}, 1);
  return {largest[0], largest[1]};
}

void define_store(nb::module_& m) {
  using namespace nb::literals;
  nb::class_<Store> kind(m, "Store");
  kind.def(nb::init<LayoutArrays, int, RecordArrays, std::optional<LineArrays>,
                    std::optional<CellArrays>, Array2<const std::uint32_t>, Array2<const float>,
                    Index, Index>(),
           "layout"_a, "metric"_a, "records"_a.noconvert(), "lines"_a.none(), "cells"_a.none(),
           "terms"_a.noconvert(), "lengths"_a.noconvert(), "n_with_terms"_a, "n_with_lengths"_a);
  kind.def(nb::init<LayoutArrays, int, BlockArrays, Array2<const float>>(), "layout"_a, "metric"_a,
           "blocks"_a, "lengths"_a);
  kind.def_rw("n_with_terms", &Store::n_with_terms)
      .def_rw("n_with_lengths", &Store::n_with_lengths);
  kind.def("derive_terms",
           [](Store& store, Index n, int threads) { store.with_terms(n, threads); });
  kind.def("derive_lengths",
           [](Store& store, Index n, int threads) { store.with_lengths(n, threads); });
  define_method(kind, "read", &Store::read);
  define_method(kind, "write", &Store::write);
  define_method(kind, "largest_errors", &Store::largest_errors);
}

}  // namespace lowdim
