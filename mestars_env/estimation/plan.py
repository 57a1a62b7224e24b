"""The settings of the pilots, and their checks."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mestars_env.errors import InputError, check_names, checked_array, checked_count, checked_number
from mestars_env.estimation.own import OwnEstimator
from mestars_env.estimation.paths import check_region
from mestars_env.estimation.pilots import drawn_layouts
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE, geometry_violations
from mestars_env.users import DECIBEL

LMMSE = "lmmse"
PATHS = "paths"
LEAST_SQUARES = "least-squares"
ESTIMATORS = (LMMSE, PATHS, LEAST_SQUARES)
USUAL_POWER_DBM = 23.0
_USUAL_LAYOUTS = 2
_MOST_LAYOUTS = 256
Layouts = tuple[tuple[tuple[float, float], ...], ...]  # (J, N_S, 2), as tuples so that settings can be compared


def checked_layouts(value: Any) -> int | Layouts | None:
    """Return `pilot_layouts` as a count, as the layouts themselves, or as None for the estimator's usual count."""
    if value is None:
        return None
    if np.isscalar(value):
        return checked_count("pilot_layouts", value, high=_MOST_LAYOUTS)
    array = checked_array("pilot_layouts", value, float, (None, None, 2))
    checked_count("the number of pilot_layouts", len(array), high=_MOST_LAYOUTS)
    layouts = []
    for layout in array.tolist():
        layouts.append(tuple((x, y) for x, y in layout))
    return tuple(layouts)


def checked_estimator(value: Any) -> str | OwnEstimator | None:
    """Return `estimator` as the name of a built-in one, as a user's own, or as None for the usual one."""
    if value is None or isinstance(value, OwnEstimator):
        return value
    if isinstance(value, Mapping) and set(value) == {"name", "code"}:  # as stored
        return OwnEstimator(**value)
    if callable(value) and not isinstance(value, type):
        return OwnEstimator.of(value)
    if not isinstance(value, str):
        choices = ", ".join(ESTIMATORS)
        raise InputError(f"estimator must be a function of the pilots, or one of: {choices}. Got {value!r}")
    check_names("estimator", [value], ESTIMATORS)
    return value


def knows_only_start_layout(estimator: str | OwnEstimator | None) -> bool:
    """Return whether the estimator says nothing of the channel at other places than the start layout."""
    if isinstance(estimator, OwnEstimator):
        return estimator.knows_only_start_layout
    return estimator == LEAST_SQUARES


def usual_estimator(instance: Instance) -> str:
    """Return the name of the estimator that is made for this kind of channel."""
    if instance.paths is not None:
        return PATHS
    return LMMSE if instance.nlos is not None else LEAST_SQUARES


@dataclass(frozen=True)
class PilotPlan:
    """How pilots are sent and used. `estimate` describes each field. Make it with `checked`."""

    symbols: int
    layouts: int | Layouts | None
    power_dbm: float
    estimator: str | OwnEstimator | None

    @classmethod
    def checked(cls, symbols: Any, layouts: Any, power_dbm: Any, estimator: Any) -> "PilotPlan":
        return cls(
            symbols=checked_count("pilot_symbols", symbols, high=10**15),
            layouts=checked_layouts(layouts),
            power_dbm=checked_number("pilot_power_dbm", power_dbm, *DECIBEL),
            estimator=checked_estimator(estimator),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain values that tell this plan from every other."""
        values = dict(vars(self))
        if isinstance(self.estimator, OwnEstimator):
            values["estimator"] = self.estimator.to_dict()
        return values

    def estimator_for(self, instance: Instance) -> str | OwnEstimator:
        return self.estimator or usual_estimator(instance)

    def layout_count(self, instance: Instance) -> int:
        """Return J, the number of layouts."""
        if isinstance(self.layouts, tuple):
            return len(self.layouts)
        if self.layouts is not None:
            return self.layouts
        return 1 if self.estimator_for(instance) == LEAST_SQUARES else _USUAL_LAYOUTS

    def layouts_for(self, instance: Instance, seed: int) -> np.ndarray:
        """Return the (J, N_S, 2) layouts in which the elements stand."""
        if isinstance(self.layouts, tuple):
            return np.array(self.layouts)
        return drawn_layouts(instance, self.layout_count(instance), seed)

    def describe(self, instance: Instance) -> str:
        count = self.layout_count(instance)
        layouts = "one layout" if count == 1 else f"{count} layouts"
        return (
            f"{self.symbols:,} pilot symbols at {self.power_dbm:g} dBm from {layouts}, "
            f"with the estimator {self.estimator_for(instance)}"
        )

    def check_instance(self, instance: Instance) -> None:
        """Refuse what cannot be done on this instance."""
        self._check_estimator(instance)
        self._check_symbols(instance)
        if isinstance(self.layouts, tuple):
            self._check_given_layouts(instance, np.array(self.layouts))

    def warn_of_waste(self, instance: Instance) -> None:
        if self.estimator_for(instance) == LEAST_SQUARES and self.layout_count(instance) > 1:
            warnings.warn(
                f"the estimator {LEAST_SQUARES} uses only the start layout, so the symbols of the other pilot_layouts "
                "are wasted",
                stacklevel=3,
            )

    def _check_estimator(self, instance: Instance) -> None:
        needs = {LMMSE: "the paper's channel model", PATHS: "a path list"}
        estimator = self.estimator_for(instance)
        usual = usual_estimator(instance)
        if isinstance(estimator, str) and estimator in needs and estimator != usual:
            raise InputError(f"estimator={estimator!r} needs {needs[estimator]}. For this channel, use {usual!r}")
        if estimator == PATHS:
            check_region(instance.scenario)

    def _check_symbols(self, instance: Instance) -> None:
        """Refuse too few symbols. Orthogonal pilots need one for each user and unknown, in each layout."""
        scenario = instance.scenario
        has_direct = instance.direct is not None
        count = self.layout_count(instance)
        needed = count * scenario.n_users * (scenario.n_elements + has_direct)
        if self.symbols < needed:
            unknowns = f"{scenario.n_elements} elements"
            if has_direct:
                unknowns = f"({unknowns} + 1 direct link)"
            raise InputError(
                f"pilot_symbols={self.symbols} is too few. It must be at least {needed}, which is {count} "
                f"pilot_layouts × {scenario.n_users} users × {unknowns}"
            )

    def _check_given_layouts(self, instance: Instance, layouts: np.ndarray) -> None:
        scenario = instance.scenario
        if layouts.shape[1] != scenario.n_elements:
            raise InputError(f"pilot_layouts must have shape (J, {scenario.n_elements}, 2), got {layouts.shape}")
        for number, layout in enumerate(layouts):
            faults = geometry_violations(scenario, layout)
            if faults:
                raise InputError(f"pilot_layouts[{number}] breaks the constraint on {'; and on '.join(faults)}")
        is_elsewhere = np.abs(layouts[0] - instance.start_positions).max() > TOLERANCE
        if is_elsewhere and self.estimator_for(instance) == LEAST_SQUARES and instance.matrices is None:
            raise InputError(f"the estimator {LEAST_SQUARES} needs the start layout as the first of the pilot_layouts")
