// lowdim._native.Index. It holds what does not change between queries, and searches in one call.
//
// It prepares the queries, and then tries its ways in order of speed: a walk of the graph, a scan
// of the lines, and the full scan. Each answers what it can, and leaves the rest to the next.
#include <nanobind/stl/variant.h>

#include <cmath>

#include "graph.h"
#include "scans.h"
#include "store.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

// The rotation as a matrix in strips; or a function of directions; or none, if there is no
// rotation.
using Rotation = std::optional<std::variant<Array1<const float>, nb::callable>>;
// The exponent of the unit, the centre, the rotation, and the bound on its rounding.
using QueryMap = std::tuple<int, Array1<const double>, Rotation, double>;
// The edges, the entries, and whether walks go by the lines.
using GraphArrays = std::tuple<EdgeArray<const std::uint8_t>, Rows, bool>;
// As in Walk: the margin, `most_kept`, `most_visits`, `most_tied` and `most_nearer`.
using Effort = std::tuple<double, Index, Index, Index, Index>;
// Standard deviations below and above, and each segment's share of the error.
using Calibration = std::tuple<double, double, Array1<const float>>;
// A bit for each row, and how many are set.
using Allowed = std::tuple<Array1<const std::uint64_t>, Index>;

// What a search does for the queries that no walk has answered.
enum class Scan { kNone, kLines, kFull };

// Some prepared queries, and what has been found for them.
struct Batch : Scratch {
  Queries queries;
  Matrix<float> unrotated;
  double* limits;
  std::uint8_t* gave_up;
  Matrix<Neighbor> best;

  Batch(Index n, Index d, Index n_rotated, Index k, char* memory) : Scratch{memory} {
    // Kernels load whole vectors from a direction, so each is followed by some zeros.
    queries.exact = {nullptr, n, d, d},
    queries.directions = {nullptr, n, n_rotated, n_rotated + 16};
    unrotated = {nullptr, n, d, d}, best = {nullptr, n, k, k};
    take(queries.exact.data, n * d), take(queries.directions.data, n * queries.directions.stride);
    take(unrotated.data, n * d), take(best.data, n * k);
    take(queries.lengths, n), take(queries.offsets, n), take(queries.exponents, n);
    take(limits, n), take(queries.places, n), take(gave_up, n);
  }

  Index count() const { return queries.exact.rows; }

  // Keeps only the queries that were given up.
  void drop_answered() {
    Index n = 0;
    for (Index q = 0; q < count(); ++q) {
      if (!std::exchange(gave_up[q], 0)) continue;
      auto move = [&](auto* values, Index width) {
        std::memmove(values + n * width, values + q * width, width * sizeof *values);
      };
      move(queries.exact.data, queries.exact.stride),
          move(queries.directions.data, queries.directions.stride);
      move(queries.lengths, 1), move(queries.offsets, 1), move(queries.exponents, 1);
      move(limits, 1), move(queries.places, 1), ++n;
    }
    queries.exact.rows = queries.directions.rows = n;
  }
};

class SearchIndex {
 public:
  SearchIndex(Store& store, Index n_rows, QueryMap map, std::optional<GraphArrays> graph)
      : store_(store), codes_(store.first(n_rows)), map_(map), graph_arrays_(graph) {
    const auto& [exponent, centre, rotation, error] = map_;
    d_ = length(centre), n_rotated_ = codes_.layout.n_coordinates + codes_.cells.centres.rows;
    require(n_rows > 0 && codes_.layout.n_coordinates <= d_ && (rotation || n_rotated_ == d_),
            "the queries' map does not fit the codes");
    if (const auto* strips = rotation ? std::get_if<0>(&*rotation) : nullptr) {
      strips_ = data_or_null<const float>(
          *strips, d_ * ((n_rotated_ + kDenseStrip - 1) / kDenseStrip * kDenseStrip));
    }
    if (!graph) return;
    const auto& [edges, entries, by_lines] = *graph;
    require_rows(entries, n_rows);
    graph_ = {edges_of(edges, n_rows), entries.data(), length(entries)};
  }

