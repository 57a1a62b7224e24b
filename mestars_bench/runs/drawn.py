"""Drawn errors in a comparison. They change only how stored designs are scored, so no solve depends on them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mestars_env import InputError, Instance, Scenario, simulate
from mestars_env.design import AnyDesign
from mestars_env.errors import check_names
from mestars_env.problem.drawn_errors import DrawnErrors
from mestars_env.scenario import is_unset
from mestars_env.settings.resolution import SETTING_NAMES

RATES, OUTAGES = ("delivered", "ergodic"), ("outage", "floor_outage")
MEASURES = ("delivered", "outage", "ergodic", "floor_outage")
SIZES = ("drawn_nmse_db", "drawn_position_error_wavelengths")
DRAWN_NAMES = (*SIZES, "drawn_error", "draws", "measure")
COMPARISON_SETTINGS = (*SETTING_NAMES, *DRAWN_NAMES)
_KEPT_DRAWS = 1000  # of each solve, for the CDF


class Simulated(NamedTuple):
    """What a row keeps of a `Simulation`."""

    measures: dict[str, float]
    promised: float
    samples: dict[str, np.ndarray]  # evenly spaced quantiles of the "delivered" and the "achievable" rate


VOID = Simulated(
    dict.fromkeys(RATES, 0.0) | dict.fromkeys(OUTAGES, 1.0),
    0.0,
    {"delivered": np.zeros(1), "achievable": np.zeros(1)},
)


@dataclass(frozen=True, kw_only=True)
class Drawn:
    """The settings in `DRAWN_NAMES`."""

    drawn_nmse_db: float | None = None
    drawn_error: Any = DrawnErrors.error
    drawn_position_error_wavelengths: float = DrawnErrors.position_error_wavelengths
    draws: int = DrawnErrors.draws
    measure: str = "delivered"

    @classmethod
    def asked_in(cls, settings: Mapping[str, Any], varied: Collection[str] = ()) -> "Drawn | None":
        """None unless an error is given. A study that varies one has drawn errors at every point."""
        given = {name: settings[name] for name in DRAWN_NAMES if not is_unset(settings.get(name))}
        if "measure" in varied:
            raise InputError("measure cannot be varied. Each row holds all four measures")
        if not any(name in given or name in varied for name in SIZES):
            if given:
                raise InputError(f"{next(iter(given))} needs drawn errors. Give {' or '.join(SIZES)}")
            return None
        if "drawn_nmse_db" not in given and "drawn_error" in given:
            if "drawn_nmse_db" not in varied:
                raise InputError("drawn_error needs drawn_nmse_db for its size")
            del given["drawn_error"]
        check_names("measure", [given.get("measure", cls.measure)], MEASURES)
        return cls(**{name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()})

    @property
    def errors(self) -> DrawnErrors:
        return DrawnErrors(self.drawn_nmse_db, self.drawn_error, self.drawn_position_error_wavelengths, self.draws)

    def describe(self) -> str:
        kinds = [] if self.drawn_nmse_db is None else [f"{self.drawn_error} CSI errors of {self.drawn_nmse_db:g} dB"]
        if self.drawn_position_error_wavelengths:
            kinds.append(f"position errors of {self.drawn_position_error_wavelengths:g} wavelengths")
        return f"{self.draws:,.0f} draws of {' and '.join(kinds) or 'no error'}"

    def simulate(self, instance: Instance, design: AnyDesign, told: Scenario | None, channel: int) -> Simulated:
        """The channel's number is the seed, so all methods and all points of a study meet the same draws."""
        found = simulate(instance, design, **vars(self.errors), seed=channel, told=told)
        count = min(len(found.each_delivered), _KEPT_DRAWS)
        kept = ((np.arange(count) + 0.5) * len(found.each_delivered) / count).astype(int)
        each = {"delivered": found.each_delivered, "achievable": found.each_achievable}
        samples = {name: np.sort(values)[kept].astype(np.float32) for name, values in each.items()}
        return Simulated({name: getattr(found, name) for name in MEASURES}, found.promised, samples)
