"""What `compress` measured and promised, which is saved with the codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lowdim._core import checks, distortion
from lowdim._core.estimate import Estimate
from lowdim._core.results import bound_text
from lowdim.recall.measurement import EVIDENCE, Measurement, checked_estimate, checked_measurement
from lowdim.recall.sample import guarantee_line


@dataclass(frozen=True)
class Promise(Measurement):
    """It speaks of the ``n_rows`` rows that `compress` was given."""

    n_rows: int
    own_recall: Estimate  # If each row's decoded value is its query.
    squared: bool | None = None  # For eps: what it bounds, and how that was checked.
    eps_evidence: str | None = None

    def guarantee_line(self, metric: str, eps: float | None) -> str:
        if eps is not None and self.squared is not None:
            return eps_line(eps, self.squared, metric, self.eps_evidence or "")
        if self.min_recall is not None:
            return guarantee_line(self.recall, self.min_recall)
        evidence = self.recall.evidence
        return f"Guarantee: the size alone; the recall is {evidence}, and no pair was checked"

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Promise":
        """From a saved file, of which nothing is trusted."""
        squared, evidence = saved["squared"], saved["eps_evidence"]
        return cls(
            *checked_measurement(saved),
            checks.count("n_rows", saved["n_rows"]),
            checked_estimate(saved["own_recall"]),
            None if squared is None else checks.flag("squared", squared),
            None if evidence is None else checks.choice("eps_evidence", evidence, EVIDENCE),
        )


def eps_line(eps: float, squared: bool, metric: str, evidence: str) -> str:
    what = distortion.quantity("distances", squared)
    if metric == "cosine":
        what = "cosine distances" if squared else "distances between the rows at length 1"
    scope = "all" if evidence == "verified" else "the checked"
    return f"Guarantee: {scope} {what} within 1 ± {bound_text(eps)} ({evidence})"
