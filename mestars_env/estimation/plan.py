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
from mestars_env.layout import TOLERANCE, geometry_faults
from mestars_env.users import DECIBEL

LMMSE, PATHS, LEAST_SQUARES = ESTIMATORS = ("lmmse", "paths", "least-squares")
USUAL_POWER_DBM = 23.0
_USUAL_LAYOUTS = 2
_MOST_LAYOUTS = 256
Layouts = tuple[tuple[tuple[float, float], ...], ...]  # (J, N_S, 2), as tuples so that settings can be compared


def checked_layouts(given: Any) -> int | Layouts | None:
    """`pilot_layouts` is a count, the layouts themselves, or None for the estimator's usual count."""
    if given is None:
        return None
    if np.isscalar(given):
        return checked_count("pilot_layouts", given, high=_MOST_LAYOUTS)
    layouts = checked_array("pilot_layouts", given, float, (None, None, 2))
    checked_count("the number of pilot_layouts", len(layouts), high=_MOST_LAYOUTS)
    return tuple(tuple((x, y) for x, y in layout) for layout in layouts.tolist())


def checked_estimator(given: Any) -> str | OwnEstimator | None:
    if given is None or isinstance(given, OwnEstimator):
        return given
    if isinstance(given, Mapping) and set(given) == {"name", "code"}:  # as stored
        return OwnEstimator(**given)
    if callable(given) and not isinstance(given, type):
        return OwnEstimator.of(given)
    if not isinstance(given, str):
        raise InputError(
            f"estimator must be a function of the pilots, or one of: {', '.join(ESTIMATORS)}. Got {given!r}"
        )
    check_names("estimator", [given], ESTIMATORS)
    return given


def knows_only_start_layout(estimator: str | OwnEstimator | None) -> bool:
    return estimator.knows_only_start_layout if isinstance(estimator, OwnEstimator) else estimator == LEAST_SQUARES


def usual_estimator(instance: Instance) -> str:
    """Return the one that is made for this kind of channel."""
    if instance.paths is not None:
        return PATHS
    return LMMSE if instance.nlos is not None else LEAST_SQUARES


@dataclass(frozen=True)
class PilotPlan:
    """`estimate` describes each field. Make it with `checked`."""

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
        return vars(self) | (
            {"estimator": self.estimator.to_dict()} if isinstance(self.estimator, OwnEstimator) else {}
        )

    def estimator_for(self, instance: Instance) -> str | OwnEstimator:
        return self.estimator or usual_estimator(instance)

    def layout_count(self, instance: Instance) -> int:
        if isinstance(self.layouts, tuple):
            return len(self.layouts)
        return self.layouts or (1 if self.estimator_for(instance) == LEAST_SQUARES else _USUAL_LAYOUTS)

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
        if isinstance(estimator, str) and estimator in needs and estimator != usual_estimator(instance):
            raise InputError(
                f"estimator={estimator!r} needs {needs[estimator]}. For this channel, use {usual_estimator(instance)!r}"
            )
        if estimator == PATHS:
            check_region(instance.scenario)

    def _check_symbols(self, instance: Instance) -> None:
        """Orthogonal pilots need one symbol for each user and unknown, in each layout."""
        scenario = instance.scenario
        has_direct = instance.direct is not None
        count = self.layout_count(instance)
        needed = count * scenario.n_users * (scenario.n_elements + has_direct)
        if self.symbols < needed:
            unknowns = (
                f"({scenario.n_elements} elements + 1 direct link)" if has_direct else f"{scenario.n_elements} elements"
            )
            raise InputError(
                f"pilot_symbols={self.symbols} is too few. It must be at least {needed}, which is {count} "
                f"pilot_layouts × {scenario.n_users} users × {unknowns}"
            )

    def _check_given_layouts(self, instance: Instance, layouts: np.ndarray) -> None:
        scenario = instance.scenario
        if layouts.shape[1] != scenario.n_elements:
            raise InputError(f"pilot_layouts must have shape (J, {scenario.n_elements}, 2), got {layouts.shape}")
        for number, layout in enumerate(layouts):
            if faults := geometry_faults(scenario, layout):
                raise InputError(f"pilot_layouts[{number}] breaks the constraint on {'; and on '.join(faults)}")
        is_elsewhere = np.abs(layouts[0] - instance.start_positions).max() > TOLERANCE
        if is_elsewhere and self.estimator_for(instance) == LEAST_SQUARES and instance.matrices is None:
            raise InputError(f"the estimator {LEAST_SQUARES} needs the start layout as the first of the pilot_layouts")
