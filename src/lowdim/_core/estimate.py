"""A number with its interval, as sketches and measurements of recall give it."""

from dataclasses import dataclass

from lowdim._core.results import Result


@dataclass(frozen=True)
class Estimate(Result):
    """A value, and an interval that holds the truth except with probability ``delta``.

    Attributes
    ----------
    value : float
        The estimate, which ``float()`` of this object also gives.
    low, high : float
        The ends of the interval.
    delta : float
        The chance that the truth is outside it.
    evidence : str
        ``"proven"`` for a sketch. A recall is ``"sampled"``, or ``"verified"`` if every query
        was tried.

    Examples
    --------
    >>> import lowdim
    >>> sketch = lowdim.F2Sketch()
    >>> sketch.update(["a", "b", "a"])
    >>> print(sketch.f2())
    5, between 4.7619 and 5.26316 except with probability 0.01 (proven)
    """

    value: float
    low: float
    high: float
    delta: float
    evidence: str = "proven"

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.delta == 0 and self.low == self.high:
            return f"{self.value:.6g} ({self.evidence})"
        return (
            f"{self.value:.6g}, between {self.low:.6g} and {self.high:.6g} except with probability "
            f"{self.delta:g} ({self.evidence})"
        )
