// The views and slices that every kernel's job is made of.
//
// A kernel does items [begin, end) of a job on the calling thread. An item's result never depends
// on how the range was cut, which is why any number of threads gives the same bytes.
#pragma once

#include <cstdint>

namespace lowdim {

using Index = std::int64_t;

struct Slice {
  Index begin, end;
  int worker;     // Which thread this is, for jobs that keep a tally a thread.
  void* scratch;  // This thread's own memory, 64-byte aligned.
};

template <class T>
struct Matrix {
  T* data;
  Index rows, cols, stride;
  __attribute__((always_inline)) T* operator[](Index row) const { return data + row * stride; }
};

// Compressed rows. Indices rise within a row.
template <class T>
struct Csr {
  const Index* indptr;
  const Index* indices;
  const T* data;
  Index rows;
};

// Rows of any real type and layout, as users hold them. Strides are in bytes.
struct AnyRows {
  const char* data;
  Index rows, cols, row_stride, col_stride;
  char kind;  // 'f', 'i' or 'u', as in NumPy; or 'b' for bfloat16.
  int size;
};

struct Neighbor {
  double square;  // Or whatever else ranks rows: less is nearer.
  Index row;
};

// A row that may be a neighbour, with a lower bound on its distance.
struct Waiting {
  float bound;
  std::int32_t place;
};

template <class Job>
using Kernel = void (*)(const Job&, Slice);

}  // namespace lowdim
