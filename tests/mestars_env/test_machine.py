import os
from types import SimpleNamespace

import pytest

from mestars_env.host import machine

GIB = 2**30
V1 = "5:cpu,cpuacct:/job/step\n4:memory:/job/step\n1:name=systemd:/\n"


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "cores", "gibibytes"),
    [
        ("", {}, {}, 64, 256),
        ("0::/\n", {"cpu.max": "max 100000\n", "memory.max": "max\n"}, {}, 64, 256),
        ("0::/\n", {"cpu.max": "250000 100000\n", "memory.max": 4 * GIB}, {}, 3, 4),
        ("0::/a/b\n", {"a/cpu.max": "50000 100000", "a/memory.max": GIB, "a/b/memory.max": 2 * GIB}, {}, 1, 1),
        (V1, {"cpu/job/cpu.cfs_quota_us": 400000, "cpu/job/cpu.cfs_period_us": 100000}, {}, 4, 256),
        (V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, {}, 64, 256),
        (V1, {"memory/memory.limit_in_bytes": 2**63, "memory/job/step/memory.limit_in_bytes": 8 * GIB}, {}, 64, 8),
        (V1, {"memory/memory.limit_in_bytes": 2 * GIB}, {}, 64, 2),  # a container sees its own group as the root
        ("", {}, {"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_CPU": "2048"}, 4, 16),
        ("", {}, {"CPUS_ON_NODE": "8", "MEM_PER_NODE": "3072"}, 8, 3),
        ("", {}, {"CPUS_ON_NODE": "128", "MEM_PER_NODE": "0"}, 64, 256),
    ],
)
def test_the_tightest_limit_counts(monkeypatch, tmp_path, membership, files, slurm, cores, gibibytes):
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=256 * GIB))
    for name in ("CPUS_PER_TASK", "CPUS_ON_NODE", "MEM_PER_CPU", "MEM_PER_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", slurm.get(name, ""))
    assert (machine.usable_cores(), machine.usable_bytes()) == (cores, gibibytes * GIB)
