"""Writing new vectors in the place of a source's own, with its other columns."""

from collections.abc import Iterable

import numpy as np

from lowdim import formats
from lowdim._core.arrays.blocks import block_size
from lowdim._core.arrays.rows import Array
from lowdim.formats.source import Block, Source, Target


def write_vectors(
    target: Target,
    source: Source,
    n_columns: int,
    blocks: Iterable[Block],
    n_rows: int | None = None,
) -> None:
    """Write the rows of ``source``, or ``n_rows`` of them, with new vectors."""
    target.n_rows, target.n_columns = source.n_rows if n_rows is None else n_rows, n_columns
    target.source, target.vector_name = source, source.vector_name
    if source.kept_names and not formats.FORMATS[target.format].holds_columns:
        target.notes.append(f"{target.format} holds only the vectors, which are in the same order")
    formats.write(target, blocks)


def as_written(Y: Array, target: Target) -> Array:
    """``Y`` rounded to float32 if the output's format holds nothing wider, and else itself."""
    with np.errstate(over="ignore"):
        Y32 = Y.astype(np.float32, copy=False) if formats.FORMATS[target.format].float32_only else Y
    if Y32 is not Y and not np.isfinite(Y32).all():
        raise ValueError(f"cannot write {target.name}: the result overflows float32; use .npy")
    return Y32


def in_blocks(whole: Block) -> Iterable[Block]:
    """Rows that are in memory, in pieces that writers can convert cheaply."""
    return whole.pieces(block_size(whole.vectors.shape[1]))
