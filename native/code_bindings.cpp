// The functions of lowdim._native that work on integers: joins, near lists and the audit's screen.
#include <algorithm>
#include <optional>

#include "code_arrays.h"
#include "list_jobs.h"
#include "module.h"
#include "parallel.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

// Returns how many pairs there are.
Index join_buckets(Array1<const std::uint64_t> entries, Array1<const Index> rows,
                   Array2<const std::uint64_t> signatures, Index key_bits, Index earlier_bits,
                   JoinArrays join, int threads) {
  Index n_pairs = 0;
  const Index n = length(entries);
  const JoinBuckets job = {entries.data(), rows.data(),  view(signatures),
                           key_bits,       earlier_bits, join_of(join, length(rows), &n_pairs)};
  bool inside = key_bits > 0 && key_bits <= 32 && earlier_bits % key_bits == 0 &&
                earlier_bits <= 64 * job.signatures.cols;
  for (Index at = 0; at < n; ++at) inside &= Index(job.entries[at] & 0xffffffff) < length(rows);
  require(inside, "the table does not fit its signatures");
  require_indices(job.rows, length(rows), job.signatures.rows);
  run(active->codes->join_buckets, job, {n, 64, threads, 0, 4});
  return n_pairs;
}

// The squared lengths of the rows and of the queries, and of the queries' other columns.
using Squares = std::tuple<Array1<const double>, Array1<const double>, Array1<const double>>;

// `rows` and `columns` are one matrix, which the caller has checked. Returns a join's pairs.
Index search_postings(CsrArrays<double> rows, CsrArrays<double> columns, CsrArrays<double> queries,
                      std::optional<Squares> squares, double slack,
                      std::optional<Array1<const std::uint8_t>> allowed, Array2<Index> best,
                      std::optional<JoinArrays> join, double tie, int threads) {
  Index n_pairs = 0;
  SparseSearch job = {view(rows), view(columns), view(queries),      nullptr, nullptr, nullptr,
                      slack,      nullptr,       neighbors_of(best), {},      tie};
  const Index n = job.queries.rows, n_rows = job.rows.rows;
  job.allowed = data_or_null(allowed, n_rows), job.join = join_of(join, n, &n_pairs);
  require(join ? bool(squares) : job.best.rows == n && job.best.cols > 0, "shapes do not fit");
  require_indices(job.queries.indices, job.queries.indptr[n], job.columns.rows);
  if (squares) {
    const auto& [of_rows, of_queries, unmatched] = *squares;
    require(length(of_rows) == n_rows && length(of_queries) == n && length(unmatched) == n,
            "lengths differ");
    job.squares = of_rows.data(), job.query_squares = of_queries.data(),
    job.unmatched = unmatched.data();
  }
  run(active->codes->search_postings, job, {n, 4.0 * n_rows, threads, 8 * n_rows});
  return n_pairs;
}

// Rows, their factors, and the numbers of those that take part.
template <class T>
using PartyArrays = std::tuple<Array2<const T>, Array1<const double>, Array1<const std::uint32_t>>;
using ListArrays = std::tuple<Array2<double>, Array2<std::uint32_t>, Array1<float>>;

template <class T>
ScaledRows<T> scaled_rows_of(const PartyArrays<T>& parts) {
  const auto& [values, factors, numbers] = parts;
  require(length(factors) == Index(values.shape(0)), "one factor a row");
  require_indices(numbers.data(), length(numbers), length(factors));
  return {view(values), factors.data()};
}

template <class T>
void fill_lists(PartyArrays<T> visitors, PartyArrays<T> members, Array2<const Index> tasks,
                Meeting meeting, ListArrays lists, int threads) {
  const auto& [squares, rows, reaches] = lists;
  std::vector<std::uint8_t> locks(length(reaches));
  const FillLists<T> job = {scaled_rows_of(visitors),
                            scaled_rows_of(members),
                            std::get<2>(visitors).data(),
                            std::get<2>(members).data(),
                            view(tasks),
                            meeting,
                            {view(squares), view(rows), reaches.data(), locks.data()}};
  const Index n = job.of_visitors.values.rows, d = job.of_visitors.values.cols;
  require(job.of_members.values.cols == d && d <= 1 << 16 && job.tasks.cols == 4 &&
              job.lists.squares.rows == n && job.lists.rows.rows == n && length(reaches) == n &&
              job.lists.rows.cols == job.lists.squares.cols && job.lists.rows.cols > 0 &&
              (meeting == Meeting::kQueries || meeting == Meeting::kCentres ||
               job.of_members.values.rows == n),
          "shapes do not fit");
  double n_pairs = 0;
  for (Index at = 0; at < job.tasks.rows; ++at) {
    const Index* task = job.tasks[at];
    require(0 <= task[0] && task[0] <= task[1] && task[1] <= length(std::get<2>(visitors)) &&
                0 <= task[2] && task[2] <= task[3] && task[3] <= length(std::get<2>(members)),
            "a task is out of range");
    n_pairs += double(task[1] - task[0] + 16) * double(task[3] - task[2] + 16);
  }
  const Work work = {job.tasks.rows,
                     n_pairs / double(job.tasks.rows + 1) * double(d) / 16,
                     threads,
                     FillListsMemory(d, nullptr).size,
                     8,
                     1};
  if constexpr (sizeof(T) == 4) {
    run(active->codes->fill_lists32, job, work);
  } else {
    run(active->codes->fill_lists64, job, work);
  }
}

