"""Which columns of a table are the vector. docs/formats.md states these rules for users."""

import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from lowdim._core.arrays.frames import id_names
from lowdim.formats import names as called
from lowdim.formats.columns.describing import ColumnProfile, describe
from lowdim.formats.columns.lookalikes import LONG_VECTOR
from lowdim.formats.columns.nested import FieldPath, fields_in
from lowdim.formats.columns.passthrough import is_text
from lowdim.formats.columns.vector_cells import is_spark
from lowdim.formats.names import EMBEDDING_NAME, ID_NAME, LOOSE_VECTOR_NAME, VECTOR_NAME
from lowdim.formats.options import Reading
from lowdim.formats.source import listed
from lowdim.formats.text import cells

T = TypeVar("T")

_MANY_COLUMNS = 8  # More numeric columns than this are likelier features than metadata.
_MANY_COUNTS = 20  # Among this many columns of word counts, "class" is a word and not a label.
_MANY_NUMBERED = 64  # So many numbered columns are a whole vector, whatever they are called.


def nested_vector(name: str, schema: Any, reading: Reading) -> FieldPath | None:
    """The field inside a struct that --columns names, or that alone looks like the vectors."""
    fields = {".".join(path): (path, kind) for path, kind in fields_in(schema)}
    if reading.columns:
        wanted = reading.columns if isinstance(reading.columns, str) else reading.columns[0]
        return fields[wanted][0] if wanted in fields and wanted not in schema.names else None

    def is_floats(kind: Any) -> bool:
        return cells.is_list(kind) and (
            pa.types.is_floating(kind.value_type) or is_floats(kind.value_type)
        )

    lists = {
        dotted: path for dotted, (path, kind) in fields.items() if is_floats(kind) or is_spark(kind)
    }
    named = {
        dotted: path
        for dotted, (path, kind) in fields.items()
        if (dotted in lists and any(map(LOOSE_VECTOR_NAME.fullmatch, path)))
        or (EMBEDDING_NAME.fullmatch(path[-1]) and not cells.is_number(kind))
    }
    outer = [
        f.name
        for f in schema
        if cells.is_list(f.type) and not pa.types.is_struct(f.type.value_type)
    ]
    has_others = any(is_floats(f.type) or pa.types.is_floating(f.type) for f in schema)
    if any(map(LOOSE_VECTOR_NAME.fullmatch, outer)) or (has_others and not named):
        return None
    return only_one(name, named or lists)


def only_one(name: str, candidates: Mapping[str, T]) -> T | None:
    if len(candidates) > 1:
        raise ValueError(
            f"{name} has several columns of vectors, {listed(list(candidates))}; choose one with "
            "--columns"
        )
    return next(iter(candidates.values()), None)


def choose(
    name: str,
    sample: Any,
    index_names: Sequence[str],
    reading: Reading,
    has_fractions: Callable[[str], bool],
    notes: list[str],
) -> tuple[list[str], list[str], bool]:
    """The vector's columns, the columns that pass through, and whether one cell holds a vector.

    ``sample`` is the first rows of the file ``name``. ``has_fractions`` reads a whole column.
    """
    names: list[str] = sample.column_names
    keep = select(name, names, reading.keep) if reading.keep else []
    if reading.columns:
        vector = select(name, names, reading.columns)
        vector = vector if len(vector) == 1 else [each for each in vector if each not in keep]
    elif reading.feature_names is not None:
        vector = list(reading.feature_names)
    else:
        vector = []
    if not reading.columns and not (vector and set(vector) & set(names)):
        free = [each for each in names if each not in keep and each not in index_names]
        columns = [describe(each, sample[each]) for each in free]
        vector = _recognise(name, columns, has_fractions)
        left = [c.name for c in columns if c.fractions and c.name not in vector]
        if left and len(vector) > 1:
            notes.append(f"the fractions in {listed(left)} are left out; --columns takes them in")
    in_one_cell = len(vector) == 1 and vector[0] in names and _holds_vectors(sample[vector[0]])
    if reading.feature_names is not None and not in_one_cell and names[0] != "column 1":
        vector = _matched(name, names, vector, reading)
    if not (reading.columns and reading.keep):
        chosen = set(vector)
        keep = [each for each in names if each not in chosen]
    return vector, keep, in_one_cell


