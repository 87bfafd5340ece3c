"""Check what a map did to the distances among given rows.

`audit` turns its arguments into `checking.AuditSettings`, which choose between all pairs (`scan`,
or `areas` for triangles) and a sample (`sampling`). Either way the ratios of distances go into a
`tally.RatioTally`, which `result.summarise` turns into the `Audit` that users see.
`neighbors` measures how many nearest neighbours a map keeps, instead.
"""

from typing import Any

from lowdim._core.arrays.pairing import computed_together
from lowdim._core.arrays.rows import as_rows
from lowdim.auditing.checking import checked_settings
from lowdim.auditing.result import Audit
from lowdim.distances.points import Points


def audit(
    X: Any,
    Y: Any,
    *,
    eps: float | None = None,
    pairs: str | int = "auto",
    squared: bool = True,
    seed: int = 0,
    preserve: str = "distances",
) -> Audit:
    """Compare the distances among the rows of ``Y`` with those among the rows of ``X``.

    Parameters
    ----------
    X, Y : array, data frame or sparse matrix
        The same points before and after. ``Y`` may come from any tool.
    eps : float, optional
        Count the pairs whose ratio is outside 1 ± eps.
    pairs : "auto", "all" or int
        ``"auto"`` checks all pairs if that takes at most 4e12 multiply-adds, and otherwise draws
        200,000. A number draws that many uniformly and adds near neighbours; if it is at least
        half of all pairs, all are checked.
    squared : bool
        Whether ratios and ``eps`` are of squared or plain distances.
    seed : int
        For the sample.
    preserve : {"distances", "areas"}
        With ``"areas"``, compare the areas of triangles; ``pairs`` then counts triangles.

    Returns
    -------
    Audit
        Pairs outside ``eps`` are no error: ``n_violations`` counts them.

    Examples
    --------
    >>> import lowdim
    >>> result = lowdim.audit([[0, 0], [3, 4], [6, 0]], [[0], [4], [6]], eps=0.5)
    >>> result.min_ratio, result.max_ratio, result.worst_pair, result.n_violations
    (0.16, 1.0, (1, 2), 1)
    """
    check = checked_settings(eps, pairs, squared, seed, preserve)
    X, Y = computed_together(X, Y)
    X, Y = as_rows(X), as_rows(Y, "Y")
    if X.shape[0] != Y.shape[0]:
        raise ValueError(f"X has {X.shape[0]:,} rows but Y has {Y.shape[0]:,}; they must match")
    return check.run(Points(X), Points(Y, "Y"))
