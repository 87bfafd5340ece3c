"""`Record`, and the checks of what users give to be stored in one."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, as_rows_or_vector, is_sparse, packed, require_finite
from lowdim._core.results import Result
from lowdim.codes.ids import checked_ids, checked_new_ids
from lowdim.store.database import NewRows

MOST_NESTING = 64  # Of metadata, and of filters.
_MOST_DIGITS = 300  # Of an integer, which then still has a float beside it.
_INTEGER_LIMIT = 10**_MOST_DIGITS
_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


@dataclass(frozen=True, eq=False)
class Record(Result):
    """One row of a `Store`.

    Attributes
    ----------
    id : str
    vector : ndarray
        As it was given, and read-only. Integers have become floats.
    text : str or None
    metadata : dict
        Empty if none was given.
    distance : float or None
        From the query of a search, and None from `Store.get`. Cosine distance is 1 - cos, and the
        inner product is negated.

    Examples
    --------
    >>> import lowdim
    >>> store = lowdim.Store("notes")
    >>> store.add([3.0, 4.0], ids="a", texts="Hello", metadata={"year": 2024})
    >>> print(store.search([0, 0])[0])
    a (distance 5): 'Hello' {'year': 2024}
    """

    id: str
    vector: Array
    text: str | None
    metadata: dict[str, Any]
    distance: float | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return (
            f"Record(id={self.id!r}, vector=<{len(self.vector):,} values>, text={self.text!r}, "
            f"metadata={self.metadata!r}, distance={self.distance!r})"
        )

    def __str__(self) -> str:
        distance = "" if self.distance is None else f" (distance {self.distance:.4g})"
        parts = [repr(each) for each in (self.text, self.metadata) if each]
        return f"{self.id}{distance}" + f": {' '.join(parts)}" * bool(parts)


def new_rows(X: Any, ids: Any, texts: Any, metadata: Any) -> NewRows:
    """From the arguments of `Store.add`."""
    vectors = dense_vectors(X, "X")[0]
    n = len(vectors)
    ids = checked_new_ids(text_ids(ids), n, True)
    texts, metadata = _listed(texts, "texts", str, n), _listed(metadata, "metadata", Mapping, n)
    encoded: list[str | None] = []
    for name, text, fields in zip(ids, texts, metadata, strict=True):
        try:
            if not isinstance(text, str | None):
                raise TypeError(f"a text must be a string or None, got {text!r:.60}")
            if not isinstance(fields, Mapping | None):
                raise TypeError(f"metadata must be a dict or None, got {fields!r:.60}")
            encoded.append(_to_json(json_value(fields)) if fields else None)
            for each in (name, text, encoded[-1]):
                _require_unicode(each)
        except (TypeError, ValueError) as error:
            raise type(error)(f"the row with the id {name!r:.60}: {error}") from None
    return NewRows(ids, vectors, encoded, texts)


def dense_vectors(X: Any, name: str) -> tuple[Array, bool]:
    """Finite rows of floats, and whether they were one vector. An empty list has no rows."""
    if isinstance(X, list | tuple) and not X:
        return np.empty((0, 1)), False
    rows, single = as_rows_or_vector(X, name)
    if is_sparse(rows):
        raise ValueError(f"{name} is sparse, and a store holds dense vectors; see lowdim.reduce")
    if rows.dtype.kind != "f" or rows.itemsize > 8 or not rows.dtype.isnative:
        rows = packed(rows, float_type(rows.dtype))
    require_finite(rows, name)
    return rows, single


def text_ids(ids: Any) -> list[str]:
    """Users' ids, or one id."""
    try:
        return checked_ids(ids, True)
    except TypeError as error:
        raise TypeError(f"a store's ids are strings, as str() makes them ({error})") from None


def known_ids(ids: Any) -> list[str]:
    """`text_ids` to look up: each once, and without those that no row could have."""
    listed = text_ids(list(ids) if isinstance(ids, set | frozenset) else ids)
    return [each for each in dict.fromkeys(listed) if _is_unicode(each)]


def json_value(value: Any, depth: int = 0) -> Any:
    """The value in the types that JSON gives back. What it would lose or change is refused."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUO":
        value = value.tolist()
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int):
        if abs(value) >= _INTEGER_LIMIT:
            raise ValueError(f"an integer may have at most {_MOST_DIGITS} digits")
        return value
    if isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError(f"JSON has no {value}; use None for a missing value")
        return value
    if depth >= MOST_NESTING:
        raise ValueError(f"lists and dicts may be nested {MOST_NESTING} deep at most")
    if isinstance(value, list | tuple):
        return [json_value(each, depth + 1) for each in value]
    if not isinstance(value, Mapping):
        raise TypeError(
            f"JSON has no {type(value).__name__}, such as {value!r:.60}; use text, a number, a "
            "bool, None, a list or a dict"
        )
    for key in value:
        if not isinstance(key, str):
            raise TypeError(f"in JSON, the name of a field is a string, got {key!r:.60}")
    return {key: json_value(each, depth + 1) for key, each in value.items()}


def _listed(given: Any, name: str, kind_of_one: type, n_rows: int) -> list[Any]:
    if given is None:
        return [None] * n_rows
    if isinstance(given, kind_of_one):
        given = [given]
    elif isinstance(given, str | bytes | set | Mapping) or not hasattr(given, "__iter__"):
        raise TypeError(f"{name} must be a list with an item for each row, got {given!r:.60}")
    values = given.to_pylist() if hasattr(given, "to_pylist") else list(given)
    if len(values) != n_rows:
        raise ValueError(f"{name} has {len(values):,} items for {n_rows:,} rows")
    return list(values)


def _is_unicode(text: str) -> bool:
    """Python's strings may hold halves of surrogate pairs, which UTF-8 cannot."""
    return text.isascii() or text.encode(errors="ignore").decode() == text


def _require_unicode(text: str | None) -> None:
    if text and not _is_unicode(text):
        raise ValueError(f"{text!a:.60} has half of a surrogate pair, which UTF-8 cannot hold")
