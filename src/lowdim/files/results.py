"""What the functions of `lowdim.files` return. Only `Contents` holds vectors."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Rows
from lowdim._core.estimate import Estimate
from lowdim._core.results import PRINTED_ONLY, Result
from lowdim.auditing.neighbors import NeighborCheck
from lowdim.auditing.result import Audit
from lowdim.projections.base import Projection
from lowdim.quantizing.quantizer import Quantizer
from lowdim.recall.estimates import recall_line
from lowdim.reducing import Reduction


@dataclass(frozen=True, eq=False)
class Contents(Result):
    """All that `read` found in a file.

    Attributes
    ----------
    vectors : ndarray or CSR array
        A row for each vector, in float32 or float64. `to_dict` gives its shape and dtype only.
    columns : pyarrow.Table or None
        The file's other columns, such as ids, in the same order. `to_dict` gives their names.
    feature_names : tuple of str, or None
        The names of the columns that the vectors were made of.
    file_notes : tuple of str
        What was assumed about the file, such as which columns are the vector.

    Examples
    --------
    >>> from lowdim import files
    >>> digits = files.read("digits.csv")
    >>> digits.vectors.shape, digits.feature_names[:2]
    ((500, 64), ('pixel_0_0', 'pixel_0_1'))
    >>> digits.to_dict()["columns"]
    ['id', 'label']
    """

    vectors: Rows = field(repr=False)
    columns: Any = field(repr=False)
    feature_names: tuple[str, ...] | None = field(repr=False)
    file_notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The shape and type of the vectors, and the names of all columns, as plain data.

        Returns
        -------
        dict
            With ``vectors``, ``columns`` and ``feature_names``.
        """
        return {
            "vectors": _described(self.vectors.shape, self.vectors.dtype),
            "columns": [] if self.columns is None else self.columns.column_names,
            "feature_names": None if self.feature_names is None else list(self.feature_names),
        }

    def __str__(self) -> str:
        n, d = self.vectors.shape
        return "\n".join([f"{n:,} rows of {d:,} {self.vectors.dtype} values", *self.file_notes])


@dataclass(frozen=True, eq=False, kw_only=True)
class FileReduction(Reduction):
    """A `Reduction` whose rows went to a file.

    Attributes
    ----------
    embedding : None
        `read` gives the rows that were written.
    shape, dtype
        Of the rows that were written.
    file_notes : tuple of str
        The files with their sizes, and what was assumed about them.

    Examples
    --------
    >>> from lowdim import files
    >>> result = files.reduce("digits.csv", "small.csv", eps=0.7)
    >>> result.shape, result.embedding, result.audit.n_violations
    ((500, 39), None, 0)
    """

    embedding: None = field(repr=False)  # type: ignore[assignment]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    file_notes: tuple[str, ...]

    def _described_embedding(self) -> dict[str, Any]:
        return _described(self.shape, self.dtype)

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self.file_notes])


@dataclass(frozen=True)
class FileAudit(Audit):
    """An `Audit` of two files.

    Attributes
    ----------
    file_notes : tuple of str
        What was assumed about them.
    recall : Estimate or None
        If it was asked for, as `lowdim.audit_neighbors` gives it.
    n_neighbors, metric, min_recall
        As given to `audit`. A recall below ``min_recall`` makes ``passed`` False.

    Examples
    --------
    >>> from lowdim import files
    >>> _ = files.reduce("digits.csv", "small.csv", eps=0.7)
    >>> result = files.audit("digits.csv", "small.csv", eps=0.7)
    >>> result.n_pairs, result.n_violations, len(result.file_notes)
    (124750, 0, 2)
    >>> files.audit("digits.csv", "small.csv", min_recall=0.99).to_dict()["passed"]
    False
    """

    file_notes: tuple[str, ...] = field(metadata=PRINTED_ONLY)
    recall: Estimate | None = None
    n_neighbors: int | None = None
    metric: str | None = None
    min_recall: float | None = None
    _recall_lines: tuple[str, ...] = field(default=(), repr=False)

    @property
    def passed(self) -> bool | None:
        if self.recall is None or self.min_recall is None:
            return super().passed
        return super().passed is not False and self.recall.value >= self.min_recall

    def to_dict(self) -> dict[str, Any]:
        """As `Audit.to_dict`, with the fields about neighbours if those were measured.

        Returns
        -------
        dict
        """
        unused = ("recall", "n_neighbors", "metric", "min_recall") * (self.recall is None)
        return {name: value for name, value in super().to_dict().items() if name not in unused}

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self._recall_lines, *self.file_notes])


def with_recall(
    audit: FileAudit, recall: Estimate, check: NeighborCheck, min_recall: float | None
) -> FileAudit:
    k, metric = check.n_neighbors, check.metric
    lines = [recall_line(recall, k, metric, min(check.n_queries, audit.n_points))]
    if min_recall is not None:
        side = "at least" if recall.value >= min_recall else "below"
        lines.append(f"That is {side} the {min_recall:g} that was asked for")
        if recall.low < min_recall <= recall.high:
            lines[-1] += ", though by too little to be sure; more queries would tell"
        lines[-1] += " (failed)" * (recall.value < min_recall)
    return replace(
        audit,
        recall=recall,
        n_neighbors=k,
        metric=metric,
        min_recall=min_recall,
        _recall_lines=tuple(lines),
    )


@dataclass(frozen=True, eq=False)
class Applied(Result):
    """What `apply` wrote. No distance was checked.

    Attributes
    ----------
    projection : Projection or Quantizer
    shape, dtype
        Of the rows that were written.
    file_notes : tuple of str
        What was done, the files with their sizes, and what was assumed about them.

    Examples
    --------
    >>> import lowdim
    >>> result = lowdim.files.apply(lowdim.projection(64, 16), "digits.csv", "small.csv")
    >>> print(result.file_notes[0])
    500 rows: 64 -> 16 dimensions by hadamard (seed 0); their distances were not checked
    >>> result.to_dict()["embedding"]
    {'shape': [500, 16], 'dtype': 'float64'}
    """

    projection: Projection | Quantizer
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    file_notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The shape and type of the rows, and the map's parameters, as plain data.

        Returns
        -------
        dict
            With ``embedding`` and ``projection``.
        """
        embedding = _described(self.shape, self.dtype)
        return {"embedding": embedding, "projection": self.projection.to_dict()}

    def __str__(self) -> str:
        return "\n".join(self.file_notes)


@dataclass(frozen=True, eq=False)
class Decompressed(Result):
    """What `decompress` wrote.

    Attributes
    ----------
    shape, dtype
        Of the rows.
    file_notes : tuple of str
        What was done, and the files with their sizes.

    Examples
    --------
    >>> from lowdim import files
    >>> _ = files.compress("digits.csv", "small.lowdim", n_bytes=20)
    >>> files.decompress("small.lowdim", "again.npy").to_dict()
    {'shape': [500, 64], 'dtype': 'float64'}
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    file_notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The shape and type of the rows, as plain data.

        Returns
        -------
        dict
        """
        return _described(self.shape, self.dtype)

    def __str__(self) -> str:
        return "\n".join(self.file_notes)


def _described(shape: tuple[int, int], dtype: np.dtype[Any]) -> dict[str, Any]:
    return {"shape": list(shape), "dtype": dtype.name}
