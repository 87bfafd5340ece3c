// lowdim._native.Graph. It holds its arrays, so that a single query has few to hand over.
#include <vector>

#include "code_arrays.h"
#include "graph_jobs.h"
#include "module.h"
#include "parallel.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

using Rows = Array1<const std::uint32_t>;
using Bits = Array1<const std::uint64_t>;
// The unit, the centre, the rotation's strips, and the bound on its rounding.
using QueryMap = std::tuple<double, Array1<const double>, Array1<const float>, double>;

class HeldGraph {
 public:
  HeldGraph(LayoutArrays layout, int metric, RecordArrays records, Array1<const float> lengths,
            std::optional<CellArrays> cells, Array2<const std::uint32_t> edges, Rows entries,
            Array1<std::uint32_t> unpacked, QueryMap map, double length_power)
      : layout_(layout),
        records_(records),
        lengths_(lengths),
        cells_(cells),
        edges_(edges),
        entries_(entries),
        unpacked_(unpacked),
        map_(map) {
    Search& job = graph_.search;
    job.layout = layout_of(layout), job.metric = Metric(metric), job.k = 1;
    job.layout.head_units = job.layout.n_units;  // A walk reads every code to its end.
    job.layout.head_coordinates = job.layout.n_coordinates;
    set_records(job, records), set_cells(job, cells);
    add_runs(job.layout, 0, job.layout.n_units, runs_);
    job.runs = runs_.data(), job.n_runs = job.n_head_runs = Index(runs_.size());
    job.lengths = lengths.data(), job.rotation_error = std::get<3>(map);
    const Index n = job.records.n_rows, d = job.queries.cols = length(std::get<1>(map));
    const Index m = job.layout.n_coordinates, n_columns = m + job.cells.centres.rows;
    graph_.edges = view(edges), graph_.entries = entries.data(), graph_.n_entries = length(entries);
    graph_.visited_words = (n + 511) / 512 * 8;
    require(n < Index{1} << 31 && length(lengths) >= n &&
                (graph_.edges.rows >= n || !graph_.n_entries) && graph_.edges.cols > 1 &&
                graph_.edges.cols <= kMostEdges && m <= d &&
                job.layout.segments[0].bits < kPlainBits &&
                length(std::get<2>(map)) ==
                    d * ((n_columns + kDenseStrip - 1) / kDenseStrip * kDenseStrip),
            "the parts of a graph do not fit");
    graph_.unpacked = unpacked.data(), graph_.length_power = float(length_power);
    require(length(unpacked) ==
                (graph_.n_entries + kScored - 1) / kScored * kScored * graph_.unpacked_words(),
            "the unpacked entries do not fit");
  }

  // Fills in `unpacked`, which later graphs with the same entries can use again.
  void unpack_entries() {
    require_rows(entries_);
    const Graph graph = prepared(1, 0, 1, std::nullopt, 1);
    run(active->codes->unpack_entries, graph,
        {(graph.n_entries + kScored - 1) / kScored, 1, 1, WalkMemory(graph, false, nullptr).size});
  }

