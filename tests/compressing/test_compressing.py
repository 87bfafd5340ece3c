"""compress: each target holds by an independent measure, on whatever rows people have."""

import json
import pickle

import numpy as np
import oracles
import pytest
from oracles import embeddings
from scipy import sparse, stats
from scipy.spatial.distance import pdist

import lowdim
from lowdim.auditing import checking
from lowdim.codes.collection import snapshot_of
from lowdim.compressing import job, verifying
from lowdim.compressing.repairing import Repairer
from lowdim.recall import estimates as recall

METRICS = ["euclidean", "cosine", "inner_product"]


def true_recall(codes, X, k=10):
    """Over all rows as queries, none its own neighbour."""
    table = -(X.astype(float) @ X.T.astype(float))
    if codes.metric != "inner_product":
        lengths = np.linalg.norm(X.astype(float), axis=1)
        table = table / lengths if codes.metric == "cosine" else 2 * table + lengths**2
    np.fill_diagonal(table, np.inf)
    found = [row[row != at][:k] for at, row in enumerate(codes.search(X, k + 1)[1])]
    return oracles.recall(np.array(found), np.argpartition(table, k, axis=1)[:, :k])


@pytest.mark.parametrize("metric", METRICS)
def test_a_size_is_kept_and_used(rng, tmp_path, metric):
    X, recalls = embeddings(rng, 1000, 160), []
    for n_bytes in (9, 21, 45, 100):
        result = lowdim.compress(X, n_bytes=n_bytes, metric=metric)
        result.codes.save(tmp_path / "codes")
        assert n_bytes - 4 < result.codes.n_bytes <= n_bytes
        assert result.bytes_after == (tmp_path / "codes").stat().st_size < 1050 * n_bytes + 17_000
        assert result.recall.value == pytest.approx(true_recall(result.codes, X), abs=1e-3)
        recalls.append(result.recall.value)
    assert recalls == sorted(recalls) and recalls[-1] > 0.95
    assert (result.evidence, result.audit, result.bytes_before) == ("verified", None, X.nbytes)
    assert json.loads(json.dumps(result.to_dict()))["codes"]["shape"] == [1000, 160]
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize(("metric", "wanted"), [*zip(METRICS, [0.95, 0.6, 0.9], strict=True)])
def test_a_recall_is_reached_with_about_the_fewest_bytes(rng, monkeypatch, metric, wanted):
    monkeypatch.setattr(job, "_N_QUERIES", 400)
    X = embeddings(rng, 4000, 64)
    result = lowdim.compress(X, recall=None if wanted == 0.95 else wanted, metric=metric)
    assert (result.evidence, result.min_recall) == ("sampled", wanted)
    assert wanted <= result.recall.low <= true_recall(result.codes, X) <= result.recall.high
    smaller = lowdim.compress(X, n_bytes=int(0.8 * result.codes.n_bytes), metric=metric)
    assert true_recall(smaller.codes, X) < wanted


def test_copies_of_one_row_do_not_raise_the_stated_recall(rng, monkeypatch):
    monkeypatch.setattr(job, "_N_QUERIES", 400)
    X, Q = np.split(embeddings(rng, 9000, 64), [8000])
    X[::2] = X[0]
    result = lowdim.compress(X, recall=0.8)
    fresh = oracles.recall(result.codes.search(Q, 10)[1], oracles.nearest(X, Q, 10)[1])
    assert fresh >= 0.79 and result.recall.value == pytest.approx(fresh, abs=0.025)


def test_rows_that_are_nearly_all_copies_still_compress(rng, monkeypatch):
    monkeypatch.setattr(job, "_N_QUERIES", 200)
    X = embeddings(rng, 30, 64)[rng.integers(30, size=3000)]
    result = lowdim.compress(X, recall=0.95)
    assert result.recall.low >= 0.95 and result.codes.n_bytes < 64


def test_a_size_that_fails_its_measurement_is_raised(rng, monkeypatch):
    monkeypatch.setattr(job, "_N_QUERIES", 200)
    monkeypatch.setattr(job.CodeSizes, "least", lambda *given: max(20, *given[3:], 0))
    X = embeddings(rng, 2000, 64)
    result = lowdim.compress(X, recall=0.9)
    assert result.codes.n_bytes > 20 and 0.9 <= result.recall.low <= true_recall(result.codes, X)


@pytest.mark.parametrize("n_queries", [30, 2500])
def test_recall_is_for_the_given_queries(rng, n_queries):
    X, Q = embeddings(rng, 1500, 48, 1), rng.normal(size=(n_queries, 48))
    result = lowdim.compress(X, recall=0.9, queries=Q)
    truth = oracles.nearest(X, Q, 10)[1]
    measured = oracles.recall(result.codes.search(Q, 10)[1], truth)
    assert result.recall.low <= measured <= result.recall.high and result.evidence == "sampled"
    assert (result.recall.value if n_queries == 30 else result.recall.low) >= 0.9
    assert oracles.recall(lowdim.compress(X, recall=0.9).codes.search(Q, 10)[1], truth) < 0.9


