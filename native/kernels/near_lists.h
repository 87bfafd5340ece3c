// Compares some visiting rows with the members of a group, and keeps each row's nearest.
//
// Both are rounded to bytes about the members' centre, so that far-apart clusters lose no digits.
// By the triangle inequality, a pair's distance is within the two rounding errors of that between
// the bytes. Only the pairs that this cannot rule out get their true distance, in float64. Reading
// the rows limits the speed in small groups, and the products of bytes in large ones.
#pragma once

#include "../list_jobs.h"
#include "byte_dot.h"
#include "pairs.h"

namespace lowdim {
namespace {

constexpr int kTileVisitors = 4, kTilePanels = kLive / 4;  // Whose sums stay in registers.
constexpr int kRowsAhead = 3;                              // That are prefetched.

// The share of an estimate that its bound must reach, for it to choose among centres.
constexpr float kRoughEnough = 0.9f;

// Some points as `scales` times their bytes.
template <int Count>
struct BytePoints {
  alignas(64) float scales[Count], squares[Count], errors[Count];
  std::int32_t starts[Count];  // Of a sum of products with this point.
};

// For each of kTileVisitors rows of words, its sums with each of some panels.
template <int Panels>
LOWDIM_INLINE void tile_products(const std::uint32_t* visitors, const std::int32_t* starts,
                                 const std::uint32_t* panels, Index depth,
                                 U32 (&sums)[kTileVisitors * Panels]) {
  LOWDIM_UNROLL
  for (int at = 0; at < kTileVisitors * Panels; ++at) sums[at] = U32(I32{} + starts[at / Panels]);
  for (Index word = 0; word < depth; ++word) {
    U32 members[Panels];
    LOWDIM_UNROLL
    for (int p = 0; p < Panels; ++p) members[p] = load(panels + (p * depth + word) * kLanes<float>);
    LOWDIM_UNROLL
    for (int v = 0; v < kTileVisitors; ++v) {
      const U32 visitor = in_register(U32{} + visitors[v * depth + word]);
      LOWDIM_UNROLL
      for (int p = 0; p < Panels; ++p)
        sums[v * Panels + p] = add_wide_products(sums[v * Panels + p], members[p], visitor);
    }
  }
}

template <class T>
double true_square(const T* a, double a_factor, const T* b, double b_factor, Index d) {
  if (!a_factor || !b_factor) return a_factor == b_factor ? 0 : 2;
  if (a_factor == b_factor) return squared_distance(a, b, d) * a_factor * a_factor;
  if (a_factor > b_factor) return true_square(b, b_factor, a, a_factor, d);  // Rounds alike.
  F64 even = {}, odd = {};
  auto gap = [&](Index c) {
    return load_doubles(a + c) * a_factor - load_doubles(b + c) * b_factor;
  };
  Index c = 0;
  for (; c + 2 * kLanes<double> <= d; c += 2 * kLanes<double>) {
    const F64 x = gap(c), y = gap(c + kLanes<double>);
    even += x * x, odd += y * y;
  }
  double sum = sum_lanes<double>(even + odd);
  for (; c < d; ++c)
    sum += (a[c] * a_factor - b[c] * b_factor) * (a[c] * a_factor - b[c] * b_factor);
  return sum;
}

LOWDIM_INLINE float reach_of(const NearLists& lists, std::uint32_t row) {
  float reach;
  __atomic_load(lists.reaches + row, &reach, __ATOMIC_RELAXED);
  return reach;
}

// It takes no lock. If another thread is moving the list, it may miss a row, which `offer` finds.
LOWDIM_INLINE bool is_listed(const NearLists& lists, std::uint32_t row, std::uint32_t other) {
  unsigned is_there = 0;
  for (Index at = 0; at < lists.rows.cols; ++at) is_there |= lists.rows[row][at] == other;
  return is_there;
}

void offer(const NearLists& lists, std::uint32_t row, std::uint32_t other, double square) {
  if (const double reach = reach_of(lists, row); square > reach * reach) return;
  while (__atomic_exchange_n(lists.locks + row, 1, __ATOMIC_ACQUIRE)) {
  }
  double* squares = lists.squares[row];
  std::uint32_t* rows = lists.rows[row];
  const Index last = lists.rows.cols - 1;
  auto is_before = [&](Index at) {
    return square < squares[at] || (square == squares[at] && other < rows[at]);
  };
  if (is_before(last) && !is_listed(lists, row, other)) {
    Index at = last;
    for (; at && is_before(at - 1); --at) squares[at] = squares[at - 1], rows[at] = rows[at - 1];
    squares[at] = square, rows[at] = other;
    float reach = float(__builtin_sqrt(squares[last])) * (1 + 0x1p-20f) + 0x1p-100f;
    __atomic_store(lists.reaches + row, &reach, __ATOMIC_RELAXED);
  }
  __atomic_store_n(lists.locks + row, 0, __ATOMIC_RELEASE);
}

// Up to kMostMembers rows, and the visitors that meet them.
template <class T>
struct Group {
  const FillLists<T>& job;
  const FillListsMemory memory;
  const Index d = job.of_members.values.cols;
  const Index depth = (d + kBytes - 1) / kBytes * kLanes<float>;  // Words in a row.
  const float slack = float(d + 64) * 0x1p-24f;  // The rounding of a sum of squares in float32.
  const bool is_mutual = job.meeting == Meeting::kBothWays || job.meeting == Meeting::kOneGroup;
  const bool has_own_rows = is_mutual || job.meeting == Meeting::kOneWay;
  T* const centre = reinterpret_cast<T*>(memory.centre);
  float centre_error = 0;
  const std::uint32_t* rows = nullptr;
  Index size = 0;
  BytePoints<kMostMembers> members;
  alignas(64) float reaches[kMostMembers];  // Of the members' lists, if those are being filled.

