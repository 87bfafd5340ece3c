"""CSV and TSV. Every cell is read as text, so that an id such as 007 stays what it is.

Arrow splits and converts the cells. Its own CSV reader is not used, because it can neither give a
row's line number nor handle padding around quotes.
"""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from lowdim.formats.chunks import line_chunks
from lowdim.formats.columns.passthrough import as_text
from lowdim.formats.columns.table import Table, TableChunk
from lowdim.formats.delimited.dialect import sniff
from lowdim.formats.delimited.records import JOINT, CsvRecord, is_like, quoted_empty_cells, records
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target, unused_name
from lowdim.formats.text.cells import is_number
from lowdim.formats.text.compression import writing
from lowdim.formats.text.decoding import TextFile

_TOTAL = re.compile(r"\0*(grand )?(totals?|sum|summe|gesamt|average|mean):?\0", re.IGNORECASE)
_REPEATS = "its header comes again further down, where it is skipped"
_FORMULA = r"^\s*[-+=@].|^[\t\r]"
_SIGNED_NUMBER = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"


class DelimitedTable(Table):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        if reading.decimal not in (None, ".", ","):
            raise ValueError(
                f"cannot read {self.name}: --decimal is . or , not {reading.decimal!r}"
            )
        self.text, self._decimal = TextFile(path, reading), reading.decimal
        self._layout, self._has_nulls = sniff(self.text, reading), reading.has_nulls
        self.notes += [*self.text.notes, *self._layout.notes]

    def count(self) -> int:
        counted = self._layout.counted or next(iter(deque(enumerate(self.records(), 1), 1)), None)
        if counted is None:
            return 0
        count, (line, last, _) = counted
        if _TOTAL.match(last):
            self.notes.append(f"line {line} may be a row of totals, but was read as a vector")
        return count

    def batches(self) -> Iterator[TableChunk]:
        return itertools.starmap(
            self._chunk,
            line_chunks(
                ((each.number, each) for each in self.records()), lambda each: len(each.text)
            ),
        )

    def decimal_mark(self, sample: Any) -> str | None:
        if self._decimal is not None:
            return self._decimal
        cells = [
            c.strip()
            for column in sample.columns
            for c in column.drop_null().to_pylist()
            if "," in c or "." in c
        ]
        # In 1,234 or 1.234 the mark may group thousands. Any other number shows what it does.
        clear = (c for c in cells if not re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", c))
        votes = [_decimal_of(cell) for cell in clear if re.fullmatch(r"[-+−\d.,eE' \xa0]+", cell)]
        if votes:
            return max(".,", key=votes.count)
        for cell in cells:
            if re.fullmatch(r"[-+−]?\d+,\d{3}", cell):
                raise ValueError(
                    f"{self.name} has numbers such as {cell}, whose comma may mark decimals or "
                    "thousands; give --decimal , or --decimal ."
                )
        return None

    def records(self) -> Iterator[CsvRecord]:
        lines = itertools.islice(self.text.lines(), self._layout.first_line - 1, None)
        for record in records(lines, self._layout.dialect, self.name):
            if not is_like(record, self._layout.header):
                yield record
            elif _REPEATS not in self.notes:
                self.notes.append(_REPEATS)

    def _chunk(self, numbers: list[int], rows: list[CsvRecord]) -> TableChunk:
        names, n, texts = self._layout.names, len(rows), [each.text for each in rows]
        width = len(names)
        for at, text in enumerate(texts):
            found = text.count(JOINT) + 1
            if found > width and not "".join(text.split(JOINT)[width:]).strip():
                texts[at] = JOINT.join(text.split(JOINT)[:width])  # Drops empty cells at the end.
            elif found != width:
                raise ValueError(
                    f"{self.name}, line {numbers[at]}, column {min(found, width) + 1}: this row "
                    f"has {found:,} cells, and the table has {width:,}"
                )
        cells = pc.split_pattern(pa.array(texts, pa.string()), JOINT).flatten()
        if self._has_nulls:
            is_null = pc.equal(cells, "").to_numpy(False).reshape(n, width)
            for at in np.flatnonzero(is_null.any(axis=1)).tolist():
                quoted = quoted_empty_cells(rows[at], self._layout.dialect)
                is_null[at, [each for each in quoted if each < width]] = False
            cells = pc.if_else(is_null.ravel(), pa.scalar(None, pa.string()), cells)
        cells = cells.take(np.arange(n * width).reshape(n, width).T.ravel())
        table = pa.table([cells.slice(at * n, n) for at in range(width)], names=names)
        return TableChunk(table, lambda row: f"{self.name}, line {numbers[row]}")


def _decimal_of(cell: str) -> str:
    """A number's decimal mark: its last mark, unless that repeats and so groups thousands."""
    last = cell[max(cell.rfind("."), cell.rfind(","))]
    return last if cell.count(last) == 1 else ".,"[last == "."]


read = DelimitedTable


def write(target: Target, blocks: Iterator[Block]) -> None:
    delimiter, n_escaped = "\t" if target.format == "tsv" else ",", 0

    def escaped(column: Any) -> Any:
        """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
        nonlocal n_escaped
        if is_number(column.type):
            return column
        text = as_text(column)
        risky = pc.and_not(
            pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _SIGNED_NUMBER)
        )
        if target.verbatim or not pc.any(risky).as_py():
            return text
        n_escaped += pc.sum(risky).as_py()
        return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)

    with writing(target.path, target.name) as file:
        for at, block in enumerate(blocks):
            names = [] if block.kept is None else block.kept.column_names
            columns = [] if block.kept is None else [escaped(c) for c in block.kept.columns]
            if at == 0:
                stem = unused_name("dim_", {name.rstrip("0123456789") for name in names})
                header = escaped(pa.array(names, pa.string())).to_pylist()
                numbered = [f"{stem}{c}" for c in range(target.n_columns)]
                header += escaped(
                    pa.array(target.feature_names or numbered, pa.string())
                ).to_pylist()
            # As float64, so that the digits give the exact value whichever type reads them back.
            columns += list(np.ascontiguousarray(block.vectors.T, np.float64))
            options = csv.WriteOptions(include_header=at == 0, delimiter=delimiter)
            csv.write_csv(pa.table(columns, names=header), sink := pa.BufferOutputStream(), options)
            file.write(sink.getvalue())
    if n_escaped:
        target.notes.append(
            f"{n_escaped:,} cell(s) that a spreadsheet would run as formulas got an apostrophe in "
            "front; --verbatim leaves them as they are"
        )
