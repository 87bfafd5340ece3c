import numpy as np
import pytest
from near_copies import FINDERS
from scipy import sparse

from lowdim.neighbors import dropping, groups, pair_search
from lowdim.neighbors.finders import scan


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a few hundred rows take the paths that millions do."""
    monkeypatch.setattr(scan, "_FIRST_SLAB", 50)
    monkeypatch.setattr(scan, "_LEAST_STRIP", 60)
    monkeypatch.setattr(groups, "_LEAST_ROOM", 500)
    monkeypatch.setattr(dropping, "_LEAST_ROOM", 500)
    monkeypatch.setattr(pair_search, "_ROOM_A_ROW", 0)
    monkeypatch.setattr(pair_search, "_FEW_ROWS", 0)
    monkeypatch.setattr(pair_search, "_MOST_CANDIDATES", 3)


@pytest.fixture(params=FINDERS)
def way(request, monkeypatch, small_pieces):
    """Force one finder. Gives the container that its rows need."""
    values = {"scan": 2000, "signs": 9000}.get(request.param, 10**5)
    monkeypatch.setattr("lowdim._core.arrays.blocks.WORKING_VALUES", values)
    make = FINDERS[request.param]
    monkeypatch.setattr(pair_search, "cheapest_finder", lambda sample, recall: make(sample))
    return sparse.csr_array if "sparse" in request.param else np.asarray
