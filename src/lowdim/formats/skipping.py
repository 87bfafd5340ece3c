"""A file without its bad rows: those whose vector is missing, or is not finite."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.frames import id_names
from lowdim._core.arrays.rows import Array
from lowdim.formats.source import Block, Source, listed, unused_name


def without_bad_rows(source: Source) -> Source:
    """This takes a pass over the file, whose reader must give NaN for what is missing."""
    marks, bad_ids, ids = [], list[Any](), id_names(source.kept_names)
    for rows, kept in source.blocks():
        with np.errstate(invalid="ignore"):
            marks.append(good := np.isfinite((rows * 0).sum(axis=1)))
        bad_ids += kept[ids[0]].filter(~good).to_pylist() if ids else []
    if (good := np.concatenate(marks)).all():
        return source
    if not good.any():
        raise ValueError(f"every row of {source.name} has a missing value or NaN; see --columns")
    bad = np.flatnonzero(~good).tolist()
    source.notes.append(
        f"skipped {len(bad):,} of {len(good):,} rows for a missing value or NaN: counted from 0, "
        f"rows {listed(bad, 20)}" + (f", with the {ids[0]} {listed(bad_ids, 20)}" if ids else "")
    )
    return GoodRows(source, good)


class GoodRows(Source):
    """The rows that ``good`` marks. If they have no ids, a column keeps their numbers."""

    def __init__(self, whole: Any, good: Array, first: int = 0) -> None:
        super().__init__(whole.path, whole.name)
        for name in ("n_features", "sparse", "format", "feature_names", "vector_name", "notes"):
            setattr(self, name, getattr(whole, name))
        self.whole, self.good, self._first = whole, good, first
        self._n_rows, self.dtype, names = int(good.sum()), float_type(whole.dtype), whole.kept_names
        self.kept_names = names if id_names(names) else (*names, unused_name("row", names))
        if whole.format == "parquet" and hasattr(whole, "table"):  # A cluster splits it by files.
            table = whole.table
            self.table, ends = copy.copy(table), np.cumsum([0, *table.counts]).tolist()
            self._runs = {
                f.absolute(): slice(*ends[at : at + 2]) for at, f in enumerate(table.files)
            }
            self.table.counts = [int(good[run].sum()) for run in self._runs.values()]

    def over(self, table: Any) -> "GoodRows":
        run, part = self._runs[table.files[0]], copy.copy(table)
        part.counts = [run.stop - run.start]
        return GoodRows(self.whole.over(part), self.good[run], run.start)

    def _blocks(self) -> Iterator[Block]:
        numbers = np.flatnonzero(self.good)
        for start, _, (rows, kept) in self.whole.take(numbers):
            if self.kept_names != self.whole.kept_names:
                own = self._first + numbers[np.searchsorted(numbers, start) :][: rows.shape[0]]
                name = self.kept_names[-1]
                kept = pa.table({name: own}) if kept is None else kept.append_column(name, [own])
            if rows.shape[0]:
                yield Block(rows.astype(self.dtype, copy=False), kept)
