"""The one check that no setting is ignored.

Each channel source declares the settings that it fixes, and each entry point those that it does not use.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from mestars_env.env.rules import Rules
from mestars_env.errors import InputError
from mestars_env.files.channels.channel_set import ChannelSet
from mestars_env.files.channels.matrix_set import MatrixSet
from mestars_env.scenario import Scenario, field_names
from mestars_env.settings.stand_ins import ample_region
from mestars_env.users import OVERRIDES, User, of_users, placed_users

Idle = Mapping[str, str]  # for each setting that has no effect, the reason
_REFUSED = ("direct_gain_db", of_users("direct_gain_db"))  # a link that is there or not is too much for a warning


def values_of(scenario: Scenario) -> dict[str, Any]:
    """Each field, and each of the users' fields as a tuple."""
    values = {name: value for name, value in vars(scenario).items() if name != "users"}
    return values | {
        of_users(name): tuple(getattr(user, name) for user in scenario.users) for name in field_names(User)
    }


def given_settings(
    scenario: Scenario, rules: Rules, named: Collection[str], stored: Scenario | None = None
) -> frozenset[str]:
    """What the user named, or changed in a scenario. To repeat what is `stored` with the channels changes nothing."""
    values, own = values_of(scenario), values_of(stored) if stored else {}
    usual = rules.kind.adopt(None).replace(users=placed_users(scenario.n_users))
    neutral = values_of(usual), values_of(Scenario()), {"region_wavelengths": ample_region(scenario)}
    changed = [name for name, value in values.items() if not any(_has(one, name, value) for one in neutral)]
    if "n_paths" in named and all(_has(own, name, values[name]) for name in ("inbound_paths", "outbound_paths")):
        named = set(named) - {"n_paths"}
    return frozenset(name for name in (*named, *changed) if not _has(own, name, values.get(name)))


def _has(values: Mapping[str, Any], name: str, value: object) -> bool:
    return name in values and values[name] == value


def differences(scenario: Scenario, other: Scenario) -> list[str]:
    theirs = values_of(other)
    return [name for name, value in values_of(scenario).items() if value != theirs[name]]


def warn_of_idle(given: Collection[str], idle: Idle) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, reason in idle.items():
        if name in given:
            by_reason.setdefault(reason, []).append(name)
    for reason, names in by_reason.items():
        warnings.warn(f"{reason}, so there is no effect from {', '.join(names)}", stacklevel=3)


def warn_if_penalty_is_idle(rules: Rules, given: Collection[str]) -> None:
    """For episodes that are scored, and not trained on."""
    if not rules.kind.over_time:
        warn_of_idle(given, {"shortfall_penalty": "a design that misses a floor scores zero here"})


def refuse_varied(varied: Collection[str], fixed: Collection[str], file: object) -> None:
    if clashing := [name for name in varied if name in fixed]:
        raise InputError(f"it varies {' and '.join(clashing)}, which {file} fixes. Name the studies to run")


def overridden(scenario: Scenario) -> dict[str, str]:
    return {
        name: f"every user has its own {name}"
        for name in OVERRIDES
        if all(getattr(user, name) is not None for user in scenario.users)
    }


def _idle_in(scenario: Scenario, rules: Rules, channels: ChannelSet | None) -> Idle:
    """What the scenario's other settings leave without effect."""
    idle = overridden(scenario)
    for factor, paths in (("rician_factor", "inbound_paths"), ("user_rician_factor", "outbound_paths")):
        if scenario.channel_model == "multipath" and not getattr(scenario, paths):
            idle[factor] = f"{paths} is 0"
    if isinstance(channels, MatrixSet) and not rules.observe_gradient:
        idle["observe_gradient"] = "on matrices the gradient is zero"
    own_doppler = channels is not None and channels.has_doppler
    if not (scenario.user_speed_mps or own_doppler):
        idle["slot_seconds"] = "the users stand still"
    if (own_doppler or not scenario.user_speed_mps) and not (channels is not None and channels.in_metres):
        idle["carrier_ghz"] = "the carrier scales only drawn Doppler shifts and positions in metres, not the channel"
    return idle


def check_effects(scenario: Scenario, rules: Rules, given: Collection[str], channels: ChannelSet | None) -> None:
    fixed = {} if channels is None else channels.fixes(rules.kind.over_time)
    if refused := [name for name in _REFUSED if name in given and name in fixed]:
        raise InputError(f"{fixed[refused[0]]}, so {refused[0]} would have no effect. Leave it out")
    if channels is not None and (stored := channels.extras.stored):  # a scenario may also deny what the file holds
        given = {*given, *set(differences(stored, scenario)) & given_settings(stored, rules, ()) & set(fixed)}
    warn_of_idle(given, {**_idle_in(scenario, rules, channels), **fixed})


def warn_if_floors_are_cheap(scenario: Scenario, rules: Rules, given: Collection[str]) -> None:
    """The reward's penalties are in bit/s/Hz, while weights multiply the objective."""
    heaviest = float(scenario.weights.max())
    chosen = "shortfall_penalty" in {*given, *rules.changes()}
    if round(heaviest, 2) > 1 and scenario.rate_floors.any() and not chosen:
        moves = f" and move_cost={heaviest * rules.move_cost:g}" if rules.move_cost else ""
        warnings.warn(
            f"a weight of {heaviest:g} scales the objective but not the reward's penalties, so missing a floor may "
            f"pay. To restore their scale, give shortfall_penalty={heaviest * rules.shortfall_penalty:g}{moves}",
            stacklevel=3,
        )
