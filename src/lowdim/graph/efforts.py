"""How far a walk of a graph must look for each recall, as `compress` measured it.

A walk ends when every row whose edges it has yet to follow is farther than its k-th nearest by some
*margin*. So a query whose neighbours stand out takes few steps, and a hard one takes many.
"""

import bisect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import checks


class Effort(NamedTuple):
    """A walk for at least ``n_found`` rows, which is expected to score ``n_visits``."""

    margin: float
    n_found: int
    n_visits: float


def n_to_find(k: int, usual_k: int, reranked: bool) -> int:
    """A walk for very few rows often strays, and originals need more than k to rank."""
    return max(usual_k, 2 * k + 4 if reranked else k)


class Efforts(NamedTuple):
    """``usual`` gave the recall that `compress` stated.

    ``visits`` has the mean of its walks for each of the rising ``margins``. ``recalls`` and
    ``reranked`` are lower bounds, for each of ``n_neighbors`` and each margin: from the codes
    alone, and if the originals rank what was found.
    """

    usual: Effort
    margins: list[float]
    visits: list[float]
    n_neighbors: list[int]
    recalls: list[list[float]]
    reranked: list[list[float]]

    @classmethod
    def only(cls, usual: Effort) -> "Efforts":
        """With a table that shows no recall."""
        return cls(usual, [usual.margin], [usual.n_visits], [usual.n_found], [[0.0]], [[0.0]])

    def needed(self, k: int, recall: float | None, reranked: bool) -> Effort | None:
        """The least effort that showed a recall, if any did. With no recall, the usual one."""
        margin, usual_k, visits = self.usual
        if recall is not None:
            table = self.reranked if reranked else self.recalls
            # The numbers of neighbours that were measured on either side must both reach it.
            above = min(bisect.bisect_left(self.n_neighbors, k), len(table) - 1)
            below = max(0, above - (self.n_neighbors[above] > k))
            if not (enough := np.minimum(table[below], table[above]) >= recall).any():
                return None
            margin, visits = self.margins[enough.argmax()], self.visits[enough.argmax()]
        count = n_to_find(k, usual_k, reranked)
        return Effort(margin, count, visits * count / usual_k)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Efforts":
        """From a saved file, of which nothing is trusted."""
        margin, k, n_visits = saved["usual"]
        usual = Effort(
            checks.positive("a margin", margin),
            checks.count("n_neighbors", k, maximum=2**31),
            checks.positive("visits", n_visits),
        )
        margins, visits = (
            [checks.positive(name, each) for each in saved[name]] for name in ("margins", "visits")
        )
        ks = [checks.count("n_neighbors", each) for each in saved["n_neighbors"]]
        plain, reranked = (
            [[checks.number(name, each) for each in row] for row in saved[name]]
            for name in ("recalls", "reranked")
        )
        shapes = {np.shape(plain), np.shape(reranked), (len(ks), len(visits))}
        if shapes != {(len(ks), len(margins))} or not margins or not ks:
            raise ValueError("the table of its graph does not fit together")
        return cls(usual, margins, visits, ks, plain, reranked)
