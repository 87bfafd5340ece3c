"""Frames, columns and tensors, as people pass them."""

import pickle
import tracemalloc

import dask.dataframe as dd
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lowdim
from lowdim._core.arrays import rows
from lowdim._core.arrays.rows import as_rows
from lowdim.sklearn import RandomProjection

X = np.random.default_rng(0).integers(0, 9, (30, 4)).astype(np.float32)
FRAME = pd.DataFrame(X, columns=list("abcd"))
FIXED = pa.FixedSizeListArray.from_arrays(X.ravel(), 4)
LISTS = pa.ListArray.from_arrays(np.arange(0, 121, 4), X.ravel())

NUMBERS = {
    "pandas": lambda: FRAME,
    "nullable": lambda: FRAME.astype("Float32"),
    "mixed": lambda: FRAME.astype({"a": "Int8", "b": "uint8", "c": "float32[pyarrow]"}),
    "polars": lambda: pl.from_pandas(FRAME),
    "mixed polars": lambda: pl.from_pandas(FRAME.astype({"a": "int16"})),
    "arrow": lambda: pa.table(FRAME),
    "batch": lambda: pa.record_batch(FRAME.astype({"a": "int8"})),
    "dask": lambda: dd.from_pandas(FRAME.astype({"a": "Float32"}), 3),
}
SHARED_VECTORS = {
    "arrow": lambda: pa.table({"e": FIXED}),
    "arrow lists": lambda: pa.table({"e": LISTS})["e"],
    "tensor type": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "polars": lambda: pl.from_arrow(pa.table({"e": FIXED})),
    "polars series": lambda: pl.Series(LISTS),
    "pandas on arrow": lambda: pa.table({"e": LISTS}).to_pandas(types_mapper=pd.ArrowDtype),
}
VECTORS = {
    **SHARED_VECTORS,
    "pandas": lambda: pd.DataFrame({"e": list(X)}),
    "series": lambda: pd.Series(list(X)),
    "chunks": lambda: pa.chunked_array([LISTS[:7], LISTS[7:]]),
}


@pytest.mark.parametrize("make", [*NUMBERS.values(), *VECTORS.values()])
def test_every_frame_gives_its_rows_in_their_own_type(make, monkeypatch):
    monkeypatch.setattr(np, "ndenumerate", None)  # Never cell by cell.
    assert as_rows(make()).dtype == np.float32
    np.testing.assert_array_equal(as_rows(make()), X)
    result = lowdim.reduce(make(), n_components=3)
    np.testing.assert_allclose(
        np.asarray(result.projection.transform(make())), result.embedding, 1e-5, 1e-5
    )
    assert lowdim.NeighborIndex(make()).search(make(), 1)[0].max() == 0
    assert lowdim.audit_neighbors(make(), X).value == 1


@pytest.mark.parametrize("kind", SHARED_VECTORS)
def test_vectors_in_arrow_s_memory_are_not_copied(kind):
    assert np.shares_memory(as_rows(SHARED_VECTORS[kind]()), X)


def test_flags_and_wider_types(monkeypatch):
    monkeypatch.setattr(np, "ndenumerate", None)
    flagged = FRAME.assign(d=FRAME.d > 4)
    for frame in (flagged, flagged.astype({"d": "boolean"}), pl.from_pandas(flagged)):
        assert as_rows(frame).dtype == np.float32
        np.testing.assert_array_equal(as_rows(frame), flagged.to_numpy(float))
    assert as_rows(FRAME.astype({"a": "Int64"})).dtype == np.float64
    assert np.shares_memory(as_rows(FRAME), FRAME.to_numpy())


