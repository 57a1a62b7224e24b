"""Refusing a problem that a solver could not hold in memory."""

from collections.abc import Iterable
from itertools import accumulate

from mestars_env import InputError, Scenario
from mestars_env.host.machine import usable_bytes

_CLARABEL_BYTES_PER_ENTRY = 150  # measured; see docs/performance.md
_BYTES_PER_COMPLEX = 16
_FAST_COPIES = 6  # about how many copies of the 4K matrices the fast solver holds
_PROCESS_BYTES = 250_000_000  # a worker with the solvers loaded
_MEMORY_SHARE = 0.8  # of the usable memory: the most that solves may take


def clarabel_bytes(blocks: int, size: int) -> int:
    """Return Clarabel's memory for `blocks` Hermitian matrices of this size.

    It keeps a dense square over the n (2n + 1) entries of each block's real embedding.
    """
    entries = size * (2 * size + 1)
    return _CLARABEL_BYTES_PER_ENTRY * blocks * entries**2


def solve_bytes(scenario: Scenario, fast: bool) -> int:
    """Return the memory that the larger of the active and the passive subproblem needs."""
    users = scenario.n_users
    sides = len({user.side for user in scenario.users})
    passive_shape = (sides, scenario.n_elements)
    active_shape = (users + 1, min(users, scenario.n_antennas))
    shapes = (passive_shape, active_shape)
    if fast:
        entries_per_term = max(blocks * size**2 for blocks, size in shapes)
        return _FAST_COPIES * _BYTES_PER_COMPLEX * 4 * users * entries_per_term
    return max(clarabel_bytes(blocks, size) for blocks, size in shapes)


def solves_that_fit(sizes: Iterable[int]) -> int:
    """Return how many processes can hold any of these solves at the same time, and at least one."""
    largest_first = sorted(sizes, reverse=True)
    totals = accumulate(size + _PROCESS_BYTES for size in largest_first)
    available = _MEMORY_SHARE * usable_bytes()
    return max(1, sum(total <= available for total in totals))


def check_memory(scenario: Scenario, fast: bool) -> None:
    """Raise an `InputError` if AO would run out of memory in this scenario."""
    needed = solve_bytes(scenario, fast)
    if needed <= _MEMORY_SHARE * usable_bytes():
        return
    solver = "ao-fast" if fast else "Clarabel"
    alternative = "joint" if fast else "ao-fast, which solves the same subproblems"
    raise InputError(
        f"{solver} would need about {needed / 1e9:.0f} GB "
        f"for {scenario.n_elements} elements and {scenario.n_users} users, "
        f"and this process may use {usable_bytes() / 1e9:.0f} GB. Use {alternative}"
    )