def _holds_vectors(column: Any) -> bool:
    return not (pa.types.is_boolean(column.type) or describe("embedding", column).numeric)


def _matched(name: str, names: list[str], vector: list[str], reading: Reading) -> list[str]:
    """The columns of an earlier file, in its order, unless --columns names others."""
    wanted = list(reading.feature_names or ())
    if reading.columns and set(vector) != set(wanted):
        return vector
    present = set(names)
    if missing := [each for each in wanted if each not in present]:
        raise ValueError(
            f"{name} lacks the column{'s' * (len(missing) > 1)} {listed(missing)} that the vectors "
            "are made of; if they have other names here, give those in order with --columns"
        )
    return wanted


def select(name: str, names: list[str], wanted: str | tuple[str, ...]) -> list[str]:
    """Resolve text such as ``a,b``, ``dim_*``, ``first:last``, or positions counted from 1.

    A tuple holds names just as they are.
    """
    if not isinstance(wanted, str):
        if missing := set(wanted) - set(names):
            raise ValueError(
                f"{name} has no column {min(missing)!r}; its columns are {listed(names)}"
            )
        return list(dict.fromkeys(wanted))

    def position(word: str) -> int | None:
        if word in names:
            return names.index(word)
        return int(word) - 1 if word.isdecimal() and 0 < int(word) <= len(names) else None

    found: list[str] = []
    for word in [wanted] if wanted in names else [each.strip() for each in wanted.split(",")]:
        first, colon, last = word.partition(":")
        ends = (position(first) if first else 0, position(last) if last else len(names) - 1)
        if (at := position(word)) is not None:
            matches = [names[at]]
        elif colon and ends[0] is not None and ends[1] is not None:
            matches = names[ends[0] : ends[1] + 1]
        else:
            matches = [each for each in names if fnmatch.fnmatchcase(each, word)]
        if not matches:
            raise ValueError(f"{name} has no column {word!r}; its columns are {listed(names)}")
        found += matches
    return list(dict.fromkeys(found))


def _recognise(
    name: str, columns: list[ColumnProfile], has_fractions: Callable[[str], bool]
) -> list[str]:
    numeric = [c for c in columns if c.numeric and (c.fractions or not ID_NAME.fullmatch(c.name))]
    numbered = _numbered(columns, numeric)
    if (cell := _one_cell(name, columns, numeric, numbered)) is not None:
        return [cell]
    if numbered:
        chosen = _with_named_features(name, numeric, numbered)
    else:
        if len(numeric) > 1:
            numeric = _with_features_called_ids(columns, numeric, has_fractions)
        chosen = _without_ids(numeric)
    if _are_features(chosen, columns):
        return [c.name for c in chosen]
    if bits := only_one(name, {c.name: c.name for c in columns if c.bits}):
        return [bits]
    raise _no_vectors(name, [c.name for c in columns], [c.name for c in chosen])


def _no_vectors(name: str, names: list[str], doubtful: list[str]) -> ValueError:
    return ValueError(
        f"found no vectors in {name}, whose columns are {listed(names, 20)}; "
        + f"{listed(doubtful)} may be other data; " * bool(doubtful)
        + "name the vector with --columns, see --delimiter and --skip-lines, or export the "
        "file again with its vectors"
    )


def _are_records(names: Sequence[str]) -> bool:
    """Whether a table holds documents or the results of a search, which have other numbers too."""
    return any(called.SCORE.fullmatch(each) or called.DOCUMENT.fullmatch(each) for each in names)


