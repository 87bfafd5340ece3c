"""A file's other columns as the ids, texts and metadata of a store."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lowdim.codes.columns import Columns
from lowdim.formats.columns.passthrough import JSON_MARK, as_text, is_text, python_values, to_json
from lowdim.formats.source import Source, listed

_TEXT_NAMES = ("text", "document", "page_content", "content", "passage", "chunk", "body")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_LIKE_A_NUMBER = re.compile(r"\W{0,2}\d[\d.,．'\s]*\W?")
_GAPS = ("", "na", "n/a", "nan", "null", "none", "\\n")  # Among numbers, these are missing values.
_TRUTHS = {"true": True, "false": False}


class Documents:
    """Chooses the columns of the ids and the texts. All others are metadata.

    The fields of a column that is called metadata stand beside those. Nulls are left out.
    """

    def __init__(
        self, source: Source, columns: Columns | None, ids: str | None, text: str | None
    ) -> None:
        self._columns, names, flaws = columns, source.kept_names, list[str]()
        for option, name in (("--ids", ids), ("--text", text)):
            if name is not None and name not in names:
                raise ValueError(
                    f"{option} names {name!r}, but beside the vector {source.name} has "
                    f"{listed(names) or 'no column'}; if it is in the vector, give --keep too"
                )
        id_name, found = (columns and columns.ids(ids, flaws)) or (None, None)
        if flaws and any(name.lower() in ("id", "_id") and name != id_name for name in names):
            raise ValueError(f"{source.name}: {flaws[0]}; mend that, or name another in --ids")
        self.ids = None
        if columns and id_name and found:
            values = list(map(str, found.take(np.arange(len(found))).tolist()))
            self.ids = _unquoted(values, columns.schema().field(id_name))
        usual = (name for each in _TEXT_NAMES for name in names if name.lower() == each)
        self._text_name = text or next(usual, None)
        others = [name for name in names if name not in (id_name, self._text_name)]
        self._notes = source.notes
        is_untyped = source.format in ("csv", "tsv")
        self._parsers = {name: self._parser(name, is_untyped) for name in others}
        typed = [name for name in others if self._parsers[name] and name != "metadata"]
        parts = {
            f"the ids are the column {id_name!r}": id_name,
            "it has no ids, so its rows are numbered": not id_name,
            f"the texts are {self._text_name!r}": self._text_name,
            f"the metadata is {listed(others)}": others,
            f"read as numbers or as true and false: {listed(typed)}": typed and is_untyped,
        }
        source.notes.append("; ".join(part for part, holds in parts.items() if holds))

    def contents(self) -> Iterator[tuple[str | None, dict[str, Any]]]:
        """The text and the metadata of each row."""
        while self._columns is None:
            yield None, {}
        for table in self._columns.tables():
            texts = [None] * len(table)
            if self._text_name is not None:
                field = table.field(self._text_name)
                texts = _unquoted(as_text(table[field.name]).to_pylist(), field)
            rows: list[dict[str, Any]] = [{} for _ in texts]
            for name, parse in self._parsers.items():
                values = python_values(table[name])
                if parse is not None:
                    values = [parse(each) if each else None for each in values]
                for row, value in zip(rows, json.loads(to_json(values)), strict=True):
                    _put(row, name, value)
            yield from zip(texts, rows, strict=True)

    def _parser(self, name: str, is_untyped: bool) -> Callable[[str], Any] | None:
        """For a column of text that stands for other values, all of one kind."""
        assert self._columns is not None
        columns, field = self._columns, self._columns.schema().field(name)
        if field.metadata == JSON_MARK:
            return json.loads

        if not (is_text(field.type) and (is_untyped or name == "metadata")):
            return None

        def cells() -> Iterator[str]:
            values = (each for table in columns.tables() for each in table[name].to_pylist())
            return (each.strip() for each in values if each and not _is_gap(each))

        if name == "metadata" and all(map(_is_json_object, cells())):
            return _parsed
        if not is_untyped or next(cells(), None) is None:
            return None
        if all(cell.lower() in _TRUTHS for cell in cells()):
            return lambda cell: _TRUTHS.get(cell.strip().lower())
        if (odd := next((cell for cell in cells() if not _NUMBER.fullmatch(cell)), None)) is None:
            return _parsed
        if sum(1 if _LIKE_A_NUMBER.fullmatch(cell) else -1 for cell in cells()) > 0:
            self._notes.append(
                f"Warning: {name!r} stays text because of cells such as {odd!r:.40}, so no filter "
                "on numbers will match it"
            )
        return None


def _unquoted(cells: list[Any], field: Any) -> list[Any]:
    """A column of mixed types from a JSON file has its strings in quotes."""
    if field.metadata != JSON_MARK:
        return cells
    return [json.loads(cell) if cell and cell[0] == '"' else cell for cell in cells]


def _is_gap(cell: str) -> bool:
    return cell.strip().lower() in _GAPS


def _parsed(cell: str) -> Any:
    return None if _is_gap(cell) else json.loads(cell.strip())


def _put(row: dict[str, Any], name: str, value: Any) -> None:
    if value is None:
        return
    is_whole = name == "metadata" and isinstance(value, dict)
    for key, each in value.items() if is_whole else [(name.removeprefix("metadata."), value)]:
        if row.setdefault(key, each) != each:
            raise ValueError(f"a row has two values for the field {key!r:.60}; rename its column")


def _is_json_object(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict)
    except (ValueError, RecursionError):
        return False
