"""Which engines search codes: one for the base codes, and others for the special rows."""

from collections.abc import Mapping
from itertools import chain
from typing import TypeAlias

from lowdim._core.arrays.blocks import LARGE, block_size, block_slices
from lowdim._core.arrays.growing import stable_parts
from lowdim._core.arrays.rows import Array
from lowdim.coding.codec import Codec, segment_for
from lowdim.coding.levels import MOST_BITS
from lowdim.coding.rows import CodedRows, Encoder
from lowdim.distances import metrics
from lowdim.graph.linking import Graph
from lowdim.search.byte_scan import ByteScan
from lowdim.search.code_search import CodeSearch
from lowdim.search.engine import Engine
from lowdim.search.reranking import Reranking
from lowdim.search.searcher import Searcher, Shard, shards_of, zero_shard

_MOST_DECODED = LARGE  # Blocks of refined rows that one engine holds as they decode.

# Engines for special rows, by whether those are uncompressed, and where they start and stop.
SpecialEngines: TypeAlias = Mapping[tuple[bool, int, int], ByteScan | CodeSearch]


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
        self.engines: dict[tuple[bool, int, int], ByteScan | CodeSearch] = {}
        reranks = not (exact or coded.is_lossless) and coded.encoder.grade > 0
        refined = special.zero[:0] if exact or reranks else special.refined()
        if coded.n_rows and not coded.is_lossless:
            engine: Engine = CodeSearch(coded, graph)
            engine = Reranking(engine, coded.decode, coded.encoder.metric) if reranks else engine
            rest = coded.live.without(special.whole.rows).without(refined)
            all_rows, searched = slice(0, coded.n_rows), rest.without(special.zero)
            self._held.append(Shard(engine, all_rows, searched, hides_own_rows=True))
            self._held += zero_shard(special.zero, rest)
        for is_whole, rows in ((True, special.whole.rows), (False, refined)):
            for start, stop in stable_parts(len(rows)):
                key, some = (is_whole, start, stop), slice(start, stop)
                self.engines[key] = (earlier or {}).get(key) or self._engine(is_whole, rows, some)
                self._held += self._shards(self.engines[key], rows[some])

    def searcher(self) -> Searcher:
        return Searcher(self._held.copy, self._coded.n_rows, self._coded.encoder.metric, self._tie)

    def _engine(self, is_whole: bool, rows: Array, some: slice) -> ByteScan | CodeSearch:
        coded, encoder, rows = self._coded, self._coded.encoder, rows[some]
        if is_whole:
            return ByteScan(coded.special.whole.values[some], encoder.metric)
        if len(rows) <= block_size(d := encoder.n_features, _MOST_DECODED):
            return ByteScan(coded.decode(rows), encoder.metric)
        # To hold many decoded rows would undo the compression. So they get one fine code instead,
        # which finds the candidates.
        codec = Codec(coded.codec.centering, [segment_for(d, MOST_BITS, 1 / d)], coded.codec.seed)
        fine = Encoder(encoder.metric, d, encoder.dtype, codec)
        parts = (
            fine.batches("X", 0, coded.decode(rows[run])) for run in block_slices(len(rows), d)
        )
        return CodeSearch(CodedRows.empty(fine, len(rows)).extended(chain.from_iterable(parts)))

    def _shards(self, engine: ByteScan | CodeSearch, rows: Array) -> list[Shard]:
        coded = self._coded
        if isinstance(engine, ByteScan):
            return shards_of(engine, rows, engine.zero, live=coded.live)
        ranked = Reranking(engine, lambda some: coded.decode(rows[some]), coded.encoder.metric)
        return shards_of(ranked, rows, None, live=coded.live)
