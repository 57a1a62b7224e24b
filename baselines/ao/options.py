"""The tolerances and caps of the alternating optimisation."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from mestars_env.errors import InputError, check_names, checked_count, checked_number, checked_switch
from mestars_env.scenario import ACCESS_SCHEMES

_TOLERANCES = ("tolerance", "sca_tolerance", "position_tolerance")
_LOOP_LIMITS = ("max_rounds", "max_active_steps", "max_passive_steps", "max_position_steps", "screening_rounds")


@dataclass(frozen=True, kw_only=True)
class AOOptions:
    """Tolerances are gains in bit/s/Hz under which a loop stops. docs/algorithm.md describes each option."""

    tolerance: float = 1e-3
    max_rounds: int = 40
    sca_tolerance: float = 1e-4
    max_active_steps: int = 8
    max_passive_steps: int = 3
    position_tolerance: float = 2e-5
    max_position_steps: int = 10
    randomizations: int = 50
    screening_rounds: int = 2
    carry_phases: bool = False
    start: Literal["screened", "tracker"] = "screened"
    access: Literal["rsma", "sdma"] = "rsma"
    seed: int = 0

    def __post_init__(self) -> None:
        for name in _TOLERANCES:
            checked_number(name, getattr(self, name), low=0)
        for name in _LOOP_LIMITS:
            object.__setattr__(self, name, checked_count(name, getattr(self, name)))
        object.__setattr__(self, "randomizations", checked_count("randomizations", self.randomizations, 0, 10**5))
        object.__setattr__(self, "seed", checked_count("seed", self.seed, low=0))
        checked_switch("carry_phases", self.carry_phases)
        check_names("start", [self.start], ("screened", "tracker"))
        if self.access == "noma":
            raise InputError("AO has no access='noma'. Use joint or joint-fixed")
        check_names("access", [self.access], ACCESS_SCHEMES)

    def for_rates_of(self, scale: float) -> "AOOptions":
        """Return these options with the tolerances multiplied by `scale`.

        Where all rates are tiny, the first round would otherwise be the last.
        """
        tolerances: dict[str, Any] = {name: scale * getattr(self, name) for name in _TOLERANCES}
        return replace(self, **tolerances)
