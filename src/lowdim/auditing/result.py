"""The result of an audit, and how a tally becomes one."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lowdim._core import distortion
from lowdim._core.arrays.rows import Array
from lowdim._core.results import Result, bound_text
from lowdim.auditing.plot import AuditPlotData, draw_histogram, draw_scatter, figure_of
from lowdim.auditing.tally import BIN_BITS, N_WORST, RatioTally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIDENCE = 0.99  # The chance that a sampled audit's violation_bound holds.
_MOST_BINS = 64  # Bars of a histogram.


class Histogram(NamedTuple):
    """Counts of ratios between edges, as `numpy.histogram` gives them."""

    counts: tuple[int, ...]
    edges: tuple[float, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"counts": list(self.counts), "edges": list(self.edges)}


@dataclass(frozen=True)
class Audit(Result):
    """How far the distances among some rows moved.

    A pair's ratio is its squared distance after, divided by that before; with ``squared=False``,
    its plain distance. With ``preserve="areas"`` it is of areas, and "pair" below means triangle.

    Attributes
    ----------
    min_ratio, max_ratio : float
        The extremes among the pairs that were checked.
    eps : float
        The worst distortion found: the greater of ``1 - min_ratio`` and ``max_ratio - 1``.
    tolerance : float or None
        The ``eps`` that was asked for.
    worst_pair : tuple of int, or None
        The rows with that distortion.
    worst_pairs, worst_ratios : tuple
        The ten worst, worst first.
    n_points : int
    n_pairs : int
        Pairs that were checked and have a ratio.
    n_identical : int
        Pairs of identical rows (or flat triangles) that were met. They have no ratio.
    n_violations : int or None
        Pairs outside 1 ± ``tolerance``, if one was given.
    exhaustive : bool
        Whether every pair was checked.
    violation_bound : float or None
        For a sampled audit: with 99% confidence, at most this share of all pairs lies outside
        ``tolerance``, or if none was given, outside the ``eps`` found.
    histogram : (counts, edges)
        Of all finite ratios, or in a sampled audit, of the uniform part of the sample. It is for
        plots only: ratios are binned as estimated, so one near an edge may be in the next bin.
    evidence : str
        ``"verified"`` if every pair was checked, else ``"sampled"``. This says how much was
        checked, and not what was found.
    passed : bool or None
        Whether no checked pair is outside ``tolerance``; None if none was given.
    squared, preserve
        As given to `audit`.

    Examples
    --------
    >>> import lowdim
    >>> print(lowdim.audit([[0, 0], [3, 4], [6, 0]], [[0], [4], [6]], eps=0.5))
    Checked all 3 pairs among 3 rows: 1 outside eps = 0.5 (failed)
    Worst distortion 0.84, at rows 1 and 2; ratios of squared distances run from 0.16 to 1
    """

    min_ratio: float
    max_ratio: float
    eps: float
    tolerance: float | None
    worst_pair: tuple[int, ...] | None
    worst_pairs: tuple[tuple[int, ...], ...] = field(repr=False)
    worst_ratios: tuple[float, ...] = field(repr=False)
    n_points: int
    n_pairs: int
    n_identical: int
    n_violations: int | None
    exhaustive: bool
    violation_bound: float | None
    histogram: Histogram = field(repr=False)
    evidence: str
    squared: bool
    preserve: str
    # Distances before and after of some random pairs, for plots.
    _scatter: Array = field(repr=False, compare=False)

    @property
    def passed(self) -> bool | None:
        return None if self.n_violations is None else not self.n_violations

    def to_dict(self) -> dict[str, Any]:
        """The fields, and ``passed``, as plain data that is valid JSON.

        Returns
        -------
        dict
            An infinite ratio becomes None.

        Examples
        --------
        >>> import lowdim
        >>> lowdim.audit([[0], [1]], [[0], [2]], eps=0.5).to_dict()["passed"]
        False
        """
        return {**super().to_dict(), "passed": self.passed}

    def __str__(self) -> str:
        unit = distortion.unit(self.preserve)
        n = self.n_pairs + self.n_identical
        scope = f"all {n:,}" if self.exhaustive else f"a sample of {n:,}"
        lines = [f"Checked {scope} {unit}{'' if n == 1 else 's'} among {self.n_points:,} rows"]
        if self.n_identical:
            kind = "flat" if self.preserve == "areas" else "of identical rows"
            lines[0] += f" ({self.n_identical:,} {kind})"
        if self.tolerance is not None:
            outside = f"{self.n_violations:,}" if self.n_violations else "none"
            lines[0] += f": {outside} outside eps = {bound_text(self.tolerance)}"
            lines[0] += " (failed)" * bool(self.n_violations)
        if self.worst_pair is not None:
            *others, last = map(str, self.worst_pair)
            lines.append(
                f"Worst distortion {self.eps:.4g}, at rows {', '.join(others)} and {last}; "
                f"ratios of {distortion.quantity(self.preserve, self.squared)} run from "
                f"{self.min_ratio:.4g} to {self.max_ratio:.4g}"
            )
        if self.violation_bound is not None:
            share = bound_text(100 * self.violation_bound, 3)
            lines.append(
                f"With {CONFIDENCE:.0%} confidence, at most {share}% of all {unit}s lie outside "
                f"eps = {bound_text(self.tolerance or self.eps)}"
            )
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the histogram of ratios, and reduced against original distances.

        Returns
        -------
        matplotlib.figure.Figure
            It needs the extra ``plot``.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> figure = lowdim.reduce(np.eye(100, 2000), eps=0.3).audit.plot()
        >>> figure.savefig("audit.png")
        >>> len(figure.axes)
        2
        """
        panels = [partial(draw, ratios=ratios_of(self)) for draw in (draw_histogram, draw_scatter)]
        return figure_of(panels)  # type: ignore[no-any-return]


