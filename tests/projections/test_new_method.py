"""A projection method takes one new file, and one line in the table of methods."""

import subprocess
import sys

import numpy as np
import pytest

NEW_FILE = """
import numpy as np
from lowdim._core import randomness
from lowdim.projections.columns import ColumnProjection

class Tiny(ColumnProjection):
    method = "tiny"

    def images_of(self, indices, dtype):
        k = self.n_components
        drawn = randomness.normals(self.seed, randomness.Stream.GAUSSIAN, indices, k)
        return (np.sign(drawn) / k**0.5).astype(dtype)
"""
# The table is read at import, so the line is added in a process of its own.
SCRIPT = """
from lowdim.catalogs.projection_methods import METHODS, ProjectionMethod
METHODS["tiny"] = ProjectionMethod("tiny:Tiny", "signs", "proven", keeps_areas=False)

import contextlib, pickle, numpy as np, lowdim
from lowdim.cli import main

for line in (
    "reduce --help",
    "plan 30 900 --eps 0.5 --compare",
    "plan 30 900 --eps 0.5 --method tiny --preserve areas",
    "reduce x.npy y.npy --eps 0.5 --method tiny",
):
    with contextlib.suppress(SystemExit):
        main(line.split())
np.save("matrix.npy", pickle.loads(pickle.dumps(lowdim.load("y.lowdim"))).matrix())
"""


@pytest.mark.subprocess
def test_a_new_method_reaches_help_plans_reduce_and_saved_files(tmp_path, rng):
    X = rng.normal(size=(30, 900))
    np.save(tmp_path / "x.npy", X)
    (tmp_path / "tiny.py").write_text(NEW_FILE)
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    Y, matrix = np.load(tmp_path / "y.npy"), np.load(tmp_path / "matrix.npy")
    k, printed = Y.shape[1], " ".join(done.stdout.split())
    assert "sparse, tiny; or auto" in printed
    assert f"rademacher {k} proven" in printed and f"tiny {k} proven" in printed
    assert "'tiny' has no law for areas" in done.stderr
    assert f"900 -> {k} dimensions by tiny" in printed
    np.testing.assert_allclose(abs(matrix), k**-0.5)
    np.testing.assert_allclose(Y, X @ matrix.T, atol=1e-10)
