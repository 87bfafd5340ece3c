"""A recall as `compress` or `quantize` measured it. It is saved with what they made."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from lowdim._core import checks
from lowdim._core.estimate import Estimate
from lowdim.recall.estimates import ROWS_AS_QUERIES, recall_line

EVIDENCE = ("verified", "sampled", "proven")


@dataclass(frozen=True)
class Measurement:
    recall: Estimate
    n_neighbors: int
    n_queries: int  # 0 if nothing is lost, and so nothing was measured.
    given_queries: bool  # If not, rows stood in for them.
    min_recall: float | None  # What the user asked for.

    def recall_lines(self, metric: str) -> list[str]:
        if not self.n_queries:
            return ["Keeps every neighbour"]
        line = recall_line(self.recall, self.n_neighbors, metric, self.n_queries)
        return [line] if self.given_queries else [line, ROWS_AS_QUERIES]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def checked_measurement(saved: Mapping[str, Any]) -> tuple[Estimate, int, int, bool, float | None]:
    """The fields of a `Measurement` from a saved file, of which nothing is trusted."""
    min_recall = saved["min_recall"]
    return (
        checked_estimate(saved["recall"]),
        checks.count("n_neighbors", saved["n_neighbors"], minimum=0),
        checks.count("n_queries", saved["n_queries"], minimum=0),
        checks.flag("given_queries", saved["given_queries"]),
        None if min_recall is None else checks.probability("min_recall", min_recall),
    )


def checked_estimate(saved: Mapping[str, Any]) -> Estimate:
    """A recall from a saved file."""
    value, low, high, delta = (
        checks.number(k, saved[k]) for k in ("value", "low", "high", "delta")
    )
    if not all(0 <= each <= 1 for each in (value, low, high, delta)):
        raise ValueError(f"its recall must be from 0 to 1, got {saved!r:.120}")
    return Estimate(value, low, high, delta, checks.choice("evidence", saved["evidence"], EVIDENCE))