@pytest.mark.parametrize(("wanted", "whole"), [(0.998, False), (1, True)])
def test_a_recall_beyond_one_code(rng, wanted, whole):
    X = (rng.normal(size=(900, 40)) + 8 * rng.normal(size=(3, 40))[np.arange(900) % 3]).astype("f4")
    result = lowdim.compress(X, recall=wanted)
    assert true_recall(result.codes, X) >= wanted
    assert (result.codes.n_bytes == 160) == whole and result.codes.n_bytes > 39


def test_a_second_code_comes_only_where_one_cannot_do_and_then_shares_the_bytes(rng):
    X = (rng.normal(size=(3000, 256)) * np.arange(1, 257) ** -0.6).astype("f4")
    usual, fine = (lowdim.compress(X, recall=each).codes for each in (0.95, 0.993))
    assert [snapshot_of(each).coded.encoder.grade > 0 for each in (usual, fine)] == [False, True]
    assert true_recall(fine, X) >= 0.993
    assert fine.n_bytes < 256  # A full first code and the least second one would take 264.


POPULATIONS = {
    "usual": lambda rng, n: rng.binomial(10, 0.9, n) / 10,
    "a few lost": lambda rng, n: 1.0 * (rng.random(n) > 0.01),
    "mixed": lambda rng, n: rng.binomial(10, np.where(rng.random(n) < 0.02, 0.2, 0.98)) / 10,
}


def misses(interval, kind):
    rng = np.random.default_rng(0)
    truth = POPULATIONS[kind](rng, 2_000_000).mean()
    samples = (POPULATIONS[kind](rng, 300) for _ in range(1500))
    return sum(not low <= truth <= high for low, high in map(interval, samples))


@pytest.mark.parametrize("kind", POPULATIONS)
def test_the_interval_covers_at_its_stated_rate(kind):
    def ours(shares):
        estimate = recall.recall_estimate(shares, exhaustive=False)
        return estimate.low, estimate.high

    def as_if_neighbours_were_independent(shares):
        return stats.binom.interval(0.99, 3000, shares.mean()) / np.float64(3000)

    assert stats.binomtest(misses(ours, kind), 1500, 0.01, "greater").pvalue > 0.01
    if kind != "usual":
        wrong = misses(as_if_neighbours_were_independent, kind)
        assert stats.binomtest(wrong, 1500, 0.01, "greater").pvalue < 1e-6


def test_the_interval_is_clopper_and_pearsons_for_all_or_nothing():
    estimate = recall.recall_estimate(np.repeat([1.0, 0.0], [93, 7]), exhaustive=False)
    assert (estimate.low, estimate.high) == pytest.approx(
        stats.binomtest(93, 100).proportion_ci(0.99)
    )


def test_the_interval_of_compress_covers_over_seeds(rng, monkeypatch):
    monkeypatch.setattr(job, "_N_QUERIES", 50)
    X, covered = embeddings(rng, 700, 24), []
    for seed in range(40):
        result = lowdim.compress(X, n_bytes=10, seed=seed)
        assert result.evidence == "sampled" and result.recall.high - result.recall.low < 0.1
        covered.append(result.recall.low <= true_recall(result.codes, X) <= result.recall.high)
    assert sum(covered) >= 38  # More misses than two have a chance below 1%.


def with_near_copies(rng, n, d, dtype=np.float32):
    X = embeddings(rng, n, d).astype(dtype)
    gaps = np.geomspace(0.1, 1e-7, 40)[:, None] * rng.normal(size=(40, d))
    X[100:140], X[140:150] = X[:40] + gaps, X[100]
    X[150] = np.nextafter(X[151], np.inf)
    X[160:190] = X[160] + 1e-3 * rng.normal(size=(30, d))
    X[190:193] = 0
    return X


def assert_within(X, result, eps, squared=True):
    before, after = (
        pdist(oracles.dense(each), "sqeuclidean") for each in (X, result.codes.decode())
    )
    ratios = (after[before > 0] / before[before > 0]) ** (1 if squared else 0.5)
    assert abs(ratios - 1).max() <= eps and not after[before == 0].any()
    audit = result.audit
    assert (result.evidence, audit.n_violations, audit.n_pairs) == ("verified", 0, len(ratios))
    assert (audit.min_ratio, audit.max_ratio) == pytest.approx((ratios.min(), ratios.max()), 1e-6)
    assert sum(audit.histogram.counts) == pytest.approx(len(ratios), abs=5)


