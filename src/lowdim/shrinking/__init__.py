"""Search for the least dimension at which a linear map keeps every pair of given rows.

A pair's "ratio" is its squared distance after the map over that before, and the "band" is the
range of ratios that eps allows. A "scan" checks the ratios of all pairs.

`shrink` starts from the map of `reduce`, and `state.ShrinkSearch` holds the best verified map.
`random_search` tries random and hybrid maps, in the coordinates that `spaces` provides. `learning`
alternates scans with `fitting`, which takes `lbfgs` steps on the worst pairs.
"""

import math
import time
from dataclasses import replace
from typing import Any

from lowdim._core import checks
from lowdim._core.arrays.frames import column_names
from lowdim._core.arrays.rows import Rows, as_rows, is_sparse
from lowdim.auditing.scan import scan_work
from lowdim.distances.points import Points
from lowdim.projections import projection
from lowdim.reducing import Reduction, check_for, neighbor_check, plan_for, reduce_rows, with_recall
from lowdim.shrinking.learning import search_learned
from lowdim.shrinking.random_search import best_share, search_hybrid, search_random
from lowdim.shrinking.spaces import space_for
from lowdim.shrinking.state import OutOfTimeError, ShrinkSearch

STRATEGIES = ("random", "hybrid", "learned")
MOST_WORK = 1e13  # Multiply-adds for one check of all pairs. A search makes some twenty.
_CANNOT_WIN = 1.25  # If a hybrid map's ratios spread this many bands wide, no other seed will fit.


def shrink(
    X: Any,
    *,
    eps: float,
    strategy: str = "learned",
    time_limit: float | None = None,
    squared: bool = True,
    seed: int = 0,
    n_neighbors: int | None = None,
) -> Reduction:
    """Find a linear map to as few dimensions as it can, with every pair of ``X`` checked.

    The guarantee covers these rows only. ``holdout`` in the result shows how the map did on rows
    that it had not been fitted to; for a guarantee on new rows, use `reduce`.

    Parameters
    ----------
    X : array, data frame or sparse matrix
        A vector a row.
    eps : float
        Every ratio of distances, after over before, is to lie within 1 ± eps.
    strategy : {"learned", "hybrid", "random"}
        Fit the matrix by gradient steps; or use PCA plus a random projection of the rest; or try
        random projections. Each also runs the later ones, unless a sample shows that they lose.
    time_limit : float, optional
        Seconds after which the best map so far is returned. The first map is always checked in
        full, and a step under way is finished. Without a limit the search ends by itself, with the
        same result for the same seed.
    squared : bool
        Whether ``eps`` bounds squared or plain distances.
    seed : int
        Of the maps that are drawn, and of the choice of rows to withhold.
    n_neighbors : int, optional
        As in `reduce`.

    Returns
    -------
    Reduction
        With the smaller rows in ``embedding``. Its ``plan`` is the one that holds for any data.

    Raises
    ------
    GuaranteeError
        If the search has no map to start from, because `reduce` finds none.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> flat = rng.normal(size=(100, 5)) @ rng.normal(size=(5, 300))
    >>> result = lowdim.shrink(flat, eps=0.1)
    >>> result.embedding.shape, result.evidence
    ((100, 5), 'verified')
    """
    names, X = column_names(X), as_rows(X)
    neighbors = neighbor_check(n_neighbors, X.shape[0], seed)
    result = shrink_rows(X, names, eps, strategy, time_limit, squared, seed)
    return with_recall(result, X, neighbors)


def require_checkable(shape: tuple[int, int], cost: float, eps: float, squared: bool) -> None:
    """Refuse data whose pairs, at ``cost`` each before projecting, are too many to check."""
    k = plan_for(shape, False, eps=eps, squared=squared).n_components
    if (work := scan_work(shape[0], cost + k)) > MOST_WORK:
        raise ValueError(
            f"shrink checks all {math.comb(shape[0], 2):,} pairs many times, and one check would "
            f"take {work:.1e} multiply-adds, above its limit of {MOST_WORK:.0e}; use reduce, whose "
            "guarantee needs no check, or shrink a sample of the rows"
        )


def shrink_rows(
    X: Rows,
    names: tuple[str, ...] | None,
    eps: float,
    strategy: str,
    time_limit: float | None,
    squared: bool,
    seed: int,
    *,
    stop_on: tuple[type[BaseException], ...] = (),
) -> Reduction:
    """`shrink` on checked rows. An exception in ``stop_on`` ends the search as a timeout does."""
    eps, seed = checks.fraction("eps", eps), checks.seed(seed)
    checks.choice("strategy", strategy, STRATEGIES)
    allowed = math.inf if time_limit is None else checks.positive("time_limit", time_limit)
    deadline = time.monotonic() + allowed
    require_checkable(X.shape, Points(X).cost() if is_sparse(X) else X.shape[1], eps, squared)
    planned = plan_for(X.shape, is_sparse(X), eps=eps, squared=squared)
    start = reduce_rows(X, planned, check_for(planned, "all", seed), names)
    notes = tuple(note for note in start.notes if note != planned.note)
    state = ShrinkSearch(X, start, seed, deadline)
    try:
        _search(state, strategy)
    except OutOfTimeError:
        notes += (
            f"stopped at the time limit of {time_limit:g} s; more time may find fewer dimensions",
        )
    except stop_on:
        notes += ("interrupted; more time may find fewer dimensions",)
    return replace(state.best, n_tries=state.n_tries, notes=notes)


def _search(state: ShrinkSearch, strategy: str) -> None:
    assert state.best.audit is not None
    if not state.best.audit.n_pairs:  # All rows are the same, so any map will do.
        state.verify(projection(state.X.shape[1], 1, method="rademacher", seed=state.seed), None)
        return
    if strategy == "random":
        search_random(state)
        return
    space = space_for(state, state.n_train)
    exact = space.exact()
    if exact is not None and exact.size:
        trained = space.hybrid(exact.shape[1], len(space.energies), state.seed)
        holdout = state.holdout(state.trial(space.lift(trained, "hybrid")))
        state.verify(space.lift(exact, "hybrid"), holdout)
    by_rank = state.k
    if strategy == "learned":
        search_learned(state, space)
        # The simpler strategies need full scans, so they get those only if they could win.
        if state.k == 1 or best_share(state, space, state.k - 1)[1] > _CANNOT_WIN:
            return
    search_hybrid(state, space, min(by_rank, search_random(state)))
