"""Finding the rows in nested JSON, such as an embedding API's responses or a pandas DataFrame."""

import re
from collections.abc import Iterable, Iterator
from types import NoneType
from typing import Any

import numpy as np

from lowdim.formats.columns.choosing import only_one
from lowdim.formats.columns.lookalikes import LONG_VECTOR
from lowdim.formats.columns.vector_cells import are_spark_fields, is_base64
from lowdim.formats.names import EMBEDDING_NAME, FEATURE, ID_NAME, LOOSE_VECTOR_NAME
from lowdim.formats.source import listed

Row = dict[str, Any]
_PLURALS = re.compile(r"(?i).*(embeddings|vectors|predictions|data)\b.*")  # Dotted paths.
_ROW_KEY = re.compile(r"(?i)(doc|id|item|row|sample|user)[a-z]*[\W_]?\d|\D*0\d")
_MOST_FIELDS = 4  # An object with more vectors than this holds rows, and not one row's fields.


def is_spark_vector(value: Any) -> bool:
    return isinstance(value, dict) and are_spark_fields(set(value)) and value["type"] in (0, 1)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and type(value[0]) in (int, float)


def _is_long_vector(value: Any) -> bool:
    return _is_vector(value) and len(value) >= LONG_VECTOR and float in map(type, value)


def _is_null_or_flat(value: Any) -> bool:
    return value is None or (
        isinstance(value, list) and not (value and isinstance(value[0], dict | list))
    )


def _has_vector_name(keys: Iterable[str]) -> bool:
    return any(map(LOOSE_VECTOR_NAME.fullmatch, keys))


def rows_of_document(
    document: Row, name: str, transpose: bool | None
) -> tuple[list[Row], str] | None:
    """If a file's one object is a DataFrame or maps ids to vectors: its rows, and a note on it."""
    values = list(document.values())
    if {"columns", "data"} <= set(document) <= {"columns", "data", "index"}:
        rows = [
            dict(zip(map(str, document["columns"]), row, strict=True)) for row in document["data"]
        ]
        if "index" in document:
            rows = [{"index": key, **row} for key, row in zip(document["index"], rows, strict=True)]
        return rows, "it is read as pandas writes a frame with orient='split'"
    if set(document) == {"schema", "data"} and "fields" in document["schema"]:
        return document["data"], "it is read as pandas writes a frame with orient='table'"
    if (
        all(map(_is_vector, filter(None, values)))
        and sum(map(_is_vector, values)) > 2
        and not _has_vector_name(document)
    ):
        rows = [{"id": key, "embedding": value} for key, value in document.items()]
        return rows, "each key is read as the id of a row; if they name features, give --transpose"
    if values and all(isinstance(v, dict) and v.keys() == values[0].keys() for v in values):
        by_columns = _is_frame_by_columns(document, name, transpose)
        is_vector = np.array([[_is_long_vector(v[key]) for key in values[0]] for v in values], bool)
        by_shape = not _has_vector_name(document) and not _has_vector_name(values[0])
        # If all are vectors, the level with more keys has the rows.
        fewest_rows = max(2, len(values) if is_vector.all() else 0)
        has_column = by_shape and len(values[0]) > fewest_rows and is_vector.all(axis=1).any()
        if (
            by_columns
            or has_column
            or (_has_vector_name(document) and (len(values) > 1 or "0" in values[0]))
        ):
            rows = [{"index": key, **{n: document[n][key] for n in document}} for key in values[0]]
            return (
                rows,
                "each key is read as a column, as pandas writes a frame; else see --transpose",
            )
        has_field = bool(by_shape and len(values) > 2 and is_vector.all(axis=0).any())
        has_field |= len(values) > 2 and all(
            any(_has_vector_name(path) for path, _ in _vectors_in(each, (), False))
            for each in values
        )
        if by_columns is False or has_field or (len(values) > 1 and _has_vector_name(values[0])):
            rows = [{"index": key, **value} for key, value in document.items()]
            return rows, "each key is read as the index of a row"
    return _rows_of_member(document, name, transpose)


def _is_frame_by_columns(document: Row, name: str, transpose: bool | None) -> bool | None:
    """For objects of plain values, whether the outer keys name columns, and not rows."""
    outer, inner = list(document), list(next(iter(document.values())))
    kinds = [[type(each[key]) for key in inner] for each in document.values()]
    if (
        min(len(outer), len(inner)) < 2
        or any({dict, list} & set(each) for each in kinds)
        or _has_vector_name(outer + inner)
    ):
        return None
    # All values of a column have one type.
    uniform = [
        all(len(set(each) - {NoneType}) < 2 for each in k)
        for k in (kinds, zip(*kinds, strict=True))
    ]
    if uniform[0] != uniform[1] and (
        any(str in each for each in kinds) or ID_NAME.fullmatch(inner[0])
    ):
        return uniform[0]
    has_names = [all(map(FEATURE.fullmatch, keys)) for keys in (outer, inner)]
    # Rows are more often many than columns are, and their keys more often look like ids.
    is_tall = len(outer) < len(inner) and not _ROW_KEY.match(outer[0])
    is_usual = is_tall or (outer[0] == "0" and all(re.search(r"\d", key) for key in inner))
    if transpose is not None or any(has_names) or is_usual:
        return transpose is not None or has_names[0] or not has_names[1]
    raise ValueError(
        f"{name}: give --no-transpose if the keys {listed(outer)} name columns, or --transpose "
        "if they name rows"
    )


