// Fills the dispatch table for the instruction set that this file is being compiled for.
//
// Kernels live in an unnamed namespace and call no inline function of the standard library: the
// linker keeps one copy of such a function, and might give AVX-512 code to the baseline.
#include "dispatch.h"
#include "kernels/bounded.h"
#include "kernels/centre.h"
#include "kernels/coordinates.h"
#include "kernels/fold.h"
#include "kernels/hadamard.h"
#include "kernels/normals.h"
#include "kernels/pairs.h"
#include "kernels/philox.h"
#include "kernels/product.h"
#include "kernels/rademacher.h"
#include "kernels/select.h"
#include "kernels/short_hadamard.h"
#include "kernels/sift.h"
#include "kernels/sign_tables.h"
#include "kernels/sketch.h"
#include "kernels/sparse.h"

namespace lowdim {
namespace {

template <class T>
constexpr TypedKernels<T> kTyped = {
    normals<T>,     hadamard<T>,     fold<T>,          rademacher<T>,     sparse<T>,
    scatter<T>,     product<T>,      centre<T, float>, centre<T, double>, sparse_gram<T>,
    dense_pairs<T>, sparse_pairs<T>, sift<T>,          coordinates<T>,    bounded<T>,
};

}  // namespace

extern const Kernels LOWDIM_TARGET;
const Kernels LOWDIM_TARGET = {words,         short_hadamard, float_rademacher,
                               select_near,   hash_keys,      count_fast,
                               count_classic, kTyped<float>,  kTyped<double>};

}  // namespace lowdim
