"""Folders such as year=2020, which give a column's value to all the files inside them."""

from pathlib import Path
from urllib.parse import unquote

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(relative: Path) -> dict[str, str | None]:
    named = (folder.partition("=") for folder in relative.parent.parts)
    return {unquote(k): None if v == _HIVE_NULL else unquote(v) for k, sign, v in named if sign}