  Group(const FillLists<T>& given, void* scratch)
      : job(given), memory(given.of_members.values.cols, scratch) {
    clear(memory.values, 4 * depth);
  }

  // The median of three means, so that one outlier does not move it.
  void find_centre() {
    constexpr int kEach = 2;
    clear(centre, 3 * d);
    for (int at = 0; at < 3 * kEach; ++at) {
      const std::uint32_t row = rows[at * size / (3 * kEach)];
      const T* __restrict in = job.of_members.values[row],
                          share = T(job.of_members.factors[row] / kEach);
      T* __restrict mean = centre + at % 3 * d;
      for (Index c = 0; c < d; ++c) mean[c] += in[c] * share;
    }
    for (Index c = 0; c < d; ++c) {
      const T a = centre[c], b = centre[d + c];
      centre[c] = max(min(a, b), min(max(a, b), centre[2 * d + c]));
    }
    const double rounding = sizeof(T) == 4 ? 0x1p-22 : 0x1p-51;
    centre_error = float(__builtin_sqrt(squared_length(centre, d)) * rounding) + 0x1p-60f;
  }

  template <int Count>
  void round_rows(const ScaledRows<T>& from, const std::uint32_t* numbers, Index count,
                  Index n_known, std::uint32_t* words, BytePoints<Count>& out) const {
    constexpr float kMagic = 0x1.8p23f;  // Adding it leaves a whole number in the lowest bits.
    float* __restrict values = memory.values;
    for (Index r = 0; r < count; ++r, words += depth) {
      const std::uint32_t next = numbers[min(r + kRowsAhead, n_known - 1)];
      for (Index c = 0; c < d; c += 64 / sizeof(T)) __builtin_prefetch(from.values[next] + c);
      __builtin_prefetch(from.values[next] + d - 1), __builtin_prefetch(from.factors + next);
      const T* __restrict in = from.values[numbers[r]], * __restrict middle = centre;
      const T factor = T(from.factors[numbers[r]]);
      for (Index c = 0; c < d; ++c) values[c] = float(in[c] * factor - middle[c]);
      Vec<float> most = splat(0x1p-70f), sums = {}, squares = {}, errors = {};
      for (Index c = 0; c < 4 * depth; c += kLanes<float>) {
        const Vec<float> sizes = magnitudes(load(values + c));
        most = sizes > most ? sizes : most;
      }
      const float inverse = kWideTop / largest_lane(most), scale = 1 / inverse;
      for (Index word = 0; word < depth; word += kLanes<float>) {
        U32 packed = {};
        LOWDIM_UNROLL
        for (int byte = 0; byte < 4; ++byte) {
          const Vec<float> value = load(values + 4 * word + byte * kLanes<float>);
          const Vec<float> shifted = value * inverse + kMagic, level = shifted - kMagic;
          const Vec<float> error = value * inverse - level;
          packed |= (U32(shifted) & 255) << 8 * byte;
          sums += level, squares += level * level, errors += error * error;
        }
        store(words + word, packed);
      }
      const float length = scale * __builtin_sqrtf(sum_lanes<float>(squares));
      out.scales[r] = scale, out.squares[r] = length * length * (1 - slack);
      out.errors[r] = scale * __builtin_sqrtf(sum_lanes<float>(errors)) * (1 + slack) +
                      0x1p-20f * length + centre_error + (factor ? 0 : 1.5f);
      out.starts[r] = wide_start(std::int32_t(sum_lanes<float>(sums)));
    }
  }

