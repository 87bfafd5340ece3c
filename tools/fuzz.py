"""Fuzz the readers of users' files, saved files and the filters of a store with atheris.

    python -m tools.fuzz FOLDER [KINDS] [OPTIONS]

KINDS are extensions, such as csv or lowdim, or the word filter; with none, all are fuzzed. The
options are libFuzzer's, such as -max_total_time=300. An input's first byte picks the kind and the
options. A file must be read whole or refused by a ValueError that names it, and a filter be applied
or refused. Any other input is saved in FOLDER.
"""

import contextlib
import json
import struct
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import atheris
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

with atheris.instrument_imports(include=["lowdim"]):
    import lowdim
    from lowdim import Codes, Store, files, formats, loading
    from lowdim._core.storage import container
    from lowdim.formats import FORMATS
    from lowdim.formats.options import INPUT_DTYPES, Reading

    for each in FORMATS.values():
        each.load()

KINDS = (
    *("filter", "csv", "tsv", "txt", "json", "jsonl", "svm", "mtx", "vec", "w2v", "csv.gz"),
    *("npy", "npz", "fvecs", "fbin", "safetensors", "arrows", "parquet", "lowdim"),
)
_READINGS = (
    Reading(),
    Reading(skip_bad_rows=True),
    *(Reading(input_dtype=t) for t in INPUT_DTYPES),
)
_RESPONSE = {"id": "a", "body": {"data": [{"index": 0, "embedding": [0.5, 1.5]}] * 2}}
_TEXTS = {
    "csv": [
        'Title\nid,x,y\n007,1.5,2\n"a,\n""b",3,4e1\n',
        'id;v\na;"[np.float32(1.5), 2]"\nb;[3, 4]\n',
    ],
    "tsv": [
        '"t"\t"x"\n"1"\t"a \\"b\\""\t0.5\n',
        "id\tembedding\na\tuB4FPrgeBb4K1yM/\n",
        "id\tembedding\na\t\\xb81e053e\nb\t\\N\n",
        "id\tembedding\na\t10110111\nb\t00110101\n",
    ],
    "txt": ["the 1.5 2.5\nof 3.5 4.5\n", "1 1:0.5 3:1\n0 2:1.5\n"],
    "json": [
        json.dumps(each)
        for each in (
            [_RESPONSE],
            {"columns": ["v"], "data": [[[0.5]]]},
            {"0": {"a1": 0.5, "a2": 1.5}, "1": {"a1": 2.5, "a2": None}},
        )
    ],
    "jsonl": ['{"features": {"type": 0, "size": 3, "indices": [1], "values": [0.5]}}\n' * 2],
    "svm": ["1 qid:2 1:1.5 7:2 # c\n-1 3:4\n", "0:0.5 0:1.5\n1:2 0:3 4:1\n"],
    "mtx": [
        "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1.5\n2 1 3\n",
        "%%MatrixMarket matrix array integer skew-symmetric\n2 2\n1\n",
    ],
    "vec": ["2 2\nthe 1.5 2\nof 3 4\n", "the\t1.5 2\nof\t3 nan\n"],
}
_VALUES = (
    *(None, True, False, 0, 1, -1, 2**53 + 1, 2**63, -(2**63) - 1, 10**400, 0.5, -0.0, 1e308),
    *(float("nan"), float("inf"), "", "a", "a\0", "\ud800", "é" * 300, b"a", np.float32(0.5)),
)
_KEYS = ("a", "b", "", "$and", "$or", "$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$nin")


def _write_seeds(corpus: Path, work: Path, kinds: Sequence[str]) -> None:
    seeds = [(kind, text.encode()) for kind, texts in _TEXTS.items() for text in texts]
    seeds += [("filter", bytes([3, 0, 3, key, 0, 4])) for key in range(len(_KEYS))]
    seeds.append(("w2v", b"1 2\nthe " + struct.pack("<2f", 0.1, 0.2) + b"\n"))
    rows = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32)
    pq.write_table(pa.table({"id": list("abc"), "v": list(rows)}), work / "x.parquet")
    for kind in KINDS[KINDS.index("csv.gz") : -1]:
        files.apply(lowdim.projection(4, 2), work / "x.parquet", work / f"seed.{kind}")
        seeds.append((kind, (work / f"seed.{kind}").read_bytes()))
    sparse.save_npz(work / "sparse.npz", sparse.csr_array(rows), compressed=False)
    seeds.append(("npz", (work / "sparse.npz").read_bytes()))
    for path in (Path(__file__).parent.parent / "tests" / "saved").glob("*/*.lowdim"):
        seeds.append(("lowdim", path.read_bytes()))
    for at, (kind, content) in enumerate(seeds):
        if kind in kinds:
            (corpus / f"seed-{at}").write_bytes(bytes([KINDS.index(kind)]) + content)


