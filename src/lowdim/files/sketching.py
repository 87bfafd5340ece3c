"""Sketches of files: saved ones, lines of text, or a column of a table."""

import functools
import operator
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lowdim import formats
from lowdim._core.running import progress
from lowdim._core.running.workers import in_a_tree, limited
from lowdim._core.storage import container
from lowdim.files.plumbing import cluster
from lowdim.files.plumbing.summary import CommandOutput
from lowdim.files.plumbing.workspace import Workspace
from lowdim.formats.options import Reading
from lowdim.formats.source import naming_damage
from lowdim.formats.text.lines import line_spans
from lowdim.loading import load
from lowdim.streams.keys import KeyBuffer
from lowdim.streams.sketch import F2Sketch, add_spans, require_combinable, settings_of


def sketch(
    inputs: list[Path] | None,
    *,
    key: str | None,
    weight: str | None,
    compare: Path | None,
    save: Path | None,
    eps: float | None,
    delta: float | None,
    method: str | None,
    seed: int | None,
    scheduler: Any,
    force: bool,
    reading: Reading,
) -> CommandOutput:
    """Estimate the second moment of some streams together, and compare them with another."""
    if weight is not None and key is None:
        raise ValueError("--weight needs --key")
    inputs = inputs or [Path("-")]
    given = {"eps": eps, "delta": delta, "method": method, "seed": seed}
    with Workspace([*inputs, compare], force) as workspace, cluster.connected(scheduler) as client:
        temporary = None if save is None else workspace.claim(save)
        sketcher = _FileSketcher(workspace, [*inputs, compare], given, key, weight, reading, client)
        total = sketcher.total(inputs)
        estimates = {"f2": total.f2()}
        if compare is not None:
            other = sketcher.total([compare])
            estimates.update(
                other_f2=other.f2(), inner=total.inner(other), distance=total.distance(other)
            )
        if temporary is not None:
            total.save(temporary)
    titles = {
        "f2": "F2",
        "other_f2": f"F2 of {compare}",
        "inner": "Join size",
        "distance": "Distance",
    }
    lines = [f"{titles[name]}: {estimate}" for name, estimate in estimates.items()]
    result = {name: estimate.to_dict() for name, estimate in estimates.items()}
    return CommandOutput(
        result, lines + sketcher.notes + ([f"The sketch is in {save}"] if save else [])
    )


class _FileSketcher:
    """Sketches files with one set of settings: those given, or else those of a saved sketch."""

    def __init__(
        self,
        workspace: Workspace,
        paths: Iterable[Path | None],
        given: dict[str, Any],
        key: str | None,
        weight: str | None,
        reading: Reading,
        client: Any,
    ) -> None:
        self._workspace, self._key, self._weight = workspace, key, weight
        self._reading, self._client = reading, client
        self.notes: list[str] = []
        self._saved = {path: _load(path) for path in paths if path and container.is_saved(path)}
        inherited = next((settings_of(sketch) for sketch in self._saved.values()), {})
        self._settings = inherited | {
            name: value for name, value in given.items() if value is not None
        }
        for path, sketch in self._saved.items():
            try:
                require_combinable(F2Sketch(**self._settings), sketch)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from error

    def total(self, paths: list[Path]) -> F2Sketch:
        sketches = (self._saved.get(path) or self._of_file(path) for path in paths)
        total: F2Sketch = functools.reduce(operator.add, sketches)
        return total

    def _of_file(self, path: Path) -> F2Sketch:
        name = "standard input" if str(path) == "-" else str(path)
        with progress.stage(f"Sketching {name}"), naming_damage(name):
            return (
                self._of_lines(path, name) if self._key is None else self._of_table(path, self._key)
            )

    def _of_lines(self, path: Path, name: str) -> F2Sketch:
        kind = formats.named_format(path, self._reading.format)
        if self._client or (kind is not None and formats.extension(path) not in (".txt", ".dat")):
            raise ValueError(
                f"{name}: name the column of keys with --key, or pipe it in for whole lines"
            )
        sketch = F2Sketch(**self._settings)
        source: Any = nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb")
        with source as file:
            runs = (
                KeyBuffer(*spans)
                for spans in line_spans(file, name, self._reading.encoding, self.notes)
            )
            add_spans(sketch, runs)
        return sketch

    def _of_table(self, path: Path, key: str) -> F2Sketch:
        from lowdim.formats.columns.keyed import KeyColumns

        reading = self._reading
        if reading.header is None and not key.isdecimal():  # A name can only stand in a header.
            reading = reading._replace(header=True)
        table = formats.open_table(*self._workspace.readable(path, reading))
        columns = KeyColumns(table, key, self._weight)
        self.notes += [f"{table.name}: {note}" for note in table.notes]
        sketch_of = functools.partial(_sketch_table, self._settings, columns)
        if self._client is None:
            return sketch_of(table)
        from dask.delayed import delayed

        # The files' sketches are merged on the cluster too.
        leaves = [delayed(limited)(sketch_of, part) for part in cluster.table_parts(table)]
        total: F2Sketch = cluster.result_of(self._client.compute(in_a_tree(operator.add, leaves)))
        return total


def _sketch_table(settings: dict[str, Any], columns: Any, table: Any) -> F2Sketch:
    sketch = F2Sketch(**settings)
    for batch in table.batches():
        sketch.update(*columns.of(batch))
    return sketch


def _load(path: Path) -> F2Sketch:
    loaded = load(path)
    if not isinstance(loaded, F2Sketch):
        raise ValueError(f"{path} is a saved lowdim file, but no sketch")
    return loaded
