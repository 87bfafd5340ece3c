// Codes, as NumPy holds them, in the forms that kernels take.
#pragma once

#include <nanobind/stl/optional.h>

#include <algorithm>

#include "arrays.h"
#include "code_jobs.h"

namespace lowdim {

// Each segment's count and width, its scale, a row of levels for each width, and the units in the
// head.
using LayoutArrays =
    std::tuple<Array2<const Index>, Array1<const float>, Array2<const std::uint8_t>, Index>;

inline Layout layout_of(const LayoutArrays& parts) {
  const Matrix<const Index> shapes = view(std::get<0>(parts));
  const Matrix<const std::uint8_t> levels = view(std::get<2>(parts));
  require(shapes.rows > 0 && shapes.rows <= kMostSegments && shapes.cols == 2 &&
              length(std::get<1>(parts)) == shapes.rows && levels.rows == kPlainBits + 1 &&
              levels.cols == 256,
          "the parts of a layout do not fit");
  Layout layout = {int(shapes.rows), 0, 0, 0, std::get<3>(parts), 0, {}};
  for (Index s = 0; s < shapes.rows; ++s) {
    const Index count = shapes[s][0], bits = shapes[s][1], n_units = (count + kUnit - 1) / kUnit;
    require(
        count > 0 && bits > 0 && (bits < kPlainBits || (bits == kPlainBits && shapes.rows == 1)),
        "a segment has no coordinates, or a wrong width");
    const int top = levels[bits][std::min(255, (2 << bits) - 1)];
    require(top > 0, "levels must rise");
    layout.segments[s] = {
        layout.n_coordinates,  count,       layout.n_units, n_units, layout.n_words, int(bits), top,
        std::get<1>(parts)(s), levels[bits]};
    layout.head_coordinates +=
        std::clamp<Index>((layout.head_units - layout.n_units) * kUnit, 0, count);
    layout.n_coordinates += count, layout.n_units += n_units, layout.n_words += n_units * bits;
  }
  require(layout.head_units > 0 && layout.head_units <= layout.n_units, "the head does not fit");
  return layout;
}

// Stops, radius, the most pairs for a query, counts, pairs, and their values.
using JoinArrays =
    std::tuple<Array1<const Index>, double, Index, Array1<Index>, Array2<Index>, Array1<double>>;

inline Join join_of(const std::optional<JoinArrays>& parts, Index n_queries, Index* n_pairs) {
  if (!parts) return {};
  const auto& [stops, radius, most, counts, pairs, values] = *parts;
  const Join join = {stops.data(), radius,        most,   counts.data(),
                     view(pairs),  values.data(), n_pairs};
  require(length(stops) == n_queries && length(counts) == n_queries && join.pairs.cols == 2 &&
              length(values) == join.pairs.rows,
          "the parts of a join do not fit");
  return join;
}

}  // namespace lowdim
