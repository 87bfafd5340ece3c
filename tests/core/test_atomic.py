"""Replacing files: together or not at all, privately, and durably."""

import errno
import os
import stat
import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from lowdim._core.running import machine
from lowdim._core.storage import atomic, locks
from lowdim.files.plumbing.workspace import Workspace

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root may give a file away")


@pytest.fixture
def X(run, rng):
    np.save("x.npy", rng.normal(size=(40, 64)).astype(np.float32))


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def after_renames(monkeypatch, hook):
    """Call ``hook(rename, source, target)`` in place of each rename."""
    for name in ("rename", "replace"):
        real = getattr(Path, name)
        monkeypatch.setattr(Path, name, lambda a, b, real=real: hook(real, a, b))


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("earlier", [True, False])
@pytest.mark.parametrize("output", ["y.npy", "y/"])
@pytest.mark.parametrize("busy", ["output", "y.lowdim", "page.html"])
def test_if_one_rename_fails_no_output_changes(run, X, monkeypatch, links, earlier, output, busy):
    monkeypatch.setattr("lowdim.files.reducing.render", lambda title, text, *rest: text)
    line = f"reduce x.npy {output} --n-components 16 --report page.html --force"
    assert not earlier or run(line).code == 0
    before, busy = everything(), output.strip("/") if busy == "output" else busy

    def refuse(*paths):
        raise OSError(errno.EBUSY, "Device or resource busy", str(paths[0]))

    after_renames(
        monkeypatch, lambda real, a, b: (refuse if busy in (a.name, b.name) else real)(a, b)
    )
    if not links:
        monkeypatch.setattr(os, "link", refuse)
    ran = run(f"{line} --seed 1")
    assert (ran.code, ran.err) == (2, f"lowdim: {busy}: Device or resource busy\n")
    assert everything() == before


@pytest.mark.parametrize("n_renames", [1, 2, 3, 4])
def test_ctrl_c_after_any_rename_leaves_all_old_or_all_new(run, monkeypatch, n_renames):
    Path("folder").mkdir()
    files, done = [Path("a"), Path("folder/part"), Path("b")], []
    for file in files:
        file.write_text("old")

    def interrupt(real, a, b):
        done.append(real(a, b))
        if len(done) == n_renames:
            raise KeyboardInterrupt

    after_renames(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt), atomic.Replacements() as new:
        for file in new.add("a"), new.add("folder", folder=True) / "part", new.add("b"):
            file.write_text("new")
    expected = b"new" if n_renames == 4 else b"old"
    assert everything() == {Path("folder"): False, **dict.fromkeys(files, expected)}


@pytest.fixture
def mount(tmp_path_factory, monkeypatch):
    """Lists a path in a table of mounts like Linux's."""
    monkeypatch.setattr(machine, "_PROCESS", folder := tmp_path_factory.mktemp("process"))

    def mount(name):
        escaped = os.path.realpath(name).replace(" ", r"\040")
        (folder / "mountinfo").write_text(f"36 35 98:0 /data {escaped} rw - ext4 /dev/root rw\n")

    return mount


def test_a_mount_point_is_refused_before_the_work_and_the_advice_works(run, X, mount, monkeypatch):
    Path("my volume").mkdir()
    mount("my volume")
    with monkeypatch.context() as patch:
        patch.delattr(Workspace, "source")
        ran = run("reduce x.npy 'my volume' --n-components 16")
    assert ran.code == 2 and "mount point" in ran.err and "such as my volume/vectors/" in ran.err
    assert run("reduce x.npy 'my volume/vectors/' --n-components 16").code == 0
    assert sorted(os.listdir("my volume")) == ["vectors", "vectors.lowdim"]  # noqa: PTH208


@pytest.mark.parametrize(
    "line", ["add c.lowdim x.npy", "remove c.lowdim 3", "compress x.npy c.lowdim"]
)
def test_a_mounted_file_is_refused_before_the_work(run, X, mount, monkeypatch, line):
    assert run("compress x.npy c.lowdim --n-bytes 20").code == 0
    mount("c.lowdim")
    monkeypatch.delattr(Workspace, "source")
    monkeypatch.delattr("lowdim.files.changing.load")
    ran = run(line)
    assert ran.code == 2 and "mount the folder that holds it" in ran.err


