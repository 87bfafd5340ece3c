"""A copy of a file with only some of its rows."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lowdim import formats
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim._core.storage.atomic import PathLike, flush
from lowdim.files.plumbing import copying
from lowdim.files.plumbing.copying_json import copy_json
from lowdim.files.plumbing.workspace import Workspace
from lowdim.files.plumbing.writing import as_written, write_vectors
from lowdim.formats.columnar.table import ColumnarTable
from lowdim.formats.json.table import JsonLinesTable
from lowdim.formats.skipping import GoodRows
from lowdim.formats.source import Block, Source, Target

_WORD_VECTORS = {"glove", "word2vec"}  # One reader serves both.
_COPIED_ONLY = {"svmlight", *_WORD_VECTORS}


def claim(workspace: Workspace, name: PathLike, given_format: str | None, verbatim: bool) -> Target:
    """The output. It may have a format that lowdim copies, and cannot otherwise write."""
    path = Path(name)
    if (kind := formats.named_format(path, given_format)) in _COPIED_ONLY:
        return Target(workspace.claim(path), path, str(kind), 0, 0)
    target = workspace.target(name, given_format, verbatim)
    if given_format is None and formats.extension(path) in (".txt", ".dat"):
        target.format = ""  # `require_fit` settles it: such a name goes with any text.
    return target


def _whole(source: Source) -> Source:
    return source.whole if isinstance(source, GoodRows) else source


def _reader_to_copy(source: Source, target: Target) -> Any:
    """What reads the input, if the output can have the input's own form."""
    reader = getattr(_whole(source), "table", _whole(source))
    if isinstance(reader, ColumnarTable):
        return reader if target.format in ("parquet", "arrow") else None
    is_same = source.format == target.format or {source.format, target.format} == _WORD_VECTORS
    return reader if is_same and hasattr(reader, "text") else None


def require_fit(source: Source, target: Target) -> None:
    """Refuse, before the work, an output that could not hold the input."""
    if not target.format:
        target.format = source.format
        if not (_reader_to_copy(source, target) and formats.FORMATS[source.format].text):
            target.format = "csv"
    if _reader_to_copy(source, target) is not None:
        return
    formats.output_format(target.name, target.format)
    source = _whole(source)
    if source.sparse and target.format != "npz":
        raise ValueError(f"cannot write {target.name}: sparse rows stay sparse, which needs .npz")
    if source.kept_names and not formats.FORMATS[target.format].holds_columns:
        raise ValueError(
            f"cannot write {target.name}: {target.format} has no room for the column "
            f"{source.kept_names[0]!r}; use .parquet, .csv, .jsonl or .npz"
        )


def write_rows(source: Source, target: Target, stays: Array) -> None:
    """Write the rows that ``stays`` marks, in the input's own form if the output allows."""
    with progress.stage(f"Writing {target.name}"):
        if _copied(source, target, stays):
            return
    count = int(np.count_nonzero(stays))
    with progress.stage(f"Writing {target.name}", len(stays)) as advance:

        def chosen(blocks: Iterable[Block]) -> Iterator[Block]:
            first = 0
            for vectors, kept in blocks:
                mask, first = stays[first : first + vectors.shape[0]], first + vectors.shape[0]
                yield Block(
                    vectors[np.flatnonzero(mask)], None if kept is None else kept.filter(mask)
                )
                advance(len(mask))

        target.feature_names, target.sparse = source.feature_names, source.sparse
        blocks = (Block(as_written(b.vectors, target), b.kept) for b in chosen(source.blocks()))
        write_vectors(target, source, source.n_features, blocks, count)


def _copied(source: Source, target: Target, stays: Array) -> bool:
    if (reader := _reader_to_copy(source, target)) is None:
        return False
    if isinstance(source, GoodRows):
        stays, among_good = source.good.copy(), stays
        stays[source.good] = among_good
    if isinstance(reader, ColumnarTable):
        copying.copy_table(reader, target, stays)
    elif not isinstance(reader, JsonLinesTable):
        copying.copy_lines(reader, target, stays)
    elif not copy_json(reader, target, stays):
        target.notes.append("the input's rows lie in several lists, so each is written on a line")
        return False
    flush(target.path)
    return True
