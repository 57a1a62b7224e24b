"""When designs are scored: once, or in each time slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import SUM_RATE_NAME
from mestars_env.scenario import Scenario
from mestars_env.violations import Limit, Violation, hardware_violation


@dataclass(frozen=True)
class Once:
    """Only the final design counts, and it must meet the floors. The moves that lead to it are free.

    `EachSlot` describes the methods, which have nothing to do here.
    """

    over_time: ClassVar[bool] = False
    tolerated: ClassVar[frozenset[Limit]] = frozenset()
    slots: ClassVar[range] = range(1)
    slot_seconds: ClassVar[float] = 0.0
    move_cost: ClassVar[float] = 0.0
    free_moves: ClassVar[bool] = False

    def name_of(self, measured: str) -> str:
        return measured

    def instance_in(self, instance: Instance, slot: int) -> Instance:
        return instance

    def located(self, violation: Violation, slot: int) -> Violation:
        return violation

    def speed_violations(self, moves: np.ndarray) -> list[Violation]:
        return []

    def longest_move(self, scenario: Scenario) -> float:
        return 0.0


@dataclass(frozen=True)
class EachSlot:
    """Design k = 1, 2, … is scored at time k · slot_seconds. A missed floor costs a penalty, and so does a move."""

    count: int
    slot_seconds: float
    max_step_wavelengths: float  # along each axis
    move_cost: float  # per wavelength that the mean element moves
    free_moves: bool = False  # waives the speed limit and the cost, which no real surface can claim
    over_time: ClassVar[bool] = True
    tolerated: ClassVar[frozenset[Limit]] = frozenset({Limit.FLOOR})

    @property
    def slots(self) -> range:
        return range(1, self.count + 1)

    def name_of(self, measured: str) -> str:
        """Return the name of the score, from that of what is measured in each slot."""
        return "net rate" if measured == SUM_RATE_NAME else f"net {measured}"

    def instance_in(self, instance: Instance, slot: int) -> Instance:
        """Return the instance at the time of this slot."""
        return instance.at(slot * self.slot_seconds)

    def located(self, violation: Violation, slot: int) -> Violation:
        """Return the violation with its slot in the message."""
        return Violation(violation.limit, violation.name, f"{violation.detail} in slot {slot}", violation.size)

    def speed_violations(self, moves: np.ndarray) -> list[Violation]:
        """Return a violation if any of the (slots, N_S, 2) moves is too long along an axis."""
        steps = np.abs(moves).max(axis=(1, 2))
        longest = steps.max()
        if self.free_moves or longest <= self.max_step_wavelengths + TOLERANCE:
            return []
        slot = steps.argmax() + 1
        detail = (
            f"an element moves {longest:.7g} wavelengths along an axis in slot {slot}, "
            f"over the limit of {self.max_step_wavelengths:g}"
        )
        return [hardware_violation("speed", detail, longest / self.max_step_wavelengths - 1)]

    def longest_move(self, scenario: Scenario) -> float:
        """Return the longest legal distance in one slot, in wavelengths. That is a diagonal step."""
        return 2**0.5 * min(self.max_step_wavelengths, scenario.region_wavelengths)


Timeline = Once | EachSlot


def moves_of(instance: Instance, designs: Sequence[AnyDesign]) -> np.ndarray:
    """Return the (designs, N_S, 2) moves from the start layout to the first design, and from each to the next."""
    layouts = [instance.start_positions] + [design.positions for design in designs]
    return np.diff(layouts, axis=0)
