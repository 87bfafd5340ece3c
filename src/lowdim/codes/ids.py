"""Users' ids for rows: all integers or all text. They are saved as plain arrays."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.growing import appended, stable_parts
from lowdim._core.arrays.rows import Array
from lowdim._core.running import threads

_INT32 = np.iinfo(np.int32)
_NO_NUMBER, _NO_TEXT = -(2**63), "\udfff"  # What is stored for a row that has no id.


class Ids:
    """An id for each row. It never changes, and longer ones may share its memory.

    ``values`` are the integers; or with ``edges``, the UTF-8 of the texts, which those cut apart.
    """

    def __init__(self, values: Array, edges: Array | None = None) -> None:
        self._values, self._edges = values, edges
        self._sorted: dict[tuple[int, int], tuple[Array, Array]] = {}  # Keys and rows, by range.

    @classmethod
    def of(cls, ids: list[Any] | Array) -> "Ids":
        """From what `checked_ids` gives."""
        if not len(ids) or not isinstance(ids[0], str):
            return cls(_narrowest(np.asarray(ids, np.int64)))
        texts = [text.encode("utf-8", "surrogatepass") for text in ids]
        edges = _narrowest(np.cumsum([0, *map(len, texts)]))
        return cls(np.frombuffer(b"".join(texts), np.uint8), edges)

    @property
    def are_text(self) -> bool:
        return self._edges is not None

    def __len__(self) -> int:
        return len(self._values) if self._edges is None else len(self._edges) - 1

    @property
    def blank(self) -> int | str:
        """What `of` takes for a row that has no id."""
        return _NO_TEXT if self.are_text else _NO_NUMBER

    def take(self, rows: Array) -> Array:
        """An array of int64; or of objects, for text or with None for a row that has no id."""
        ids = self.stored(rows)
        if (is_blank := ids == np.array(self.blank, ids.dtype)).any():
            ids = ids.astype(object)
            ids[is_blank] = None
        return ids

    def stored(self, rows: Array) -> Array:
        """As `of` takes them."""
        if self._edges is None:
            return self._values[rows].astype(np.int64)
        data = self._values.data
        spans = zip(self._edges[rows].tolist(), self._edges[rows + 1].tolist(), strict=True)
        return np.array([str(data[a:b], "utf-8", "surrogatepass") for a, b in spans], object)

    def longer(self, new: "Ids") -> "Ids":
        """With new ids at the end."""
        if not (len(self) and len(new)):
            return self if len(self) else new
        edges = None
        if self._edges is not None and new._edges is not None:
            edges = appended(
                self._edges, _narrowest(new._edges[1:].astype(np.int64) + len(self._values))
            )
        longer = Ids(appended(self._values, new._values), edges)
        known = dict(self._sorted)
        longer._sorted = {part: known[part] for part in stable_parts(len(longer)) if part in known}
        return longer

    def repeated(self) -> Array:
        """The rows whose id a later row has too."""
        if len(self) < 2:
            return np.empty(0, np.int64)
        keys = self._keys(0, len(self))
        order = np.argsort(keys, kind="stable")
        rows = order[:-1][np.diff(keys[order]) == 0]
        return np.asarray(rows[self.stored(rows).astype(object) != self.blank])

    def last_rows(self, wanted: "Ids") -> Array:
        """For each wanted id, the last row that has it, or -1."""
        keys, found = wanted._keys(0, len(wanted)), np.full(len(wanted), -1)
        for part in stable_parts(len(self)):
            if part not in self._sorted:
                own = self._keys(*part)
                order = np.argsort(own, kind="stable")
                self._sorted[part] = own[order], (part[0] + order).astype(np.int32)
            own, rows = self._sorted[part]
            places = own.searchsorted(keys, "right") - 1
            found = np.where(own[places] == keys, rows[places], found)
        return np.where(keys == _BLANK_KEYS[self.are_text], -1, found)

    def arrays(self) -> dict[str, Array]:
        return {"ids": self._values} | ({} if self._edges is None else {"id_edges": self._edges})

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], n_rows: int) -> "Ids | None":
        """The values are not read. Damaged ones give other ids or an error, and nothing worse."""
        if "ids" not in arrays:
            return None
        values, edges = arrays["ids"], arrays.get("id_edges")
        whole = values if edges is None else edges
        fits = whole.dtype.kind == "i" and whole.shape == (n_rows + (edges is not None),)
        if not fits or (edges is not None and (values.dtype != np.uint8 or values.ndim != 1)):
            raise ValueError(f"expected an id for each of the {n_rows:,} rows")
        return cls(values, edges)

    def _keys(self, start: int, stop: int) -> Array:
        """Values that sort, and are equal for equal ids. For text, a hash of 106 bits."""
        if self._edges is None:
            return self._values[start:stop].astype(np.int64)
        edges = self._edges[start : stop + 1].astype(np.int64)
        hashes = np.empty((2, stop - start), np.uint64)
        n_threads = threads.count_for((stop - start) // 64)
        for key, out in enumerate(hashes):
            _native.hash_spans(key, 0, self._values, edges[:-1], edges[1:], out, n_threads)
        return np.asarray(
            (hashes >> np.uint64(11)).T.astype(np.float64, order="C").view(complex)[:, 0]
        )


def _narrowest(integers: Array) -> Array:
    fits = _INT32.min <= integers.min(initial=0) and integers.max(initial=0) <= _INT32.max
    return integers.astype(np.int32) if fits else integers.astype(np.int64)


_BLANK_KEYS = [Ids.of([blank])._keys(0, 1)[0] for blank in (_NO_NUMBER, _NO_TEXT)]


def is_one_id(ids: object) -> bool:
    return isinstance(ids, str | numbers.Integral)


def checked_ids(ids: Any, are_text: bool | None = None) -> list[Any]:
    """Users' ids, or one id, as a list of int or of str. ``are_text`` says which they must be."""
    if is_one_id(ids):
        ids = [ids]
    elif isinstance(ids, bytes | set | frozenset | Mapping) or not hasattr(ids, "__iter__"):
        raise TypeError(f"ids must be a list of integers or of text, got {ids!r:.60}")
    for method in ("to_pylist", "to_list", "tolist"):
        ids = getattr(ids, method)() if hasattr(ids, method) else ids
    ids = list(ids)
    if are_text is None:
        are_text = bool(ids) and isinstance(ids[0], str)
    wanted = str if are_text else int
    if set(map(type, ids)) - {wanted}:
        for at, each in enumerate(ids):
            if isinstance(each, bool) or not isinstance(
                each, str if are_text else numbers.Integral
            ):
                kind = "text" if are_text else "integers"
                raise TypeError(
                    f"ids must be all integers or all text, here {kind}; id {at} is {each!r:.60}"
                )
        ids = list(map(wanted, ids))
    if ids and not are_text and not _NO_NUMBER < min(ids) <= max(ids) < 2**63:
        raise ValueError(f"the id {max(ids, key=abs)} does not fit int64; give the ids as text")
    return list(ids)


def checked_new_ids(ids: Any, n_rows: int, are_text: bool | None = None) -> list[Any]:
    """`checked_ids` for so many rows, of which no two may share one."""
    checked = checked_ids(ids, are_text)
    if len(checked) != n_rows:
        raise ValueError(f"there are {len(checked):,} ids for {n_rows:,} rows")
    if len(set(checked)) < n_rows:
        firsts: dict[Any, int] = {}
        at = next(at for at, each in enumerate(checked) if firsts.setdefault(each, at) < at)
        raise ValueError(
            f"rows {firsts[checked[at]]} and {at} have the same id, {checked[at]!r:.60}"
        )
    return checked
