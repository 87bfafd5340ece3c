// A graph's arrays, as NumPy holds them, in the form that kernels take.
#pragma once

#include "arrays.h"
#include "graph_jobs.h"

namespace lowdim {

using Rows = Array1<const std::uint32_t>;
// For each row and place, the bytes of a row's number.
template <class Byte>
using EdgeArray =
    nanobind::ndarray<Byte, nanobind::ndim<3>, nanobind::c_contig, nanobind::device::cpu>;

inline void require_rows(const Rows& rows, Index n_rows) {
  require_indices(reinterpret_cast<const std::int32_t*>(rows.data()), length(rows), n_rows);
}

template <class Byte>
Edges edges_of(const EdgeArray<Byte>& array, Index n_rows) {
  const Edges edges = {const_cast<std::uint8_t*>(array.data()), Index(array.shape(1)),
                       Index(array.shape(2))};
  require(Index(array.shape(0)) >= n_rows && edges.n_places > 1 && edges.n_places <= kMostEdges &&
              edges.width > 1 && edges.width <= 4 && n_rows < Index{1} << 8 * edges.width,
          "the edges do not fit the codes");
  return edges;
}

}  // namespace lowdim
