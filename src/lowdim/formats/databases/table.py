"""The SQL table that an output becomes. Users' names are always quoted."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_NAME_BYTES = 58  # PostgreSQL cuts names at 63, and some of ours get a suffix.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
# Names that PostgreSQL and SQLite give to hidden columns of every table.
_HIDDEN = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid", "rowid")
_PGVECTOR_TYPES = ("vector", "halfvec", "sparsevec")  # Tables and types share their names.


class Update(NamedTuple):
    """A user's table that gets the vectors as a new column. Its name may start with a schema's."""

    table: str
    id_name: str
    original: str | None  # Its column of original vectors, if those are to re-rank.
    metric: str  # Of those.
    n_neighbors: int
    adds_column: bool  # Otherwise the column is there, and only some rows are filled.


@dataclass
class VectorTable:
    """It has ``size`` values of ``dtype`` a row. A search by ``metric`` takes ``limit`` rows."""

    name: str
    dtype: str
    size: int
    metric: str
    limit: int
    update: Update | None = None
    # The writer fills these in: the other columns with their SQL types, and the vector's name.
    columns: dict[str, str] = field(default_factory=dict)
    vector: str = "embedding"


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def checked_table_name(name: object, database: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"table must be a string, got {name!r}")
    if name != usable_name(name) or name.lower().startswith("sqlite_"):
        raise ValueError(
            f"cannot call a table {name!r}: a name has 1 to {_MOST_NAME_BYTES} bytes, has no "
            "control characters, and does not start with sqlite_; give --table"
        )
    if database == "pgvector" and name in _PGVECTOR_TYPES:
        raise ValueError(f"cannot call a table {name!r}, which is a type of pgvector; give --table")
    return name


def has_control_characters(text: str) -> bool:
    return bool(_CONTROL.search(text))


def usable_name(name: str) -> str:
    return _CONTROL.sub("_", name).encode()[:_MOST_NAME_BYTES].decode(errors="ignore") or "_"


def column_names(names: Iterable[str], notes: list[str]) -> list[str]:
    """Names that both databases accept and tell apart. ``notes`` gets any that had to change."""
    taken, usable = set(_HIDDEN), []
    for name in names:
        new, number = usable_name(name), 1
        while new.lower() in taken:
            new, number = f"{usable_name(name)}_{number}", number + 1
        if new != name:
            notes.append(f"the column {name!r:.80} is called {new!r} in the table")
        taken.add(new.lower())
        usable.append(new)
    return usable
