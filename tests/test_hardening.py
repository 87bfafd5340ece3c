"""Damaged input, forks and interrupts."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import lowdim
from lowdim import formats
from lowdim.formats.options import Reading


def saved_by(save, *arguments):
    buffer = io.BytesIO()
    save(buffer, *arguments)
    return buffer.getvalue()


SAMPLES = {
    "csv": b'Title\nid,x,y\n007,1.5,2\n"a,\n""b",3,4e1\nc,5,-6\n',
    "tsv": b"a\t[1, 2.5]\nb\t[3, 4]\n",
    "jsonl": b'{"id": "a", "n": 1, "v": [1, 2.5]}\n{"id": "b", "n": 2, "v": [3, 4]}\n',
    "vec": b"2 2\nthe 1.5 2\nof 3 4\n",
    "txt": b"the 1.5 2.5\nof 3.5 4.5\n",
    "svm": b"1 qid:2 1:1.5 7:2 # c\n-1 3:4\n",
    "mtx": b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1.5\n2 2 3\n",
    "fvecs": np.array([[2, 1, 1], [2, 5, 5]], "<i4").tobytes(),
    "npy": saved_by(np.save, np.eye(2)),
    "npz": saved_by(sparse.save_npz, sparse.csr_array(np.eye(2)), False),
}
PIECES = [
    b"",
    b"\n",
    b"\r",
    b'"',
    b",",
    b";",
    b" ",
    b"\0",
    b"\xff",
    b"-",
    b"[",
    b"]",
    b":",
    b"9" * 30,
    b"\xc2\xb2",
    b"null",
]


@settings(max_examples=3000)
@given(
    kind=st.sampled_from(list(SAMPLES)),
    edits=st.lists(
        st.tuples(
            st.integers(0, 1500), st.sampled_from([0, 1, 1, 4, 10**4]), st.sampled_from(PIECES)
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, kind, edits):
    content = SAMPLES[kind]
    for at, length, piece in edits:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + length :]
    path = Path(tmp_path, f"fuzzed.{kind}")
    path.write_bytes(content)
    try:
        source = formats.open_source(path, Reading())
        vectors = source.load().vectors
    except ValueError as error:
        assert path.name in str(error)
    else:
        assert vectors.shape == (source.n_rows, source.n_features)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_kernels_work_after_a_fork(rng):
    X, made = rng.normal(size=(2000, 1024)), lowdim.projection(1024, 64)
    expected = made.transform(X)
    if (child := os.fork()) == 0:
        same = False
        try:
            signal.alarm(30)
            same = (made.transform(X) == expected).all() and lowdim.audit(X, expected).exhaustive
        finally:
            os._exit(0 if same else 1)
    assert os.waitpid(child, 0)[1] == 0


def test_ctrl_c_stops_a_long_kernel():
    # Some 10**12 signs in one call. The thread that signals runs only if the GIL is released.
    n, width = 500, 20_000
    X = sparse.csr_array(np.ones((n, width), np.float32))
    made = lowdim.projection(width, 100_000, method="rademacher")
    parts = (X.indptr.astype(np.int64), X.indices.astype(np.int64), X.data)
    out = np.zeros((n, made.n_components), np.float32)

    def interrupt_once_begun():
        while not out[0, 0]:
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_once_begun, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        made._multiply(parts, out)
    signal.signal(signal.SIGINT, before)
    assert not out[-1].any()


@pytest.mark.subprocess
def test_no_changed_byte_of_a_parquet_footer_aborts_the_process(tmp_path):
    script = """
import contextlib, io, pathlib, pyarrow as pa, pyarrow.parquet as pq
from lowdim import files
pq.write_table(pa.table({"v": [[0.5, 1.5]] * 2}), file := io.BytesIO(), 1, store_schema=False)
whole, path = file.getvalue(), pathlib.Path("x.parquet")
for at in range(len(whole) - 8 - int.from_bytes(whole[-8:-4], "little"), len(whole) - 8):
    path.write_bytes(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
    with contextlib.suppress(ValueError):
        files.read(path)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
