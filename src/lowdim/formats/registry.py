"""The table of all formats, and what a file's name says about its format."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from lowdim.formats.options import Reading
from lowdim.formats.text.compression import without_suffix
from lowdim.store import is_store


class Format(NamedTuple):
    """A file format. Its module is imported only when such a file is read or written.

    The module has ``read(path, reading)``, which returns a `Source`, or a `Table` if the format is
    tabular. If the format is writable, it also has ``write(target, blocks)``.
    """

    module: str  # Relative to lowdim.formats.
    extensions: str  # With spaces between them.
    magic: bytes | None = None  # A pattern for the first bytes, which overrules the file's name.
    text: bool = False  # It may be compressed.
    tabular: bool = False  # It has named columns, among which the vector is chosen.
    writable: bool = True
    holds_columns: bool = True  # Its output can hold ids and other columns beside the vectors.
    dtype: str | None = None  # For a file of bare numbers, which are all of this type.
    # For an output of quantize that this database loads as it is. The module then also has
    # ``prepare(target)`` and ``statements(target)``, and its ``read`` refuses.
    database: str | None = None

    @property
    def float32_only(self) -> bool:
        return self.dtype == "<f4"

    def load(self) -> ModuleType:
        return import_module(f"lowdim.formats.{self.module}")


FORMATS = {
    "npy": Format("binary.npy", ".npy", rb"\x93NUMPY", holds_columns=False),
    "npz": Format("binary.npz", ".npz", rb"(?s)PK\x03\x04.{26}[^\x00\x01/]*\.npy"),
    "csv": Format("delimited.table", ".csv .txt .dat", text=True, tabular=True),
    "tsv": Format("delimited.table", ".tsv .tab", text=True, tabular=True),
    "parquet": Format("columnar.parquet", ".parquet .pq .parq", rb"PAR1\x15", tabular=True),
    "arrow": Format(
        "columnar.arrow", ".arrow .arrows .feather .ipc", rb"ARROW1\0\0|FEA1\0", tabular=True
    ),
    "jsonl": Format("json.table", ".jsonl .ndjson .json", text=True, tabular=True),
    "fvecs": Format("binary.raw", ".fvecs", holds_columns=False, dtype="<f4"),
    "bvecs": Format("binary.raw", ".bvecs", holds_columns=False, dtype="u1"),
    "ivecs": Format("binary.raw", ".ivecs", holds_columns=False, dtype="<i4"),
    "fbin": Format("binary.raw", ".fbin", holds_columns=False, dtype="<f4"),
    "u8bin": Format("binary.raw", ".u8bin", holds_columns=False, dtype="u1"),
    "i8bin": Format("binary.raw", ".i8bin", holds_columns=False, dtype="i1"),
    "safetensors": Format("binary.safetensors", ".safetensors", holds_columns=False),
    "hdf5": Format("binary.hdf5", ".hdf5 .h5 .h5ad", rb"\x89HDF\r\n\x1a\n"),
    "mtx": Format("text.mtx", ".mtx .mm", rb"(?i)%%MatrixMarket ", text=True, writable=False),
    "svmlight": Format("text.svmlight", ".svm .svmlight .libsvm", text=True, writable=False),
    "glove": Format("text.glove", ".glove", text=True, writable=False),
    "word2vec": Format("text.glove", ".vec .w2v", text=True, writable=False),
    "copy": Format("databases.postgres", ".copy", database="pgvector"),
    "sqlite": Format("databases.sqlite", ".sqlite .sqlite3 .db", database="sqlite-vec"),
    "lowdim": Format("binary.codes", ".lowdim", writable=False),
    "store": Format("stores", "", writable=False),
}


def extension(path: Path) -> str:
    """The extension in lower case, apart from that of any compression: .csv for A.CSV.gz."""
    return without_suffix(path).suffix.lower()


def format_of_extension(suffix: str) -> str | None:
    return next((name for name, kind in FORMATS.items() if suffix in kind.extensions.split()), None)


def named_format(path: Path, given: str | None) -> str | None:
    """The format that the user has ``given``, or else that the file's name says, if it does."""
    if given is None and path.is_dir():
        return "store" if is_store(path) else "parquet"
    if given is None:
        return format_of_extension(extension(path))
    if given.lower() not in FORMATS:
        raise ValueError(f"the format must be one of {', '.join(FORMATS)}, got {given!r}")
    return given.lower()


def is_codes(path: Path, reading: Reading) -> bool:
    """Whether a file is to be read as codes: by an option, by its name, or by its first bytes."""
    from lowdim._core.storage.container import is_saved

    return named_format(path, reading.format) == "lowdim" or is_saved(path)


def output_format(path: Path, given: str | None, for_database: bool = False) -> str:
    name = named_format(path, given)
    if name is None:
        raise ValueError(f"cannot tell a format for {path} from its name; give --output-format")
    if name == "lowdim":
        raise ValueError(f"cannot write {path}: codes are written by compress alone")
    if name == "store":
        raise ValueError(f"cannot write {path}: a store is filled by lowdim add alone")
    if FORMATS[name].database and not for_database:
        raise ValueError(f"cannot write {path}: {name} is for the vectors that quantize makes")
    if not FORMATS[name].writable:
        others = ", ".join(n for n, kind in FORMATS.items() if kind.writable and not kind.database)
        raise ValueError(f"cannot write {path}: {name} is for input only; use one of {others}")
    if without_suffix(path) != path and not FORMATS[name].text:
        raise ValueError(f"cannot write {path}: only text formats are compressed")
    return name
