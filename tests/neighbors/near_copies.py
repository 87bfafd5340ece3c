"""Rows with near-duplicates, each pair finder, and the rule for dropping rows by brute force."""

import math

import numpy as np

from lowdim.coding.centering import centering_for
from lowdim.neighbors.finders import base, scan
from lowdim.neighbors.finders.hashing import SignHashing, Sweep
from lowdim.neighbors.finders.in_memory import GridJoin, TileJoin, TreeJoin
from lowdim.search import signatures
from lowdim.search.radius import RadiusQuery, gathered


def sample_of(rows, radius, seed=0):
    return base.PairSample(rows, radius, np.arange(rows.n_rows), None, seed)


def prepared_width(rows):
    return rows.prepared(np.arange(1)).shape[1]


def sign_hashing(sample, recall, short_share=0.05, angle=None):
    X = sample.rows.take(np.arange(sample.rows.n_rows))
    centering = centering_for(X, sample.rows.metric)
    lengths = np.ldexp(centering.split(X).lengths, centering.exponent)
    least = np.quantile(lengths, short_share)
    bands = signatures.bands_for(angle or 2 * math.asin(sample.radius / 2 / least), recall, 8)
    return SignHashing(sample, centering, bands, lengths < least)


def all_pairs(finder):
    places = np.arange(finder.rows.n_rows)
    return gathered(finder.pairs(places, RadiusQuery.of(places)))


FINDERS = {
    "scan": scan.ScanJoin,
    "sparse scan": scan.ScanJoin,
    "strips": lambda sample: scan.StripJoin(sample, np.eye(prepared_width(sample.rows))[0], 0.0),
    "sweep": Sweep,
    "signs": lambda sample: sign_hashing(sample, 1 - 1e-9),
    "tiles": TileJoin,
    "sparse tiles": TileJoin,
    "tree": TreeJoin,
    "grid": lambda sample: GridJoin(sample, 1 - 1e-7),
}


def clustered(rng, n=700, d=40):
    """Lone rows, copies, a tight cluster, a loose one, and a chain of small steps."""
    X = rng.normal(size=(n, d))
    X[:30] = X[30]
    X[100:250] = X[100] + 0.02 * rng.normal(size=(150, d))
    X[250:400] = X[250] + 0.13 * rng.normal(size=(150, d))
    X[400:460] = X[400] + np.cumsum(0.1 * rng.normal(size=(60, d)), axis=0)
    X[460:463] = 0
    return X[rng.permutation(n)].astype(np.float32)


RADII = [("euclidean", 1.0), ("cosine", 0.012)]


def walk(rng, n, d, step):
    """Rows that drift by about ``step`` each, as the frames of a video do."""
    return np.cumsum(rng.normal(size=(n, d)) * step / math.sqrt(d), axis=0).astype(np.float32)


def kept_by_brute_force(table, radius):
    stays = np.zeros(len(table), bool)
    for row in range(len(table)):
        stays[row] = not (table[row, stays] <= radius).any()
    return stays


def nearest_kept(table, stays):
    """Each row itself if it stays, or else the first of the nearest earlier rows that do."""
    among = np.where(np.tri(len(table), k=-1, dtype=bool) & stays, table, np.inf)
    return np.where(stays, np.arange(len(table)), among.round(12).argmin(axis=1))
