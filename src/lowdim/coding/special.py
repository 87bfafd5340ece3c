"""The rows that one code does not describe: rows of zeros, refined rows and uncompressed rows.

Every row has a code of the base codec. A row's *grade* says what else it has: 0 is nothing, 1 to 7
a second code of its residual at so many bits a coordinate, and WHOLE the row as it came.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.growing import appended
from lowdim._core.arrays.rows import Array
from lowdim.coding.centering import Centering
from lowdim.coding.codec import SCALAR_BYTES, Codec, Encoded, concatenated, segment_for
from lowdim.coding.fitting import FEWEST_TO_LEARN
from lowdim.coding.levels import MOST_BITS, QUANTISERS
from lowdim.coding.scalars import errors_of

WHOLE = MOST_BITS + 1
ROW_NUMBER_BYTES = 4
# Some rows of real embeddings have twice the usual error, and each one that is set apart slows a
# search. So a row is unusual only at 3 times; or at 1.5 times, if a fifth of its batch is so too.
_UNUSUAL_ALONE, _UNUSUAL_TOGETHER, _TOGETHER_SHARE = 3.0, 1.5, 0.2
_LOST_SHARE = 0.3  # With an error of this share of its length, it may even miss itself.
_FEWEST_TO_JUDGE = 32
_GAINS = [QUANTISERS[grade].error ** -0.5 for grade in range(1, WHOLE)]  # By which each divides it.
_SEEDS_A_GRADE = 32  # More than a codec has segments, each of which takes one.


class Refinement(NamedTuple):
    """Second codes for some rising rows: of their residuals under the base codec."""

    codec: Codec
    rows: Array
    codes: Encoded


class UncompressedRows(NamedTuple):
    """Rising rows, and their values as they came."""

    rows: Array
    values: Array

    @classmethod
    def of(cls, rows: Array, X: Array) -> "UncompressedRows":
        """With a copy of ``X`` in its own type, if files can hold that."""
        usual = X.dtype.itemsize <= 8
        return cls(rows, np.array(X, X.dtype.newbyteorder("=") if usual else "f8", order="C"))


class UsualErrors(NamedTuple):
    """The errors that nine in ten rows stayed within, of those that a codec was fitted to.

    A row with a much greater one would miss its neighbours, and even itself.
    """

    relative: float
    absolute: float

    @classmethod
    def of(cls, codes: Encoded, n_rows: int) -> "UsualErrors | None":
        """From a sample of the codes of ``n_rows`` rows; or None, if those show too little."""
        if n_rows < _FEWEST_TO_JUDGE:
            return None
        relative, absolute = np.quantile([errors_of(codes.scalars), codes.errors()], 0.9, axis=1)
        # Codes that were not fitted have bits to spare.
        absolute *= 2 if n_rows < FEWEST_TO_LEARN else 1
        return cls(float(relative), float(absolute)) if absolute > 0 else None

    def allow(self, relative: float, absolute: float) -> bool:
        """Whether one row with these errors is sure to have the grade 0."""
        return absolute <= self.absolute * (1 if relative > self._lost else _UNUSUAL_ALONE)

    @property
    def _lost(self) -> float:
        return max(_LOST_SHARE, _UNUSUAL_TOGETHER * self.relative)

    def grades(self, codes: Encoded) -> Array:
        """For each row 0; or if it is unusual, the least grade that makes its error a usual one."""
        excess = codes.errors() / self.absolute
        if excess.max(initial=0) <= 1:
            return np.zeros(len(excess), np.int64)
        is_lost = errors_of(codes.scalars) > self._lost
        are_many = (excess > _UNUSUAL_TOGETHER).sum() > max(3, _TOGETHER_SHARE * len(excess))
        is_unusual = excess > np.where(
            is_lost, 1, _UNUSUAL_TOGETHER if are_many else _UNUSUAL_ALONE
        )
        return np.asarray((1 + np.searchsorted(_GAINS[:-1], excess / 0.8)) * is_unusual)


class SpecialRows(NamedTuple):
    """The exceptions among some rows. It never changes, and later ones may share its memory."""

    zero: Array  # The rising rows whose codes are marked as all zeros.
    whole: UncompressedRows
    refinements: Mapping[int, Refinement]  # By grade.

    @classmethod
    def none(cls, n_features: int) -> "SpecialRows":
        rows = np.empty(0, np.int64)
        return cls(rows, UncompressedRows(rows, np.empty((0, n_features), bool)), {})

    def unplaced(self) -> Array:
        """The rows whose base codes do not say where they are."""
        return np.union1d(self.zero, self.whole.rows) if self.whole.rows.size else self.zero

    def refined(self) -> Array:
        """The rising rows that have a second code."""
        parts = [each.rows for each in self.refinements.values()]
        return np.sort(np.concatenate(parts), kind="stable") if parts else self.zero[:0]

    def extended(self, first: int, new: "SpecialRows") -> "SpecialRows":
        """With the exceptions among later rows, which ``new`` numbers from 0 and not ``first``."""
        if not (new.zero.size or new.whole.rows.size or new.refinements):
            return self
        refinements = dict(self.refinements)
        for grade, (codec, rows, codes) in new.refinements.items():
            later = Refinement(codec, first + rows, codes)
            refinements[grade] = _united(refinements.get(grade), later)
        whole = UncompressedRows(
            appended(self.whole.rows, first + new.whole.rows),
            appended(self.whole.values, new.whole.values),
        )
        return SpecialRows(appended(self.zero, first + new.zero), whole, refinements)

    def among(self, rows: Array) -> "SpecialRows":
        """The exceptions among ``rows``, numbered by their places in that array."""
        refinements = {}
        for grade, (codec, refined, codes) in self.refinements.items():
            at, places = _places(refined, rows)
            if at.size:
                refinements[grade] = Refinement(codec, at, codes.take(places))
        at, places = _places(self.whole.rows, rows)
        whole = UncompressedRows(at, self.whole.values[places])
        return SpecialRows(_places(self.zero, rows)[0], whole, refinements)

    def regraded(self, rows: Array, new: "SpecialRows") -> "SpecialRows":
        """With what ``new`` holds for some rising rows, in place of their second codes."""
        refinements = {}
        for grade, old in self.refinements.items():
            if (stays := ~np.isin(old.rows, rows)).any():
                refinements[grade] = Refinement(old.codec, old.rows[stays], old.codes.take(stays))
        for grade, refinement in new.refinements.items():
            refinements[grade] = _united(refinements.get(grade), refinement)
        whole = self.whole
        if new.whole.rows.size:
            numbers, values = map(np.concatenate, zip(whole, new.whole, strict=True))
            order = np.argsort(numbers)
            whole = UncompressedRows(numbers[order], values[order])
        return SpecialRows(self.zero, whole, refinements)

    def grades(self, n_rows: int) -> Array:
        grades = np.zeros(n_rows, np.int8)
        for grade, refinement in self.refinements.items():
            grades[refinement.rows] = grade
        grades[self.whole.rows] = WHOLE
        return grades

    def lower_errors(self, errors: Array) -> None:
        """Replace the errors of these rows' base codes by their own."""
        for refinement in self.refinements.values():
            errors[refinement.rows] = refinement.codes.errors()
        errors[self.unplaced()] = 0

    def n_bytes(self, n_rows: int) -> int:
        """What they take in a file of ``n_rows``. A grade that all rows have needs no numbers."""
        parts = [(each.rows, each.codec.n_bytes) for each in self.refinements.values()]
        parts.append((self.whole.rows, self.whole.values.shape[1] * self.whole.values.itemsize))
        return sum(
            len(rows) * (size + ROW_NUMBER_BYTES * (len(rows) < n_rows)) for rows, size in parts
        )


