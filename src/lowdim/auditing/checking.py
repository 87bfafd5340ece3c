"""Running an audit: of all pairs (or triangles), or of a sample if there are too many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowdim._core import checks, distortion
from lowdim._core.arrays.blocks import CACHED, row_blocks
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.sampling import distinct, uniform_subsets
from lowdim._core.running import progress
from lowdim.auditing import areas
from lowdim.auditing.result import Audit, share_bound, summarise
from lowdim.auditing.sampling import near_pairs
from lowdim.auditing.scan import exact_ratios, scan_all, scan_work
from lowdim.auditing.screening import Isometry
from lowdim.auditing.tally import RatioTally
from lowdim.distances.points import Points

AUTO_WORK = 4e12  # Multiply-adds up to which pairs="auto" checks everything.
AUTO_PAIRS = 200_000  # How many it draws beyond that.
_HELD_BYTES = 2**27  # Memory for the rows that a sample holds while the rest stream past.
_N_SCATTER = 1000  # Pairs in the scatter plot.


class _Preserved(NamedTuple):
    """What differs between auditing the distances of pairs and the areas of triangles."""

    arity: int  # Rows in a pair or a triangle.
    work: Callable[[int, float], float]  # The multiply-adds that checking all of them takes.
    ratios: Callable[[Points, Points, Array], Array]
    suspects: Callable[[Points, int, int], Array]  # Finds those that are likeliest to fail.
    draws_per_search: int  # Suspects are sought around one row for every so many uniform draws.


_PRESERVED = {
    "distances": _Preserved(2, scan_work, exact_ratios, near_pairs, 4),
    "areas": _Preserved(3, areas.areas_work, areas.area_ratios, areas.thin_triangles, 100),
}


class AuditSettings(NamedTuple):
    """The arguments of `lowdim.audit`, which `checked_settings` has validated."""

    eps: float | None
    pairs: str | int = "all"
    squared: bool = True
    seed: int = 0
    preserve: str = "distances"

    def sample_size(self, n_points: int, pair_cost: float) -> int | None:
        """How many pairs to draw, or None to check all. ``pair_cost`` is in multiply-adds."""
        kind = _PRESERVED[self.preserve]
        affordable = kind.work(n_points, pair_cost) <= AUTO_WORK
        if self.pairs == "all" or (self.pairs == "auto" and affordable):
            return None
        count = AUTO_PAIRS if isinstance(self.pairs, str) else self.pairs
        if 2 * count >= math.comb(n_points, kind.arity):
            return None
        checks.fits_in_memory(f"a sample of {count:,}", 128 * count, "check 'all' instead")
        return count

    def run(self, x: Points, y: Points, isometry: Isometry | None = None) -> Audit:
        """Audit ``y`` against ``x``. If it is ``x`` rotated, give the rotation to save time."""
        count = self.sample_size(x.n, x.cost() + y.cost())
        if count is None and self.preserve == "distances":
            return self.summarise(x, y, scan_all(x, y, self.tally(), isometry))
        if count is None:
            return self.summarise(x, y, areas.scan_all_areas(x, y, self.tally()))
        uniform = uniform_subsets(x.n, _PRESERVED[self.preserve].arity, count, self.seed)
        return self.run_sample(x, y, uniform, np.arange(x.n), x.n)

    def tally(self) -> RatioTally:
        return RatioTally(
            distortion.band(self.eps, self.squared), arity=_PRESERVED[self.preserve].arity
        )

    def summarise(self, x: Points, y: Points, tally: RatioTally) -> Audit:
        """The result, from a tally that has seen every pair."""
        return summarise(tally, x.n, self.eps, self.squared, scatter(x, y, self.seed))

    def run_sample(self, x: Points, y: Points, uniform: Array, numbers: Array, n: int) -> Audit:
        """Check the ``uniform`` pairs, and those that are likeliest to fail.

        ``x`` and ``y`` may hold only some of the ``n`` rows; ``numbers`` says which.
        """
        kind, tally = _PRESERVED[self.preserve], self.tally()
        n_searched = len(uniform) // kind.draws_per_search + 1
        near = [kind.suspects(points, n_searched, self.seed) for points in (x, y)]
        suspects = distinct(np.concatenate([uniform, *near]))[len(uniform) :]

        def add(subsets: Array, binned: bool) -> None:
            for block in row_blocks(subsets, CACHED):
                some = subsets[block]
                tally.add(numbers[some], kind.ratios(x, y, some), binned=binned)
                advance(len(some))

        with progress.stage("Checking a sample", len(uniform) + len(suspects)) as advance:
            add(uniform, binned=True)
            bound = share_bound(tally.n_outside, len(uniform))  # Suspects would bias it.
            add(suspects, binned=False)
        return summarise(tally, n, self.eps, self.squared, scatter(x, y, self.seed), bound)


class RowSample:
    """Pairs drawn before a file is read, so that one pass can keep the ``rows`` that they need."""

    def __init__(self, check: AuditSettings, n_points: int, row_bytes: float) -> None:
        arity = _PRESERVED[check.preserve].arity
        count = check.pairs
        if isinstance(count, str):
            count = max(1, min(AUTO_PAIRS, int(_HELD_BYTES / (arity * row_bytes))))
        checks.fits_in_memory(
            f"a sample of {count:,}", 2 * min(n_points, arity * count) * row_bytes
        )
        drawn = uniform_subsets(n_points, arity, count, check.seed)
        self.rows, places = np.unique(drawn, return_inverse=True)
        self._check, self._uniform, self._n = check, places.reshape(drawn.shape), n_points

    def audit(self, X: Rows, Y: Rows) -> Audit:
        """Audit from the sample's rows, before and after."""
        return self._check.run_sample(Points(X), Points(Y, "Y"), self._uniform, self.rows, self._n)


def scatter(x: Points, y: Points, seed: int) -> Array:
    """The distances before and after of some random pairs."""
    i, j = uniform_subsets(x.n, 2, _N_SCATTER, seed).T
    return np.array([points.squares(i, j).roots() for points in (x, y)])


def checked_settings(
    eps: float | None, pairs: object, squared: bool, seed: int, preserve: str, name: str = "pairs"
) -> AuditSettings:
    """Validate users' arguments. ``name`` is what they call ``pairs``; verify may be "none"."""
    words = ("auto", "all", "none") if name == "verify" else ("auto", "all")
    if isinstance(pairs, str) and pairs not in words:
        raise ValueError(f"{name} must be {', '.join(map(repr, words))} or a count, got {pairs!r}")
    preserve, squared = distortion.check_target(preserve, squared)
    return AuditSettings(
        None if eps is None else checks.positive("eps", eps),
        pairs if isinstance(pairs, str) else checks.count(name, pairs),
        squared,
        checks.seed(seed),
        preserve,
    )
