"""HDF5: an array, as in ann-benchmarks, or a sparse group, as in AnnData and 10x Genomics."""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, as_rows
from lowdim._core.errors import import_extra
from lowdim.formats.binary import named_arrays, npy
from lowdim.formats.binary.hdf5_output import GROUND_TRUTH, write
from lowdim.formats.binary.named_arrays import UnreadableArray, choose_array, kept_table
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, require_plausible_rows
from lowdim.formats.value_types import type_labels

__all__ = ["read", "write"]

h5py = import_extra("h5py", "hdf5")
_SPARSE_PARTS = ("data", "indices", "indptr")
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_NOT_OF_ROWS = re.compile(r"(^|/)(var|features|col_attrs|(__)?categories)/|/categories$")


class Hdf5Source(npy.StoredArraySource):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        with h5py.File(path) as file:
            found, groups, unreadable = _contents(file)
            shapes = {key: d.shape for key, d in found.items() if d.dtype.kind in "fiub"}
            shapes |= {key: _sparse_shape(file[key]) for key in groups}
            self.key = choose_array(self.name, shapes, reading.dataset, unreadable)
            self._matrix = None
            if self.key in groups:
                self._matrix, self.sparse = self._read_sparse(file[self.key]), True
                self.set_array(self._matrix.shape, self._matrix.dtype)
            else:
                self.set_array(shapes[self.key], found[self.key].dtype)
                self._require_stored(self.key, found[self.key])
            columns = (
                key
                for key, d in found.items()
                if d.shape == (self.n_rows,)
                and key != self.key
                and not _NOT_OF_ROWS.search(key)
                and (key in shapes or h5py.check_string_dtype(d.dtype))
            )
            self._columns = {_column_name(key, found): key for key in columns}
            self.kept_names = tuple(self._columns)
            self._read_attributes(file, found, reading)
            if self.key == "train" and shapes.get("test", ())[1:] == (self.n_features,):
                self.benchmark = tuple(key for key in ("test", *GROUND_TRUTH) if key in found)
            for key in (*self._columns.values(), *self.benchmark):
                self._require_stored(key, found[key])
            others = dict.fromkeys([*found, *groups, *unreadable])
            self.other_names = [*others, *file[self.key].attrs, *file.attrs]
            self.notes += named_arrays.left_out_note(self.key, others, self._columns.values())

    def _read_attributes(self, file: Any, found: dict[str, Any], reading: Reading) -> None:
        attributes = {**file.attrs, **file[self.key].attrs}
        self.type_labels = [self.key, *type_labels(attributes.items())]
        if isinstance(width := attributes.get("dimension"), np.integer):
            self.stated_width = int(width)
        own = {} if self.sparse else file[self.key].attrs
        self._packing = {name: np.asarray(own[name]) for name in _PACKING if name in own}
        if any(each.dtype.kind not in "fiu" or each.size != 1 for each in self._packing.values()):
            raise ValueError(f"{self.name}: one of {', '.join(self._packing)} is not one number")
        if self._packing:
            self._is_unsigned = "true" in str(own.get("_Unsigned", "")).lower()
            scaling = [self._packing[name].dtype for name in _PACKING[:2] if name in self._packing]
            self.dtype = np.result_type(*map(float_type, (self.dtype, *scaling)))
            self.notes += ["scale_factor and add_offset are applied to it"] * bool(scaling)
        if "col_attrs" in file and self.key.startswith(("matrix", "layers/")):  # Loom's layout.
            if reading.transpose is None:
                raise ValueError(
                    f"{self.name} has a cell in each column; give --transpose for the cells, or "
                    "--no-transpose for the genes"
                )
            for key in {"col_attrs/CellID", "col_attrs/obs_names"} & found.keys():
                self.feature_names = tuple(map(str, _column(file[key], slice(None))))

    def _require_stored(self, key: str, dataset: Any) -> None:
        """Refuse an array whose values are elsewhere, or that claims far more than is stored."""
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{self.name} keeps {key!r} in other files, which are not read")
        stored = min(dataset.id.get_storage_size(), self.path.stat().st_size)
        if (
            math.prod(dataset.shape) * dataset.dtype.itemsize
            > 2**20 + named_arrays.MOST_EXPANSION * stored
        ):
            raise ValueError(
                f"{self.name} claims shape {dataset.shape} for {key!r}, but stores {stored:,} bytes"
            )

    def _read_sparse(self, group: Any) -> Rows:
        for part in _SPARSE_PARTS:
            self._require_stored(f"{self.key}/{part}", group[part])
        data, indices, pointer = (group[part][:] for part in _SPARSE_PARTS)
        shape, by_columns = _sparse_shape(group), _is_by_columns(group)
        if not shape[1]:
            shape = (shape[0], int(indices.max(initial=0)) + 1)
            self.notes.append("it gives no shape, so its width is that of its highest index")
        require_plausible_rows(self.name, shape[0], len(data) + len(pointer))
        if "barcodes" in group:
            self.notes.append("its cells are read as the rows, and its genes as the features")
        data = data.astype(data.dtype.newbyteorder("="))
        kind = sparse.csc_array if by_columns else sparse.csr_array
        return as_rows(kind((data, indices, pointer), shape=shape), self.name)

    def _blocks(self) -> Iterator[Block]:
        with h5py.File(self.path) as file:
            for run in [slice(self.n_rows)] if self.sparse else self.block_slices():
                kept = {name: _column(file[key], run) for name, key in self._columns.items()}
                rows = self._matrix
                if rows is None:
                    rows = file[self.key][run if len(self.shape) > 1 else ()]
                    rows = rows.reshape(-1, self.n_features)
                yield Block(self._unpacked(rows) if self._packing else rows, kept_table(kept))

    def _unpacked(self, stored: Array) -> Array:
        """By the conventions of netCDF, which xarray follows."""
        packing = {name: value.item() for name, value in self._packing.items()}
        is_missing = np.isin(stored, [packing[name] for name in _PACKING[2:] if name in packing])
        if self._is_unsigned and stored.dtype.kind == "i":
            stored = stored.astype(f"u{stored.itemsize}")
        rows = stored * float(packing.get("scale_factor", 1)) + float(packing.get("add_offset", 0))
        return np.where(is_missing, np.nan, rows).astype(self.dtype)


