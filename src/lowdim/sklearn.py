"""Estimators for scikit-learn's pipelines."""

import numbers
import warnings
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.dtypes import float_type, in_numpy_types
from lowdim._core.arrays.frames import column_names, is_tabular, unwrapped
from lowdim._core.arrays.rows import Array, as_rows_or_vector, is_sparse
from lowdim._core.errors import import_extra
from lowdim._core.running import threads
from lowdim._core.running.workers import is_lazy
from lowdim.distances.metrics import check_metric, narrowed
from lowdim.neighbors.index import NeighborIndex, distance_type, rows_of, search_many
from lowdim.neighbors.own_neighbors import NeighborGraph, neighbor_graph
from lowdim.planning import EVIDENCE, ROTATIONS
from lowdim.projections import projection
from lowdim.projections.base import Projection, adjusted
from lowdim.reducing import Reduction, plan_for, reduce
from lowdim.shrinking import STRATEGIES, shrink

import_extra("sklearn", "sklearn")

from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

__all__ = ["NeighborsTransformer", "RandomProjection"]


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    def _validated(self, X: Any, *, reset: bool) -> Any:
        # When transforming, lowdim finds what is not finite at no cost, and names its place.
        return validate_data(
            self, _readable(X), accept_sparse=True, reset=reset, ensure_all_finite=reset
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class RandomProjection(_Transformer):
    """Stands in for ``GaussianRandomProjection`` and ``SparseRandomProjection``.

    Parameters
    ----------
    n_components : int or "auto"
        ``"auto"`` plans it from ``eps``, ``delta`` and the shape of the training data.
    eps, delta : float
        As in `lowdim.plan`.
    method : str
        A method of `lowdim.reduce`, or a strategy of `lowdim.shrink`: ``"random"``, ``"hybrid"``
        or ``"learned"``. A strategy chooses the dimension itself, and always checks all pairs.
    verify : "none", "auto", "all" or int
        Which pairs of the training data to check. If one is outside ``eps``, a new map is drawn.
    compute_inverse_components : bool
        Whether to store ``inverse_components_``. `inverse_transform` works without it.
    dense_output : bool
        If False, sparse input gives a CSR matrix, though few of its values are zero.
    random_state : int, RandomState, Generator or None
        An integer is the seed itself.

    Attributes
    ----------
    n_components_ : int
    projection_ : Projection
    components_ : ndarray of shape (n_components_, n_features_in_)
        Built each time it is read; nothing else needs it.
    inverse_components_ : ndarray of shape (n_features_in_, n_components_)
        The pseudo-inverse of ``components_``, if it was asked for.
    audit_ : Audit or None
        Of the training data, if it was checked.

    Examples
    --------
    >>> import numpy as np
    >>> from lowdim.sklearn import RandomProjection
    >>> X = np.eye(100, 2000)
    >>> RandomProjection(eps=0.3, random_state=0).fit_transform(X).shape
    (100, 421)
    >>> reducer = RandomProjection(64, random_state=0).fit(X)
    >>> Y = reducer.transform(X[:5])
    >>> Y.shape, reducer.inverse_transform(Y).shape
    ((5, 64), (5, 2000))
    """

    # Estimators that were pickled before they had these parameters get them from here.
    compute_inverse_components, dense_output = False, True

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        delta: float = 0.01,
        method: str = "auto",
        verify: str | int = "none",
        compute_inverse_components: bool = False,
        dense_output: bool = True,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.delta = delta
        self.method = method
        self.verify = verify
        self.compute_inverse_components = compute_inverse_components
        self.dense_output = dense_output
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the map for data like ``X``.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        RandomProjection
            This estimator.
        """
        self._fit(self._validated(X, reset=True))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Choose the map, and project ``X``.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        ndarray of shape (n_samples, n_components_)
        """
        X = self._validated(X, reset=True)
        result = self._fit(X)
        return self._output(
            X, self.projection_.transform(X) if result is None else result.embedding
        )

    def transform(self, X: Any) -> Any:
        """Project rows.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features_in_)

        Returns
        -------
        ndarray of shape (n_samples, n_components_)
        """
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        return self._output(X, self.projection_.transform(X))

    def inverse_transform(self, X: Any) -> Array:
        """The shortest vectors that project to the rows of ``X``.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_components_)

        Returns
        -------
        ndarray of shape (n_samples, n_features_in_)
            Not the original rows: what the map dropped stays lost.
        """
        check_is_fitted(self)
        return self.projection_.inverse_transform(check_array(_readable(X), accept_sparse=True))

    @property
    def components_(self) -> Array:
        check_is_fitted(self)
        return self.projection_.matrix()

    def _output(self, X: Any, Y: Array) -> Any:
        return Y if self.dense_output or not is_sparse(X) else _as_csr(Y)

    def _fit(self, X: Any) -> Reduction | None:
        method = checks.choice("method", self.method, ("auto", *EVIDENCE, *STRATEGIES))
        checks.flag("dense_output", self.dense_output)
        with_inverse = checks.flag("compute_inverse_components", self.compute_inverse_components)
        seed, result = _seed(self.random_state), None
        size: dict[str, Any] = {"eps": self.eps}
        if self.n_components != "auto":
            size = {"n_components": checks.count("n_components", self.n_components)}
        if method in STRATEGIES:
            if "eps" not in size:
                raise ValueError(f"method {method!r} chooses n_components, got {self.n_components}")
            result = shrink(X, eps=self.eps, strategy=method, seed=seed)
        elif self.verify != "none":
            result = reduce(
                X, **size, delta=self.delta, method=method, verify=self.verify, seed=seed
            )
        self.projection_ = result.projection if result else self._drawn(X, size, seed)
        self.audit_ = result.audit if result else None
        self.n_components_ = self._n_features_out = self.projection_.n_components
        if with_inverse:
            linear = adjusted(self.projection_, origin=None)
            units = np.eye(self.n_components_, dtype=float_type(X.dtype))
            self.inverse_components_ = linear.inverse_transform(units).T
        return result

    def _drawn(self, X: Any, size: dict[str, Any], seed: int) -> Projection:
        d, k, method = X.shape[1], size.get("n_components", 0), self.method
        if k > d and method not in ROTATIONS:  # scikit-learn's own allow this, with a warning.
            message = f"n_components={k} is more than the {d} features, so nothing is reduced"
            warnings.warn(message, DataDimensionalityWarning, stacklevel=4)
            method = "gaussian" if method == "auto" else method
        else:
            planned = plan_for(X.shape, is_sparse(X), method=method, delta=self.delta, **size)
            k, method = planned.n_components, planned.method
        return projection(d, k, method=method, seed=seed)


class NeighborsTransformer(_Transformer):
    """Stands in for ``KNeighborsTransformer``: the sparse graph of each row's nearest neighbours.

    Parameters
    ----------
    mode : {"distance", "connectivity"}
        As in scikit-learn, ``"distance"`` adds a neighbour, because a row is its own nearest.
    n_neighbors : int or None
        With None, each call of `kneighbors` or `kneighbors_graph` must give the number.
    metric : {"euclidean", "l2", "minkowski", "sqeuclidean", "cosine"}
    p, metric_params
        As in scikit-learn, for ``"minkowski"``; ``p`` must be 2.
    algorithm, leaf_size
        Validated and then ignored: the index chooses its own algorithm.
    n_jobs : int, optional
        The most threads for lowdim's kernels; -1 is all, and -2 all but one. By default, all.
    recall : float
        For the fitted rows' own neighbours, as in `lowdim.neighbor_graph`; for other queries, as
        in `lowdim.NeighborIndex.search`. Below 1, a call with some 60,000 of those or more among
        as many dense rows builds a graph, whose recall is calibrated on them.
    random_state : int, RandomState, Generator or None
        Matters only for a recall below 1.

    Attributes
    ----------
    index_ : NeighborIndex
    n_samples_fit_ : int
    effective_metric_ : str
    effective_metric_params_ : dict
        Empty, since none of these metrics has a parameter.

    Examples
    --------
    >>> from lowdim.sklearn import NeighborsTransformer
    >>> X = [[0, 0], [3, 4], [3, 3]]
    >>> NeighborsTransformer(n_neighbors=1).fit_transform(X).toarray().round(2)
    array([[0.  , 0.  , 4.24],
           [0.  , 0.  , 1.  ],
           [0.  , 1.  , 0.  ]])
    >>> fitted = NeighborsTransformer(n_neighbors=1).fit(X)
    >>> fitted.transform([[3, 5]]).indices.tolist()
    [1, 2]
    >>> fitted.kneighbors(return_distance=False).tolist(), fitted.kneighbors_graph().nnz
    ([[2], [2], [1]], 3)
    """

    # Estimators that were pickled before they had these parameters get them from here.
    p: float = 2
    metric_params: dict[str, Any] | None = None
    algorithm, leaf_size = "auto", 30
    n_jobs: int | None = None

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int | None = 5,
        metric: str = "euclidean",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        n_jobs: int | None = None,
        recall: float = 1.0,
        random_state: Any = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.recall = recall
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of ``X``.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        NeighborsTransformer
            This estimator.
        """
        checks.choice("mode", self.mode, ("distance", "connectivity"))
        if self.n_neighbors is not None:
            checks.count("n_neighbors", self.n_neighbors)
        checks.probability("recall", self.recall)
        checks.choice("algorithm", self.algorithm, ("auto", "ball_tree", "kd_tree", "brute"))
        checks.count("leaf_size", self.leaf_size)
        metric = self._checked_metric()
        X = self._validated(X, reset=True)
        with self._threads():
            searched = "euclidean" if metric == "sqeuclidean" else metric
            self.index_ = NeighborIndex(X, metric=searched, seed=_seed(self.random_state))
        self.effective_metric_ = metric
        self.n_samples_fit_ = self._n_features_out = X.shape[0]
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Index the rows of ``X``, and give their graph.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        CSR matrix of shape (n_samples, n_samples)
        """
        X = X.compute() if is_lazy(X) else X  # Dask may order the rows anew at each computation.
        self.fit(X)
        k = self._count(None) - (self.mode != "distance")  # Without the row itself.
        if self.recall == 1 or not 0 < k < self.n_samples_fit_:
            return self.transform(X)
        with self._threads():
            graph = self._own_graph(_readable(X), k)
        indices, distances, _ = graph.for_umap()  # A row is its own nearest here too.
        return self._as_graph(self._in_metric(distances), indices, self.mode)

    def transform(self, X: Any) -> Any:
        """The graph from the rows of ``X`` to their nearest indexed rows.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_queries, n_features_in_)

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
            The distances to the neighbours, or ones with ``mode="connectivity"``.
        """
        return self.kneighbors_graph(X, self._count(None) + (self.mode == "distance"), self.mode)

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """The nearest indexed rows.

        Parameters
        ----------
        X : array, data frame or sparse matrix, optional
            By default the indexed rows, none of which is then its own neighbour.
        n_neighbors : int, optional
            By default, that of this estimator.
        return_distance : bool

        Returns
        -------
        distances, indices : ndarray of shape (n_queries, n_neighbors)
            Only the indices, without ``return_distance``.
        """
        k = self._count(n_neighbors)
        with self._threads():
            if X is not None:
                queries = self._validated(X, reset=False)
                distances, indices = search_many(self.index_, queries, k, self.recall)
            elif k >= self.n_samples_fit_:
                raise ValueError(
                    f"n_neighbors is {k:,}, but a row has only {self.n_samples_fit_ - 1:,} others"
                )
            else:
                graph = self._own_graph(rows_of(self.index_), k)
                distances = narrowed(graph.distances, distance_type(self.index_))
                indices = graph.indices
        distances = self._in_metric(distances)
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """`kneighbors` as a graph.

        Parameters
        ----------
        X, n_neighbors
            As in `kneighbors`.
        mode : {"connectivity", "distance"}

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        checks.choice("mode", mode, ("distance", "connectivity"))
        distances, indices = self.kneighbors(X, n_neighbors)
        return self._as_graph(distances, indices, mode)

    @property
    def effective_metric_params_(self) -> dict[str, Any]:
        check_is_fitted(self)
        return {}

    def _own_graph(self, X: Any, k: int) -> NeighborGraph:
        index = self.index_
        return neighbor_graph(X, k, metric=index.metric, recall=self.recall, seed=index.seed)

    def _in_metric(self, distances: Array) -> Array:
        if getattr(self, "effective_metric_", None) != "sqeuclidean":
            return distances
        return narrowed(np.square(distances, dtype=np.float64), distances.dtype)

    def _as_graph(self, distances: Array, indices: Array, mode: str) -> Any:
        values = distances if mode == "distance" else np.ones_like(distances)
        parts = (values.ravel(), indices.ravel(), np.arange(0, indices.size + 1, indices.shape[1]))
        return _as_csr(parts, (len(indices), self.n_samples_fit_))

    def _count(self, n_neighbors: int | None) -> int:
        check_is_fitted(self)
        if n_neighbors is None and self.n_neighbors is None:
            raise ValueError(
                "n_neighbors is None: set it, or give it to kneighbors or kneighbors_graph"
            )
        return checks.count("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors)

    def _checked_metric(self) -> str:
        if self.metric == "inner_product":
            raise ValueError("metric 'inner_product' gives no distances, which a graph must hold")
        options = dict(self.metric_params or {})
        # Our default metric stands for scikit-learn's "minkowski", so it must not ignore p.
        p = options.pop("p", self.p) if self.metric in ("minkowski", "euclidean") else None
        if p != 2 and (p is not None or self.metric == "minkowski"):
            raise ValueError(
                f"{self.metric!r} needs p = 2, got p = {p}: only Euclidean is supported"
            )
        if any(value is not None for value in options.values()):
            raise ValueError(f"metric {self.metric!r} takes no metric_params here, got {options}")
        if self.metric == "sqeuclidean":
            return self.metric
        return check_metric("euclidean" if self.metric == "minkowski" else self.metric)

    def _threads(self) -> AbstractContextManager[None]:
        n_jobs = -1 if self.n_jobs is None else self.n_jobs
        if not checks.count("n_jobs", n_jobs, minimum=-(2**31)):
            raise ValueError("n_jobs must not be 0")
        return threads.limit(int(n_jobs if n_jobs > 0 else max(1, threads.count() + 1 + n_jobs)))


def _as_csr(contents: Any, shape: tuple[int, int] | None = None) -> Any:
    as_array = get_config().get("sparse_interface") == "sparray"
    # Through a matrix, which picks the 32-bit indices that scikit-learn's own code needs.
    matrix = sparse.csr_matrix(contents, shape=shape)
    return sparse.csr_array(matrix) if as_array else matrix


def _readable(X: Any) -> Any:
    """Converts what only lowdim takes, and not scikit-learn: tensors, and columns of vectors."""
    X = unwrapped(X)
    if is_tabular(X) and column_names(X) is None and len(getattr(X, "columns", ())) <= 1:
        rows, is_one_vector = as_rows_or_vector(X)
        return X if is_one_vector else rows
    return in_numpy_types(X)


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return checks.seed(random_state)
    if not isinstance(random_state, np.random.Generator):
        random_state = check_random_state(random_state)
    return int.from_bytes(random_state.bytes(8), "little")
