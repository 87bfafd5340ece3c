"""`reduce`: plan a dimension, project, check pairs, and try another seed if one fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lowdim import projections
from lowdim._core import checks, distortion, randomness
from lowdim._core.arrays.frames import column_names
from lowdim._core.arrays.rows import Array, Rows, as_rows, is_sparse, most_entries, packed
from lowdim._core.arrays.sources import ArraySource
from lowdim._core.errors import GuaranteeError
from lowdim._core.estimate import Estimate
from lowdim._core.results import Result, bound_text, plain
from lowdim._core.running import progress
from lowdim.auditing.checking import AuditSettings, checked_settings
from lowdim.auditing.neighbors import USUAL_QUERIES, NeighborCheck, checked_neighbors
from lowdim.auditing.result import Audit
from lowdim.distances.points import Points
from lowdim.planning import ROTATIONS, Plan, compress_hint, plan, speed_hint
from lowdim.projections.base import (
    Adjustments,
    Projection,
    ResultOverflowError,
    adjusted,
    project_rows,
)
from lowdim.projections.block_hadamard import BLOCK
from lowdim.projections.hadamard import FEWEST_FEATURES
from lowdim.recall.estimates import recall_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRIES = 10  # Maps drawn before giving up.
_ROUNDING_EPS = 1e-3  # A full rotation is planned at eps = 0, which no rounded numbers meet.
_ROUNDING_SHARE = 0.01  # The fraction of eps by which rounding may move a guaranteed ratio.
_BUTTERFLY_UNITS = 12  # The hadamard method's greatest rounding error, in unit roundoffs.


@dataclass(frozen=True, eq=False)
class Reduction(Result):
    """Smaller vectors, the map that made them, and what is known about their distances.

    Attributes
    ----------
    embedding : ndarray
        The rows after projecting. `to_dict` gives its shape and dtype only.
    projection : Projection
        Applies the same map to other rows.
    plan : Plan
        The dimension that holds for any data. `shrink` goes below it.
    audit : Audit or None
        The check of these rows, unless it was turned off.
    evidence : str
        ``"verified"`` if every pair was checked, else the plan's evidence.
    n_tries : int
        How many maps were checked.
    notes : tuple of str
        Anything unusual that was done, such as a switch to float64.
    holdout : Audit or None
        From `shrink`: the check of held-out rows, before the map was fitted to them.
    recall : Estimate or None
        The fraction of each row's ``n_neighbors`` nearest rows that is kept, if it was measured.
    n_neighbors : int or None
    resolution : float or None
        Unless every pair was checked, nothing is promised of two rows that are closer than this
        share of the longer one's length, since rounding can move them outside ``eps``.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> print(lowdim.reduce(np.eye(100, 2000), eps=0.3))
    100 rows: 2,000 -> 421 dimensions by hadamard (seed 0)
    Guarantee: all squared distances within 1 ± 0.3 (verified)
    Checked all 4,950 pairs among 100 rows: none outside eps = 0.3
    Worst distortion 0.2188, at rows 37 and 57; ratios of squared distances run from 0.782 to 1.219
    """

    embedding: Array = field(repr=False)
    projection: Projection
    plan: Plan
    audit: Audit | None
    evidence: str
    n_tries: int
    notes: tuple[str, ...]
    holdout: Audit | None = None
    recall: Estimate | None = None
    n_neighbors: int | None = None
    resolution: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data that is valid JSON.

        Returns
        -------
        dict
            Of ``embedding``, it holds the shape and dtype only.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> lowdim.reduce(np.eye(100, 2000), eps=0.3).to_dict()["embedding"]
        {'shape': [100, 421], 'dtype': 'float64'}
        """
        rest = {each.name: plain(getattr(self, each.name)) for each in fields(Reduction)[1:]}
        return {"embedding": self._described_embedding(), **rest}

    def plot(self) -> "Figure":
        """Draw the audit, as `Audit.plot` does.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> lowdim.reduce(np.eye(100, 2000), eps=0.3).plot().savefig("ratios.png")
        """
        if self.audit is None:
            raise ValueError("there is nothing to plot, since verify='none' checked no pair")
        return self.audit.plot()

    def _described_embedding(self) -> dict[str, Any]:
        return {"shape": list(self.embedding.shape), "dtype": self.embedding.dtype.name}

    def __str__(self) -> str:
        projection, planned = self.projection, self.plan
        guarantee = (
            f"Guarantee: all {distortion.quantity(planned.preserve, planned.squared)} within "
            f"1 ± {bound_text(planned.eps or _ROUNDING_EPS)}"
        )
        if self.evidence != "verified":
            guarantee += f", except with probability {planned.delta:g}"
        tries = f", {self.n_tries} maps tried" if self.n_tries > 1 else ""
        lines = [
            f"{planned.n_points:,} rows: {projection.n_features:,} -> {projection.n_components:,} "
            f"dimensions by {projection.method} (seed {projection.seed}{tries})",
            f"{guarantee} ({self.evidence})",
            str(self.audit or "Nothing was checked"),
        ]
        if self.resolution is not None:
            what = "triangles thinner" if planned.preserve == "areas" else "pairs closer"
            origin = "length" if projection.origin is None else "distance from the map's origin"
            lines.insert(
                2,
                f"Not covered: {what} than {bound_text(self.resolution, 2)} times their rows' "
                f"{origin}, such as near-copies, which rounding can move outside",
            )
        if self.recall is not None and self.n_neighbors is not None:
            n_queries = min(planned.n_points, USUAL_QUERIES)
            lines.append(recall_line(self.recall, self.n_neighbors, "euclidean", n_queries))
        if self.holdout is not None and self.holdout.n_pairs:
            new = self.holdout
            lines.append(
                f"New rows are not covered: among {new.n_points:,} withheld rows, "
                f"{new.n_violations:,} of {new.n_pairs:,} pairs were outside, with ratios from "
                f"{new.min_ratio:.3g} to {new.max_ratio:.3g}"
            )
        faster = speed_hint(planned) if projection.method == planned.method else None
        notes = filter(None, [*self.notes, compress_hint(planned, projection.n_components), faster])
        return "\n".join([*lines, *(f"Note: {note}" for note in notes)])


