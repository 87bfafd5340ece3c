"""Splitting the lines of a delimited file into records, and choosing how its quotes are read.

A stray quote can swallow any number of rows, anywhere in a file. So each plausible way of quoting
is tried on the whole file, and one is refused if another would give more rows.
"""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from lowdim.formats.columns.vector_cells import is_vector_text
from lowdim.formats.text.cells import NUMBER
from lowdim.formats.text.decoding import LONGEST_LINE

JOINT = "\0"  # Stands between the cells of a record. No text file holds this character.
PADDING = " \t\u00a0"
Lines = Iterable[tuple[int, str]]


class CsvDialect(NamedTuple):
    delimiter: str
    quoting: str
    padded: bool  # Whether spaces around a cell are stripped.


class CsvRecord(NamedTuple):
    number: int  # Of its first line.
    text: str  # Its cells, joined by JOINT.
    raw: list[str]  # Its lines, with any escaped quote doubled.


class QuoteError(ValueError):
    """A record cannot be read under this way of quoting."""


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a whole vector, and not other text."""
    return bool(NUMBER.fullmatch(cell) or is_vector_text(cell))


def is_like(record: CsvRecord, other: CsvRecord | None) -> bool:
    """Whether two have the same cells. Files that were joined bring their byte-order marks."""
    return other is not None and other.text in (record.text, record.text.removeprefix("\ufeff"))


def records(lines: Lines, dialect: CsvDialect, name: str) -> Iterator[CsvRecord]:
    """Each record that is not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    delimiter, quoting, padded = dialect
    lines = iter(lines)
    if quoting == "backslash":
        lines = ((number, line.replace('\\"', '""')) for number, line in lines)
    for number, line in lines:
        raw = [line]
        if quoting != "none" and '"' in line:
            text = JOINT.join(_quoted_cells(raw, lines, dialect, f"{name}, line {number}"))
        elif delimiter == " ":
            text = JOINT.join(line.split())
        else:
            text = line.rstrip("\r\n").replace(delimiter, JOINT)
        if padded and any(pad in text and _borders(pad, text) for pad in PADDING):
            whole = "".join(raw)
            text = JOINT.join(_unpadded(cell, whole) for cell in text.split(JOINT))
        if text.strip(JOINT + PADDING + "\x1a"):
            yield CsvRecord(number, text, raw)


def quoted_empty_cells(record: CsvRecord, dialect: CsvDialect) -> list[int]:
    """The places of the cells that are written as two quotes."""
    if dialect.quoting == "none" or '""' not in (raw := "".join(record.raw)):
        return []
    mark = re.escape(dialect.delimiter)
    pad = "".join(each for each in PADDING if each != dialect.delimiter and dialect.padded)
    around, between = f"[{pad}]*" * bool(pad), mark + "+" * (dialect.delimiter == " ")
    cells = re.findall(rf'({around}"(?:[^"]|"")*+"{around}|[^{mark}\r\n]*)(?:{between}|\s*$)', raw)
    return [at for at, cell in enumerate(cells) if cell.strip(PADDING) == '""']


def _quoted_cells(raw: list[str], rest: Lines, dialect: CsvDialect, where: str) -> list[str]:
    """The cells of the record that starts with ``raw[0]``. Further lines are added to ``raw``."""

    def feed() -> Iterator[str]:
        yield raw[0]
        for _, line in rest:
            raw.append(line)
            yield line
        raise QuoteError(f"{where}: a quote is never closed; is the file cut short?")

    skips = dialect.padded or dialect.delimiter == " "
    try:
        return next(csv.reader(feed(), delimiter=dialect.delimiter, skipinitialspace=skips))
    except csv.Error as error:
        raise QuoteError(f"{where}: {error}.") from error


def _borders(pad: str, text: str) -> bool:
    return pad in (text[0], text[-1]) or pad + JOINT in text or JOINT + pad in text


def _unpadded(cell: str, raw: str) -> str:
    """Spaces around a cell are padding, unless they are inside its quotes."""
    bare = cell.strip(PADDING)
    return cell if bare == cell or '"' + cell.replace('"', '""') + '"' in raw else bare


@dataclass
class QuotingEvidence:
    """What reading a whole file in one dialect gives."""

    dialect: CsvDialect
    first: CsvRecord | None = None
    last: CsvRecord | None = None
    repeats_first: bool = False  # A later record has the cells of the first.
    widths: Counter[int] = field(default_factory=Counter)
    fault: str | None = None  # Why the dialect cannot be right.
    n_quoted: int = 0  # Records that are quoted just as a CSV writer would quote them.
    starts_quoted: bool = False  # The first record is one of those.
    has_stray: bool = False  # There is a quote that no CSV writer would have put.
    has_backslash: bool = False  # There is a backslash before a quote.
    swallowing: int | None = None  # The line of a quoted cell that holds what look like rows.

    @property
    def n_records(self) -> int:
        return self.widths.total()

    @property
    def n_ragged(self) -> int:
        return self.n_records - max(self.widths.values(), default=0)