  // Rounds the members, and lays their words out in panels, with a member in each lane.
  void admit(const std::uint32_t* numbers, Index count) {
    rows = numbers, size = count;
    for (Index at = 0; is_mutual && at < size; ++at)
      __builtin_prefetch(job.lists.reaches + rows[at]);
    find_centre();
    round_rows(job.of_members, rows, size, size, memory.member_words, members);
    for (Index at = 0; at < size; ++at) reaches[at] = is_mutual ? reach_of(job.lists, rows[at]) : 0;
    for (Index at = size; at % kLanes<float>; ++at) {
      members.scales[at] = members.errors[at] = reaches[at] = 0, members.starts[at] = 0;
      members.squares[at] = __builtin_nanf("");  // It is near no row.
    }
    for (Index first = 0; first < size; first += kLanes<float>) {
      for (Index word = 0; word < depth; word += kLanes<float>) {
        Vec<float> block[kLanes<float>];
        LOWDIM_UNROLL
        for (int l = 0; l < kLanes<float>; ++l)
          block[l] =
              Vec<float>(as_wide_levels(load(memory.member_words + (first + l) * depth + word)));
        transpose(block);
        LOWDIM_UNROLL
        for (int l = 0; l < kLanes<float>; ++l)
          store(memory.panels + first * depth + (word + l) * kLanes<float>, block[l]);
      }
    }
  }

  // Writes the squared distances between the bytes, or a little less, for the visitors from `first`
  // on and the members from `start` to at least `stop`, which is at most a tile further.
  template <int Panels = kTilePanels, int Count>
  void estimate(const BytePoints<Count>& visitors, const std::uint32_t* words, Index first,
                Index start, Index stop) const {
    if constexpr (Panels > 1) {
      if (stop - start <= (Panels - 1) * kLanes<float>)
        return estimate<Panels - 1>(visitors, words, first, start, stop);
    }
    U32 sums[kTileVisitors * Panels];
    tile_products<Panels>(words + first * depth, visitors.starts + first,
                          memory.panels + start * depth, depth, sums);
    LOWDIM_UNROLL
    for (int at = 0; at < kTileVisitors * Panels; ++at) {
      const Index v = first + at / Panels, m = start + at % Panels * kLanes<float>;
      const Vec<float> product = to_floats(I32(sums[at])) * load(members.scales + m);
      store(memory.estimates + v % kMostVisitors * kMostMembers + m,
            load(members.squares + m) + visitors.squares[v] - 2 * visitors.scales[v] * product);
    }
  }

  // A distance within which there are enough members to fill an empty list. Without it, most
  // members would get their true distances, only to be pushed out again.
  float first_reach(const float* estimates, float square, float error) const {
    const Index wanted = job.lists.rows.cols + has_own_rows;
    if (size < 2 * wanted) return __builtin_inff();
    float low = 0, high = 0;
    for (Index at = 0; at < wanted; ++at) high = max(high, estimates[at]);
    for (int round = 0; round < 12; ++round) {
      const float middle = (low + high) / 2;
      Index count = 0;
      for (Index m = 0; m < size; m += kLanes<float>)
        count += __builtin_popcount(lanes_at_least(-load(estimates + m), -middle));
      (count < wanted ? low : high) = middle;
      if (count == wanted) break;
    }
    Vec<float> squares = {}, errors = {};
    for (Index m = 0; m < size; m += kLanes<float>) {
      const auto is_inside = load(estimates + m) <= high;
      const Vec<float> own_square = load(members.squares + m), own_error = load(members.errors + m);
      squares = (is_inside & (own_square > squares)) ? own_square : squares;
      errors = (is_inside & (own_error > errors)) ? own_error : errors;
    }
    const float most = high + 3 * slack * (square + largest_lane(squares));
    return (__builtin_sqrtf(most) + error + largest_lane(errors)) * (1 + 0x1p-20f);
  }

