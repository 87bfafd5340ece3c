"""Search among all kinds of coded rows: plain codes by the scan, and the few others apart."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lowdim._core.rows import Array
from lowdim.codes.exact import ByteRows, nearest_zero_rows, with_zero_queries, zero_rows
from lowdim.codes.rows import WHOLE, CodedRows
from lowdim.codes.scan import ForeignRowError, scan
from lowdim.codes.store import as_bits
from lowdim.distances.joining import Nearest, merged
from lowdim.distances.metrics import tie_for

_HELD_VALUES = 2**24  # Rows that are searched apart stay decoded, if they have no more values.
_SPOT_CHECKS = 64  # Originals that are compared with their codes before any is trusted.


class Searcher:
    """Finds the rows nearest as they decode, or with ``exact``, the nearest originals."""

    def __init__(self, coded: CodedRows, *, exact: bool) -> None:
        self._coded = coded
        # With the originals at hand, a refinement has nothing to add.
        apart = coded.grades() >= (WHOLE if exact else 1)
        zero = np.zeros_like(apart) if coded.store is None else zero_rows(coded.store, len(apart))
        self._apart, self._zero = np.flatnonzero(apart), np.flatnonzero(zero & ~apart)
        self._scanned = as_bits(~(apart | zero))
        self._any_scanned = bool(self._scanned.any())

    def nearest(
        self,
        Q: Array,
        k: int,
        allowed: Array | None = None,
        originals: Array | None = None,
        recall: float = 1.0,
        limits: Array | None = None,
    ) -> Nearest:
        store, metric, parts = self._coded.store, self._coded.scheme.metric, []
        tie = 0.0 if originals is None and store is not None else tie_for(metric)
        if store is not None and self._any_scanned:
            bits = self._scanned if allowed is None else self._scanned & as_bits(allowed)
            parts.append(
                scan(
                    store, bits, Q, k, originals, recall=recall, check=True, limits=limits, tie=tie
                )
            )
            if metric == "cosine":
                with_zero_queries(parts[0], Q, bits)
        if self._zero.size:
            zero = self._zero if allowed is None else self._zero[allowed[self._zero]]
            parts.append(nearest_zero_rows(zero[:k], Q, metric))
        for rows, index in self._held or self._decoded_runs():
            some = index.nearest(
                Q, min(k, len(rows)), None if allowed is None else allowed[rows], limits
            )
            numbers = np.append(rows, self._coded.n_rows).take(some.rows, mode="clip")
            parts = [merged([*parts, some._replace(rows=numbers)], k, tie)]
        return merged(parts, k, tie)

    @cached_property
    def _held(self) -> list[tuple[Array, ByteRows]]:
        coded = self._coded
        if coded.store is None:
            return [(self._apart, ByteRows(coded.whole.values, coded.scheme.metric))]
        few = len(self._apart) * coded.scheme.n_features <= _HELD_VALUES
        return list(self._decoded_runs()) if few else []

    def _decoded_runs(self) -> Iterator[tuple[Array, ByteRows]]:
        coded, step = self._coded, max(1, _HELD_VALUES // self._coded.scheme.n_features)
        refined = (
            np.setdiff1d(self._apart, coded.whole.rows, assume_unique=True)
            if self._apart.size
            else self._apart
        )
        for rows in (refined[at : at + step] for at in range(0, len(refined), step)):
            yield rows, ByteRows(coded.decode(rows), coded.scheme.metric)
        if coded.whole.rows.size:
            yield coded.whole.rows, ByteRows(coded.whole.values, coded.scheme.metric)


def spot_check(coded: CodedRows, originals: Array) -> None:
    """Refuse originals of which some, spread over all, are not within their codes' errors."""
    rows = np.unique(np.linspace(0, coded.n_rows - 1, _SPOT_CHECKS).astype(np.int64))
    given, is_whole = originals[rows], np.isin(rows, coded.whole.rows)
    fits = np.ones(len(rows), bool)
    stored = coded.whole.values[np.searchsorted(coded.whole.rows, rows[is_whole])]
    fits[is_whole] = (given[is_whole] == stored).all(axis=1)
    if coded.store is not None:
        codec, codes = coded.store.codec, coded.store.take(rows[~is_whole])
        with np.errstate(all="ignore"):
            gaps = np.linalg.norm(
                codec.frame.scaled(given[~is_whole]) - codec.decode(codes), axis=1
            )
        rounding = 2.0**-40 + (0 if codes.offsets is None else 2.0**-22 * np.abs(codes.offsets))
        fits[~is_whole] = gaps <= codes.errors() + codec.rounding * codes.lengths + rounding
    if not fits.all():
        raise ForeignRowError(int(rows[fits.argmin()]))