@pytest.mark.parametrize(
    ("dtype", "offset", "eps", "squared"),
    [("f4", 0, 0.2, True), ("f8", 0, 0.02, True), ("f4", 1e3, 0.3, True), ("f4", 0, 0.1, False)],
)
def test_eps_holds_in_float64_with_near_copies(rng, tmp_path, dtype, offset, eps, squared):
    X = with_near_copies(rng, 1500, 96, dtype) + offset
    result = lowdim.compress(X, eps=eps, squared=squared)
    assert_within(X, result, eps, squared)
    assert result.codes.n_bytes < X[0].nbytes / 4 and "close to others take more" in str(result)
    result.codes.save(tmp_path / "codes")
    assert lowdim.load(tmp_path / "codes").decode().tobytes() == result.codes.decode().tobytes()
    plain = lowdim.compress(X, n_bytes=result.codes.n_bytes).codes.decode()
    assert lowdim.audit(X, plain, eps=eps, squared=squared).n_violations


@pytest.mark.parametrize("spare", [2000, 12])
def test_the_audit_alone_finds_what_needs_repair(rng, monkeypatch, spare):
    monkeypatch.setattr("lowdim.compressing.for_eps._N_PARTNERS", 0)
    monkeypatch.setattr(verifying, "_SPARE_PAIRS", spare)
    monkeypatch.setattr(verifying, "_KEPT_PAIRS", 2 * spare)
    X = with_near_copies(rng, 1500, 96)
    assert_within(X, lowdim.compress(X, eps=0.2), 0.2)


def test_many_failing_pairs_do_not_cost_a_second_scan_of_all(rng, monkeypatch):
    monkeypatch.setattr("lowdim.compressing.for_eps._N_PARTNERS", 0)
    monkeypatch.setattr(verifying, "_SPARE_PAIRS", 60)
    monkeypatch.setattr(verifying, "_FEWEST_SCREENED", 20)
    scan_all, n_outside = verifying.scan_all, []

    def counted(*args):
        tally = scan_all(*args)
        n_outside.append(tally.n_outside)
        return tally

    monkeypatch.setattr(verifying, "scan_all", counted)
    X = oracles.embeddings(rng, 1500, 96)
    X[:40] = X[0] + 0.05 * X.std() * rng.normal(size=(40, 96))
    assert_within(X, lowdim.compress(X, eps=0.2), 0.2)
    assert len(n_outside) == 1 and n_outside[0] > 2 * 60


def test_eps_under_cosine(rng):
    X = with_near_copies(rng, 600, 64)[200:] * rng.lognormal(0, 2, (400, 1)).astype("f4")
    X[1], X[3] = 3 * X[0], np.nextafter(X[2], np.inf)
    result = lowdim.compress(X, eps=0.2, metric="cosine")
    assert_within(X / np.linalg.norm(X.astype(float), axis=1, keepdims=True), result, 0.2)


def test_too_many_pairs_are_sampled_and_close_ones_still_repaired(rng, monkeypatch):
    monkeypatch.setattr(checking, "AUTO_WORK", 0)
    monkeypatch.setattr(checking, "AUTO_PAIRS", 20_000)
    X = with_near_copies(rng, 3000, 96)
    result = lowdim.compress(X, eps=0.2)
    assert (result.evidence, result.audit.n_violations) == ("sampled", 0)
    assert "verified" not in str(result).split("Guarantee")[1] and "others may not be" in str(
        result
    )
    Y = result.codes.decode()
    assert (abs(oracles.ratios(X, Y) - 1) > 0.2).mean() <= result.audit.violation_bound
    # The sample may have been one of several, so it gets at most half of the 1% risk.
    assert result.audit.violation_bound >= 0.999 * (1 - 0.005 ** (1 / 20_000))
    for row in range(20, 40):
        assert abs(oracles.ratios(X[[row, 100 + row]], Y[[row, 100 + row]]) - 1).max() <= 0.2


def test_a_failed_repair_is_never_called_verified(rng, monkeypatch):
    monkeypatch.setattr(Repairer, "watch", lambda self, pairs: np.zeros(self.coded.n_rows, bool))
    with pytest.raises(lowdim.GuaranteeError, match="outside eps"):
        lowdim.compress(with_near_copies(rng, 600, 64), eps=0.2)


