// lowdim._native.Linker, which finds near rows among codes and chooses edges for them.
#include "graph.h"

#include <nanobind/stl/optional.h>

#include <deque>
#include <vector>

#include "module.h"
#include "parallel.h"
#include "store.h"

namespace nb = nanobind;

namespace lowdim {
namespace {

// Edges as they were before a change wrote to them, so that a failed change can be undone.
class EdgeJournal {
 public:
  void keep_alive(const EdgeArray<std::uint8_t>& array) { arrays_.push_back(array); }

  void record(const Edges& edges, Index row) {
    Record record = {edges.of(row), edges.n_places * edges.width, {}};
    std::copy_n(record.start, record.size, record.bytes);
    records_.push_back(record);
  }

  void undo() {
    for (; !records_.empty(); records_.pop_back())
      std::copy_n(records_.back().bytes, records_.back().size, records_.back().start);
  }

 private:
  struct Record {
    std::uint8_t* start;
    Index size;
    std::uint8_t bytes[4 * kMostEdges];
  };
  std::deque<Record> records_;
  std::vector<EdgeArray<std::uint8_t>> arrays_;
};

class Linker {
 public:
  Linker(const Store& store, Index n_rows, double length_power)
      : linked_{store.first(n_rows), float(length_power)} {
    require(!linked_.codes.blocks, "plain bytes have no graph");
  }

  // `members` are rows of `other`, which has the same codec.
  void visit_cells(const Linker& other, Rows visitors, Rows members, Array2<const Index> tasks,
                   Array2<std::uint32_t> nearest, Array1<float> squares, int threads) {
    require_rows(visitors, linked_.codes.n_rows), require_rows(members, other.linked_.codes.n_rows);
    const Visit job = {linked_,     other.linked_, visitors.data(), members.data(),
                       view(tasks), view(nearest), squares.data()};
    const Index n = length(visitors);
    require(job.tasks.cols == 4 && job.nearest.rows == n && length(squares) == n &&
                job.nearest.cols > 0 && job.nearest.cols <= kMostNearest &&
                other.linked_.codes.layout.n_units == linked_.codes.layout.n_units,
            "shapes do not fit");
    for (Index at = 0; at < job.tasks.rows; ++at) {
      const Index* task = job.tasks[at];
      require(0 <= task[0] && task[0] < task[1] && task[1] <= std::min(n, task[0] + kMostPruned) &&
                  0 <= task[2] && task[3] <= length(members),
              "a task is out of range");
    }
    run(active->codes->visit_cells, job,
        {job.tasks.rows, 1e18, threads, scratch() + other.scratch(), 16, 1});
  }

  // Links rows that do not see each other, so that the result is the same on any threads. A row
  // that is not yet in the ring joins it after its nearest row, or if it has none, after
  // `fallback`.
  void link(Rows rows, Array2<const std::uint32_t> candidates, EdgeArray<std::uint8_t> array,
            Index fallback, Index most_chosen, double slack, int threads,
            std::optional<EdgeJournal*> journal) {
    const Index n = length(rows), n_rows = linked_.codes.n_rows;
    const Edges edges = edges_of(array, n_rows);
    const Index ring = edges.n_places - 1;
    require(most_chosen <= ring && Index(candidates.shape(0)) == n && 0 <= fallback &&
                fallback < n_rows,
            "the graph cannot be linked so");
    require_rows(rows, n_rows);
    std::vector<std::uint32_t> chosen(n * ring);
    Link job = {linked_,
                edges,
                float(slack),
                most_chosen,
                rows.data(),
                view(candidates),
                {chosen.data(), n, ring, ring},
                nullptr,
                nullptr};
    const double size = double(linked_.codes.layout.n_coordinates);
    run(active->codes->choose_edges, job, {n, 64 * size, threads, scratch()});

    if (journal) (*journal)->keep_alive(array);
    auto record = [&](Index row) {
      if (journal) (*journal)->record(edges, row);
    };
    std::vector<std::uint64_t> pairs;
    for (Index item = 0; item < n; ++item) {
      const std::uint32_t row = job.rows[item], *ends = job.chosen[item];
      record(row);
      for (Index at = 0; at < ring; ++at) {
        edges.set(row, at, ends[at]);
        if (ends[at] == kNoEdge) continue;
        record(ends[at]), pairs.push_back(std::uint64_t{ends[at]} << 32 | row);
      }
      if (edges.get(row, ring) < n_rows) continue;
      const Index before = ends[0] != kNoEdge ? ends[0] : fallback;
      record(before);
      edges.set(row, ring, edges.get(before, ring)), edges.set(before, ring, row);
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
        {Index(runs.size()) - 1, 4 * size, threads, scratch()});
  }

 private:
  Index scratch() const { return LinkMemory(linked_.codes, nullptr).size; }

  Linked linked_;
};

}  // namespace

void define_graph(nb::module_& m) {
  nb::class_<EdgeJournal>(m, "EdgeJournal").def(nb::init<>()).def("undo", &EdgeJournal::undo);
  nb::class_<Linker> kind(m, "Linker");
  kind.def(nb::init<const Store&, Index, double>(), nb::keep_alive<1, 2>());
  define_method(kind, "visit_cells", &Linker::visit_cells);
  define_method(kind, "link", &Linker::link);
}

}  // namespace lowdim
