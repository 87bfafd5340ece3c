"""`Store`, as users hold it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from lowdim._core import checks
from lowdim._core.arrays.rows import Array
from lowdim._core.estimate import Estimate
from lowdim._core.storage.atomic import PathLike
from lowdim.distances.metrics import check_metric
from lowdim.search.one_query import is_plain
from lowdim.store import is_store
from lowdim.store.database import Transaction
from lowdim.store.filters import Condition, condition_of
from lowdim.store.folder import StoreFolder
from lowdim.store.measuring import recall_of
from lowdim.store.one_query import QuickSearch
from lowdim.store.records import Record, dense_vectors, known_ids, new_rows
from lowdim.store.view import places_of, records_of


class Store:
    """Vectors with ids, texts and metadata in a folder, searched at a recall that it keeps itself.

    A change is whole or absent, and on disk when its call returns. Any number of processes and
    threads may use one store, and each call sees all the changes that ended before it began.
    ``len()`` counts the rows, ``id in store`` looks one up, and ``with`` closes it.

    Parameters
    ----------
    path : str or path
        A folder on a local disk. If it is new or empty, the store is made.
    metric : {"euclidean", "cosine", "inner_product"}, optional
        By default as saved, and for a new store, Euclidean. It cannot change.
    recall : float, optional
        The share of a query's 10 nearest rows that a search must find, on average. By default as
        saved, and for a new store, 0.99. Above 0.999, every search is exact.
    read_only : bool
        Refuse all changes. The folder then need not be writable.

    Examples
    --------
    >>> import lowdim
    >>> store = lowdim.Store("books", metric="cosine")
    >>> years = [{"year": 1851}, {"year": 1922}, {"year": 1927}]
    >>> store.add([[1, 0], [1, 1], [0, 1]], ids=["a", "b", "c"], metadata=years)
    >>> [each.id for each in store.search([1, 0.1], 2, where={"year": {"$gt": 1900}})]
    ['b', 'c']
    >>> store.get("a")[0].metadata
    {'year': 1851}
    >>> store.remove(where={"year": 1922}), len(store), "b" in store
    (1, 2, False)
    >>> store.optimize()
    >>> print(store.recall())
    1 (verified)
    >>> store.close()
    """

    def __init__(
        self,
        path: PathLike,
        *,
        metric: str | None = None,
        recall: float | None = None,
        read_only: bool = False,
    ) -> None:
        self._folder = StoreFolder(
            Path(path),
            None if metric is None else check_metric(metric, ranking=True),
            None if recall is None else checks.probability("recall", recall),
            checks.flag("read_only", read_only),
        )

    def __len__(self) -> int:
        return self._folder.read(lambda stored: stored.state.n_rows)

    def __contains__(self, id: object) -> bool:
        ids = known_ids(id) if isinstance(id, str) else []
        return self._folder.read(lambda stored: len(stored.numbers_of(ids)) > 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Store({str(self._folder.path)!r})"

    def __reduce__(self) -> Any:
        raise TypeError("a Store cannot be pickled or copied; pass its path, and open it again")

    def add(self, X: Any, *, ids: Any, texts: Any = None, metadata: Any = None) -> None:
        """Store rows. One that has the id of another replaces it whole.

        Now and then this also brings the index up to date, which takes longer.

        Parameters
        ----------
        X : array or data frame
            Rows, or one vector. The first ones set the store's width.
        ids : list of str
            A distinct one for each row. For one row, this and the next two need no list.
        texts : list of str or None, optional
        metadata : list of dict or None, optional
            Of what JSON holds: text, finite numbers, bools, None, lists and dicts.
        """
        rows = new_rows(X, ids, texts, metadata)
        self._folder.write(lambda stored: stored.add(rows))

    def remove(self, ids: Any = None, *, where: Any = None) -> int:
        """Remove rows. Their bytes leave the files by `optimize` at the latest.

        Parameters
        ----------
        ids : str or list of str, optional
            Those that no row has are ignored.
        where : dict, optional
            A filter, as in `search`. With ``ids`` too, a row must meet both.

        Returns
        -------
        int
            How many rows were removed.
        """
        wanted, condition = _checked_choice(ids, where)
        if wanted is None and not where:
            raise ValueError("give ids or a filter; to remove every row, where={'$and': []}")
        return self._folder.write(
            lambda stored: stored.remove(self._chosen(stored, wanted, condition))
        )

    def get(self, ids: Any = None, *, where: Any = None, limit: int | None = None) -> list[Record]:
        """Read rows: by default, all.

        Parameters
        ----------
        ids, where
            As in `remove`.
        limit : int, optional
            The most to return.

        Returns
        -------
        list of Record
            In the order of ``ids``; or with none, from the oldest row to the newest.
        """
        wanted, condition = _checked_choice(ids, where)
        limit = None if limit is None else checks.count("limit", limit, minimum=0)

        def records(stored: Transaction) -> list[Record]:
            numbers = self._chosen(stored, wanted, condition, limit).tolist()
            return records_of(stored, stored.records(numbers), [None] * len(numbers))

        return self._folder.read(records)

    def search(self, queries: Any, n_neighbors: int = 10, *, where: Any = None) -> list[Any]:
        """The nearest rows to one vector, or to each of several.

        Parameters
        ----------
        queries : array or data frame
        n_neighbors : int
        where : dict, optional
            A filter on the metadata, such as ``{"tenant": "a", "year": {"$gte": 2020}}``. The
            operators are ``$eq``, ``$ne``, ``$gt``, ``$gte``, ``$lt``, ``$lte``, ``$in`` and
            ``$nin``, and over a list of filters, ``$and`` and ``$or``.

        Returns
        -------
        list of Record, or for several queries, a list of such lists
            Nearest first, with their true distances. They are fewer only if the rows run out.
        """
        (Q, single), k = dense_vectors(queries, "queries"), checks.count("n_neighbors", n_neighbors)
        condition = None if where is None else condition_of(where)

        def found(stored: Transaction) -> list[list[Record]]:
            stored.require_width(Q, "queries")
            view, quick = self._folder.view_of(stored), self._folder.last_search
            if condition is None and is_plain(Q, stored.state.n_features):
                if quick is None or quick.view is not view or quick.k != k:
                    quick = self._folder.last_search = QuickSearch(view, k)
                if records := quick(stored, Q):
                    return [records]
            return view.search(stored, Q, k, condition)

        results = self._folder.read(found)
        return results[0] if single else results

    def recall(self, queries: Any = None) -> Estimate:
        """Measure the share of the 10 nearest rows that `search` finds. It reads every vector.

        Parameters
        ----------
        queries : array or data frame, optional
            A sample of those to come, other than those of `optimize`. By default rows stand in.

        Returns
        -------
        Estimate
            With a 99% interval, unless the store searches exactly.
        """
        Q = None if queries is None else dense_vectors(queries, "queries")[0]
        if Q is not None and not len(Q):
            raise ValueError("queries has no rows")

        def measured(stored: Transaction) -> Estimate:
            if Q is not None:
                stored.require_width(Q, "queries")
            return recall_of(self._folder.view_of(stored), stored, Q)

        return self._folder.read(measured)

    def optimize(self, queries: Any = None) -> None:
        """Fit and index again now, and erase all that is left of removed rows.

        Parameters
        ----------
        queries : array or data frame, optional
            A sample of those to come, if they are unlike the rows, as questions are unlike
            passages. The store keeps it, and from now on keeps its recall for such queries too. An
            empty list forgets an earlier sample.
        """
        Q = None if queries is None else dense_vectors(queries, "queries")[0]
        self._folder.rebuild(lambda stored: None if Q is None else stored.set_queries(Q))

    def close(self) -> None:
        """Let go of the files. Every change is on disk already."""
        self._folder.close()

    def _chosen(
        self,
        stored: Transaction,
        ids: list[str] | None,
        condition: Condition | None,
        limit: int | None = None,
    ) -> Array:
        """The numbers of the first rows that have these ids and meet the condition."""
        if ids is None and condition is None:
            return stored.first_numbers(stored.state.n_rows if limit is None else limit)
        if condition is None:
            return stored.numbers_of(ids or [])[:limit]
        numbers = self._folder.view_of(stored).numbers(condition)
        if ids is not None:
            named = stored.numbers_of(ids)
            numbers = named[places_of(named, numbers) >= 0]
        return numbers[:limit]


def _checked_choice(ids: Any, where: Any) -> tuple[list[str] | None, Condition | None]:
    return None if ids is None else known_ids(ids), None if where is None else condition_of(where)


def folder_of(store: Store) -> StoreFolder:
    return store._folder


def opened_for_text(path: PathLike, options: dict[str, Any]) -> Store:
    """For the adapters, whose users expect a new store to go by cosine."""
    usual = None if is_store(Path(path)) else "cosine"
    return Store(path, metric=options.pop("metric", None) or usual, **options)


def similarity_in(store: Store) -> Callable[[float], float]:
    """From a distance, a score that rises with nearness: the cosine, the product, or 1/(1 + d)."""
    metric = store._folder.read(lambda stored: stored.state.metric)
    if metric == "euclidean":
        return lambda distance: 1 / (1 + distance)
    return lambda distance: 1 - distance if metric == "cosine" else -distance
