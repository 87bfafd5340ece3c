"""Which files of a folder hold its table. A note tells the user of any that are left out."""

import os
import re
from pathlib import Path

from lowdim.formats.columnar.file_lists import valid_files
from lowdim.formats.registry import format_of_extension
from lowdim.formats.source import listed

_MARKS = {"parquet": (b"PAR1",), "arrow": (b"ARROW1", b"\xff\xff\xff\xff")}
_SHARD = re.compile(
    r"(.*\D(?=\d+[-_]of[-_]\d)|(?:.*/)?[^/\d]*)(\d{1,9})([-_]of[-_](\d{1,9}))?(?!\d)[^/]*"
)
_ROLE = re.compile(  # Words that tell one table of a data set from another.
    r"(?<![a-z])(train|test|valid(?:ation)?|val|dev|quer(?:y|ies)|questions?|answers)(?![a-z])"
)
_NO_DATA = re.compile(  # Marks of success, checksums and descriptions, which writers leave.
    r"_SUCCESS|_(common_)?metadata|_(committed|started)_\d+|\..*\.crc|\.DS_Store"
    r"|state\.json|dataset_info\.json"
)


def folder_format(folder: Path) -> str:
    found = {format_of_extension(file.suffix.lower()) for file in _all_files(folder)}
    return "arrow" if "arrow" in found and "parquet" not in found else "parquet"


def files_in(folder: Path, format: str) -> tuple[list[Path], list[str]]:
    """The files of this format in the order of their names, and a note on any others."""
    files = {file.relative_to(folder).as_posix(): file for file in _all_files(folder)}
    if "dataset_dict.json" in files:
        splits = sorted({name.partition("/")[0] for name in files if "/" in name})
        raise ValueError(
            f"{folder} holds several data sets; name one of its folders: {listed(splits)}"
        )
    data = [name for name, file in files.items() if _is_data(name, file, format)]
    data = valid_files(folder, list(files), data)
    _refuse_several_tables(folder, data, "load.sql" in files)
    notes = _missing_shards(folder, data)
    if not data:
        others = f", only {listed(list(files))}; name one file" if files else ""
        raise ValueError(f"the folder {folder} holds no Parquet or Arrow files{others}")
    taken = set(data)
    left = [
        name
        for name, file in files.items()
        if name not in taken and not _NO_DATA.fullmatch(file.name)
    ]
    return [files[name] for name in data], [f"not read: {listed(left)}"] * bool(left) + notes


def _refuse_several_tables(folder: Path, names: list[str], is_export: bool) -> None:
    """DuckDB exports each table of a database as a file. Other folders show it by their names."""
    plain = ("/".join(part for part in name.split("/") if "=" not in part) for name in names)
    roles = {"".join(_ROLE.findall(name.lower())[:1]) for name in plain}
    if len(names if is_export else roles) > 1:
        raise ValueError(
            f"{folder} seems to hold several tables: {listed(names)}; name one file, or give each "
            "table a folder of its own"
        )


def _missing_shards(folder: Path, names: list[str]) -> list[str]:
    """Refuse a gap in names like 00001-of-00003. Other numbers may skip an empty part: a note."""
    series: dict[tuple[str, str, str], list[str]] = {}
    for found in filter(None, map(_SHARD.fullmatch, names)):
        series.setdefault((found[1], found[3] or "", found[4] or ""), []).append(found[2])
    notes = []
    for (start, of, total), texts in series.items():
        numbers = set(map(int, texts))
        first = int(int(total) in numbers) if total else min(numbers)
        wanted = range(first, first + int(total) if total else max(numbers))[
            : 10 * len(numbers) + 99
        ]
        absent = [f"{start}{n:0{len(texts[0])}}{of}" for n in wanted if n not in numbers]
        if total and (absent or len({key for key in series if key[0] == start and key[2]}) > 1):
            fault = f"lacks {listed(absent)}" if absent else f"has two series of files {start!r}"
            raise ValueError(f"{folder} {fault}; give it one whole series, or name one file")
        if 0 < len(absent) < len(numbers):
            notes.append(f"it has no {listed(absent)}, so rows may be missing")
    return notes


def _all_files(folder: Path) -> list[Path]:
    def fail(error: OSError) -> None:
        raise error

    def natural(file: Path) -> list[str | int]:  # part.2 comes before part.10
        return [int(p) if at % 2 else p for at, p in enumerate(re.split(r"(\d+)", str(file)))]

    files, seen = [], set()
    for root, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        if (real := os.path.realpath(root)) in seen:  # A link back to a folder that was read.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name != ".git")
        files += [Path(root, name) for name in names]
    return sorted(files, key=natural)


def _is_data(name: str, file: Path, format: str) -> bool:
    if any(part[0] in "._" and "=" not in part for part in name.split("/")):
        return False
    if re.fullmatch(r"cache-\w+\.arrow", file.name):  # A cached result of Hugging Face's datasets.
        return False
    if format_of_extension(file.suffix.lower()) == format:
        return True
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(8).startswith(_MARKS[format])