  Index n_rows() const { return codes_.n_rows; }

  // Writes each query's nearest rows, and their distances or negated products. Returns Search's
  // `n_read`, and an original row that does not fit its code or -1. Returns nothing if a query is
  // not finite, or under cosine is all zeros.
  //
  // After a walk or a scan of lines, `originals` rank the rows that were found. In a full scan they
  // also decide which are found. See Search for `hidden` and `limits`.
  std::optional<std::tuple<Index, Index>> search(
      AnyArray given, Array2<double> values, Array2<Index> rows, int threads,
      std::optional<Allowed> allowed, std::optional<Effort> effort, Scan scan,
      std::optional<AnyArray> originals, std::optional<Calibration> calibration,
      std::optional<Array1<const double>> limits, std::optional<Array2<const Index>> hidden,
      double tie) {
    const AnyRows queries = rows_of(given);
    const Matrix<double> all_values = view(values);
    const Matrix<Index> all_rows = view(rows);
    const Index n = queries.rows, k = all_rows.cols;
    require(queries.cols == d_ && all_rows.rows == n && all_values.rows == n &&
                all_values.cols == k && k > 0 && threads > 0,
            "shapes do not fit");
    const double* all_limits = data_or_null(limits, n);
    const Matrix<const Index> all_hidden =
        hidden ? view(*hidden) : Matrix<const Index>{nullptr, n, 0, 0};
    require(all_hidden.rows == n, "shapes do not fit");
    const Index n_allowed = allowed ? std::get<1>(*allowed) : codes_.n_rows;
    Index n_read = 0, mismatch = -1;
    const Originals exact = originals_of(originals, &mismatch);
    // The full scan has a list of candidates for each query.
    const Index most =
        std::clamp<Index>((Index{1} << 22) / (1024 + 4 * k + d_), 1, std::max<Index>(n, 1));
    const std::unique_ptr<Line[]> memory(
        new Line[Batch(most, d_, n_rotated_, k, nullptr).size / 64]);

    for (Index first = 0; first < n; first += most) {
      Batch batch(std::min(most, n - first), d_, n_rotated_, k, memory[0].bytes);
      if (!prepare(queries, first, batch, threads)) return std::nullopt;
      for (Index q = 0; q < batch.count(); ++q) {
        const bool has_limit = all_limits && (scan == Scan::kFull || !originals);
        batch.limits[q] =
            has_limit ? in_own_unit(all_limits[first + q], batch.queries.exponents[q]) : HUGE_VAL;
      }
      auto job = [&](const Codes& codes) {
        const std::uint64_t* bits = allowed ? data_or_null<const std::uint64_t>(
                                                  std::get<0>(*allowed), (codes.n_rows + 63) / 64)
                                            : nullptr;
        return Search{codes, batch.queries, std::get<3>(map_), bits,       all_hidden,    {},
                      k,     tie,           batch.limits,      batch.best, batch.gave_up, &n_read};
      };
      auto deliver = [&] {
        if (originals && scan != Scan::kFull) {
          Search ranking = job(codes_);
          ranking.originals = exact;
          run(active->codes->rank_by_originals, ranking,
              {batch.count(), 8.0 * k * d_, threads, row_bytes(codes_, d_)});
        }
        for (Index q = 0; q < batch.count(); ++q) write(batch, q, all_values, all_rows);
        batch.drop_answered();
      };
      if (effort) walk(job(for_walks(threads)), *effort, threads), deliver();
      if (scan != Scan::kNone && batch.count() && wants_most_rows(k, n_allowed, d_) && !limits) {
        Search all = job(codes_);
        if (scan == Scan::kFull) all.originals = exact;
        rank_all(all, threads), deliver();
      }
      if (scan == Scan::kLines && batch.count() && store_.has_lines()) {
        if (const Index room = most_finalists(codes_, n_allowed, batch.count());
            room > std::min(2 * n_allowed, 24 * k + 128))
          scan_lines(job(store_.with_terms(codes_.n_rows, threads)), n_allowed, room, threads),
              deliver();
      }
      if (scan != Scan::kNone && batch.count()) {
        FullScan full = full_scan(job(store_.with_lengths(codes_.n_rows, threads)), calibration);
        if (scan == Scan::kFull) full.originals = exact;
        scan_whole_codes(full, threads), deliver();
      }
    }
    return std::tuple{n_read, mismatch};
  }

