"""Draws rows, options and a history of changes, and holds each stated recall against float64.

tests/recall/test_histories.py runs a few seeds, and benchmarks/honesty.py many.
"""

import warnings
from typing import NamedTuple

import numpy as np
import oracles

import lowdim

N_QUERIES = 600
KINDS = ("plain", "clusters", "repeats", "noisy repeats", "sorted by topic")
CHANGES = ("grow", "remove", "replace", "add again", "compact")


class Statement(NamedTuple):
    story: str
    stated: lowdim.Estimate
    fresh: float  # The mean recall of fresh queries, and 3.3 of its standard errors.
    error: float

    def holds(self):
        return self.stated.low - self.error <= self.fresh <= self.stated.high + self.error


def clustered(rng, n, d=32, n_clusters=30, spread=1.0):
    """Rows near flat clusters, and each one's cluster."""
    centres, spans = rng.normal(size=(n_clusters, d)), rng.normal(size=(n_clusters, 10, d)) / 3
    labels = rng.integers(n_clusters, size=n)
    X = spread * centres[labels] + np.einsum("ij,ijk->ik", rng.normal(size=(n, 10)), spans[labels])
    return (X + 0.1 * rng.normal(size=(n, d))).astype("f4"), labels


def fresh_recalls(found, X, Q, metric="euclidean", tie=1e-12):
    """For each query. A row within the share ``tie`` of the last true neighbour counts."""
    table, k = oracles.values(X, Q, metric), found.shape[1]
    last = np.partition(table, k - 1)[:, k - 1 : k]
    return (np.take_along_axis(table, found, 1) <= last + tie * abs(last)).mean(axis=1)


def statements(seed, n=6500, n_changes=4):
    """What `compress` states, and what `recall()` does after each change."""
    rng = np.random.default_rng(seed)
    kind, metric = KINDS[seed % len(KINDS)], rng.choice(["euclidean", "cosine", "inner_product"])
    k, recall, graph = int(rng.choice([1, 2, 10])), float(rng.choice([0.8, 0.9])), seed % 2 == 0
    X, labels = clustered(rng, 6 * n + N_QUERIES, spread=0 if kind == "plain" else 1)
    Q, X, labels = X[:N_QUERIES], X[N_QUERIES:], labels[N_QUERIES:]
    if "repeats" in kind:
        X = np.repeat(X, rng.integers(2, 7), axis=0)[: len(X)]
        X += np.float32(1e-6 * ("noisy" in kind)) * rng.normal(size=X.shape).astype("f4")
    elif kind == "sorted by topic":
        X[: 2 * n] = X[np.argsort(labels[: 2 * n], kind="stable")]
    options = {"recall": recall, "n_neighbors": k, "metric": str(metric), "graph": graph}
    codes = lowdim.compress(X[:n], ids=range(n), seed=seed, **options).codes
    held, n_used, story = np.arange(n), n, f"{seed}: {kind}, {options}"

    def statement():
        found = np.searchsorted(held, codes.ids_of(codes.search(Q, k)[1]))
        recalls = fresh_recalls(found, X[held], Q, metric, 1e-5 if "noisy" in kind else 1e-12)
        return Statement(story, codes.recall(), recalls.mean(), 3.3 * recalls.std() / len(Q) ** 0.5)

    if kind == "sorted by topic":  # The queries are like the rows only once all topics are there.
        changes = ["second half", *rng.choice(CHANGES, n_changes - 1)]
    else:
        changes = list(rng.choice(CHANGES, n_changes))
        yield statement()
    for change in changes:
        some = np.sort(rng.choice(held, int(len(held) * rng.uniform(0.1, 0.6)), replace=False))
        new = np.arange(n_used, min(len(X), n_used + (n if change == "second half" else len(some))))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            if change in ("remove", "replace"):
                codes.remove(codes.rows_of(some))
                held = np.setdiff1d(held, some)
            if change in ("grow", "replace", "second half"):
                for part in np.array_split(new, 5):
                    codes.add(X[part], ids=part)
                held, n_used = np.append(held, new), n_used + len(new)
            elif change == "add again":
                codes.add(X[some], ids=some)
            elif change == "compact":
                codes.compact()
        story += f", {change}"
        yield statement()
