"""What a method knows, and what is true.

A method may assume, or be *told*, another scenario than the true one, as long as the channel stays the same.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.scoring.drawn_errors import DrawnErrors
from mestars_env.users import of_users

TELLABLE = (
    "csi_error", "csi_model", "csi_nmse_db", "min_rate", "noise_dbm", "max_power_dbm", "objective", "weights", "access",
    "surface", "phase_bits",
)  # fmt: skip
_OF_USERS = tuple(map(of_users, ("min_rate", "noise_dbm", "weight")))


@dataclass(frozen=True)
class Knowledge:
    """By default, the method knows the true scenario, and the instance's channel is the true one."""

    assumed: Scenario | None = None  # the scenario that the design was made for, if that was another
    errors: DrawnErrors | None = None  # by which the true channel differs from the instance's
    measure: str = "delivered"  # under `errors`, the one of the `MEASURES` that is the score


def check_told(names: Iterable[str]) -> None:
    if refused := [name for name in names if name not in (*TELLABLE, *_OF_USERS)]:
        raise InputError(
            f"a method cannot be told another {refused[0]}, which would change the sizes, the channel or the start "
            f"layout. It can be told: {', '.join(TELLABLE)}"
        )


def scenario_as_told(scenario: Scenario, told: Mapping[str, Any]) -> Scenario:
    """Only the paper's model of the errors has a `csi_error`, so naming one chooses that model."""
    return scenario.replace(**{"csi_model": "outer-product", **told} if "csi_error" in told else told)


def instance_as_told(instance: Instance, told: Mapping[str, Any]) -> Instance:
    return dataclasses.replace(instance, scenario=scenario_as_told(instance.scenario, told)) if told else instance
