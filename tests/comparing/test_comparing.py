"""`compare` and `audit_neighbors`, against brute force and against each way's own tool."""

import json
import pickle
import shlex
from pathlib import Path

import numpy as np
import oracles
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracles import embeddings
from scipy import sparse, stats
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.preprocessing import minmax_scale, normalize

import lowdim
from lowdim.comparing import job
from lowdim.quantizing.measuring import scrambled

METRICS = ["euclidean", "cosine", "inner_product"]


def brute_shares(
    X, Y, metric="euclidean", y_metric=None, asked=None, k=10, n_candidates=10, ties=None
):
    """For each row, the share of its k nearest among the first candidates that Y gives.

    Rows that tie come in the order ``ties``, or else in their own.
    """
    before = oracles.values(X, X, metric)
    after = oracles.values(Y, Y if asked is None else asked, y_metric or metric)
    np.fill_diagonal(before, np.inf), np.fill_diagonal(after, np.inf)
    order = np.arange(len(after)) if ties is None else ties
    found = order[np.argsort(after[:, order], axis=1, kind="stable")[:, :n_candidates]]
    limits = np.sort(before, axis=1)[:, k - 1 : k] + 1e-9
    return np.minimum((np.take_along_axis(before, found, 1) <= limits).sum(axis=1), k) / k


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", 2250)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_audit_is_brute_force(rng, small_blocks, metric, container):
    X = embeddings(rng, 400, 48)
    X[7] = 0
    Y = X[:, :20] + 0.02 * rng.normal(size=(400, 20))
    recall = lowdim.audit_neighbors(container(X), Y, metric=metric, n_neighbors=7)
    assert recall.value == pytest.approx(brute_shares(X, Y, metric, k=7, n_candidates=7).mean())
    assert (recall.low, recall.evidence) == (recall.high, "verified") and recall.value < 0.9


@pytest.mark.parametrize("metric", METRICS)
def test_ties_and_copies_cost_nothing_and_a_row_is_not_its_own_neighbour(rng, metric):
    X = 1.0 * (rng.random((600, 12)) < 0.3)
    X[:200] = X[0]
    rotated = X @ np.linalg.qr(rng.normal(size=(12, 12)))[0]
    assert lowdim.audit_neighbors(X, rotated, metric=metric).value == 1
    Z = rng.normal(size=(300, 12))
    for useless in (np.zeros((300, 2)), rng.normal(size=(300, 12))):
        assert lowdim.audit_neighbors(Z, useless, metric=metric, n_neighbors=1).value < 0.03


def test_the_interval_covers_brute_force_at_its_stated_rate(rng):
    X = embeddings(rng, 1500, 16)
    Y = np.where(np.arange(1500)[:, None] % 10, X, X[:, ::-1])  # A tenth of the rows are lost.
    truth = brute_shares(X, Y).mean()
    found = [lowdim.audit_neighbors(X, Y, n_queries=60, seed=seed) for seed in range(200)]

    def is_plausible(intervals):
        misses = sum(not low <= truth <= high for low, high in intervals)
        return stats.binomtest(misses, 200, 0.01, "greater").pvalue > 0.01

    assert {each.evidence for each in found} == {"sampled"}
    assert is_plausible((each.low, each.high) for each in found)
    # As if a query's ten neighbours were independent.
    assert not is_plausible(np.divide(stats.binom.interval(0.99, 600, e.value), 600) for e in found)


def by_its_own_tool(choice, X, metric):
    """The stored rows, the queries if they differ, and the metric that they are searched by."""
    k, rows = choice.n_components, normalize(X) if metric == "cosine" else X
    if choice.way == "float16":
        return X.astype(np.float16), X, metric
    if choice.way == "int8":
        return np.round(255 * minmax_scale(rows)) - 128, None, metric
    if choice.way == "sq8":
        low, step = rows.min(axis=0), np.ptp(rows, axis=0) / 255
        return low + step * np.round((rows - low) / step), X, metric
    if choice.way == "binary":
        cut = np.median(rows, axis=0) if "median" in choice.name else 0
        return 1.0 * (rows > cut), None, "euclidean"
    if choice.way == "truncation":
        return X[:, :k], None, metric
    if choice.way == "projection":
        return lowdim.reduce(X, n_components=k, verify="none").embedding, None, metric
    if metric == "inner_product":
        return TruncatedSVD(k, algorithm="arpack").fit_transform(X), None, metric
    return PCA(k, svd_solver="full").fit_transform(rows), None, "euclidean"


