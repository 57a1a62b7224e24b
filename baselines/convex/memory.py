"""Refusing a problem that a solver could not hold in memory."""

from pathlib import Path

import psutil

from mestars_env import InputError, Scenario

_CLARABEL_BYTES_PER_ENTRY = 150  # measured; see docs/performance.md


def clarabel_bytes(blocks: int, size: int) -> int:
    """Clarabel keeps a dense square over the n (2n + 1) entries of each block's real embedding."""
    return _CLARABEL_BYTES_PER_ENTRY * blocks * (size * (2 * size + 1)) ** 2


def usable_bytes() -> int:
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    except (OSError, ValueError):  # not Linux, or no container limit
        return total


def check_memory(scenario: Scenario, fast: bool) -> None:
    users = scenario.n_users
    shapes = (
        (len({user.side for user in scenario.users}), scenario.n_elements),
        (users + 1, min(users, scenario.n_antennas)),
    )
    if fast:  # about six copies of the 4K complex matrices
        needed = max(6 * 16 * 4 * users * blocks * size**2 for blocks, size in shapes)
    else:
        needed = max(clarabel_bytes(blocks, size) for blocks, size in shapes)
    if needed > 0.8 * usable_bytes():
        solver, instead = ("ao-fast", "joint") if fast else ("Clarabel", "ao-fast, which solves the same subproblems")
        raise InputError(
            f"{solver} would need about {needed / 1e9:.0f} GB for {scenario.n_elements} elements and {users} users, "
            f"and this machine has {usable_bytes() / 1e9:.0f} GB. Use {instead}"
        )
