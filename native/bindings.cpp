// The module lowdim._native. Each function checks that its arrays fit together and runs one kernel
// into arrays that the caller allocated. src/lowdim/_native.pyi lists the arguments.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cmath>
#include <cstdlib>
#include <string>
#include <vector>

#include "arrays.h"
#include "dispatch.h"
#include "module.h"
#include "objects.h"
#include "parallel.h"

namespace nb = nanobind;

namespace lowdim {

const Target* active = nullptr;

namespace {

template <class T>
const TypedKernels<T>& typed() {
  if constexpr (sizeof(T) == 4) {
    return active->kernels->f32;
  } else {
    return active->kernels->f64;
  }
}

std::vector<std::string> supported_isas() {
  std::vector<std::string> names;
  for (auto target = supported_targets(); target->name; ++target) names.push_back(target->name);
  return names;
}

void set_isa(const std::string& name) {
  std::string offered;
  for (auto target = supported_targets(); target->name; ++target) {
    if (name.empty() || name == target->name) {
      active = target;
      return;
    }
    offered += std::string(offered.empty() ? "" : ", ") + target->name;
  }
  throw std::invalid_argument("LOWDIM_ISA is '" + name + "', but this machine runs: " + offered);
}

template <class T>
void draw(std::uint64_t seed, std::uint32_t stream, Array1<const Index> indices, double scale,
          Array2<T> out, int threads) {
  const Draw<T> job = {seed, stream, indices.data(), scale, view(out)};
  require(length(indices) == job.out.rows, "one index a row");
  if constexpr (std::is_integral_v<T>) {
    run(active->kernels->words, job, {job.out.rows, row_size(job.out), threads});
  } else {
    run(typed<T>().normals, job, {job.out.rows, 8 * row_size(job.out), threads});
  }
}

using ScheduleArrays = std::tuple<Array1<const Index>, Array1<const std::int32_t>,
                                  Array1<const std::uint16_t>, Array1<const std::int32_t>>;

template <class T>
bool hadamard(ScheduleArrays schedule, Array2<const T> in, Array2<T> out, double scale,
              bool transposed, int threads) {
  const auto& [steps, groups, signs, outputs] = schedule;
  const Index d = (transposed ? out.shape(1) : in.shape(1));
  const Index k = (transposed ? in.shape(1) : out.shape(1));
  bool finite = true;
  const Hadamard<T> job = {
      {d, length(steps) / 2, steps.data(), groups.data(), signs.data(), outputs.data()},
      view(in),
      view(out),
      scale,
      transposed,
      &finite};
  require(job.in.rows == job.out.rows && k <= d && length(groups) == length(signs) &&
              length(outputs) == k,
          "the schedule does not fit the rows");
  if constexpr (sizeof(T) == 4) {
    if (!transposed && d <= kShortRow && job.in.rows >= 8) {
      require(d >= kGroup, "the rows are too short");
      run(active->kernels->short_hadamard, job,
          {job.in.rows, 2.0 * d, threads, 64 * (d + length(groups))});
      return finite;
    }
  }
  run(typed<T>().hadamard, job, {job.in.rows, 2.0 * d, threads, Index(d * sizeof(T))});
  return finite;
}

// A part is an array, and whether its integers are the bits of bfloat16 values.
template <class T>
void fold(std::uint64_t seed, std::uint32_t stream, std::vector<std::tuple<AnyArray, bool>> arrays,
          Index n_stripes, Array2<T> sums, int threads) {
  std::vector<AnyRows> parts;
  std::vector<Index> starts = {0};
  for (const auto& [array, is_bfloat] : arrays) {
    parts.push_back(rows_of(array));
    require(parts.back().rows * n_stripes == Index(sums.shape(0)) &&
                (!is_bfloat || parts.back().size == 2),
            "a part does not fit");
    if (is_bfloat) parts.back().kind = 'b';
    starts.push_back(starts.back() + parts.back().cols);
  }
  const Fold<T> job = {seed,      stream,    parts.data(), starts.data(), Index(parts.size()),
                       n_stripes, view(sums)};
  const Index width = job.sums.cols;
  require(n_stripes > 0 && width >= kFoldBlock && !(width & (width - 1)), "the slots do not fit");
  run(typed<T>().fold, job,
      {job.sums.rows, double(starts.back() / n_stripes), threads, kFoldScratch * Index(sizeof(T)),
       4, 1});
}

template <class T>
void rademacher(std::uint64_t seed, std::uint32_t stream, CsrArrays<T> in, Array2<T> out,
                int threads) {
  constexpr Index kCacheBytes = 1 << 17;
  Hashed<T> job = {seed, stream, 0, view(in), view(out), 1};
  require(job.in.rows == job.out.rows, "one output a row");
  const Index column_bytes = 4 * sign_words(job.out.cols);
  while (2 * job.n_cached <= std::min(kCacheBytes / column_bytes, job.in.rows)) job.n_cached *= 2;
  // Each slice starts with an empty cache, so slices are long, unless that would delay Ctrl-C.
  const double cost = (1 + row_size(job.in) / 8) * job.out.cols;
  const Work work = {job.in.rows, cost, threads,
                     (36 + kSignBatch + job.n_cached) * column_bytes + 8 * job.n_cached,
                     Index(std::clamp(0x1p27 / cost, 1.0, 128.0))};
  if constexpr (sizeof(T) == 4) {
    run(active->kernels->float_rademacher, job, work);
  } else {
    run(typed<T>().rademacher, job, work);
  }
}

template <class T>
void sparse(std::uint64_t seed, std::uint32_t stream, Index n_nonzeros, CsrArrays<T> in,
            Array2<T> out, int threads) {
  const Hashed<T> job = {seed, stream, n_nonzeros, view(in), view(out), 0};
  require(job.in.rows == job.out.rows && n_nonzeros > 0 && n_nonzeros <= job.out.cols,
          "one output a row, and at most as many blocks as outputs");
  run(typed<T>().sparse, job,
      {job.in.rows, 4 * row_size(job.in) * (n_nonzeros + 32) + job.out.cols, threads});
}

template <class T>
void scatter(AnyArray in, Array2<const std::uint32_t> words, Array2<T> out, int threads) {
  const Scatter<T> job = {rows_of(in), view(words), view(out)};
  require(job.in.rows == job.out.rows && job.in.cols == job.words.rows && job.words.cols > 0 &&
              job.words.cols <= job.out.cols,
          "shapes do not fit");
  run(typed<T>().scatter, job,
      {(job.in.rows + kScatterRows - 1) / kScatterRows,
       4.0 * job.in.cols * (job.words.cols + 4) + 32.0 * job.out.cols, threads,
       kScatterRows * job.out.cols * Index(sizeof(T)), 4, 1});
}

template <class T>
void product(CsrArrays<T> in, Array2<const T> block, Index first, Array2<T> out, int threads) {
  const Product<T> job = {view(in), view(block), first, view(out)};
  require(job.in.rows == job.out.rows && job.block.cols == job.out.cols, "shapes do not fit");
  run(typed<T>().product, job, {job.in.rows, row_size(job.in) * job.out.cols, threads});
}

template <class T, class U>
void centre(Array2<const T> in, Array1<const T> middle, double scale, Array2<U> out,
            Array1<double> norms, int threads) {
  const Centre<T, U> job = {view(in), middle.data(), scale, view(out), norms.data()};
  require(job.in.rows == job.out.rows && job.in.cols == job.out.cols &&
              length(middle) == job.in.cols && length(norms) == job.in.rows,
          "shapes do not fit");
  const Work work = {job.in.rows, row_size(job.in), threads};
  if constexpr (sizeof(U) == 4) {
    run(typed<T>().centre32, job, work);
  } else {
    run(typed<T>().centre64, job, work);
  }
}

template <class T>
void sparse_gram(CsrArrays<double> rows, CsrArrays<double> columns, Array2<T> out, int threads) {
  const SparseGram<T> job = {view(rows), view(columns), view(out)};
  require(job.rows.rows == job.out.rows, "one output a row");
  require_indices(job.rows.indices, job.rows.indptr[job.rows.rows], job.columns.rows);
  require_indices(job.columns.indices, job.columns.indptr[job.columns.rows], job.out.cols);
  run(typed<T>().sparse_gram, job, {job.out.rows, 4.0 * job.out.cols, threads, 8 * job.out.cols});
}

template <class T, class Arrays>
void pairs(Arrays a, Arrays b, Array1<const Index> i, Array1<const Index> j, Array1<double> values,
           Array1<std::int32_t> exponents, int threads) {
  const Pairs<decltype(view(a))> job = {view(a),  view(b),       i.data(),
                                        j.data(), values.data(), exponents.data()};
  const Index n = length(i);
  require(length(j) == n && length(values) == n && length(exponents) == n, "lengths differ");
  require_indices(job.i, n, job.a.rows);
  require_indices(job.j, n, job.b.rows);
  if constexpr (std::is_same_v<Arrays, CsrArrays<T>>) {
    run(typed<T>().sparse_pairs, job, {n, 8 * (row_size(job.a) + row_size(job.b)), threads});
  } else {
    require(job.a.cols == job.b.cols, "widths differ");
    run(typed<T>().dense_pairs, job, {n, 32 + row_size(job.a), threads});
  }
}

template <class T>
void sift(TileArrays<T> x, TileArrays<T> y, std::tuple<double, double> keep,
          std::tuple<double, double> band, Array2<std::uint8_t> pending, Array2<Index> tallies) {
  const Sift<T> job = {view(x), view(y), limits_of(keep, band), view(pending), view(tallies)};
  for (const Tile<T>& tile : {job.x, job.y}) {
    require(tile.gram.rows == job.pending.rows && tile.gram.cols == job.pending.cols,
            "shapes do not fit");
  }
  require(job.tallies.rows > 0 && job.tallies.cols > kBins + 1, "the tallies are too small");
  run(typed<T>().sift, job,
      {job.pending.rows, 4.0 * job.pending.cols, int(job.tallies.rows), 4 * job.pending.cols});
}

void select_near(TileArrays<float> tile, Array2<float> limits, bool tighten,
                 Array2<std::uint8_t> flags, int threads) {
  const Select job = {view(tile), view(limits), tighten, view(flags)};
  require(job.tile.gram.rows == job.flags.rows && job.tile.gram.cols == job.flags.cols &&
              job.limits.rows == job.flags.rows && job.limits.cols > 0,
          "shapes do not fit");
  run(active->kernels->select, job, {job.flags.rows, row_size(job.flags), threads});
}

template <class T>
void coordinates(Array2<const T> in, double unit, Array1<const double> mean,
                 Array1<const double> basis, Array2<float> heads, Array2<float> stages,
                 int threads) {
  const Coordinates<T> job = {view(in), unit, mean.data(), basis.data(), view(heads), view(stages)};
  const Index n = job.in.rows, d = job.in.cols, n_columns = kStage + job.stages.cols;
  require(length(mean) == d && length(basis) == d * n_columns && n_columns % kStage == 0 &&
              job.heads.rows == n && job.stages.rows == n && job.heads.cols > 0 &&
              job.heads.cols <= kStage,
          "shapes do not fit");
  run(typed<T>().coordinates, job,
      {n, double(std::min<Index>(d * 8, 4096)), threads, 8 * kRowsTogether * (d + n_columns)});
}

using TreeArrays = std::tuple<Array1<const Index>, Array1<const float>, Array1<const float>,
                              Array1<const float>, Array2<const float>>;
template <class T>
using QueryArrays = std::tuple<Array2<const T>, Array2<const float>, Array2<const float>>;
using TreeJoinArrays = std::tuple<double, Index, Array1<Index>>;

// `best` holds Neighbor records as pairs of words. Returns how many pairs a self-join found.
template <class T, class Q>
Index bounded(TreeArrays parts, Array2<const T> rows, QueryArrays<Q> queries,
              Array1<const float> factors, double unit, double budget, Array1<double> work,
              Array2<Index> best, std::optional<TreeJoinArrays> join,
              std::optional<Array1<const std::uint8_t>> allowed, double tie, int threads) {
  const auto& [order, panels, norms, boxes, stages] = parts;
  const auto& [exact, heads, query_stages] = queries;
  const Index n = Index(exact.shape(0)), width = Index(heads.shape(1));
  const Tree tree = {length(order), length(norms) / kLeaf, width,        order.data(),
                     panels.data(), norms.data(),          boxes.data(), view(stages)};
  Index n_pairs = 0;
  Bounded<T> job = {tree,
                    view(rows),
                    {},
                    {},
                    view(heads),
                    view(query_stages),
                    factors.data(),
                    unit,
                    budget,
                    std::clamp<Index>(n / (4 * threads), 1, kQueryBatch),
                    work.data(),
                    neighbors_of(best),
                    join.has_value(),
                    HUGE_VAL,
                    0,
                    nullptr,
                    &n_pairs,
                    data_or_null(allowed, tree.n_rows),
                    tie};
  if constexpr (sizeof(Q) == 4) {
    job.narrow = view(exact);
  } else {
    job.wide = view(exact);
  }
  if (join) {
    const auto& [radius, first, firsts] = *join;
    job.radius = radius;
    job.self_first = first;
    job.firsts = firsts.data();
  }
  require(job.rows.rows == tree.n_rows && job.rows.cols == Index(exact.shape(1)) && width >= kBox &&
              length(panels) == length(norms) * width &&
              length(boxes) == tree.n_leaves * kBoxSize && tree.stages.rows == length(norms) &&
              tree.stages.cols == length(factors) * kStage && job.stages.cols == tree.stages.cols &&
              job.heads.rows == n && job.stages.rows == n && length(work) == n &&
              job.best.cols > 0 && job.best.rows == (join ? length(std::get<2>(*join)) : n),
          "shapes do not fit");
  run(typed<T>().bounded, job,
      {(n + job.batch - 1) / job.batch, double(job.batch * tree.n_rows) * 4, threads,
       job.batch * query_scratch(tree.n_leaves), 1});
  return n_pairs;
}

// A place outside the words counts as clear.
void read_bits(Array1<const std::uint64_t> bits, Array1<const Index> places, Array1<bool> out) {
  require(length(places) == length(out), "lengths differ");
  for (Index at = 0; at < length(places); ++at) {
    const auto place = std::uint64_t(places(at));
    out(at) = place / 64 < bits.size() && bits(place / 64) >> place % 64 & 1;
  }
}

// Returns how many of these bits were set.
Index clear_bits(Array1<std::uint64_t> bits, Array1<const Index> places) {
  require_indices(places.data(), length(places), 64 * length(bits));
  Index n_cleared = 0;
  for (Index at = 0; at < length(places); ++at) {
    std::uint64_t& word = bits(places(at) / 64);
    const std::uint64_t bit = word & std::uint64_t{1} << places(at) % 64;
    word ^= bit, n_cleared += bit != 0;
  }
  return n_cleared;
}

void hash_spans(std::uint64_t low, std::uint64_t high, Array1<const std::uint8_t> bytes,
                Array1<const Index> starts, Array1<const Index> ends, Array1<std::uint64_t> out,
                int threads) {
  const Keys job = {{low, high}, bytes.data(), starts.data(), ends.data(),
                    nullptr,     false,        out.data()};
  const Index n = length(out), size = length(bytes);
  require(length(starts) == n && length(ends) == n, "lengths differ");
  bool inside = true;
  for (Index at = 0; at < n; ++at) {
    inside &= 0 <= job.starts[at] && job.starts[at] <= job.ends[at] && job.ends[at] <= size;
  }
  require(inside, "a key lies outside its buffer");
  run(active->kernels->hash_keys, job, {n, 32 + double(size) / double(n + 1), threads});
}

void hash_integers(std::uint64_t low, std::uint64_t high, Array1<const std::uint64_t> integers,
                   bool is_signed, Array1<std::uint64_t> out, int threads) {
  require(length(integers) == length(out), "lengths differ");
  const Keys job = {{low, high}, nullptr, nullptr, nullptr, integers.data(), is_signed, out.data()};
  run(active->kernels->hash_keys, job, {length(out), 64, threads});
}

Index hash_list(std::uint64_t low, std::uint64_t high, nb::list keys, Index first,
                Array1<std::uint64_t> out) {
  return hash_objects({low, high}, keys, first, out);
}

// `counters` has a row for each thread that may add to its own. Returns whether any overflowed.
bool count(bool classic, Index depth, Array1<const std::uint64_t> coefficients,
           Array1<const std::uint64_t> hashes, std::optional<Array1<const std::uint64_t>> weights,
           bool undo, Array2<std::uint64_t> counters, int threads) {
  bool overflow = false;
  const Index n = length(hashes), size = Index(counters.shape(1)) / 2;
  const Index n_polynomials = classic ? (size + kSignsEach - 1) / kSignsEach : depth;
  require(depth > 0 && size >= depth && size < Index{1} << 32 && counters.shape(0) > 0 &&
              length(coefficients) == 4 * n_polynomials && (!weights || length(*weights) == 2 * n),
          "shapes do not fit");
  const Count job = {n,
                     depth,
                     size / depth,
                     hashes.data(),
                     weights ? weights->data() : nullptr,
                     coefficients.data(),
                     undo,
                     view(counters),
                     &overflow};
  if (classic) {
    run(active->kernels->count_classic, job, {n_polynomials, double(n) * 4, threads, 0, 1});
  } else {
    run(active->kernels->count_fast, job,
        {n, 16.0 * depth, std::min(threads, int(job.counters.rows))});
  }
  return overflow;
}

template <class T>
void define_typed(nb::module_& m) {
  define(m, "draw", draw<T>);
  define(m, "hadamard", hadamard<T>);
  define(m, "fold", fold<T>);
  define(m, "rademacher", rademacher<T>);
  define(m, "sparse", sparse<T>);
  define(m, "scatter", scatter<T>);
  define(m, "product", product<T>);
  define(m, "centre", centre<T, float>);
  define(m, "centre", centre<T, double>);
  define(m, "sparse_gram", sparse_gram<T>);
  define(m, "pairs", pairs<T, Array2<const T>>);
  define(m, "pairs", pairs<T, CsrArrays<T>>);
  define(m, "sift", sift<T>);
  define(m, "coordinates", coordinates<T>);
  define(m, "bounded", bounded<T, float>);
  define(m, "bounded", bounded<T, double>);
}

}  // namespace
}  // namespace lowdim

// threadpoolctl tells this library from others named `_native` by this symbol
// (_core/running/threads.py).
extern "C" NB_EXPORT void lowdim_kernels() {}

NB_MODULE(_native, m) {
  using namespace lowdim;
  const char* forced = std::getenv("LOWDIM_ISA");
  set_isa(forced ? forced : "");
  m.def("supported_isas", supported_isas);
  m.def("isa", [] { return active->name; });
  m.def("set_isa", set_isa);
  m.attr("FOLD_BLOCK") = kFoldBlock;
  m.attr("N_BINS") = kBins;
  m.attr("BIN_SHIFT") = kBinShift;
  m.attr("TREE_SHAPE") = nb::make_tuple(kLeaf, kPanel, kStage, kBox, kStrip);
  m.attr("SIGNS_EACH") = kSignsEach;
  define(m, "select", select_near);
  define(m, "read_bits", read_bits);
  define(m, "clear_bits", clear_bits);
  define(m, "hash_spans", hash_spans);
  define(m, "hash_integers", hash_integers);
  define(m, "hash_list", hash_list);
  define(m, "count", count);
  define_codes(m);
  define_typed<float>(m);
  define_typed<double>(m);
  define(m, "draw", draw<std::uint32_t>);
}