  // Offers one visitor and those of the first `count` members to each other that may be near
  // enough.
  void settle(std::uint32_t row, const float* estimates, float square, float error, Index count) {
    const NearLists& lists = job.lists;
    const double factor = job.of_visitors.factors[row];
    float reach = reach_of(lists, row);
    if (reach == __builtin_inff() && !is_mutual) reach = first_reach(estimates, square, error);
    std::uint16_t near[kMostMembers];
    Index n_near = 0;
    for (Index first = 0; first < count; first += kLanes<float>) {
      const Vec<float> theirs = load(reaches + first);
      const Vec<float> most =
          (theirs > reach ? theirs : splat(reach)) + load(members.errors + first) + error;
      for (unsigned lanes = lanes_at_least(most * most - load(estimates + first), 0); lanes;
           lanes &= lanes - 1)
        near[n_near++] = std::uint16_t(first + __builtin_ctz(lanes));
    }
    for (Index at = 0; at < n_near && near[at] < count; ++at) {
      const Index m = near[at];
      const std::uint32_t other = rows[m];
      if (other == row && has_own_rows) continue;
      const float estimate = __builtin_sqrtf(max(estimates[m], 0.f));
      const float least = estimate - members.errors[m] - error;
      if (job.meeting == Meeting::kCentres && least > kRoughEnough * estimate) {
        offer(lists, row, other, estimates[m]);
        continue;
      }
      const bool for_row = least <= reach && !is_listed(lists, row, other);
      const bool for_other = is_mutual && least <= reaches[m] && !is_listed(lists, other, row);
      if (!for_row && !for_other) continue;
      const double value =
          true_square(job.of_visitors.values[row], factor, job.of_members.values[other],
                      job.of_members.factors[other], d);
      if (for_row) offer(lists, row, other, value), reach = min(reach, reach_of(lists, row));
      if (for_other) offer(lists, other, row, value), reaches[m] = reach_of(lists, other);
    }
  }

  LOWDIM_INLINE void prefetch_list(std::uint32_t row) const {
    const NearLists& lists = job.lists;
    __builtin_prefetch(lists.reaches + row), __builtin_prefetch(lists.rows[row]);
    __builtin_prefetch(lists.rows[row + 1] - 1), __builtin_prefetch(lists.squares[row + 1] - 1);
  }

  void meet_visitors(const std::uint32_t* numbers, Index n_visitors) {
    BytePoints<kMostVisitors> visitors = {};
    for (; n_visitors > 0; numbers += kMostVisitors, n_visitors -= kMostVisitors) {
      const Index count = min<Index>(n_visitors, kMostVisitors);
      round_rows(job.of_visitors, numbers, count, n_visitors, memory.visitor_words, visitors);
      for (Index start = 0; start < size; start += kTilePanels * kLanes<float>) {
        for (Index first = 0; first < count; first += kTileVisitors) {
          for (Index v = first; !start && v < min(count, first + kTileVisitors); ++v)
            prefetch_list(numbers[v]);
          estimate(visitors, memory.visitor_words, first, start, size);
        }
      }
      for (Index v = 0; v < count; ++v) {
        settle(numbers[v], memory.estimates + v * kMostMembers, visitors.squares[v],
               visitors.errors[v], size);
      }
    }
  }

  // Each member meets those before it.
  void meet_each_other() {
    for (Index at = 0; at < size; ++at) prefetch_list(rows[at]);
    for (Index first = 0; first < size; first += kTileVisitors) {
      const Index stop = min(size, first + kTileVisitors);
      for (Index start = 0; start < stop - 1; start += kTilePanels * kLanes<float>)
        estimate(members, memory.member_words, first, start, stop - 1);
      for (Index v = first; v < stop; ++v) {
        settle(rows[v], memory.estimates + v % kMostVisitors * kMostMembers, members.squares[v],
               members.errors[v], v);
        reaches[v] = reach_of(job.lists, rows[v]);
      }
    }
  }
};

template <class T>
void fill_lists(const FillLists<T>& job, Slice slice) {
  Group<T> group(job, slice.scratch);
  for (Index item = slice.begin; item < slice.end; ++item) {
    const Index *task = job.tasks[item], n_visitors = task[1] - task[0];
    if (job.meeting == Meeting::kOneGroup) {
      std::uint32_t rows[kMostMembers];
      Index size = min<Index>(n_visitors, kMostMembers);
      copy(rows, job.visitors + task[0], size);
      for (Index at = task[2]; at < task[3] && size < kMostMembers; ++at) {
        unsigned is_there = 0;
        for (Index v = 0; v < n_visitors; ++v) is_there |= rows[v] == job.members[at];
        rows[size] = job.members[at], size += !is_there;
      }
      if (size) group.admit(rows, size), group.meet_each_other();
      continue;
    }
    const Index n_members = task[3] - task[2],
                n_parts = (n_members + kMostMembers - 1) / kMostMembers;
    for (Index part = 0; part < n_parts; ++part) {
      const Index start = n_members * part / n_parts, stop = n_members * (part + 1) / n_parts;
      group.admit(job.members + task[2] + start, stop - start);
      group.meet_visitors(job.visitors + task[0], n_visitors);
    }
  }
}

}  // namespace
}  // namespace lowdim
