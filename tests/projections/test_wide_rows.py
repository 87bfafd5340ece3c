"""Rows of very many values: the fold of block_hadamard, rows in parts, and dense CountSketch."""

import tracemalloc

import ml_dtypes
import numpy as np
import oracles
import pytest
from oracles import METHODS, assert_close
from scipy import sparse

import lowdim
from lowdim._core.running import threads
from lowdim.sklearn import RandomProjection


def folding(d, k=50, seed=3):
    return lowdim.projection(d, k, method="block_hadamard", seed=seed)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("d", "k"), [(4096, 7), (4097, 512), (8192, 513), (8193, 513), (70_000, 2000), (200_003, 40)]
)
def test_the_fold_is_as_defined(isa, d, k, dtype, rng):
    X = rng.normal(size=(3, d)).astype(dtype)
    assert_close(
        folding(d, k, 2**64 - 5).transform(X), oracles.transform("block_hadamard", X, k, 2**64 - 5)
    )


def test_neither_threads_nor_other_rows_change_a_byte(rng):
    X, made = rng.normal(size=(5, 1_300_000)).astype("f4"), folding(1_300_000)
    with threads.limit(1):
        alone = [made.transform(row) for row in X]
    np.testing.assert_array_equal(made.transform(X), alone)
    np.testing.assert_array_equal(made.transform(X[2]), alone[2])


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", "f8", "i1", "?", "i8"])
def test_any_type_and_layout_is_folded(dtype, rng):
    X, made = rng.integers(-3, 3, (4, 9000)).astype(dtype), folding(9000)
    expected = X.astype(float) @ made.matrix().T
    for layout in (X, np.asfortranarray(X), X[::-1, ::-1].copy()[::-1, ::-1]):
        assert_close(made.transform(layout), expected)
    assert_close(made.transform(sparse.csr_array(X.astype("f4"))), expected)


def test_the_inverse_of_a_fold_is_the_shortest_preimage(rng):
    made, Y = folding(13_000, 600), rng.normal(size=(3, 600)) * [[1e-20], [0], [1]]
    expected = np.linalg.lstsq(made.matrix(), Y.T, rcond=None)[0].T
    for row, shortest in zip(made.inverse_transform(Y), expected, strict=True):
        assert_close(row, shortest, 10_000)


def test_no_table_grows_with_the_width():
    X = np.ones((1, 20_000_000), np.float16)
    tracemalloc.start()
    folding(X.shape[1], 4096).transform_parts({"a": X[:, :7], "b": X[:, 7:]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["f4", "f2", ml_dtypes.bfloat16, "f8"])
def test_parts_give_the_bytes_of_the_joined_row(method, dtype, rng):
    shapes = [(3,), (50, 100), (0,), (), (4093,), (2, 3, 1500)]
    parts = {
        f"p{at}": rng.normal(size=(4, *shape)).astype(dtype) for at, shape in enumerate(shapes)
    }
    parts["p1"], parts["p3"] = parts["p1"].swapaxes(1, 2), parts["p3"].astype("f4")
    parts["p4"] *= np.array(1e-6, dtype)  # In float16 these are subnormal.
    flat = [each.reshape(4, each[0].size) for each in parts.values()]
    joined = np.hstack([each.astype("f8" if dtype == "f8" else "f4") for each in flat])
    made = lowdim.projection(joined.shape[1], 20, method=method)
    for given in (parts, list(parts.values())):
        result = made.transform_parts(given)
        assert result.dtype == joined.dtype
        np.testing.assert_array_equal(result, made.transform(joined))


def test_every_float16_is_read_as_numpy_reads_it(isa):
    X = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(-1, 1024)
    X = np.tile(X[np.isfinite(X).all(axis=1)], 5)
    np.testing.assert_array_equal(
        folding(5120).transform(X), folding(5120).transform(X.astype("f4"))
    )


@pytest.mark.parametrize("dtype", ["f2", "f4", ml_dtypes.bfloat16])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_value_is_named_with_its_part(dtype, value):
    parts = {"weight": np.zeros((3, 9000), dtype), "bias": np.zeros((3, 5), dtype)}
    parts["bias"][2, 4] = value
    with pytest.raises(ValueError, match=rf"(?i)parts\['bias'\] has {value} at row 2, column 4"):
        folding(9005).transform_parts(parts)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (np.ones((2, 9000)), "a list or a dict of arrays, got ndarray"),
        ([], "0 values a row, but 9,000"),
        ([np.ones((2, 8999))], "8,999 values a row, but 9,000"),
        ([np.ones((2, 8000)), np.ones((3, 1000))], r"parts\[1\] has 3 rows, but parts\[0\] has 2"),
        ({"frozen": None}, r"parts\['frozen'\] must have the shape .* got None"),
        ([sparse.eye(9000)], "is sparse"),
        ([np.full((2, 9000), "1")], "must hold real numbers"),
        ([np.full((1, 9000), 3e38, "f4")], "overflows float32"),
    ],
)
def test_bad_parts(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        folding(9000).transform_parts(parts)


def test_it_serves_reduce_the_command_and_scikit_learn(run, rng):
    X = rng.normal(size=(12, 300_000)).astype("f4")
    np.save("x.npy", X)
    usual, result = (lowdim.reduce(X, eps=0.5, method=m) for m in ("auto", "block_hadamard"))
    assert usual.projection.method == "hadamard" and "block_hadamard is several" in str(usual)
    assert result.evidence == "verified" and "several times" not in str(result)
    assert run("reduce x.npy y.npy --eps 0.5 --method block_hadamard").code == 0
    fitted = RandomProjection(eps=0.5, method="block_hadamard", random_state=0).fit(X)
    for Y in (np.load("y.npy"), lowdim.load("y.lowdim").transform(X), fitted.transform(X)):
        np.testing.assert_array_equal(Y, result.embedding)
    assert "several times" not in str(lowdim.plan(12, 100_000, eps=0.5))


@pytest.mark.parametrize("n_nonzeros", [1, 3, None])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i1"])
@pytest.mark.parametrize("n", [3, 16, 37])
def test_dense_rows_get_the_sums_of_sparse_ones(isa, n, dtype, n_nonzeros, rng):
    X = (20 * rng.normal(size=(n, 333))).astype(dtype)
    made = lowdim.projection(333, 50, method="sparse", n_nonzeros=n_nonzeros)
    expected = made.transform(sparse.csr_array(X))
    assert_close(expected, X @ oracles.columns("sparse", np.arange(333), 50, 0, n_nonzeros))
    for layout in (X, np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2]):
        np.testing.assert_array_equal(made.transform(layout), expected)
