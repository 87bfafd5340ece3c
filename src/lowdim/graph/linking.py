"""A graph over codes, in which each row has edges to some near ones.

It is made from the codes alone. Many rows at once get their candidates from cells; a few that are
added get them from a walk. native/kernels/link.h then chooses among those. A row's last edge
belongs to a ring through all rows, which keeps every row reachable, and has copies side by side. A
walk starts from the best *entries*, of which a cell has at most one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import block_size, block_slices
from lowdim._core.arrays.growing import appended
from lowdim._core.arrays.rows import Array, readable
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.running import progress, threads
from lowdim.coding.rows import CodedRows, Encoder
from lowdim.coding.store import BLOCK
from lowdim.graph.candidates import candidates_for, linker_for, n_cells_for
from lowdim.graph.edges import (
    NO_EDGE,
    as_bytes,
    as_numbers,
    no_edges,
    width_for,
    with_more_rows,
)
from lowdim.graph.efforts import Efforts

N_PLACES = 24  # For one row's edges, with that of the ring.
_SPARE_PLACES = 4  # Pruning leaves these, so that a few reverse edges fit before it runs again.
_MOST_PLACES = 64  # That the kernels take.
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
# All rows are looked up if more than 7 of a sample of 10,000 are lost. At most one row in 32
# becomes an entry.
_N_SAMPLED, _MOST_LOST_IN_SAMPLE, _ROWS_AN_ENTRY = 10_000, 7, 32
_MOST_ROUNDS = 4
_MOST_KEPT = 512  # By a walk that looks a row up. Users' walks keep at least as many.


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
    # Whether walks score rows by their lines. Whole codes cost more, but can tell rows apart where
    # lines are too coarse.
    by_lines: bool = True

    @classmethod
    def of(cls, coded: CodedRows, last: Array) -> "Graph":
        """Build it for all rows, with the greatest power that leaves a sample enough edges.

        The distinct rows ``last`` are linked in after the others, and so stand in for none of their
        edges. With such a row hidden, the graph around it is as a new query would find it.
        """
        rows, sign = coded.placed.numbers(), 1 - 2 * (coded.encoder.metric == "inner_product")
        some = np.sort(rows[random_rows(len(rows), min(len(rows), _TRIAL_ROWS), 0, 5)])
        sample = CodedRows.empty(coded.encoder, len(some)).extended(coded.batches(some))

        def n_edges(power: float) -> int:
            with progress.listening(None):
                edges = cls._built(sample, sign * power).edges
            return int(np.count_nonzero(as_numbers(edges) != NO_EDGE))

        enough = (_EDGES_KEPT if sign > 0 else _EDGES_KEPT_FOR_PRODUCTS) * n_edges(_POWERS[-1])
        power = sign * next(each for each in _POWERS if n_edges(each) >= enough)
        last = last[coded.placed.has(last)][: len(rows) // 2]
        graph = cls._built(replace(coded, live=coded.live.without(last)), power)
        return graph._walked_in(coded, last.astype(np.uint32)) if last.size else graph

    @classmethod
    def _built(cls, coded: CodedRows, power: float, n_places: int = N_PLACES) -> "Graph":
        rows, edges = coded.placed.numbers().astype(np.uint32), no_edges(coded.n_rows, n_places)
        if not rows.size:
            return cls(edges, rows, power)
        ring, is_copy, entries, nearest = candidates_for(coded, rows, power)
        graph, distinct = cls(edges, entries, power), ring[~is_copy]
        edges[ring, -1] = as_bytes(np.roll(ring, -1), edges.shape[2])
        with progress.stage("Choosing edges", len(distinct)) as advance:
            for block in block_slices(len(distinct), n_places):
                graph._link(coded, distinct[block], nearest[block])
                advance(block.stop - block.start)
        edges[ring[is_copy], :-1] = edges[distinct[np.cumsum(~is_copy)[is_copy] - 1], :-1]
        return graph._with_fewer_entries(coded)

    def _rebuilt(self, coded: CodedRows) -> "Graph":
        """Built anew, so that the efforts that were measured still fit it."""
        built = self._built(coded, self.length_power, self.edges.shape[1])
        return replace(self, edges=built.edges, entries=built.entries).reaching(
            coded, coded.placed.numbers()
        )

    def _with_fewer_entries(self, coded: CodedRows) -> "Graph":
        """Every query scores all entries, and only far-apart clusters need that many."""
        if (step := min(_MOST_THINNING, len(self.entries) // _FEWEST_ENTRIES)) < 2:
            return self
        few, Q = self.entries[::step].copy(), coded.decode(self.entries)
        from_all, from_few = (
            _walk(graph.index(coded), Q, _N_TRIED, None)[0][:, 0]
            for graph in (self, replace(self, entries=few))
        )
        if (unreached := from_few > from_all).mean() > _MOST_UNREACHED:
            return self
        return replace(self, entries=np.union1d(few, self.entries[unreached]))

    def reaching(self, coded: CodedRows, rows: Array) -> "Graph":
        """With more entries, so that the usual walk for any of these rows finds that row.

        Walks can miss a whole tight cluster, whose rows spend their edges on each other. Many rows
        are all tried only if a sample shows such a loss. By inner product, a row need not be found.
        """
        if self.efforts is None or not rows.size or coded.encoder.metric == "inner_product":
            return self
        if len(rows) > 2 * _N_SAMPLED:
            sample = rows[random_rows(len(rows), _N_SAMPLED, coded.n_rows, 5)]
            if len(self._lost(coded, sample, 1)) <= _MOST_LOST_IN_SAMPLE:
                return self
        graph, most = self, _FEWEST_ENTRIES + coded.n_rows // _ROWS_AN_ENTRY
        for _ in range(_MOST_ROUNDS):  # A new entry may draw other rows' walks astray.
            lost, before = rows, graph
            # A row that is only just found may be missed by a query that is a little different.
            while len(graph.entries) < most and (lost := graph._lost(coded, lost, 0.5)).size:
                count = min(1 + len(lost) // 8, most - len(graph.entries))  # One may serve many.
                new, lost = np.split(lost[random_rows(len(lost), len(lost), 0, 5)], [count])
                graph = replace(graph, entries=np.union1d(graph.entries, new).astype(np.uint32))
            if len(graph.entries) - len(before.entries) <= len(rows) // 4000:
                break
        return graph

    def _lost(self, coded: CodedRows, rows: Array, effort: float) -> Array:
        """Those for which a walk at this share of the usual margin finds no row that near."""
        assert self.efforts is not None
        codec, index, lost = coded.codec, self.index(coded), [rows[:0]]
        margin, k, _ = self.efforts.usual
        for block in block_slices(len(rows), codec.n_features):
            codes, some = coded.store.take(rows[block]), rows[block]
            Q, near = (
                np.ldexp(each, codec.centering.exponent)
                for each in (codec.decode(codes), codes.errors() / 2)
            )
            for count, width in ((1, 0.0), (k, effort * margin)):  # The shortest walk finds most.
                is_lost = ~(_walk(index, Q, count, None, width, _MOST_KEPT)[0][:, 0] <= near)
                some, Q, near = some[is_lost], Q[is_lost], near[is_lost]
            lost.append(some)
        return np.concatenate(lost)

    def index(self, coded: CodedRows) -> _native.Index:
        query_map, arrays = coded.codec.query_map(True), (self.edges, self.entries, self.by_lines)
        return _native.Index(coded.store.kernel, coded.n_rows, query_map, arrays)

    def extended(
        self, coded: CodedRows, journal: _native.EdgeJournal | None = None, X: Array | None = None
    ) -> "Graph":
        """With those rows linked in that it does not have yet. The journal can undo that.

        If they are given as ``X``, they need not be decoded.
        """
        first, n, linkable = len(self.edges), coded.n_rows, coded.placed
        rows = np.arange(first, n, dtype=np.uint32)
        rows = rows if linkable.has_all else rows[linkable.has(rows)]
        if len(rows) > _REBUILT_SHARE * linkable.count or not self.entries.size:
            return self._rebuilt(coded)
        # For many rows, a copy of all edges is smaller than a journal.
        is_copied = len(rows) * _N_WALKED > n
        edges = with_more_rows(self.edges.copy() if is_copied else self.edges, n)
        n_entries = n_cells_for(n) - n_cells_for(first)
        longer = Graph(edges, self.entries, self.length_power, self.efforts, self.by_lines)
        vectors = None if X is None else lambda some: readable(X[some - first])
        longer = longer._walked_in(coded, rows, n_entries, None if is_copied else journal, vectors)
        # New rows may hide older ones, so all are looked up whenever there are about a tenth more.
        shift = max(0, n.bit_length() - 4)
        if first >> shift != n >> shift:
            return longer.reaching(coded, linkable.numbers())
        return longer.reaching(coded, rows) if len(rows) > 1 else longer

    def compacted(self, before: CodedRows, after: CodedRows) -> "Graph":
        """For the rows ``after``, which are those of ``before`` that were not removed."""
        live, n, ends = before.live.mask, before.n_rows, as_numbers(self.edges)
        # An edge to a removed row goes to the next row of the ring instead, which may be its copy.
        ahead = np.append(np.where(live, np.arange(n), np.minimum(ends[:, -1], n)), n)
        is_gone = np.append(~live, False)
        for _ in range(n.bit_length()):  # Each round doubles the removed rows that are skipped.
            skipping = np.flatnonzero(is_gone[ahead])
            ahead[skipping] = ahead[ahead[skipping]]
        numbers = np.append(np.where(live, np.cumsum(live) - 1, NO_EDGE), NO_EDGE)
        numbers, old = numbers.astype(np.uint32)[ahead], np.minimum(ends[live], n)
        hurt = np.flatnonzero(is_gone[old[:, :-1]].any(axis=1)).astype(np.uint32)
        entries = np.setdiff1d(numbers[self.entries], [NO_EDGE]).astype(np.uint32)
        if len(hurt) > _REBUILT_SHARE * after.n_rows or not entries.size:
            return self._rebuilt(after)
        edges = as_bytes(numbers[old], width_for(after.n_rows))
        graph = replace(self, edges=edges, entries=entries)._walked_in(after, hurt, are_new=False)
        orphans = np.unique(ends[~live])  # Removed rows led to these.
        orphans = orphans[orphans < n]
        return graph.reaching(after, numbers[orphans[before.placed.has(orphans)]].astype(np.int64))

    def fields(self) -> dict[str, Any]:
        assert self.efforts is not None
        efforts = self.efforts._asdict() | {"usual": list(self.efforts.usual)}
        return {"length_power": self.length_power, "by_lines": self.by_lines, **efforts}

    def arrays(self, coded: CodedRows) -> dict[str, Array]:
        """With what walks need beside the codes, so that a mapped file need not be read."""
        arrays, store, n = {"edges": self.edges, "entries": self.entries}, coded.store, coded.n_rows
        if self.by_lines:
            return arrays | {"terms": store.terms(n)}
        return arrays | {"lengths": np.pad(store.lengths(n), ((0, 0), (0, -n % BLOCK)))}

    def n_bytes(self, coded: CodedRows) -> int:
        """What it adds to a row in a file."""
        return round(sum(array.nbytes for array in self.arrays(coded).values()) / coded.n_rows)

    @classmethod
    def restored(
        cls, saved: Mapping[str, Any], arrays: Mapping[str, Array], n_rows: int
    ) -> "Graph":
        """The edges are not read: a walk ignores any that leads to no row."""
        edges, entries = arrays["edges"], arrays["entries"]
        if edges.dtype == np.uint32:  # Format version 2.
            edges = edges[..., np.newaxis].view(np.uint8)
        fits = edges.dtype == np.uint8 and edges.ndim == 3 and len(edges) == n_rows
        if not (
            fits
            and 8 <= edges.shape[1] <= _MOST_PLACES
            and width_for(n_rows) <= edges.shape[2] <= 4
        ):
            raise ValueError(f"expected edges for {n_rows} rows, got the shape {edges.shape}")
        if entries.dtype != np.uint32 or entries.ndim != 1 or (entries >= n_rows).any():
            raise ValueError("the entries of its graph are out of range")
        if not 1 / 16 <= abs(power := checks.number("length_power", saved["length_power"])) <= 1:
            raise ValueError(f"the length power of its graph is {power}")
        by_lines = checks.flag("by_lines", saved.get("by_lines", False))
        return cls(edges, entries, power, Efforts.from_dict(saved), by_lines)

    def _walked_in(
        self,
        coded: CodedRows,
        rows: Array,
        n_entries: int = 0,
        journal: _native.EdgeJournal | None = None,
        vectors: Callable[[Array], Array] | None = None,
        *,
        are_new: bool = True,
    ) -> "Graph":
        """Link rows by walks, in random order. The first ``n_entries`` become entries."""
        linkable, done, most = coded.placed, 0, block_size(coded.encoder.n_features)
        rows = rows[random_rows(len(rows), len(rows), 0, 5)] if len(rows) > 1 else rows
        graph, allowed = self, None if linkable.has_all else (linkable.bits, linkable.count)
        # New rows may all lie in a new place, so their batches start small.
        n_before = 0 if are_new else coded.n_rows
        with progress.stage("Linking rows", len(rows)) as advance:
            while done < len(rows):
                size = min(1 + int(_BATCH_SHARE * (n_before // 8 + done)), most)
                batch = rows[done : done + size]
                Q = (vectors or coded.decode)(batch)
                _, near = _walk(graph.index(coded), Q, _N_WALKED, allowed)
                graph._link(coded, batch, near, journal)
                if done < n_entries:
                    graph = replace(
                        graph, entries=appended(graph.entries, batch[: n_entries - done])
                    )
                done += len(batch)
                advance(len(batch))
        return graph

    def _link(
        self,
        coded: CodedRows,
        rows: Array,
        candidates: Array,
        journal: _native.EdgeJournal | None = None,
    ) -> None:
        most_chosen = self.edges.shape[1] - 1 - _SPARE_PLACES
        linker_for(coded, self.length_power).link(
            rows,
            candidates,
            self.edges,
            int(self.entries[0]),
            most_chosen,
            _SLACK,
            threads.count_for(len(rows)),
            journal,
        )


def _walk(
    index: _native.Index,
    Q: Array,
    k: int,
    allowed: tuple[Array, int] | None,
    margin: float = 1.0,
    most_kept: int = 0,
) -> tuple[Array, Array]:
    """The values and numbers of near rows, of which at most two are copies of each other."""
    values, rows = np.empty((len(Q), k)), np.empty((len(Q), k), np.int64)
    most_kept, n_threads = max(k, most_kept), threads.count_for(len(Q))
    effort = margin, most_kept, 256 * most_kept, 2, 256 * most_kept
    if not index.search(Q, values, rows, n_threads, allowed, effort, _native.Scan.NONE):
        values[:], rows[:] = np.inf, NO_EDGE
    return values, rows.astype(np.uint32)  # The low half of a missing row's number is NO_EDGE.


def can_have_graph(encoder: Encoder) -> bool:
    """A walk rotates its query with one matrix, which must not be huge."""
    return encoder.base is not None and encoder.n_features * encoder.base.n_kept <= 2**24
