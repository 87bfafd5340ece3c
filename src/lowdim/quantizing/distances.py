"""From the distances that a database gives back to those between the original rows."""

from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.distances import metrics
from lowdim.distances.pair_values import pair_values
from lowdim.quantizing.encoding import Encoding
from lowdim.recall.tuning import TuningSet
from lowdim.search.choosing import nearest_among

COVERED = 0.95  # The share of results whose error is within the stated one.
_MOST_QUERIES, _MOST_RESULTS, _N_FAR = 600, 32, 4
_MOST_KNOTS, _KNOT_PAIRS = 12, 50
_SCATTERING_PRIME = 7919  # Its multiples pick the far rows from all over the pool.


class DistanceCurve(NamedTuple):
    """Straight lines between knots, in Euclidean distances. The first and last go on beyond them.

    For bits, a stored distance is the root of the Hamming distance.
    """

    stored: Array
    original: Array  # Under cosine, between rows of length 1.
    error: float  # In the rows' own metric.

    def __call__(self, stored: Array, metric: str) -> Array:
        # Dropping directions and rounding add to squares, so it is those that lie on a line.
        x, y = np.square(self.stored), np.square(self.original / (unit := self.original[-1] or 1))
        with np.errstate(over="ignore"):
            squares = np.square(stored)
        slope = (y[-1] - y[0]) / (x[-1] - x[0]) if x[-1] > x[0] else y[-1] / (x[-1] or 1)
        beyond = (squares - squares.clip(x[0], x[-1])) * max(slope, 1e-300)
        lengths = unit * np.sqrt(np.maximum(np.interp(squares, x, y) + beyond, 0))
        return metrics.from_euclidean(lengths, metric)


def fitted_curve(encoding: Encoding, tuning: TuningSet) -> DistanceCurve | None:
    """From what half of the queries find in the pool, and some far rows. The rest give its error.

    An inner product has none, since the map drops the length of a query.
    """
    if (metric := tuning.truth.metric) == "inner_product":
        return None
    Q, pool = tuning.truth.queries.vectors[:_MOST_QUERIES], tuning.pool
    asked, stored = encoding.searchable(Q, as_queries=True), encoding.searchable(pool)
    k = min(tuning.k, _MOST_RESULTS)
    near = nearest_among(stored, asked, min(len(pool), k + 1), "euclidean").rows
    far = np.arange(len(Q) * _N_FAR).reshape(len(Q), -1) * _SCATTERING_PRIME % len(pool)
    rows = np.hstack([near, far])
    queries = np.repeat(np.arange(len(Q)), rows.shape[1])
    x, y = (
        pair_values(a, b, queries, rows.ravel(), by).reshape(rows.shape)
        for a, b, by in ((asked, stored, "euclidean"), (Q, pool, metric))
    )
    fitting, checking = slice(0, None, 2), slice(len(Q) > 1, None, 2)
    order = np.argsort(x[fitting], axis=None)
    groups = np.array_split(order, max(1, min(_MOST_KNOTS, len(order) // _KNOT_PAIRS)))
    knots = np.array([[np.median(each[fitting].flat[at]) for at in groups] for each in (x, y)])
    knots = np.maximum.accumulate(knots, axis=1)
    if not np.isfinite(knots).all():
        return None
    curve, results = DistanceCurve(knots[0], knots[1], 0.0), (checking, slice(near.shape[1]))
    errors = np.abs(curve(x[results], metric) - metrics.from_euclidean(y[results], metric))
    return curve._replace(error=float(np.quantile(errors, COVERED)))
