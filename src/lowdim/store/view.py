"""What a process holds of a store in memory: the mapped index, and the rows that came later."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running.forking import cached_property
from lowdim.distances import metrics
from lowdim.search.choosing import one_off_searcher
from lowdim.search.engine import Nearest, SearchOptions, merged
from lowdim.search.searcher import Searcher, Shard
from lowdim.store.database import NumberedRows, StoreState, Transaction
from lowdim.store.fields import FieldIndex
from lowdim.store.filters import Condition
from lowdim.store.index import StoreIndex
from lowdim.store.records import Record

# New rows are joined to the exact part before them, unless that has more than so many rows and is
# so many times as large. Each part costs a search some time, and joining builds it again.
_SMALL_PART, _PART_RATIO = 256, 32
_from_json = json.JSONDecoder().raw_decode  # In a third of the time of `json.loads`.


@dataclass(frozen=True, eq=False)
class ExactRows:
    """Rows in memory, which are searched exactly."""

    numbers: Array
    vectors: Array
    metadata: list[str | None]
    metric: str
    options = SearchOptions()

    @classmethod
    def of(cls, blocks: Sequence[NumberedRows], metric: str) -> "ExactRows":
        numbers, vectors, metadata = zip(*blocks, strict=True)
        texts = [each for some in metadata for each in some]
        return cls(np.concatenate(numbers), np.concatenate(vectors), texts, metric)

    @cached_property
    def fields(self) -> FieldIndex:
        return FieldIndex().extended(self.metadata)

    def among(self, live: RowFilter) -> NumberedRows:
        rows = live.numbers()
        metadata = [self.metadata[row] for row in rows.tolist()]
        return NumberedRows(self.numbers[rows], self.vectors[rows], metadata)

    def nearest(
        self, stored: Transaction, Q: Array, k: int, allowed: RowFilter, own_rows: Array | None
    ) -> Nearest:
        searcher = Searcher(self.shards.copy, allowed.n_rows, self.metric, 0.0)
        return searcher.nearest(Q, k, allowed, self.options)

    @cached_property
    def shards(self) -> list[Shard]:
        return list(one_off_searcher(self.vectors, self.metric).shards())


class Part(NamedTuple):
    """Some rows, and which of them are still in the store."""

    rows: StoreIndex | ExactRows
    live: RowFilter

    def allowed(self, condition: Condition | None) -> RowFilter:
        if condition is None:
            return self.live
        return self.live & RowFilter.of_mask(condition(self.rows.fields))

    def without(self, numbers: Array) -> "Part":
        places = places_of(numbers, self.rows.numbers)
        return Part(self.rows, self.live.without(places[places >= 0]))


@dataclass(frozen=True, eq=False)
class StoreView:
    """The rows at one change. It never changes, and later views share its parts."""

    state: StoreState
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, stored: Transaction, index: StoreIndex | None) -> "StoreView":
        """With the rows that the index has seen, or with none."""
        state = stored.state
        if index is None:
            return cls(state._replace(last_change=0), ())
        parts = _with_rows((Part(index, index.coded.live),), [stored.rows(index.apart)], state)
        return cls(state._replace(last_change=state.indexed_change), parts)

    @cached_property
    def index(self) -> StoreIndex | None:
        first = self.parts[0].rows if self.parts else None
        return first if isinstance(first, StoreIndex) else None

    def has_index_of(self, state: StoreState) -> bool:
        own = self.state
        return (own.index_name, own.indexed_change) == (state.index_name, state.indexed_change)

    def is_touched(self) -> bool:
        """Whether something has written to the file of its index, which lowdim never does."""
        mapped = self.index.mapped if self.index else None
        return mapped is not None and mapped.status() != mapped.first_status

    def caught_up(self, stored: Transaction) -> "StoreView":
        """With all later changes. The database must still have their removals."""
        parts, change = self.parts, self.state.last_change
        if parts and (removed := stored.removed_after(change)).size:
            parts = tuple(part.without(removed) for part in parts)
        added = list(stored.added_after(change))
        return StoreView(stored.state, _with_rows(parts, added, stored.state))

    def numbers(self, condition: Condition | None) -> Array:
        """Those of the rows that meet a condition, rising."""
        found = [part.rows.numbers[part.allowed(condition).numbers()] for part in self.parts]
        return np.sort(np.concatenate([np.empty(0, np.int64), *found]), kind="stable")

    def nearest(
        self,
        stored: Transaction,
        Q: Array,
        k: int,
        condition: Condition | None = None,
        own_rows: Array | None = None,
    ) -> Iterator[Nearest]:
        """For each block of queries: the true values and the numbers of at most ``k`` rows.

        ``own_rows`` is as in `SearchOptions`, by the rows' numbers.
        """
        searched = [(part.rows, part.allowed(condition)) for part in self.parts]
        searched = [(rows, allowed) for rows, allowed in searched if allowed.count]
        k = min(k, sum(allowed.count for _, allowed in searched))
        for block in block_slices(len(Q), (k + 16) * math.sqrt(Q.shape[1])):
            parts = []
            for rows, allowed in searched:
                own = None if own_rows is None else places_of(own_rows[block], rows.numbers)
                found = rows.nearest(stored, Q[block], k, allowed, own)
                parts.append(Nearest(found.values, rows.numbers[found.rows], found.n_read))
            yield merged(parts or [_nothing(len(Q[block]))], k)

    def search(
        self, stored: Transaction, Q: Array, k: int, condition: Condition | None
    ) -> list[list[Record]]:
        results = []
        for values, numbers, _ in self.nearest(stored, Q, k, condition):
            distances = metrics.from_euclidean(values, self.state.metric).ravel().tolist()
            records = records_of(stored, stored.records(numbers.ravel().tolist()), distances)
            n = values.shape[1]
            results += [records[at * n : (at + 1) * n] for at in range(len(values))]
        return results


def records_of(
    stored: Transaction, read: list[tuple[Any, ...]], distances: Sequence[float | None]
) -> list[Record]:
    """From what `Transaction.records` gives."""
    return [
        Record(name, stored.as_vector(blob), text, _from_json(fields or "{}")[0], distance)
        for (_, name, blob, fields, text), distance in zip(read, distances, strict=True)
    ]


def places_of(wanted: Array, rising: Array) -> Array:
    """Where each wanted number is among some rising ones, or -1."""
    if not rising.size:
        return np.full(wanted.shape, -1)
    places = np.minimum(rising.searchsorted(wanted), len(rising) - 1)
    return np.where(rising[places] == wanted, places, -1)


def _nothing(n_queries: int) -> Nearest:
    return Nearest(np.empty((n_queries, 0)), np.empty((n_queries, 0), np.int64))


def _with_rows(
    parts: tuple[Part, ...], blocks: list[NumberedRows], state: StoreState
) -> tuple[Part, ...]:
    count = sum(len(block.numbers) for block in blocks)
    while count and parts and isinstance(last := parts[-1].rows, ExactRows):
        if (live := parts[-1].live).count > max(_SMALL_PART, _PART_RATIO * count):
            break
        parts, blocks, count = parts[:-1], [last.among(live), *blocks], count + live.count
    return (*parts, Part(ExactRows.of(blocks, state.metric), RowFilter(count))) if count else parts
