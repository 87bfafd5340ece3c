"""Codes: what they decode to, how good they are, and what happens when rows are added."""

import pickle
import warnings
from pathlib import Path

import code_oracle
import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import embeddings
from scipy import special

import lowdim
from lowdim._core.running import threads
from lowdim.codes.collection import Codes
from lowdim.codes.snapshot import Metadata, Snapshot
from lowdim.coding.centering import centering_for
from lowdim.coding.codec import Codec, segment_for
from lowdim.coding.levels import QUANTISERS
from lowdim.coding.rotation import reflections_to
from lowdim.coding.rows import encoded, encoder_for

SAMPLES = sorted((Path(__file__).parents[1] / "saved" / "v1").glob("codes*.lowdim"))


def made_to_order(X, shapes, n_principal=0, metric="euclidean", grade=0):
    """Codes with just these segments."""
    d = X.shape[1]
    frame = centering_for(X, metric, has_axis=metric == "inner_product")
    directions = np.linalg.qr(np.random.default_rng(1).normal(size=(d, n_principal)))[0]
    segments = [segment_for(size, bits, 1 / d) for size, bits in shapes]
    codec = Codec(frame, segments, 2**64 - 2, reflections_to(directions))
    encoder = encoder_for(metric, d, X.dtype, codec, grade)
    return Codes(Snapshot(encoded(X, encoder), Metadata(len(X))))


def content_of(codes, folder):
    codes.save(folder / "codes")
    return (folder / "codes").read_bytes()


@pytest.mark.parametrize(
    ("d", "shapes", "n_principal", "metric", "grade"),
    [
        (1, [(1, 3)], 0, "euclidean", 0),
        (37, [(8, 7), (8, 6), (21, 5)], 16, "cosine", 0),
        (150, [(32, 4), (70, 3), (9, 2), (20, 1)], 111, "euclidean", 2),
        (150, [(32, 2), (8, 1)], 40, "inner_product", 0),
        (700, [(8, 5), (600, 2), (33, 1)], 8, "euclidean", 0),
        (700, [(700, 1)], 0, "inner_product", 7),
    ],
)
def test_decoding_is_as_documented(isa, rng, tmp_path, d, shapes, n_principal, metric, grade):
    X = 3 + rng.normal(size=(70, d))
    X[5] = 0
    codes = made_to_order(X, shapes, n_principal, metric, grade)
    expected, bounds = code_oracle.decode(content_of(codes, tmp_path), with_bounds=True)
    np.testing.assert_allclose(codes.decode(), expected, atol=2e-5)
    assert not codes.decode(5).any()
    for again in (lowdim.load(tmp_path / "codes"), pickle.loads(pickle.dumps(codes))):
        assert again.decode().tobytes() == codes.decode().tobytes()
        assert content_of(again, tmp_path) == content_of(codes, tmp_path)
    if metric == "euclidean" and not grade and d > 1:
        errors = np.delete(np.linalg.norm(X - expected, axis=1) / bounds, 5)
        assert errors.min() > 0.85 and errors.max() <= 1


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_the_sample_files_decode_as_documented(path):
    expected = code_oracle.decode(path.read_bytes())
    np.testing.assert_allclose(lowdim.load(path).decode(), expected, rtol=1e-5, atol=1e-5)


def squared_error(X, Y):
    """Of each row, at its best scale: the share of it that its code does not explain."""
    X, Y = X.astype(float), Y.astype(float)
    return np.mean(1 - (X * Y).sum(axis=1) ** 2 / (X * X).sum(axis=1) / (Y * Y).sum(axis=1))


@pytest.mark.parametrize(("bits", "published"), [(1, 0.304), (2, 0.0861), (3, 0.0235), (4, 0.0062)])
def test_gaussians_have_the_error_of_an_eight_state_trellis(isa, rng, bits, published):
    X = rng.normal(size=(600, 256))
    error = squared_error(X, made_to_order(X, [(256, bits)]).decode())
    assert error == pytest.approx(published, rel=0.03)
    assert error == pytest.approx(QUANTISERS[bits].error, rel=0.03)


def rotation_and_lloyd_max(X, bits, rng):
    levels = special.ndtri((np.arange(2**bits) + 0.5) / 2**bits)
    for _ in range(500):
        edges = np.concatenate([[-40], (levels[1:] + levels[:-1]) / 2, [40]])
        levels = (
            -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / np.diff(special.ndtr(edges))
        )
    turn = np.linalg.qr(rng.normal(size=(X.shape[1],) * 2))[0]
    Z = (X - X.mean(axis=0)) @ turn
    lengths = np.linalg.norm(Z, axis=1, keepdims=True)
    Y = levels[np.searchsorted(edges[1:-1], Z / lengths * np.sqrt(X.shape[1]))]
    return Y * lengths / np.linalg.norm(Y, axis=1, keepdims=True) @ turn.T + X.mean(axis=0)


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("kind", ["isotropic", "heavy values", "heavy rows"])
def test_no_worse_than_a_rotation_with_lloyd_max_levels(rng, kind, bits):
    X = rng.standard_t(2.5, (3400, 128)) if kind == "heavy values" else rng.normal(size=(3400, 128))
    Q, X = np.split(X * (rng.lognormal(0, 0.7, (3400, 1)) if kind == "heavy rows" else 1), [400])
    ours = lowdim.compress(X, n_bytes=16 * bits + 4).codes.decode()
    theirs, truth = rotation_and_lloyd_max(X, bits, rng), oracles.nearest(X, Q, 10)[1]
    assert np.square(ours - X).sum() < np.square(theirs - X).sum()
    recalls = [oracles.recall(oracles.nearest(Y, Q, 10)[1], truth) for Y in (ours, theirs)]
    assert recalls[0] >= recalls[1]
    # The comparison can fail: a bit fewer is worse.
    if bits > 1:
        fewer = lowdim.compress(X, n_bytes=16 * bits - 12).codes.decode()
        assert np.square(fewer - X).sum() > np.square(theirs - X).sum()