// Words, steps, norms, errors and heads.
template <class Word, class Float>
using RoundedArrays =
    std::tuple<Array2<Word>, Array1<Float>, Array1<Float>, Array1<Float>, Array2<Float>>;

// Whether there are `n` rows of `depth` words. Single rows have room for their runs' starts.
template <class Word>
bool holds_words(const Matrix<Word>& words, Index n, Index depth, Index panel) {
  return words.rows * panel >= n && words.cols >= (panel > 1 ? depth * panel : depth + depth / 16);
}

template <class Word, class Float>
bool holds_rows(const RoundedArrays<Word, Float>& parts, Index n, Index depth, Index panel) {
  const auto& [words, steps, norms, errors, heads] = parts;
  return holds_words(view(words), n, depth, panel) && length(steps) == n && length(norms) == n &&
         length(errors) == n && view(heads).cols == n;
}

template <class T>
void round_rows(Array2<const T> in, Array1<const T> centre, double unit, Array2<const T> directions,
                bool bytes, Index panel, RoundedArrays<std::uint32_t, float> out, int threads) {
  const auto& [words, steps, norms, errors, heads] = out;
  const RoundRows<T> job = {view(in),     centre.data(), unit,        view(directions),
                            bytes,        panel,         view(words), steps.data(),
                            norms.data(), errors.data(), view(heads)};
  const Index n = job.in.rows, d = job.in.cols;
  const Index padded = (d + kRoundedPad - 1) / kRoundedPad * kRoundedPad;
  require(length(centre) == d && d <= 1 << 16 && panel > 0 &&
              holds_rows(out, n, padded / (bytes ? 4 : 2), panel) &&
              job.directions.cols == padded && job.heads.rows == job.directions.rows,
          "shapes do not fit");
  const Work work = {n, (3.0 + double(job.heads.rows)) * d, threads, 20 * padded};
  if constexpr (sizeof(T) == 4) {
    run(active->codes->round_rows32, job, work);
  } else {
    run(active->codes->round_rows64, job, work);
  }
}

void rows_from_panels(Array2<const std::uint32_t> panels, Index depth, Array2<std::uint32_t> rows,
                      int threads) {
  const RowsFromPanels job = {view(panels), depth, view(rows)};
  require(depth > 0 && depth % 16 == 0 &&
              holds_words(job.panels, job.rows.rows, depth, kScreenPanel) &&
              holds_words(job.rows, job.rows.rows, depth, 1),
          "shapes do not fit");
  run(active->codes->rows_from_panels, job, {job.rows.rows, 4.0 * depth, threads, 16 * depth});
}

using Rounded = RoundedArrays<const std::uint32_t, const float>;
using RoundedTileArrays = std::tuple<Rounded, Rounded, Index, bool, double, double>;

RoundedRows rows_of(const Rounded& parts) {
  const auto& [words, steps, norms, errors, heads] = parts;
  return {view(words), steps.data(), norms.data(), errors.data(), view(heads)};
}

RoundedTile tile_of(const RoundedTileArrays& parts, const Matrix<std::uint8_t>& pending) {
  const auto& [rows, cols, depth, bytes, slack, floor] = parts;
  const RoundedTile tile = {rows_of(rows), rows_of(cols), depth, bytes, slack, floor};
  require(depth > 0 && depth % 16 == 0 && holds_rows(rows, pending.rows, depth, 1) &&
              holds_rows(cols, pending.cols, depth, kScreenPanel) &&
              tile.cols.words.rows * kScreenPanel >= (pending.cols + 63) / 64 * 64 &&
              tile.rows.heads.rows == tile.cols.heads.rows,
          "the parts of a tile do not fit");
  return tile;
}

void screen(RoundedTileArrays x, RoundedTileArrays y, std::tuple<double, double> keep,
            std::tuple<double, double> band, Array2<std::uint8_t> flags, Array2<Index> tallies) {
  const Matrix<std::uint8_t> pending = view(flags);
  const Screen job = {tile_of(x, pending), tile_of(y, pending), limits_of(keep, band), pending,
                      view(tallies)};
  require(job.tallies.rows > 0 && job.tallies.cols > kBins + 1, "the tallies are too small");
  run(active->codes->screen, job,
      {(pending.rows + kScreenRows - 1) / kScreenRows, 1e18, int(job.tallies.rows),
       8 * kScreenRows * kScreenCols, 1, 1});
}

}  // namespace

void define_codes(nb::module_& m) {
  define(m, "join_buckets", join_buckets);
  define(m, "search_postings", search_postings);
  nb::enum_<Meeting>(m, "Meeting")
      .value("QUERIES", Meeting::kQueries)
      .value("CENTRES", Meeting::kCentres)
      .value("ONE_WAY", Meeting::kOneWay)
      .value("BOTH_WAYS", Meeting::kBothWays)
      .value("ONE_GROUP", Meeting::kOneGroup);
  define(m, "fill_lists", fill_lists<float>);
  define(m, "fill_lists", fill_lists<double>);
  m.attr("SCREEN_SHAPE") = nb::make_tuple(kScreenPanel, kRoundedPad);
  define(m, "round_rows", round_rows<float>);
  define(m, "round_rows", round_rows<double>);
  define(m, "rows_from_panels", rows_from_panels);
  define(m, "screen", screen);
  define_store(m), define_codec(m), define_graph(m), define_index(m), define_ids(m);
}

}  // namespace lowdim