def _try_dialect(lines: Lines, dialect: CsvDialect, name: str) -> QuotingEvidence:
    evidence = QuotingEvidence(dialect)
    try:
        for record in records(lines, dialect, name):
            if dialect.quoting != "none" and '"' in record.raw[0]:
                _weigh_quotes(evidence, record, name)
            evidence.widths[record.text.count(JOINT) + 1] += 1
            evidence.repeats_first |= is_like(record, evidence.first)
            evidence.first, evidence.last = evidence.first or record, record
    except QuoteError as error:
        evidence.fault = str(error)
    return evidence


@cache
def _grammars(delimiter: str, padded: bool) -> tuple[re.Pattern[str], ...]:
    """Three patterns: a record that is quoted as CSV writers do it, a record that may also have
    quotes inside unquoted cells, and a cell of a TSV file that is quoted without need.
    """
    mark = re.escape(delimiter)
    pad = "".join(each for each in PADDING if each != delimiter)
    around = f"[{pad}]*+" if padded else ""
    quoted = rf'{around}"(?:[^"]++|"")*+"{around}'
    bare_cells = (rf'[^{mark}"\r\n]*+', rf'(?!{around}")[^{mark}\r\n]*+')
    whole = (
        rf"(?>{quoted}|{bare})(?:{mark}(?>{quoted}|{bare}))*+[\r\n\x1a]*" for bare in bare_cells
    )
    return *map(re.compile, whole), re.compile(r'(?:^|\t)"\w[\w .!?]*(?<! )"(?:\t|\r?$)')


def _weigh_quotes(evidence: QuotingEvidence, record: CsvRecord, name: str) -> None:
    delimiter, raw = evidence.dialect.delimiter, "".join(record.raw)
    strict, lenient, needless = _grammars(delimiter, evidence.dialect.padded)
    evidence.has_backslash |= '\\"' in raw
    if strict.fullmatch(raw):
        evidence.n_quoted += 1
        evidence.starts_quoted |= not evidence.widths
        evidence.has_stray |= delimiter == "\t" and bool(needless.search(raw))
    elif lenient.fullmatch(raw):
        evidence.has_stray = True
    else:
        raise QuoteError(f"{name}, line {record.number}: a quoted cell goes on after its quote.")
    if len(record.raw) > 1 and evidence.swallowing is None:
        cells = record.text.split(JOINT)
        rows = [line.rstrip("\r\n").split(delimiter) for line in record.raw if line.strip()]
        if {len(row) for row in rows} == {len(cells)}:
            n_values = sum(is_value(cell) for row in rows for cell in row)
            evidence.swallowing = record.number if n_values > sum(map(is_value, cells)) else None


def choose_quoting(lines: Callable[[], Lines], dialect: CsvDialect, name: str) -> QuotingEvidence:
    """Find the way of quoting that fits the file, and return what reading it that way gave."""
    usual = _try_dialect(lines(), dialect._replace(quoting="double"), name)
    if usual.has_backslash:
        escaped = _try_dialect(lines(), dialect._replace(quoting="backslash"), name)
        if not escaped.fault and (
            escaped.starts_quoted or not has_bare_quotes(lines(), escaped.dialect)
        ):
            if usual.fault or escaped.n_ragged < usual.n_ragged:
                usual = escaped
            elif escaped.n_ragged == usual.n_ragged and escaped.n_records > usual.n_records:
                raise ValueError(
                    f'{name} has more rows if \\" stands for a quote; give --quoting backslash or '
                    "--quoting double"
                )
    if usual.swallowing is not None and not usual.fault and not usual.n_ragged:
        raise ValueError(
            f"{name}, line {usual.swallowing}: a quote here opens a cell that holds what look like "
            "more rows; give --quoting none if quotes are plain text, and else --quoting double"
        )
    quotes_habitually = usual.starts_quoted or usual.n_quoted > max(1, usual.n_records / 2)
    in_doubt = usual.fault or usual.has_stray or (usual.n_quoted and usual.n_ragged)
    if in_doubt and not quotes_habitually:
        plain = _try_dialect(lines(), dialect._replace(quoting="none"), name)
        margin = 1 if usual.fault or usual.has_stray else 0
        if plain.n_ragged < usual.n_ragged + margin:
            return plain
    if usual.fault:
        raise ValueError(f"{usual.fault} If quotes are plain text here, give --quoting none")
    return usual


def has_bare_quotes(lines: Lines, dialect: CsvDialect) -> bool:
    """Whether a record has a quote that no writer would put. The lines may end inside one."""
    strict = _grammars(dialect.delimiter, dialect.padded)[0]
    with contextlib.suppress(QuoteError):
        return not all(strict.fullmatch("".join(each.raw)) for each in records(lines, dialect, ""))
    return False