def ratios_of(audit: Audit) -> AuditPlotData:
    """What the pictures need of an audit."""
    return AuditPlotData(
        audit.histogram, audit._scatter, audit.tolerance, audit.squared, audit.preserve
    )


def summarise(
    tally: RatioTally,
    n_points: int,
    tolerance: float | None,
    squared: bool,
    scatter: Array,
    bound: float | None = None,
) -> Audit:
    """Turn a tally of squared ratios into an `Audit`. A ``bound`` marks it as sampled."""
    ratios = tally.ratios if squared else np.sqrt(tally.ratios)
    worst = np.argsort(-np.abs(ratios - 1), kind="stable")[:N_WORST]
    pairs = tuple(tuple(rows) for rows in tally.rows[worst].tolist())
    low, high = (float(ratios[0]), float(ratios[-1])) if ratios.size else (1.0, 1.0)
    return Audit(
        min_ratio=low,
        max_ratio=high,
        eps=max(1 - low, high - 1),
        tolerance=tolerance,
        worst_pair=pairs[0] if pairs else None,
        worst_pairs=pairs,
        worst_ratios=tuple(ratios[worst].tolist()),
        n_points=n_points,
        n_pairs=tally.n_checked,
        n_identical=tally.n_identical,
        n_violations=None if tolerance is None else tally.n_outside,
        exhaustive=bound is None,
        violation_bound=bound,
        histogram=_histogram(tally, squared),
        evidence="verified" if bound is None else "sampled",
        squared=squared,
        preserve="areas" if tally.arity == 3 else "distances",
        _scatter=scatter,
    )


def share_bound(n_outside: int, n_drawn: int) -> float:
    """The one-sided Clopper-Pearson bound on a share, from a uniform sample."""
    from scipy import special

    if n_outside >= n_drawn:
        return 1.0
    return float(special.betaincinv(n_outside + 1, n_drawn - n_outside, CONFIDENCE))


def with_part_of_the_risk(audit: Audit, part: float) -> Audit:
    """Widen a sampled audit's bound so that it is wrong with only ``part`` of the usual 1% chance.

    Several attempts can then share that chance. The audit must have found no pair outside.
    """
    if audit.violation_bound is None or audit.violation_bound == 1:
        return audit
    # With none of N outside, the bound is 1 - risk ** (1 / N).
    power = 1 + math.log(part) / math.log(1 - CONFIDENCE)
    return replace(audit, violation_bound=-math.expm1(power * math.log1p(-audit.violation_bound)))


def _histogram(tally: RatioTally, squared: bool) -> Histogram:
    usable = (tally.bins < 1e300) & (tally.counts != 0)
    if not usable.any():
        return Histogram((), ())
    bins = np.clip(tally.bins[usable], tally.ratios[0], tally.ratios[-1])
    low, high = float(bins[0]), float(bins[-1])
    # A width that is a power of two makes each bin a whole number of the tally's.
    least = max((high - low) / (_MOST_BINS - 1), (high or 1) * 2.0**-BIN_BITS, 1e-300)
    width = 2.0 ** math.ceil(math.log2(least))
    first = math.floor(low / width)
    place = (bins // width).astype(np.int64) - first
    counts = np.zeros(place[-1] + 1, np.int64)
    np.add.at(counts, place, tally.counts[usable])
    counts = np.maximum(counts, 0)  # A ratio that was taken out may have been in the next bin.
    edges = (first + np.arange(len(counts) + 1)) * width
    return Histogram(tuple(counts.tolist()), tuple((edges if squared else np.sqrt(edges)).tolist()))
