"""`neighbors` and `duplicates` on a real cluster, with bags so small that every step is reached."""

from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest

import lowdim
from lowdim.files.shuffled import duplicates, job, neighbors
from lowdim.neighbors import descent

pytestmark = pytest.mark.subprocess


@pytest.fixture
def there(client, monkeypatch):
    """The option, for bags of 600 rows."""
    monkeypatch.setattr(job, "BAG_BYTES", 600 * 512)
    monkeypatch.setattr(neighbors, "_MERGED_PLACES", 20_000)
    return f"--scheduler {client.scheduler.address}"


@pytest.fixture
def bags(monkeypatch):
    """For each time that the rows were sorted: how many bins there were, and the bags' rows."""
    seen, real = [], job.ClusterJob.bags

    def spy(self, route, n_bins):
        made = real(self, route, n_bins)
        seen.append((n_bins, [sum(s.stop - s.start for s in bag.stretches) for bag in made[0]]))
        return made

    monkeypatch.setattr(job.ClusterJob, "bags", spy)
    return seen


def write(X, n_files=4, ids=True):
    Path("in").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(X)), n_files)):
        columns = {"id" if ids else "note": [f"doc{at}" for at in rows], "v": list(X[rows])}
        pd.DataFrame(columns).to_parquet(f"in/{number}.parquet")


def numbers(ids):
    return ids.str[3:].astype(int).to_numpy()


