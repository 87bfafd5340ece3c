"""Which format a file has, by its name and first bytes. Formats that are not read are named too."""

import re
from pathlib import Path

from lowdim.formats.columnar.folders import folder_format
from lowdim.formats.options import Reading
from lowdim.formats.registry import FORMATS, extension, format_of_extension, is_codes, named_format
from lowdim.formats.text.compression import compression_of, open_bytes

_HEAD_BYTES = 2**14
_TO_PARQUET = "read it with {}, and save it with to_parquet"
_TO_NPY = "load it with {}, and save the vectors with numpy.save"
_UNPACK = "unpack it first"
# Formats that lowdim does not read: what each is, its first bytes, its extensions, and what to do.
_FOREIGN = (
    ("a Git LFS pointer, and not the data", rb"version https://git-lfs", "", "run git lfs pull"),
    ("a web page", rb"(?i)\s*<(!doctype html|html)", "", "if it is a download, that has failed"),
    ("a spreadsheet", rb"\xd0\xcf\x11\xe0", ".xlsx .xlsm .xls .ods", "save it as CSV"),
    (
        "a PyTorch file, and so a pickle",
        rb"(?s)PK\x03\x04.{26}[^/]*/data\.pkl",
        ".pt .pth .ckpt",
        "if you trust it, " + _TO_NPY.format("torch.load"),
    ),
    (
        "a pickle, which could run code",
        rb"\x80[\x04\x05]\x95|\x80[\x02\x03][c}\]]",
        ".pkl .pickle .joblib .kv .model",
        "if you trust it, " + _TO_NPY.format("the library that wrote it"),
    ),
    ("an SQLite database", rb"SQLite format 3", ".sqlite .sqlite3", "export the table as CSV"),
    ("a DuckDB database", rb"(?s).{8}DUCK.\x00", ".duckdb", "COPY the table TO a .parquet file"),
    ("an ORC file", None, ".orc", _TO_PARQUET.format("pandas.read_orc")),
    ("an Avro file", rb"Obj\x01", ".avro", "read it with polars.read_avro, and use write_parquet"),
    ("a MATLAB file", rb"MATLAB 5\.0", ".mat", _TO_NPY.format("scipy.io.loadmat")),
    ("an R file", None, ".rds .rda .rdata", "in R, save it with write.csv"),
    (
        "a faiss index",
        rb"(?s)I[xwHBNRv][A-Za-z0-9]{2}..\0\0",
        ".faiss .index",
        _TO_NPY.format("faiss.read_index and reconstruct_n"),
    ),
    (
        "an index of hnswlib",
        rb"(?s)\0{8}(?:(?!\0{4}).{4}\0{4}){5}",
        "",
        _TO_NPY.format("hnswlib's load_index and get_items"),
    ),
    (
        "an index",
        rb"VOYA",
        ".ann .annoy .usearch .voy .hnsw",
        _TO_NPY.format("the library that wrote it"),
    ),
    ("PostgreSQL's binary COPY", rb"PGCOPY\n", "", "export the table WITH (FORMAT csv, HEADER)"),
    ("a fastText model", rb"\xba\x16\x4f\x2f", "", "use the .vec file that goes with it"),
    ("a model", rb"GGUF.\x00", ".gguf .onnx", "run it, and save the embeddings that it gives"),
    ("a TFRecord file", None, ".tfrecord .tfrecords", _TO_NPY.format("tf.data")),
    (
        "an archive",
        rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]",
        ".zip .7z .rar .tar .tgz",
        _UNPACK,
    ),
    ("compressed by LZ4", rb"\x04\x22\x4d\x18", ".lz4", _UNPACK),
)
_WORD2VEC = re.compile(rb"\d{1,18} \d{1,9} ?\r?\n")
_SVMLIGHT = re.compile(rb"[^\s:]*(:[\d.]+)?(\s+qid:\S+)?(\s+\d+:[-+.\deE]+)+\s*(#.*)?")


def input_format(path: Path, reading: Reading) -> str:
    path.stat()  # If the file is missing, say that before anything else.
    if is_codes(path, reading):
        return "lowdim"
    name = _format_of(path, reading)
    if name is None and reading.label is None:
        raise ValueError(
            f"cannot tell the format of {path} from its name; give --format, or if lowdim has none "
            "for it, " + _TO_NPY.format("the program that wrote it")
        )
    if name is None or (name == "csv" and extension(path) == ".txt" and reading.format is None):
        from lowdim.formats.text.glove import looks_like_words

        return "glove" if looks_like_words(path, reading) else "csv"
    return name


def table_format(path: Path, reading: Reading) -> str:
    """The format of a file that is known to be a table."""
    return _format_of(path, reading) or "csv"


def _format_of(path: Path, reading: Reading) -> str | None:
    """What --format says, or else what the content shows, or else what the name says."""
    named = named_format(path, reading.format)
    if reading.format is not None or named == "store":
        return named
    if path.is_dir():
        return folder_format(path)
    if named and FORMATS[named].dtype and extension(path) == path.suffix.lower():
        return named  # Bare numbers could look like anything.
    with path.open("rb") as file:
        compression = compression_of(file.read(10))
    with open_bytes(path) as file:
        head = file.read(_HEAD_BYTES)
    marked = (name for name, kind in FORMATS.items() if kind.magic and re.match(kind.magic, head))
    name = next(marked, None)
    if name is None:
        _refuse_foreign(head, extension(path), reading.name(path))
        is_vague = named is None or extension(path) in (".txt", ".dat")
        asks_for_table = reading.delimiter or reading.header is not None
        name = (_likely_format(head, path) if is_vague and not asks_for_table else None) or named
    if name is not None and compression and not FORMATS[name].text:
        raise ValueError(f"{reading.name(path)} is {name} under {compression}; {_UNPACK}")
    return name


def _likely_format(head: bytes, path: Path) -> str | None:
    """For a file whose name says little, the format that its first lines suggest."""
    if re.match(rb"(?s)\xff{4}.{2}\x00\x00", head):
        return "arrow"
    if _WORD2VEC.match(head) and extension(path) == ".bin":
        return "word2vec"
    lines = head.removeprefix(b"\xef\xbb\xbf").splitlines()
    if len(head) == _HEAD_BYTES:  # The last line is cut short.
        lines = lines[:-1] or [lines[0].rpartition(b" ")[0]]
    lines = [line for line in lines if len(line.split()) > 1 and not line.startswith(b"#")]
    if lines and all(map(_SVMLIGHT.fullmatch, lines)):
        return "svmlight"
    return "jsonl" if re.match(rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[', head) else None


def _refuse_foreign(head: bytes, suffix: str, name: str) -> None:
    """If the file has a known format that lowdim does not read, say how to convert it."""
    by_name = [each for each in _FOREIGN if suffix in each[2].split()]
    if by_name and format_of_extension(suffix):
        return  # It has since been added to FORMATS.
    by_bytes = [each for each in _FOREIGN if each[1] and re.match(each[1], head)]
    for what, _, _, advice in by_bytes + by_name:
        raise ValueError(f"lowdim does not read {name}: it is {what}; {advice}")
    if head.startswith(b"PK\x03\x04") and suffix != ".npz":
        raise ValueError(
            f"lowdim does not read {name}: it is a zip archive or a spreadsheet; {_UNPACK}, or "
            "save it as CSV"
        )
