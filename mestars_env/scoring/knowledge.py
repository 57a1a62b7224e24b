"""What a method knows, and what is true.

A method may *assume* another scenario than the true one, as long as the channel stays the same. It then optimises and
predicts its rates in the assumed scenario, and is scored in the true one.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mestars_env.errors import InputError
from mestars_env.estimation.estimate import estimate_by
from mestars_env.estimation.plan import PilotPlan
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.scoring.drawn_errors import DrawnErrors
from mestars_env.scoring.sending_rates import USUAL_TARGET
from mestars_env.users import of_users

ASSUMABLE_FIELDS = (
    "csi_error", "csi_model", "csi_nmse_db", "min_rate", "noise_dbm", "max_power_dbm", "objective", "weights", "access",
    "surface", "phase_bits",
)  # fmt: skip
_ASSUMABLE_USER_FIELDS = (of_users("min_rate"), of_users("noise_dbm"), of_users("weight"))
USUAL_COHERENCE = 20_000  # symbols
NO_ERRORS = DrawnErrors(draws=1)


@dataclass(frozen=True)
class Knowledge:
    """What a method knows of the scenario and the channel, and what is therefore measured of its design.

    By default, the method knows the true scenario, and the instance's channel is the true one. With `pilots`, the
    method knows only their estimate of the instance's channel. With `errors`, the true channel differs from the
    instance's in each draw. Both may be given.
    """

    assumed: Scenario | None = None  # the scenario that the design was made for, if that was another
    errors: DrawnErrors | None = None
    measure: str = "delivered"  # the one of the `MEASURES` that is the score, unless the channel `is_exact`
    target_outage: float = USUAL_TARGET  # of the rates that goodput is sent at
    choosing_draws: int = 0  # on which those rates are chosen. With 0 they are not, and goodput is NaN
    pilots: PilotPlan | None = None
    coherence_symbols: int = USUAL_COHERENCE  # for which one estimate serves, with its pilots

    @property
    def is_exact(self) -> bool:
        """Whether the method knows the true channel."""
        return self.errors is None and self.pilots is None

    @property
    def scoring_errors(self) -> DrawnErrors:
        """The errors under which a design is scored. Without drawn errors, the one draw is the instance's channel."""
        return self.errors or NO_ERRORS

    @property
    def data_share(self) -> float:
        """The share of the time that the pilots leave for data."""
        if self.pilots is None:
            return 1.0
        return 1 - self.pilots.symbols / self.coherence_symbols

    def known_instance(self, instance: Instance, seed: int) -> Instance:
        """Return the instance that a method is given for this true one, before any assumed scenario is applied."""
        if self.pilots is None:
            return instance
        return estimate_by(self.pilots, instance, seed).instance


def check_assumed_fields(names: Iterable[str]) -> None:
    """Refuse any field in which an assumed scenario may not differ from the true one."""
    allowed = ASSUMABLE_FIELDS + _ASSUMABLE_USER_FIELDS
    refused = [name for name in names if name not in allowed]
    if refused:
        raise InputError(
            f"a method cannot be told another {refused[0]}, which would change the sizes, the channel or the start "
            f"layout. It can be told: {', '.join(ASSUMABLE_FIELDS)}"
        )


def assumed_scenario(scenario: Scenario, assumed_fields: Mapping[str, Any]) -> Scenario:
    """Return the scenario with the values that a method assumes for these fields."""
    changes = dict(assumed_fields)
    if "csi_error" in changes:  # only the paper's model of the errors has it, so naming it chooses that model
        changes.setdefault("csi_model", "outer-product")
    return scenario.replace(**changes)


def assumed_instance(instance: Instance, assumed_fields: Mapping[str, Any]) -> Instance:
    """Return the same channel and start layout in the assumed scenario."""
    if not assumed_fields:
        return instance
    return dataclasses.replace(instance, scenario=assumed_scenario(instance.scenario, assumed_fields))
