"""Each kernel against its NumPy twin, on every instruction set."""

import os
import subprocess
import sys

import numpy as np
import oracles
import pytest
from oracles import METHODS, assert_close
from scipy import sparse

import lowdim
from lowdim import _native
from lowdim._core import randomness
from lowdim._core.running import threads
from lowdim.distances.points import Points
from lowdim.projections import columns, gaussian

DTYPES = (np.float32, np.float64)


def around(*sizes):
    return [size + step for size in sizes for step in (-1, 0, 1)]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # The known answers published with Random123.
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_the_twin_of_the_generator_is_philox(counter, key, expected):
    assert oracles.philox(counter, key).tolist() == expected


@pytest.mark.parametrize("seed", [0, 2**32 + 5, 2**64 - 1])
def test_generator(isa, seed):
    for index in (0, 7, 2**40 + 3):
        for count in (1, *around(4, 8, 32, 64)):
            drawn = randomness.words(seed, randomness.Stream.SPARSE, index, count)
            np.testing.assert_array_equal(drawn, oracles.words(seed, 2, [index], count)[0])


def test_normals(isa):
    for count in (1, *around(4, 8, 16), 2000):
        drawn = randomness.normals(9, randomness.Stream.GAUSSIAN, np.arange(50), count)
        assert_close(drawn, oracles.normals(9, np.arange(50), count), 8)


@pytest.mark.parametrize("dtype", DTYPES)
def test_hadamard_at_every_size(isa, dtype, rng):
    edges = around(*(int(2**p * share) for p in range(8, 14) for share in (1, 1.25, 1.5)))
    for d in (*range(1, 150), *edges, 1000, 2**16 + 17):
        X = rng.normal(size=(3, d)).astype(dtype)
        for k in {d, 1 + d // 3}:
            made = lowdim.projection(d, k, seed=d)
            assert_close(made.transform(X), oracles.transform("hadamard", X, k, d), 64)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["gaussian", "rademacher", "sparse"])
