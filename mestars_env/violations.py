"""A broken constraint, as a typed record."""

import enum
from typing import Any, Self


class Limit(enum.Enum):
    """The kinds of constraint. Which of them make a design infeasible depends on how it is scored."""

    HARDWARE = "hardware"  # the region, spacing, speed, power, surface and access scheme
    FLOOR = "floor"  # a user's minimum rate
    SHARES = "shares"  # the common shares claim more than the common stream carries
    PROBLEM = "problem"  # a constraint or a variable's bounds in a user's `Problem`


class Violation(str):
    """One broken constraint, which reads as "name: detail".

    It is a string because `Evaluation.violations` holds messages.
    """

    limit: Limit
    name: str
    detail: str
    size: float  # of the breach, roughly as a share of what is allowed, so that violations can be ranked

    def __new__(cls, limit: Limit, name: str, detail: str, size: float = 1.0) -> Self:
        violation = super().__new__(cls, f"{name}: {detail}")
        violation.limit = limit
        violation.name = name
        violation.detail = detail
        violation.size = float(size)
        return violation

    def __reduce__(self) -> tuple[Any, ...]:
        return Violation, (self.limit, self.name, self.detail, self.size)


def from_message(message: str) -> Violation:
    """Return the violation for a message, which is all that an earlier release stored. Its kind decides no score."""
    name, _, detail = message.partition(": ")
    limit = Limit.FLOOR if name == "min_rate" else Limit.HARDWARE
    return Violation(limit, name, detail)


def hardware_violation(name: str, detail: str, size: float = 1.0) -> Violation:
    return Violation(Limit.HARDWARE, name, detail, size)
