"""What a method knows, and what is true.

A method may assume, or be *told*, another scenario than the true one, as long as the channel stays the same.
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
_OF_USERS = tuple(map(of_users, ("min_rate", "noise_dbm", "weight")))
USUAL_COHERENCE = 20_000
NO_ERRORS = DrawnErrors(draws=1)


@dataclass(frozen=True)
class Knowledge:
    """By default, the method knows the true scenario, and the instance's channel is the true one.

    With `pilots`, the method knows only their estimate of the instance's channel. With `errors`, the true channel
    differs from the instance's in each draw. Both may be given.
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
        """Without drawn errors, there is one draw: the instance's channel."""
        return self.errors or NO_ERRORS

    @property
    def data_share(self) -> float:
        """The share of the time that the pilots leave."""
        return 1.0 if self.pilots is None else 1 - self.pilots.symbols / self.coherence_symbols

    def known_of(self, instance: Instance, seed: int) -> Instance:
        """Return the instance that a method is given for this true one, before it is told another scenario."""
        return instance if self.pilots is None else estimate_by(self.pilots, instance, seed).instance


def check_assumed_fields(names: Iterable[str]) -> None:
    if refused := [name for name in names if name not in (*ASSUMABLE_FIELDS, *_OF_USERS)]:
        raise InputError(
            f"a method cannot be told another {refused[0]}, which would change the sizes, the channel or the start "
            f"layout. It can be told: {', '.join(ASSUMABLE_FIELDS)}"
        )


def assumed_scenario(scenario: Scenario, assumed_fields: Mapping[str, Any]) -> Scenario:
    """Only the paper's model of the errors has a `csi_error`, so naming one chooses that model."""
    return scenario.replace(
        **{"csi_model": "outer-product", **assumed_fields} if "csi_error" in assumed_fields else assumed_fields
    )


def assumed_instance(instance: Instance, assumed_fields: Mapping[str, Any]) -> Instance:
    return (
        dataclasses.replace(instance, scenario=assumed_scenario(instance.scenario, assumed_fields))
        if assumed_fields
        else instance
    )
