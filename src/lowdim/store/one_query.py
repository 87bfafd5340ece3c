"""The usual search, for one plain vector and no filter, in fewer steps of Python."""

from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.distances.metrics import from_euclidean
from lowdim.distances.pair_values import candidate_values
from lowdim.search.one_query import native_search
from lowdim.search.reranking import least_of_the_rest
from lowdim.store.database import Transaction
from lowdim.store.index import SAFETY, StoreIndex, n_candidates
from lowdim.store.records import Record
from lowdim.store.view import StoreView, records_of


class QuickSearch:
    """Gives what `StoreView.search` would, or None if the query or the rows need more care."""

    def __init__(self, view: StoreView, k: int) -> None:
        self.view, self.k = view, k
        self._searches: list[tuple[Any, Array, bool]] = []
        for rows, live in (part for part in view.parts if part.live.count):
            is_coded = isinstance(rows, StoreIndex)
            count = n_candidates(k) if is_coded else min(k, live.count)
            first, *zeros = rows.shards
            shard = first._replace(searched=first.searched & live)
            search = None if zeros else native_search(shard, count, rows.options)
            self._searches.append((search, rows.numbers, is_coded))

    def __call__(self, stored: Transaction, Q: Array) -> list[Record] | None:
        k, metric, ranked, read = self.k, stored.state.metric, list[tuple[float, int]](), {}
        for search, all_numbers, is_coded in self._searches:
            if search is None or (found := search(Q)) is None:
                return None
            values, numbers = found[0], all_numbers[found[1][0]].tolist()
            if is_coded:
                read = dict(zip(numbers, stored.records(numbers), strict=True))
                vectors = stored.as_array([vector for _, _, vector, _, _ in read.values()])
                rough, values = values, candidate_values(Q, vectors[np.newaxis], metric)
            ranked = sorted([*ranked, *zip(values[0].tolist(), numbers, strict=True)])[:k]
            if is_coded and least_of_the_rest(rough, values, SAFETY, metric).item() < ranked[-1][0]:
                return None
        if unread := [number for _, number in ranked if number not in read]:
            read.update(zip(unread, stored.records(unread), strict=True))
        distances = from_euclidean(np.array([value for value, _ in ranked]), metric).tolist()
        return records_of(stored, [read[number] for _, number in ranked], distances)
