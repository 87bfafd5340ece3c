"""Writing HDF5 as ann-benchmarks lays it out."""

import io
import itertools
from collections.abc import Iterator
from typing import Any

from lowdim._core.arrays.blocks import row_blocks
from lowdim._core.arrays.rows import Array
from lowdim._core.errors import import_extra
from lowdim.formats.columns.passthrough import as_named_arrays
from lowdim.formats.source import Block, Target

h5py = import_extra("h5py", "hdf5")
GROUND_TRUTH = ("neighbors", "distances")


class _DeferredErrorFile(io.FileIO):
    """Holds back a full disk's error until the end: HDF5 can crash after a write that failed."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if self.error is not None:
            raise self.error


def write(target: Target, blocks: Iterator[Block]) -> None:
    source = target.source
    with _DeferredErrorFile(target.path, "w+") as raw, h5py.File(raw, "w") as file:
        blocks = itertools.takewhile(lambda _: raw.error is None, blocks)
        for key, shape, parts in as_named_arrays(target, blocks, "train"):
            _add(file, key.replace("/", "_"), shape, parts)
        if source is not None and source.benchmark and target.transform:
            with h5py.File(source.path) as original:
                queries = original["test"]
                parts = (target.transform(queries[run]) for run in row_blocks(queries))
                _add(file, "test", (len(queries), target.n_columns), parts)
                _copy_ground_truth(original, file, source.benchmark, target)


def _copy_ground_truth(original: Any, file: Any, names: tuple[str, ...], target: Target) -> None:
    """Copy the true neighbours and distances, as far as they hold for the projected rows."""
    attributes = {**original.attrs, "dimension": target.n_columns}
    attributes |= {
        key: new for key, new in (("point_type", "float"), ("type", "dense")) if key in attributes
    }
    distance = attributes.get("distance", "euclidean")
    distance = distance.decode(errors="replace") if isinstance(distance, bytes) else str(distance)
    # On bits, Euclidean and Hamming distance give the same neighbours, but different distances.
    still_true = {"hamming": GROUND_TRUTH[:1], "jaccard": ()}.get(distance, GROUND_TRUTH)
    note = "the ground truth is copied"
    if still_true != GROUND_TRUTH:
        attributes["distance"] = "euclidean"
        lost = " and ".join(map(repr, GROUND_TRUTH[len(still_true) :]))
        note = f"the distance is now euclidean, which leaves out {lost}"
    for name in set(names) & set(still_true):
        original.copy(name, file)
    file.attrs.update(attributes)
    target.notes.append(f"'test' is projected too, unchecked; {note}")


def _add(file: Any, key: str, shape: tuple[int, ...], parts: Iterator[Array]) -> None:
    dataset, start = None, 0
    for part in parts:
        if part.dtype.kind == "U":
            part = part.astype(h5py.string_dtype())
        if dataset is None:
            dataset = file.create_dataset(key, shape, part.dtype)
        dataset[start : start + len(part)] = part
        start += len(part)
