"""Refusing a problem that a solver could not hold in memory."""

from collections.abc import Iterable
from itertools import accumulate

from mestars_env import InputError, Scenario
from mestars_env.host.machine import usable_bytes

_CLARABEL_BYTES_PER_ENTRY = 150  # measured; see docs/performance.md
_PROCESS_BYTES = 250_000_000  # a worker with the solvers loaded
_SHARE = 0.8  # of the usable memory


def clarabel_bytes(blocks: int, size: int) -> int:
    """Clarabel keeps a dense square over the n (2n + 1) entries of each block's real embedding."""
    return _CLARABEL_BYTES_PER_ENTRY * blocks * (size * (2 * size + 1)) ** 2


def solve_bytes(scenario: Scenario, fast: bool) -> int:
    users = scenario.n_users
    shapes = (
        (len({user.side for user in scenario.users}), scenario.n_elements),
        (users + 1, min(users, scenario.n_antennas)),
    )
    if fast:  # about six copies of the 4K complex matrices
        return max(6 * 16 * 4 * users * blocks * size**2 for blocks, size in shapes)
    return max(clarabel_bytes(blocks, size) for blocks, size in shapes)


def solves_that_fit(sizes: Iterable[int]) -> int:
    """How many processes can hold any of these solves at the same time. At least one."""
    totals = accumulate(size + _PROCESS_BYTES for size in sorted(sizes, reverse=True))
    room = _SHARE * usable_bytes()
    return max(1, sum(total <= room for total in totals))


def check_memory(scenario: Scenario, fast: bool) -> None:
    needed, users = solve_bytes(scenario, fast), scenario.n_users
    if needed > _SHARE * usable_bytes():
        solver, instead = ("ao-fast", "joint") if fast else ("Clarabel", "ao-fast, which solves the same subproblems")
        raise InputError(
            f"{solver} would need about {needed / 1e9:.0f} GB for {scenario.n_elements} elements and {users} users, "
            f"and this process may use {usable_bytes() / 1e9:.0f} GB. Use {instead}"
        )