class MapOutcome(NamedTuple):
    """What one map gave, however the rows are stored."""

    embedding: Array | None  # None if it was written to a file as it was computed.
    dtype: np.dtype[Any]
    audit: Audit | None
    rows: Callable[[Array], Rows]  # Fetches original rows that the audit names.
    n_terms: int  # The most values that a row has.


class AcceptedMap(NamedTuple):
    """The map that passed, and how it was arrived at."""

    projection: Projection
    attempt: MapOutcome
    evidence: str
    n_tries: int
    notes: tuple[str, ...]
    resolution: float | None


def reduce(
    X: Any,
    *,
    eps: float | None = None,
    n_components: int | None = None,
    delta: float = 0.01,
    method: str = "auto",
    verify: str | int = "auto",
    squared: bool = True,
    seed: int = 0,
    preserve: str = "distances",
    n_neighbors: int | None = None,
) -> Reduction:
    """Project the rows of ``X`` to a planned dimension, and check their distances.

    If a checked pair is outside ``eps``, the next seed is tried, ten at most. If rounding put it
    there, the result is computed in float64 instead, and ``notes`` says so.

    Parameters
    ----------
    X : array, data frame or sparse matrix
        A vector a row.
    eps : float, optional
        Every ratio of distances, after over before, is to lie within 1 ± eps.
    n_components : int, optional
        The dimension after projecting, in place of ``eps``. With neither, ``eps`` is 0.1.
    delta : float
        The allowed probability that any pair falls outside 1 ± eps, before the check.
    method : str
        ``"auto"``, or a method of `projection`.
        ``"auto"`` is hadamard for dense rows and rademacher for sparse ones, unless that would
        not make them smaller.
    verify : "auto", "all", "none" or int
        Which pairs to check, as ``pairs`` in `audit`.
    squared : bool
        Whether ``eps`` bounds squared or plain distances.
    seed : int
        Of the first map tried.
    preserve : {"distances", "areas"}
        With ``"areas"``, ``eps`` bounds the area of every triangle.
    n_neighbors : int, optional
        Also measure the recall of this many nearest rows, as `audit_neighbors` does. Distances
        within ``eps`` do not guarantee the order of neighbours.

    Returns
    -------
    Reduction
        With the smaller rows in ``embedding``, and the map for new rows in ``projection``.

    Raises
    ------
    GuaranteeError
        If no map kept every checked pair within ``eps``.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> result = lowdim.reduce(np.eye(100, 2000), eps=0.3)
    >>> result.embedding.shape, result.evidence
    ((100, 421), 'verified')
    """
    names, X = column_names(X), as_rows(X)
    planned = plan_for(
        X.shape,
        is_sparse(X),
        eps=eps,
        n_components=n_components,
        delta=delta,
        method=method,
        squared=squared,
        preserve=preserve,
    )
    neighbors = neighbor_check(n_neighbors, X.shape[0], seed)
    result = reduce_rows(X, planned, check_for(planned, verify, seed), names)
    return with_recall(result, X, neighbors)