def _are_features(chosen: list[ColumnProfile], columns: list[ColumnProfile]) -> bool:
    """Many columns of numbers are a vector. A few are, unless they seem to be about the rows."""
    if len(chosen) < 2:
        is_alone = [c.name for c in columns] == ["column 1"]
        return any((is_alone and c.fractions) or re.fullmatch(r"dim_\d", c.name) for c in chosen)
    if len(chosen) > _MANY_COLUMNS or sum(c.fractions for c in chosen) >= LONG_VECTOR:
        return True
    if all(called.COORDINATE.fullmatch(c.name) for c in chosen):
        return True
    about = [c for c in chosen if called.MEASURE.fullmatch(c.name)]
    about += [c for c in chosen if c.whole and called.TALLY.fullmatch(c.name)]
    return 2 * len(about) < len(chosen) and not _are_records([c.name for c in columns])


def require_vector_cells(name: str, column: str, width: int, sample: Any, are_bytes: bool) -> None:
    """Refuse cells that lowdim itself has chosen, if they may be something else than vectors."""
    names, is_named = sample.column_names, any(map(LOOSE_VECTOR_NAME.fullmatch, column.split(".")))
    if len(sample) == 1 and not called.ONE_VECTOR.fullmatch(column):
        others = {key: str(sample[key][0]) for key in names if key != column}
        widths = {others[key] for key in filter(called.DIMENSION.fullmatch, others)} - {str(width)}
        has_lists = any(v.startswith("[") and "," in v for v in others.values())
        is_blob = are_bytes and not is_named
        if is_blob or any(map(str.isdecimal, widths)) or (has_lists and width > 32):
            raise ValueError(
                f"{name} has {listed(names)}, and {column!r} may be all rows in one; if so, save "
                "it with a list for each row, and if it is one vector, name it with --columns"
            )
    if not is_named:
        is_other = called.MEASURE.fullmatch(column) or called.TALLY.fullmatch(column)
        if is_other or (width < LONG_VECTOR and len(column) > 1 and _are_records(names)):
            raise _no_vectors(name, names, [column])


def _one_cell(
    name: str,
    columns: list[ColumnProfile],
    numeric: list[ColumnProfile],
    numbered: list[ColumnProfile],
) -> str | None:
    """The name of the column that has a whole vector in each cell, if there is one.

    A column that only seems meant for vectors is taken too. Reading it then reports its fault,
    which is better than silently reading other columns.
    """
    lists, suspects = [c for c in columns if c.vector], [c for c in columns if c.suspect]
    named = [c for c in lists if VECTOR_NAME.fullmatch(c.name)] or [
        c for c in suspects if VECTOR_NAME.fullmatch(c.name)
    ]
    if not named and not numbered:
        fractional = [c for c in lists if not c.whole]
        loosely = [c for c in lists + suspects if LOOSE_VECTOR_NAME.fullmatch(c.name)]
        rivals = {c.name: c for c in [*fractional, *loosely]}
        best = only_one(name, rivals or {c.name: c for c in suspects or lists})
        n_fractions = sum(c.fractions for c in numeric)
        if best and best not in loosely and n_fractions > max(_MANY_COLUMNS, best.length):
            raise ValueError(
                f"{name} has vectors in the column {best.name!r}, and {n_fractions:,} columns of "
                "fractions too; choose with --columns, or name that column in --keep"
            )
        return best and best.name
    return only_one(name, {c.name: c.name for c in named})


def _with_features_called_ids(
    columns: list[ColumnProfile], numeric: list[ColumnProfile], has_fractions: Callable[[str], bool]
) -> list[ColumnProfile]:
    """Add back features whose names only look like ids, such as the word class in word counts."""
    taken = {c.name for c in numeric}
    places = [at for at, c in enumerate(columns) if c.name in taken]
    are_counts = len(numeric) >= _MANY_COUNTS and not any(c.fractions for c in numeric)

    def is_feature(at: int, column: ColumnProfile) -> bool:
        if column.name in taken or not column.numeric or column.counter or column.distinct:
            return column.name in taken
        if are_counts:
            return places[0] < at < places[-1]
        return not column.whole and has_fractions(column.name)  # Its first rows do not tell.

    return [c for at, c in enumerate(columns) if is_feature(at, c)]