def _contents(file: Any) -> tuple[dict[str, Any], list[str], dict[str, UnreadableArray]]:
    """The arrays, the groups that are sparse matrices, and whatever else could hold vectors."""
    names: list[str] = []
    file.visit(names.append)  # This follows no links to other files.
    datasets = {key: file[key] for key in names if isinstance(file[key], h5py.Dataset)}
    groups = [key for key in names if all(f"{key}/{part}" in datasets for part in _SPARSE_PARTS)]
    inside = {f"{key}/{part}" for key in groups for part in (*_SPARSE_PARTS, "shape")}
    found = {key: d for key, d in datasets.items() if d.shape and key not in inside}
    unreadable = {}
    for key, dataset in found.items():
        if dataset.dtype.kind not in "fiub":
            is_text = bool(h5py.check_string_dtype(dataset.dtype))
            is_ragged = not is_text and h5py.check_vlen_dtype(dataset.dtype) is not None
            size = math.prod(dataset.shape) * (2**20 if is_ragged else dataset.dtype.itemsize // 8)
            cause = "it is not a plain array of real numbers; save one with a row for each vector"
            unreadable[key] = UnreadableArray(cause, 0 if is_text else size)
    with_matrices = {key.partition("/")[0] for key, d in found.items() if len(d.shape) > 1}
    for key in file:
        if isinstance(file.get(key, getlink=True), h5py.ExternalLink):
            unreadable[key] = UnreadableArray("it is a link to another file; name that file", 0)
        elif key not in found and key not in groups and key not in with_matrices:
            unreadable[key] = UnreadableArray(
                "it is not an array or a sparse matrix; save it as one", 0
            )
    return found, groups, unreadable


def _is_by_columns(group: Any) -> bool:
    return "csc" in str(group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "")))


def _sparse_shape(group: Any) -> tuple[int, int]:
    """The shape of a sparse matrix, with a width of 0 if the file does not give one."""
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if (
        shape is None
        and isinstance(group.get("shape", getlink=True), h5py.HardLink)
        and group["shape"].shape == (2,)
    ):
        # 10x Genomics stores genes by cells as CSC, which is the same as cells by genes as CSR.
        shape = group["shape"][:][:: -1 if "barcodes" in group else 1]
    n_rows, width = (len(group["indptr"]) - 1, 0) if shape is None else map(int, shape)
    return n_rows, width


def _column_name(key: str, found: dict[str, Any]) -> str:
    group = key.removesuffix("/codes")
    return group if f"{group}/categories" in found else key


def _column(dataset: Any, run: slice) -> Array:
    """Some of a column's values. Codes give way to the names of their categories."""
    text = h5py.check_string_dtype(dataset.dtype)
    values = np.asarray((dataset.asstr("utf-8", "backslashreplace") if text else dataset)[run])
    names = {code: name for name, code in (h5py.check_enum_dtype(dataset.dtype) or {}).items()}
    group, _, own = dataset.name.rpartition("/")
    for place in [f"{group}/__categories/{own}", *[f"{group}/categories"] * (own == "codes")]:
        if place in dataset.file:
            names = dict(enumerate(map(str, _column(dataset.file[place], slice(None)))))
    return np.array([names.get(code) for code in values.tolist()], object) if names else values


def read(path: Path, reading: Reading) -> Source:
    def arrays(keys: Iterable[str]) -> Iterator[Array]:
        with h5py.File(path) as file:
            yield from (file[key][:] for key in keys)

    with h5py.File(path) as file:
        found = _contents(file)[0]
        ids = named_arrays.ids_of(reading.name(path), found, reading)
        if ids and all(each.id.get_storage_size() and not each.external for each in found.values()):
            return named_arrays.ArraysById(path, reading.name(path), ids, arrays)
    return Hdf5Source(path, reading)
