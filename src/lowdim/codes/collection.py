"""`Codes`: compressed rows as users hold them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.frames import by_name
from lowdim._core.arrays.pairing import computed_together
from lowdim._core.arrays.rows import Array, Rows, as_rows_or_vector, is_sparse, require_finite
from lowdim._core.arrays.selections import as_row_numbers, as_row_set
from lowdim._core.estimate import Estimate
from lowdim._core.running.forking import ForkSafeLock
from lowdim._core.storage import container
from lowdim._core.storage.known_files import KnownFiles
from lowdim.codes import saving
from lowdim.codes.drift import DriftDetector
from lowdim.codes.ids import Ids, checked_ids, checked_new_ids, is_one_id
from lowdim.codes.originals import Originals
from lowdim.codes.snapshot import Snapshot


class Codes:
    """Compressed rows, which can be searched as they are, decoded, added to and removed.

    Get them from `lowdim.compress` or `lowdim.load`. ``len()`` counts the rows that are not
    removed. Any number of threads may search while others add or remove; each search sees the rows
    as they were when it began.

    Attributes
    ----------
    n_features : int
    metric : str
        The one that they were made for, and are searched by.
    n_bytes : int
        The size of a row's code. Where rows differ in that, the mean, rounded up.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 64))
    >>> codes = lowdim.compress(X, n_bytes=36, ids=[f"doc{n}" for n in range(1000)]).codes
    >>> codes
    Codes(1,000 rows of 64, 36 bytes a row, metric='euclidean')
    >>> codes.ids_of(codes.search(X[7], 1)[1]).tolist()
    ['doc7']
    >>> codes.remove(codes.rows_of(["doc0", "doc7"]))
    >>> codes.compact()[:7]
    array([1, 2, 3, 4, 5, 6, 8])
    >>> codes.save("small.lowdim")
    >>> len(lowdim.load("small.lowdim"))
    998
    """

    def __init__(self, snapshot: Snapshot) -> None:
        if not isinstance(snapshot, Snapshot):
            raise TypeError("Codes come from lowdim.compress or lowdim.load")
        encoder = snapshot.coded.encoder
        self.n_features, self.metric = encoder.n_features, encoder.metric
        self._snapshot, self._lock, self._originals = snapshot, ForkSafeLock(), Originals()
        self._files = KnownFiles()
        self._drift: DriftDetector | None = None

    @property
    def n_bytes(self) -> int:
        return self._current().coded.mean_bytes()

    def __len__(self) -> int:
        return self._current().coded.live.count

    def __contains__(self, id: object) -> bool:
        """Whether a row that is not removed has this id."""
        now = self._current()
        if not (now.ids and is_one_id(id)):
            return False
        try:
            return bool(now.rows_of(checked_ids(id, now.ids.are_text))[0] >= 0)
        except (TypeError, ValueError):  # No row could have it.
            return False

    def __repr__(self) -> str:
        now = self._current()
        live, n_fitted = now.coded.live, now.metadata.n_fitted
        added = live.count - np.count_nonzero(live.mask[:n_fitted]) if live.n_rows > n_fitted else 0
        rows = (
            f"{live.count:,} rows of {self.n_features:,}"
            + f" ({added:,} added unchecked)" * bool(added)
        )
        graph = ", with a graph" * (now.graph is not None)
        return f"Codes({rows}, {self.n_bytes:,} bytes a row, metric={self.metric!r}{graph})"

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            saved = saving.saved_form(self._verified())
            arrays = {
                k: a.whole() if isinstance(a, container.Pieces) else np.array(a)
                for k, a in saved.arrays.items()
            }
        return restore, (saved.fields, arrays)

    def search(
        self,
        queries: Any,
        n_neighbors: int,
        *,
        originals: Any = None,
        recall: float | None = None,
        allowed: Any = None,
        pad: bool = False,
    ) -> tuple[Array, Array]:
        """The nearest rows to each query, or to one vector.

        From the codes alone, distances are those to the rows as they decode (under cosine, before
        those get length 1), and the search has the recall that `recall` gives. With ``originals``
        it is exact: the codes rule out all but a few rows, and only those are read.

        Parameters
        ----------
        queries : array or data frame
        n_neighbors : int
        originals : array, memory map, or path of a .npy file, optional
            The rows that were compressed and added, by their numbers. Some are compared with their
            codes on first use, and the length of each one that is read; a change to other rows goes
            unnoticed.
        recall : float, optional
            1 looks at every row. With ``originals``, a lower value reads fewer, and finds about
            that share of the true neighbours or more; this is calibrated, not proven. With a graph
            it needs no originals, up to the recall that the codes can reach.
        allowed : mask or list of int, or one of those for each query, optional
            The rows that may be returned.
        pad : bool
            If fewer than ``n_neighbors`` rows are allowed, fill up with the row -1 at an infinite
            distance. Otherwise that is an error.

        Returns
        -------
        distances, indices : ndarray of shape (n_queries, n_neighbors)
            Rising, with ties in the order of the rows. The inner product is negated.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 64))
        >>> codes = lowdim.compress(X, n_bytes=36).codes
        >>> codes.search(X[:3], 1)[1].tolist()
        [[0], [1], [2]]
        >>> codes.search(X[5], 1, originals=X)
        (array([0.]), array([5]))
        >>> codes.search(X[:2], 2, allowed=[[0], [1, 9]], pad=True)[1].tolist()
        [[0, -1], [1, 9]]
        """
        now, k = self._current(), checks.count("n_neighbors", n_neighbors)
        is_usual = originals is None and recall is None and allowed is None and pad is False
        if is_usual and (found := now.one_query_search(k)(queries)) is not None:
            return found
        Q, single = self._queries(queries)
        recall = None if recall is None else checks.probability("recall", recall)
        rows = self._checked_originals(now, originals)
        searcher = now.searcher if rows is None else now.exact_searcher
        options = now.options(k, recall, rows)
        distances, indices = searcher.search(Q, k, allowed, pad, now.coded.encoder.dtype, options)
        return (distances[0], indices[0]) if single else (distances, indices)

    def within(
        self, queries: Any, radius: float, *, originals: Any = None, allowed: Any = None
    ) -> tuple[Array, Array, Array]:
        """The rows that are at most ``radius`` from each query.

        With ``originals`` the result is exact. Otherwise it goes by the distances of `search`, so a
        row near the radius may be on the wrong side, and a graph may miss a few.

        Parameters
        ----------
        queries : array or data frame
            Rows, or one vector.
        radius : float
            A Euclidean distance, or under cosine, 1 - cos. The inner product has no radius.
        originals, allowed
            As in `search`.

        Returns
        -------
        i, j, distances : ndarray
            Queries, rows and their distances, sorted by i and then j.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 64))
        >>> lowdim.compress(X, n_bytes=36).codes.within(X[[4, 7]], 5, originals=X)
        (array([0, 1]), array([4, 7]), array([0., 0.]))
        """
        now, Q = self._current(), self._queries(queries)[0]
        rows = self._checked_originals(now, originals)
        searcher = now.searcher if rows is None else now.exact_searcher
        dtype = now.coded.encoder.dtype
        return searcher.within(Q, radius, allowed, dtype, lambda k: now.options(k, None, rows))

    def decode(self, indices: Any = None) -> Array:
        """The rows that the codes stand for.

        Parameters
        ----------
        indices : int, slice, list of int or mask, optional
            Which rows; by default all. That, and a slice, leave out removed rows.

        Returns
        -------
        ndarray
            float32 for float32 and narrower input, else float64. Under cosine, rows have length 1.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 64))
        >>> Y = lowdim.compress(X, n_bytes=36).codes.decode([0, 7])
        >>> Y.shape, bool(np.allclose(Y, X[[0, 7]], atol=0.4))
        ((2, 64), True)
        """
        coded = self._current().coded
        single = isinstance(indices, int | np.integer) and not isinstance(indices, bool)
        if indices is None or isinstance(indices, slice):
            rows = np.arange(*(indices or slice(None)).indices(coded.n_rows))
            rows = rows[coded.live.has(rows)]
        else:
            rows = as_row_numbers(
                [indices] if single else indices, coded.n_rows, "indices", from_end=True
            )
            for row in rows[~coded.live.has(rows)][:1]:
                raise ValueError(f"row {row} was removed")
        size = len(rows) * self.n_features * coded.encoder.dtype.itemsize
        checks.fits_in_memory("the decoded rows", size, "decode some at a time")
        decoded = coded.decode(rows)
        return decoded[0] if single else decoded

    def add(self, X: Any, *, ids: Any = None) -> tuple[str, ...]:
        """Encode new rows as the others were, and number them on from the last.

        Nothing is fitted again. A ``UserWarning`` is given when that ends a guarantee of ``eps``,
        and when the rows are unlike those that the codes were fitted to. If it fails, nothing is
        added.

        Parameters
        ----------
        X : array, data frame or Codes
            Rows, or one vector. Other codes must have the same codec, as copies of one file do;
            they bring their own ids.
        ids : list of int or of str, optional
            One for each row, if the codes have ids. The row that had such an id is removed. Where
            the ids came from a file's column they may be left out, and the new rows have none.

        Returns
        -------
        tuple of str
            What no longer holds.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(1000, 64))
        >>> codes = lowdim.compress(X[:900], n_bytes=36, ids=range(900)).codes
        >>> _ = codes.add(X[900:], ids=range(899, 999))
        >>> len(codes), codes.rows_of([898, 899]).tolist()
        (999, [898, 900])
        """
        if isinstance(X, Codes):
            return self._join(X, ids)
        X, ids = computed_together(X, ids)
        X = self._rows(X, "X")[0]
        largest, n = require_finite(X), X.shape[0]
        with self._lock:
            checked = self._new_ids(ids, n)
            if not n:
                return ()
            before = self._verified()
            after = before.added(X, Ids.of(checked) if checked else None, largest)
            return self._commit(before, after, None if is_sparse(X) else X)

    def remove(self, indices: Any) -> None:
        """Take rows out of every later search. Others keep their numbers until `compact`.

        Parameters
        ----------
        indices : int, list of int or mask
            `rows_of` gives them for ids. A row that is removed already stays so.
        """
        with self._lock:
            now = self._current()
            rows = as_row_set(
                [indices] if isinstance(indices, int | np.integer) else indices,
                now.coded.n_rows,
                "indices",
            )
            self._snapshot = now.removed(np.flatnonzero(rows) if rows.dtype == bool else rows)

    def compact(self) -> Array:
        """Free the removed rows, with their ids and columns, and number the others from 0.

        Returns
        -------
        ndarray
            The number that each row had before. ``originals[codes.compact()]`` goes with the codes.
        """
        with self._lock:
            now = self._verified()
            if not now.coded.live.has_all:
                self._snapshot, self._originals = now.compacted(), Originals()
            return now.coded.live.numbers()

    def ids_of(self, indices: Any) -> Any:
        """The ids of rows.

        Parameters
        ----------
        indices : int or array of int
            Of any shape, as `search` gives them. Padding, and a row with no id, give None.

        Returns
        -------
        ndarray or one id
            Of int64; or of objects, for text or with padding.
        """
        now, given = self._current(), np.asarray(indices)
        ids, padding = _ids(now), given == -1
        rows = as_row_numbers(
            given.ravel() if given.dtype == bool else given[~padding], now.coded.n_rows, "indices"
        )
        if given.dtype == bool:
            return ids.take(rows)
        found = ids.take(rows)
        if padding.any():
            found, values = np.full(given.shape, None), found
            found[~padding] = values
        return found.reshape(given.shape) if given.ndim else found.item()

    def rows_of(self, ids: Any) -> Any:
        """The numbers of the rows that have these ids.

        Parameters
        ----------
        ids : one id, or a list of them

        Returns
        -------
        ndarray or int

        Raises
        ------
        ValueError
            If no row has one of them, or that row was removed.
        """
        now = self._current()
        wanted = checked_ids(ids, _ids(now).are_text if now.coded.n_rows else None)
        rows = now.rows_of(wanted)
        for at in np.flatnonzero(rows < 0)[:1]:
            raise ValueError(f"no row has the id {wanted[at]!r:.80}")
        return int(rows[0]) if is_one_id(ids) else rows

    def recall(self) -> Estimate:
        """The recall of `search` from the codes alone, among the rows as they are now.

        Until rows are added or removed, it is what `compress` measured. After that it is measured
        on a small sample of queries, whose true neighbours the codes keep track of.

        Returns
        -------
        Estimate
            For queries like those of `compress`, and its ``n_neighbors``. If no query of the sample
            is of use, the interval is from 0 to 1, and the value is that of `compress`.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(20_000, 32))
        >>> codes = lowdim.compress(X[:500], recall=0.9).codes
        >>> _ = codes.add(X[500:])
        >>> 0.8 < codes.recall().value < 0.9
        True
        """
        if (recall := self._current().recall()) is None:
            raise ValueError(
                "these codes were saved before files kept their recall; compress again"
            )
        return recall

    def save(self, path: container.File) -> None:
        """Write the codes to a file for `lowdim.load`. It holds removed rows until `compact`.

        Parameters
        ----------
        path : str, path or binary file object
            A file that exists is replaced. If these codes were loaded from it or saved to it, and
            it has changed since, that gives a ``UserWarning``.
        """
        with self._lock:
            saved = saving.saved_form(self._verified())
            if self._files.has_changed(path):
                warnings.warn(
                    f"{path} has changed since these codes were loaded from it or saved to it, and "
                    "those changes are now lost",
                    UserWarning,
                    stacklevel=2,
                )
            self._files.remember(path, container.write(path, saved))

    def _current(self) -> Snapshot:
        if (now := self._snapshot).mapped is not None:
            now.mapped.require_whole()
        return now

    def _verified(self) -> Snapshot:
        """`_current`, for copying its bytes: damage to a mapped file must not pass on unnoticed."""
        if (now := self._current()).mapped is not None:
            now.mapped.verify()
        return now

    def _join(self, other: "Codes", ids: Any) -> tuple[str, ...]:
        theirs = other._verified()
        with self._lock:
            before = self._verified()
            if ids is not None:
                raise ValueError("codes that are added bring their own ids")
            if not saving.same_codec(before.coded.encoder, theirs.coded.encoder):
                raise ValueError(
                    "these codes were made with another codec, so their bytes mean something else; "
                    "start every shard from a copy of the same codes, or add the original rows"
                )
            if not theirs.coded.live.count:
                return ()
            kinds = {
                each.ids and each.ids.are_text for each in (before, theirs) if each.coded.n_rows
            }
            if len(kinds) > 1:
                raise ValueError("both codes must have text ids, or integer ids, or none")
            return self._commit(before, before.joined(theirs))

    def _commit(self, before: Snapshot, after: Snapshot, X: Array | None = None) -> tuple[str, ...]:
        """Check rows that are encoded already, and then add them all or none."""
        ended_guarantee, unlike, drift = self._ended_guarantee(), None, self._drift
        if not after.coded.is_lossless:
            drift = drift or DriftDetector.of(before.coded.store, before.metadata.n_fitted)
            new = slice(before.coded.n_rows, after.coded.n_rows)
            drift, unlike = drift.after(after.coded.store, new)
        is_first = before.coded.n_rows == before.metadata.n_fitted
        for alarm in filter(None, [ended_guarantee if is_first else None, unlike]):
            warnings.warn(alarm, UserWarning, stacklevel=3)  # It raises if warnings are errors.
        journal = _native.EdgeJournal()
        try:
            self._snapshot, self._drift = after.linked(journal, X), drift
        except BaseException:
            self._snapshot = before
            journal.undo()
            raise
        notes = [ended_guarantee]
        if not before.coded.is_lossless:  # Uncompressed rows lose nothing.
            n = before.metadata.n_fitted
            notes.insert(
                0, f"recall was measured among the first {n:,} rows, and falls as rows are added"
            )
        is_usual = after.coded.special is before.coded.special
        if not is_usual and (n_more := after.coded.n_unusual() - before.coded.n_unusual()):
            notes.append(
                f"{n_more:,} of the added rows are unlike the first ones, and take more bytes"
            )
        return tuple(filter(None, [*notes, unlike]))

    def _ended_guarantee(self) -> str | None:
        now = self._snapshot
        if now.coded.is_lossless or now.metadata.eps is None:
            return None
        return (
            f"eps = {now.metadata.eps:g} covers the first {now.metadata.n_fitted:,} rows alone: no "
            "pair with an added row was checked; compress all rows again for that"
        )

    def _new_ids(self, ids: Any, n_rows: int) -> list[Any]:
        """Ids that go with those of the codes. Empty codes take any."""
        own, is_empty = self._snapshot.ids, not self._snapshot.coded.n_rows
        if own and ids is None and self._snapshot.metadata.id_name is not None:
            return [own.blank] * n_rows  # A file's id column is left empty, as its others are.
        if not is_empty and n_rows and (own is None) != (ids is None):
            has = (
                "no ids, so new rows can have none"
                if own is None
                else "ids, so new rows need ids too"
            )
            raise ValueError(f"these codes have {has}")
        return [] if ids is None else checked_new_ids(ids, n_rows, own.are_text if own else None)

    def _rows(self, X: Any, name: str) -> tuple[Rows, bool]:
        X = by_name(X, self._snapshot.metadata.feature_names, name)
        return as_rows_or_vector(X, name, n_features=self.n_features)

    def _queries(self, queries: Any) -> tuple[Array, bool]:
        Q, single = self._rows(queries, "queries")
        require_finite(Q, "queries")
        if type(Q) is not np.ndarray and is_sparse(Q):
            checks.fits_in_memory("the queries as dense rows", 8 * Q.shape[0] * self.n_features)
            Q = Q.toarray()
        return Q, single

    def _checked_originals(self, now: Snapshot, originals: Any) -> Array | None:
        if originals is None:
            return None
        return self._originals.checked(originals, now.coded, now.metadata.feature_names)


def _ids(snapshot: Snapshot) -> Ids:
    if snapshot.ids is None:
        raise ValueError("these codes have no ids; give ids to compress")
    return snapshot.ids


def snapshot_of(codes: Codes) -> Snapshot:
    return codes._current()


def remember_file(codes: Codes, path: container.File, checksums: bytes) -> None:
    """Note where codes were loaded from."""
    codes._files.remember(path, checksums)


def restore(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Codes:
    """Rebuild codes from what they saved."""
    return Codes(saving.restored(fields, arrays))
