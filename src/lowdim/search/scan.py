"""Search by a scan in integers: of codes, or of a copy of uncompressed rows in bytes.

The scan gives each row an estimate with bounds. Only rows that the bounds cannot rule out get their
true value: that of the decoded row, or in float64, that of the original. For an original r with
decoded value y, |⟨r - y, q⟩| ≤ |r - y|·|q| always, and each code holds a bound on |r - y|.
"""

from statistics import NormalDist

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.rows import Array, readable
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import threads
from lowdim.coding.centering import Centering, centering_for
from lowdim.coding.codec import LONGEST_HEAD, TAIL_SHARE, UNIT, Codec, Segment
from lowdim.coding.levels import PLAIN_BITS
from lowdim.coding.rotation import NO_REFLECTIONS, reflections_to
from lowdim.coding.scalars import ZERO_ROW
from lowdim.coding.store import BlockStore, CodeStore
from lowdim.distances.metrics import METRICS, tie_for
from lowdim.distances.principal import PrincipalAxes
from lowdim.search.engine import NEIGHBOR, NO_ROW, Nearest, SearchOptions
from lowdim.search.radius import KernelArrays, Pairs, RadiusQuery

_FARTHEST = 200  # In float64, a query beyond 2**this is equally far from every row.
_FEWEST_SIGMAS = 0.5
_HIGH_SIGMAS = 5.0  # A calibrated upper bound that fails could rule out any row, so it rarely may.
_CENTRE_ROWS = 512  # The rows whose mean is subtracted before rounding to bytes.


class ForeignRowError(ValueError):
    """An original row is not the one that its code was made from."""

    def __init__(self, row: int) -> None:
        super().__init__(
            f"the originals do not belong to these codes: row {row:,} is not the one that was "
            "compressed; they must be the same rows, in the same order"
        )


