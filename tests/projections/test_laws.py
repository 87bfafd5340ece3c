"""Each method follows the law that its plans use, and the same checks reject wrong methods."""

import math

import numpy as np
import pytest
from scipy import stats
from tails import (
    SIZES,
    WIDE_SIZES,
    dimension_for,
    excess,
    hard_wide_vectors,
    planned_law,
    squared_lengths,
)

import lowdim
from lowdim.projections import block_hadamard, hadamard

# 250 exceedances are expected. A true method passes 312 by chance once in 15,000, so of the 110
# vectors tried, some one would with a chance below 1%.
SEEDS = range(25_000)


@pytest.mark.parametrize("d", SIZES)
@pytest.mark.parametrize("method", ["hadamard", "sparse"])
def test_calibrated_methods_keep_their_tail(method, d):
    k = dimension_for(method, d)
    lengths = squared_lengths(method, d, k, SEEDS)
    assert excess(lengths, planned_law(method, d, k), 0.01).max() <= 1.25
    np.testing.assert_allclose(lengths.mean(axis=0, dtype=float), 1, atol=5 * (2 / k / 25e3) ** 0.5)


@pytest.mark.parametrize("d", WIDE_SIZES)
def test_the_fold_keeps_its_tail_for_vectors_that_span_blocks(d):
    """500 exceedances are expected, and a true method passes 600 once in 400,000."""
    k = dimension_for("block_hadamard", d)
    lengths = squared_lengths("block_hadamard", d, k, SEEDS[:5000])
    assert excess(lengths, planned_law("block_hadamard", d, k), 0.1).max() <= 1.2
    np.testing.assert_allclose(lengths.mean(axis=0, dtype=float), 1, atol=5 * (2 / k / 5e3) ** 0.5)


def test_a_fold_of_whole_blocks_into_one_slot_is_rejected(monkeypatch):
    monkeypatch.setattr(block_hadamard, "folded_width", lambda k: 4096)
    vectors, lengths = hard_wide_vectors(37_000)[1], []
    for seed in SEEDS[:2000]:
        slot = lowdim.projection(37_000, 4096, method="block_hadamard", seed=seed).transform(
            vectors
        )
        image = lowdim.projection(8 * 4096, 4096, seed=seed).transform(
            np.pad(slot, ((0, 0), (0, 7 * 4096)))
        )
        lengths.append(np.square(image).sum(axis=1))
    assert excess(np.array(lengths), planned_law("block_hadamard", 37_000, 4096), 0.1).max() > 1.2


@pytest.mark.parametrize("rounds", [1, 2])
def test_too_few_rounds_are_rejected(rounds, monkeypatch):
    monkeypatch.setattr(hadamard, "n_rounds", lambda d: rounds)
    lengths = squared_lengths("hadamard", 768, 96, SEEDS)
    assert excess(lengths, planned_law("hadamard", 768, 96), 0.01).max() > 1.25


def test_too_few_nonzeros_are_rejected():
    lengths = squared_lengths("sparse", 768, 96, SEEDS[:5000], n_nonzeros=1)
    assert excess(lengths, planned_law("sparse", 768, 96), 0.01).max() > 2


@pytest.mark.parametrize("method", ["gaussian", "orthonormal"])
def test_exact_laws(method):
    lengths = squared_lengths(method, 70, 35, SEEDS[:3000])
    other = "orthonormal" if method == "gaussian" else "gaussian"
    for sample in lengths.T:  # A false alarm has chance 11 in 10,000.
        assert stats.kstest(sample, planned_law(method, 70, 35).cdf).pvalue > 1e-4
        assert stats.kstest(sample, planned_law(other, 70, 35).cdf).pvalue < 1e-4
        assert stats.kstest(1.05 * sample, planned_law(method, 70, 35).cdf).pvalue < 1e-4


def test_signs_fail_no_more_often_than_planned():
    planned = lowdim.plan(2, n_components=96, delta=0.2, method="rademacher")
    lengths = squared_lengths("rademacher", 100, 96, SEEDS[:2000])
    assert (abs(lengths - 1) > planned.eps).mean(axis=0).max() <= 0.2
    assert (abs(1.3 * lengths - 1) > planned.eps).mean(axis=0).max() > 0.2


@pytest.mark.parametrize("n", [100, 10**6, 10**12])
@pytest.mark.parametrize("eps", [0.05, 0.2, 0.5])
def test_sparsity_suffices_for_one_hot_rows_by_their_exact_law(n, eps):
    k = lowdim.plan(n, eps=eps, method="sparse").n_components

    def failure(s):
        # In each block two columns collide, with equal or opposite signs, or do not.
        law = np.ones(1)
        for length in map(len, np.array_split(np.arange(k), s)):
            law = np.convolve(law, [0.5 / length, 1 - 1 / length, 0.5 / length])
        return math.comb(n, 2) * law[abs(np.arange(-s, s + 1)) > eps * s].sum()

    assert failure(lowdim.projection(1, k, method="sparse").n_nonzeros) <= 0.01 < failure(1)
