// lowdim._native.IdTable, a hash table from users' ids to the rows that have them.
#include <nanobind/stl/optional.h>

#include <cstring>
#include <random>
#include <string>
#include <string_view>
#include <vector>

#include "arrays.h"
#include "module.h"
#include "siphash.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

using AnyVector = nb::ndarray<nb::ro, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

// Signed integers of any width.
Index integer_at(const AnyVector& integers, Index at) {
  auto read = [&](auto value) -> Index {
    std::memcpy(&value, static_cast<const char*>(integers.data()) + at * sizeof value,
                sizeof value);
    return value;
  };
  switch (integers.itemsize()) {
    case 1:
      return read(std::int8_t{});
    case 2:
      return read(std::int16_t{});
    case 4:
      return read(std::int32_t{});
    default:
      return read(std::int64_t{});
  }
}

// Integers; or with edges, the bytes of texts, which those cut apart.
struct IdList {
  AnyVector values;
  std::optional<AnyVector> edges;

  Index count() const { return edges ? Index(edges->size()) - 1 : Index(values.size()); }

  // The bytes of a text, or those of an integer, which is then kept in `number`.
  std::string_view at(Index row, Index& number) const {
    if (!edges) {
      number = integer_at(values, row);
      return {reinterpret_cast<const char*>(&number), sizeof number};
    }
    const Index start = integer_at(*edges, row), stop = integer_at(*edges, row + 1);
    require(0 <= start && start <= stop && stop <= Index(values.nbytes()), "the ids are damaged");
    return {static_cast<const char*>(values.data()) + start, std::size_t(stop - start)};
  }
};

// Lists of ids that start alike share one table, which holds the longest that it has been given.
// It keeps the GIL, so threads need no other lock.
class IdTable {
 public:
  // `blank` has the bytes of the id that stands for none.
  explicit IdTable(nb::bytes blank) : blank_(blank.c_str(), blank.size()) {}

  // Writes the last row that has each wanted id, or -1. Returns how many it found.
  Index find(AnyVector values, std::optional<AnyVector> edges, AnyVector wanted_values,
             std::optional<AnyVector> wanted_edges, Array1<Index> rows) {
    const IdList ids = {values, edges}, wanted = {wanted_values, wanted_edges};
    const Index n_rows = ids.count();
    require(length(rows) == wanted.count() && n_rows < INT32_MAX, "shapes do not fit");
    if (n_rows > Index(earlier_.size())) take_in(ids);
    Index n_found = 0;
    for (Index at = 0, number; at < length(rows); ++at) {
      Index row = slot_of(wanted.at(at, number));
      while (row >= n_rows) row = earlier_[row];
      rows(at) = row, n_found += row >= 0;
    }
    return n_found;
  }

 private:
  void take_in(const IdList& ids) {
    const auto n_rows = std::size_t(ids.count());
    ids_ = ids;
    if (slots_.size() < 2 * n_rows) {
      std::size_t size = slots_.size();
      while (size < 2 * n_rows) size *= 2;
      slots_.assign(size, -1), earlier_.clear();
    }
    for (Index row = Index(earlier_.size()), number; row < Index(n_rows); ++row) {
      const std::string_view id = ids.at(row, number);
      std::int32_t& slot = slot_of(id);
      earlier_.push_back(slot);
      if (id != blank_) slot = std::int32_t(row);
    }
  }

  // The slot that has this id's last row, or else the empty one where it would go.
  std::int32_t& slot_of(std::string_view id) {
    // With a key of the process's own, nobody can choose ids that collide.
    static const HashKey key = {std::random_device()(), std::random_device()()};
    std::uint64_t at = siphash(key, reinterpret_cast<const std::uint8_t*>(id.data()), id.size());
    for (Index number;; ++at) {
      std::int32_t& slot = slots_[at & (slots_.size() - 1)];
      if (slot < 0 || ids_.at(slot, number) == id) return slot;
    }
  }

  std::string blank_;
  IdList ids_;
  std::vector<std::int32_t> slots_ = {-1};  // A power of two, of which at most half are in use.
  std::vector<std::int32_t> earlier_;       // For each row, the last one before it with its id.
};

}  // namespace

void define_ids(nb::module_& m) {
  nb::class_<IdTable> kind(m, "IdTable");
  kind.def(nb::init<nb::bytes>());
  define_method(kind, "find", &IdTable::find);
}

}  // namespace lowdim