def neighbor_check(n_neighbors: int | None, n_rows: int, seed: int) -> NeighborCheck | None:
    """The measurement that a user's ``n_neighbors`` asks for, if any."""
    if n_neighbors is None:
        return None
    check = checked_neighbors(n_neighbors, "euclidean", USUAL_QUERIES, seed)
    check.require_rows(n_rows)
    return check


def with_recall(result: Reduction, X: Rows, check: NeighborCheck | None) -> Reduction:
    if check is None:
        return result
    recall = check.run(ArraySource(X), ArraySource(result.embedding, "the result"))
    return replace(result, recall=recall, n_neighbors=check.n_neighbors)


def reduce_rows(
    X: Rows, planned: Plan, check: AuditSettings, names: tuple[str, ...] | None
) -> Reduction:
    """`reduce` on checked arguments."""
    x = None if check.pairs == "none" else Points(X)

    def attempt(projection: Projection) -> MapOutcome:
        with progress.stage("Projecting"):
            Y = project_rows(projection, X)
        rotates = planned.method in ROTATIONS and planned.n_components == planned.n_features
        isometry = partial(project_rows, projection) if rotates else None
        audit = None if x is None else check.run(x, Points(Y, "Y"), isometry)
        return MapOutcome(Y, Y.dtype, audit, X.__getitem__, most_entries(X))

    projection, last, evidence, n_tries, notes, resolution = search(planned, check, names, attempt)
    assert last.embedding is not None
    return Reduction(
        last.embedding,
        projection,
        planned,
        last.audit,
        evidence,
        n_tries,
        notes,
        resolution=resolution,
    )


def plan_for(shape: tuple[int, int], sparse: bool, *, method: str = "auto", **options: Any) -> Plan:
    """The plan for data of this shape. It never has more columns than they do."""
    n, d = shape
    if n == 0:
        raise ValueError(f"there are no rows to reduce: the shape is {shape}")
    by_dimension = options.get("n_components") is not None
    if by_dimension:
        checks.count("n_components", options["n_components"], maximum=d)
    elif options.get("eps") is None:
        options["eps"] = 0.1
    if method == "auto" and sparse:
        signs = "gaussian" if options.get("preserve") == "areas" else "rademacher"
        planned = plan(n, d, method=signs, **options)
        if planned.n_components < d:
            return planned
    planned = plan(n, d, method=method, **options)
    if planned.n_components >= d and not by_dimension and planned.method not in ROTATIONS:
        raise ValueError(planned.note)
    return planned


def check_for(planned: Plan, verify: object, seed: int) -> AuditSettings:
    """The check that a plan's result must pass."""
    eps = planned.eps or _ROUNDING_EPS
    return checked_settings(eps, verify, planned.squared, seed, planned.preserve, "verify")


