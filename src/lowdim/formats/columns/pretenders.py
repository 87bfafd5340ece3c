"""Numbers that could be read as vectors, and mean something else. Each gets its own message."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from lowdim.formats.columns.describing import describe
from lowdim.formats.source import listed

_VALUES = re.compile(r"(?i)(.*[\W_])?(values?|val|data|weights?|scores?)")
_INDICES = re.compile(
    r"(?i)(.*[\W_])?(indices|indexes|index|idx|dims|keys|(token|term)_?ids|tokens)"
)


def refuse_sparse_pairs(name: str, column: str, sample: Any) -> None:
    """A list of values beside a list of their places."""
    if not _VALUES.fullmatch(column):
        return
    for other in filter(_INDICES.fullmatch, sample.column_names):
        if "list" in str(sample[other].type) or describe(other, sample[other]).vector:
            raise ValueError(
                f"{name} seems to hold sparse vectors, with their values in {column!r} and their "
                f"places in {other!r}; build a matrix of them with SciPy, and save it with "
                "scipy.sparse.save_npz"
            )


def refuse_long_form(name: str, vector: Sequence[str], sample: Any) -> None:
    """A line for each value: one column of fractions, beside the numbers of its row or place."""
    if not 1 < len(vector) <= 3:
        return
    columns = [describe(each, sample[each]) for each in vector]
    values, places = ([c.name for c in columns if c.fractions == kind] for kind in (True, False))
    if len(values) == 1 and (
        _VALUES.fullmatch(values[0]) or any(_counts_or_stays(sample[c].to_pylist()) for c in places)
    ):
        raise ValueError(
            f"{name} seems to have a line for each value of a vector, with {values[0]!r} at the "
            f"place {listed(places)}; pivot it to a line for each vector, or if these columns are "
            "the vector, name them with --columns"
        )


def _counts_or_stays(cells: Iterable[Any]) -> bool:
    numbers = [int(each) for each in map(str, cells) if each.isdecimal()]
    steps = [after - before for before, after in pairwise(numbers)]
    return (
        len(steps) > 10
        and len(set(numbers)) > 2
        and max(map(steps.count, (0, 1))) > 0.7 * len(steps)
    )
