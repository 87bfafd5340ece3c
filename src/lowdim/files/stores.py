"""The commands that fill a store from a file, remove its rows, and describe it."""

import itertools
import json
from contextlib import closing
from pathlib import Path
from typing import Any

from lowdim._core.running import progress
from lowdim.compressing.target import refuse_sparse
from lowdim.files.describing import recall_text
from lowdim.files.plumbing.documents import Documents
from lowdim.files.plumbing.id_lists import ids_in
from lowdim.files.plumbing.rows import FileRows
from lowdim.files.plumbing.summary import CommandOutput, added_line, removed_line
from lowdim.files.plumbing.workspace import Workspace, disk_bytes, disk_size
from lowdim.formats.options import Reading
from lowdim.formats.stores import StoreSource
from lowdim.store import is_store
from lowdim.store.collection import Store, folder_of
from lowdim.store.database import VERSION, Transaction
from lowdim.store.folder import StoreFolder
from lowdim.store.measuring import recall_of
from lowdim.store.records import known_ids, new_rows


def add(
    store: Path,
    input: Path,
    *,
    ids: str | None,
    text: str | None,
    metric: str | None,
    recall: float | None,
    compact: bool,
    reading: Reading,
) -> CommandOutput:
    """Add all the rows of a file in one transaction. The store is made if need be."""
    if input.resolve().is_relative_to(store.resolve()):
        raise ValueError(f"{input} is the store {store} itself, or in its folder")
    if not (beside := store.resolve().parent).is_dir():
        raise ValueError(f"cannot make the store {store}: there is no folder {beside}")
    with Workspace([input]) as workspace:
        source = workspace.source(input, reading)
        if source.sparse:
            refuse_sparse(source.name)
        rows = FileRows(source, workspace, store if is_store(store) else beside)
        documents = Documents(source, rows.read_through(), ids, text)
        if isinstance(source, StoreSource) and not is_store(store):
            metric = metric or source.metric

        def add_all(stored: Transaction) -> int:
            first, contents, n_replaced = stored.state.last_change, documents.contents(), 0
            names = iter(documents.ids or map(str, itertools.count(first)))
            with progress.stage(f"Adding {source.name}", source.n_rows) as advance:
                for X in rows.blocks():
                    stored.require_width(X, source.name)
                    texts, metadata = zip(*itertools.islice(contents, len(X)), strict=True)
                    some = list(itertools.islice(names, len(X)))
                    n_replaced += stored.add(new_rows(X, some, texts, metadata))
                    advance(len(X))
            if n_replaced and not documents.ids:
                raise ValueError(
                    f"{source.name} has no ids, and the numbers from {first} on would replace rows "
                    f"of {store}; give it a column of ids"
                )
            return n_replaced

        held = workspace.enter_context(Store(store, metric=metric, recall=recall))
        n_replaced = folder_of(held).write(add_all)
        line = added_line(source.n_rows, n_replaced)
        counts = {"n_added": source.n_rows, "n_replaced": n_replaced}
        return _summary(held, store, compact, counts, line, workspace.notes())


def remove(
    store: Path, ids: list[str] | None, *, ids_from: Path | None, where: str | None, compact: bool
) -> CommandOutput:
    notes: list[str] = []
    names = None if not ids and ids_from is None else list(ids or ())
    if names is None and where is None and not compact:
        raise ValueError("give the ids to remove, or --ids-from, --where or --compact")
    if ids_from is not None:
        names = [*(names or ()), *ids_in(ids_from, None, notes)]
    with Store(store) as held:
        n_removed = 0
        if names is not None or where is not None:
            spellings = known_ids([*(names or ()), *map(str.strip, names or ())])
            known = folder_of(held).read(lambda stored: stored.numbers_by_id(spellings))
            names = names and [each if each in known else each.strip() for each in names]
            unknown = [each for each in names or () if each not in known]
            notes += [
                f"Note: no row has {len(unknown):,} of the ids, such as {each!r:.60}"
                for each in unknown[:1]
            ]
            n_removed = held.remove(names, where=parsed_filter(where))
        if not compact:
            notes.append("Note: the bytes of removed rows may stay in the files until --compact")
        line = removed_line(n_removed)
        return _summary(held, store, compact, {"n_removed": n_removed}, line, notes)


def info(path: Path) -> CommandOutput:
    """It measures the recall, and so reads every vector."""

    def described(stored: Transaction) -> CommandOutput:
        state, view = stored.state, folder.view_of(stored)
        recall, index = recall_of(view, stored, None), view.index
        has_graph = bool(index and index.graph)
        figures = {
            "kind": "store",
            "format_version": VERSION,
            "file_bytes": disk_bytes(path),
            "n_rows": state.n_rows,
            "n_features": state.n_features,
            "metric": state.metric,
            "n_bytes": index and index.coded.codec.n_bytes,
            "graph": has_graph,
            "min_recall": state.recall,
            "recall": recall.to_dict(),
        }
        lines = [
            f"{path} ({disk_size(path)}, version {VERSION}): a store of {state.n_rows:,} rows"
            + f" of {state.n_features or 0:,}" * bool(state.n_rows)
            + f", by {state.metric}, that keeps a recall of {state.recall:g}",
            "It has no index, and searches exactly",
        ]
        if index is not None:
            lines[1:] = [
                f"Its index has codes of {figures['n_bytes']:,} bytes"
                + ", and a graph" * has_graph,
                f"Recall now, with rows as queries: {recall_text(recall)}",
            ]
        return CommandOutput(figures, lines)

    with closing(StoreFolder(path, None, None, True)) as folder:
        return folder.read(described)


def parsed_filter(where: str | None) -> Any:
    try:
        parsed = None if where is None else json.loads(where)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"--where must be JSON, such as '{{\"year\": 2020}}': {error}") from None
    if where is not None and not isinstance(parsed, dict):
        raise ValueError(
            f"--where must be an object, such as '{{\"year\": 2020}}', got {where:.60}"
        )
    return parsed


def _summary(
    held: Store, path: Path, compact: bool, counts: dict[str, int], line: str, notes: list[str]
) -> CommandOutput:
    if compact:
        held.optimize()
    n_rows = len(held)
    held.close()  # That empties the log, which would count in the size.
    line += f"; the store {path} ({disk_size(path)}) now has {n_rows:,}"
    return CommandOutput({**counts, "n_rows": n_rows}, [line, *notes])
