import warnings

import pytest
from stored_rows import take_small_steps


@pytest.fixture
def small_steps(monkeypatch):
    take_small_steps(monkeypatch.setattr)


@pytest.fixture
def path(tmp_path):
    warnings.filterwarnings("error", ".*could not be made")  # That would hide any fault of upkeep.
    return tmp_path / "store"
