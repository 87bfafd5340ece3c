"""Saved files: old ones open for good, and damaged ones get a clear error."""

import contextlib
import gzip
import hashlib
import json
import os
import pickle
import struct
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from answers import answer
from hypothesis import given, settings
from hypothesis import strategies as st

import lowdim
from lowdim import loading
from lowdim._core.storage import container
from lowdim.neighbors.grid import shape_for

# These files, and what each must answer, stay as they are for good. A new version adds a folder.
SAVED = Path(__file__).parent / "saved"
FILES = sorted(SAVED.glob("*/*.lowdim"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_old_files_give_their_known_answers(isa, path):
    expected = json.loads((path.parent / "answers.json").read_text())[path.stem]
    rounding = 1e-6 if path.stem.startswith("codes") else 1e-12  # Codes are rotated in float32.
    for mmap in (False, True):
        loaded = lowdim.load(path, mmap=mmap)
        np.testing.assert_allclose(answer(loaded), expected, rounding, 10 * rounding)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.pickle")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_old_pickles_give_their_known_answers(path):
    if b"sklearn" in path.read_bytes():
        pytest.importorskip("sklearn")
    expected = json.loads((path.parent / "answers.json").read_text())[path.stem]
    loaded = pickle.loads(path.read_bytes())
    for each in (pickle.loads(pickle.dumps(loaded)), loaded):
        assert str(each) and repr(each)
        assert json.dumps(each.to_dict() if hasattr(each, "to_dict") else None, allow_nan=False)
        rounding = 1e-6 if path.stem.startswith("codes") else 1e-12
        np.testing.assert_allclose(answer(each), expected, rounding, 10 * rounding)
        if isinstance(each, lowdim.Compression | lowdim.Comparison) and find_spec("matplotlib"):
            extras = (getattr(each, name, None) for name in ("_kept_counts", "audit"))
            assert len(each.plot().axes) == 1 + sum(map(bool, extras))


def test_every_kind_has_a_sample_of_this_version():
    current = SAVED.glob(f"v{container.VERSION}*/*.lowdim")
    assert {container.read(path).kind for path in current} == set(loading._KINDS)


def test_shapes_that_users_depend_on_never_change():
    assert [tuple(shape_for(recall)) for recall in (0.5, 0.9, 0.95, 0.99)] == [
        (3.5, 10, 9),
        (4.0, 11, 26),
        (3.5, 10, 39),
        (4.0, 11, 51),
    ]
    assert lowdim.F2Sketch().shape == (5, 7573)


def test_the_layout_is_as_documented(tmp_path):
    array = np.arange(6, dtype="<i8").reshape(2, 3)
    container.write(tmp_path / "f", container.Saved("kind", {"a": 1}, {"x": array}))
    content = (tmp_path / "f").read_bytes()
    magic, version, size = struct.unpack("<8sII", content[:16])
    sums = [hashlib.sha256(content[a:b]).digest() for a, b in ((0, 128), (128, -64))]
    assert (magic, version, content[-64:]) == (b"\x89LOWDIM\n", 3, b"".join(sums))
    listed = [{"name": "x", "dtype": "<i8", "shape": [2, 3]}]
    assert json.loads(content[16 : 16 + size]) == {
        "kind": "kind",
        "fields": {"a": 1},
        "arrays": listed,
    }
    assert content[128:-64] == array.tobytes() + bytes(16)


@pytest.mark.parametrize(("folder", "mmap"), [("v1", False), ("v2", False), ("v2", True)])
def test_every_cut_and_every_changed_byte_is_noticed(tmp_path, folder, mmap):
    content, path = (SAVED / folder / "grid.lowdim").read_bytes(), tmp_path / "damaged"
    for at, byte in enumerate(content):
        for damaged in (content[:at], content[:at] + bytes([byte ^ 4]) + content[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=r"damaged (is|was|has)"):
                lowdim.load(path, mmap=mmap)


@pytest.mark.parametrize("path", sorted(SAVED.glob("v2/*.lowdim")), ids=lambda path: path.stem)
def test_file_objects_and_maps_answer_as_paths_do(tmp_path, path):
    expected = answer(lowdim.load(path))
    with gzip.open(tmp_path / "packed", "wb") as file:
        lowdim.load(path, mmap=True).save(file)
    with gzip.open(tmp_path / "packed") as packed, path.open("rb") as plain:
        assert answer(lowdim.load(packed)) == answer(lowdim.load(plain, mmap=True)) == expected
        packed.seek(0)
        with pytest.raises(ValueError, match="cannot be opened with mmap=True"):
            lowdim.load(packed, mmap=True)
    with path.open() as text, pytest.raises(TypeError, match="binary mode"):
        lowdim.load(text)


@pytest.mark.parametrize("folder", ["v2", "v3"])
@pytest.mark.parametrize("name", ["codes-graph", "codes-changed", "codes-cells"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damage_to_a_mapped_file_is_no_crash_and_is_not_passed_on(
    isa, tmp_path, rng, monkeypatch, name, folder
):
    monkeypatch.setattr(container, "_CHECKED_AT_ONCE", 0)
    content = np.fromfile(SAVED / folder / f"{name}.lowdim", np.uint8)
    _, sections = container._parse(content, 16 + int(content[12:16].view("<u4")[0]), arrays := {})
    n_opened = 0
    for key, section, trial in [
        (*each, t) for each in zip(arrays, sections[1:], strict=True) for t in range(3)
    ]:
        if not (before := section.copy()).size:
            continue
        section[rng.random(len(section)) < 0.3] = [255, 127, 0][trial]
        section[0] = ~before[0]
        content.tofile(path := tmp_path / f"{key}{trial}")
        section[:] = before
        try:
            codes = lowdim.load(path, mmap=True)
        except ValueError:
            continue
        Q, n_opened = rng.normal(size=(7, codes.n_features)), n_opened + 1
        for recall in (None, 1):
            with contextlib.suppress(ValueError):
                codes.ids_of(codes.search(Q, 3, recall=recall)[1])
        for use in (codes.decode, codes.recall):
            with contextlib.suppress(ValueError):
                use()
        with pytest.raises(ValueError, match="checksum does not match"):
            codes.save(tmp_path / "again")
    assert n_opened > 10


@pytest.mark.skipif(os.name != "nt", reason="other systems can replace a mapped file")
def test_windows_says_why_it_cannot_replace_a_mapped_file(tmp_path):
    (path := tmp_path / "c").write_bytes(old := (SAVED / "v2" / "codes-graph.lowdim").read_bytes())
    with pytest.raises(PermissionError, match="open or mapped"):
        lowdim.load(path, mmap=True).save(path)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


@pytest.mark.posix
def test_a_mapped_file_that_is_cut_short_or_replaced(tmp_path):
    (path := tmp_path / "c").write_bytes((SAVED / "v2" / "codes-graph.lowdim").read_bytes())
    codes = lowdim.load(path, mmap=True)
    expected = answer(codes)
    codes.save(path)
    assert answer(codes) == expected
    codes = lowdim.load(path, mmap=True)
    os.truncate(path, 100)
    with pytest.raises(ValueError, match="cut short after it was opened"):
        answer(codes)


def test_a_newer_version_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(container, "VERSION", 99)
        lowdim.projection(9, 3).save(tmp_path / "f")
    with pytest.raises(ValueError, match=r"version 99.*newer release"):
        lowdim.load(tmp_path / "f")


VALUES = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        1,
        3,
        2**31,
        2**62,
        10**400,
        1e-300,
        0.5,
        1e300,
        float("nan"),
        "",
        "|O",
        "<f4",
        "<u8",
        "sparse",
        "learned",
        "projection",
        "f2_sketch",
        [],
        [2**40, 2**40],
        [0],
        [-1],
        {},
        {"a": []},
    ]
)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@settings(max_examples=1500)
@given(path=st.sampled_from(FILES), data=st.data())
def test_a_forged_file_with_a_right_checksum_works_or_is_refused(tmp_path, path, data):
    content = path.read_bytes()
    end = 16 + struct.unpack("<I", content[12:16])[0]
    header = json.loads(content[16:end])
    n_sums = 1 if content[8] == 1 else 1 + len(header["arrays"])
    arrays = bytearray(content[end + -end % 64 : -32 * n_sums])
    node, key = data.draw(st.sampled_from(list(places(header))))
    change = data.draw(st.sampled_from(["set", "set", "delete", "array"]))
    if change == "set":
        node[key] = data.draw(VALUES)
    elif change == "delete":
        del node[key]
    elif arrays:
        arrays[data.draw(st.integers(0, len(arrays) - 1))] = data.draw(st.sampled_from([127, 255]))
    text = json.dumps(header).encode()  # Version 1 holds the same, under a simpler checksum.
    body = (
        content[:8]
        + struct.pack("<II", 1, len(text))
        + text
        + bytes(-(16 + len(text)) % 64)
        + arrays
    )
    (tmp_path / "forged").write_bytes(body + hashlib.sha256(body).digest())
    try:
        loaded = lowdim.load(tmp_path / "forged")
    except ValueError as error:
        assert "forged" in str(error)
    else:
        if isinstance(loaded, lowdim.Codes):
            with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                answer(loaded)
        loaded.save(tmp_path / "again")
        assert repr(lowdim.load(tmp_path / "again")) == repr(loaded)