def test_a_dask_column_of_vectors_stays_lazy(tmp_path):
    pq.write_table(pa.table({"id": range(30), "e": LISTS}), tmp_path / "x.parquet", 8)
    frame = dd.read_parquet(tmp_path / "x.parquet", split_row_groups=True)
    projection = lowdim.projection(4, 2)
    for vectors in (frame[["e"]], frame[frame.id >= 8]["e"]):
        Y = projection.transform(vectors).compute()
        np.testing.assert_allclose(Y, projection.transform(X)[-len(Y) :], 1e-5, 1e-5)
        assert len(Y) in (30, 22) and Y.dtype == np.float32
    assert RandomProjection(2).fit_transform(frame[["e"]].compute()).shape == (30, 2)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (pd.DataFrame({"id": [1], "e": [[1.0]]}), "vectors in the column 'e', and other"),
        (pl.DataFrame({"id": ["a"], "e": [[1.0]]}), "vectors in the column 'e', and other"),
        (pd.DataFrame({"e": [None, [1.0]]}), "row 0 of X is missing"),
        (pd.DataFrame({"e": [[1.0], [1.0, 2.0]]}), "row 1 of X has 2 values, and the first has 1"),
        (pa.array([[1.0], None]), "row 1 of X is missing"),
        (pl.Series([[1.0], [1.0, 2.0]]), "row 1 of X has 2 values"),
        (pa.array([[1.0, 2.0], [1.0, None]]), "NaN at row 1, column 1"),
        (pd.DataFrame({"a": [1, 2], "b": [1, None]}, dtype="Int8"), "NaN at row 1, column 1"),
        (pl.DataFrame({"a": [1, 2], "b": [True, None]}), "NaN at row 1, column 1"),
        (pd.DataFrame({"a": [1], "b": ["2"]}), "got '2' at row 0, column 1"),
        (pa.table({"a": [1], "b": ["2"]}), "got '2' at row 0, column 1"),
    ],
)
def test_bad_frames(given, text):
    with pytest.raises((ValueError, TypeError), match=text):
        lowdim.NeighborIndex(given)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.table])
def test_columns_in_another_order_are_matched_by_name(convert):
    turned = convert(FRAME[list("dbca")].assign(extra=1.0))
    grid = lowdim.GridLSH(4, 0.1)
    grid.add(FRAME)
    for index in (made := lowdim.NeighborIndex(FRAME), pickle.loads(pickle.dumps(made))):
        index.add(turned)
        assert (
            index.search(turned, 2)[0].max() == index.search(FRAME.iloc[3][::-1], 2)[0].max() == 0
        )
    grid = pickle.loads(pickle.dumps(grid))
    np.testing.assert_array_equal(grid.hash(turned), grid.hash(X))
    assert all(row in found for row, found in enumerate(grid.query(turned)))
    assert lowdim.compress(FRAME).codes.search(turned, 1, originals=turned)[0].max() == 0
    assert len(lowdim.close_pairs(FRAME, 0, against=turned)[0]) >= 30
    with pytest.raises(ValueError, match="queries lacks the column 'a'"):
        made.search(convert(FRAME.rename(columns={"a": "z"})), 1)


class Tensor:
    """What lowdim uses of PyTorch's, with its refusals."""

    requires_grad, layout = True, "torch.strided"

    def __init__(self, values, requires_grad=True):
        self.values, self.requires_grad, self.dtype = values, requires_grad, f"torch.{values.dtype}"

    def __array__(self, *arguments, **options):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")

    def detach(self):
        return Tensor(self.values, False)

    def float(self):
        return Tensor(self.values.astype(np.float32), self.requires_grad)

    def is_floating_point(self):
        return True

    def element_size(self):
        return self.values.itemsize

    def numpy(self, force=False):
        if self.values.dtype == ml_dtypes.bfloat16:
            raise TypeError("Got unsupported ScalarType BFloat16")
        return self.values


@pytest.mark.parametrize("wrap", [np.asarray, list, Tensor, lambda X: list(map(Tensor, X))])
@pytest.mark.parametrize("dtype", [np.float32, ml_dtypes.bfloat16, ml_dtypes.float8_e5m2])
def test_tensors_and_short_floats(wrap, dtype):
    given = wrap(X.astype(dtype))
    assert as_rows(given).dtype == np.float32
    np.testing.assert_array_equal(as_rows(given), X)
    codes = lowdim.compress(given, n_bytes=7).codes
    for _ in range(2):  # The second search remembers the originals.
        assert codes.search(given, 1, originals=given)[0].max() == 0


def test_pytorch_s_own_tensors():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(X, requires_grad=True)
    for given in (tensor, tensor.bfloat16(), list(tensor), torch.nn.Parameter(tensor.half())):
        np.testing.assert_array_equal(as_rows(given), X)
    assert rows.is_sparse(as_rows(tensor.to_sparse()))
    np.testing.assert_array_equal(as_rows(tensor.to_sparse()).toarray(), X)
    assert RandomProjection(2).fit_transform(tensor.bfloat16()).shape == (30, 2)
    lowdim.F2Sketch().update(torch.arange(4), tensor[0].bfloat16())


@pytest.mark.parametrize("n_keys", [256, 257, 20_000])
def test_a_batch_of_keys_never_copies_a_large_sketch(n_keys):
    sketch = lowdim.F2Sketch(eps=0.02)
    tracemalloc.start()
    sketch.update(np.arange(n_keys))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(sketch.shape)
    assert sketch.f2().value == pytest.approx(n_keys, rel=0.02)
