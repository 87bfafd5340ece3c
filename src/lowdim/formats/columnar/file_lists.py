"""Folders whose valid files are listed elsewhere, because stale ones may lie beside them."""

import json
import re
from pathlib import Path
from urllib.parse import unquote

from lowdim.formats.columnar import delta
from lowdim.formats.source import listed

# A mark of each kind of table that needs its own library, what it is, and how to read it.
_VERSIONED = {
    "metadata/*.metadata.json": ("an Iceberg table", "PyIceberg's scan().to_arrow()"),
    ".hoodie/*": ("a Hudi table", "Spark"),
    "_versions/*.manifest": ("a Lance table", "lance.dataset(path).to_table()"),
    ".zarray": ("a Zarr store", "zarr.open(path)"),
    "zarr.json": ("a Zarr store", "zarr.open(path)"),
}
# A file's name, with the folders of its partition, at the end of a path or an address.
_OWN_PART = r'(?:[^"/=]+=[^"/]*/)*[^"/]+'


def valid_files(folder: Path, names: list[str], data: list[str]) -> list[str]:
    """Those of the ``data`` that count, by any list in the folder or above its partitions."""
    roots = [top := folder.resolve()]
    while "=" in roots[-1].name or roots[-1].name == "data":
        roots.append(roots[-1].parent)
    valid, listing = set[Path](), set[Path]()
    for root in sorted({*roots, *(top / each for name in names for each in Path(name).parents)}):
        if (found := _listed_in(root)) is not None:
            valid.update(root / name for name in found)
            listing.add(root)
    inside = {each.relative_to(top).as_posix() for each in valid if top in each.parents}
    if absent := sorted(inside.difference(names)):
        raise ValueError(f"{folder} lacks {listed(absent)}, which its list of files has")
    return [name for name in data if name in inside or listing.isdisjoint((top / name).parents)]


def _listed_in(root: Path) -> list[str] | None:
    """The valid files, if this folder has a list of them."""
    if (root / delta.LOG).is_dir():
        if (files := delta.plain_files(root)) is None:
            raise ValueError(
                f"{root} holds a Delta Lake table, whose files alone do not give its rows; "
                + delta.REMEDY
            )
        return files
    if (root / "_spark_metadata").is_dir():
        return _streamed_files(root)
    for mark, (what, tool) in _VERSIONED.items():
        if any(root.glob(mark)):
            raise ValueError(
                f"{root} holds {what}, whose files alone do not give its rows; read it with "
                f"{tool}, and save that as Parquet"
            )
    if (root / "_metadata").is_file() and (root / "_metadata").stat().st_size:
        import pyarrow.parquet as pq

        groups = pq.read_metadata(root / "_metadata").to_dict()["row_groups"]
        return list({each["columns"][0]["file_path"] for each in groups}) or None
    lists = [*root.glob("*manifest"), *root.glob("state.json")]
    text = "".join(each.read_text("utf-8", "replace") for each in lists if each.is_file())
    paths = re.findall(rf'"(?:path|url|filename)": ?"[^"]*?({_OWN_PART})"', text)
    if any((root / each).is_file() for each in paths):
        return paths
    # Each job of Databricks marks its start, and at its end lists what it added and removed.
    commits = [json.loads(each.read_bytes() or "{}") for each in root.glob("_committed_*")]
    added, removed = ({n for c in commits for n in c.get(key, ())} for key in ("added", "removed"))
    jobs = {each.name.rpartition("_")[2] for each in root.glob("_[sc][to]*ted_*")}
    others = {each.name for each in root.glob("[!._]*.parquet")} - added - removed
    stale = {name for name in others if jobs.intersection(re.findall(r"tid-(\d+)", name))}
    if added and others - stale:
        raise ValueError(
            f"{root} has {listed(sorted(others - stale))}, which no _committed file lists; move "
            "that away if it is stale, or else move those lists away"
        )
    return list((added | others) - removed - stale) if added or stale else None


def _streamed_files(root: Path) -> list[str]:
    """The files that a Spark stream has committed. A compact list covers all earlier batches."""
    named = (
        re.fullmatch(r"(\d+)(\.compact)?", each.name) for each in root.glob("_spark_metadata/*")
    )
    batches = {int(each[1]): each[0] for each in named if each}
    first = max((at for at, name in batches.items() if name.endswith("compact")), default=0)
    files = []
    for at in range(first, max(batches, default=-1) + 1):
        text = (root / "_spark_metadata" / batches[at]).read_text("utf-8") if at in batches else ""
        version, *lines = text.split("\n")
        entries = [json.loads(line) for line in lines if line.strip()]
        if version.strip() != "v1" or any(each.get("action", "add") != "add" for each in entries):
            raise ValueError(
                f"{root} holds a Spark stream, whose list of batch {at} is missing or of an "
                "unknown kind; read it with Spark, and save that as Parquet"
            )
        files += [unquote(re.findall(f"{_OWN_PART}$", each["path"])[0]) for each in entries]
    return files
