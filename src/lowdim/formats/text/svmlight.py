"""svmlight and LIBSVM: a label, then ``index:value`` entries, on each line.

Index i always means column i. A file that counts from 1 then has an empty column 0, which changes
no distance. Guessing where a file starts to count could shift two files against each other.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from lowdim._core.arrays.rows import Array
from lowdim.formats.chunks import line_chunks
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source
from lowdim.formats.text.cells import to_numbers
from lowdim.formats.text.decoding import TextFile

_REST = r"\s*(?:qid:(?P<qid>\S+))?(?P<entries>[^#]*)#?\s*(?P<comment>.*)"
_LINE = re.compile(r"\s*(?P<label>[^\s:#]+(?![^\s#]))?" + _REST, re.DOTALL)
_WEIGHTED_LINE = re.compile(r"(?:(?P<label>[^\s:#]+)(?::(?P<weight>[^\s#]+))?)?" + _REST, re.DOTALL)
_KEPT = ("label", "weight", "qid", "comment")


class SvmlightSource(Source):
    dtype = np.dtype(np.float64)
    sparse = True

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        self.text, self._n_rows = TextFile(path, reading), 0
        self._limit, self._gaps = reading.n_features, reading.skip_bad_rows
        self._pattern = _WEIGHTED_LINE if self._has_weights() else _LINE
        widest, present = 0, set()
        for numbers, lines in line_chunks(self.lines()):
            (_, indices, _), kept = self._parse(numbers, lines)
            self._n_rows += len(lines)
            widest = max(widest, int(indices.max(initial=0)))
            present |= {key for key, values in kept.items() if any(values)}
        self.n_features = reading.n_features or widest + 1
        self.kept_names = tuple(key for key in _KEPT if key in present)
        self.notes += self.text.notes

    def lines(self) -> Iterator[tuple[int, str]]:
        return (each for each in self.text.filled_lines() if not each[1].lstrip().startswith("#"))

    def _has_weights(self) -> bool:
        """Whether lines start with label:weight, which looks like an entry but is out of order."""
        firsts, lowest, are_ones = set(), np.inf, True
        for _, line in itertools.islice(self.lines(), 10**4):
            if start := re.match(r"([^\s:#]+)(?<!qid):(\S+)\s+(\w+):", line):
                indices = list(map(int, re.findall(r"\s(\d{1,18}):", line.partition("#")[0])))
                if not (start[1].isdecimal() and start[3].isdecimal()):
                    return True
                if indices == sorted(indices) and indices and int(start[1]) >= indices[0]:
                    return True
                firsts.add(int(start[1]))
                lowest = min([lowest, *indices])
                are_ones &= start[2] in ("1", "1.0")
        if len(firsts) > 1 and max(firsts) < lowest and not are_ones:
            raise ValueError(
                f"{self.name}: its lines may start with label:weight or with an entry; start each "
                "with a plain label, or else with a space"
            )
        return False

    def _blocks(self) -> Iterator[Block]:
        for parts, kept in itertools.starmap(self._parse, line_chunks(self.lines())):
            rows = sparse.csr_array(parts, shape=(len(parts[2]) - 1, self.n_features))
            columns = {key: pa.array(kept[key], pa.string()) for key in self.kept_names}
            yield Block(rows, pa.table(columns) if columns else None)

    def _parse(
        self, numbers: list[int], lines: list[str]
    ) -> tuple[tuple[Array, Array, Array], dict[str, list[str]]]:
        """The lines as the three arrays of a CSR matrix, and their labels, qids and comments."""
        matches = [match.groupdict("") for match in map(self._pattern.match, lines) if match]
        entries = [match["entries"].split() for match in matches]
        pointer = np.cumsum([0, *map(len, entries)])
        flat = pa.array(list(itertools.chain.from_iterable(entries)), pa.string())

        def where(at: int) -> str:
            row = int(np.searchsorted(pointer, at, side="right")) - 1
            return f"{self.name}, line {numbers[row]}, entry {at - pointer[row] + 1}"

        at = pc.index(pc.match_substring_regex(flat, r"^[0-9]{1,18}:"), False).as_py()
        if at >= 0:
            raise ValueError(f"{where(at)}: expected index:value, found {flat[at].as_py()!r:.60}")
        halves = pc.split_pattern(flat, ":", max_splits=1)
        indices = pc.list_element(halves, 0).cast(pa.int64()).to_numpy()
        if self._limit is not None:
            for at in np.flatnonzero(indices >= self._limit)[:1]:
                raise ValueError(
                    f"{where(at)}: the index {indices[at]} is beyond the {self._limit:,} features "
                    "expected; give a larger --n-features when reducing"
                )
        values = to_numbers(pc.list_element(halves, 1), where, gaps=self._gaps)
        kept = {key: [match.get(key, "") for match in matches] for key in _KEPT}
        return (values, indices, pointer), kept


read = SvmlightSource
