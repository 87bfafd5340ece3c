"""Matrix Market. Its entries come in any order, so it is loaded whole.

SciPy's reader is not used: it can read 1e5 as 1 and 0,75 as 0, and a wrong header can crash it.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from lowdim._core.arrays.rows import Array, Rows, as_rows
from lowdim.formats.chunks import line_chunks
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, require_plausible_rows
from lowdim.formats.text.cells import to_numbers
from lowdim.formats.text.decoding import TextFile

_BANNER = re.compile(
    r"\s*%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\s*"
)


class MtxSource(Source):
    dtype = np.dtype(np.float64)

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        text = TextFile(path, reading)
        lines, self._from_10x, self._gaps = text.filled_lines(), False, reading.skip_bad_rows
        first = next(lines, (1, ""))[1]
        if (banner := _BANNER.fullmatch(first.lower())) is None:
            raise ValueError(
                f"{self.name}, line 1: expected the banner of a real matrix, such as "
                f"'%%MatrixMarket matrix coordinate real general', found {first!r:.80}"
            )
        self.sparse, self._symmetry = banner[1] == "coordinate", banner[3]
        data = self._without_comments(lines)
        n_entries = self._read_size(*next(data, (2, "")))
        width = (2 + (banner[2] != "pattern")) if self.sparse else 1
        parts = [self._entries(*chunk, width) for chunk in line_chunks(data)]
        entries = np.concatenate([np.empty((0, width)), *parts])
        if len(entries) != n_entries:
            raise ValueError(
                f"{self.name} is damaged or cut short: it claims {n_entries:,} entries, but has "
                f"{len(entries):,}"
            )
        require_plausible_rows(self.name, self.n_rows, n_entries)
        self._matrix = as_rows(
            self._sparse(entries) if self.sparse else self._dense(entries[:, 0]), self.name
        )
        self.notes += text.notes
        if not reading.transpose and (self._from_10x or any(path.parent.glob("*barcodes.tsv*"))):
            self.notes.append(
                "10x Genomics stores a gene in each row, so the genes are the points here; give "
                "--transpose for the cells"
            )

    def _without_comments(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for number, line in lines:
            if not line.lstrip().startswith("%"):
                yield number, line
            elif "cellranger" in line.lower():
                self._from_10x = True

    def _read_size(self, number: int, line: str) -> int:
        """Set the shape from the line of sizes, and return the number of entries that follow."""
        sizes, where = line.split(), f"{self.name}, line {number}"
        if len(sizes) != 2 + self.sparse or not all(
            re.fullmatch("[0-9]{1,15}", each) for each in sizes
        ):
            raise ValueError(f"{where}: expected the {2 + self.sparse} sizes, found {line!r:.60}")
        self._n_rows, self.n_features = n, d = int(sizes[0]), int(sizes[1])
        if self._symmetry != "general" and n != d:
            raise ValueError(
                f"{where}: a {self._symmetry} matrix is square, and not {n:,} by {d:,}"
            )
        if self.sparse or self._symmetry == "general":
            return int(sizes[2]) if self.sparse else n * d
        return n * (n - 1 if self._symmetry == "skew-symmetric" else n + 1) // 2

    def _entries(self, numbers: list[int], lines: list[str], width: int) -> Array:
        cells = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(pa.array(lines, pa.string())))
        counts = pc.list_value_length(cells).to_numpy()
        for row in np.flatnonzero(counts != width)[:1]:
            raise ValueError(
                f"{self.name}, line {numbers[row]}: expected {width} numbers, found {counts[row]:,}"
            )
        entries = to_numbers(
            cells.flatten(), lambda at: f"{self.name}, line {numbers[at // width]}", gaps=self._gaps
        )
        entries = entries.reshape(-1, width)
        if self.sparse:
            places = entries[:, :2]
            valid = (places >= 1) & (places <= [self.n_rows, self.n_features]) & (places % 1 == 0)
            for row in np.flatnonzero(~valid.all(axis=1))[:1]:
                raise ValueError(
                    f"{self.name}, line {numbers[row]}: {lines[row]!r:.60} is not a position in a "
                    f"matrix of {self.n_rows:,} by {self.n_features:,}, counted from 1"
                )
        return entries

    def _sparse(self, entries: Array) -> Rows:
        i, j = entries[:, :2].T.astype(np.int64) - 1
        values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
        if self._symmetry != "general":
            if (i < j).any() and (i > j).any():
                raise ValueError(
                    f"{self.name} is marked {self._symmetry}, and yet has entries on both sides of "
                    "its diagonal; mark it general"
                )
            off, sign = i != j, -1 if self._symmetry == "skew-symmetric" else 1
            i, j = np.append(i, j[off]), np.append(j, i[off])
            values = np.append(values, sign * values[off])
        return sparse.coo_array((values, (i, j)), shape=(self.n_rows, self.n_features))

    def _dense(self, values: Array) -> Array:
        if self._symmetry == "general":
            return values.reshape(self.n_features, self.n_rows).T
        is_skew = self._symmetry == "skew-symmetric"
        out = np.zeros((self.n_rows, self.n_rows))
        j, i = np.triu_indices(self.n_rows, int(is_skew))  # The lower triangle, column by column.
        out[j, i], out[i, j] = -values if is_skew else values, values
        return out

    def _blocks(self) -> Iterator[Block]:
        yield Block(self._matrix)


read = MtxSource