  // The pairs of a join, whose radius is squared and in the codes' unit. Returns how many there
  // are.
  Index join(AnyArray given, AnyArray originals, JoinArrays parts, int threads) {
    const AnyRows queries = rows_of(given);
    const Index n = queries.rows;
    Index n_read = 0, n_pairs = 0, mismatch = -1;
    require(queries.cols == d_, "shapes do not fit");
    if (!n) return 0;
    const std::unique_ptr<Line[]> memory(new Line[Batch(n, d_, n_rotated_, 1, nullptr).size / 64]);
    Batch batch(n, d_, n_rotated_, 1, memory[0].bytes);
    require(prepare(queries, 0, batch, threads), "a query is not finite, or has no direction");
    FullScan job = full_scan({store_.with_lengths(codes_.n_rows, threads),
                              batch.queries,
                              std::get<3>(map_),
                              nullptr,
                              {},
                              originals_of(originals, &mismatch),
                              1,
                              0,
                              nullptr,
                              batch.best,
                              nullptr,
                              &n_read},
                             std::nullopt);
    job.join = join_of(parts, n, &n_pairs);
    // Queries that needed another unit are beyond any useful radius.
    for (Index q = 0; q < n; ++q)
      batch.queries.places[q] =
          batch.queries.exponents[q] == std::get<0>(map_) ? job.join.stops[q] : 0;
    job.join.stops = batch.queries.places;
    scan_whole_codes(job, threads);
    return n_pairs;
  }

 private:
  bool is_distance() const { return codes_.metric != Metric::kInnerProduct; }

  Originals originals_of(const std::optional<AnyArray>& given, Index* mismatch) const {
    if (!given) return {};
    // Plain bytes were made from these very rows.
    const Originals originals = {rows_of(*given), std::ldexp(1.0, -std::get<0>(map_)),
                                 codes_.blocks ? nullptr : std::get<1>(map_).data(), mismatch};
    require(originals.rows.cols == d_ && originals.rows.rows >= codes_.n_rows,
            "the originals do not fit the codes");
    return originals;
  }

  bool prepare(AnyRows queries, Index first, Batch& batch, int threads) const {
    const auto& [exponent, centre, rotation, error] = map_;
    const Index n = batch.count();
    bool has_unusual = false;
    queries.data += first * queries.row_stride;
    const Prepare job = {
        queries,  codes_.metric, codes_.has_axis,
        exponent, centre.data(), rotation ? batch.unrotated : batch.queries.directions,
        strips_,  batch.queries, &has_unusual};
    const double cost = double(d_) * (4 + (strips_ ? double(n_rotated_) / 16 : 0));
    run(active->codes->prepare, job, {n, std::min(cost, 5461.0), threads, 8 * d_, 4});
    if (has_unusual) return false;
    if (rotation && !strips_) {
      const nb::ndarray<nb::numpy, float> in(batch.unrotated.data,
                                             {std::size_t(n), std::size_t(d_)});
      const auto rotated = nb::cast<Array2<const float>>(std::get<1>(*rotation)(in));
      const Matrix<const float> out = view(rotated);
      require(out.rows == n && out.cols == n_rotated_, "the rotation does not fit the codes");
      for (Index q = 0; q < n; ++q) std::copy_n(out[q], n_rotated_, batch.queries.directions[q]);
    }
    for (Index q = 0; q < n; ++q) {
      std::fill_n(batch.queries.directions[q] + n_rotated_, 16, 0.f);
      batch.queries.places[q] = first + q, batch.gave_up[q] = 0;
    }
    return true;
  }

