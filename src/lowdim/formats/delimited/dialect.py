"""How a delimited file is laid out: its delimiter, its quoting, and where its table starts.

The quoting is judged from the whole file, and the rest from its first lines. If the file is
ambiguous, the error names the option that would settle it.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from lowdim.formats.columns.describing import is_fraction
from lowdim.formats.columns.vector_cells import BRACKETED
from lowdim.formats.delimited.headers import column_names, count_titles, is_header, usual_width
from lowdim.formats.delimited.records import (
    JOINT,
    PADDING,
    CsvDialect,
    CsvRecord,
    choose_quoting,
    has_bare_quotes,
    is_value,
    records,
)
from lowdim.formats.options import Reading
from lowdim.formats.text.cells import NUMBER
from lowdim.formats.text.decoding import TextFile

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_LINES, _SAMPLE_SIZE = 400, 2**19
# If more than this share of the numbers have spaces beside them, spaces are stripped from text too.
_PADDED_SHARE = 0.45
_NUMBER_OR_LIST = re.compile(f"(?ai:{NUMBER.pattern})|{BRACKETED.pattern}")
_VALUE = r"(?P<value>-?\d*\.?\d+(?:[eE][-+]?\d+)?)"
_ENDS_IN_VALUE = re.compile(rf".*\S(?P<mark>[ \t,;|]|(?<!:\d\d):) *{_VALUE}")
_STARTS_WITH_VALUE = re.compile(rf"{_VALUE}(?P<mark>[ \t,;|]).+")
_QUOTING_NOTES = {
    "none": "its quotes are read as plain text; --quoting changes that",
    "backslash": 'it has \\" for a quote inside quotes; other backslashes are kept',
}

NumberedLines = list[tuple[int, str]]


class TableLayout(NamedTuple):
    dialect: CsvDialect
    first_line: int  # Of the data.
    header: CsvRecord | None
    names: list[str]
    notes: list[str]
    counted: tuple[int, CsvRecord] | None  # The number of rows and the last one, if known.


def sniff(text: TextFile, reading: Reading) -> TableLayout:
    """Detect the layout, as far as the user's options leave it open."""
    head: NumberedLines = []
    size, complete = 0, True
    for number, line in itertools.islice(text.lines(), reading.skip_lines or 0, None):
        head.append((number, line))
        size += len(line)
        if len(head) >= _SAMPLE_LINES or (size > _SAMPLE_SIZE and len(head) > 20):
            complete = False
            break
    delimiter = _SPELLED.get(reading.delimiter or "", reading.delimiter)
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0][1])):  # Excel's convention.
        delimiter, head = delimiter or declared[1], head[1:]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
        raise ValueError(
            f"cannot read {text.name}: --delimiter is one character, not {delimiter!r}"
        )
    if not head:
        raise ValueError(f"{text.name} has no rows")
    delimiter = delimiter or _delimiter(
        head, "\t" if reading.format == "tsv" else ",", reading.quoting, text.name
    )

    def lines() -> Iterator[tuple[int, str]]:
        return itertools.islice(text.lines(), head[0][0] - 1, None)

    notes: list[str] = []
    dialect = CsvDialect(delimiter, reading.quoting or "", _is_padded(head, delimiter))
    evidence = None
    if reading.quoting is None:
        evidence = choose_quoting(lines, dialect, text.name)
        dialect = evidence.dialect
        notes += filter(None, [_QUOTING_NOTES.get(dialect.quoting)])

    # A record may run past the first lines, so the sample is read from the file again.
    rows: list[tuple[int, list[str]]] = []
    for record in records(lines(), dialect, text.name):
        if record.number > head[-1][0] and (complete or len(rows) > 20):
            break
        rows.append((record.number, record.text.split(JOINT)))
    if not rows:
        raise ValueError(f"{text.name} has no rows")
    n_above = 0
    if reading.skip_lines is None and (n_above := count_titles([c for _, c in rows], delimiter)):
        notes.append(f"what stands above line {rows[n_above][0]} was skipped as a title")
    (number, first), body = rows[n_above], [cells for _, cells in rows[n_above + 1 :]]
    top = CsvRecord(number, JOINT.join(first), [])
    # An appended batch repeats a header.
    body = [cells for cells in body if cells != first] or body
    # Repeats of a header that is not the first record have not been looked for.
    is_counted = evidence is not None and not (n_above or evidence.repeats_first)
    header = reading.header
    if header is None:
        header = is_header(first, body, f"{text.name}, line {number}")
        if header and 2 * sum(map(is_value, first)) > len(first):
            notes.append(f"the numbers on line {number} are read as a header; see --no-header")
    if header and not body:
        raise ValueError(f"{text.name} has a header but no rows")
    width = usual_width(body or [first])
    if header:
        names, n_above = column_names(first, body, width), n_above + 1
    else:
        names, notes = [f"column {at + 1}" for at in range(width)], [*notes, "it has no header"]
    counted = None
    if is_counted and evidence and evidence.last:
        counted = evidence.n_records - n_above, evidence.last
    return TableLayout(dialect, rows[n_above][0], top if header else None, names, notes, counted)


