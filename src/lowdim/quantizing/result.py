"""What `quantize` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.estimate import Estimate
from lowdim._core.results import Result, size_text
from lowdim.quantizing.quantizer import Quantizer


@dataclass(frozen=True, eq=False)
class Quantization(Result):
    """Small vectors for a database, the map that made them, and what they keep.

    Attributes
    ----------
    vectors : ndarray
        A row for each row. Bits are packed into uint8. `to_dict` gives the shape and dtype only.
    quantizer : Quantizer
        It maps later rows, and every query.
    recall : Estimate
        The share of a query's true neighbours that an exact search of the vectors finds; with
        ``n_candidates``, that it finds among so many. An approximate index loses some more.
    evidence : str
        ``"sampled"``; or ``"verified"`` if the rows were so few that each was a query.
    notes : tuple of str

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(2000, 64)) / np.arange(1, 65)
    >>> result = lowdim.quantize(X, database="qdrant", recall=0.9)
    >>> result.vectors.dtype.name, result.recall.low >= 0.9, result.evidence
    ('uint8', True, 'sampled')
    """

    vectors: Array = field(repr=False)
    quantizer: Quantizer
    recall: Estimate
    evidence: str
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data that is valid JSON.

        Returns
        -------
        dict

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> lowdim.quantize(np.eye(50), n_components=16).to_dict()["vectors"]
        {'shape': [50, 16], 'dtype': 'int8'}
        """
        shape, dtype = self._shape_and_dtype()
        return {
            "vectors": {"shape": list(shape), "dtype": dtype.name},
            "quantizer": self.quantizer.to_dict(),
            "recall": self.recall.to_dict(),
            "evidence": self.evidence,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        (n, width), dtype = self._shape_and_dtype()
        first, *rest = str(self.quantizer).splitlines()
        total = size_text(n * width * dtype.itemsize)
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([f"{n:,} rows of {first}; {total} in all", *rest, *notes])

    def _shape_and_dtype(self) -> tuple[tuple[int, ...], np.dtype[Any]]:
        return self.vectors.shape, self.vectors.dtype