@pytest.mark.parametrize("metric", METRICS)
def test_each_figure_is_that_of_brute_force_and_each_command_delivers(rng, small_blocks, metric):
    X = embeddings(rng, 700, 64) * rng.uniform(0.7, 1.4, (700, 1)).astype(np.float32)
    result = lowdim.compare(X, metric=metric)
    ways = ["unchanged", "float16", "int8", "sq8", "binary", "truncation", "pca", "projection"]
    ways += ["quantized", "quantized_bits", "codes"]
    assert list(dict.fromkeys(each.way for each in result.choices)) == ways
    ties = scrambled(0, len(X))[0]
    for choice in result.choices[1:]:
        if choice.way == "codes":
            made = eval(choice.command, {"lowdim": lowdim, "X": X})
            assert made.codes.n_bytes == pytest.approx(choice.n_bytes, rel=0.15)
            assert made.recall.value == pytest.approx(choice.recall.value, abs=0.04)
            continue
        if choice.way.startswith("quantized"):  # The next test has rows enough for those.
            continue
        Y, asked, y_metric = by_its_own_tool(choice, X, metric)
        for figure, count in ((choice.recall, 10), (choice.reranked, 40)):
            shares = brute_shares(X, Y, metric, y_metric, asked, n_candidates=count, ties=ties)
            assert figure.value == pytest.approx(shares.mean(), abs=1e-3), choice.name
    for recall in (0.9, 0.95, 0.99):
        good = [each for each in result.choices if each.recall.value >= recall]
        assert result.smallest(recall).total_bytes == min(each.total_bytes for each in good)
        assert result.smallest(recall, codes=False).way not in ("codes", "sq8")
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_for_a_database_only_its_types_are_shown_and_quantize_delivers(rng):
    X = embeddings(rng, 4000, 48)
    result = lowdim.compare(X, database="pgvector", metric="cosine")
    assert {each.way for each in result.choices}.isdisjoint({"int8", "sq8", "codes"})
    ours = [each for each in result.choices if each.way.startswith("quantized")]
    assert {each.name.split()[-1] for each in ours} == {"float16", "bits"}
    for choice in ours:
        made = eval(choice.command, {"lowdim": lowdim, "X": X})
        assert made.vectors[0].nbytes == pytest.approx(choice.n_bytes, rel=0.15)
        shown = choice.reranked if choice.way == "quantized_bits" else choice.recall
        assert made.recall.value == pytest.approx(shown.value, abs=0.03)
        assert "pgvector" in str(made)
    names = [each.name for each in lowdim.compare(X[:300], database="qdrant").choices]
    assert "uint8" in names and not any("binary" in name or "bits" in name for name in names)


def test_the_distortion_is_the_worst_of_the_sample(rng):
    X = embeddings(rng, 200, 32)
    for choice in lowdim.compare(X).choices[1:]:
        if choice.way in ("float16", "sq8", "projection"):
            ratios = oracles.ratios(X, by_its_own_tool(choice, X, "euclidean")[0])
            assert choice.distortion == pytest.approx(abs(ratios - 1).max(), rel=1e-2)