def _is_padded(head: NumberedLines, delimiter: str) -> bool:
    """Whether numbers and quoted cells have spaces beside them, which must then be padding."""
    lines = re.sub(r'"[^"]*"', "0", "".join(line for _, line in head[:60])).splitlines()
    cells = (cell for line in lines for cell in line.split(delimiter)[:200])
    pads = [bare != cell for cell in cells if NUMBER.fullmatch(bare := cell.strip(PADDING))]
    return sum(pads) > _PADDED_SHARE * len(pads)


def _delimiter(head: NumberedLines, usual: str, quoting: str | None, name: str) -> str:
    """The delimiter that turns the most text into numbers, in rows of one length."""
    if _has_numbers_between_tabs(head[:60]):
        return _with_stray_value(head[:60], "\t", name)

    @cache
    def score(delimiter: str, quoting: str) -> tuple[float, float, bool]:
        rows = []
        with contextlib.suppress(ValueError):  # The sample may end inside a quote.
            for record in records(head[:60], CsvDialect(delimiter, quoting, True), ""):
                rows.append(record.text.split(JOINT))
        width = usual_width(rows) if rows else 0
        regular = [cells for cells in rows if len(cells) == width]
        # Alone on its line, 1,5 is two numbers and not one.
        counts = is_value if width > 1 else BRACKETED.fullmatch
        if delimiter == " " and width > 1:  # No vector starts inside Jan 1 2024,0.5,1.5.
            counts = _NUMBER_OR_LIST.fullmatch
        values = sum(len(c) + 1 for cells in regular for c in cells if counts(c))
        share = values / max(1, sum(len(c) + 1 for cells in rows for c in cells))
        if delimiter == " " and (share < 0.5 or any("\t" in line for _, line in head)):
            return -1, 0, False
        return round(share, 2), (width > 1) * len(regular) / max(1, len(rows)), delimiter == usual

    def best_score(delimiter: str) -> tuple[float, float, bool]:
        if quoting or delimiter == usual:
            return max(
                score(delimiter, way) for way in ([quoting] if quoting else ["double", "none"])
            )
        # Under a wrong delimiter, cutting through quoted text could find numbers in it.
        if fits_quotes(usual) and not fits_quotes(delimiter) and score(usual, "double")[0]:
            return -1, 0, False
        return score(delimiter, "double")

    @cache
    def fits_quotes(delimiter: str) -> bool:
        return not has_bare_quotes(head[:60], CsvDialect(delimiter, "double", True))

    # A header that is as wide as every row settles it, whatever the cells of text hold.
    marks = [each for each in _DELIMITERS if each != " " and each in head[0][1]]
    if len(marks) == 1 and len(names := head[0][1].strip().split(marks[0])) > 2:
        share, regular, _ = best_score(marks[0])
        if share > 0 and regular == 1 and not any(map(is_value, names)):
            return marks[0]
    return _with_stray_value(head[:60], max(_DELIMITERS, key=best_score), name)


def _has_numbers_between_tabs(head: NumberedLines) -> bool:
    """Whether tabs cut out two columns of numbers. Text has commas and numbers too, but no tabs."""
    rows = [line.rstrip("\r\n").split("\t") for _, line in head if line.strip()]
    if len(set(map(len, rows))) != 1:
        return False
    # A cell that ends in another delimiter has the tab as its padding.
    columns = zip(*rows, strict=True)
    return sum(all(NUMBER.fullmatch(c) and c[-1] != "," for c in cells) for cells in columns) > 1


def _with_stray_value(head: NumberedLines, delimiter: str, name: str) -> str:
    """Another delimiter if this one leaves a value in the text beside it, as in doc 0.5,1.5,2.5."""
    rows = [line.strip("\r\n").split(delimiter) for _, line in head if '"' not in line]
    rows = [cells for cells in rows if len(cells) == usual_width(rows)]
    for at, column in enumerate(zip(*rows, strict=True)):
        for pattern, beside in ((_ENDS_IN_VALUE, at + 1), (_STARTS_WITH_VALUE, at - 1)):
            found = [each for cell in column if (each := pattern.fullmatch(cell))]
            others = [cells[beside] for cells in rows if 0 <= beside < len(cells)]
            n_fractions = sum("." in each["value"] for each in found)
            if len(found) < len(rows) or 2 * n_fractions <= len(rows) or len(rows[0]) < 3:
                continue
            if others and all(map(NUMBER.fullmatch, others)) and not is_value(column[0]):
                mark, values = found[0]["mark"], [each["value"] for each in found]
                digits = [max(len(v.partition(".")[2]) for v in some) for some in (values, others)]
                if mark == " ":
                    is_stray = abs(digits[0] - digits[1]) <= digits[1] // 3
                else:  # A second fraction would make it the end of a list in the text.
                    is_stray = sum(map(is_fraction, column[0].split(mark))) < 2
                if is_stray:
                    return mark
                raise ValueError(
                    f"{name}: cannot tell whether the number in {column[0]!r:.40} is a value; if "
                    f"so, give --delimiter {_spelled(mark)}, and else --delimiter "
                    + _spelled(delimiter)
                )
    return delimiter


def _spelled(delimiter: str) -> str:
    """As it is typed after --delimiter."""
    return {"\t": "tab", " ": "space"}.get(delimiter, f"'{delimiter}'")
