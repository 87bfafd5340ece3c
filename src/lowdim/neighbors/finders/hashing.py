"""Close pairs from hash tables over a signature of each row. Candidates are checked exactly."""

import math
from collections.abc import Iterator

import numpy as np

from lowdim._core.arrays.blocks import block_size
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.running.forking import cached_property
from lowdim.coding.centering import Centering, centering_for
from lowdim.distances import metrics
from lowdim.neighbors.finders.base import STUDY_SHARE, Offer, PairFinder, PairSample
from lowdim.neighbors.finders.scan import scan_with_cost
from lowdim.projections import projection
from lowdim.projections.base import project_rows
from lowdim.search.radius import Pairs, RadiusQuery, gathered
from lowdim.search.signatures import Bands, Signer, candidates, cheapest_bands

_LARGEST_NORMAL = 8.6  # The largest Gaussian value that the generator can give.
_SHORT_SHARES = (0, 1e-4, 1e-3, 1e-2, 0.1)  # Shares of the rows to try scanning, not hashing.
_N_ANGLES = 180  # Bins in the histogram of the sampled pairs' angles.


class _HashJoin(PairFinder):
    """Checks the pairs of rows whose signatures share a key in some table."""

    bands: Bands

    def pairs(self, order: Array, query: RadiusQuery) -> Iterator[Pairs]:
        waiting: list[Pairs] = []
        for table, pairs in enumerate(candidates(self._signatures, self.bands, order, query), 1):
            waiting.append(pairs)
            if table == self.bands.n_tables or sum(len(p.i) for p in waiting) > block_size(2):
                (a, b, _), waiting = gathered(waiting), []
                yield self._checked(order[a], order[b])

    @cached_property
    def _signatures(self) -> Array:
        out = np.empty((self.rows.n_rows, self.bands.n_bits // 64), np.uint64)
        return self.rows.each_row("Hashing", self._signatures_of, out)

    def _signatures_of(self, X: Rows) -> Array:
        raise NotImplementedError


class Sweep(_HashJoin):
    """Exact, and nearly linear if the radius is tiny.

    Along one direction, rows within the radius are less than half a cell apart. So they share a
    cell in one of two grids that are half a cell out of step.
    """

    bands = Bands(key_bits=32, n_tables=2, most_differing=64)

    def __init__(self, sample: PairSample) -> None:
        super().__init__(sample)
        rows, exponent = self.rows, math.frexp(self.rows.largest)[1]
        self._exponent, entries = max(-1000, min(1000, exponent)), rows.most_entries + 1
        d = rows.n_features + (rows.metric == "cosine")
        self._map = projection(d, 1, method="gaussian", seed=self.seed)
        stretch = _LARGEST_NORMAL * math.sqrt(2 * entries)
        if not rows.sparse:
            stretch = float(np.linalg.norm(self._map.matrix()))
        rounding = _LARGEST_NORMAL * entries**2 * 2.0 ** (exponent - self._exponent - 48)
        self._width = 2.2 * (stretch * min(self.radius * 2.0**-self._exponent, 1e100) + rounding)

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer:
        finder = cls(sample)
        with np.errstate(all="ignore"):
            chances = np.minimum(1, finder._width / np.ldexp(sample.distances, -finder._exponent))
        n_checks = sample.n + sample.n_candidates(np.nan_to_num(chances, nan=1))
        return Offer(n_checks * sample.check_cost, finder)

    def _signatures_of(self, X: Rows) -> Array:
        scaled = metrics.prepared(X, self.rows.metric).astype(np.float64) * 2.0**-self._exponent
        cells = np.floor(project_rows(self._map, scaled) / self._width + [0, 0.5]).astype(np.int64)
        # Fibonacci hashing takes each cell's number to 32 bits.
        keys = cells.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        return np.asarray(keys.astype(np.uint32).view(np.uint64))


class SignHashing(_HashJoin):
    """Finds each pair with a stated probability, by the angle between its rows at a centre.

    Two rows that are a and b from the centre, and within R of each other, are at an angle θ with
    4·a·b·sin²(θ/2) ≤ R². So rows near the centre need more tables. The few nearest, which the mask
    ``short`` marks, go to an exact scan, and the tables are sized for the nearest of the rest.
    """

    def __init__(
        self, sample: PairSample, centering: Centering, bands: Bands, short: Array
    ) -> None:
        super().__init__(sample)
        self.bands, self._centering, self._short, self._sample = bands, centering, short, sample

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer | None:
        """Tries the rows' mean and the origin as the centre, and several shares of short rows."""
        rows, n, d = sample.rows, sample.n, sample.rows.n_features
        if recall == 1 or rows.sparse or STUDY_SHARE * to_beat < 100 * n * d:
            return None
        X, scan_cost = rows.take(sample.sampled), scan_with_cost(sample)[0]
        unit = centering_for(X, "inner_product", largest=rows.largest).exponent
        centerings = (
            centering_for(X, rows.metric, largest=rows.largest),
            Centering(rows.metric, unit * (rows.metric != "cosine"), np.zeros(d)),
        )
        all_lengths = rows.each_row(
            "Measuring the rows",
            lambda block: np.column_stack([each.split(block).lengths for each in centerings]),
            np.empty((rows.n_rows, 2)),
        )
        offers = []
        for centering, lengths in zip(centerings, all_lengths.T, strict=True):
            radius = sample.radius * 2.0**-centering.exponent
            ranked = np.sort(lengths[sample.members])
            angles, weights = _pairs_by_angle(sample, centering, X, radius)
            for n_short in {int(share * n) for share in _SHORT_SHARES}:
                if not radius < 2 * ranked[n_short] > 1e-100:
                    continue
                angle = 2 * math.asin(radius / (2 * ranked[n_short]))
                cost, bands = cheapest_bands(
                    angle, recall, n, d, angles, weights, sample.check_cost
                )
                cost += (2 * n_short / n * scan_cost + 1600 * n * d) * bool(n_short)
                if bands is not None:
                    short = lengths < ranked[n_short]
                    offers.append(Offer(cost, cls(sample, centering, bands, short)))
        return min(offers, key=lambda offer: offer.cost, default=None)

    def pairs(self, order: Array, query: RadiusQuery) -> Iterator[Pairs]:
        short = self._short[order]
        others = query._replace(stops=np.where(short, 0, query.stops))
        for pairs in super().pairs(order, others):
            yield pairs.where(~self._short[pairs.j])
        if short.any():
            scan = scan_with_cost(self._sample)[1]
            yield from scan.pairs(order, others, short)
            yield from scan.pairs(order, query._replace(stops=np.where(short, query.stops, 0)))

    @cached_property
    def _signer(self) -> Signer:
        return Signer(self.rows.n_features, self.bands.n_bits, self.seed)

    def _signatures_of(self, X: Rows) -> Array:
        return self._signer.signatures(self._centering.split(X).directions)


def _pairs_by_angle(
    sample: PairSample, centering: Centering, X: Array, radius: float
) -> tuple[Array, Array]:
    """Angles between the sampled rows ``X`` at a centre, and how many of all pairs lie at each."""
    directions, lengths, _, _ = centering.split(X)
    cosines = np.clip(directions @ directions.T, -1, 1)
    counted = ~np.tri(len(X), dtype=bool)
    if sample.capped:
        squares = np.add.outer(lengths**2, lengths**2) - 2 * np.outer(lengths, lengths) * cosines
        counted &= squares > radius**2
    counts, edges = np.histogram(np.arccos(cosines[counted]), _N_ANGLES, (0, math.pi))
    return edges[:-1], counts * (sample.n_pairs / math.comb(len(X), 2))
