"""Passes over a file: loading it whole, or streaming it and holding only a sample of its rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array, most_entries, n_bytes, require_finite
from lowdim._core.running import progress
from lowdim._core.storage.atomic import replacing
from lowdim.auditing.checking import AuditSettings, RowSample
from lowdim.auditing.result import Audit
from lowdim.distances.points import Points
from lowdim.files.plumbing import cluster
from lowdim.files.plumbing.writing import as_written, write_vectors
from lowdim.formats.source import Block, Source, Target, joined
from lowdim.projections.base import Projection, project_rows

SMALL_BYTES = 2**26  # Input up to this size is always loaded whole.
_LARGE_BYTES = 2**31  # Input above this size is streamed, unless all pairs were asked for.
NO_ROWS = np.empty(0, np.int64)


class LoadedRows(NamedTuple):
    """All of a file's rows or a sample of them, with their row numbers in the file."""

    block: Block
    numbers: Array
    most_entries: int = 0  # Stored values of the file's fullest row. Only `project` counts them.

    def ids(self, audit: Audit) -> dict[int, str]:
        """The users' ids of the rows in the worst pairs."""
        if self.block.kept is None:
            return {}
        from lowdim.formats.columns.choosing import id_name  # Arrow is imported only for tables.

        name = id_name(self.block.kept)
        rows = [] if name is None else sorted({row for pair in audit.worst_pairs for row in pair})
        places = np.searchsorted(self.numbers, rows).tolist()
        return {
            row: str(self.block.kept[name][at].as_py())
            for row, at in zip(rows, places, strict=True)
        }


def row_costs(source: Source) -> tuple[float, float]:
    """The bytes of a row, and the multiply-adds of a distance. If sparse, in the first block."""
    if not source.sparse:
        return source.n_features * max(4, source.dtype.itemsize), source.n_features
    first = next(source.blocks()).vectors
    return n_bytes(first) / first.shape[0], Points(first, source.name).cost()


def sample_for(check: AuditSettings, n: int, *costs: tuple[float, float]) -> RowSample | None:
    """The sample to hold while streaming, or None if the rows should be loaded whole."""
    row_bytes, pair_cost = np.sum(costs, axis=0).tolist()
    exhaustive = check.sample_size(n, pair_cost) is None
    affordable = n * row_bytes <= _LARGE_BYTES or check.pairs != "auto"
    if n * row_bytes <= SMALL_BYTES or n < 3 or (exhaustive and affordable):
        return None
    return RowSample(check, n, row_bytes)


def load(source: Source) -> LoadedRows:
    with progress.stage(f"Reading {source.name}"):
        return LoadedRows(source.load(), np.arange(source.n_rows))


def gather(source: Source, rows: Array) -> LoadedRows:
    """Read a whole file, refusing NaN and infinity, and keep ``rows`` with their other columns."""
    parts = []
    with progress.stage(f"Reading {source.name}", source.n_rows) as advance:
        for start, block, taken in source.take(rows):
            require_finite(block.vectors, source.name, first_row=start)
            parts.append(taken)
            advance(block.vectors.shape[0])
    return LoadedRows(joined(parts), rows)


def project(
    source: Source, target: Target, projection: Projection, rows: Array, client: Any = None
) -> tuple[LoadedRows, Array]:
    """Project a file into ``target``. Returns the sorted ``rows`` as read, and as written."""
    if client is not None:
        return _project_on_cluster(client, source, target, projection, rows)
    before: list[Block] = []
    after, entries = [], 0

    def blocks() -> Iterator[Block]:
        nonlocal entries
        for start, block, taken in source.take(rows):
            Y = as_written(project_rows(projection, block.vectors, source.name, start), target)
            entries = max(entries, most_entries(block.vectors))
            first = np.searchsorted(rows, start)
            if taken.vectors.shape[0] or not before:
                before.append(taken)
                after.append(Y[rows[first : first + taken.vectors.shape[0]] - start])
            yield Block(Y, block.kept)
            advance(len(Y))

    target.transform = projection.transform
    with progress.stage(f"Projecting {source.name}", source.n_rows) as advance:
        write_vectors(target, source, projection.n_components, blocks())
    return LoadedRows(joined(before), rows, entries), np.concatenate(after)


def _project_on_cluster(
    client: Any, source: Source, target: Target, projection: Projection, rows: Array
) -> tuple[LoadedRows, Array]:
    tasks = [(part, projection, inside) for part, inside in cluster.split(source, rows)]
    done = write_parts(client, f"Projecting {source.name}", target, project, tasks)
    before = joined([held.block for held, _ in done])
    return LoadedRows(before, rows, source.n_features), np.concatenate([Y for _, Y in done])


def write_parts(
    client: Any, title: str, target: Target, write: Callable[..., Any], tasks: Sequence[Any]
) -> list[Any]:
    """Workers write into the output's temporary folder, a file for each file of the input.

    For each task ``(source, *rest)``, this gives the result of ``write(source, target, *rest)``.
    """
    from lowdim.formats.columnar.parquet import part_name

    tasks = [
        (write, replace(target, path=target.path / part_name(number)), *task)
        for number, task in enumerate(tasks)
    ]
    done = list(cluster.results(client, title, _write_part, tasks))
    # A worker that was killed has left its temporary file.
    for each in target.path.glob(".*"):
        each.unlink()
    if len(list(target.path.iterdir())) != len(tasks):
        raise OSError(f"the workers' files are not in {target.name}: they must share this folder")
    return done


def _write_part(write: Callable[..., Any], target: Target, source: Source, *rest: Any) -> Any:
    with replacing(target.path) as temporary:
        return write(source, replace(target, path=temporary), *rest)
