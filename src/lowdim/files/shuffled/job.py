"""The steps that `neighbors` and `duplicates` share on a cluster."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.frames import id_names
from lowdim._core.arrays.rows import Array
from lowdim._core.storage.atomic import replacing
from lowdim.files.plumbing import cluster
from lowdim.files.plumbing.passes import NO_ROWS, write_parts
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.tables import write_table
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.shuffled.runs import Run, Stretch, bin_sizes, cut_up, stretches_of, write_run
from lowdim.formats.source import Block, Source, Target, joined
from lowdim.formats.text import cells

# A bag has at most BAG_BYTES for an input of up to _SMALL_INPUT bytes. Beyond that it grows as the
# square root, since the stretches to read are as many as the runs times the bags.
BAG_BYTES, _SMALL_INPUT = 2**27, 2**32
_ROW_OVERHEAD = 512  # A search takes about so many bytes for a row, however narrow that is.
_RUNS_A_BAG = 3
_N_RANGES = 1024  # What the bags find is sorted into so many ranges of rows.


class Routed(NamedTuple):
    """Where the rows of a run go. Surplus copies go nowhere, and what they get is known at once."""

    rows: Array
    bins: Array
    results: Sequence[Array] | None = None  # As for `ResultWriter`.


class Bag(NamedTuple):
    """Rising rows: their numbers and their vectors."""

    stretches: list[Stretch]
    # For two blocks of a crowded bin: the rows of the first, and whether this bag is the one that
    # lists the pairs within each of the two.
    n_first: int | None = None
    owns: tuple[bool, bool] = True, True


class ResultWriter(NamedTuple):
    """Writes arrays, of which the first has the row that each result belongs to."""

    folder: Path
    n_rows: int

    def __call__(self, name: str, arrays: Sequence[Array]) -> Run:
        ranges = arrays[0] // -(-self.n_rows // _N_RANGES)
        return write_run(self.folder / name, arrays, np.arange(len(ranges)), ranges, _N_RANGES)


class SpooledNames(NamedTuple):
    """As `RowNames`, for ids that lie in a file for each run. With no files, rows have numbers."""

    files: list[Path]
    firsts: Array

    def column(self, title: str, rows: Array) -> tuple[Any, Any]:
        if not self.files:
            return pa.field(title, pa.int64()), pa.array(rows, pa.int64())
        used, places = np.unique(rows, return_inverse=True)
        groups, parts = np.split(used, used.searchsorted(self.firsts[1:])), list[Any]()
        for path, first, group in zip(self.files, self.firsts, groups, strict=True):
            if group.size or not parts:
                with pa.memory_map(str(path)) as file:
                    parts.append(pa.ipc.open_file(file).get_batch(0)[0].take(group - first))
        ids = pa.concat_arrays(parts).take(places)
        return pa.field(title, ids.type), ids


class ClusterJob:
    """Its temporary files lie beside the output, where the workers can reach them."""

    def __init__(
        self, workspace: Workspace, scheduler: Any, source: Source, target: Target
    ) -> None:
        self.parts = [part for part, _ in cluster.split(source, NO_ROWS)]
        if source.sparse:
            raise ValueError(f"{source.name} is sparse, and --scheduler needs dense vectors here")
        self.source, self.target = source, target
        self.firsts = np.cumsum([0, *(part.n_rows for part in self.parts)])
        spool = tempfile.TemporaryDirectory(
            ".partial", ".lowdim-", target.path.parent, ignore_cleanup_errors=True
        )
        self.folder = Path(workspace.enter_context(spool))
        self.folder.chmod(target.path.stat().st_mode & 0o7777)  # Workers may be other users.
        self.client = workspace.enter_context(cluster.connected(scheduler))
        self.rows = FileRows(source, workspace, client=self.client)
        self.write_results = ResultWriter(self.folder, source.n_rows)
        row_bytes = max(_ROW_OVERHEAD, source.n_features * float_type(source.dtype).itemsize)
        self.growth = math.sqrt(max(1, source.n_rows * row_bytes / _SMALL_INPUT))
        self.bag_rows = max(2, int(self.growth * BAG_BYTES / row_bytes))
        self._id_name = next(iter(id_names(source.kept_names)), None)
        self._names, self._stages = SpooledNames([], NO_ROWS), itertools.count()

    def copies_needed(self, bin_rows: Array) -> Array:
        """In how many bags each row of a bin lies, for bins of these sizes."""
        return np.where(bin_rows > self.bag_rows, np.ceil(bin_rows / (self.bag_rows // 2)) - 1, 1)

    def bags(
        self, route: Callable[[Array, Array], Routed], n_bins: int
    ) -> tuple[list[Bag], list[Run]]:
        """Put all rows in bins. ``route`` takes the numbers and the vectors of a run.

        A bin that is too large is cut into blocks, and each two of those are a bag. The second
        result has what ``route`` found by itself.
        """
        stage, run_rows = next(self._stages), max(1, self.bag_rows // _RUNS_A_BAG)
        router = _Router(self.write_results, f"{stage}", route, n_bins, run_rows, self._id_name)
        tasks = list(zip(self.parts, self.firsts.tolist(), strict=False))
        done = cluster.results(self.client, f"Sorting {self.source.name}", router, tasks)
        firsts, runs, results = zip(*itertools.chain.from_iterable(done), strict=True)
        if not all(run.path.exists() for run in runs):
            raise OSError(f"the workers must share the folder that holds {self.target.name}")
        if self._id_name is not None:
            self._names = SpooledNames(
                [run.path.with_suffix(".ids") for run in runs], np.array(firsts)
            )
        sizes = bin_sizes(runs)
        bags = (
            self._bags_of(stretches_of(runs, at, at + 1), sizes[at])
            for at in np.flatnonzero(sizes).tolist()
        )
        return list(itertools.chain.from_iterable(bags)), [each for each in results if each]

    def search(self, function: Callable[..., Any], bags: Sequence[Bag], *shared: Any) -> list[Any]:
        """The results of ``function(name, bag, *shared)``. It writes a run of that name."""
        stage = next(self._stages)
        tasks = [(f"{stage}-{at}", bag, *shared) for at, bag in enumerate(bags)]
        return list(cluster.results(self.client, "Searching", function, tasks))

    def write_tables(
        self,
        columns_of: Callable[[Any], tuple[Mapping[str, Array], Any]],
        items: Sequence[Any],
        named: Sequence[str],
    ) -> list[Any]:
        """Write a file for each item. ``columns_of`` gives its columns, and a result to return."""
        how = f"by the column {self._id_name!r}" if self._id_name else "by their numbers, from 0"
        self.source.notes.append(f"rows are named {how}")
        names = dict.fromkeys(named, self._names)
        tasks = [(item, columns_of, names) for item in items]
        return write_parts(self.client, f"Writing {self.target.name}", self.target, _write, tasks)

    def _bags_of(self, stretches: list[Stretch], size: int) -> Iterator[Bag]:
        if size <= self.bag_rows:
            yield Bag(stretches)
            return
        blocks = cut_up(stretches, last := int(self.copies_needed(np.array(size))) + 1)
        for a, b in itertools.combinations(range(last), 2):
            n_first = sum(each.stop - each.start for each in blocks[a])
            yield Bag(blocks[a] + blocks[b], n_first, (b == a + 1, (a, b) == (last - 2, last - 1)))


@dataclass(frozen=True)
class _Router:
    """Writes the runs of one file. For each it gives the first row, the run, and any results."""

    write_results: ResultWriter
    stage: str
    route: Callable[[Array, Array], Routed]
    n_bins: int
    run_rows: int
    id_name: str | None

    def __call__(self, part: Source, first: int) -> list[tuple[int, Run, Run | None]]:
        done = []
        for X, ids in self._runs_of(part):
            name, numbers = f"{self.stage}-{first}", np.arange(first, first + len(X))
            rows, bins, found = self.route(numbers, X)
            run = write_run(self.write_results.folder / name, [numbers, X], rows, bins, self.n_bins)
            if ids is not None:
                table = pa.table({"id": cells.plain(ids[0])})
                with (
                    replacing(run.path.with_suffix(".ids")) as path,
                    pa.ipc.new_file(str(path), table.schema) as writer,
                ):
                    writer.write_table(table)
            copies = self.write_results(f"{name}-copies", found) if found else None
            done.append((first, run, copies))
            first += len(X)
        return done

    def _runs_of(self, part: Source) -> Iterator[Block]:
        waiting, dtype = list[Block](), float_type(part.dtype)
        for vectors, kept in part.blocks():
            ids = None if self.id_name is None else kept.select([self.id_name])
            waiting.append(Block(np.ascontiguousarray(vectors, dtype), ids))
            if sum(len(each.vectors) for each in waiting) >= self.run_rows:
                run, waiting = joined(waiting), []
                yield run
        if waiting:
            yield joined(waiting)


def _write(item: Any, target: Target, columns_of: Callable[..., Any], names: Any) -> Any:
    columns, result = columns_of(item)
    write_table(target, columns, names)
    return result
