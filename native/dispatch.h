// The jobs that kernels take, and the table that holds one instruction set's kernels.
#pragma once

#include "jobs.h"

namespace lowdim {

// Row r of `out` comes from the generator's sequence (seed, stream, indices[r]).
template <class T>
struct Draw {
  std::uint64_t seed;
  std::uint32_t stream;
  const Index* indices;
  double scale;
  Matrix<T> out;
};

constexpr int kGroup = 16;  // Coordinates that a Hadamard schedule moves together.

struct Schedule {
  Index n_features, n_steps;
  const Index* steps;           // Each: its number of groups, and the offset to swap the tail with.
  const std::int32_t* groups;   // Offsets of each step's groups, one step after the other.
  const std::uint16_t* signs;   // A bit for each coordinate of `groups`.
  const std::int32_t* outputs;  // The coordinates that are kept.
};

template <class T>
struct Hadamard {
  Schedule schedule;
  Matrix<const T> in;
  Matrix<T> out;
  double scale;
  bool transposed;
  bool* finite;  // Cleared if a forward output is not finite.
};

constexpr Index kShortRow = 2048;  // Float rows up to this length go across the lanes.

constexpr Index kFoldBlock = 4096, kFoldScratch = 3 * kFoldBlock;

// Rows that come in parts, side by side. A row's blocks form `n_stripes` runs, and an item is one
// of those. It gets its own row of `sums`, which has a power of two of slots, each a block long.
template <class T>
struct Fold {
  std::uint64_t seed;
  std::uint32_t stream;
  const AnyRows* parts;
  const Index* starts;  // Of each part in a row, and then the row's end.
  Index n_parts, n_stripes;
  Matrix<T> sums;
};

constexpr int kSignBatch = 64;   // Non-zeros whose signs are held at once.
constexpr int kSignTile = 1024;  // Signs are generated in multiples of this.

__attribute__((always_inline)) constexpr Index sign_words(Index n_outputs) {
  return (n_outputs + kSignTile - 1) / kSignTile * (kSignTile / 32);
}

// Sparse rows times a matrix that exists only as generator output.
template <class T>
struct Hashed {
  std::uint64_t seed;
  std::uint32_t stream;
  Index n_nonzeros;
  Csr<T> in;
  Matrix<T> out;
  Index n_cached;  // Columns whose signs a thread may remember: a power of two.
};

constexpr int kScatterRows = 16;

// Adds each value of dense rows to its places in `out`, which its column's random `words` give. An
// item is kScatterRows rows. Scratch: that many values for each column of `out`.
template <class T>
struct Scatter {
  AnyRows in;
  Matrix<const std::uint32_t> words;
  Matrix<T> out;
};

// out += in[:, first : first + block.rows] @ block
template <class T>
struct Product {
  Csr<T> in;
  Matrix<const T> block;
  Index first;
  Matrix<T> out;
};

// out = (in - centre) * scale, rounded to U; its rows' squared lengths are added to `norms`.
template <class T, class U>
struct Centre {
  Matrix<const T> in;
  const T* centre;
  double scale;
  Matrix<U> out;
  double* norms;
};

// out = rows @ columns, summed in double. Scratch: a double for each column of `out`.
template <class T>
struct SparseGram {
  Csr<double> rows, columns;
  Matrix<T> out;
};

// |a[i[p]] - b[j[p]]|^2 = values[p] * 2^exponents[p]
template <class Rows>
struct Pairs {
  Rows a, b;
  const Index *i, *j;
  double* values;
  std::int32_t* exponents;
};

// Squared distances as norms - 2 * gram, each within slack * norms + floor of the truth.
template <class T>
struct Tile {
  Matrix<const T> gram;
  const T *row_norms, *col_norms;
  double slack, floor;
};

// A ratio's bin is the top bits of its float32: 1,024 bins to each power of two.
constexpr int kBinShift = 13;
constexpr Index kBins = Index{1} << (31 - kBinShift);

struct Limits {
  double keep_low, keep_high;  // A pair that may lie beyond these stays pending.
  double band_low, band_high;  // So does one that may lie on either side of one of these.
};

template <class T>
struct Sift {
  Tile<T> x, y;
  Limits limits;
  Matrix<std::uint8_t> pending;
  // A row a worker: kBins bins, the settled pairs outside the band, and a count of no use.
  Matrix<Index> tallies;
};

struct Select {
  Tile<float> tile;
  Matrix<float> limits;
  bool tighten;
  Matrix<std::uint8_t> flags;
};

// The shape of a neighbour tree. Python reads these from the module.
constexpr int kLeaf = 128;              // Rows in a leaf.
constexpr int kPanel = 64;              // Rows whose leading coordinates are interleaved.
constexpr int kStage = 64;              // Values in each later stage of a row.
constexpr int kBox = 16;                // Coordinates of a leaf's box.
constexpr int kBoxSize = 3 * kBox + 1;  // Least, greatest and mean values; the greatest norm.
constexpr float kBoundSlack = 2e-5f;    // Covers rounding, as a share of two squared norms.
constexpr Index kQueryBatch = 128, kMostWaiting = 8 * kLeaf;

struct Tree {
  Index n_rows, n_leaves, width;
  const Index* order;  // The row at each place.
  const float *panels, *norms, *boxes;
  Matrix<const float> stages;
};

constexpr int kRowsTogether = 6, kStrip = 32;

// The basis has kStage columns for the head and for each stage, of which the last is zero. It is
// stored as strips of kStrip columns.
template <class T>
struct Coordinates {
  Matrix<const T> in;
  double unit;
  const double *mean, *basis;
  Matrix<float> heads, stages;
};

__attribute__((always_inline)) constexpr Index query_scratch(Index n_leaves) {
  return kMostWaiting * sizeof(Waiting) + (n_leaves + 15) / 16 * 64;
}

template <class T>
struct Bounded {
  Tree tree;
  Matrix<const T> rows;
  Matrix<const float> narrow;  // The queries are one of these two; the other is null.
  Matrix<const double> wide;
  Matrix<const float> heads, stages;  // Of the queries.
  const float* factors;               // For each stage: what it has seen, times this, is a bound.
  double unit, budget;
  Index batch;
  double* work;
  // In a search: each query's heap of neighbours, the farthest on top. In a self-join, where
  // query q is the row at place self_first + q: pairs (firsts[p], best[p]) within the radius.
  Matrix<Neighbor> best;
  bool self_join;
  double radius;  // Squared.
  Index self_first;
  Index *firsts, *n_pairs;
  const std::uint8_t* allowed;  // A flag for each row, or null for all.
  double tie;                   // As in IsWorse.
};

struct HashKey {
  std::uint64_t low, high;
};

// Either spans of bytes, or integers.
struct Keys {
  HashKey key;
  const std::uint8_t* bytes;
  const Index *starts, *ends;
  const std::uint64_t* integers;
  bool is_signed;
  std::uint64_t* out;
};

constexpr Index kSignsEach = 60;  // Signs that the classic sketch takes from one polynomial.

// A weight or a counter is two words: a signed 128-bit multiple of 2^-64, the low word first.
struct Count {
  Index n_keys, depth, width;
  const std::uint64_t *hashes, *weights, *coefficients;  // Null weights are all one.
  bool undo;
  Matrix<std::uint64_t> counters;
  bool* overflow;
};

template <class T>
struct TypedKernels {
  Kernel<Draw<T>> normals;
  Kernel<Hadamard<T>> hadamard;
  Kernel<Fold<T>> fold;
  Kernel<Hashed<T>> rademacher, sparse;
  Kernel<Scatter<T>> scatter;
  Kernel<Product<T>> product;
  Kernel<Centre<T, float>> centre32;
  Kernel<Centre<T, double>> centre64;
  Kernel<SparseGram<T>> sparse_gram;
  Kernel<Pairs<Matrix<const T>>> dense_pairs;
  Kernel<Pairs<Csr<T>>> sparse_pairs;
  Kernel<Sift<T>> sift;
  Kernel<Coordinates<T>> coordinates;
  Kernel<Bounded<T>> bounded;
};

struct Kernels {
  Kernel<Draw<std::uint32_t>> words;
  Kernel<Hadamard<float>> short_hadamard;
  Kernel<Hashed<float>> float_rademacher;
  Kernel<Select> select;
  Kernel<Keys> hash_keys;
  Kernel<Count> count_fast, count_classic;
  TypedKernels<float> f32;
  TypedKernels<double> f64;
};

struct CodeKernels;

// One instruction set's kernels.
struct Target {
  const char* name;
  const Kernels* kernels;
  const CodeKernels* codes;
};

// The targets that this processor can run, fastest first, ending with null pointers.
const Target* supported_targets();

}  // namespace lowdim