  // With rows `among`, it scores just those. See Walk for `hidden`. Returns how many rows were
  // scored, how many queries have too few results, and an original row that does not fit its code
  // or -1.
  std::tuple<Index, Index, Index> search(AnyArray queries, Index most_kept, double margin,
                                         Index most_visits, Index most_tied,
                                         std::optional<Bits> allowed, std::optional<Rows> among,
                                         std::optional<Array1<const Index>> hidden,
                                         std::optional<Originals> originals, double tie,
                                         Array2<double> values, Array2<Index> rows, int threads) {
    Index n_visits = 0, mismatch = -1;
    Walk job = {prepared(most_kept, margin, most_visits, allowed, threads),
                rows_of(queries),
                data_or_null(hidden, Index(queries.shape(0))),
                most_tied,
                std::get<0>(map_),
                std::get<1>(map_).data(),
                std::get<2>(map_).data(),
                view(values),
                view(rows),
                &n_visits,
                &mismatch};
    Search& search = job.graph.search;
    const Index n = job.queries.rows, k = search.k = job.rows.cols;
    require(job.queries.cols == search.queries.cols && job.rows.rows == n && job.values.rows == n &&
                job.values.cols == k && k > 0 && k <= most_kept,
            "shapes do not fit");
    search.tie = tie;
    if (originals) {
      set_originals(search, *originals, job.queries.cols);
      require(search.originals.rows >= search.records.n_rows, "there are too few originals");
    }
    if (among)
      job.graph.entries = among->data(), job.graph.n_entries = length(*among),
      job.graph.unpacked = nullptr;
    const double cost = double(most_kept + job.graph.n_entries / 16) * search.layout.n_coordinates;
    run(active->codes->walk, job,
        {n, cost, threads, WalkMemory(job.graph, false, nullptr).size, 4, 1});
    Index n_missing = 0;
    for (Index q = 0; q < n; ++q) n_missing += job.rows[q][k - 1] == kNoRow;
    return {n_visits, n_missing, mismatch};
  }

  // `members` are rows of `other`, which has the same codec.
  void visit_cells(const HeldGraph& other, Rows visitors, Rows members, Array2<const Index> tasks,
                   Array2<std::uint32_t> nearest, Array1<float> squares, int threads) {
    require_rows(visitors), other.require_rows(members);
    const Visit job = {prepared(1, 0, 1, std::nullopt, threads),
                       other.prepared(1, 0, 1, std::nullopt, threads),
                       visitors.data(),
                       members.data(),
                       view(tasks),
                       view(nearest),
                       squares.data()};
    const Index n = length(visitors), n_units = graph_.search.layout.n_units;
    require(job.tasks.cols == 4 && job.nearest.rows == n && length(squares) == n &&
                job.nearest.cols > 0 && job.nearest.cols <= kMostNearest &&
                other.graph_.search.layout.n_units == n_units,
            "shapes do not fit");
    for (Index at = 0; at < job.tasks.rows; ++at) {
      const Index* task = job.tasks[at];
      require(0 <= task[0] && task[0] < task[1] && task[1] <= std::min(n, task[0] + kMostPruned) &&
                  0 <= task[2] && task[3] <= length(members),
              "a task is out of range");
    }
    const Index scratch = WalkMemory(job.of_visitors, true, nullptr).size +
                          WalkMemory(job.of_members, true, nullptr).size;
    run(active->codes->visit_cells, job, {job.tasks.rows, 1e18, threads, scratch, 16, 1});
  }

