"""A store's index: the codes, graph and fields of its rows up to some change, in one file."""

import hashlib
import re
import secrets
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running.forking import cached_property
from lowdim._core.storage import container
from lowdim.codes import saving
from lowdim.codes.snapshot import Metadata, Snapshot
from lowdim.coding.rows import CodedRows
from lowdim.graph.linking import Graph
from lowdim.search.code_search import CodeSearch
from lowdim.search.engine import Nearest, SearchOptions
from lowdim.search.reranking import Reranking
from lowdim.search.searcher import Searcher, Shard, zero_shard
from lowdim.store.database import StoreState, Transaction
from lowdim.store.fields import FieldIndex

KIND = "store_index"
# The names of index files, and of those that are being written.
FILE_NAME = re.compile(r"\.?index-\d+-[0-9a-f]+\.lowdim(\.[0-9a-f]+\.partial)?")
N_NEIGHBORS = 10  # For which the recall is kept.
N_CANDIDATES = 16  # That the stored vectors rank at first, for so many neighbours or fewer.
SAFETY = 1.25  # As in `Reranking`. Among 16 normal errors, that is about 2.5 deviations.
_CHECKED_ON_OPENING = 2**24  # Bytes. A larger file is read whole only if it has been touched.


class Milestone(NamedTuple):
    """The store when its index was last fitted, or tuned."""

    change: int = 0
    n_rows: int = 0
    n_apart: int = 0
    cost: float = 0  # Of a query, in rows that a scan could read in the same time.


class UnusableIndexError(Exception):
    """The index that the database names is lost, stale or damaged."""

    def __init__(self, name: str, cause: object) -> None:
        super().__init__(str(cause))
        self.name = name

    def warn(self, read_only: bool = False) -> None:
        outcome = "the index is built again from the database, and no row is lost"
        if read_only:
            outcome = "searches are exact and slow until a process that may write opens the store"
        warnings.warn(f"{self}; {outcome}", UserWarning, stacklevel=5)


@dataclass(frozen=True, eq=False)
class StoreIndex:
    """Its rows are numbered from 0, and ``numbers`` has their rising numbers in the store."""

    coded: CodedRows
    numbers: Array
    fields: FieldIndex
    apart: Array  # The numbers of rows that the codes do not suit, which are searched exactly.
    graph: Graph | None = None
    fitted: Milestone = Milestone()  # noqa: RUF009
    tuned: Milestone = Milestone()  # noqa: RUF009
    min_recall: float = 0.0  # That it was tuned for.
    mapped: container.MappedArrays | None = None

    def nearest(
        self, stored: Transaction, Q: Array, k: int, allowed: RowFilter, own_rows: Array | None
    ) -> Nearest:
        """The codes find candidates, and the stored vectors rank them."""

        def vectors_of(rows: Array) -> Array:
            return stored.vectors(self.numbers[rows])

        (codes, *zeros), metric = self.shards, self.coded.encoder.metric
        assert codes.engine is not None
        ranked = Reranking(codes.engine, vectors_of, metric, n_candidates, SAFETY)
        shards = [codes._replace(engine=ranked), *zeros]
        options = self.options._replace(own_rows=own_rows)
        return Searcher(shards.copy, allowed.n_rows, metric, 0.0).nearest(Q, k, allowed, options)

    @property
    def options(self) -> SearchOptions:
        efforts = self.graph and self.graph.efforts
        return SearchOptions(effort=efforts.usual if efforts else None)

    @cached_property
    def shards(self) -> list[Shard]:
        """They hold removed rows too, which no search allows."""
        everything = RowFilter(self.coded.n_rows)
        engine, zero = CodeSearch(self.coded, self.graph), self.coded.special.zero
        codes = Shard(
            engine, slice(0, everything.n_rows), everything.without(zero), hides_own_rows=True
        )
        return [codes, *zero_shard(zero)]

    def write(self, folder: Path, change: int) -> dict[str, Any]:
        """Write it under a new name. Returns what the database must know of the file."""
        coded = self.coded
        saved = saving.saved_form(Snapshot(coded, Metadata(0), graph=self.graph))
        fields = {
            "fitted": self.fitted,
            "tuned": self.tuned,
            "min_recall": self.min_recall,
        }
        arrays = {"terms": coded.store.terms(coded.n_rows), "numbers": self.numbers}
        arrays |= {"apart": self.apart, **self.fields.arrays()}
        path = folder / f"index-{change}-{secrets.token_hex(4)}.lowdim"
        whole = container.Saved(KIND, {**saved.fields, **fields}, {**saved.arrays, **arrays})
        checksum = hashlib.sha256(container.write(path, whole)).digest()
        time = path.stat().st_mtime_ns
        return {"index_name": path.name, "index_checksum": checksum, "index_time": time}

    @classmethod
    def opened(cls, folder: Path, state: StoreState, *, verify: bool = False) -> "StoreIndex":
        """Map the file that the database names."""
        name = str(state.index_name)
        try:
            if not FILE_NAME.fullmatch(name):
                raise ValueError(f"the database names the index {name!r:.80}")
            saved = container.read(folder / name, mapped=True)
            if hashlib.sha256(saved.checksums).digest() != state.index_checksum:
                raise ValueError(f"{folder / name} is stale: the database names other contents")
            arrays, fields = saved.arrays, saved.fields
            assert isinstance(arrays, container.MappedArrays)
            size, time = arrays.first_status
            if verify or size <= _CHECKED_ON_OPENING or time != state.index_time:
                arrays.verify()
            codes = saving.restored(fields, arrays)
            return cls(
                codes.coded,
                arrays["numbers"],
                FieldIndex.restored(arrays, codes.coded.n_rows),
                arrays["apart"],
                codes.graph,
                Milestone(*fields["fitted"]),
                Milestone(*fields["tuned"]),
                fields["min_recall"],
                arrays,
            )
        except FileNotFoundError:
            raise UnusableIndexError(name, f"{folder / name} is missing") from None
        except (ValueError, TypeError, KeyError) as error:
            raise UnusableIndexError(name, error) from error


def n_candidates(k: int) -> int:
    return max(N_CANDIDATES, 7 * k // 5 + 2)