def test_the_intervals_of_a_comparison_cover_all_rows(rng, monkeypatch):
    monkeypatch.setattr(job, "_N_MEASURING", 60)
    monkeypatch.setattr(job, "_N_TUNING", 60)
    X, truths, covered = embeddings(rng, 600, 16), {}, []
    for seed in range(12):
        for choice in lowdim.compare(X, seed=seed).choices:
            if choice.way in ("binary", "truncation", "pca"):
                if choice.name not in truths:
                    Y = by_its_own_tool(choice, X, "euclidean")[0]
                    truths[choice.name] = brute_shares(X, Y, ties=scrambled(0, 600)[0]).mean()
                covered.append(choice.recall.low <= truths[choice.name] <= choice.recall.high)
                assert 0 < choice.recall.high - choice.recall.low < 0.2
    assert stats.binomtest(covered.count(False), len(covered), 0.01, "greater").pvalue > 0.01


def test_another_way_is_named_when_it_wins(rng):
    signs = lowdim.compare(np.sign(rng.normal(size=(500, 96))))
    assert "or 0.99: binary, 12 bytes a row (6 kB), which beats lowdim's codes" in str(signs)
    flat = lowdim.compare((rng.normal(size=(900, 3)) @ rng.normal(size=(3, 80))).astype("f4"))
    assert flat.smallest(0.99, codes=False).name == "PCA to 3"
    nested = lowdim.compare(normalize(rng.normal(size=(500, 80)) * (np.arange(80) < 5) + 1e-9))
    assert any("normalize(X[:, :5])" in c.command for c in nested.choices[1:])
    shifted = lowdim.compare(9 + rng.normal(size=(300, 64)))
    assert "binary at medians" in str(shifted)


def test_given_queries_and_part_of_the_rows(rng, monkeypatch):
    X, Q = embeddings(rng, 500, 32), rng.normal(size=(25, 32))
    result = lowdim.compare(X, queries=Q, n_neighbors=3)
    halved = next(each for each in result.choices if each.name == "truncation to 16")
    found, true = oracles.nearest(X[:, :16], Q[:, :16], 3)[1], oracles.nearest(X, Q, 3)[1]
    assert halved.recall.value == pytest.approx(oracles.recall(found, true))
    assert "too few" in str(result) and "n_neighbors=3, queries=queries)" in str(result)
    monkeypatch.setattr(job, "_MOST_ROWS", 200)
    partial = lowdim.compare(X)
    assert "only 200 random rows of the 500" in str(partial) and partial.n_searched == 200
    assert partial.choices[0].total_bytes == X.nbytes


@pytest.mark.parametrize("metric", METRICS)
def test_sparse_rows_get_the_ways_that_apply(gcide, small_blocks, metric):
    result = lowdim.compare(gcide, metric=metric)
    assert {each.way for each in result.choices} == {"unchanged", "float16", "pca", "projection"}
    choice = next(each for each in result.choices if each.name == "projection to 256")
    Y = lowdim.projection(gcide.shape[1], 256, method="rademacher").transform(gcide)
    used = gcide[:, np.unique(gcide.indices)]
    assert choice.recall.value == pytest.approx(brute_shares(used, Y, metric).mean(), abs=5e-3)


UNUSUAL = {
    "two rows": lambda rng: rng.normal(size=(2, 5)),
    "one feature": lambda rng: rng.normal(size=(50, 1)),
    "zeros": lambda rng: np.zeros((30, 9)),
    "bytes": lambda rng: rng.integers(0, 256, (80, 20)).astype(np.uint8),
    "flags": lambda rng: rng.random((80, 20)) < 0.3,
    "float16": lambda rng: rng.normal(size=(80, 20)).astype(np.float16),
    "huge": lambda rng: rng.uniform(-3e38, 3e38, (80, 20)).astype(np.float32),
    "tiny": lambda rng: 1e-200 * rng.normal(size=(80, 20)),
    "wide": lambda rng: rng.normal(size=(12, 300)),
    "empty sparse": lambda rng: sparse.csr_array((20, 500)),
}


