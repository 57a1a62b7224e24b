"""The cores and memory that this process may use, within the limits of a container or a Slurm job."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        share = _limits(group / "cpu.max") or _limits(group / "cpu.cfs_quota_us") + _limits(group / "cpu.cfs_period_us")
        if len(share) == 2:
            limits.append(math.ceil(share[0] / share[1]))
    return min(limits + (_slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")))


def usable_bytes() -> int:
    limits = [int(psutil.virtual_memory().total)]
    for group in _groups("memory"):
        limits += _limits(group / "memory.max") + _limits(group / "memory.limit_in_bytes")
    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK")
    mebibytes = _slurm("MEM_PER_NODE") or [each * count for each in _slurm("MEM_PER_CPU") for count in cores]
    return min(limits + [amount * 2**20 for amount in mebibytes])


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups, of version 1 or 2, and their ancestors, whose limits bind it too."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            group = PurePosixPath(name.lstrip("/"))
            yield from (root / folder for folder in (group, *group.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:  # not Linux, or no such limit
        return ""


def _positive(text: str) -> list[int]:
    """No limit is written as `max`, -1 or 0."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]


def _limits(path: Path) -> list[int]:
    return _positive(_text(path))


def _slurm(name: str) -> list[int]:
    return _positive(os.environ.get(f"SLURM_{name}", ""))