def _numbered(columns: list[ColumnProfile], numeric: list[ColumnProfile]) -> list[ColumnProfile]:
    """Columns named like dim_0, dim_1, ..., if most numeric ones are, whatever their cells hold."""

    def stem(column: ColumnProfile) -> str:
        return re.sub(r"\d+", "0", column.name)

    sizes = Counter(stem(c) for c in numeric if re.search(r"\d", c.name) and stem(c) != "column 0")
    # A few such as zip1, zip2 beside hundreds of dimensions are not part of them.
    fewest = max(2, max(sizes.values(), default=0) / 10)
    if 2 * sum(size for size in sizes.values() if size >= fewest) <= len(numeric):
        return []
    numbered = [c for c in columns if sizes[stem(c)] >= fewest]
    dimensions = [c for c in numbered if called.DIMENSION.fullmatch(c.name)]
    return dimensions if 2 * len(dimensions) > len(numbered) else numbered


def _with_named_features(
    name: str, numeric: list[ColumnProfile], numbered: list[ColumnProfile]
) -> list[ColumnProfile]:
    """The numbered columns, and the others too if they are features, as ndvi is beside band1."""
    taken, first = {c.name for c in numbered}, numbered[0].name
    about = (
        ID_NAME,
        called.MEASURE,
        called.SCORE_OR_DATE,
        re.compile("(?i)price|weight|duration|y"),
    )
    others = [c for c in numeric if c.name not in taken and not _is_time(c)]
    others = [c for c in others if not any(each.fullmatch(c.name) for each in about)]
    if not (extra := [c for c in others if c.fractions]) or called.DIMENSION.fullmatch(first):
        return numbered
    low, high = min(c.span[0] for c in numbered), max(c.span[1] for c in numbered)
    room = (high - low) / 2
    are_alike = all(
        low - room < a < b - room / 4 < b < high + room and (a < 0) == (low < 0)
        for a, b in (c.span for c in extra)
    )
    are_measured = len(numbered) < _MANY_NUMBERED and not called.COORDINATE.fullmatch(first)
    if are_alike or (are_measured and len(extra) > 2):
        features = _without_ids([c for c in numeric if c.name in taken or c in others])
        return features if {*numbered} <= {*features} else numbered + extra
    if are_measured or len(extra) > max(2, len(numbered) / 4):
        raise ValueError(
            f"{name} has fractions in {listed([c.name for c in extra])} beside the numbered "
            f"columns from {first!r}; name the vector with --columns, or those with --keep"
        )
    return numbered


def _is_time(column: ColumnProfile) -> bool:
    """Whether its numbers are recent seconds or milliseconds since 1970, or dates like 20240131."""
    spans = ((1e9, 2.2e9), (1e12, 2.2e12), (19700101, 20401231))
    return any(low <= column.span[0] <= column.span[1] <= high for low, high in spans)


def _without_ids(numeric: list[ColumnProfile]) -> list[ColumnProfile]:
    """Drop from either end scores, dates, and integers that count or stand beside fractions."""
    mostly_fractions = 2 * sum(c.decimals for c in numeric) > len(numeric)
    lone_key = len(numeric) > 2 and numeric[0].distinct and sum(c.distinct for c in numeric) == 1
    chosen = numeric[lone_key:]
    for end in (0, -1):
        while len(chosen) > 1 and (
            (c := chosen[end]).counter
            or (mostly_fractions and c.whole)
            or called.SCORE_OR_DATE.fullmatch(c.name)
            or _is_time(c)
        ):
            del chosen[end]
    return [c for c in chosen if not (c.counter and mostly_fractions)]


def id_name(kept: Any) -> str | None:
    """The kept column that best identifies the rows: one without repeats, ideally called id."""

    def distinct(name: str) -> bool:
        column = cells.plain(kept[name])
        plain = (
            is_text(column.type)
            or pa.types.is_integer(column.type)
            or pa.types.is_binary(column.type)
        )
        return plain and len(column.unique()) == len(column)

    ids = id_names(kept.column_names)
    names = sorted(kept.column_names, key=lambda name: not name.endswith("/_index"))
    return next(filter(distinct, ids + names), ids[0] if ids else None)