  // A distance or a negated product as the kernels' value, rounded up.
  double in_own_unit(double value, int exponent) const {
    value = std::ldexp(value, -exponent);
    if (is_distance()) value *= value;
    return std::isfinite(value) ? value + 0x1p-40 * std::abs(value) : HUGE_VAL;
  }

  void write(const Batch& batch, Index q, Matrix<double> values, Matrix<Index> rows) const {
    for (Index at = 0; at < rows.cols; ++at) {
      const auto [value, row] = batch.best[q][at];
      rows[batch.queries.places[q]][at] = row;
      values[batch.queries.places[q]][at] = std::ldexp(
          is_distance() ? std::sqrt(std::max(value, 0.0)) : value, batch.queries.exponents[q]);
    }
  }

  Codes for_walks(int threads) {
    require(bool(graph_arrays_), "there is no graph to walk");
    return std::get<2>(*graph_arrays_) ? store_.with_terms(codes_.n_rows, threads)
                                       : store_.with_lengths(codes_.n_rows, threads);
  }

  void walk(const Search& search, const Effort& effort, int threads) const {
    const auto [margin, most_kept, most_visits, most_tied, most_nearer] = effort;
    require(most_kept >= search.k && most_visits > 0, "a walk must keep and score some rows");
    // Kept between calls, since clearing it would cost a single query more than its walk.
    static thread_local std::vector<std::uint64_t> visited;
    const Index n_words = (codes_.n_rows + 512) / 512 * 8;
    visited.resize(std::max<std::size_t>(visited.size(), threads * n_words));
    const Walk job = {search,
                      graph_,
                      std::get<2>(*graph_arrays_),
                      store_.runs(),
                      float(margin),
                      most_kept,
                      std::min(most_visits, codes_.n_rows) + 1,
                      most_tied,
                      most_nearer,
                      visited.data(),
                      n_words};
    run(active->codes->walk, job,
        {search.queries.exact.rows, 4096.0 * (search.k + 22), threads,
         WalkMemory(job, nullptr).size, 4, 1});
  }

  FullScan full_scan(const Search& search, const std::optional<Calibration>& calibration) const {
    FullScan job = {};
    static_cast<Search&>(job) = search, job.runs = store_.runs();
    if (calibration) {
      job.low_sigmas = std::get<0>(*calibration), job.high_sigmas = std::get<1>(*calibration);
      job.error_shares =
          data_or_null<const float>(std::get<2>(*calibration), codes_.layout.n_segments);
    }
    return job;
  }

  Store& store_;
  Codes codes_;
  QueryMap map_;
  std::optional<GraphArrays> graph_arrays_;
  Index d_, n_rotated_;
  const float* strips_ = nullptr;
  Graph graph_ = {};
};

}  // namespace

void define_index(nb::module_& m) {
  using namespace nb::literals;
  nb::enum_<Scan>(m, "Scan")
      .value("NONE", Scan::kNone)
      .value("LINES", Scan::kLines)
      .value("FULL", Scan::kFull);
  nb::class_<SearchIndex> kind(m, "Index");
  kind.def(nb::init<Store&, Index, QueryMap, std::optional<GraphArrays>>(), "store"_a, "n_rows"_a,
           "query_map"_a.none(), "graph"_a = nb::none(), nb::keep_alive<1, 2>());
  kind.def("search", &SearchIndex::search, "queries"_a.noconvert(), "values"_a.noconvert(),
           "rows"_a.noconvert(), "threads"_a, "allowed"_a = nb::none(), "effort"_a = nb::none(),
           "scan"_a = Scan::kFull, "originals"_a.noconvert() = nb::none(),
           "calibration"_a = nb::none(), "limits"_a = nb::none(), "hidden"_a = nb::none(),
           "tie"_a = 0.0);
  kind.def_prop_ro("n_rows", &SearchIndex::n_rows);
  define_method(kind, "join", &SearchIndex::join);
}

}  // namespace lowdim
