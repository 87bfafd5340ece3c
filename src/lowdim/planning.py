"""Choose the dimension: the least k at which the union bound over all pairs is at most delta.

A pair's "ratio" is its squared distance after projecting over that before. Its distribution, or
"law", depends on the method alone, so a plan needs no data. docs/guarantees.md lists the laws.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lowdim._core import checks, distortion
from lowdim._core.arrays.rows import Array
from lowdim._core.results import Result, bound_text
from lowdim.catalogs.projection_methods import METHODS
from lowdim.theory import tails

EVIDENCE: dict[str, str] = {name: method.evidence for name, method in METHODS.items()}
ROTATIONS = tuple(name for name, method in METHODS.items() if method.law == "beta")
_WIDE = 2**18  # Values in a row. From here on, the rounds of hadamard leave the cache.
_LARGEST_K = 2**53  # Dimensions. Beyond this, float64 cannot tell one k from the next.


@dataclass(frozen=True)
class Plan(Result):
    """A dimension, and the guarantee that it gives.

    Attributes
    ----------
    n_components : int
        The dimension after projecting.
    eps : float
        Every ratio of distances, after over before, lies within 1 ± eps, except with ``delta``.
    delta : float
        The probability that any ratio falls outside.
    method : str
        The kind of projection.
    evidence : str
        ``"proven"`` by a theorem, or ``"calibrated"``: the method is tested to behave as planned.
    n_points, n_features, squared, preserve
        As given to `plan`.
    note : str or None
        What is possible instead, if this plan does not make the vectors smaller.

    Examples
    --------
    >>> import lowdim
    >>> planned = lowdim.plan(10_000, 12_288, eps=0.2)
    >>> planned.n_components, planned.method, planned.evidence
    (1835, 'hadamard', 'calibrated')
    """

    n_components: int
    eps: float
    delta: float
    method: str
    evidence: str
    n_points: int
    n_features: int | None
    squared: bool
    preserve: str
    note: str | None = None

    def __str__(self) -> str:
        start = "" if self.n_features is None else f"{self.n_features:,} -> "
        return (
            f"{start}{self.n_components:,} dimensions by {self.method}: all "
            f"{distortion.quantity(self.preserve, self.squared)} among {self.n_points:,} points "
            f"stay within 1 ± {bound_text(self.eps)}, except with probability {self.delta:g} "
            f"({self.evidence})"
            + (f"\n{self.note}" if self.note else "")
            + (f"\nNote: {hint}" if (hint := compress_hint(self, self.n_components)) else "")
            + (f"\nNote: {hint}" if (hint := speed_hint(self)) else "")
        )


def compress_hint(planned: Plan, n_components: int) -> str | None:
    """What to say if keeping so many dimensions saves less than half."""
    if (
        planned.n_features is None
        or 2 * n_components <= planned.n_features
        or planned.preserve != "distances"
    ):
        return None
    return "this saves less than half; for dense rows, compress keeps an eps in far fewer bytes"


def speed_hint(planned: Plan) -> str | None:
    """What to say if another method would be several times as fast."""
    d, is_plain = planned.n_features or 0, planned.preserve == "distances"
    if planned.method == "hadamard" and is_plain and d >= max(_WIDE, 64 * planned.n_components):
        return "for rows this wide, the method block_hadamard is several times as fast"
    return None


def plan(
    n_points: int,
    n_features: int | None = None,
    *,
    eps: float | None = None,
    n_components: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    squared: bool = True,
    preserve: str = "distances",
) -> Plan:
    """Find the least dimension that keeps ``eps``, or the least eps that a dimension keeps.

    Parameters
    ----------
    n_points : int
        How many points the guarantee covers.
    n_features : int, optional
        Their dimension now. The orthonormal and hadamard methods need it.
    eps : float, optional
        Every ratio of distances, after over before, is to lie within 1 ± eps. Between 0 and 1.
    n_components : int, optional
        The dimension after projecting. Give this or ``eps``, and the plan gives the other. The eps
        of a very small dimension can be 1 or more, and then bounds stretching only.
    delta : float
        The allowed probability that any pair falls outside 1 ± eps.
    method : str
        ``"auto"``, or a method of `projection`.
        ``"auto"`` is hadamard if ``n_features`` is given, and gaussian if not.
    squared : bool
        Whether ``eps`` bounds squared or plain distances.
    preserve : {"distances", "areas"}
        With ``"areas"``, ``eps`` bounds the area of every triangle.

    Returns
    -------
    Plan
        With both ``n_components`` and ``eps``.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.plan(10_000, 12_288, eps=0.2).n_components
    1835
    >>> round(lowdim.plan(10_000, n_components=2206).eps, 3)
    0.2
    """
    n_points = checks.count("n_points", n_points, maximum=10**18)
    if n_features is not None:
        n_features = checks.count("n_features", n_features)
    if (eps is None) == (n_components is None):
        raise ValueError(
            f"give either eps or n_components, got eps={eps} and n_components={n_components}"
        )
    delta = checks.fraction("delta", delta)
    preserve, squared = distortion.check_target(preserve, squared)
    if checks.choice("method", method, ("auto", *EVIDENCE)) == "auto":
        method = "gaussian" if n_features is None else "hadamard"
    if method in ROTATIONS and n_features is None:
        raise ValueError(f"method {method!r} needs n_features, the dimension before projecting")
    law = _Law(method, n_points, n_features or 0, delta, squared, preserve)

    if eps is not None:
        eps = checks.fraction("eps", eps)
        k = law.least_k(eps)
    else:
        k = checks.count("n_components", n_components, minimum=law.fewest, maximum=law.most)
        eps = law.least_eps(k)
    note = law.alternatives(k, eps) if n_features is not None and k >= n_features else None
    return Plan(
        k, eps, delta, method, EVIDENCE[method], n_points, n_features, squared, preserve, note
    )


@dataclass(frozen=True)
class _Law:
    """The union bound for ``n`` points in ``d`` dimensions, under one method's law."""

    method: str
    n: int
    d: int
    delta: float
    squared: bool
    preserve: str

    def __post_init__(self) -> None:
        if self.preserve == "areas" and not METHODS[self.method].keeps_areas:
            raise ValueError(
                f"method {self.method!r} has no law for areas; use gaussian or hadamard"
            )
        if self.preserve == "areas" and self.d == 1:
            raise ValueError("areas need n_features of at least 2, got 1")

    @property
    def fewest(self) -> int:
        return 2 if self.preserve == "areas" else 1

    @property
    def most(self) -> int:
        return self.d if self.method in ROTATIONS else _LARGEST_K

    def outside(self, k: int, low: Array | float, high: float) -> Array:
        # A squared length is Gamma(k/2) / (k/2); an area is Gamma(k - 1) / k.
        areas = self.preserve == "areas"
        weight = 1.0 if areas else 0.5
        shape = weight * k - areas
        if METHODS[self.method].law == "signs":
            return tails.signs_outside(float(k), low, high)
        if self.method in ROTATIONS:
            share = k / self.d
            return tails.beta_outside(shape, weight * (self.d - k), low * share, high * share)
        return tails.gamma_outside(shape, low * weight * k, high * weight * k)

    def holds(self, k: int, eps: float) -> bool:
        # Too few points for one pair are planned as one pair, so that the map is still of use.
        events = max(1, math.comb(self.n, self.fewest + 1))
        return events * float(self.outside(k, *distortion.band(eps, self.squared))) <= self.delta

    def least_k(self, eps: float) -> int:
        k = self.fewest
        while not self.holds(k, eps):
            if k == self.most:
                raise ValueError(f"eps={eps} would need more than {self.most:,} dimensions")
            k = min(2 * k, self.most)
        return least_that(lambda k: self.holds(k, eps), max(self.fewest, k // 2), k)

    def least_eps(self, k: int) -> float:
        if self.holds(k, 0.0):
            return 0.0
        fails, works = 0.0, 1.0
        while not self.holds(k, works):
            fails, works = works, 2 * works
        while works - fails > 1e-12 * works:
            middle = (fails + works) / 2
            fails, works = (fails, middle) if self.holds(k, middle) else (middle, works)
        return works

    def alternatives(self, k: int, eps: float) -> str:
        ways = []
        if self.method not in ROTATIONS and eps < 1:
            rotated = replace(self, method="orthonormal").least_k(eps)
            if rotated < self.d:
                ways.append(f"method 'orthonormal' or 'hadamard' needs only {rotated:,}")
        if (half := self.d // 2) >= self.fewest:
            ways.append(f"{half:,} dimensions would give eps = {self.least_eps(half):.3g}")
        ways.append("shrink looks for the least dimension that given data need")
        return (
            f"{self.method} needs {k:,} dimensions for eps = {eps:.4g}, no fewer than the "
            f"{self.d:,} that the data have; " + "; ".join(ways)
        )


def least_that(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The least number from ``low`` to ``high`` that passes a monotone test; ``high`` must pass."""
    return min(high, low + bisect.bisect_left(range(low, high), True, key=holds))


def ratio_cdf(planned: Plan, ratios: Array) -> Array:
    """The CDF of the plan's law at these ratios. Matrices of signs follow χ² closely."""
    method = "gaussian" if METHODS[planned.method].law == "signs" else planned.method
    law = _Law(method, 2, planned.n_features or 0, planned.delta, True, planned.preserve)
    return law.outside(planned.n_components, ratios if planned.squared else ratios**2, np.inf)
