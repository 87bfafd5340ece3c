"""The share of true neighbours that a search finds, with an interval for all queries."""

import math

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.estimate import Estimate

DELTA = 0.01  # The chance that the interval misses, half on each side.

ROWS_AS_QUERIES = (
    "Rows stood in for queries. If yours differ, as questions do from passages, give a sample as "
    "queries (--queries)"
)


def without_own(own: Array | None, rows: Array, *others: Array) -> tuple[Array, ...]:
    """Drop each query's own row from its results, or if that is not among them, the last row."""
    if own is None:
        return rows, *others
    kept = rows != own[:, np.newaxis]
    kept[kept.all(axis=1), -1] = False  # Identical rows have crowded it out already.
    return tuple(each[kept].reshape(len(rows), -1) for each in (rows, *others))


def recall_estimate(
    recalls: Array, *, exhaustive: bool, attempt: int | None = None, weights: Array | None = None
) -> Estimate:
    """The mean of the queries' recalls. Unless they are all queries, it has an interval.

    A job that measures one size after another until one passes numbers each ``attempt`` from 0. The
    attempts then share `DELTA`, so that the interval holds whichever of them ends the job.
    """
    mean = float(np.average(recalls, weights=weights))
    if exhaustive:
        return Estimate(mean, mean, mean, 0.0, "verified")
    risk = DELTA if attempt is None else DELTA * risk_share(attempt)
    low, high = lower_bound(recalls, risk, weights), 1 - lower_bound(1 - recalls, risk, weights)
    return Estimate(mean, low, high, DELTA, "sampled")


def lossless(rows_are_queries: bool) -> Estimate:
    """The recall of rows that are stored as they came. It needs no sample of queries."""
    return Estimate(1.0, 1.0, 1.0, 0.0, "verified" if rows_are_queries else "proven")


def risk_share(attempt: int) -> float:
    """Shares that sum to 1. Most jobs end at their first attempt, so that gets the most."""
    return 0.2 / (attempt * (attempt + 1)) if attempt else 0.8


def interval_text(recall: Estimate) -> tuple[str, str]:
    """The ends of an interval to three places, rounded outwards."""
    low, high = math.floor(1000 * recall.low), math.ceil(1000 * recall.high)
    return f"{low / 1000:.3f}", f"{high / 1000:.3f}"


def share_text(share: float) -> str:
    """A share to three places. One that is below 1 is never rounded up to it."""
    return f"{min(share, 0.999) if share < 1 else 1:.3f}"


def recall_line(recall: Estimate, n_neighbors: int, metric: str, n_queries: int) -> str:
    """A measured recall as every summary states it."""
    kept = f"Keeps {share_text(recall.value)} of the {n_neighbors} nearest rows by {metric}"
    if recall.evidence != "sampled":
        return f"{kept}, over all {n_queries:,} queries"
    return (
        f"{kept}: between {' and '.join(interval_text(recall))} with {1 - recall.delta:.0%} "
        f"confidence, from {n_queries:,} queries"
    )


def lower_bound(shares: Array, risk: float = DELTA, weights: Array | None = None) -> float:
    """A lower bound on the mean of values from 0 to 1, which fails with half the chance ``risk``.

    A share of queries too small for the sample to meet could find nothing, so one such query is
    added. The bound is a quantile of the mean under random weights (a Bayesian bootstrap), taken
    from the Beta law with its moments. For values that are all 0 or 1, it is Clopper and Pearson's.
    A value that stands for more queries than another has a greater one of the ``weights``.
    """
    from scipy import special

    values, n = np.append(shares, 0.0), len(shares) + 1
    weights = (
        np.ones(n)
        if weights is None
        else np.append(weights, np.average(weights, weights=weights)).astype(float)
    )
    weights /= weights.sum()
    mean = weights @ values
    variance = np.square(weights * (values - mean)).sum() * n / (n + 1)
    if mean == 0:
        return 0.0
    size = mean * (1 - mean) / variance - 1
    return float(special.betaincinv(mean * size, (1 - mean) * size, risk / 2))
