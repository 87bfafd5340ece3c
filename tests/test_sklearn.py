import os
import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE, Isomap
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_limits

import lowdim
from lowdim._core.running import threads
from lowdim.sklearn import NeighborsTransformer, RandomProjection


@parametrize_with_checks(
    [
        RandomProjection(),
        RandomProjection(2, method="gaussian"),
        RandomProjection(eps=0.5, verify="all"),
        NeighborsTransformer(),
        NeighborsTransformer(mode="connectivity", metric="cosine"),
    ]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_it_is_the_library_s_own_map_and_pickles_small(container, rng):
    X = container(rng.normal(size=(40, 3000)))
    fitted = RandomProjection(eps=0.3, verify="all", random_state=7).fit(X)
    expected = lowdim.reduce(X, eps=0.3, seed=7)
    np.testing.assert_array_equal(fitted.transform(X), expected.embedding)
    assert (fitted.audit_, fitted.n_components_) == (expected.audit, expected.plan.n_components)
    oracles.assert_close(X @ fitted.components_.T, expected.embedding, 256)
    oracles.assert_close(
        fitted.transform(fitted.inverse_transform(expected.embedding)), expected.embedding, 256
    )
    assert len(pickle.dumps(fitted.set_params(verify="none").fit(X))) < 1000


@pytest.mark.parametrize("state", [int, np.random.RandomState, np.random.default_rng])
def test_random_state(state):
    a, b, c = (
        RandomProjection(3, random_state=state(s)).fit_transform(np.eye(9)) for s in (1, 1, 2)
    )
    assert (a == b).all() and (a != c).all()


def test_frames_out_and_strategies():
    X = pd.DataFrame(load_digits().data[:100]).add_prefix("p")
    fitted = RandomProjection(eps=0.3, method="learned", random_state=0).set_output(
        transform="pandas"
    )
    Y = fitted.fit_transform(X)
    assert list(Y.columns[:2]) == ["randomprojection0", "randomprojection1"]
    assert fitted.n_components_ < 25
    assert abs(oracles.ratios(X, Y) - 1).max() == pytest.approx(fitted.audit_.eps)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_scikit_learn_s(mode, metric, rng):
    X = rng.normal(size=(200, 8))
    ours, theirs = (
        kind(mode=mode, metric=metric).fit_transform(X)
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    assert type(ours) is type(theirs)
    np.testing.assert_array_equal(ours.indices, theirs.indices)
    np.testing.assert_allclose(ours.data, theirs.data, atol=1e-7)


@pytest.mark.parametrize(
    "last",
    [
        DBSCAN(1.0, metric="precomputed"),
        Isomap(n_neighbors=10, metric="precomputed", eigen_solver="dense"),
        TSNE(perplexity=3, metric="precomputed", init="random", max_iter=250, random_state=0),
    ],
)
def test_pipelines(last, rng):
    X = rng.normal(size=(80, 3))
    method = "fit_predict" if isinstance(last, DBSCAN) else "fit_transform"
    ours, theirs = (
        getattr(make_pipeline(kind(n_neighbors=20), last), method)(X)
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "minkowski", "p": 2, "algorithm": "kd_tree", "leaf_size": 9, "n_jobs": 1},
        {"metric": "sqeuclidean", "algorithm": "brute", "n_jobs": -1},
        {"metric": "cosine"},
    ],
)
def test_the_options_and_methods_of_the_transformer_are_scikit_learn_s(options, rng):
    X = rng.normal(size=(60, 5))
    ours, theirs = (
        kind(**options).fit(X) for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    for arguments in [(), (X[:9] + 1,), (None, 3)]:
        np.testing.assert_allclose(ours.kneighbors(*arguments), theirs.kneighbors(*arguments))
    for graph in (
        lambda each: each.kneighbors_graph(mode="distance"),
        lambda each: each.transform(X),
    ):
        np.testing.assert_allclose(graph(ours).toarray(), graph(theirs).toarray(), atol=1e-7)
    assert ours.effective_metric_ == theirs.effective_metric_
    with pytest.raises(ValueError, match="needs p = 2"):
        NeighborsTransformer(metric="minkowski", p=1).fit(X)
    with pytest.raises(ValueError, match="needs p = 2"):
        NeighborsTransformer(p=1).fit(X)
    with pytest.raises(ValueError, match="needs p = 2"):
        NeighborsTransformer(metric="minkowski", p=None).fit(X)


@pytest.mark.parametrize("name", ["tsne", "isomap", "spectral_clustering", "lof_novelty_false"])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_s_own_pipeline_tests_pass_with_the_class_changed(name, monkeypatch):
    theirs = pytest.importorskip("sklearn.neighbors.tests.test_neighbors_pipeline")
    monkeypatch.setattr(theirs, "KNeighborsTransformer", NeighborsTransformer)
    with threadpool_limits(1):  # t-SNE's OpenMP threads spin for long on a busy machine.
        getattr(theirs, f"test_{name}")()


@pytest.mark.parametrize(("n_jobs", "expected"), [(None, 8), (3, 3), (-2, 7), (-20, 1)])
def test_n_jobs_is_what_the_kernels_get(n_jobs, expected, rng, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    count, given = threads.count, []
    fitted = NeighborsTransformer(n_jobs=n_jobs).fit(rng.normal(size=(60, 5)))
    monkeypatch.setattr(threads, "count", lambda: given.append(count()) or given[-1])
    fitted.kneighbors()
    assert given[-1] == expected


def test_inverse_components_and_sparse_output(rng):
    X = sparse.csr_matrix(rng.normal(size=(20, 70)))
    fitted = RandomProjection(9, compute_inverse_components=True, dense_output=False)
    assert sparse.issparse(fitted.fit_transform(X)) and sparse.issparse(fitted.transform(X))
    np.testing.assert_allclose(fitted.transform(X).toarray(), fitted.transform(X.toarray()))
    np.testing.assert_allclose(
        fitted.inverse_components_, np.linalg.pinv(fitted.components_), atol=1e-9
    )


@pytest.mark.parametrize("metric", ["minkowski", "cosine"])
def test_the_number_of_neighbours_may_be_left_to_each_call(rng, metric):
    X = rng.normal(size=(30, 5))
    ours, theirs = (
        kind(n_neighbors=None, metric=metric)
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    assert not hasattr(ours, "effective_metric_params_")
    np.testing.assert_allclose(*(each.fit(X).kneighbors(None, 3) for each in (ours, theirs)))
    assert ours.effective_metric_params_ == theirs.effective_metric_params_
    for call in ours.transform, ours.kneighbors, ours.kneighbors_graph:
        with pytest.raises(ValueError, match="n_neighbors is None: set it"):
            call(X)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "?", "u1", "i2", "i4", "i8"])
def test_the_documented_types_of_output(dtype):
    expected = np.float64 if dtype in ("f8", "i4", "i8") else np.float32
    for estimator in RandomProjection(2), NeighborsTransformer():
        assert estimator.fit_transform(np.eye(8, dtype=dtype)).dtype == expected
