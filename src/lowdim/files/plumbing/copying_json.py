"""Some rows of a JSON file, cut out of its own text, so that all else keeps its bytes."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

from lowdim._core.arrays.rows import Array
from lowdim.files.plumbing.copying import reading_and_writing
from lowdim.formats import extension
from lowdim.formats.json.table import JsonLinesTable
from lowdim.formats.json.values import json_values
from lowdim.formats.source import Target

_BETWEEN = re.compile(r"[\s,:]*")
_DECODE = json.JSONDecoder().raw_decode


class _ScatteredRowsError(Exception):
    """The rows of one value lie in several lists."""


def copy_json(table: JsonLinesTable, target: Target, stays: Array) -> bool:
    """Returns whether it could: rows that lie in several lists of one value are not cut out."""
    as_lines = extension(target.name) in (".jsonl", ".ndjson") and extension(table.path) == ".json"

    def pieces(file: IO[str]) -> Iterator[tuple[str, str | None]]:
        at, first = 0, 0
        for _, value, span in json_values(table.text, ""):
            gap, text, at = file.read(span.start - at), file.read(len(span)), span.stop
            mask = stays[first : (first := first + _count_rows(table, value))]
            if table.document is not None or 0 < mask.sum() < len(mask):
                text = _with_rows(table, text, mask)
            yield gap, text if mask.any() or table.document is not None else None
        yield file.read(), ""

    try:
        with reading_and_writing(table.text, target) as (file, write):
            texts = _joined(pieces(file))
            if as_lines:
                texts = (
                    re.sub(r"\s*[\r\n]\s*", " ", text) + "\n" for _, text in pieces(file) if text
                )
            for text in texts:
                write(text)
    except _ScatteredRowsError:
        return False
    return True


def _count_rows(table: JsonLinesTable, value: Any) -> int:
    if table.document is not None:
        return len(table.document[0])
    return len(table.rows_of(value if isinstance(value, dict) else {"embedding": value}))


def _joined(pieces: Iterable[tuple[str, str | None]]) -> Iterator[str]:
    """The text of values, each given with the gap before it, without those that are None.

    The last value is empty, and its gap ends the text. A gap stays if it opens or closes a list.
    """
    pending, is_open = "", False
    for at, (gap, text) in enumerate(pieces):
        if at == 0 or gap.strip(", \t\r\n") or (text == "" and gap):
            yield gap
            pending, is_open = "", False
        elif is_open:
            pending = pending or gap
        if text is not None:
            yield pending + text
            pending, is_open = "", True


def _members(text: str) -> Iterator[tuple[str, str | None, str, str]]:
    """For each member of a list or object: the gap before it, its key, its label and its value."""
    at = 1
    while text[start := _after_gap(text, at)] not in "]}":
        key, middle = None, start
        if text[0] == "{":
            key, end = _DECODE(text, start)
            middle = _after_gap(text, end)
        end = _DECODE(text, middle)[1]
        yield text[at if at > 1 else 0 : start], key, text[start:middle], text[middle:end]
        at = end
    yield text[at if at > 1 else 0 :], None, "", ""


def _after_gap(text: str, at: int) -> int:
    gap = _BETWEEN.match(text, at)
    return gap.end() if gap else at


def _with_rows(table: JsonLinesTable, text: str, mask: Array) -> str:
    """A JSON value that holds several rows, with those that the mask marks."""
    rows = table.document[0] if table.document else [{}]
    ids = [str(next(iter(row.values()), "")) for row in rows]
    has_lists = table.document is not None and "orient=" in table.document[1]
    kept, n_cut = {key for key, stay in zip(ids, mask, strict=False) if stay}, 0

    def cut(text: str, path: tuple[str, ...] | None, is_main: bool) -> str:
        """``path`` leads on to the vectors. Without one, only a list beside them is cut."""
        nonlocal n_cut
        if text[0] not in "[{":
            return text
        *members, (end, *_) = _members(text)
        values: list[str | None] = [label + value for _, _, label, value in members]
        if text[0] == "[":
            if len(members) == len(mask) and (has_lists or table.document is None):
                values = [v if stay else None for v, stay in zip(values, mask, strict=True)]
                n_cut += is_main
            elif len(members) == 1 and is_main:
                values = [cut(members[0][3], path, True)]
        elif table.document is not None and not has_lists and {m[1] for m in members} == set(ids):
            values = [v if m[1] in kept else None for v, m in zip(values, members, strict=True)]
            n_cut += 1
        elif is_main:
            for at, (_, key, label, value) in enumerate(members):
                leads_on = table.document is not None or (key,) == (path or ())[:1]
                if not (has_lists and key in ("columns", "schema")):
                    values[at] = label + cut(value, path and path[1:], leads_on)
        gaps = [gap for gap, *_ in members]
        return "".join(_joined([*zip(gaps, values, strict=True), (end, "")]))

    text = cut(text, table.keys, True)
    if not n_cut:
        raise _ScatteredRowsError
    return text