def search(
    planned: Plan,
    check: AuditSettings,
    names: tuple[str, ...] | None,
    attempt: Callable[[Projection], MapOutcome],
) -> AcceptedMap:
    """Try maps until one passes its audit."""
    assert planned.n_features is not None
    repairs: Adjustments = {"feature_names": names}
    notes = [planned.note] if planned.note else []
    n_tries, best = 1, np.inf
    while True:
        drawn = projections.projection(
            planned.n_features,
            planned.n_components,
            method=planned.method,
            seed=randomness.next_seed(check.seed, n_tries - 1),
        )
        projection = adjusted(drawn, **repairs)
        try:
            outcome = attempt(projection)
        except ResultOverflowError:
            if projection.float64:
                raise
            repairs["float64"] = True
            notes.append("the result overflowed float32, so it is float64")
            continue
        audit = outcome.audit
        if audit is None or not audit.n_violations:
            evidence, resolution = "verified", None
            if not (audit and audit.exhaustive):
                evidence, resolution = planned.evidence, _resolution(planned, outcome)
            return AcceptedMap(projection, outcome, evidence, n_tries, tuple(notes), resolution)
        spoiled = _spoiled_by_rounding(projection, check, audit, outcome.rows)
        if spoiled is not None:
            notes.append(_repair(repairs, outcome.dtype, spoiled, outcome.rows))
            continue
        best = min(best, audit.eps)
        if n_tries == MOST_TRIES:
            raise GuaranteeError(
                f"none of {n_tries} {planned.method} maps to {planned.n_components:,} dimensions "
                f"kept eps = {planned.eps:.4g} (the best kept {best:.4g}); lower delta or raise eps"
            )
        n_tries += 1
        del outcome  # Its embedding would double the memory of the next try.


def _resolution(planned: Plan, outcome: MapOutcome) -> float:
    """The distance, relative to the rows' length, beyond which rounding hardly moves a ratio.

    A projected row is off by a few unit roundoffs times its length: the errors of a sum add up as a
    random walk, and the Hadamard transform's sums are short. Two such errors e, at the distance r,
    move a ratio of squares by up to about 4e/r. Tests compare the constants with measured errors.
    """
    assert planned.n_features is not None
    by_butterflies = planned.method == "hadamard" and planned.n_features >= FEWEST_FEATURES
    units = _BUTTERFLY_UNITS if by_butterflies else _BUTTERFLY_UNITS + math.sqrt(outcome.n_terms)
    if planned.method == "block_hadamard" and planned.n_features >= FEWEST_FEATURES:
        units = 2 * _BUTTERFLY_UNITS + math.sqrt(outcome.n_terms / BLOCK)  # A slot sums blocks.
    error = units * float(np.finfo(outcome.dtype).eps) / 2
    if not planned.eps:  # A full rotation leaves all of the checked eps to rounding.
        return 4 * error / _ROUNDING_EPS
    return 4 * error / (_ROUNDING_SHARE * planned.eps)


def _spoiled_by_rounding(
    projection: Projection, check: AuditSettings, audit: Audit, rows: Callable[[Array], Rows]
) -> tuple[int, ...] | None:
    """A pair that failed only through rounding: projecting its difference gives a good ratio."""
    linear = adjusted(projection, origin=None)
    for pair in audit.worst_pairs[: audit.n_violations]:
        points = rows(np.array(pair)).astype(np.float64)
        moved = points - points[np.zeros(len(pair), int)]
        again = check._replace(pairs="all").run(Points(moved), Points(project_rows(linear, moved)))
        if not again.n_violations:
            return pair
    return None


def _repair(
    repairs: Adjustments,
    dtype: np.dtype[Any],
    pair: tuple[int, ...],
    rows: Callable[[Array], Rows],
) -> str:
    """Add the next remedy for rounding to ``repairs``, and say what it is."""
    cause = (
        f"rows {', '.join(map(str, pair))} are so close, for their size, that rounding to {dtype}"
    )
    widened, repairs["float64"] = "float64" in repairs, True
    if dtype == np.float32 and not widened:
        return f"{cause} moved them outside eps, so the result is float64"
    origin = rows(np.array(pair[:1]))
    if "origin" in repairs or (is_sparse(origin) and origin.shape[1] > 2**24):
        raise GuaranteeError(
            f"{cause} moves them outside eps, whatever the seed; remove the near-duplicates"
        )
    repairs["origin"] = packed(origin.toarray() if is_sparse(origin) else origin, np.float64)[0]
    return f"{cause} moved them outside eps, so row {pair[0]} is subtracted before projecting"