class CodeScan:
    """Searches codes for dense queries. Each original that is read must have its code's length."""

    _checks_originals = True

    def __init__(self, store: CodeStore) -> None:
        self._store, self._centering = store, store.codec.centering

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        values, rows, n_read = np.empty((len(Q), k)), np.empty((len(Q), k), np.int64), 0
        # Each query has a list of candidates, whose places count as its values.
        for block in block_slices(len(Q), 1024 + 4 * k + Q.shape[1]):
            exact, exponents = _in_range(self._centering, Q[block])
            best = np.empty((len(exact), k), NEIGHBOR)
            best["value"][:, 0] = np.inf
            if options.limits is not None:
                best["value"][:, :1] = self._as_kernel_values(options.limits[block], exponents)
            n_read += self._run(exact, allowed, options, best, None)[0]
            found, rows[block] = best["value"], best["row"]
            if self._centering.metric != "inner_product":
                found = np.sqrt(np.maximum(found, 0))
            with np.errstate(over="ignore"):
                np.ldexp(found, exponents, out=values[block])
        if options.limits is None and NO_ROW in rows[:, -1]:
            raise ValueError("the codes are damaged: the distances to them are not numbers")
        return Nearest(values, rows, n_read)

    def _run(
        self,
        exact: Array,
        allowed: RowFilter,
        options: SearchOptions,
        best: Array,
        join: KernelArrays | None,
    ) -> tuple[int, int]:
        """Returns how many true values were computed, and how many pairs a join found."""
        codec, centering = self._store.codec, self._centering
        queries, originals, calibration = centering.split_scaled(exact), None, None
        if options.originals is not None:
            centre = centering.centre if self._checks_originals else None
            originals = (options.originals, 2.0**-centering.exponent, centre)
        if options.recall < 1:
            low_sigmas = max(_FEWEST_SIGMAS, NormalDist().inv_cdf(options.recall))
            calibration = (low_sigmas, max(low_sigmas + 2, _HIGH_SIGMAS), codec.error_shares)
        n_read, foreign, n_pairs = _native.search(
            codec.layout,
            METRICS.index(centering.metric),
            (
                self._store.kernel_arrays(allowed.n_rows),
                *self._store.lengths[:2],
                self._store.cell_arrays(),
            ),
            allowed.bits,
            (exact, codec.for_kernel(queries.directions), queries.lengths, queries.offsets),
            codec.rounding,
            originals,
            calibration,
            best.view(np.int64),
            join,
            options.tie,
            threads.count(),
        )
        if foreign >= 0:
            raise ForeignRowError(foreign)
        return n_read, n_pairs

    def _as_kernel_values(self, values: Array, exponents: Array | int) -> Array:
        """A column of values in the kernel's unit, rounded up."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.ldexp(values[:, np.newaxis], -exponents)
            scaled = scaled if self._centering.metric == "inner_product" else scaled * scaled
            return np.where(np.isfinite(scaled), scaled + 2.0**-40 * abs(scaled), np.inf)


class ByteScan(CodeScan):
    """Exact search among dense rows, which are not copied: their bytes rule most of them out.

    Given their leading principal ``directions``, the scan can mostly stop after those. `within`
    needs ``largest``, the greatest magnitude that its queries have.
    """

    _checks_originals = False

    def __init__(
        self, X: Array, metric: str, directions: Array | None = None, largest: float = 0.0
    ) -> None:
        largest = max(largest, float(X.max()), -float(X.min()))
        sample, has_axis = evenly_spaced(X, _CENTRE_ROWS), metric == "inner_product"
        centering = centering_for(sample, metric, has_axis=has_axis, largest=largest)
        reflections = NO_REFLECTIONS if directions is None else reflections_to(directions)
        codec = Codec(centering, [Segment(X.shape[1], PLAIN_BITS, 1 / 16)], 0, reflections)
        super().__init__(BlockStore(codec, len(X)))
        self._X = readable(X)
        for block in row_blocks(X):
            self._store.put(block.start, codec.encode(X[block])[0])
        # Under cosine, the rows that have no direction, which a caller must not allow.
        self.zero = np.flatnonzero(self._store.scalars >= ZERO_ROW) if metric == "cosine" else None

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        tie = options.tie or tie_for(self._centering.metric)
        return super().nearest(Q, k, allowed, SearchOptions(tie, 1.0, options.limits, self._X))

    def within(self, Q: Array, radius: float, query: RadiusQuery) -> Pairs:
        """Queries, rows within ``radius`` of them, and their distances."""
        (exact, exponents), unit = _in_range(self._centering, Q), self._centering.exponent
        best, options = np.empty((len(Q), 1), NEIGHBOR), SearchOptions(originals=self._X)
        # Queries that needed another unit are beyond any useful radius.
        query = query._replace(stops=np.where(np.ravel(exponents) == unit, query.stops, 0))
        with np.errstate(over="ignore"):
            square = float(np.minimum(np.ldexp(radius, -unit), 2.0**400) ** 2) * (1 + 2.0**-50)
        rows = RowFilter(len(self._X))
        i, j, squares = query.run(lambda to: self._run(exact, rows, options, best, to)[1], square)
        return Pairs(i, j, np.ldexp(np.sqrt(squares), unit))


def head_directions(axes: PrincipalAxes, tail_share: float = TAIL_SHARE) -> Array | None:
    """The directions for a scan to read first: those that leave out ``tail_share`` of the variance.

    They come in whole units. If they are nearly all that there are, the result is None.
    """
    enough = np.flatnonzero(axes.shares[UNIT - 1 :: UNIT] >= 1 - tail_share)
    if not enough.size or (count := UNIT * (1 + enough[0])) > LONGEST_HEAD * len(axes.directions):
        return None
    return axes.directions[:, :count]


def _in_range(centering: Centering, Q: Array) -> tuple[Array, Array | int]:
    """Queries in float64 as the kernel takes them, and the exponents that restore its values."""
    if centering.metric == "cosine":
        return centering.scaled(Q), 0
    Q, unit = np.array(Q, np.float64, order="C"), centering.exponent
    largest = np.abs(Q).max(axis=1, keepdims=True)
    sizes = np.frexp(largest)[1]
    if centering.metric == "inner_product":
        return np.ldexp(Q, -sizes, out=Q), sizes + unit
    exponents = np.maximum(unit, np.where(largest, sizes - _FARTHEST, unit))
    return np.ldexp(Q, -exponents, out=Q), exponents
