import collections
import operator
import os
import pickle
import subprocess
import sys

import numpy as np
import oracles
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lowdim
from lowdim import F2Sketch
from lowdim._core.arrays import blocks
from lowdim.streams import fixed, keys

METHODS = ("fast", "classic")
PRIME = 2**61 - 1


def sketch_of(*arguments, **settings):
    sketch = F2Sketch(**{"eps": 0.5, **settings})
    sketch.update(*arguments)
    return sketch


def assert_same(a, b):
    np.testing.assert_array_equal(a._counters, b._counters)


@pytest.mark.subprocess
@pytest.mark.skipif(sys.hash_info.algorithm != "siphash13", reason="this Python hashes otherwise")
def test_the_hash_is_siphash(isa):
    # With a hash seed of 0, Python hashes bytes by SipHash-1-3 under a key of zeros.
    texts = [bytes(range(200, 200 + n)) for n in range(1, 40)]
    code, environment = f"print(*map(hash, {texts}))", {**os.environ, "PYTHONHASHSEED": "0"}
    expected = list(
        map(int, subprocess.check_output([sys.executable, "-c", code], env=environment).split())
    )
    for batch in (texts, pa.array(texts)):
        assert next(keys.KeyHasher(0, 0).runs(batch)).view(np.int64).tolist() == expected


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [1, 7, 9, 513])
def test_counters_equal_the_definition(isa, method, weighted, n, rng):
    sketch = F2Sketch(eps=0.7, delta=0.02, method=method, seed=5)
    depth, width = sketch.shape
    hashes = np.append(
        np.array([PRIME, 2**64 - 1, 0], np.uint64), rng.integers(0, 2**64, n, np.uint64)
    )
    weights = rng.integers(-40, 40, n + 3) / 8 if weighted else np.ones(n + 3)
    sketch._add_runs([(hashes, fixed.from_weights(weights) if weighted else None)])
    drawn = (
        oracles.words(5, 9, [1], 8 * depth * width).view(np.uint64)[0] % np.uint64(PRIME)
    ).tolist()
    expected = np.zeros(depth * width)
    for x, weight in zip(hashes.tolist(), weights, strict=True):
        for at in range(depth if method == "fast" else -(-depth * width // 60)):
            value = sum(c * x**power for power, c in enumerate(drawn[4 * at : 4 * at + 4])) % PRIME
            if method == "fast":
                expected[at * width + ((value >> 29) * width >> 32)] += weight * (
                    1 - 2 * (value & 1)
                )
            else:
                group = expected[60 * at : 60 * at + 60]
                group += weight * (1 - 2 * (value >> np.arange(len(group)) & 1))
    np.testing.assert_array_equal(fixed.to_floats(sketch._counters).ravel(), expected)


@pytest.mark.parametrize("delta", [0.4, 0.01, 1e-9])
def test_the_shape_meets_the_binomial_bound_tightly(delta):
    depth, width = F2Sketch(eps=0.05, delta=delta).shape
    failure = stats.binom(depth, 2 / (np.array([width, width - 1]) * 0.05**2)).sf(depth // 2)
    assert failure[0] <= delta * (1 + 1e-9) < failure[1]


def stream(kind, rng):
    return {
        "uniform": rng.integers(0, 300, 1500),
        "zipf": rng.zipf(1.3, 1500),
        "single": np.full(1500, 7),
        "consecutive": np.arange(1500),
    }[kind]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["uniform", "zipf", "single", "consecutive"])
def test_intervals_cover_the_truth(kind, method, rng):
    a, b = stream(kind, rng), stream(kind, rng)[:900]
    x, y = collections.Counter(a.tolist()), collections.Counter(b.tolist())
    f2, inner = sum(c * c for c in x.values()), sum(c * y[key] for key, c in x.items())
    truths = (f2, inner, sum((x[key] - y[key]) ** 2 for key in x | y) ** 0.5)
    covered, values = [], []
    for seed in range(200):
        s, t = (sketch_of(each, eps=0.3, delta=0.1, method=method, seed=seed) for each in (a, b))
        found = (s.f2(), s.inner(t), s.distance(t))
        covered.append([e.low <= truth <= e.high for e, truth in zip(found, truths, strict=True)])
        values.append(found[0].value)
    assert (np.mean(covered, axis=0) >= 0.9).all()
    # One row is unbiased, with a variance of at most 2·F2² over its width.
    assert abs(np.mean(values) / f2 - 1) < 4 * (2 / s.shape[1] / 200) ** 0.5
    assert np.var(values) < 1.5 * 2 * f2**2 / s.shape[1]


def test_signs_that_are_only_pairwise_independent_are_rejected():
    values = []
    for seed in range(200):
        sketch = F2Sketch(eps=0.3, delta=0.1, method="classic", seed=seed)
        sketch._coefficients.reshape(-1, 4)[:, 2:] = 0
        sketch._add_runs([(np.arange(1500, dtype=np.uint64), None)])
        values.append(sketch.f2().value)
    assert np.var(values) > 1.5 * 2 * 1500**2 / sketch.shape[1]


@given(
    st.lists(
        st.tuples(
            st.integers(0, 9) | st.text(max_size=3), st.floats(1e-9, 1e9) | st.integers(-99, 99)
        ),
        max_size=30,
    ),
    st.sampled_from(METHODS),
    st.randoms(),
)
def test_any_split_and_order_merges_to_the_same_and_deletes_to_zero(items, method, random):
    def of(part, sign=1):
        return sketch_of(
            [key for key, _ in part], [sign * weight for _, weight in part], method=method
        )

    whole, shuffled = of(items), random.sample(items, len(items))
    cut = random.randint(0, len(items))
    assert_same(of(shuffled[:cut]) + of(shuffled[cut:]), whole)
    assert_same(whole - of(shuffled[:cut]), of(shuffled[cut:]))
    for key, weight in shuffled:
        whole.update(key, -weight)
    assert not whole._counters.any()
    assert whole.f2().high == 0


def test_a_key_is_the_same_in_any_container(monkeypatch):
    monkeypatch.setattr(blocks, "WORKING_VALUES", 16)  # Two keys a block.
    numbers, texts = [7, -3, 0, 2**63 - 1, -(2**63), 7], ["a", "é", "", "日本語", "a" * 50]
    for items in (numbers, texts):
        expected = sketch_of(items)
        arrow = pa.array(items)
        for batch in (
            tuple(items),
            iter(items),
            np.array(items),
            np.array(items, object),
            list(np.array(items)),
            pd.Series(items),
            pd.Series(items, dtype="category"),
            arrow,
            pa.array(items[:1] + items)[1:],
            pa.chunked_array([arrow[:1], arrow[1:1], arrow[1:]]),
            arrow.dictionary_encode(),
            [str(item).encode() for item in items],
            collections.Counter(items),
        ):
            assert_same(sketch_of(batch), expected)
    assert_same(sketch_of(np.array([2**64 - 1], np.uint64)), sketch_of(2**64 - 1))
    assert sketch_of("word").f2().value == 1
    assert sketch_of([-1, 2**64 - 1, "007", 7], eps=0.05).f2().value == 4


def test_large_counts_stay_exact():
    sketch = sketch_of(["a", "b", "a"], [2**62 + 1, 0.5, -(2**62)])
    assert_same(sketch, sketch_of(["a", "b"], np.array([1, 0.5])))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("batch", "weights", "text"),
    [
        (["a", "b", "c", None], None, "None at position 3"),
        (["a", 1.5], None, "1.5 at position 1"),
        ([True], None, "True"),
        (pd.Series([1, None]), None, "none missing"),
        (pa.array(["a", None]), None, "position 1 is missing"),
        (np.ones((2, 2), int), None, "one dimension"),
        (["a", "b", "c"], [1, 2], "more keys"),
        (["a", "b"], [1, 2, 3], "more weights"),
        (["a", "b", "c"], [1, 2, np.nan], "nan at position 2"),
        (["a"], ["1"], "weights"),
        (["a"], [2**70], r"below 2\*\*63"),
        (["a"], [1e-30], "too fine"),
        (["b", "kept"], [1, 2**62], "would pass"),
        (["kept"] * 9, 2**62, "would pass"),
    ],
)
def test_a_refused_batch_changes_nothing(method, batch, weights, text, monkeypatch):
    monkeypatch.setattr(blocks, "WORKING_VALUES", 16)  # Two keys a block.
    sketch = sketch_of("kept", 2**62 + 5, method=method)
    with pytest.raises((ValueError, TypeError), match=text):
        sketch.update(batch, weights)
    assert_same(sketch, sketch_of("kept", 2**62 + 5, method=method))
    with pytest.raises(ValueError, match="would pass"):
        sketch + sketch


@pytest.mark.parametrize(
    "setting", [{"eps": 0.4}, {"delta": 0.1}, {"method": "classic"}, {"seed": 1}]
)
def test_different_sketches_refuse_to_combine(setting):
    for combine in (operator.add, operator.sub, F2Sketch.inner, F2Sketch.distance):
        with pytest.raises(ValueError, match=f"they have {next(iter(setting))} "):
            combine(sketch_of("a"), sketch_of("a", **setting))


def test_threads_and_saving_keep_the_counters(tmp_path):
    batch = np.arange(300_000) % 1000
    sketch = sketch_of(batch)
    assert_same(sketch, sketch_of(np.arange(1000), 300))
    sketch.save(tmp_path / "s")
    for copy in (lowdim.load(tmp_path / "s"), pickle.loads(pickle.dumps(sketch))):
        copy.update("more")
        assert_same(copy, sketch + sketch_of("more"))
