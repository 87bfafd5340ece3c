"""What the tests of stores share, and a filter that is written row by row."""

import operator

import numpy as np
from histories import fresh_recalls

from lowdim.store import fitting, measuring, upkeep
from lowdim.store.collection import folder_of

ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def index_of(store):
    folder = folder_of(store)
    return folder.read(folder.view_of).index


def fill(store, X, first=0, **more):
    store.add(X, ids=[str(first + at) for at in range(len(X))], **more)


def recall_in(store, X, Q, k=10, rows=None, where=None, metric="euclidean"):
    """For a store that holds these rising ``rows`` of X under their numbers. One query a call."""
    rows = np.arange(len(X)) if rows is None else rows
    found = np.array([[int(each.id) for each in store.search(q, k, where=where)] for q in Q])
    assert np.isin(found, rows).all()
    return fresh_recalls(np.searchsorted(rows, found), X[rows], Q, metric).mean()


def kind(value):
    return float if type(value) is int else type(value)


def holds(name, value, wanted):
    items = value if value and isinstance(value, list) else [value]
    if name in ("$ne", "$nin"):
        return not holds({"$ne": "$eq", "$nin": "$in"}[name], value, wanted)
    if name == "$in":
        return any(holds("$eq", value, each) for each in wanted)
    compare = ORDERS.get(name, operator.eq)
    return any(kind(each) is kind(wanted) and compare(each, wanted) for each in items)


def matches(metadata, where):
    def one(field, given):
        if field in ("$and", "$or"):
            return (all if field == "$and" else any)(matches(metadata, each) for each in given)
        tests = given if isinstance(given, dict) else {"$eq": given}
        return all(holds(name, metadata.get(field), wanted) for name, wanted in tests.items())

    return all(one(*item) for item in where.items())


def take_small_steps(assign=setattr):
    """Codes from 300 rows on, a graph from 3,000, and a new index after 100 changes."""
    assign(upkeep, "FEWEST_FOR_INDEX", 300)
    assign(upkeep, "_FEWEST_WAITING", 100)
    assign(fitting, "_GRAPH_ROWS", 3000)
    assign(measuring, "_FEWEST_QUERIES", 300)
