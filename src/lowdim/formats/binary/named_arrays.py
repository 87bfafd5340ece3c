"""What the files of several named arrays share: .npz, HDF5 and safetensors."""

import math
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.formats.names import FEATURE, ID_NAME, MEASURE, ONE_VECTOR, TALLY
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, listed

MOST_EXPANSION = 1100  # Deflate cannot pack more than 1,032 bytes into one.
_USUAL_ARRAY = re.compile("train|embeddings?|vectors|X|matrix")


class UnreadableArray(NamedTuple):
    cause: str  # Completes the message "it looks like the vectors, but ...".
    size: int  # How many numbers it seems to hold.


def choose_array(
    name: str,
    shapes: Mapping[str, tuple[int, ...]],
    wanted: str | None,
    unreadable: Mapping[str, UnreadableArray],
) -> str:
    """The name of the array that holds the vectors: the ``wanted`` one, or the only likely one.

    If an ``unreadable`` array is likelier than any in ``shapes``, that is an error, so that other
    data are never read in its place.
    """
    found = ", ".join(f"{key!r} {shape}" for key, shape in list(shapes.items())[:20]) or "none"
    matrices = [key for key, shape in shapes.items() if len(shape) > 1] or list(shapes)
    usual = [key for key in matrices if _USUAL_ARRAY.fullmatch(key)]
    largest = max((math.prod(shapes[key]) for key in matrices), default=0)
    for key, (cause, size) in unreadable.items():
        likely = not usual and (_USUAL_ARRAY.fullmatch(key) or size > largest)
        if key == wanted or (wanted is None and likely):
            others = f"; to read another array, give --dataset: {found}" if shapes else ""
            raise ValueError(f"{name}: {key!r} looks like the vectors, but {cause}{others}")
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f"{name} has no numeric array {wanted!r}; it has: {found}")
        return wanted
    if len(usual or matrices) != 1:
        raise ValueError(f"choose the vectors in {name} with --dataset; its arrays are: {found}")
    key = (usual or matrices)[0]
    is_alone, is_flat = len(shapes) + len(unreadable) == 1, len(shapes[key]) == 1
    is_column = is_flat and (not is_alone or ID_NAME.fullmatch(key))
    is_other = (is_flat or not is_alone) and (MEASURE.fullmatch(key) or TALLY.fullmatch(key))
    if is_other or (is_column and not ONE_VECTOR.fullmatch(key)):
        raise ValueError(f"found no rows of vectors in {name}; choose with --dataset: {found}")
    return key


def ids_of(name: str, arrays: Mapping[str, Any], reading: Reading) -> dict[str, str]:
    """If all ``arrays`` are vectors of one length and type: the id in the name of each."""
    forms = {(each.shape, each.dtype) for each in arrays.values()}
    if reading.dataset is not None or len(arrays) < 2 or len(forms) > 1:
        return {}
    (shape, dtype), parts = forms.pop(), [key.rpartition("/")[::2] for key in arrays]
    ids = next((each for each in zip(*parts, strict=True) if len(set(each)) == len(arrays)), ())
    if dtype.kind not in "fiub" or not 1 < math.prod(shape) == shape[-1] or not ids:
        return {}
    are_few_words = len(ids) < 9 and not all(re.search(r"\d", each) for each in ids)
    if reading.transpose is None and (are_few_words or all(map(FEATURE.fullmatch, ids))):
        raise ValueError(
            f"{name} has the arrays {listed(ids)}; give --no-transpose if each is a row, or "
            "--transpose if each is a feature"
        )
    return dict(zip(arrays, ids, strict=True))


class ArraysById(Source):
    """A file with an array for each row. ``arrays(keys)`` reads those of `ids_of` in turn."""

    def __init__(self, path: Path, name: str, ids: dict[str, str], arrays: Any) -> None:
        super().__init__(path, name)
        self._ids, self._arrays, self._n_rows, first = ids, arrays, len(ids), next(arrays(ids))
        self.n_features, self.dtype, self.kept_names = first.size, first.dtype, ("id",)
        self.notes.append("each array is read as a row; if they are features, give --transpose")

    def _blocks(self) -> Iterator[Block]:
        arrays, ids = self._arrays(self._ids), np.array(list(self._ids.values()))
        for run in self.block_slices():
            rows = np.stack([next(arrays).ravel() for _ in ids[run]])
            yield Block(rows, kept_table({"id": ids[run]}))


def left_out_note(chosen: str, others: Iterable[str], used: Container[str]) -> list[str]:
    """The note that names a file's arrays which are not read, if there are any."""
    left = [key for key in others if key != chosen and key not in used]
    return [f"the vectors are {chosen!r}; not read: {listed(left)}"] if left else []


def kept_table(columns: Mapping[str, Array]) -> Any:
    """The arrays as an Arrow table, or None if there are none."""
    if not columns:
        return None
    import pyarrow as pa

    texts = {key: pa.array(a, pa.string()) for key, a in columns.items() if a.dtype == object}
    return pa.table({k: a.astype(a.dtype.newbyteorder("=")) for k, a in columns.items()} | texts)
