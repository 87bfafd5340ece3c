"""The learned strategy: scan all pairs, fit the worst, and repeat, at ever smaller dimensions.

This has the aim of NuMax (Hegde, Sankaranarayanan, Yin and Baraniuk, 2015), with gradient steps in
place of its semidefinite program. Each dimension is solved on the training rows first. A copy is
then fitted to the withheld rows too, so that they never affect the start of the next dimension.
"""

import math
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import uniform_subsets
from lowdim._core.arrays.sparse import multiply
from lowdim.auditing.tally import RatioTally
from lowdim.shrinking.fitting import (
    EMPTY_POOL,
    PairPool,
    fit,
    narrowed,
    pairs_per_round,
    pool_ratios,
)
from lowdim.shrinking.random_search import best_share
from lowdim.shrinking.spaces import FeatureSpace
from lowdim.shrinking.state import CandidateMap, ShrinkSearch

_BUDGET = 1.2e13  # Multiply-adds after which no further dimension is begun.
# With few rows for each feature, a map is free to fix many pairs and scans are cheap, so the search
# is bolder. The next two settings are interpolated between these numbers of rows per feature.
_ROWS_A_FEATURE = (6, 20)
_FIRST_SHARES = (0.3, 1.0)  # The first dimension tried, as a fraction of `_hybrid_dimension`.
_EASY_STEPS = (0.58, 0.8)  # The next dimension, as a fraction of one solved in few rounds.
_HARD_STEP, _FEW_ROUNDS = 0.85, 3  # The same fraction after more rounds than these.
_RESOLUTION = 0.12  # The search ends when a dimension this close below the best has failed.
_FIRST_RESOLUTION = 0.2  # The same, for the rough search that gives the first dimension.
_MOST_ROUNDS = 12  # Of a scan and a fit, at one dimension.
_SAFE_SHARE = 0.75  # Pairs within this share of the band's width do not enter the pool.
_N_SAMPLED = 20_000  # Pairs from which the cut-off for the worst ratios is estimated.
_LEAST_RANK = 10  # At least this many of those lie beyond each cut-off.
_HOPELESS = 0.02  # A dimension is given up if a fit leaves more of its pool outside the band.


class _FittedWeights(NamedTuple):
    weights: Array
    pool: PairPool
    trial: CandidateMap
    tally: RatioTally
    n_rounds: int


def search_learned(state: ShrinkSearch, space: FeatureSpace) -> None:
    end, learner = state.work + _BUDGET, _WeightLearner(state, space)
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
            wider = trained.weights
            step = easy_step if trained.n_rounds <= _FEW_ROUNDS else _HARD_STEP
        else:
            failed = k
        k = int(math.sqrt(failed * state.k) + 0.5) if failed else int(step * state.k)


def _hybrid_dimension(state: ShrinkSearch, space: FeatureSpace) -> int:
    """About the least dimension at which a hybrid map keeps a sample of rows within eps."""
    failed, passed = 0, state.k
    while passed - failed > max(1, _FIRST_RESOLUTION * passed):
        k = (failed + passed) // 2
        failed, passed = (failed, k) if best_share(state, space, k)[1] < 1 else (k, passed)
    return passed


class _WeightLearner:
    """Solves one dimension at a time."""

    def __init__(self, state: ShrinkSearch, space: FeatureSpace) -> None:
        self._state, self._space, self._keep = state, space, pairs_per_round(state)
        pairs = uniform_subsets(state.n_train, 2, _N_SAMPLED, state.seed)
        self._sample = EMPTY_POOL.extended(state, pairs)

    def start(self, k: int, wider: Array | None) -> Array:
        """First weights: the PCA of a ``wider`` solution's output, or without one, a hybrid map."""
        state, space = self._state, self._space
        if wider is None:
            return space.hybrid(k, round(best_share(state, space, k)[0] * k), state.seed)
        Y = multiply(space.features[: state.n_train], wider).astype(np.float64)
        Y -= Y.mean(axis=0)
        weights = wider @ np.linalg.eigh(Y.T @ Y)[1][:, -k:].astype(wider.dtype)
        ratios = self._sampled_ratios(weights)
        typical = float(np.median(ratios)) if ratios.size else 0
        return space.hide_withheld(weights / math.sqrt(typical or 1))

    def _sampled_ratios(self, weights: Array) -> Array:
        Y = multiply(self._space.features, weights)
        return pool_ratios(Y, *np.divmod(self._sample.codes, len(Y)), self._sample.squares)

    def solve(
        self, weights: Array, pool: PairPool, *, withheld: bool, known: _FittedWeights | None = None
    ) -> _FittedWeights | None:
        """Alternate scans and fits until a scan finds no pair outside, or the fits stop helping.

        If the training rows' scan under these weights is ``known``, the first scan adds to it.
        """
        state = self._state
        for n_rounds in range(_MOST_ROUNDS):
            if known is not None and not n_rounds:
                trial, tally = known.trial, state.scan(known.trial, known.tally, training=False)
            else:
                trial = state.trial(self._space.lift(weights, "learned"))
                tally = RatioTally(state.band, self._keep, safe_band=self._safe_band(weights))
                state.scan(trial, tally, withheld=withheld)
            if not tally.n_outside:
                return _FittedWeights(weights, pool, trial, tally, n_rounds)
            pool = pool.extended(state, tally.rows)
            weights, pool, share_outside = fit(state, self._space, weights, pool)
            if share_outside > _HOPELESS:
                break
        return None

    def _safe_band(self, weights: Array) -> tuple[float, float]:
        """The range of ratios that a scan need not collect, estimated from a sample of pairs.

        Without it, a scan would compute many ratios exactly, and later drop them for worse ones.
        """
        low, high = narrowed(self._state.band, _SAFE_SHARE)
        ratios = np.sort(self._sampled_ratios(weights))
        rank = max(
            _LEAST_RANK, len(ratios) * self._keep // max(1, math.comb(self._state.n_train, 2))
        )
        if 2 * rank >= len(ratios):
            return low, high
        return min(low, float(ratios[rank])), max(high, float(ratios[-rank]))
