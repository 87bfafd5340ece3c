"""The user's options for reading a file. An option that is None is inferred from the file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from lowdim._core import checks

QUOTINGS = ("double", "backslash", "none")
INPUT_DTYPES = ("float32", "float16", "bfloat16", "float64", "int8", "uint8", "bit")


class ReadingOptions(TypedDict, total=False):
    """The keyword arguments of `lowdim.files.read`, which the other jobs on files take too."""

    format: str | None
    columns: str | Sequence[str] | None
    keep: str | Sequence[str] | None
    dataset: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    skip_lines: int | None
    n_features: int | None
    quoting: str | None
    transpose: bool | None
    input_dtype: str | None
    skip_bad_rows: bool | None


class Reading(NamedTuple):
    """The `ReadingOptions` after they have been checked."""

    format: str | None = None
    columns: str | tuple[str, ...] | None = None
    keep: str | tuple[str, ...] | None = None
    dataset: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    n_features: int | None = None
    quoting: str | None = None
    transpose: bool | None = None
    input_dtype: str | None = None
    skip_bad_rows: bool | None = None
    # lowdim sets the rest itself.
    has_nulls: bool = False  # In CSV, whether an empty cell with no quotes is a missing value.
    known_names: tuple[str, ...] = ()  # The other columns of an earlier file.
    feature_names: tuple[str, ...] | None = None  # The vector's columns in an earlier file.
    label: str | None = None  # What to call a pipe that was copied to a temporary file.

    def name(self, path: Path) -> str:
        """What messages call the file."""
        return self.label or str(path)


def checked_reading(options: Mapping[str, Any]) -> Reading:
    """A `Reading` from users' keyword arguments."""
    return Reading(**{name: _checked(name, value) for name, value in options.items()})


def _checked(name: str, value: Any) -> Any:
    if name not in ReadingOptions.__annotations__:
        raise TypeError(
            f"got an unexpected keyword argument {name!r}; the options for reading a file are "
            + ", ".join(ReadingOptions.__annotations__)
        )
    if value is None:
        return None
    if name in ("header", "transpose", "skip_bad_rows"):
        return checks.flag(name, value)
    if name in ("quoting", "input_dtype"):
        return checks.choice(name, value, QUOTINGS if name == "quoting" else INPUT_DTYPES)
    if name in ("skip_lines", "n_features"):
        return checks.count(name, value, minimum=int(name == "n_features"))
    if isinstance(value, str):
        return value
    if name not in ("columns", "keep"):
        raise TypeError(f"{name} must be a string, got {value!r:.80}")
    names = tuple(value) if hasattr(value, "__iter__") else (value,)
    if not all(isinstance(each, str) for each in names) or (name == "columns" and not names):
        raise TypeError(f"{name} must be a string or a list of column names, got {value!r:.80}")
    return names
