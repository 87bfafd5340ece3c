"""Running statistics of an audit's ratios. Tallies of disjoint sets of pairs can be merged."""

import math
from dataclasses import dataclass, field

import numpy as np

from lowdim import _native
from lowdim._core.arrays.rows import Array

N_WORST = 10  # The worst pairs that an audit lists.
BIN_BITS = 23 - _native.BIN_SHIFT  # A bin is a ratio cut to this many bits after the leading one.


def bins_of(ratios: Array) -> Array:
    """The lower edge of each ratio's bin in the histogram."""
    return (ratios.view(np.int64) >> (52 - BIN_BITS) << (52 - BIN_BITS)).view(np.float64)


@dataclass
class RatioTally:
    """Counts, a fine histogram, and the ``keep`` least and greatest ratios with their rows."""

    band: tuple[float, float]  # The least and greatest ratio that eps allows.
    keep: int = N_WORST
    arity: int = 2  # Rows that make one ratio.
    # Ratios inside this band matter less, so fewer of them are kept: ``spare`` a side.
    safe_band: tuple[float, float] = (math.inf, -math.inf)
    spare: int = N_WORST
    # A ratio between these two is not extreme enough to be kept. They only ever move apart.
    entry_limits: tuple[float, float] = (math.inf, -math.inf)
    n_checked: int = 0
    n_identical: int = 0
    n_outside: int = 0
    bins: Array = field(default_factory=lambda: np.empty(0))
    counts: Array = field(default_factory=lambda: np.empty(0, np.int64))
    ratios: Array = field(default_factory=lambda: np.empty(0))  # Those kept, in ascending order.
    rows: Array = field(init=False)

    def __post_init__(self) -> None:
        self.rows = np.empty((0, self.arity), np.int64)

    def add(self, rows: Array, ratios: Array, *, binned: bool = True) -> None:
        """Take exact ratios. NaN stands for 0/0: rows that were identical, and still are."""
        defined = ~np.isnan(ratios)
        self.n_identical += len(ratios) - int(defined.sum())
        rows, ratios = rows[defined], ratios[defined]
        self.n_checked += len(ratios)
        self.n_outside += int(((ratios < self.band[0]) | (ratios > self.band[1])).sum())
        self._keep(rows, ratios)
        if binned:
            self.add_bins(*np.unique(bins_of(ratios[np.isfinite(ratios)]), return_counts=True))

    def add_bins(self, bins: Array, counts: Array) -> None:
        self.bins, place = np.unique(np.concatenate([self.bins, bins]), return_inverse=True)
        total = np.zeros(len(self.bins), np.int64)
        np.add.at(total, place, np.concatenate([self.counts, counts]))
        self.counts = total

    def merge(self, other: "RatioTally") -> None:
        self.n_checked += other.n_checked
        self.n_identical += other.n_identical
        self.n_outside += other.n_outside
        self.add_bins(other.bins, other.counts)
        self._keep(other.rows, other.ratios)

    def forget(self, pairs: Array) -> bool:
        """Drop the kept ratios that a mask marks. Tells whether the extremes are still known."""
        low, high = self.entry_limits
        self.rows, self.ratios = self.rows[~pairs], self.ratios[~pairs]
        known = min(np.count_nonzero(self.ratios <= low), np.count_nonzero(self.ratios >= high))
        return bool(known >= N_WORST or low == math.inf)

    def _keep(self, rows: Array, ratios: Array) -> None:
        low, high = self.entry_limits
        entering = (ratios < low) | (ratios > high)
        rows = np.concatenate([self.rows, rows[entering]])
        ratios = np.concatenate([self.ratios, ratios[entering]])
        order = np.argsort(ratios, kind="stable")
        if len(order) > 2 * self.keep:
            order = np.concatenate([order[: self.keep], order[-self.keep :]])
        ranked = ratios[order]
        safe = ranked[(ranked >= self.safe_band[0]) & (ranked <= self.safe_band[1])]
        for values, rank in ((ranked, self.keep), (safe, self.spare)):
            if len(values) >= 2 * rank:
                low, high = min(low, float(values[rank - 1])), max(high, float(values[-rank]))
        order = order[(ranked <= low) | (ranked >= high)]
        self.rows, self.ratios = rows.take(order, axis=0), ratios[order]
        self.entry_limits = (low, high)
