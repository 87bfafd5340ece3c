// NumPy arrays as the views that kernels take.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/tuple.h>

#include <optional>
#include <stdexcept>
#include <tuple>

#include "dispatch.h"

namespace lowdim {

template <class T>
using Array1 = nanobind::ndarray<T, nanobind::ndim<1>, nanobind::c_contig, nanobind::device::cpu>;
template <class T>
using Array2 = nanobind::ndarray<T, nanobind::ndim<2>, nanobind::device::cpu>;
template <class T>
using CsrArrays = std::tuple<Array1<const Index>, Array1<const Index>, Array1<const T>>;
template <class T>
using TileArrays = std::tuple<Array2<const T>, Array1<const T>, Array1<const T>, double, double>;

// Python checks users' input. These checks catch mistakes in the calls that Python then makes.
inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

template <class T>
Index length(const Array1<T>& a) {
  return Index(a.shape(0));
}

template <class T>
Matrix<T> view(const Array2<T>& a) {
  require(a.size() == 0 || a.shape(1) == 1 || a.stride(1) == 1, "rows must be contiguous");
  return {a.data(), Index(a.shape(0)), Index(a.shape(1)), Index(a.stride(0))};
}

template <class T>
Csr<T> view(const CsrArrays<T>& parts) {
  const auto& [indptr, indices, data] = parts;
  const Index rows = length(indptr) - 1;
  require(rows >= 0 && length(indices) == length(data) && indptr(rows) <= length(data),
          "the parts of a sparse matrix do not fit");
  return {indptr.data(), indices.data(), data.data(), rows};
}

template <class T>
Tile<T> view(const TileArrays<T>& parts) {
  const auto& [gram, row_norms, col_norms, slack, floor] = parts;
  require(gram.shape(0) == row_norms.size() && gram.shape(1) == col_norms.size(),
          "the parts of a tile do not fit");
  return {view(gram), row_norms.data(), col_norms.data(), slack, floor};
}

// Neighbor records, held as pairs of words.
inline Matrix<Neighbor> neighbors_of(const Array2<Index>& best) {
  const Matrix<Index> words = view(best);
  return {reinterpret_cast<Neighbor*>(words.data), words.rows, words.cols / 2, words.stride / 2};
}

using AnyArray = nanobind::ndarray<nanobind::ro, nanobind::ndim<2>, nanobind::device::cpu>;

inline AnyRows rows_of(const AnyArray& array) {
  using Code = nanobind::dlpack::dtype_code;
  const Code code = Code(array.dtype().code);
  const int size = int(array.itemsize());
  require(size <= 8 && (code == Code::Float || code == Code::Int || code == Code::UInt ||
                        code == Code::Bool),
          "rows must hold real numbers");
  return {static_cast<const char*>(array.data()),
          Index(array.shape(0)),
          Index(array.shape(1)),
          array.stride(0) * size,
          array.stride(1) * size,
          code == Code::Float ? 'f'
          : code == Code::Int ? 'i'
                              : 'u',
          size};
}

inline Limits limits_of(std::tuple<double, double> keep, std::tuple<double, double> band) {
  return {std::get<0>(keep), std::get<1>(keep), std::get<0>(band), std::get<1>(band)};
}

template <class T>
T* data_or_null(const std::optional<Array1<T>>& array, Index size) {
  require(!array || length(*array) >= size, "an array is too short");
  return array ? array->data() : nullptr;
}

// The numbers in an average row.
template <class T>
double row_size(const Matrix<T>& m) {
  return double(m.cols);
}

template <class T>
double row_size(const Csr<T>& m) {
  return 1 + double(m.indptr[m.rows] - m.indptr[0]) / double(m.rows + 1);
}

template <class T>
void require_indices(const T* indices, Index count, Index limit) {
  bool inside = true;
  for (Index i = 0; i < count; ++i) inside &= std::uint64_t(indices[i]) < std::uint64_t(limit);
  require(inside, "an index is out of range");
}

}  // namespace lowdim
