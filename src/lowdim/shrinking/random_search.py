"""The random and hybrid strategies: draw maps, and search for the least dimension that passes.

Only the quotient of the extreme ratios matters, because a factor then centres them in the band.
Hybrid keeps leading principal directions exactly and projects the rest at random, which is the
idea of ADAGIO (Błasiok and Tsourakakis, 2016).

A search runs on the training rows alone, and its map is measured on the withheld ones. If those
break it, a second search on all rows starts from its dimension.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.sparse import multiply
from lowdim.auditing.tally import RatioTally
from lowdim.distances.points import Points
from lowdim.projections import projection
from lowdim.projections.base import Projection, adjusted
from lowdim.shrinking.spaces import FeatureSpace, space_for
from lowdim.shrinking.state import CandidateMap, ShrinkSearch

_BUDGET = 6e12  # Multiply-adds for the scans of one strategy.
_FEWEST_PROBES, _MOST_PROBES = 3, 24
_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)  # Fractions of a hybrid's dimensions to give to PCA.
# The first dimension that each strategy probes, as a share of the best so far.
_FIRST_RANDOM, _FIRST_HYBRID = 0.88, 0.6
_SPLIT_ROWS = 2000  # Rows on which the _SHARES are compared.
_HOPELESS_SPREAD = 1.1  # A scan is abandoned once its `_spread` is above this.


Draw: TypeAlias = Callable[[int, int], Projection]  # From a dimension and a seed.


class _PassingMap(NamedTuple):
    trial: CandidateMap
    tally: RatioTally


def search_random(state: ShrinkSearch) -> int:
    """Returns the least dimension that it verified, or that of the first map."""
    d, method = state.X.shape[1], state.best.plan.method

    def draw(k: int, seed: int) -> Projection:
        return projection(d, k, method=method, seed=seed)

    return _search(state, draw, lambda: draw, state.first_k, _FIRST_RANDOM)


def search_hybrid(state: ShrinkSearch, space: FeatureSpace, to_beat: int) -> None:
    shares: dict[int, float] = {}

    def drawing_in(own: FeatureSpace) -> Draw:
        def draw(k: int, seed: int) -> Projection:
            step = round(3 * math.log2(k))  # Dimensions within about 25% reuse one PCA share.
            if step not in shares:
                shares[step] = best_share(state, space, k)[0]
            return own.lift(own.hybrid(k, round(shares[step] * k), seed), "hybrid")

        return draw

    def on_all_rows() -> Draw:
        return drawing_in(space if space.n_fitted == state.x.n else space_for(state, state.x.n))

    _search(state, drawing_in(space), on_all_rows, to_beat, _FIRST_HYBRID)


def best_share(state: ShrinkSearch, space: FeatureSpace, k: int) -> tuple[float, float]:
    """The best fraction of ``k`` to give to PCA, and its `_spread`, on some training rows."""
    n = min(state.n_train, _SPLIT_ROWS)

    @cache
    def spread_at(place: int) -> float:
        state.spend(n * k * float(n + space.features.shape[1]))
        weights = space.hybrid(k, round(_SHARES[place] * k), state.seed)
        return _spread(state, state.scan_first(Points(multiply(space.features[:n], weights))))

    best = len(_SHARES) // 2
    for step in (1, -1):
        while 0 <= best + step < len(_SHARES) and spread_at(best + step) < spread_at(best):
            best += step
    return _SHARES[best], spread_at(best)


def _search(
    state: ShrinkSearch,
    draw: Draw,
    on_all_rows: Callable[[], Draw],
    to_beat: int,
    first_share: float,
) -> int:
    passed = _probe(state, draw, to_beat, int(first_share * to_beat), withheld=False)
    if not passed:
        return to_beat
    trial, tally = passed[-1]
    holdout = state.holdout(trial, _gain(state, tally))
    state.scan(trial, tally, training=False)
    if _spread(state, tally) < 1:
        passed = passed[-1:]
    elif state.n_train < state.x.n:
        passed = _probe(state, on_all_rows(), to_beat, trial.projection.n_components, withheld=True)
    for trial, tally in reversed(passed):
        if state.verify(adjusted(trial.projection, gain=_gain(state, tally)), holdout):
            return trial.projection.n_components
    return to_beat


def _probe(
    state: ShrinkSearch, draw: Draw, least: int, k: int, *, withheld: bool
) -> list[_PassingMap]:
    """Try dimensions below ``least``, from ``k``. Returns the last two maps that passed."""
    n_probes = int(np.clip(_BUDGET / (state.scan_work(least) or 1), _FEWEST_PROBES, _MOST_PROBES))
    spreads: dict[int, float] = {}
    passed: list[_PassingMap] = []
    k = max(1, k)
    for probe in range(n_probes):
        if k >= least:
            break
        trial = state.trial(draw(k, randomness.next_seed(state.seed, probe)))
        tally = state.scan(
            trial,
            RatioTally(state.band),
            withheld=withheld,
            give_up=lambda so_far: _spread(state, so_far) > _HOPELESS_SPREAD,
        )
        spreads[k] = min(spreads.get(k, math.inf), _spread(state, tally))
        if spreads[k] < 1:
            least, passed = k, [*passed[-1:], _PassingMap(trial, tally)]
        k = _next_dimension(spreads, least, state.X.shape[1])
    return passed


def _next_dimension(spreads: dict[int, float], least: int, d: int) -> int:
    """The next k to try, below ``least``: where the spread reaches 1, if it is a power of k."""
    failed = max((k for k, spread in spreads.items() if spread >= 1 and k < least), default=0)
    if failed >= least - max(1, least // 100):
        return max(1, least - max(1, least // 100))  # Only luck can help now: try other seeds.
    logs = {k: math.log(np.clip(spread, 0.1, 10)) for k, spread in spreads.items()}
    if failed and least in logs:
        part = np.clip((logs[failed] + 0.01) / (logs[failed] - logs[least]), 0.2, 0.8)
        guess = failed * (least / failed) ** part
    else:
        known = failed or least
        slope = 0.5 / max(0.1, 1 - known / d)  # That of the Beta law.
        guess = known * math.exp(np.clip((logs[known] + 0.02) / slope, -0.7, 0.7))
    return max(1, min(least - 1, max(failed + 1, round(guess))))


def _spread(state: ShrinkSearch, tally: RatioTally) -> float:
    """The width of the ratios over that of the band, on a log scale. Below 1 they can fit."""
    if not tally.ratios.size:
        return 0.0
    low, high = tally.ratios[[0, -1]]
    spread = math.log(high / low) + 1e-5 if low > 0 else math.inf  # Rescaling will round again.
    return spread / math.log(state.band[1] / state.band[0])


def _gain(state: ShrinkSearch, tally: RatioTally) -> float:
    """The factor that puts the extreme ratios evenly about 1."""
    if not tally.ratios.size:
        return 1.0
    ends = tally.ratios[[0, -1]]
    return math.sqrt(2 / ends.sum()) if state.squared else float(2 / np.sqrt(ends).sum())