  // Links rows that do not see each other, so that the result is the same on any threads. A row
  // that is not yet in the ring joins it after its nearest row. `edges` is this graph's own array.
  void link(Rows rows, Array2<const std::uint32_t> candidates, Array2<std::uint32_t> edges,
            Index most_chosen, double slack, int threads) {
    const Index n = length(rows), n_rows = graph_.search.records.n_rows,
                ring = graph_.edges.cols - 1;
    require(edges.data() == graph_.edges.data && most_chosen <= ring &&
                Index(candidates.shape(0)) == n && graph_.n_entries > 0 &&
                graph_.entries[0] < n_rows,
            "the graph cannot be linked so");
    require_rows(rows);
    std::vector<std::uint32_t> chosen(n * ring);
    Link job = {prepared(1, 0, 1, std::nullopt, threads),
                float(slack),
                most_chosen,
                rows.data(),
                view(candidates),
                {chosen.data(), n, ring, ring},
                view(edges),
                nullptr,
                nullptr};
    const Index scratch = WalkMemory(job.graph, true, nullptr).size;
    const double size = double(graph_.search.layout.n_coordinates);
    run(active->codes->choose_edges, job, {n, 64 * size, threads, scratch});

    // Other threads may be searching, so edges are written one whole word at a time.
    auto set = [&](Index row, Index at, std::uint32_t end) {
      __atomic_store_n(job.edges[row] + at, end, __ATOMIC_RELAXED);
    };
    std::vector<std::uint64_t> pairs;
    for (Index item = 0; item < n; ++item) {
      const std::uint32_t row = job.rows[item], *ends = job.chosen[item];
      for (Index at = 0; at < ring; ++at) {
        set(row, at, ends[at]);
        if (ends[at] != kNoEdge) pairs.push_back(std::uint64_t{ends[at]} << 32 | row);
      }
      if (job.edges[row][ring] != kNoEdge) continue;
      const std::uint32_t before = ends[0] != kNoEdge ? ends[0] : graph_.entries[0];
      set(row, ring, job.edges[before][ring]), set(before, ring, row);
    }
    {
      nb::gil_scoped_release release;
      std::sort(pairs.begin(), pairs.end());
    }
    std::vector<Index> runs;
    for (Index at = 0; at <= Index(pairs.size()); ++at) {
      if (!at || at == Index(pairs.size()) || pairs[at] >> 32 != pairs[at - 1] >> 32)
        runs.push_back(at);
    }
    job.pairs = pairs.data(), job.runs = runs.data();
    run(active->codes->add_reverse_edges, job,
        {Index(runs.size()) - 1, 4 * size, threads, scratch});
  }

 private:
  void require_rows(const Rows& rows) const {
    require_indices(reinterpret_cast<const std::int32_t*>(rows.data()), length(rows),
                    graph_.search.records.n_rows);
  }

  Graph prepared(Index most_kept, double margin, Index most_visits,
                 const std::optional<Bits>& allowed, int threads) const {
    // Kept between calls, since clearing it would cost a single query more than its walk.
    static thread_local std::vector<std::uint64_t> visited;
    visited.resize(std::max<std::size_t>(visited.size(), threads * graph_.visited_words));
    const Index n_rows = graph_.search.records.n_rows;
    require(most_kept > 0 && most_visits > 0 && threads > 0,
            "a walk must keep and score some rows");
    Graph graph = graph_;
    graph.most_kept = most_kept, graph.margin = float(margin),
    graph.most_visits = std::min(most_visits, n_rows);
    graph.visited = visited.data(),
    graph.search.allowed = data_or_null(allowed, (n_rows + 63) / 64);
    return graph;
  }

  LayoutArrays layout_;
  RecordArrays records_;
  Array1<const float> lengths_;
  std::optional<CellArrays> cells_;
  Array2<const std::uint32_t> edges_;
  Rows entries_;
  Array1<std::uint32_t> unpacked_;
  QueryMap map_;
  std::vector<Run> runs_;
  Graph graph_ = {};
};

template <class Return, class... Args>
void define_method(nb::class_<HeldGraph>& kind, const char* name,
                   Return (HeldGraph::*method)(Args...)) {
  kind.def(name, method, unconverted<Args>()...);
}

}  // namespace

void define_graph(nb::module_& m) {
  using namespace nb::literals;
  nb::class_<HeldGraph> kind(m, "Graph");
  kind.def(nb::init<LayoutArrays, int, RecordArrays, Array1<const float>, std::optional<CellArrays>,
                    Array2<const std::uint32_t>, Rows, Array1<std::uint32_t>, QueryMap, double>(),
           "layout"_a, "metric"_a, "records"_a, "lengths"_a, "cells"_a.none(), "edges"_a,
           "entries"_a, "unpacked"_a, "query_map"_a, "length_power"_a);
  define_method(kind, "search", &HeldGraph::search);
  define_method(kind, "unpack_entries", &HeldGraph::unpack_entries);
  define_method(kind, "visit_cells", &HeldGraph::visit_cells);
  define_method(kind, "link", &HeldGraph::link);
}

}  // namespace lowdim