def unusual(kind, rng):
    X = embeddings(rng, 300, 40)
    if kind in ("outlier", "huge outlier"):
        X = X.astype("f4" if kind == "outlier" else "f8")
        X[7] *= 1e30 if kind == "outlier" else 1e120
    makers = {
        "one row": lambda: X[:1],
        "two rows": lambda: X[:2],
        "five rows": lambda: X[:5],
        "one column": lambda: X[:, :1],
        "three columns": lambda: X[:, :3],
        "wide": lambda: embeddings(rng, 30, 12_300),
        "zeros": lambda: 0 * X,
        "constant": lambda: np.full_like(X, 0.1),
        "few distinct": lambda: X[np.arange(300) % 4],
        "half zeros": lambda: X * (np.arange(300) % 2)[:, None].astype("f4"),
        "low rank": lambda: X[:, :2] @ X[:2],
        "float16": lambda: X.astype(np.float16),
        "int8": lambda: (40 * X).clip(-128, 127).astype(np.int8),
        "bool": lambda: X > 0,
        "tiny": lambda: X.astype(float) * 1e-140,
        "largest": lambda: X / np.abs(X).max() * np.float32(3e38),
        "far": lambda: X.astype(float) + 1e9,
        "fortran": lambda: np.asfortranarray(X.astype(">f4")),
    }
    return makers.get(kind, lambda: X)()


KINDS = [
    *("one row", "two rows", "five rows", "one column", "three columns", "wide", "zeros"),
    *("constant", "few distinct", "half zeros", "low rank", "float16", "int8", "bool", "tiny"),
    *("largest", "far", "fortran", "outlier", "huge outlier"),
]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
def test_unusual_rows(rng, tmp_path, kind, metric):
    X = unusual(kind, rng)
    before, (n, d) = X.copy(), X.shape
    targets = [{"n_bytes": 9 + d // 2}, {"recall": 0.9}, {"eps": 0.3}]
    for target in targets[
        : 2 if metric == "inner_product" or (kind, metric) == ("wide", "cosine") else 3
    ]:
        result = lowdim.compress(X, metric=metric, **target)
        result.codes.save(tmp_path / "codes")
        Y = lowdim.load(tmp_path / "codes").decode()
        assert Y.shape == X.shape and np.isfinite(Y).all() and str(result)
        assert result.codes.n_bytes <= X[0].nbytes + 1
        if "recall" in target:
            true = (
                oracles.recall_with_ties(result.codes.search, X, None, min(10, n - 1), metric)
                if n > 1
                else 1
            )
            if (kind, metric) == ("half zeros", "euclidean"):  # Its copies are no neighbours.
                others = (X[:, None] != X).any(axis=2)
                found = result.codes.search(X, 10, allowed=others)[1]
                table = np.where(others, oracles.values(X, X, metric), np.inf)
                true = (np.take_along_axis(table, found, 1) <= np.sort(table)[:, 9:10]).mean()
            assert true >= 0.9 and result.recall.value == pytest.approx(true, abs=0.002)
        elif metric == "euclidean" and "eps" in target and n > 1:
            assert not (abs(oracles.ratios(X, Y) - 1) > 0.3).any()
        elif metric == "euclidean":
            lengths = np.linalg.norm(X - np.median(X.astype(float), axis=0), axis=1)
            assert (
                np.linalg.norm(Y - X.astype(float), axis=1) <= 0.3 * (lengths + np.median(lengths))
            ).all()
    np.testing.assert_array_equal(X, before)


def test_an_outlier_costs_the_other_rows_nothing(rng):
    X = embeddings(rng, 1000, 64)
    usual = lowdim.compress(X, n_bytes=28).recall.value
    X[7] *= 1e6
    assert lowdim.compress(X, n_bytes=28).recall.value > usual - 0.02


def test_a_shared_direction_does_not_spoil_the_inner_product(rng):
    X = embeddings(rng, 1000, 128) + np.float32(1)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    recalls = [lowdim.compress(X, n_bytes=56, metric=m).recall.value for m in METRICS[1:]]
    assert recalls[1] > recalls[0] - 0.04


@pytest.mark.parametrize(
    ("X", "options", "text"),
    [
        (sparse.eye(9), {}, "sparse.*reduce projects"),
        (np.eye(9), {"eps": 0.1, "n_bytes": 9}, "one of recall, eps and n_bytes, got eps=0.1 and"),
        (np.eye(9), {"n_bytes": 4}, "n_bytes must be at least 5"),
        (np.eye(9), {"recall": 95}, "at most 1, got 95"),
        (np.eye(9), {"metric": "l1"}, "no Johnson-Lindenstrauss lemma"),
        (np.eye(9), {"queries": np.eye(3)}, "queries has 3 columns, but 9"),
        (np.eye(9), {"queries": np.full(9, np.nan)}, "queries has NaN"),
        (np.eye(9)[:0], {}, "no rows"),
        (np.diag([1, np.inf]), {}, "inf at row 1, column 1"),
    ],
)
def test_bad_input(X, options, text):
    with pytest.raises(ValueError, match=text):
        lowdim.compress(X, **options)
