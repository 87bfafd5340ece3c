"""Draw the figures in docs/images with the library: python -m tools.figures [NAME ...]"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import lowdim
from benchmarks.datasets import Data
from lowdim import theory


def concentration(axes: Any) -> None:
    for k in (10, 100, 1000):
        vectors = theory.random_unit_vectors(4000, 5000, seed=k)
        ratios = np.square(lowdim.projection(5000, k).transform(vectors)).sum(axis=1)
        grid = np.linspace(0, 2, 400)
        axes.hist(ratios, np.linspace(0, 2, 121), density=True, alpha=0.55, label=f"k = {k:,}")
        axes.plot(grid, stats.beta(k / 2, (5000 - k) / 2, scale=5000 / k).pdf(grid), "k", lw=0.8)
    axes.set(xlabel="squared length after over before", ylabel="density")


def sampling(axes: Any) -> None:
    X = np.eye(2000)
    images = {
        "keep every 4th coordinate": 2 * X[:, ::4],
        "hadamard": lowdim.projection(2000, 500).transform(X),
    }
    for name, Y in images.items():
        axes.stairs(*lowdim.audit(X, Y).histogram, fill=True, alpha=0.75, label=name)
    axes.set(xlabel="ratio of squared distances", ylabel="pairs", yscale="log", ylim=(1, 1e8))


def union(axes: Any) -> None:
    k = np.arange(10, 7000, 10)
    for n in (2, 100, 10**4, 10**6):
        axes.plot(k, np.minimum(1, math.comb(n, 2) * theory.chi2_tail(k, 0.2)), label=f"n = {n:,}")
    axes.plot([0, 4300], [0.01, 0.01], ":", color="gray", label="delta = 0.01")
    axes.set(xlabel="dimensions", ylabel="bound on the chance that any pair fails")
    axes.set(yscale="log", ylim=(1e-6, 2))


def limits(axes: Any) -> None:
    k = np.arange(10, 1500, 10)
    axes.plot(k, theory.chi2_tail_bound(k, 0.2), label="textbook bound")
    axes.plot(k, theory.chi2_tail(k, 0.2), label="gaussian")
    axes.plot(k, theory.beta_tail(2000, k, 0.2), label="orthonormal")
    axes.plot(k, theory.optimal_failure_probability(2000, k, 0.2), "k:", label="the best possible")
    axes.set(xlabel="dimensions, from 2,000", ylabel="chance that one pair fails")
    axes.set(yscale="log", ylim=(1e-12, 2))


def shrink(axes: Any) -> None:
    X = Data(Path("data")).load("fashion")[:4000]
    for strategy in ("random", "hybrid", "learned"):
        found = [lowdim.shrink(X, eps=eps, strategy=strategy) for eps in (0.1, 0.15, 0.2, 0.3, 0.4)]
        sizes = [each.projection.n_components for each in found]
        axes.plot(sizes, [each.audit.eps for each in found], "o-", label=strategy)
    centred = X - X.mean(axis=0, dtype=float)
    scores, sizes = centred @ np.linalg.svd(centred, full_matrices=False)[2].T, range(160, 640, 40)
    audits = [lowdim.audit(X, scores[:, :k]) for k in sizes]
    spreads = [(a.max_ratio - a.min_ratio) / (a.max_ratio + a.min_ratio) for a in audits]
    axes.plot(sizes, spreads, "k.--", label="PCA, at its best scale")
    axes.set(xlabel="dimensions, from 784", ylabel="verified eps", xlim=0, ylim=(0, 0.45))


if __name__ == "__main__":
    if "choices" in (sys.argv[1:] or ["choices"]):
        choices = lowdim.compare(Data(Path("data")).split("minilm")[0])
        choices.plot().savefig("docs/images/choices.png", dpi=110)
    for draw in (concentration, sampling, union, limits, shrink):
        if draw.__name__ in (sys.argv[1:] or [draw.__name__]):
            figure = Figure(figsize=(6, 3.4), layout="constrained")
            draw(figure.subplots())
            figure.axes[0].spines[["top", "right"]].set_visible(False)
            figure.axes[0].legend(frameon=False)
            figure.savefig(f"docs/images/{draw.__name__}.png", dpi=110)
