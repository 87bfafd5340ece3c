"""Dask collections that are paired row by row come from one computation."""

import itertools

import dask
import dask.array as da
import dask.bag
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray

import lowdim
import lowdim.dask
from lowdim._core.arrays import pairing
from lowdim.sklearn import NeighborsTransformer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 4000
ROTATION = lowdim.projection(8, 8, method="orthonormal")  # It keeps every distance.


def restless():
    """A function that gives its rows in another order at each call."""
    seeds = itertools.count()

    def permuted(part):
        order = np.random.default_rng(next(seeds)).permutation(len(part))
        return part.iloc[order] if hasattr(part, "iloc") else part[order]

    return permuted


@pytest.fixture(params=["merge", "shuffle", "function"])
def unordered(request, rng):
    """The weight ``w`` is 1 where the key ``k`` is 0, and otherwise 0."""
    i = rng.permutation(N)
    a = dd.from_pandas(pd.DataFrame({"i": np.arange(N), "k": np.arange(N) % 2, "one": 1}), 8)
    if request.param == "merge":
        return a.merge(dd.from_pandas(pd.DataFrame({"i": i, "w": 1 - i % 2}), 8))
    a = a.assign(w=1 - a.k)
    return a.shuffle("i") if request.param == "shuffle" else a.map_partitions(restless(), meta=a)


@pytest.mark.parametrize(
    "columns",
    [
        lambda m: (m.k, m.w),
        lambda m: (m.k.astype(str), m.w * m.one),
        lambda m: (m[m.one > 0].k, m[m.one > 0].w),
        lambda m: (m.map_partitions(lambda part: part[["k"]]).k, m.w),
    ],
)
def test_keys_keep_their_weights(unordered, columns):
    assert lowdim.dask.sketch(*columns(unordered)).f2().value == (N / 2) ** 2


def test_keys_keep_their_weights_in_memory(unordered):
    sketch = lowdim.F2Sketch()
    sketch.update(unordered.k, unordered.w)
    assert sketch.f2().value == (N / 2) ** 2


def test_arrays_and_bags_keep_their_weights():
    permuted, numbers = restless(), da.arange(N, chunks=500)
    keys = numbers.map_blocks(permuted, dtype=int) % 2
    bag = dask.bag.range(N, 4).map_partitions(lambda part: permuted(np.array(part) % 2).tolist())
    for pair in (keys, 1 - keys), (keys, (1 - keys).rechunk(300)), (bag, bag.map(lambda k: 1 - k)):
        assert lowdim.dask.sketch(*pair).f2().value == (N / 2) ** 2


@pytest.fixture
def parquet(tmp_path):
    table = pd.DataFrame({"k": np.arange(N) % 2, "w": 1.0, "z": 2.0, "text": "unread"})
    for name in "ab":
        dd.from_pandas(table, 12).to_parquet(tmp_path / name)
    return dd.read_parquet(tmp_path / "a"), dd.read_parquet(tmp_path / "b")


def test_parquet_columns_that_dask_would_partition_differently(parquet):
    r, other = parquet
    assert len(r.k.to_delayed()) != len((r.w * r.z).to_delayed())
    for weights in r.w * r.z, other.w * other.z:
        assert lowdim.dask.sketch(r.k, weights).f2().value == 2 * N**2


def test_only_the_paired_columns_are_read(parquet, tmp_path):
    for file in (tmp_path / "a").iterdir():
        pd.read_parquet(file).drop(columns="text").to_parquet(file)
    r = parquet[0]
    with pytest.raises(Exception, match="text"):
        r.compute()
    assert lowdim.dask.sketch(r.k, r.w * r.z).f2().value == 2 * N**2


@pytest.fixture
def frame(rng):
    return dd.from_pandas(pd.DataFrame(rng.normal(size=(120, 8)), columns=list("abcdefgh")), 4)


@pytest.fixture(params=["shuffle", "function", "array"])
def points(request, frame):
    if request.param == "array":
        return da.from_array(frame.compute().to_numpy(), (30, 8)).map_blocks(
            restless(), dtype=float
        )
    if request.param == "shuffle":
        return frame.shuffle("a")
    return frame.map_partitions(restless(), meta=frame)


@pytest.mark.parametrize("after", [ROTATION.transform, lambda X: -X], ids=["projected", "negated"])
def test_an_audit_pairs_each_row_with_its_own_image(points, after):
    for audit, pairs in itertools.product([lowdim.dask.audit, lowdim.audit], ["all", 300]):
        assert audit(points, after(points), eps=0.01, pairs=pairs).n_violations == 0
    assert lowdim.audit_neighbors(points, after(points), n_neighbors=3).value == 1


def test_a_graph_has_its_rows_in_the_order_of_its_columns(points):
    graph = NeighborsTransformer(n_neighbors=1, mode="connectivity").fit_transform(points)
    np.testing.assert_array_equal(graph.toarray(), np.eye(120))


def test_a_map_that_takes_the_columns_in_another_order(frame):
    made = lowdim.reduce(frame.compute().iloc[:, ::-1], n_components=8, method="orthonormal")
    shuffled = frame.shuffle("a")
    after = made.projection.transform(shuffled)
    assert lowdim.dask.audit(shuffled, after, eps=0.01).n_violations == 0


def test_rows_that_change_between_the_passes_are_computed_once(frame):
    calls = itertools.count()
    fewer = frame.map_partitions(lambda part: part.iloc[next(calls) :], meta=frame)
    found = lowdim.dask.audit(fewer, ROTATION.transform(fewer), eps=0.01)
    assert found.n_violations == 0 < found.n_pairs


def test_rows_keep_their_ids(frame):
    truth = frame.compute()
    numbered = dd.from_pandas(truth.assign(id=range(120)), 4).map_partitions(restless())
    rows = numbered[list(truth.columns)]
    codes = lowdim.compress(rows, n_bytes=64, ids=numbered.id).codes
    codes.add(rows, ids=numbered.id + 120)
    for ids in range(120), range(120, 240):
        np.testing.assert_allclose(codes.decode(codes.rows_of(ids)), truth, atol=0.01)


def test_two_runs_of_a_shuffle_are_warned_of_and_the_advice_works(frame):
    shuffled = frame.assign(k=(frame.a > 0) * 1, w=(frame.a <= 0) * 1).shuffle("b")
    with pytest.warns(UserWarning, match=r"persist\(\)"):
        pairing.partitions_of_both(shuffled.k.values, shuffled.w.values)
    held, count = shuffled.persist(), (frame.a <= 0).sum().compute()
    assert lowdim.dask.sketch(held.k.values, held.w.values).f2().value == count**2


def test_an_xarray_is_lazy_only_if_it_is_chunked(rng):
    X = rng.normal(size=(50, 8))
    plain, expected = xarray.DataArray(X), ROTATION.transform(X)
    assert type(ROTATION.transform(plain)) is np.ndarray
    np.testing.assert_array_equal(ROTATION.transform(plain), expected)
    lazy = ROTATION.transform(chunked := plain.chunk({"dim_0": 20}))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), expected)
    for audit in lowdim.dask.audit, lowdim.audit:
        assert audit(chunked, lazy, eps=0.01).n_violations == 0
    assert lowdim.dask.plan(chunked, n_components=4).n_points == 50
    assert lowdim.dask.sketch(xarray.DataArray([7] * 10).chunk(3)).f2().value == 100
    for job in lowdim.dask.plan, lambda X: lowdim.dask.transform(X, ROTATION):
        with pytest.raises(TypeError, match="Dask array or data frame, got DataArray"):
            job(plain)
