// The job that fills each row's list of its nearest rows, by comparing groups of rows.
#pragma once

#include "search_jobs.h"

namespace lowdim {

constexpr int kMostMembers = 512;  // That are rounded together, about one centre.
constexpr int kMostVisitors = 32;  // That meet those members together.

// A point is a row times its factor. A factor of 0 marks a row that has no direction: its squared
// distance is 0 from other such rows, and 2 from all the rest.
template <class T>
struct ScaledRows {
  Matrix<const T> values;
  const double* factors;
};

// For each row, the nearest that it has met, by squared distance and then by number. An empty place
// has an infinite square.
struct NearLists {
  Matrix<double> squares;
  Matrix<std::uint32_t> rows;
  float* reaches;  // The distance in the last place, rounded up.
  std::uint8_t* locks;
};

enum class Meeting {
  kQueries,   // Visitors list members, which are rows of another matrix.
  kCentres,   // The same, but a distance between bytes stands for the true one if it is as good.
  kOneWay,    // As kQueries within one matrix, where no row lists itself.
  kBothWays,  // Members list visitors too.
  kOneGroup   // The visitors and the first members are one group, of which all list each other.
};

// An item is a row of `tasks`: where some visitors start and stop, and where some distinct members
// do. A list ends up with the nearest of all rows that it met, in whatever order the tasks ran.
template <class T>
struct FillLists {
  ScaledRows<T> of_visitors, of_members;
  const std::uint32_t *visitors, *members;
  Matrix<const Index> tasks;
  Meeting meeting;
  NearLists lists;
};

struct FillListsMemory : Scratch {
  double* centre;
  float *values, *estimates;
  std::uint32_t *member_words, *panels, *visitor_words;

  LOWDIM_SHARED FillListsMemory(Index d, void* memory) : Scratch{static_cast<char*>(memory)} {
    const Index padded = (d + kRoundedPad - 1) / kRoundedPad * kRoundedPad;
    take(centre, 3 * padded), take(values, padded), take(estimates, kMostVisitors * kMostMembers);
    take(member_words, kMostMembers * padded / 4), take(panels, kMostMembers * padded / 4);
    take(visitor_words, kMostVisitors * padded / 4);
  }
};

}  // namespace lowdim
