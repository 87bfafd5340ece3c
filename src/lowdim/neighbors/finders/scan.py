"""Close pairs by an exact scan: of dense rows rounded to bytes, of sparse ones by their columns."""

import math
from collections.abc import Iterator

import numpy as np

from lowdim._core.arrays.blocks import LARGE, batches, block_size
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim._core.running.forking import cached_property
from lowdim.coding.codec import TAIL_SHARE, UNIT
from lowdim.distances import metrics
from lowdim.neighbors.finders.base import BYTE_COST, Offer, PairFinder, PairSample
from lowdim.search.brute_force import PAIR_OVERHEAD
from lowdim.search.byte_scan import ByteScan, head_directions
from lowdim.search.postings import InvertedIndex
from lowdim.search.radius import Pairs, RadiusQuery

_FIRST_SLAB = 256  # Rows. Slabs start small, so that the rows of a cluster are soon full.
_LEAST_STRIP = 2048  # Rows. Scanning so many costs a query about as much as reading it does.
# A bound from bytes is off by about this share of the rows' mean squared distance from their mean.
_LOOSENESS = 0.12
# The scan can stop after the leading directions if the share of the variance that they leave out
# is this much below the cosine of a pair at the radius.
_HEAD_MARGIN = 0.32


class ScanJoin(PairFinder):
    """Exact. It indexes a slab of rows at a time, and searches it with all later rows as queries.

    Given their leading principal ``directions``, the scan can mostly stop after those.
    """

    def __init__(self, sample: PairSample, directions: Array | None = None) -> None:
        super().__init__(sample)
        self._directions = directions

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer | None:
        return Offer(*scan_with_cost(sample))

    def pairs(
        self, order: Array, query: RadiusQuery, among: Array | None = None
    ) -> Iterator[Pairs]:
        """``among`` is a mask of the places that may be found."""
        (stops, most, counts), rows = query, self.rows
        places = np.arange(stops.max(initial=0))
        places = places if among is None else places[among[: len(places)]]
        n_pairs = float(np.searchsorted(places, stops).sum())
        with progress.stage("Comparing rows", n_pairs) as advance:
            for slab, nearby in self._slabs(order, places, most):
                asking = nearby[(stops[nearby] > slab[0]) & (counts[nearby] < most)]
                if not asking.size:
                    continue
                index = self._index(order[slab])
                for some in rows.in_blocks(asking):
                    part = RadiusQuery(np.searchsorted(slab, stops[some]), most, counts[some])
                    a, b, distances = index.within(rows.prepared(order[some]), self.radius, part)
                    i, j, counts[some] = order[some[a]], order[slab[b]], part.counts
                    # In a unit that is too large for them, distinct rows can seem to be equal.
                    yield Pairs(i, j, distances) if rows.in_one_unit else self._checked(i, j)
                    advance(float(part.stops.sum()))

    def _slabs(self, order: Array, places: Array, most: int) -> Iterator[tuple[Array, Array]]:
        """Each slab's places, rising, and the places of the rows that may be near one of them."""
        for strip, nearby in self._strips(order, places):
            largest = (
                len(strip) if self.rows.sparse else block_size(self.rows.n_features, 1.5 * LARGE)
            )
            size = _FIRST_SLAB if max(most, _LEAST_STRIP) < len(strip) else largest
            while len(strip):
                yield strip[:size], nearby
                strip, size = strip[size:], min(8 * size, largest)

    def _strips(self, order: Array, places: Array) -> Iterator[tuple[Array, Array]]:
        """Likewise for parts of any size. This scan knows nothing of where rows lie."""
        yield places, np.arange(len(order))

    def _index(self, numbers: Array) -> InvertedIndex | ByteScan:
        rows, X = self.rows, self.rows.prepared(numbers)
        if rows.sparse:
            return InvertedIndex(X, rows.metric, rows.largest)
        return ByteScan(X, "euclidean", self._directions, rows.largest)