@pytest.mark.parametrize("old", [None, 0o600, 0o640, 0o444])
def test_a_replacement_is_never_open_to_more_users(tmp_path, old):
    path = tmp_path / "file"
    if old is not None:
        path.touch(old)
    with atomic.replacing(path) as temporary:
        assert mode(temporary) == (0o644 if old is None else 0o600)
    assert mode(path) == (old or 0o644)


@pytest.mark.parametrize(
    ("of_folder", "of_files", "meanwhile"),
    [(0o700, 0o644, 0o700), (0o755, 0o600, 0o700), (0o775, 0o660, 0o770)],
)
def test_a_folder_and_its_files_stay_private(tmp_path, of_folder, of_files, meanwhile):
    (folder := tmp_path / "folder").mkdir()
    (folder / "0").touch()
    (folder / "0").chmod(of_files)
    folder.chmod(of_folder)
    with atomic.replacing(folder, folder=True) as temporary:
        assert mode(temporary) == meanwhile
        for name in "01":
            (temporary / name).touch()
    assert [mode(folder / name) for name in ".01"] == [of_folder, of_files, of_files]


@as_root
@pytest.mark.parametrize("line", ["add c.lowdim x.npy", "compress x.npy c.lowdim --force"])
def test_owner_and_group_are_kept(run, X, line):
    run("compress x.npy c.lowdim --n-bytes 20")
    os.chown(path := Path("c.lowdim"), 1234, 5678)
    path.chmod(0o640)
    assert run(line).code == 0
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 5678, 0o640)


@as_root
def test_a_group_that_cannot_be_kept_passes_on_no_rights(tmp_path, monkeypatch):
    (path := tmp_path / "file").touch()
    os.chown(path, -1, 5678)
    path.chmod(0o664)

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    with atomic.replacing(path):
        pass
    assert mode(path) == 0o644


def test_an_access_list_is_kept(tmp_path):
    # The owner and the user 1234 may read and write, and the group and others nothing.
    entries = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    rights = struct.pack("<i" + "hhi" * 5, 2, *np.ravel(entries))
    (path := tmp_path / "file").touch()
    try:
        os.setxattr(path, "system.posix_acl_access", rights)
    except (AttributeError, OSError):
        pytest.skip("needs Linux's access lists")
    with atomic.replacing(path):
        pass
    assert os.getxattr(path, "system.posix_acl_access") == rights


def test_data_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    events, folder = [], tmp_path / "folder"
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    after_renames(monkeypatch, lambda real, a, b: events.append("rename") or real(a, b))
    with atomic.replacing(folder, folder=True) as temporary:
        (temporary / "part").touch()
    part, own, parent = (each.stat().st_ino for each in (folder / "part", folder, tmp_path))
    assert events == [part, own, "rename", parent]


def test_a_file_system_that_cannot_sync_a_folder(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    with atomic.replacing(tmp_path / "file") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "file").read_text() == "new"


def test_a_change_locks_another_file_which_is_open_for_writing(tmp_path, monkeypatch):
    """On SMB a locked file cannot be read again, and NFS locks only what is open for writing."""
    fcntl, seen = pytest.importorskip("fcntl"), []
    real = fcntl.flock

    def flock(descriptor, how):
        seen.append((os.fstat(descriptor).st_ino, fcntl.fcntl(descriptor, fcntl.F_GETFL) & 3))
        real(descriptor, how)

    monkeypatch.setattr(fcntl, "flock", flock)
    (path := tmp_path / "file").touch()
    with locks.changing(path, pytest.fail):
        assert seen[0] == ((tmp_path / ".file.lock").stat().st_ino, os.O_WRONLY)
    assert list(tmp_path.iterdir()) == [path]


def test_a_change_in_a_read_only_folder_names_the_user_s_file(run, X, monkeypatch):
    run("compress x.npy c.lowdim --n-bytes 20")
    real = Path.open

    def opened(path, mode="r", *more, **options):
        if mode[0] != "r":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", opened)
    assert run("add c.lowdim x.npy").err.startswith("lowdim: c.lowdim: Permission denied; changing")


def test_macos_gets_a_full_sync(tmp_path, monkeypatch):
    fcntl, asked = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: asked.append(command))
    monkeypatch.setattr(os, "fsync", pytest.fail)
    with atomic.replacing(tmp_path / "file"):
        pass
    assert asked == [51, 51]
