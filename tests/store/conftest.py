import warnings

import pytest

from lowdim.store import fitting, measuring, upkeep


@pytest.fixture
def small_steps(monkeypatch):
    """Codes from 300 rows on, a graph from 3,000, and a new index after 100 changes."""
    monkeypatch.setattr(upkeep, "FEWEST_FOR_INDEX", 300)
    monkeypatch.setattr(upkeep, "_FEWEST_WAITING", 100)
    monkeypatch.setattr(fitting, "_GRAPH_ROWS", 3000)
    monkeypatch.setattr(measuring, "_FEWEST_QUERIES", 300)


@pytest.fixture
def path(tmp_path):
    warnings.filterwarnings("error", ".*could not be made")  # That would hide any fault of upkeep.
    return tmp_path / "store"