def _rows_of_member(
    document: Row, name: str, transpose: bool | None
) -> tuple[list[Row], str] | None:
    """The rows of the one member that maps many ids to rows, as vector databases answer."""
    many = [
        key
        for key, v in document.items()
        if isinstance(v, dict) and len(v) > (2 if key.startswith("docstore/") else _MOST_FIELDS)
    ]
    found = [
        (key, each) for key in many if (each := rows_of_document(document[key], name, transpose))
    ]
    if len(found) != 1:
        return None
    key, (rows, note) = found[0]
    others = {each: value for each, value in document.items() if each != key}
    if any(
        not 0 < length < LONG_VECTOR or _has_vector_name(at)
        for at, length in _vectors_in(others, (), False)
    ):
        return None  # Another member may hold the vectors.
    return rows, f"in {key!r}, {note}" + (f"; not read: {listed(list(others))}" if others else "")


def vector_path(name: str, sample: list[Row], wanted: str | None) -> tuple[str, ...] | None:
    """The keys that lead to the vectors if they are nested, or None if they are plain fields."""
    if wanted is not None:
        path = (wanted,) if any(wanted in row for row in sample) else _split(wanted)
        found = {p: length for row in sample for p, length in _vectors_in(row, (), True)}
        bare = tuple(key for key in path if not key.isdecimal())
        return (
            path
            if (len(path) > 1 and (bare in found or path in found)) or found.get(path) == 0
            else None
        )
    found = {path: length for row in sample for path, length in _vectors_in(row, (), False)}
    flat = [path for path, length in found.items() if len(path) == 1 and length]
    # A missing value may stand where other rows have an object.
    leaves = [p for p in found if not any(len(q) > len(p) and q[: len(p)] == p for q in found)]
    deeper = {".".join(path): path for path in leaves if path not in flat}
    named = {dotted: path for dotted, path in deeper.items() if _has_vector_name(path)}
    if any(map(_has_vector_name, flat)) or (flat and not named):
        return None
    if not named and any(type(value) is float for value in sample[0].values()):
        deeper = {d: path for d, path in deeper.items() if not 0 < found[path] < LONG_VECTOR}
    return only_one(name, named or deeper)


def _split(dotted: str) -> tuple[str, ...]:
    return tuple(filter(None, re.split(r"[.\[\]]", dotted)))


def _vectors_in(
    value: Any, path: tuple[str, ...], any_name: bool
) -> Iterator[tuple[tuple[str, ...], int]]:
    """The path of each vector inside a value, with its length, or 0 for a list of vectors.

    Unless ``any_name`` is set, text and lists of integers count only under a name like embedding.
    """
    if _is_vector(value):
        if any_name or _has_vector_name(path) or float in map(type, value):
            yield path, len(value)
    elif isinstance(value, str):
        if (any_name or _has_vector_name(path[-2:])) and (
            is_base64(value) or value.startswith("[")
        ):
            yield path, len(value)
    elif is_spark_vector(value):
        yield path, LONG_VECTOR
    elif isinstance(value, dict) and not {"indices", "values"} <= set(value):
        for key, item in value.items():
            yield from _vectors_in(item, (*path, key), any_name)
    elif len(path) > 1 and EMBEDDING_NAME.fullmatch(path[-1]) and _is_null_or_flat(value):
        yield path, LONG_VECTOR  # A broken vector must give an error, and not be passed over.
    elif isinstance(value, list) and value:
        for inner, length in _vectors_in(value[0], path, any_name):
            yield inner, length if len(inner) > len(path) else 0


def flattened(row: Row, path: tuple[str, ...], column: str, alone: bool) -> list[Row]:
    """A row for each vector at ``path``, with the fields along the way under dotted names.

    A list of vectors gives several rows if its name is a plural, or if the value is ``alone`` in
    its file. Otherwise it stays one cell, and is refused: it may have a vector for each token.
    """
    splits = alone or bool(_PLURALS.fullmatch(column))

    def rows_of(value: Any, depth: int) -> tuple[list[Row], bool]:
        """The rows, and whether they come from a list. Lists of that length are split too."""
        is_list = isinstance(value, list) and bool(value) and not _is_vector(value)
        if depth == len(path):
            several = is_list and (splits or len(value) == 1)
            return [{column: each} for each in (value if several else [value])], several
        key, prefix = path[depth], "".join(f"{each}." for each in path[:depth])
        if is_list and not key.isdecimal():
            return [each for item in value for each in rows_of(item, depth)[0]], True
        members = {str(at): item for at, item in enumerate(value)} if is_list else value
        if not isinstance(members, dict):
            return [{column: None}], False
        rows, several = rows_of(members.get(key), depth + 1)
        beside = {prefix + name: item for name, item in members.items() if name != key}
        parallel = {
            name
            for name, item in beside.items()
            if several and isinstance(item, list) and len(item) == len(rows)
        }
        return [
            {
                **{name: item[at] if name in parallel else item for name, item in beside.items()},
                **each,
            }
            for at, each in enumerate(rows)
        ], several

    return rows_of(row, 0)[0]