def _use(loaded: object) -> None:
    """Damaged codes that open may give wrong rows or a ValueError, but nothing worse."""
    repr(loaded)
    if not isinstance(loaded, Codes) or loaded.n_features > 1000:
        return
    rows = np.random.default_rng(0).normal(size=(3, loaded.n_features))
    for use in (
        lambda: loaded.ids_of(loaded.search(rows, 2)[1]),
        lambda: loaded.search(rows, 2, recall=1),
        lambda: loaded.add(rows, ids=loaded.ids_of([0, 1, 2])),
        lambda: loaded.add(rows),
        lambda: loaded.remove(1),
        loaded.recall,
        loaded.compact,
        lambda: loaded.within(rows, 1),
    ):
        with contextlib.suppress(ValueError):
            use()


@cache
def _store(work: Path) -> Store:
    """Most of its rows are in an index, and the others wait for the next."""
    store, rng = Store(work / "store"), np.random.default_rng(0)
    values = [True, 0, 1, 2**53 + 1, 0.5, 1e308, "", "a", "é" * 300, ["a", 1], []]
    for first, stop in ((0, 9000), (9000, 9020)):
        metadata = [{"a": values[at % 11], _KEYS[1 + at % 2]: at} for at in range(first, stop)]
        store.add(
            rng.normal(size=(len(metadata), 8)),
            ids=list(map(str, range(first, stop))),
            metadata=metadata,
        )
    return store


def _drawn(choices: Iterator[int], depth: int = 0) -> Any:
    """A value, or a list or dict of such."""
    kind, size = (first := next(choices, 0)) % 4, first // 4 % 3
    if kind < 2 or depth > 100:
        return _VALUES[next(choices, 0) % len(_VALUES)]
    if kind == 2:
        return [_drawn(choices, depth + 1) for _ in range(size)]
    keys = (_KEYS[next(choices, 0) % len(_KEYS)] for _ in range(size + 1))
    return {key: _drawn(choices, depth + 1) for key in keys}


def _filter(store: Store, where: Any) -> None:
    try:
        allowed = store.get(where=where, limit=3)
    except (ValueError, TypeError):
        return
    assert len(store.search(np.zeros(8), 3, where=where)) == len(allowed)


def _try(work: Path, kinds: Sequence[str], data: bytes) -> None:
    if not data or KINDS[data[0] % len(KINDS)] not in kinds:
        return
    kind, content = KINDS[data[0] % len(KINDS)], data[1:]
    if kind == "filter":
        return _filter(_store(work), _drawn(iter(content)))
    path = work / f"fuzzed.{kind}"
    path.write_bytes(content)
    try:
        if kind == "lowdim":
            _use(loading.load(path, mmap=data[0] // len(KINDS) % 2 == 1))
        else:
            source = formats.open_source(path, _READINGS[data[0] // len(KINDS) % len(_READINGS)])
            assert source.load().vectors.shape == (source.n_rows, source.n_features)
    except ValueError as error:
        assert path.name in str(error), error


def main() -> None:
    folder, *words = sys.argv[1:]
    options = [word for word in words if word not in KINDS]
    kinds = [word for word in words if word in KINDS] or KINDS
    (corpus := Path(folder, "corpus")).mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    # So that changed bytes reach the code behind the checksums.
    container._verify = lambda *_: None
    with tempfile.TemporaryDirectory() as work:
        _write_seeds(corpus, Path(work), kinds)
        flags = [f"-artifact_prefix={folder}/", "-timeout=20", "-max_len=100000", *options]
        atheris.Setup([sys.argv[0], *flags, str(corpus)], partial(_try, Path(work), kinds))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
