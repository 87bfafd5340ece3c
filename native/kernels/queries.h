// Rounds queries to bytes for products with whole codes, and works out every error that the
// bounds must allow for.
#pragma once

#include "byte_dot.h"
#include "values.h"

namespace lowdim {
namespace {

// Rounds one run of a query's direction. Returns its squared rounding error.
LOWDIM_INLINE float plan_run(const Segment& segment, const Run& run, const float* direction,
                             float beta, std::int32_t* quads, RunPlan& plan, float& dot) {
  constexpr int kMostUnits = 8;
  const Index skipped = (run.first_unit - segment.first_unit) * kUnit;
  const int size = run.n_units * kUnit, count = int(min<Index>(size, segment.count - skipped));
  float values[kMostUnits * kUnit], sizes[kUnit] = {}, most[kUnit] = {};
  copy(values, direction + segment.first + skipped, count);
  clear(values + count, size - count);
  for (int first = 0; first < size; first += kUnit) {
    for (int c = 0; c < kUnit; ++c) {
      sizes[c] += __builtin_fabsf(values[first + c]);
      most[c] = max(most[c], __builtin_fabsf(values[first + c]));
    }
  }
  // A lane's low sum takes the first half of each unit, and its high sum the second.
  float halves[2] = {}, largest = 1e-20f;
  for (int c = 0; c < kUnit; ++c) halves[c / 16] += sizes[c], largest = max(largest, most[c]);
  const int zero = (segment.top + 1) / 2;
  const float room = float(32767 / zero - size / 4 - 1);
  const float factor = min(float(min(127, 16383 / segment.top)) / largest,
                           room / max(largest, max(halves[0], halves[1])));
  std::int32_t rounded[kMostUnits * kUnit], totals[kUnit] = {};
  float errors[kUnit] = {};
  for (int first = 0; first < size; first += kUnit) {
    for (int c = 0; c < kUnit; ++c) {
      const float scaled = values[first + c] * factor;
      const std::int32_t whole = rounded[first + c] = std::int32_t(scaled + 128.5f) - 128;
      totals[c] += whole;
      errors[c] += (scaled - float(whole)) * (scaled - float(whole));
    }
    const std::int32_t* at = rounded + first;
    for (int t = 0; t < 8; ++t) {
      quads[first / 4 + t] =
          std::int32_t((at[t] & 255) | (at[8 + t] & 255) << 8 | (at[16 + t] & 255) << 16 |
                       std::uint32_t(at[24 + t]) << 24);
    }
  }
  std::int32_t sums[2] = {};
  float error = 0;
  for (int c = 0; c < kUnit; ++c) sums[c / 16] += totals[c], error += errors[c];
  plan = {first_sums(zero, sums[0], sums[1]), segment.scale * beta / factor};
  dot += (float(zero) - 0.5f * float(segment.top)) * float(sums[0] + sums[1]) * plan.step;
  return error / factor / factor;
}

// The sure bound is Cauchy and Schwarz's, for the coded and the dropped coordinates apart.
//
// The rotation makes the error of the coded ones point in a random direction, so its product with a
// query is nearly normal, which a calibrated bound uses. The dropped ones keep their sure bound. A
// decoded row also falls short along the true one, by half its relative error squared.
LOWDIM_INLINE void plan_allowances(const FullScan& job, const float* direction, QueryPlan& plan) {
  double variance = 0, energy = 0;
  for (int s = 0; s < job.codes.layout.n_segments; ++s) {
    const Segment& segment = job.codes.layout.segments[s];
    const double part = squared_length(direction + segment.first, segment.count);
    energy += part, variance += job.error_shares ? part * job.error_shares[s] : 0;
  }
  const double kept = __builtin_sqrt(energy), least = max(0.0, kept - job.rotation_error);
  const bool drops = job.codes.layout.n_coordinates < job.queries.exact.cols;
  const float dropped = drops ? plan.beta * float(__builtin_sqrt(max(0.0, 1 - least * least))) : 0;
  auto allowance = [&](double sigmas) {
    const double typical = sigmas * __builtin_sqrt(variance), sure = kept + job.rotation_error;
    return job.error_shares && typical < sure
               ? Allowance{plan.beta * float(typical), dropped, plan.beta / 2}
               : Allowance{plan.beta * float(sure), dropped, 0};
  };
  plan.low = allowance(job.low_sigmas), plan.high = allowance(job.high_sigmas);
}

// A row's error now meets the query less a centre, for which the longest one stands in.
LOWDIM_INLINE void allow_for_cells(const FullScan& job, QueryPlan& plan) {
  const float longest = job.codes.cells.longest, rotation = float(job.rotation_error);
  plan.floor += plan.beta * longest * rotation;
  if (!is_distance(job.codes)) return;
  plan.bias_slack = 4 * (plan.bias_slack + plan.alpha * rotation);
  plan.floor += plan.bias_slack * longest * longest;
  float share = job.error_shares ? 0 : 1;
  for (int s = 0; job.error_shares && s < job.codes.layout.n_segments; ++s)
    share = max(share, job.error_shares[s]);
  auto widen = [&](Allowance& side, double sigmas) {
    const float reach = 2 * plan.alpha * longest;
    const float typical = job.error_shares ? float(sigmas) * __builtin_sqrtf(share) : 1;
    side.kept += reach * min(typical, 1.f), side.shrinkage += typical < 1 ? reach / 2 : 0;
    side.dropped += job.codes.layout.n_coordinates < job.queries.exact.cols ? reach : 0;
  };
  widen(plan.low, job.low_sigmas), widen(plan.high, job.high_sigmas);
}

// Plans for the values of the decoded rows.
void plan_query(const Search& job, const Runs& runs, Index q, QueryPlan& plan, RunPlan* run_plans,
                std::int32_t* quads) {
  const Layout& layout = job.codes.layout;
  const float* direction = job.queries.directions[q];
  plan = {scoring_of(job, q), 0, 0, 0, 0, 0, {}, {}};
  const Index head = layout.head_coordinates;
  const double tail = squared_length(direction + head, layout.n_coordinates - head);
  plan.tail = plan.beta * float(__builtin_sqrt(tail));
  float error = 0;
  for (Index r = 0; r < runs.count; ++r) {
    const Run& run = runs.all[r];
    error += plan_run(layout.segments[run.segment], run, direction, plan.beta,
                      quads + run.first_unit * 8, run_plans[r],
                      r < runs.n_in_head ? plan.head_dot : plan.tail_dot);
  }
  // Beside the query's bytes: the float sum over the runs, and the rotation of the query.
  const float sums = float(runs.count + 64) * 0x1p-22f + float(job.rotation_error);
  plan.rounding = plan.beta * (1.001f * __builtin_sqrtf(error) + sums);
  plan.bias_slack = (__builtin_fabsf(plan.alpha) + 0x1p-16f) * 0x1p-20f;
  plan.floor += plan.beta * job.codes.cells.longest * 0x1p-19f;
}

void plan_queries(const FullScan& job, Slice slice) {
  for (Index q = slice.begin; q < slice.end; ++q) {
    QueryPlan& plan = job.plans[q];
    plan_query(job, job.runs, q, plan, job.run_plans + q * job.runs.count,
               job.quads + q * job.codes.layout.n_units * 8);
    if (job.originals.rows.data) {
      // A row's true length differs from its code's by the rounding of the scale, 2^-13 at most.
      if (is_distance(job.codes)) plan.bias_slack *= 0x1p9f;
      plan_allowances(job, job.queries.directions[q], plan);
      if (has_cells(job.codes)) allow_for_cells(job, plan);
    }
    for (Index part = 0; part < job.n_parts; ++part) {
      Finding& finding = job.findings[q * job.n_parts + part];
      finding.n_waiting = 0;
      finding.limit = limit_for(plan, job.join.stops ? job.join.radius : job.limits[q]);
      for (Index at = 0; at < job.k; ++at) {
        finding.uppers[at] = __builtin_inff();
        finding.best[at] = {__builtin_inf(), kNoRow};
      }
    }
  }
}

}  // namespace
}  // namespace lowdim
