"""Where rows are measured from, and in what unit.

Codes hold each row as a length and a direction from a centre. For the inner product, queries
cannot be centred, so a direction that all rows share would magnify every error. There the centre
is an axis instead: a row's offset along it is kept as a number, and the rest is coded.
"""

import math
from typing import NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, packed, require_finite
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.running import threads
from lowdim.distances.metrics import unit_rows

LONGEST = 2.0**50  # In a centering's unit. The scan squares lengths in float32.
_MOST_EXPONENT = 1000
_OUTLYING = 8.0  # Rows this many times farther out than the median one do not move the centre.
_MEAN_ROWS = 4096  # Rows whose mean is the centre.
_MEDIAN_ROWS = 255  # Rows whose median is the first guess at the centre.


class CenteredRows(NamedTuple):
    """Rows in a centering's unit."""

    directions: Array  # float32, of length 1 or 0.
    lengths: Array
    offsets: Array | None  # Along the axis, if the centering has one.
    zero: Array  # Whether the row was all zeros.

    def in_range(self) -> Array:
        """Whether a code can hold each row's size."""
        fits = self.lengths < LONGEST
        return fits if self.offsets is None else fits & (np.abs(self.offsets) < LONGEST)


class Centering(NamedTuple):
    metric: str
    exponent: int  # The unit is 2**exponent. Cosine rows have length 1, and the exponent 0.
    centre: Array  # In that unit; or the axis, of length 1.
    has_axis: bool = False
    stored_centre: Array | None = None  # What a file holds of the centre, which may be float32.

    @classmethod
    def from_stored(cls, metric: str, exponent: int, stored: Array, has_axis: bool) -> "Centering":
        centre = unit_rows(stored[np.newaxis])[0] if has_axis else stored.astype(np.float64)
        return cls(metric, exponent, centre, has_axis, stored.copy())

    def split(self, X: Array, name: str = "X", first_row: int = 0) -> CenteredRows:
        """Centre dense rows, and refuse any that is not finite."""
        rows = self.split_scaled(packed(X, float_type(X.dtype)), 2.0**-self.exponent)
        if not np.isfinite(rows.lengths).all():
            require_finite(X, name, first_row=first_row)
        return rows

    def split_scaled(self, X: Array, factor: float = 1.0) -> CenteredRows:
        """Centre packed rows, which ``factor`` takes to this unit."""
        n, normalise = len(X), self.metric == "cosine"
        offsets = np.empty(n) if self.has_axis else None
        out, lengths, zero = np.empty(X.shape, np.float32), np.empty(n), np.empty(n, np.uint8)
        _native.directions(
            X, factor, self.centre, normalise, out, lengths, offsets, zero, threads.count_for(n)
        )
        return CenteredRows(out, lengths, offsets, zero.view(bool))

    def scaled(self, X: Array) -> Array:
        """Rows as float64 in this unit: the points that `joined` approximates."""
        if self.metric == "cosine":
            return np.asarray(unit_rows(X))
        with np.errstate(over="ignore"):
            return np.multiply(X, 2.0**-self.exponent, dtype=np.float64, order="C")

    def joined(self, rests: Array, offsets: Array | None) -> Array:
        """Rows in this unit, from what is left of them beside the centre. Uses up ``rests``."""
        if offsets is None:
            rests += self.centre
        else:
            rests += np.outer(offsets - (rests * self.centre).sum(axis=1), self.centre)
        return rests


def centering_for(
    sample: Array,
    metric: str,
    *,
    has_axis: bool = False,
    largest: float = 0.0,
    centred: bool = True,
) -> Centering:
    """A centering in which typical rows have a length near 1, whatever outliers ``sample`` has.

    If given, ``largest`` is the greatest magnitude that must be in range.
    """
    d = sample.shape[1]
    sample = evenly_spaced(sample, _MEAN_ROWS)
    if metric == "cosine" and (filled := sample.any(axis=1)).any():
        sample = sample[filled]
    sizes = np.abs(evenly_spaced(sample, _MEDIAN_ROWS).astype(np.float64)).max(axis=1)
    rough = Centering(metric, 0 if metric == "cosine" else _exponent_of(sizes), np.zeros(d))
    centre = np.zeros(d)
    if centred and (metric != "inner_product" or has_axis):
        centre = _trimmed_mean(rough.scaled(sample))
    if metric == "cosine":
        return Centering.from_stored(metric, 0, centre.astype(np.float32), False)
    exponent = rough.exponent
    if metric == "euclidean":
        exponent += _exponent_of(rough._replace(centre=centre).split(sample).lengths)
    if largest:  # Lengths are at most 2·√d times the largest value.
        exponent = max(exponent, math.frexp(largest)[1] + math.frexp(4 * d**0.5 / LONGEST)[1])
    exponent = max(-_MOST_EXPONENT, min(_MOST_EXPONENT, exponent))
    if has_axis and centre.any():
        return Centering.from_stored(
            metric, exponent, unit_rows(centre[np.newaxis])[0].astype("f4"), True
        )
    centre = np.ldexp(centre, rough.exponent - exponent)
    if float_type(sample.dtype) == np.float32 and np.abs(centre).max() < 1e38:
        centre = centre.astype(np.float32)
    return Centering.from_stored(metric, exponent, centre, False)


def _exponent_of(sizes: Array) -> int:
    """The binary exponent of the median of those sizes that are neither 0 nor infinite."""
    usable = np.sort(sizes[(sizes > 0) & np.isfinite(sizes)])
    exponent = math.frexp(usable[len(usable) // 2])[1] if usable.size else 0
    return max(-_MOST_EXPONENT, min(_MOST_EXPONENT, exponent))


def _trimmed_mean(rows: Array) -> Array:
    """The mean of the rows that are not outliers. Uses up ``rows``."""
    some = np.sort(evenly_spaced(rows, _MEDIAN_ROWS), axis=0)
    median = np.clip(some[len(some) // 2], -1e100, 1e100)
    with np.errstate(over="ignore"):
        rows -= median
        squares = np.einsum("ij,ij->i", rows, rows)
    rows[
        outlying := ~(
            squares <= min(_OUTLYING**2 * float(np.sort(squares)[len(squares) // 2]), 1e200)
        )
    ] = 0
    return np.asarray(median + rows.sum(axis=0) / max(1, len(rows) - outlying.sum()))
