"""The cores and memory that this process may use, within the limits of a container or a Slurm job.

The helpers return a list of limits, which is empty where none is set.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """Return the least number of cores that the machine, the control groups and Slurm allow."""
    limits = [_assigned_cores()]
    for group in _control_groups("cpu"):
        limits += _cpu_quota(group)
    limits += _slurm_limits("CPUS_PER_TASK") or _slurm_limits("CPUS_ON_NODE")
    return min(limits)


def usable_bytes() -> int:
    """Return the least memory that the machine, the control groups and Slurm allow."""
    limits = [int(psutil.virtual_memory().total)]
    for group in _control_groups("memory"):
        limits += _limits_in(group / "memory.max")  # version 2
        limits += _limits_in(group / "memory.limit_in_bytes")  # version 1
    limits += [mebibytes * 2**20 for mebibytes in _slurm_mebibytes()]
    return min(limits)


def _assigned_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _cpu_quota(group: Path) -> list[int]:
    """Return the group's share of processor time in cores, rounded up."""
    quota_and_period = _limits_in(group / "cpu.max")  # version 2
    if not quota_and_period:  # version 1
        quota_and_period = _limits_in(group / "cpu.cfs_quota_us") + _limits_in(group / "cpu.cfs_period_us")
    if len(quota_and_period) != 2:
        return []
    quota, period = quota_and_period
    return [math.ceil(quota / period)]


def _slurm_mebibytes() -> list[int]:
    per_node = _slurm_limits("MEM_PER_NODE")
    if per_node:
        return per_node
    core_counts = _slurm_limits("CPUS_ON_NODE") or _slurm_limits("CPUS_PER_TASK")
    return [per_core * cores for per_core in _slurm_limits("MEM_PER_CPU") for cores in core_counts]


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield this process's control groups, of version 1 or 2, and their ancestors, whose limits bind it too."""
    for line in _text_of(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all controllers
            root = _CGROUPS
        elif controller in controllers.split(","):
            root = _CGROUPS / controller
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            yield root / folder


def _text_of(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:  # not Linux, or no such limit
        return ""


def _positive_integers(text: str) -> list[int]:
    """Return the positive whole numbers in the text. That leaves out `max`, -1 and 0, which all mean no limit."""
    numbers = [int(word) for word in text.split() if word.isdecimal()]
    return [number for number in numbers if number > 0]


def _limits_in(path: Path) -> list[int]:
    return _positive_integers(_text_of(path))


def _slurm_limits(name: str) -> list[int]:
    return _positive_integers(os.environ.get(f"SLURM_{name}", ""))
