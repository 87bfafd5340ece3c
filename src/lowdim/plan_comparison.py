"""Every method's plan beside the textbook dimensions and the lower bounds."""

import math
from dataclasses import dataclass
from typing import Any

from lowdim import theory
from lowdim._core import distortion
from lowdim._core.results import Result
from lowdim.catalogs.projection_methods import METHODS
from lowdim.planning import ROTATIONS, Plan, least_that, plan

LOWER_BOUND = "lower bound"


@dataclass(frozen=True)
class RequiredDimension(Result):
    name: str
    n_components: int
    evidence: str

    def __str__(self) -> str:
        return f"{self.name:<32}{self.n_components:>12,}  {self.evidence}"


@dataclass(frozen=True)
class PlanComparison(Result):
    plan: Plan
    entries: tuple[RequiredDimension, ...]

    def __str__(self) -> str:
        return "\n".join(
            [str(self.plan), "", f"{'':<32}{'dimensions':>12}", *map(str, self.entries)]
        )


def compare_plans(like: Plan) -> PlanComparison:
    if not 0 < like.eps < 1:
        raise ValueError(
            f"plans are compared at an eps between 0 and 1, and this one has {like.eps:.3g}"
        )
    return PlanComparison(like, tuple(entries_at(like, like.eps)))


def replanned(like: Plan, **changes: Any) -> Plan:
    """A plan with the settings of ``like``, for the eps or n_components among ``changes``."""
    settings = {name: getattr(like, name) for name in ("delta", "method", "squared", "preserve")}
    return plan(like.n_points, like.n_features, **settings | changes)


def entries_at(like: Plan, eps: float) -> list[RequiredDimension]:
    """The dimension by each method and formula at ``eps``, with the settings of ``like``."""
    n, d, areas = like.n_points, like.n_features, like.preserve == "areas"
    entries = [
        RequiredDimension(name, replanned(like, eps=eps, method=name).n_components, method.evidence)
        for name, method in METHODS.items()
        if (d or name not in ROTATIONS) and (method.keeps_areas or not areas)
    ]
    if areas:  # The textbook figures and the lower bounds are about distances.
        return entries
    low, high = distortion.band(eps, like.squared)
    inner = min(1 - low, high - 1)  # The widest 1 ± eps inside [low, high].
    even = (high - low) / (high + low)  # The 1 ± eps that is a multiple of [low, high].
    entries += [
        RequiredDimension(
            "Dasgupta-Gupta (scikit-learn)",
            int(theory.dasgupta_gupta_dimension(n, inner)),
            "textbook",
        ),
        RequiredDimension("signs, at even odds", int(theory.sign_dimension(n, inner)), "textbook"),
    ]
    if n == 1:
        return entries
    # Hard data: the corners of a simplex, or the origin and axes, as many as fit in d dimensions.
    m = min(n, d + 1) if d else n
    packing = int(theory.packing_lower_bound(m, math.sqrt(high / low) - 1))
    rank = int(theory.rank_lower_bound(m - 1, min(1, 2 * even / (1 - even))))
    width = d or 2**53

    def possible(k: int) -> bool:
        return bool(theory.optimal_failure_probability(width, k, even) <= like.delta)

    return [
        *entries,
        RequiredDimension(
            "any random linear map, one pair",
            least_that(possible, 1, entries[0].n_components if d is None else d),
            LOWER_BOUND,
        ),
        RequiredDimension("any map of the hardest data", max(packing, rank), LOWER_BOUND),
    ]
