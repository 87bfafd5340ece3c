import gzip
import io
import json
import re
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from lowdim import _native

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=_native.supported_isas())
def isa(request):
    """Run a test once on each instruction set that this machine has."""
    before = _native.isa()
    _native.set_isa(request.param)
    yield request.param
    _native.set_isa(before)


@pytest.fixture
def on_each_isa():
    """A loop over the instruction sets, for tests that have too many cases to repeat for each."""
    before = _native.isa()
    yield lambda: map(_native.set_isa, _native.supported_isas())
    _native.set_isa(before)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"isa", "on_each_isa"} & set(item.fixturenames):
            item.add_marker("kernel")
        if sys.platform == "win32" and item.get_closest_marker("posix"):
            item.add_marker(pytest.mark.skip("needs a POSIX system"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def gcide():
    """TF-IDF of 400 entries of the GCIDE dictionary, from Debian's package dict-gcide."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    path = Path("/usr/share/dictd/gcide.dict.dz")
    if not path.exists():
        pytest.skip("needs the Debian package dict-gcide")
    with gzip.open(path, "rt", encoding="latin-1") as file:
        entries = [e for e in re.split(r"\n(?=\S)", file.read(3_000_000).lower()) if len(e) > 40]
    vectorizer = TfidfVectorizer(dtype=np.float32, token_pattern=r"[a-z]{2,}")
    return vectorizer.fit_transform(entries)[1000:1400]


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder."""
    from lowdim.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin))))
        with pytest.raises(SystemExit) as stopped:
            # In a path on Windows, shlex would take the backslashes for escapes.
            main(shlex.split(re.sub(r"\b[A-Z]:\\\S*", lambda path: Path(path[0]).as_posix(), line)))
        return Ran(stopped.value.code, *capsys.readouterr())

    return run
