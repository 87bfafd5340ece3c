"""The commands that change a store or a file of codes, and the one that describes either."""

from pathlib import Path
from typing import Any

from lowdim.cli import options as o
from lowdim.cli.declaring import argument, command, flag, option
from lowdim.store import is_store

_CODES = argument(
    "codes", Path, "STORE", "A store's folder, or a .lowdim file from compress, to change in place."
)
_COMPACT = flag(
    "compact",
    "Also erase what is left of removed rows. That renumbers the rows of a .lowdim file, and "
    "indexes a store again.",
)


@command(
    _CODES,
    o.INPUT,
    _COMPACT,
    option("ids", str, "For a store: the column of ids.  [default: one that is called an id]"),
    option("text", str, "For a store: the column of texts.  [default: one called text, or so]"),
    option("metric", str, f"For a new store: {o.METRICS_HELP}  [default: euclidean]"),
    option("recall", float, "For a store: the recall to keep.  [default: as saved, or 0.99]"),
    o.JSON,
    *o.READING,
)
def add(codes: Path, **values: Any) -> Any:
    """Add rows to a store, which is made if need be, or to a compressed file.

    A row replaces the one that had its id. A store takes a column as ids, one as texts, and the
    others as metadata. A compressed file needs ids if it has them, and tells its recall now; there,
    IN may be other codes that began as a copy of it. If two commands write at once, one waits.
    """
    from lowdim.files import changing, stores

    values = o.with_reading_gathered(values)
    if codes.is_dir() or not (codes.exists() or codes.suffix.lower() == ".lowdim"):
        return stores.add(codes, **values)
    return changing.add(codes, **_without(values, "a store", "ids", "text", "metric", "recall"))


@command(
    _CODES,
    argument(
        "ids", list[str] | None, "[ID]...", "Ids; or row numbers from 0, if it has no ids.", None
    ),
    option(
        "ids_from", Path, "A file with one id on each line or a column of ids, or - for a pipe."
    ),
    _COMPACT,
    flag("by_number", "Take the arguments as numbers of rows, from 0, and not as ids."),
    o.WHERE,
    o.JSON,
)
def remove(codes: Path, **values: Any) -> Any:
    """Remove rows from a store or a compressed file.

    They are never found again, but their bytes stay on the disk until --compact.
    """
    from lowdim.files import changing, stores

    if is_store(codes):
        return stores.remove(codes, **_without(values, "a .lowdim file", "by_number"))
    return changing.remove(codes, **_without(values, "a store", "where"))


@command(argument("file", Path, "FILE", "Any .lowdim file, or a store's folder."), o.JSON)
def info(file: Path) -> Any:
    """Say what a saved file or a store holds, and what was promised of it.

    For a store, and for codes that have changed, it also measures their recall now.
    """
    from lowdim.files import describing, stores

    return stores.info(file) if file.is_dir() else describing.info(file)


def _without(values: dict[str, Any], owner: str, *names: str) -> dict[str, Any]:
    for name in names:
        if values[name] is not None and values[name] is not False:
            raise ValueError(f"--{name.replace('_', '-')} is only for {owner}")
    return {name: value for name, value in values.items() if name not in names}


COMMANDS = (add, remove, info)
