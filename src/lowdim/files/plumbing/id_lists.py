"""Files that list ids."""

import re
from pathlib import Path

from lowdim import formats
from lowdim._core.arrays.frames import id_names
from lowdim.files.plumbing.workspace import Workspace
from lowdim.formats.options import Reading
from lowdim.formats.text.decoding import TextFile


def ids_in(path: Path, id_name: str | None, notes: list[str]) -> list[str]:
    """The column of ids if the file is a table that has one, and else its lines."""
    with Workspace([path]) as workspace:
        path, reading = workspace.readable(path, Reading())
        name, kind = reading.name(path), formats.FORMATS.get(formats.named_format(path, None) or "")
        if kind and kind.tabular and formats.extension(path) != ".txt":
            try:
                return _column_of_ids(path, id_name, notes)
            except ValueError:
                if kind.module != "delimited.table":  # A list with no header is often a .csv.
                    raise
        try:
            text = TextFile(path, reading)
            lines = [line for _, line in text.filled_lines()]
        except ValueError:
            raise ValueError(f"{name} must be UTF-8 text with one id on each line") from None
        if text.encoding == "cp1252":
            notes.append(f"{name}: it is read as Windows-1252")
        if len(lines) != 1:
            return lines
        titles = re.split(r"[,;\t]", lines[0].replace('"', "").casefold())
        is_table = formats.extension(path) in (".csv", ".tsv")
        if {"id", (id_name or "id").casefold()} & set(titles) or (is_table and id_names(titles)):
            notes.append(f"{name}: it has only a header, and no id")
            return []
        return lines


def _column_of_ids(path: Path, id_name: str | None, notes: list[str]) -> list[str]:
    table = formats.open_table(path, Reading())
    names = table.first().table.column_names
    alike = [name for name in names if name.casefold() == (id_name or "").casefold()]
    found = [id_name] if id_name in names else alike or id_names(names)
    if len(found) != 1:
        raise ValueError(f"{path} needs one column called {id_name or 'id'!r}, and has {names}")
    notes.append(f"{path}: the ids are the column {found[0]!r}")
    values = (each for batch in table.batches() for each in batch.table[found[0]].to_pylist())
    return [v.hex() if isinstance(v, bytes) else str(v) for v in values if v not in (None, "")]