class StripJoin(ScanJoin):
    """Exact. It suits dense rows that are spread far along one direction, as drifting rows are.

    Rows within the radius are no farther apart than that along ``axis``, a unit vector. So rows are
    sorted along it and cut into strips, and a strip is searched only by the rows in or beside it.
    ``share`` is the share of all pairs that are that close along the axis.
    """

    def __init__(
        self, sample: PairSample, axis: Array, share: float, directions: Array | None = None
    ) -> None:
        super().__init__(sample, directions)
        self._axis, self._share = axis, share
        self._exponent = math.frexp(self.rows.largest)[1]
        # The radius in the unit of the positions, with room for their rounding.
        self._reach = self._scaled(self.radius) * (1 + 1e-9) + len(axis) ** 1.5 * 2.0**-50

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer | None:
        if not (sample.axes and sample.axes.shares.size):
            return None
        finder = cls(sample, sample.axes.directions[:, 0], 1.0)
        positions = np.sort(finder._project(sample.rows.prepared(sample.sampled)))
        ends = np.searchsorted(positions, positions + finder._reach, "right")
        n = len(positions)
        share = float((ends - np.arange(1, n + 1)).sum() / math.comb(n, 2))
        scanned = share + max(share, _LEAST_STRIP / sample.n)
        cost, scan = scan_with_cost(sample, scanned)
        cost += 200 * sample.n * sample.rows.n_features  # For the positions.
        return Offer(cost, cls(sample, finder._axis, share, scan._directions))

    def _strips(self, order: Array, places: Array) -> Iterator[tuple[Array, Array]]:
        positions = self._positions[order]
        ranked = np.argsort(positions)
        rising, places = positions[ranked], places[np.argsort(positions[places], kind="stable")]
        size = max(_LEAST_STRIP, int(self._share * len(places)))
        for strip in (places[batch] for batch in batches(len(places), size)):
            first = np.searchsorted(rising, positions[strip[0]] - self._reach, "left")
            end = np.searchsorted(rising, positions[strip[-1]] + self._reach, "right")
            yield np.sort(strip), np.sort(ranked[first:end])

    @cached_property
    def _positions(self) -> Array:
        rows = self.rows
        return rows.each_row(
            "Sorting the rows",
            lambda X: self._project(metrics.prepared(X, rows.metric)),
            np.empty(rows.n_rows),
        )

    def _project(self, X: Array) -> Array:
        return np.asarray(np.einsum("ij,j->i", self._scaled(X), self._axis))

    def _scaled(self, values: Array | float) -> Array:
        """In a unit in which no value of a row is above 1."""
        with np.errstate(over="ignore"):
            return np.asarray(np.ldexp(np.asarray(values, np.float64), -self._exponent))


def scan_with_cost(sample: PairSample, scanned: float = 1.0) -> tuple[float, ScanJoin]:
    """The cost of scanning a share of all pairs, and the scan that is tuned to these rows."""
    n, d, n_pairs = sample.n, sample.rows.n_features, scanned * sample.n_pairs
    if sample.rows.sparse:
        cost = n_pairs * (sample.tile_cost - PAIR_OVERHEAD / 2) + 1000 * n * sample.entries
        return cost, ScanJoin(sample)
    with np.errstate(all="ignore"):
        squares = (sample.distances / sample.radius) ** 2
        # The rows' mean squared distance from their mean, in squared radii.
        spread = float(np.nan_to_num(np.mean(np.minimum(squares, 1e300 / len(squares))) / 2))
        n_checked = min(1, scanned) * sample.n_candidates(squares <= 1 + _LOOSENESS * spread)
    directions, cosine = None, 1 - 0.5 / max(spread, 1e-9)
    if sample.axes:
        directions = head_directions(sample.axes, max(TAIL_SHARE, cosine - _HEAD_MARGIN))
    n_bytes = -(-d // UNIT) * UNIT if directions is None else directions.shape[1]
    cost = n_pairs * (BYTE_COST * n_bytes + 12) + 10 * d * n_checked + 800 * n * d
    return cost, ScanJoin(sample, directions)
