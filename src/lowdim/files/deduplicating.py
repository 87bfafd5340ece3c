"""Near-duplicates among the rows of a file, or between the rows of two files."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.rows import Array
from lowdim._core.results import PRINTED_ONLY, Result
from lowdim._core.running.forking import cached_property
from lowdim._core.storage.atomic import PathLike
from lowdim.distances.metrics import narrowed
from lowdim.files.plumbing import filtering
from lowdim.files.plumbing.mapping import MappedRows
from lowdim.files.plumbing.page import ReportFile
from lowdim.files.plumbing.radii import dropped_by_radius
from lowdim.files.plumbing.tables import RowNames, recall_promise, table_target, write_table
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.shuffled.duplicates import ClusterDuplicates
from lowdim.files.shuffled.job import ClusterJob
from lowdim.formats.options import ReadingOptions, checked_reading
from lowdim.formats.source import SKIP_ADVICE, Source, Target, advising
from lowdim.neighbors.dropping import Deduplication, DeduplicationAgainst
from lowdim.neighbors.groups import components, find_groups
from lowdim.neighbors.pair_search import PairCriteria, checked_criteria
from lowdim.neighbors.pairs import sorted_pairs
from lowdim.neighbors.stacked import StackedRows
from lowdim.report.radii import render
from lowdim.search.radius import Pairs

_LOADED_VALUES = 2**26  # A file with no more values may be loaded whole, if that is faster.


@dataclass(frozen=True)
class Duplicates(Result):
    """What `duplicates` found.

    Attributes
    ----------
    n_points : int
        Rows of the input.
    n_pairs : int or None
        Pairs within the radius. With ``groups``, it is a lower bound if they were too many to list.
        With ``drop``, it is None.
    n_groups : int or None
        Groups of two or more rows that the pairs connect. With ``drop`` or ``against``, it is None.
    radius, metric, recall
        As given.
    evidence : str
        ``"verified"`` at a recall of 1, and else ``"proven"``.
    n_dropped : int or None
        With ``drop``, the rows that were left out.
    file_notes : tuple of str
        What was written, and what was assumed about the files.

    Examples
    --------
    >>> from lowdim import files
    >>> files.duplicates("digits.csv", "groups.csv", radius=12, groups=True).n_groups
    15
    """

    n_points: int
    n_pairs: int | None
    n_groups: int | None
    radius: float
    metric: str
    recall: float
    evidence: str
    n_dropped: int | None
    file_notes: tuple[str, ...] = field(metadata=PRINTED_ONLY)

    def __str__(self) -> str:
        return "\n".join(self.file_notes)


def duplicates(
    input: PathLike,
    output: PathLike,
    *,
    radius: float,
    groups: bool = False,
    drop: bool = False,
    against: PathLike | None = None,
    representatives: PathLike | None = None,
    metric: str = "euclidean",
    recall: float = 1.0,
    seed: int = 0,
    report: PathLike | None = None,
    output_format: str | None = None,
    verbatim: bool = False,
    scheduler: Any = None,
    force: bool = False,
    **reading: Unpack[ReadingOptions],
) -> Duplicates:
    """Find or drop the near-duplicates in a file. Dense rows need not fit in memory.

    Parameters
    ----------
    input, output : path
        By default, ``output`` is a table of the close pairs, with the columns first, second and
        distance. Tables name rows by the file's id column, or else by their numbers.
    radius, metric, recall, seed
        As in `lowdim.close_pairs`.
    groups : bool
        Write a table of group and id, as by `lowdim.duplicate_groups`, for the rows in a pair.
    drop : bool
        Write the input without its near-duplicates. Going down the rows, one is dropped if it is
        within the radius of a row that stayed; with ``against``, of a row of that file.
        In the input's own format, the rows that stay keep their bytes, or their schema.
    against : path, optional
        Pair the rows of ``input`` with this file's, and not with each other.
    representatives : path, optional
        Also write a table of id, representative and distance: for each row, the row that ``drop``
        keeps for it, as by `lowdim.representatives`. With ``against``, it has only the rows that
        ``drop`` leaves out, each with the nearest row of that file. Its name gives its format.
    report : path, optional
        Write a page that shows how many rows would be dropped at each radius up to this one.
    output_format, verbatim, scheduler, force, **reading
        As in `reduce`. A ``scheduler`` does not go with ``against``, ``representatives`` or
        ``report``.

    Returns
    -------
    Duplicates

    Examples
    --------
    >>> from lowdim import files
    >>> files.duplicates("digits.csv", "fewer.csv", radius=12, drop=True).n_dropped
    17
    """
    criteria, how = checked_criteria(radius, metric, recall, seed), checked_reading(reading)
    groups, drop = checks.flag("groups", groups), checks.flag("drop", drop)
    if groups and (drop or against is not None):
        raise ValueError(f"--groups does not go with {'--drop' if drop else '--against'}; give one")
    for name, path in {
        "against": against,
        "representatives": representatives,
        "report": report,
    }.items():
        if scheduler is not None and path is not None:
            raise ValueError(f"--{name} does not go with --scheduler; give one")
    with Workspace([input, against], force) as workspace:
        claim = partial(filtering.claim if drop else table_target, workspace)
        if scheduler is not None:
            claim = partial(workspace.target, folder=True)
        target = claim(output, output_format, verbatim)
        page = ReportFile(workspace, report, "duplicates")
        table = None
        if representatives is not None:
            table = table_target(workspace, representatives, None, verbatim)
        source = workspace.source(input, how)
        other = None if against is None else workspace.queries(against, how.dataset, source, how)
        if other is not None and other.n_features != source.n_features:
            raise ValueError(
                f"{other.name} has vectors of {other.n_features:,} values, but {source.name} of "
                f"{source.n_features:,}"
            )
        if drop:
            filtering.require_fit(source, target)
        if scheduler is not None:
            written = _on_cluster(
                ClusterJob(workspace, scheduler, source, target), criteria, groups, drop
            )
        else:
            job = _DuplicatesJob(workspace, source, other, criteria)
            write = job.write_kept_rows if drop else job.write_groups if groups else job.write_pairs
            written = write(target)
        evidence, promise = recall_promise(criteria.recall)
        lines = [f"{written.summary}, in {target.name} ({criteria.metric}; {promise})"]
        if table is not None:
            lines.append(f"{job.write_representatives(table)}, in {table.name}")
        lines += workspace.notes()
        if report is not None:
            radii = dropped_by_radius(job.dropping, source, other)
            page.write(render, f"Near-duplicates in {source.name}", lines, radii)
        return Duplicates(
            n_points=source.n_rows,
            n_pairs=written.n_pairs,
            n_groups=written.n_groups,
            radius=criteria.radius,
            metric=criteria.metric,
            recall=criteria.recall,
            evidence=evidence,
            n_dropped=written.n_dropped,
            file_notes=tuple(lines),
        )


class _Written(NamedTuple):
    summary: str
    n_pairs: int | None = None
    n_groups: int | None = None
    n_dropped: int | None = None


def _about_groups(
    source: Source, radius: float, n_pairs: int, numbers: Array, counted_all: bool = True
) -> _Written:
    """``numbers`` has the group of each row that is in one."""
    n_groups = int(numbers.max(initial=-1)) + 1
    summary = (
        f"{'' if counted_all else 'At least '}{n_pairs:,} pairs within {radius:g} join "
        f"{len(numbers):,} of {source.n_rows:,} rows into {n_groups:,} groups"
    )
    return _Written(summary, n_pairs, n_groups)


def _about_dropped(source: Source, radius: float, count: int, other: Source | None) -> _Written:
    near = "a row that stays" if other is None else f"a row of {other.name}"
    summary = (
        f"Dropped {count:,} of {source.n_rows:,} rows, each within {radius:g} of {near}; "
        f"{source.n_rows - count:,} are left"
    )
    return _Written(summary, n_dropped=count)


def _on_cluster(job: ClusterJob, criteria: PairCriteria, groups: bool, drop: bool) -> _Written:
    search = ClusterDuplicates(job, criteria)
    if drop:
        return _about_dropped(job.source, criteria.radius, search.write_kept_rows(), None)
    n_pairs, counted_all, _, labels = search.write_groups() if groups else search.write_pairs()
    return _about_groups(job.source, criteria.radius, n_pairs, labels, counted_all)


class _DuplicatesJob:
    """The opened rows of one run, and a method for each output. ``other`` is ``against``."""

    def __init__(
        self, workspace: Workspace, source: Source, other: Source | None, criteria: PairCriteria
    ) -> None:
        self._source, self._other, self._criteria = source, other, criteria
        parts = [
            (each.name, each.load().vectors if each.sparse else MappedRows(each, workspace))
            for each in (other, source)
            if each is not None
        ]
        loadable = source.sparse or source.n_rows * source.n_features <= _LOADED_VALUES
        with advising(SKIP_ADVICE, "have distances"):
            self._rows = StackedRows(parts, criteria.metric, loadable=loadable)

    @cached_property
    def dropping(self) -> Deduplication | DeduplicationAgainst:
        if self._other is None:
            return Deduplication(self._rows, self._criteria)
        return DeduplicationAgainst(self._rows, self._criteria, self._other.n_rows)

    def write_pairs(self, target: Target) -> _Written:
        other = self._other
        pairs = sorted_pairs(self._rows, self._criteria, None if other is None else other.n_rows)
        self._write_pairs(target, "first", "second", pairs)
        if other is None:
            numbers, _ = _in_groups(components(self._rows.n_rows, pairs.i, pairs.j))
            return _about_groups(self._source, self._criteria.radius, len(pairs.i), numbers)
        summary = (
            f"{len(pairs.i):,} pairs within {self._criteria.radius:g} join "
            f"{len(np.unique(pairs.i)):,} of {self._source.n_rows:,} rows to rows of {other.name}"
        )
        return _Written(summary, len(pairs.i))

    def write_groups(self, target: Target) -> _Written:
        labels, n_pairs, counted_all = find_groups(self._rows, self._criteria)
        numbers, members = _in_groups(labels)
        write_table(target, {"group": numbers, "id": members}, {"id": self._names[0]})
        return _about_groups(self._source, self._criteria.radius, n_pairs, numbers, counted_all)

    def write_kept_rows(self, target: Target) -> _Written:
        stays = self.dropping.stays
        filtering.write_rows(self._source, target, stays)
        count = len(stays) - int(np.count_nonzero(stays))
        return _about_dropped(self._source, self._criteria.radius, count, self._other)

    def write_representatives(self, target: Target) -> str:
        i, j, distances = self.dropping.representatives()
        pairs = Pairs(i, j, narrowed(distances, self._rows.dtype))
        self._write_pairs(target, "id", "representative", pairs)
        if self._other is None:
            return f"{np.count_nonzero(i == j):,} representatives stand for the {len(i):,} rows"
        return f"{len(i):,} rows have a representative in {self._other.name}"

    @cached_property
    def _names(self) -> tuple[RowNames, RowNames]:
        """The ids of the input's rows, and of the rows that they are paired with."""
        names = RowNames.read(self._source)
        return names, names if self._other is None else RowNames.read(self._other)

    def _write_pairs(self, target: Target, first: str, second: str, pairs: Pairs) -> None:
        columns = {first: pairs.i, second: pairs.j, "distance": pairs.distances}
        write_table(target, columns, {first: self._names[0], second: self._names[1]})


def _in_groups(labels: Array) -> tuple[Array, Array]:
    """For the rows that are not alone: their groups' numbers, rising, and the rows."""
    members = np.flatnonzero(np.bincount(labels)[labels] > 1)
    numbers = np.unique(labels[members], return_inverse=True)[1]
    order = np.argsort(numbers, kind="stable")
    return numbers[order], members[order]
