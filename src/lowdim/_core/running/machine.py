"""What this process may use. In a container that is its control group's share, not the host's.

`import lowdim` imports this, so it must not import NumPy.
"""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from lowdim._core import platforms

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def cpu_count() -> int:
    """The CPUs that the process may run on, up to its quota of CPU time, rounded up."""
    cpus = platforms.usable_cpus()
    return min(cpus, _cpu_quota() or cpus)


def memory_bytes() -> int:
    """The machine's memory, up to the limit at which the process would be killed."""
    limits = [platforms.physical_memory()]
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max", group / "memory.limit_in_bytes")
    return min(limits)


def is_mount_point(real: Path) -> bool:
    """`os.path.ismount` misses a file or folder that is bound from the same file system."""
    if os.path.ismount(real):
        return True
    escaped = re.sub(r"[ \t\n\\]", lambda found: f"\\{ord(found[0]):03o}", str(real))
    lines = _text(_PROCESS / "mountinfo").split("\n")
    return any(line.split(" ")[4:5] == [escaped] for line in lines)


def starting_variable(name: str) -> str | None:
    """An environment variable as the process began with it: "" if unset, and None if unknown."""
    entries = _text(_PROCESS / "environ")
    values = dict(entry.partition("=")[::2] for entry in entries.split("\0"))
    return values.get(name, "") if entries else None


@cache  # Each call of a kernel asks.
def _cpu_quota() -> int | None:
    quotas = (
        _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return min((math.ceil(each[0] / each[1]) for each in quotas if len(each) == 2), default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of those above it, whose limits hold too.

    A container may see its own group at the top, and then the folders below do not exist.
    """
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        # Version 1 has a tree for each controller. Version 2 has one, and names no controller.
        if not controllers or controller in controllers.split(","):
            top, own = _CGROUPS / controller if controllers else _CGROUPS, Path(path.lstrip("/"))
            yield from (top / each for each in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """The positive integers in those files that exist. No limit is written "max" or "-1"."""
    words = " ".join(map(_text, files)).split()
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
