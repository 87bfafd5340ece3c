"""The learned strategy: scan all pairs, fit the worst, and repeat, at ever smaller dimensions.

This has the aim of NuMax (Hegde, Sankaranarayanan, Yin and Baraniuk, 2015), with gradient steps in
place of its semidefinite program. Each dimension is solved on the training rows first. A copy then
takes in the withheld rows, so that these never touch the map that the next dimension starts from.
"""

import math
from typing import NamedTuple

import numpy as np

from lowdim._core.rows import Array
from lowdim._core.sparse import multiply
from lowdim.auditing.sampling import uniform_subsets
from lowdim.auditing.tally import Tally
from lowdim.shrinking.fitting import EMPTY_POOL, Pool, fit, narrowed, pairs_a_round, pool_ratios
from lowdim.shrinking.random_search import best_share
from lowdim.shrinking.spaces import Space
from lowdim.shrinking.state import State, Trial

_BUDGET = 1.2e13  # Multiply-adds after which no further dimension is begun.
# With few rows for each feature, a map has the freedom to mend many pairs, and scans are cheap. So
# the search is bolder: these pairs of values go with the first and the second number of rows.
_ROWS_A_FEATURE = (6, 20)
_FIRST_SHARES = (0.3, 1.0)  # The first dimension, over the least at which a hybrid keeps a sample.
_EASY_STEPS = (0.58, 0.8)  # The next dimension over the best, if that took few rounds.
_HARD_STEP, _FEW_ROUNDS = 0.85, 3
_RESOLUTION = 0.12  # The search ends when a dimension this close below the best has failed.
_FIRST_RESOLUTION = 0.2  # The same, for the rough search that gives the first dimension.
_MOST_ROUNDS = 12  # Of a scan and a fit, at one dimension.
_SAFE_SHARE = 0.75  # Pairs within this share of the band's width do not enter the pool.
_N_SAMPLED, _LEAST_RANK = 20_000, 10  # Pairs that show where the worst begin; the fewest beyond.
_HOPELESS = 0.02  # The share of its own pool that a fit may leave outside.


class _Solution(NamedTuple):
    weights: Array
    pool: Pool
    trial: Trial
    tally: Tally
    n_rounds: int


def search_learned(state: State, space: Space) -> None:
    end, learner = state.work + _BUDGET, _Learner(state, space)
    rows_a_feature = state.n_train / max(1, space.features.shape[1])
    first_share, easy_step = (
        float(np.interp(rows_a_feature, _ROWS_A_FEATURE, each))
        for each in (_FIRST_SHARES, _EASY_STEPS)
    )
    k = int(first_share * _hybrid_dimension(state, space))
    failed, pool, wider = 0, EMPTY_POOL, None
    while state.k - failed > max(1, _RESOLUTION * state.k) and state.work < end:
        k = max(failed + 1, min(k, state.k - 1))
        trained = solved = learner.solve(learner.start(k, wider), pool, withheld=False)
        if trained is not None:
            pool, holdout = trained.pool, state.holdout(trained.trial)
            solved = learner.solve(trained.weights, pool, withheld=True, known=trained)
        if trained and solved and state.offer(solved.trial, solved.tally, holdout):
            wider, step = (
                trained.weights,
                easy_step if trained.n_rounds <= _FEW_ROUNDS else _HARD_STEP,
            )
        else:
            failed = k
        k = int(math.sqrt(failed * state.k) + 0.5) if failed else int(step * state.k)


def _hybrid_dimension(state: State, space: Space) -> int:
    """About the least at which a hybrid map keeps a sample. It leaves few of all pairs to mend."""
    failed, passed = 0, state.k
    while passed - failed > max(1, _FIRST_RESOLUTION * passed):
        k = (failed + passed) // 2
        failed, passed = (failed, k) if best_share(state, space, k)[1] < 1 else (k, passed)
    return passed


class _Learner:
    """Solves one dimension at a time."""

    def __init__(self, state: State, space: Space) -> None:
        self._state, self._space, self._keep = state, space, pairs_a_round(state)
        pairs = uniform_subsets(state.n_train, 2, _N_SAMPLED, state.seed)
        self._sample = EMPTY_POOL.extended(state, pairs)

    def start(self, k: int, wider: Array | None) -> Array:
        """The leading directions of a wider solution's images; or if there is none, a hybrid."""
        state, space = self._state, self._space
        if wider is None:
            return space.hybrid(k, round(best_share(state, space, k)[0] * k), state.seed)
        Y = multiply(space.features[: state.n_train], wider).astype(np.float64)
        Y -= Y.mean(axis=0)
        weights = wider @ np.linalg.eigh(Y.T @ Y)[1][:, -k:].astype(wider.dtype)
        ratios = self._sampled_ratios(weights)
        typical = float(np.median(ratios)) if ratios.size else 0
        return space.blinded(weights / math.sqrt(typical or 1))

    def _sampled_ratios(self, weights: Array) -> Array:
        Y = multiply(self._space.features, weights)
        return pool_ratios(Y, *np.divmod(self._sample.codes, len(Y)), self._sample.squares)

    def solve(
        self, weights: Array, pool: Pool, *, withheld: bool, known: _Solution | None = None
    ) -> _Solution | None:
        """Alternate scans and fits until a scan finds no pair outside, or hope is gone.

        If the training rows' scan under these weights is ``known``, the first scan adds to it.
        """
        state = self._state
        for n_rounds in range(_MOST_ROUNDS):
            if known is not None and not n_rounds:
                trial, tally = known.trial, state.scan(known.trial, known.tally, training=False)
            else:
                trial = state.trial(self._space.lift(weights, "learned"))
                tally = Tally(state.band, self._keep, safe_band=self._safe_band(weights))
                state.scan(trial, tally, withheld=withheld)
            if not tally.n_outside:
                return _Solution(weights, pool, trial, tally, n_rounds)
            pool = pool.extended(state, tally.rows)
            weights, pool, share_outside = fit(state, self._space, weights, pool)
            if share_outside > _HOPELESS:
                break
        return None

    def _safe_band(self, weights: Array) -> tuple[float, float]:
        """The ratios that need not enter the pool: the safe ones, and all but about the worst.

        A scan that had to find the worst by itself would compute many that it later drops.
        """
        low, high = narrowed(self._state.band, _SAFE_SHARE)
        ratios = np.sort(self._sampled_ratios(weights))
        rank = max(
            _LEAST_RANK, len(ratios) * self._keep // max(1, math.comb(self._state.n_train, 2))
        )
        if 2 * rank >= len(ratios):
            return low, high
        return min(low, float(ratios[rank])), max(high, float(ratios[-rank]))