def with_near_copies(rng, n, crowd=0, spread=0.0):
    X = rng.normal(size=(n, 16)).astype("f4")
    X[n // 2 :: 4] = X[: n // 2 : 4] + 0.04 * rng.normal(size=X[n // 2 :: 4].shape)
    X[1 : 2 * crowd : 2] = X[1] + spread * rng.normal(size=(crowd, 16))
    return X


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_exact_neighbours_are_those_of_one_process(run, there, rng, metric, bags):
    write(with_near_copies(rng, 1300), ids=metric == "cosine")
    line = f"--metric {metric} --n-neighbors 4 --json"
    assert (
        run(f"neighbors in two {line} {there}").json()
        == run(f"neighbors in one.parquet {line}").json()
    )
    one, two = pd.read_parquet("one.parquet"), pd.read_parquet("two")
    if metric != "cosine":  # Only a column that is called an id names the rows here.
        one = one.assign(query=numbers(one["query"]), neighbor=numbers(one["neighbor"]))
    pd.testing.assert_frame_equal(one, two)
    assert len(bags[0][1]) == 10 and sorted(p.name for p in Path().iterdir()) == [
        "in",
        "one.parquet",
        "two",
    ]


@pytest.mark.parametrize("kind", ["plain", "copies", "too hopeful"])
def test_neighbours_in_cells_reach_their_recall(run, there, rng, kind, bags, monkeypatch):
    monkeypatch.setattr(descent, "_FEWEST_ROWS", 1000)
    monkeypatch.setattr(descent, "N_SAMPLED", 300)
    monkeypatch.setattr(neighbors, "_CELL_MISSES", 6 if kind == "too hopeful" else 0.5)
    X = oracles.embeddings(rng, 6000, 12)
    X[: 3000 * (kind == "copies") : 2] = X[0]
    X[-1] += 50  # It may be alone in its cell.
    write(X)
    stated = run(f"neighbors in out --n-neighbors 5 --recall 0.9 --json {there}").json()
    table, distances = pd.read_parquet("out"), oracles.values(X, X, "euclidean")
    np.fill_diagonal(distances, np.inf)
    assert numbers(table["query"]).tolist() == np.repeat(range(6000), 5).tolist()
    assert not table.duplicated(["query", "neighbor"]).any()
    found = np.take_along_axis(distances, numbers(table["neighbor"]).reshape(-1, 5), 1)
    np.testing.assert_allclose(table["distance"], found.ravel(), 1e-6)
    recall, interval = (
        (found <= np.partition(distances, 4)[:, 4:5]).mean(),
        stated["expected_recall"],
    )
    assert (
        max(0.9, interval["low"]) <= recall <= interval["high"] and stated["evidence"] == "sampled"
    )
    assert len(bags) > (kind == "too hopeful") and bags[0][0] > 10 and max(bags[0][1]) <= 600


@pytest.mark.parametrize("mode", ["", "--groups", "--drop"])
@pytest.mark.parametrize("radius", [0, 0.3])
def test_exact_duplicates_are_those_of_one_process(run, there, rng, mode, radius):
    write(with_near_copies(rng, 1300, crowd=3))
    line = f"--radius {radius} {mode} --json"
    two, one = (
        run(f"duplicates in {out} {line}").json() for out in (f"two {there}", "one.parquet")
    )
    pd.testing.assert_frame_equal(pd.read_parquet("one.parquet"), pd.read_parquet("two"))
    assert one == two | {"n_pairs": one["n_pairs"]} and (mode or one == two)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_hashing_finds_pairs_at_the_radius_as_often_as_proven(run, there, rng, metric, bags):
    """Of 2,000 pairs, a method with a recall of 0.9 finds under 0.87 once in 100,000."""
    X, steps = oracles.dense(rng.normal(size=(2000, 40))), rng.normal(size=(2000, 40))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    steps -= X * (steps * X).sum(axis=1, keepdims=True)
    steps *= 0.2999 / np.linalg.norm(steps, axis=1, keepdims=True)
    X = np.vstack([X, X + steps, np.zeros((2, 40))]).astype("f4")
    write(X)
    radius = 0.3 if metric == "euclidean" else 1 - 1.09**-0.5
    ran = run(f"duplicates in out --radius {radius} --metric {metric} --recall 0.9 {there}")
    table = pd.read_parquet("out")
    assert "each is found with probability at least 0.9" in ran.out and bags[0][0] >= 16
    assert (
        numbers(table["second"]) - numbers(table["first"]) == [2000] * (len(table) - 1) + [1]
    ).all()
    assert 0.87 < len(table) / 2000 < 1


def test_too_few_tables_would_be_rejected(run, there, rng, bags, monkeypatch):
    monkeypatch.setattr(duplicates, "_TABLE_MISSES", 4)
    with pytest.raises(AssertionError, match=r"0\.87 <"):
        test_hashing_finds_pairs_at_the_radius_as_often_as_proven(
            run, there, rng, "euclidean", bags
        )


@pytest.mark.parametrize("spread", [0, 0.05])
@pytest.mark.parametrize("mode", ["--groups", "--drop"])
def test_a_crowd_is_spread_over_bags_and_never_listed(
    run, there, rng, mode, spread, bags, monkeypatch
):
    monkeypatch.setattr(duplicates, "_MOST_PAIRS", 1000)
    write(with_near_copies(rng, 2000, crowd=900, spread=spread))
    ran = run(f"duplicates in two --radius 0.3 {mode} {there}")
    run(f"duplicates in one.parquet --radius 0.3 {mode}")
    pd.testing.assert_frame_equal(pd.read_parquet("one.parquet"), pd.read_parquet("two"))
    assert max(bags[0][1]) <= 600 and ran.out.startswith(
        "At least" if mode == "--groups" else "Dropped"
    )


@pytest.mark.parametrize(
    ("line", "after"),
    [
        ("neighbors in {} --n-neighbors 3", ".lowdim-*/0-*"),
        ("neighbors in {} --n-neighbors 3", ".lowdim-*/1-*"),
        ("duplicates in {} --radius 0.3 --recall 0.9 --drop", ".two.*/part-*"),
    ],
)
def test_a_killed_worker_changes_nothing(run, there, rng, killed, line, after):
    write(with_near_copies(rng, 1300))
    Path("after").write_text(after)
    assert run(f"{line.format('two')} {there}").code == 0 and killed()
    assert run(f"{line.format('one')} {there}").code == 0
    pd.testing.assert_frame_equal(pd.read_parquet("one"), pd.read_parquet("two"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("neighbors in out --queries in", "takes no other file"),
        ("neighbors in out --metric inner_product", "needs the metric euclidean or cosine"),
        ("neighbors in out.csv", "only Parquet is written as a folder"),
        ("duplicates in out --radius 1 --against in", "--against does not go with --scheduler"),
        ("duplicates in out --radius 99", "too many pairs to list"),
        ("duplicates in/bad.parquet out --radius 1 --drop", "row 1"),
    ],
)
def test_a_failed_run_leaves_nothing(run, there, rng, line, message, monkeypatch):
    monkeypatch.setattr(duplicates, "_MOST_PAIRS", 1000)
    write(with_near_copies(rng, 600))
    if "bad" in line:
        pd.DataFrame({"v": [[1.0, 2.0], [np.nan, 0]]}).to_parquet("in/bad.parquet")
    ran = run(f"{line} {there}")
    assert (ran.code, [path.name for path in Path().iterdir()]) == (
        2,
        ["in"],
    ) and message in ran.err


def test_python_takes_a_client(client, run, rng):
    write(X := with_near_copies(rng, 400))
    found = lowdim.files.duplicates("in", "out", radius=0.3, scheduler=client)
    assert found.n_pairs == len(lowdim.close_pairs(X, 0.3)[0]) == 50