@pytest.mark.parametrize(("kind", "metric"), [*zip(UNUSUAL, 4 * METRICS, strict=False)])
def test_unusual_rows(rng, kind, metric):
    result = lowdim.compare(UNUSUAL[kind](rng), metric=metric)
    assert json.dumps(result.to_dict(), allow_nan=False) and "nan" not in str(result)
    assert result.smallest(1).recall.value == 1


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda X: lowdim.compare(X[:1]), "at least 2 rows"),
        (lambda X: lowdim.compare(X, queries=X[:, :2]), "queries has 2 columns"),
        (lambda X: lowdim.compare(X, metric="l1"), "no Johnson"),
        (lambda X: lowdim.compare(X * np.nan), "NaN at row 0"),
        (lambda X: lowdim.audit_neighbors(X, X[:4]), "X has 9 rows but Y has 4"),
        (lambda X: lowdim.audit_neighbors(X, X), "below the number of rows, 9"),
        (lambda X: lowdim.reduce(X, n_neighbors=0), "n_neighbors must be at least 1"),
    ],
)
def test_bad_input(call, text):
    with pytest.raises(ValueError, match=text):
        call(np.eye(9))


def test_the_command_s_advice_runs_and_its_pages_keep_text_as_text(run, rng):
    X, name = embeddings(rng, 400, 32), "<b> my rows.parquet"
    pq.write_table(pa.table({"a": list(X), "b": list(X[::-1])}), name)
    shown = run(f"compare '{name}' --columns a --metric cosine --report c.html --json").json()
    assert shown["choices"][4] == lowdim.compare(X, metric="cosine").choices[4].to_dict()
    advice = shown["smallest"][0]
    made = run(f"{shlex.join(shlex.split(advice['choice']['command'])[1:])} --report m.html --json")
    assert made.json()["recall"]["low"] >= advice["recall"] == 0.9
    for page in ("c.html", "m.html"):
        assert "&lt;b&gt; my rows" in Path(page).read_text()
        assert "<b>" not in Path(page).read_text()


def test_the_audit_command_measures_and_gates(run, rng, small_blocks):
    X = embeddings(rng, 500, 40)
    np.save("x.npy", X), np.savetxt("y.csv", X[:, :25], delimiter=",")
    truth = brute_shares(X, X[:, :25], k=5, n_candidates=5).mean()
    shown = run("audit x.npy y.csv --n-neighbors 5 --json").json()
    assert (shown["recall"]["value"], shown["passed"]) == (pytest.approx(truth), None)
    assert run(f"audit x.npy y.csv --n-neighbors 5 --min-recall {truth - 0.01}").code == 0
    low = run(f"audit x.npy y.csv --n-neighbors 5 --min-recall {truth + 0.01} --report r.html")
    assert low.code == 1 and "(failed)" in low.out
    assert 'class="verdict failed"' in Path("r.html").read_text()
    made = run("compress x.npy c.lowdim --n-bytes 14 --metric inner_product --json").json()
    again = run("audit x.npy c.lowdim --min-recall 0.1 --json").json()
    assert again["recall"]["value"] == pytest.approx(made["recall"]["value"], abs=2e-3)


@pytest.mark.parametrize(
    "line",
    [
        "reduce x.npy y.npy --eps 0.6",
        "reduce x.npy y.npy --eps 0.6 --verify none --n-neighbors 10",
        "shrink x.npy y.npy --eps 0.6 --strategy random",
    ],
)
def test_reduce_and_shrink_give_the_same_figure(run, rng, line):
    np.save("x.npy", X := embeddings(rng, 300, 200))
    ran = run(line)
    kept = brute_shares(X, np.load("y.npy")).mean()
    assert f"Keeps {kept:.3f} of the 10 nearest rows by euclidean, over all 300 queries" in ran.out


def test_results_plot_and_show_in_a_notebook(rng):
    X = embeddings(rng, 200, 100)
    reduced = lowdim.reduce(X, eps=0.7, n_neighbors=10)
    assert reduced.recall.value == pytest.approx(brute_shares(X, reduced.embedding).mean())
    compared = lowdim.compare(X)
    assert compared._repr_html_().count("<tr>") == 1 + len(compared.choices)
    for result, n_panels in ((compared, 1), (reduced, 2), (lowdim.compress(X, eps=0.3), 3)):
        figure = result.plot()
        assert len(figure.axes) == n_panels and figure._repr_png_().startswith(b"\x89PNG")
