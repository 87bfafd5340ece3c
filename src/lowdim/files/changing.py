"""Adding rows to a file of codes, and removing them. The file is replaced whole, or not at all."""

import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lowdim import formats
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim._core.storage.locks import changing
from lowdim.codes.collection import Codes, snapshot_of
from lowdim.codes.ids import Ids
from lowdim.compressing.target import refuse_sparse
from lowdim.files.describing import recall_now
from lowdim.files.plumbing.id_lists import ids_in
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.summary import CommandOutput, added_line, removed_line
from lowdim.files.plumbing.workspace import Workspace, disk_size
from lowdim.formats.options import Reading
from lowdim.formats.source import Source
from lowdim.loading import load


def add(codes: Path, input: Path, *, compact: bool, reading: Reading) -> CommandOutput:
    """Add the rows of a file, with their other columns. They replace those that have their ids."""
    with Workspace([input]) as workspace, _opened(codes) as held:
        before, n_before = snapshot_of(held), len(held)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            if formats.is_codes(input, reading):
                held.add(_loaded(input))
            else:
                known = [
                    before.metadata.id_name,
                    *(before.columns.schema().names if before.columns else ()),
                ]
                like = reading._replace(
                    feature_names=before.metadata.feature_names,
                    n_features=held.n_features,
                    known_names=tuple(set(filter(None, known))),
                )
                held = _with_rows(held, workspace.source(input, like), workspace, codes)
        n_added = snapshot_of(held).coded.n_rows - before.coded.n_rows
        counts = {"n_added": n_added, "n_replaced": n_before + n_added - len(held)}
        line = added_line(n_added, counts["n_replaced"])
        # Each block may warn of unlike rows, with its own count.
        alarms = {
            str(each.message)[-40:]: each.message for each in caught if each.category is UserWarning
        }
        notes = [*(f"Warning: {alarm}" for alarm in alarms.values()), *workspace.notes()]
        return _saved(held, codes, compact, counts, line, notes)


def remove(
    codes: Path, ids: list[str] | None, *, ids_from: Path | None, compact: bool, by_number: bool
) -> CommandOutput:
    """Remove rows by their ids, or if they have none, by their numbers."""
    names, notes = list(ids or ()), list[str]()
    if not names and ids_from is None and not compact:
        raise ValueError("give the ids to remove, or --ids-from, or --compact")
    if ids_from is not None:  # Before the lock is taken, since a pipe may be slow.
        names += ids_in(ids_from, snapshot_of(_loaded(codes)).metadata.id_name, notes)
    with _opened(codes) as held:
        now, n_before = snapshot_of(held), len(held)
        own, flaws = None if by_number else now.ids, list[str]()
        if names and own is None and not by_number and now.columns is not None:
            now.columns.ids(None, flaws)
        for flaw in flaws[:1]:
            raise ValueError(
                f"{codes} has no ids, since {flaw}; mend that column and compress again, or give "
                "--by-number if you mean the numbers of rows, counted from 0"
            )
        if own is not None and own.are_text:
            respelled = _respelled(held, names, _tidied)
            wanted: list[Any] = [respelled.get(each, each) for each in names]
        else:
            wanted = [_as_integer(each, codes, own) for each in names]
        held.remove(wanted if own is None else held.rows_of(wanted))
        n_removed = n_before - len(held)
        return _saved(
            held, codes, compact, {"n_removed": n_removed}, removed_line(n_removed), notes
        )


def _tidied(text: str) -> str:
    """Without the spaces around it, and with accents joined to their letters."""
    return unicodedata.normalize("NFC", text.strip())