def test_sparse_rows_at_every_size(isa, method, dtype, rng):
    lengths = (0, 1, 2, *around(64, 128), 200)
    X = np.array([rng.normal(size=200) * (rng.permutation(200) < n) for n in lengths], dtype)
    for k in (*range(1, 20), *around(32, 64, 128, 256, 512, 1024, 2048)):
        made, expected = (
            lowdim.projection(200, k, method=method),
            oracles.transform(method, X, k, 0),
        )
        assert_close(made.transform(sparse.csr_array(X)), expected)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_dense_rows_in_blocks(isa, method, dtype, rng, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK_VALUES", 64)
    monkeypatch.setattr(gaussian, "_MOST_STORED", 64)
    for d in (*range(1, 20), *around(64)):
        k = (d + 1) // 2
        for n in (1, 8, 9, 300):
            X = rng.normal(size=(n, d)).astype(dtype)
            made, expected = (
                lowdim.projection(d, k, method=method),
                oracles.transform(method, X, k, 0),
            )
            size = np.abs(X).max() * 64 * np.finfo(dtype).eps
            np.testing.assert_allclose(made.transform(X), expected, 0, size)
            np.testing.assert_allclose(made.transform(sparse.csr_array(X)), expected, 0, size)


@pytest.mark.parametrize("n_nonzeros", [1, 7, 33, 100])
def test_chosen_sparsity(isa, n_nonzeros):
    matrix = lowdim.projection(40, 100, method="sparse", n_nonzeros=n_nonzeros).matrix()
    assert_close(matrix.T, oracles.columns("sparse", np.arange(40), 100, 0, n_nonzeros))
    assert (np.count_nonzero(matrix, axis=0) == n_nonzeros).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_tiles_hold_the_truth_within_their_bound(isa, container, dtype, rng):
    for d in (*range(1, 36), *around(64, 2048, 4096)):
        X = (rng.normal(size=(7, d)) * (rng.random((7, d)) < 0.7) + 5 * (d % 2)).astype(dtype)
        points = Points(container(X))
        truth = ((X[:, None].astype(float) - X) ** 2).sum(axis=2)
        i, j = np.indices(truth.shape).reshape(2, -1)
        np.testing.assert_allclose(points.squares(i, j).roots() ** 2, truth.ravel(), 1e-13)
        for precision in DTYPES:
            tile = points.tile(slice(0, 3), slice(1, 7), precision)
            norms = tile.row_norms[:, None].astype(float) + tile.col_norms
            error = norms - 2 * tile.gram - truth[:3, 1:] / 4.0**points.exponent
            assert (abs(error) <= tile.slack * norms + tile.floor).all()
            assert tile.slack < 5000 * np.finfo(precision).eps


@pytest.mark.parametrize("dtype", DTYPES)
def test_sift(isa, dtype, rng):
    for n in (*range(1, 20), *around(32, 64, 128)):
        tiles = [
            (*(rng.random(shape).astype(dtype) for shape in ((5, n), 5, n)), 0.01, 1e-4)
            for _ in range(2)
        ]
        (x, x_error), (y, y_error) = (
            (r[:, None] + c - 2 * g, (r[:, None] + c) * slack + floor)
            for g, r, c, slack, floor in tiles
        )
        low, high = np.maximum(y - y_error, 0) / (x + x_error), (y + y_error) / (x - x_error)
        outside = (high < 0.5) | (low > 2)
        pending = (rng.random((5, n)) < 0.9).astype(np.uint8)
        settled = (pending == 1) & (x > 2 * x_error) & (low >= 0.1) & (high <= 9)
        settled &= outside | ((low >= 0.5) & (high <= 2))
        expected, tallies = pending & ~settled, np.zeros((1, _native.N_BINS + 2), np.int64)
        _native.sift(*tiles, (0.1, 9.0), (0.5, 2.0), pending, tallies)
        np.testing.assert_array_equal(pending, expected)
        bins = (y / x)[settled].astype(np.float32).view(np.int32) >> _native.BIN_SHIFT
        np.testing.assert_array_equal(tallies[0, :-2], np.bincount(bins, minlength=_native.N_BINS))
        assert tallies[0, -2] == (settled & outside).sum()


@pytest.mark.parametrize("method", ["gaussian", "rademacher", "hadamard", "sparse"])
def test_any_number_of_threads_gives_the_same_bytes(isa, method, rng, monkeypatch):
    X = sparse.random(1500, 1100, 0.05, "csr", np.float32, rng)
    X = X.toarray() if method == "hadamard" else X
    results = set()
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        results.add(lowdim.projection(1100, 700, method=method).transform(X).tobytes())
    assert len(results) == 1


def test_threads_keep_to_the_environment(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2, 3}, raising=False)
    for value, expected in (("", 4), ("1", 1), ("3,2", 3), ("64", 4), ("many", 4), ("0", 4)):
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert threads.count() == expected
    with threads.limit(2):
        assert threads.count() == 2


@pytest.mark.subprocess
@pytest.mark.parametrize(("name", "expected"), [("baseline", "baseline\n"), ("mmx", "is 'mmx'")])
def test_the_environment_forces_a_target(name, expected):
    code = "from lowdim import _native; print(_native.isa())"
    environment = {**os.environ, "LOWDIM_ISA": name}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert expected in done.stdout + done.stderr


@pytest.mark.parametrize("d", [64, 100, 384, 1000, 1536, 2048, 2049])
def test_hadamard_gives_a_row_the_same_bytes_alone_and_in_a_batch(isa, d, rng):
    X, made = rng.normal(size=(37, d)).astype(np.float32), lowdim.projection(d, d // 3, seed=d)
    Y = made.transform(X)
    assert_close(Y, oracles.transform("hadamard", X, d // 3, d), 64)
    np.testing.assert_array_equal(Y, [made.transform(row) for row in X])
    X[3, d - 1] = np.inf
    with pytest.raises(ValueError, match="inf at row 3"):
        made.transform(X)


@pytest.mark.parametrize("k", [1, 255, 513, 2100])
def test_rademacher_on_rows_of_every_length_that_share_columns(isa, k, rng):
    X = rng.normal(size=(150, 300)).astype(np.float32)
    X[rng.random(X.shape) * 150 >= np.arange(150)[:, None]] = 0
    made = lowdim.projection(300, k, method="rademacher", seed=5)
    Y = made.transform(sparse.csr_array(X))
    assert_close(Y, oracles.transform("rademacher", X, k, 5), 64)
    np.testing.assert_array_equal(Y[-2:], made.transform(sparse.csr_array(X[-2:])))