@lru_cache(maxsize=2 * MOST_BITS)
def codec_of_grade(base: Codec, grade: int, scale: float | None = None) -> Codec:
    """A residual has no principal directions, so it is only rotated at random."""
    d = base.n_features
    segment = segment_for(d, grade, 1 / d)
    seed = randomness.next_seed(base.seed, _SEEDS_A_GRADE * grade)
    segments = [segment if scale is None else segment._replace(scale=scale)]
    return Codec(Centering("euclidean", 0, np.zeros(d)), segments, seed, levels=base.levels)


def bytes_of_grade(n_features: int, grade: int) -> int:
    return grade * -(-n_features // 8) + SCALAR_BYTES


def _places(rising: Array, rows: Array) -> tuple[Array, Array]:
    """Which of ``rows`` are among ``rising``, and where."""
    places = np.searchsorted(rising, rows)
    at = np.flatnonzero(places < len(rising))
    at = at[rising[places[at]] == rows[at]]
    return at, places[at]


def _united(old: Refinement | None, new: Refinement) -> Refinement:
    if old is None:
        return new
    if new.rows[0] > old.rows[-1]:
        parts = zip(old.codes, new.codes, strict=True)
        codes = Encoded._make(None if a is None or b is None else appended(a, b) for a, b in parts)
        return Refinement(old.codec, appended(old.rows, new.rows), codes)
    rows = np.concatenate([old.rows, new.rows])
    order = np.argsort(rows)
    return Refinement(old.codec, rows[order], concatenated([old.codes, new.codes]).take(order))
