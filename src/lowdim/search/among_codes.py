"""Which engines search codes: one for the base codes, and others for the special rows."""

from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from itertools import chain
from typing import TypeAlias

from lowdim._core.arrays.blocks import LARGE, block_size, block_slices
from lowdim._core.arrays.growing import stable_parts
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.selections import RowFilter
from lowdim.coding.rows import CodedRows
from lowdim.coding.special import WHOLE
from lowdim.distances import metrics
from lowdim.graph.linking import Graph
from lowdim.search.byte_scan import ByteScan
from lowdim.search.code_search import CodeSearch
from lowdim.search.engine import Engine
from lowdim.search.reranking import Reranking
from lowdim.search.searcher import Searcher, Shard, shards_of, zero_shard

# Engines for special rows, by their grade and by where they start and stop among those of it.
SpecialEngines: TypeAlias = Mapping[tuple[int, int, int], ByteScan]


class CodeShards:
    """Finds the rows that are nearest as they decode, or if ``exact``, the nearest originals.

    The scan and the graph read a row's base code alone. If all rows have a second code, that ranks
    their results. If only some have, those are decoded and searched apart, and so are uncompressed
    rows. Their `engines` can be given to the shards of later, longer rows as ``earlier``.
    """

    def __init__(
        self,
        coded: CodedRows,
        graph: Graph | None = None,
        exact: bool = False,
        earlier: SpecialEngines | None = None,
    ) -> None:
        self._coded, self._held, special = coded, [], coded.special
        self._tie = metrics.tie_for(coded.encoder.metric) if exact or coded.is_lossless else 0.0
        self.engines: dict[tuple[int, int, int], ByteScan] = {}
        reranks = not (exact or coded.is_lossless) and coded.encoder.grade > 0
        refined = {} if exact or reranks else {g: r.rows for g, r in special.refinements.items()}
        if coded.n_rows and not coded.is_lossless:
            engine: Engine = CodeSearch(coded, graph)
            engine = Reranking(engine, coded) if reranks else engine
            rest = reduce(RowFilter.without, [special.whole.rows, *refined.values()], coded.live)
            self._held.append(Shard(engine, slice(0, coded.n_rows), rest.without(special.zero)))
            self._held += zero_shard(special.zero, rest)
        # To hold many decoded rows would undo the compression, so then each search decodes them.
        are_few = sum(map(len, refined.values())) <= block_size(coded.encoder.n_features, 2 * LARGE)
        held, self._decoded_each_time = (refined, {}) if are_few else ({}, refined)
        for grade, rows in {WHOLE: special.whole.rows, **held}.items():
            for start, stop in stable_parts(len(rows)):
                key, some = (grade, start, stop), slice(start, stop)
                scan = self.engines[key] = (earlier or {}).get(key) or self._scan(grade, rows, some)
                self._held += shards_of(scan, rows[some], scan.zero, live=coded.live)

    def searcher(self) -> Searcher:
        only = self._held[0] if len(self._held) == 1 and not self._decoded_each_time else None
        n_rows, metric = self._coded.n_rows, self._coded.encoder.metric
        return Searcher(self._all, n_rows, metric, self._tie, only_shard=only)

    def _all(self) -> Iterable[Shard]:
        return chain(self._held, self._decoded()) if self._decoded_each_time else self._held

    def _decoded(self) -> Iterator[Shard]:
        for grade, rows in self._decoded_each_time.items():
            for some in block_slices(len(rows), self._coded.encoder.n_features, LARGE):
                scan = self._scan(grade, rows, some)
                yield from shards_of(scan, rows[some], scan.zero, live=self._coded.live)

    def _scan(self, grade: int, rows: Array, some: slice) -> ByteScan:
        coded = self._coded
        X = coded.special.whole.values[some] if grade == WHOLE else coded.decode(rows[some])
        return ByteScan(X, coded.encoder.metric)
