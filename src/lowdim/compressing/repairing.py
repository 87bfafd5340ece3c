"""Gives more bytes to the rows of pairs that are outside eps, until none is.

Rounding error scales with a row's distance from the centre, not from its neighbour, so it is close
pairs that fail. Their rows get a higher grade, and at last are stored whole. Indyk and Wagner's
metric compression spends its bits in the same place.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowdim._core.arrays.blocks import LARGE, block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sources import RowSource
from lowdim._core.errors import GuaranteeError
from lowdim._core.running import progress
from lowdim.coding.levels import QUANTISERS
from lowdim.coding.rows import CodedRows
from lowdim.coding.special import ROW_NUMBER_BYTES, WHOLE, bytes_of_grade
from lowdim.distances.metrics import normalized
from lowdim.distances.points import Points

_GATHERED = 4 * LARGE  # Gathering rows takes a pass over the source, so it takes many at once.
_ERROR_SHARE = 0.7  # Of the allowed change in a squared distance, what two squared errors may be.
_MARGIN = 1e-6  # Pairs are repaired a little inside the band, which the audit then tests.
_LEFT = np.array([1.0, *(QUANTISERS[grade].error for grade in range(1, WHOLE)), 0.0])


def grade_costs(n_features: int, whole_bytes: int) -> Array:
    """The further bytes of a row at each grade."""
    sizes = [*(bytes_of_grade(n_features, grade) for grade in range(1, WHOLE)), whole_bytes]
    return np.array([0, *(size + ROW_NUMBER_BYTES for size in sizes)])


def grades_for(
    base_errors: Array, other_errors: Array, lengths: Array, band: tuple[float, float]
) -> Array:
    """The grade at which a row should keep its distance to another, if errors are orthogonal."""
    with np.errstate(all="ignore"):
        room = _ERROR_SHARE * (band[1] - 1)
        allowed = np.maximum(room - (other_errors / lengths) ** 2, room / 2)
        wanted = np.nan_to_num(allowed * (lengths / base_errors) ** 2)
    return np.asarray(np.clip(np.searchsorted(-_LEFT, -wanted), 1, WHOLE))


class Repairer:
    """Watches pairs of rows, and keeps their decoded distances within a band of squared ratios.

    ``firsts`` gives each row's first copy. Copies share their grade, so that they decode alike.
    """

    def __init__(self, source: RowSource, coded: CodedRows, band: tuple[float, float]) -> None:
        self.coded, self._source, self._band = coded, source, band
        self.firsts = np.arange(coded.n_rows)
        self._base_errors = coded.errors()
        self._exponent = 0 if coded.is_lossless else coded.codec.centering.exponent
        self._costs = grade_costs(source.n_features, source.n_features * source.dtype.itemsize)
        self._pairs, self._lengths = np.empty((0, 2), np.int64), np.empty(0)

    @property
    def n_watched(self) -> int:
        return len(self._pairs)

    def watch(self, pairs: Array) -> Array:
        """Watch more pairs, and repair what fails. Returns a mask of the rows that changed."""
        n = self.coded.n_rows
        pairs = np.sort(self.firsts[pairs], axis=1)
        codes = np.unique(pairs[:, 0] * n + pairs[:, 1])
        pairs = np.column_stack(np.divmod(codes, n))
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        doubtful = np.arange(len(self._pairs), len(self._pairs) + len(pairs))
        lengths = [self._true_lengths(run) for run in self._runs(pairs, _GATHERED)]
        self._pairs = np.concatenate([self._pairs, pairs])
        self._lengths = np.concatenate([self._lengths, *lengths])
        changed = np.zeros(n, bool)
        with progress.stage("Giving close rows more bytes"):
            while (failing := doubtful[self._fails(doubtful)]).size:
                raised = self._raise_grades(failing)
                changed |= raised
                doubtful = np.flatnonzero(raised[self._pairs].any(axis=1))
        return changed

    def _runs(self, pairs: Array, size: float = 1) -> Iterator[Array]:
        return (pairs[b] for b in block_slices(len(pairs), 2 * self._source.n_features, size))

    def _true_lengths(self, pairs: Array) -> Array:
        rows, places = np.unique(pairs, return_inverse=True)
        X = normalized(self._source.take(rows), self.coded.encoder.metric)
        return self._lengths_among(X, places.reshape(-1, 2))

    def _lengths_among(self, X: Array, pairs: Array) -> Array:
        values, exponents = Points(X).squares(*pairs.T)
        with np.errstate(over="ignore"):
            return np.asarray(np.ldexp(np.sqrt(values), exponents // 2 - self._exponent))

    def _fails(self, which: Array) -> Array:
        pairs, lengths = self._pairs[which], self._lengths[which]
        decoded = [np.empty(0)]
        for run in self._runs(pairs):
            rows, places = np.unique(run, return_inverse=True)
            decoded.append(self._lengths_among(self.coded.decode(rows), places.reshape(-1, 2)))
        after, (low, high) = np.concatenate(decoded), np.sqrt(self._band)
        inside = (after >= low * (1 + _MARGIN) * lengths) & (
            after <= high * (1 - _MARGIN) * lengths
        )
        return np.asarray(~inside & (after != lengths))

    def _raise_grades(self, failing: Array) -> Array:
        """Raise one row of each pair: that whose error, times its failing pairs, is greater."""
        pairs, errors, grades = self._pairs[failing], self.coded.errors(), self.coded.grades()
        if (stuck := (grades[pairs] == WHOLE).all(axis=1)).any():
            return self._widen(pairs[stuck.argmax()])
        burdens = errors**2 * np.bincount(pairs.ravel(), minlength=len(errors)) - (grades == WHOLE)
        second = burdens[pairs[:, 1]] > burdens[pairs[:, 0]]
        chosen, other = np.where(second, pairs.T[::-1], pairs.T)
        wanted = grades_for(
            self._base_errors[chosen], errors[other], self._lengths[failing], self._band
        )
        raised = np.zeros(len(grades), np.int64)
        np.maximum.at(raised, chosen, np.maximum(wanted, grades[chosen] + 1))
        raised[self._costs[raised] >= self._costs[WHOLE]] = WHOLE
        raised = raised[self.firsts]
        rows = np.flatnonzero(raised)
        for block in block_slices(len(rows), self._source.n_features, _GATHERED):
            run = rows[block]
            self.coded = self.coded.regraded(run, raised[run], self._source.take(run))
        return np.asarray(raised > 0)

    def _widen(self, pair: Array) -> Array:
        """Uncompressed rows fail only under cosine, if float32 cannot tell them apart."""
        encoder = self.coded.encoder
        if encoder.dtype == np.float64:
            raise GuaranteeError(
                f"rows {pair[0]} and {pair[1]} are outside eps even when stored whole"
            )
        self.coded = replace(self.coded, encoder=encoder._replace(dtype=np.dtype(np.float64)))
        return np.ones(self.coded.n_rows, bool)