@pytest.mark.parametrize(("d", "n_bytes"), [(50, 20), (200, 60), (3000, 400)])
def test_identical_rows_decode_identically_on_any_threads(isa, rng, monkeypatch, d, n_bytes):
    X = embeddings(rng, 211, d)
    X[[3, 17, 64, 100, 209, 210]] = X[0]
    codes = lowdim.compress(X, n_bytes=n_bytes).codes
    for count in (1, 3):
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        codes.add(X)
    codes.add(X[0])
    Y = codes.decode()
    assert Y[:211].tobytes() == Y[211:422].tobytes() == Y[422:633].tobytes()
    assert (Y[[3, 17, 64, 100, 209, 210, 633]] == codes.decode(0)).all()


def test_decode_takes_any_choice_of_rows(rng):
    codes = lowdim.compress(rng.normal(size=(90, 20)), n_bytes=12).codes
    Y, mask = codes.decode(), np.arange(90) % 7 == 0
    for indices in (4, -1, [5, 5, -90], slice(80, None, 3), mask, [], np.array([7], np.uint8)):
        np.testing.assert_array_equal(codes.decode(indices), Y[indices])
    for bad, text in [
        ([90], "row 90"),
        ([0.5], "row numbers"),
        (mask[1:], "shape"),
        (True, "mask"),
    ]:
        with pytest.raises((ValueError, TypeError), match=text):
            codes.decode(bad)


def test_add_says_what_no_longer_holds(rng, tmp_path):
    X = embeddings(rng, 1500, 96, 1)
    result = lowdim.compress(X[:1000], eps=0.3)
    summary = str(result)
    result.codes.save(tmp_path / "codes")
    codes = lowdim.load(tmp_path / "codes")
    with pytest.warns(UserWarning, match="eps = 0.3 covers the first 1,000 rows alone"):
        result.codes.add(X[1000:1100])
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning):
            codes.add(X[1000:1100])
        assert len(codes) == 1000
        notes = result.codes.add(X[1100:])
    assert ["recall" in notes[0], "eps = 0.3" in notes[1], len(notes)] == [True, True, 2]
    assert "500 added unchecked" in repr(result.codes) and str(result) == summary
    np.testing.assert_array_equal(result.codes.decode(slice(1000)), codes.decode())
    assert (
        np.square(result.codes.decode()[1000:] - X[1000:]).sum() < 0.2 * X[1000:].var(0).sum() * 500
    )


@pytest.mark.parametrize("change", ["shifted", "scaled", "shuffled columns", "one row"])
def test_add_notices_unlike_rows(rng, change):
    X = embeddings(rng, 2300, 96, 1)
    codes, new = lowdim.compress(X[:2000], n_bytes=30).codes, X[2000:]
    with warnings.catch_warnings(action="error"):
        codes.add(new)
    unlike = {"shifted": new + 0.5, "scaled": 4 * new, "one row": new[0] + 1}
    with pytest.warns(UserWarning, match="unlike those that the codes were fitted to"):
        assert "unlike" in codes.add(unlike.get(change, new[:, ::-1]))[-1]


def test_add_notices_unlike_rows_that_come_one_at_a_time(rng):
    X = embeddings(rng, 2300, 96, 1)
    codes = lowdim.compress(X[:2000], n_bytes=30).codes
    with warnings.catch_warnings(action="error"):
        for row in X[2000:]:
            codes.add(row)
    with pytest.warns(UserWarning, match="unlike those"):
        assert "unlike" in codes.add(4 * X[0])[-1]


def test_a_refused_batch_adds_nothing(rng):
    X = rng.normal(size=(300, 20))
    codes = lowdim.compress(X, n_bytes=12).codes
    X[299, 3] = np.nan
    for bad, text in [(X, "NaN at row 299, column 3"), (X[:, :5], "5 columns, but 20")]:
        with pytest.raises(ValueError, match=text):
            codes.add(bad)
    assert (len(codes), codes.add(X[:0])) == (300, ())


def test_frames_are_matched_by_name(rng):
    frame = pd.DataFrame(rng.normal(size=(200, 12)), columns=list("abcdefghijkl"))
    codes, turned = lowdim.compress(frame, n_bytes=12).codes, frame[frame.columns[::-1]]
    assert codes.search(turned[:5], 1, originals=turned)[1].ravel().tolist() == [0, 1, 2, 3, 4]
    codes.add(turned[:1])
    np.testing.assert_array_equal(codes.decode(200), codes.decode(0))
