"""A graph over codes, in which each row has edges to some near ones.

It is made from the codes alone. Many rows at once get their candidates from cells; a few that are
added get them from a walk. native/kernels/link.h then chooses among those. A row's last edge
belongs to a ring through all rows, which keeps every row reachable, and has copies side by side. A
walk starts from the best *entries*, of which a cell has at most one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import block_size, block_slices
from lowdim._core.arrays.growing import appended, grown
from lowdim._core.arrays.rows import Array, aligned_zeros
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.running import progress, threads
from lowdim.coding.codec import UNIT
from lowdim.coding.rows import CodedRows, Encoder
from lowdim.coding.store import RecordStore
from lowdim.distances.metrics import METRICS
from lowdim.graph.candidates import NO_EDGE, candidates_for, n_cells_for
from lowdim.graph.efforts import Efforts

N_EDGES = 28  # The places for one row's edges.
_MOST_CHOSEN = 23  # Pruning keeps this many, so that a few reverse edges fit before it runs again.
_SLACK = 1.1  # Vamana's alpha, for squared distances.
_POWERS = (1.0, 1 / 2, 1 / 4, 1 / 8)  # The values of `Graph.length_power` that are tried.
_TRIAL_ROWS = 1500  # They are tried on a graph of this many rows.
# A power is taken if its graph has this share of the edges that the last power gives.
_EDGES_KEPT, _EDGES_KEPT_FOR_PRODUCTS = 0.7, 0.5
_N_WALKED = 63  # Candidates for a new row's edges. With the row itself, they fill whole vectors.
_BATCH_SHARE = 1 / 32  # Rows that are linked together do not see each other, so they must be few.
_REBUILT_SHARE = 1 / 3  # Linking more of the rows than this by walks is slower than a new build.
# Above 256 entries, keep as few as one in eight: if walks from those, for 16 rows each, reach all
# but 2% of the others.
_FEWEST_ENTRIES, _MOST_THINNING, _N_TRIED, _MOST_UNREACHED = 256, 8, 16, 0.02
_ENTRY_GROUP = 16  # Entries that the kernel unpacks together.


class EdgeJournal:
    """Edges as they were before a change wrote to them, so that a failed change can be undone."""

    def __init__(self) -> None:
        self._records: list[tuple[Array, Array, Array]] = []

    def record(self, edges: Array, rows: Array) -> None:
        self._records.append((edges, rows, edges[rows]))

    def undo(self) -> None:
        for edges, rows, before in reversed(self._records):
            edges[rows] = before


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph with more rows shares this one's edges, and may change them while they are walked."""

    edges: Array
    entries: Array
    # Edges are chosen as if each row's length from the centre were raised to this power. Otherwise
    # a few short rows could be the nearest to all others, and stand in for all their edges. For the
    # inner product it is negative, which draws the edges toward long rows.
    length_power: float
    efforts: Efforts | None = None  # None until they have been measured.
    _unpacked: list[Any] = field(default_factory=list)  # A codec, entries, and those as bytes.

    @classmethod
    def of(cls, coded: CodedRows, last: Array) -> "Graph":
        """Build it for all rows, with the greatest power that leaves a sample enough edges.

        The distinct rows ``last`` are linked in after the others, and so stand in for none of their
        edges. With such a row hidden, the graph around it is as a new query would find it.
        """
        rows, sign = coded.placed.numbers(), 1 - 2 * (coded.encoder.metric == "inner_product")
        some = np.sort(rows[random_rows(len(rows), min(len(rows), _TRIAL_ROWS), 0, 5)])
        sample = CodedRows.empty(coded.encoder, len(some), RecordStore).extended(
            coded.batches(some)
        )

        def n_edges(power: float) -> int:
            with progress.listening(None):
                return int(np.count_nonzero(cls._built(sample, sign * power).edges != NO_EDGE))

        enough = (_EDGES_KEPT if sign > 0 else _EDGES_KEPT_FOR_PRODUCTS) * n_edges(_POWERS[-1])
        power = sign * next(each for each in _POWERS if n_edges(each) >= enough)
        last = last[coded.placed.has(last)][: len(rows) // 2]
        graph = cls._built(replace(coded, live=coded.live.without(last)), power)
        return graph._walked_in(coded, last.astype(np.uint32)) if last.size else graph

    @classmethod
    def _built(cls, coded: CodedRows, power: float, efforts: Efforts | None = None) -> "Graph":
        rows = coded.placed.numbers().astype(np.uint32)
        graph = cls(np.full((coded.n_rows, N_EDGES), NO_EDGE, np.uint32), rows[:0], power, efforts)
        if not rows.size:
            return graph
        ring, is_copy, entries, nearest = candidates_for(coded, rows, graph.kernel, power)
        graph, edges, distinct = replace(graph, entries=entries), graph.edges, ring[~is_copy]
        edges[ring, -1], kernel = np.roll(ring, -1), graph.kernel(coded)
        with progress.stage("Choosing edges", len(distinct)) as advance:
            for block in block_slices(len(distinct), N_EDGES):
                graph._link(kernel, distinct[block], nearest[block])
                advance(block.stop - block.start)
        edges[ring[is_copy], :-1] = edges[distinct[np.cumsum(~is_copy)[is_copy] - 1], :-1]
        return graph._with_fewer_entries(coded)

    def _with_fewer_entries(self, coded: CodedRows) -> "Graph":
        """Every query scores all entries, and only far-apart clusters need that many."""
        if (step := min(_MOST_THINNING, len(self.entries) // _FEWEST_ENTRIES)) < 2:
            return self
        few, Q = self.entries[::step].copy(), coded.decode(self.entries)
        from_all, from_few = (
            _walk(graph.kernel(coded), Q, _N_TRIED, None)[0][:, 0]
            for graph in (self, replace(self, entries=few))
        )
        if (unreached := from_few > from_all).mean() > _MOST_UNREACHED:
            return self
        return replace(self, entries=np.union1d(few, self.entries[unreached]))

    def kernel(self, coded: CodedRows) -> _native.Graph:
        store, codec, centering = coded.store, coded.codec, coded.codec.centering
        made_for, entries, unpacked = tuple(self._unpacked) or (None, None, None)
        if is_new := made_for is not codec or entries is not self.entries:
            n_words = sum(-(-each.size // UNIT) for each in codec.segments) * UNIT // 4 + 3
            count = len(self.entries) + -len(self.entries) % _ENTRY_GROUP
            unpacked = aligned_zeros(count * n_words, np.uint32)
        kernel = _native.Graph(
            codec.layout,
            METRICS.index(centering.metric),
            store.kernel_arrays(coded.n_rows),
            store.lengths[0],
            store.cell_arrays(),
            self.edges,
            self.entries,
            unpacked,
            (2.0**-centering.exponent, centering.centre, codec.query_matrix.strips, codec.rounding),
            self.length_power,
        )
        if is_new:
            kernel.unpack_entries()
            self._unpacked[:] = codec, self.entries, unpacked
        return kernel

    def extended(self, coded: CodedRows, journal: EdgeJournal) -> "Graph":
        """With those rows linked in that it does not have yet. The journal can undo that."""
        first, n, linkable = len(self.edges), coded.n_rows, coded.placed
        rows = np.arange(first, n)
        rows = rows[linkable.has(rows)].astype(np.uint32)
        if len(rows) > _REBUILT_SHARE * linkable.count or not self.entries.size:
            return self._built(coded, self.length_power, self.efforts)
        # For many rows, a copy of all edges is smaller than a journal.
        is_copied = len(rows) * _N_WALKED > n
        edges = grown(self.edges.copy() if is_copied else self.edges, n)
        edges[first:] = NO_EDGE
        n_entries = n_cells_for(n) - n_cells_for(first)
        longer = replace(self, edges=edges)
        return longer._walked_in(coded, rows, n_entries, None if is_copied else journal)

    def compacted(self, before: CodedRows, after: CodedRows) -> "Graph":
        """For the rows ``after``, which are those of ``before`` that were not removed."""
        live, n = before.live.mask, before.n_rows
        # An edge to a removed row goes to the next row of the ring instead, which may be its copy.
        ahead = np.append(np.where(live, np.arange(n), np.minimum(self.edges[:, -1], n)), n)
        is_gone = np.append(~live, False)
        for _ in range(n.bit_length()):  # Each round doubles the removed rows that are skipped.
            skipping = np.flatnonzero(is_gone[ahead])
            ahead[skipping] = ahead[ahead[skipping]]
        numbers = np.append(np.where(live, np.cumsum(live) - 1, NO_EDGE), NO_EDGE)
        numbers, old = numbers.astype(np.uint32)[ahead], np.minimum(self.edges[live], n)
        hurt = np.flatnonzero(is_gone[old[:, :-1]].any(axis=1)).astype(np.uint32)
        entries = np.setdiff1d(numbers[self.entries], [NO_EDGE]).astype(np.uint32)
        if len(hurt) > _REBUILT_SHARE * after.n_rows or not entries.size:
            return self._built(after, self.length_power, self.efforts)
        return Graph(numbers[old], entries, self.length_power, self.efforts)._walked_in(after, hurt)

    def fields(self) -> dict[str, Any]:
        assert self.efforts is not None
        plain = self.efforts._asdict() | {
            "usual": list(self.efforts.usual)
        }  # Pickles name no class.
        return {"length_power": self.length_power, **plain}

    def arrays(self) -> dict[str, Array]:
        return {"edges": self.edges, "entries": self.entries}

    @classmethod
    def restored(
        cls, saved: Mapping[str, Any], arrays: Mapping[str, Array], n_rows: int
    ) -> "Graph":
        """The edges are not read: a walk ignores any that leads to no row."""
        edges, entries = arrays["edges"], arrays["entries"]
        if edges.dtype != np.uint32 or edges.shape != (n_rows, N_EDGES):
            raise ValueError(f"expected edges of shape {(n_rows, N_EDGES)}, got {edges.shape}")
        if entries.dtype != np.uint32 or entries.ndim != 1 or (entries >= n_rows).any():
            raise ValueError("the entries of its graph are out of range")
        if not 1 / 16 <= abs(power := checks.number("length_power", saved["length_power"])) <= 1:
            raise ValueError(f"the length power of its graph is {power}")
        return cls(edges, entries, power, Efforts.from_dict(saved))

    def _walked_in(
        self, coded: CodedRows, rows: Array, n_entries: int = 0, journal: EdgeJournal | None = None
    ) -> "Graph":
        """Link rows by walks, in random order. The first ``n_entries`` become entries."""
        linkable, done, most = coded.placed, 0, block_size(coded.encoder.n_features)
        rows, kernel = rows[random_rows(len(rows), len(rows), 0, 5)], self.kernel(coded)
        graph, allowed = self, None if linkable.has_all else linkable.bits
        with progress.stage("Linking rows", len(rows)) as advance:
            while done < len(rows):
                # New rows may all lie in a new place, so the batches start small.
                batch = rows[done : done + min(1 + int(_BATCH_SHARE * done), most)]
                near = _walk(kernel, coded.decode(batch), _N_WALKED, allowed)[1]
                if journal:  # A row with no candidate joins the ring after the first entry.
                    journal.record(self.edges, np.append(near[near != NO_EDGE], self.entries[0]))
                graph._link(kernel, batch, near)
                if done < n_entries:
                    graph = replace(
                        graph, entries=appended(graph.entries, batch[: n_entries - done])
                    )
                    kernel = graph.kernel(coded)
                done += len(batch)
                advance(len(batch))
        return graph

    def _link(self, kernel: _native.Graph, rows: Array, candidates: Array) -> None:
        kernel.link(rows, candidates, self.edges, _MOST_CHOSEN, _SLACK, threads.count())


def _walk(kernel: _native.Graph, Q: Array, k: int, allowed: Array | None) -> tuple[Array, Array]:
    """The values and numbers of near rows, of which at most two are copies of each other."""
    values, rows = np.full((len(Q), k), np.inf), np.empty((len(Q), k), np.int64)
    kernel.search(
        Q, k, 1.0, 256 * k, 2, allowed, None, None, None, 0.0, values, rows, threads.count()
    )
    return values, rows.clip(max=NO_EDGE).astype(np.uint32)


def can_have_graph(encoder: Encoder) -> bool:
    """A walk rotates its query with one matrix, which must not be huge."""
    return encoder.base is not None and encoder.n_features * encoder.base.n_kept <= 2**24