def _without_point(text: str) -> str:
    """17 for 17.0, which is how pandas writes an integer if its column has gaps."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", _tidied(text))


def _respelled(codes: Codes, ids: list[str], spell: Callable[[str], str]) -> dict[str, str]:
    """For each id that no row has as it is written, its other spelling, if a row has that."""
    other = {each: spelled for each in ids if (spelled := spell(each)) != each}
    now = snapshot_of(codes)
    fits = (now.rows_of(list(other)) < 0) & (now.rows_of(list(other.values())) >= 0)
    return dict(itertools.compress(other.items(), fits))


def _as_integer(text: str, path: Path, ids: Ids | None) -> int:
    try:
        number = int(_without_point(text))
    except ValueError:
        kind = "has no ids, so its rows go by their numbers" if ids is None else "has integer ids"
        raise ValueError(f"{path} {kind}, got {text!r:.60}") from None
    if abs(number) >= 2**63:
        kind = "row numbers" if ids is None else "ids"
        raise ValueError(f"the {kind} of {path} are 64-bit signed integers, got {text:.60}")
    return number


@contextmanager
def _opened(path: Path) -> Iterator[Codes]:
    with changing(path, lambda: progress.announce(f"waiting for another change to {path} to end")):
        yield _loaded(path)


def _loaded(path: Path) -> Codes:
    if not isinstance(codes := load(path), Codes):
        raise ValueError(f"{path} holds no rows: it was not written by compress")
    return codes


def _with_rows(codes: Codes, source: Source, workspace: Workspace, path: Path) -> Codes:
    before = snapshot_of(codes)
    if source.sparse:
        refuse_sparse(source.name)
    if source.n_features != codes.n_features:
        raise ValueError(
            f"{source.name} has vectors of {source.n_features:,} values, "
            f"but {path} of {codes.n_features:,}"
        )
    rows = FileRows(source, workspace, path.resolve().parent)
    columns, ids, name = rows.read_through(), None, before.metadata.id_name
    if before.ids is not None:
        if (found := columns and columns.ids(name if name in source.kept_names else None)) is None:
            wanted = "a column of ids with no repeats" if name is None else f"the column {name!r}"
            raise ValueError(f"the rows of {path} have ids, so {source.name} needs {wanted} too")
        ids = found[1]
        if before.ids.are_text and not ids.are_text:  # Such as 17, in a column that also has 17b.
            ids = Ids.of(list(map(str, ids.take(np.arange(len(ids))).tolist())))
        elif ids.are_text and before.ids and not before.ids.are_text:  # A CSV file has only text.
            ids = Ids.of(
                [_as_integer(each, path, before.ids) for each in ids.take(np.arange(len(ids)))]
            )
        if ids.are_text:
            alike = _respelled(codes, ids.take(np.arange(len(ids))).tolist(), _without_point)
            for new, old in itertools.islice(alike.items(), 1):
                warnings.warn(
                    f"{len(alike):,} ids are spelled almost like older ones, such as {new!a} and "
                    f"{old!a}; their rows were added, and replace none",
                    stacklevel=1,
                )

    def add_block(first: int, X: Array) -> None:
        codes.add(X, ids=None if ids is None else ids.take(np.arange(first, first + len(X))))

    for _ in rows.map(f"Adding {source.name}", add_block):
        pass
    if columns is None:
        return codes
    after = snapshot_of(codes).with_columns(before.coded.n_rows, columns)
    return Codes(after)


def _saved(
    codes: Codes, path: Path, compact: bool, counts: dict[str, int], line: str, notes: list[str]
) -> CommandOutput:
    if compact:
        codes.compact()
    now = snapshot_of(codes)
    recall, recall_lines = recall_now(now)
    with progress.stage(f"Writing {path}"):
        codes.save(path)
    lines = [f"{line}; {path} ({disk_size(path)}) now has {len(codes):,}", *recall_lines]
    if n_held := now.coded.n_rows - len(codes):
        lines.append(f"Note: the bytes of {n_held:,} removed rows stay in the file until --compact")
    return CommandOutput(
        {**counts, "n_rows": len(codes), "recall": recall and recall.to_dict()}, lines + notes
    )
