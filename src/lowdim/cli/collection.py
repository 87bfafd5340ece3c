"""The commands that change a file of codes, and the one that describes any saved file."""

from pathlib import Path
from typing import Any

from lowdim.cli import options as o
from lowdim.cli.declaring import argument, command, flag, option

_CODES = argument("codes", Path, "CODES", "A .lowdim file from compress. It is changed in place.")
_COMPACT = flag("compact", "Also erase all removed rows from the file. That renumbers the others.")


@command(_CODES, o.INPUT, _COMPACT, o.JSON, *o.READING)
def add(**values: Any) -> Any:
    """Add rows to a compressed file, and tell its recall now.

    If the file has ids, IN needs them too, and a row replaces the one that had its id. IN may be
    other codes that began as a copy of the same file. If two commands change one file at once, the
    second waits.
    """
    from lowdim.files import changing

    return changing.add(**o.with_reading_gathered(values))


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
    o.JSON,
)
def remove(**values: Any) -> Any:
    """Remove rows from a compressed file.

    They are never found again, but their bytes stay in the file until --compact.
    """
    from lowdim.files import changing

    return changing.remove(**values)


@command(argument("file", Path, "FILE", "Any .lowdim file."), o.JSON)
def info(**values: Any) -> Any:
    """Say what a saved file holds, and what was promised of it.

    For codes that have changed since they were compressed, it also measures their recall now.
    """
    from lowdim.files import describing

    return describing.info(**values)


COMMANDS = (add, remove, info)
