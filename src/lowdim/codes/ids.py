"""Users' ids for rows: all integers or all text. They are saved as plain arrays."""

import numbers
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.growing import appended
from lowdim._core.arrays.rows import Array

_NO_NUMBER, _NO_TEXT = -(2**63), "\udfff"  # What is stored for a row that has no id.
_BLANK_BYTES = (
    _NO_NUMBER.to_bytes(8, "little", signed=True),
    _NO_TEXT.encode("utf-8", "surrogatepass"),
)


class Ids:
    """An id for each row. It never changes, and longer ones may share its memory.

    ``values`` are the integers; or with ``edges``, the UTF-8 of the texts, which those cut apart.
    """

    def __init__(
        self, values: Array, edges: Array | None = None, table: _native.IdTable | None = None
    ) -> None:
        self._values, self._edges = values, edges
        # It is filled when an id is first looked up.
        self._table = table or _native.IdTable(_BLANK_BYTES[edges is not None])

    @classmethod
    def of(cls, ids: list[Any] | Array) -> "Ids":
        """From what `checked_ids` gives."""
        if not len(ids) or not isinstance(ids[0], str):
            wide = np.asarray(ids, np.int64)
            narrow = wide.astype(np.int32)
            return cls(wide if np.count_nonzero(narrow != wide) else narrow)
        texts = [text.encode("utf-8", "surrogatepass") for text in ids]
        values = np.frombuffer(b"".join(texts), np.uint8)
        edges = accumulate(map(len, texts), initial=0)
        return cls(values, np.fromiter(edges, _edge_type(values), len(texts) + 1))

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
        """With new ids at the end. Of several that are made from one, only one may be used."""
        if not (len(self) and len(new)):
            return self if len(self) else new
        values, edges = appended(self._values, new._values), None
        if self._edges is not None and new._edges is not None:
            stops = np.add(new._edges[1:], len(self._values), dtype=_edge_type(values))
            edges = appended(self._edges, stops)
        return Ids(values, edges, self._table)

    def repeated(self) -> Array:
        """The rows whose id a later row has too."""
        return np.flatnonzero(self.last_rows(self)[0] > np.arange(len(self)))

    def last_rows(self, wanted: "Ids") -> tuple[Array, int]:
        """For each wanted id, the last row that has it, or -1; and how many of them have a row."""
        rows = np.empty(len(wanted), np.int64)
        return rows, self._table.find(
            self._values, self._edges, wanted._values, wanted._edges, rows
        )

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


def _edge_type(values: Array) -> type[np.integer[Any]]:
    return np.int32 if len(values) < 2**31 else np.int64


def is_one_id(ids: object) -> bool:
    return isinstance(ids, str | numbers.Integral)


def checked_ids(ids: Any, are_text: bool | None = None) -> list[Any]:
    """Users' ids, or one id, as a list of int or of str. ``are_text`` says which they must be."""
    ids = ids if type(ids) is list else _as_list(ids)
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


def _as_list(ids: Any) -> list[Any]:
    if is_one_id(ids):
        return [ids]
    if isinstance(ids, bytes | set | frozenset | Mapping) or not hasattr(ids, "__iter__"):
        raise TypeError(f"ids must be a list of integers or of text, got {ids!r:.60}")
    for method in ("to_pylist", "to_list", "tolist"):
        ids = getattr(ids, method)() if hasattr(ids, method) else ids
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
