"""The one check that no setting is ignored.

Each channel source declares the settings that it fixes, and each entry point those that it does not use.
"""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mestars_env.errors import InputError
from mestars_env.files.channels.channel_set import ChannelSet
from mestars_env.files.channels.matrix_set import MatrixSet
from mestars_env.files.channels.path_set import PathSet
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario, differences, values_of
from mestars_env.scoring.sending_rates import least_draws
from mestars_env.scoring.task import USUAL_SIZE
from mestars_env.settings.placeholder_geometry import ample_region
from mestars_env.tasks.features import SHOWN_PATHS, SHOWN_USERS
from mestars_env.tasks.rules import Rules
from mestars_env.users import OVERRIDES, of_users, placed_users

Idle = Mapping[str, str]  # for each setting that has no effect, the reason
_REFUSED = ("direct_gain_db", of_users("direct_gain_db"))  # a link that is there or not is too much for a warning


def given_settings(
    scenario: Scenario, rules: Rules, named: Collection[str], stored: Scenario | None = None
) -> frozenset[str]:
    """What the user named, or changed in a scenario. To repeat what is `stored` with the channels changes nothing."""
    values, own = values_of(scenario), values_of(stored) if stored else {}
    usual = rules.task_spec.adopt(None).replace(users=placed_users(scenario.n_users))
    neutral = values_of(usual), values_of(Scenario()), {"region_wavelengths": ample_region(scenario)}
    changed = [name for name, value in values.items() if not any(_has(one, name, value) for one in neutral)]
    if "n_paths" in named and all(_has(own, name, values[name]) for name in ("inbound_paths", "outbound_paths")):
        named = set(named) - {"n_paths"}
    return frozenset(name for name in (*named, *changed) if not _has(own, name, values.get(name)))


def _has(values: Mapping[str, Any], name: str, value: object) -> bool:
    return name in values and values[name] == value


def warn_of_idle(given: Collection[str], idle: Idle) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, reason in idle.items():
        if name in given:
            by_reason.setdefault(reason, []).append(name)
    for reason, names in by_reason.items():
        warnings.warn(f"{reason}, so there is no effect from {', '.join(names)}", stacklevel=3)


def warn_if_penalty_is_idle(rules: Rules, given: Collection[str]) -> None:
    """For episodes that are scored, and not trained on."""
    if rules.knows_true_channel and not rules.task_spec.over_time:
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
    if not rules.knows_true_channel and rules.problem is None:
        idle["shortfall_penalty"] = "under drawn errors or pilots a missed floor shows as floor outage"
    if rules.pilots is not None:
        idle.pop("noise_dbm", None)  # the pilots meet the scenario's, also where every user has its own
    least = least_draws(rules.target_outage)
    if not rules.has_errors and rules.draws is not None and rules.draws < least:
        idle["draws"] = f"target_outage={rules.target_outage:g} needs at least {least} plausible channels"
    if rules.problem is not None and not rules.task_spec.over_time:
        idle["tracker_restarts"] = "under a problem the last step always solves afresh"
    if rules.task.counts_outage:
        idle["move_cost"] = "an outage has no unit in which a move could be charged"
    own_doppler = channels is not None and channels.has_doppler
    draws_doppler = scenario.user_speed_mps and (not isinstance(channels, PathSet) or channels.draws_doppler)
    if not (scenario.user_speed_mps or own_doppler):
        idle["slot_seconds"] = "the users stand still"
    if not draws_doppler and not (channels is not None and channels.in_metres):
        idle["carrier_ghz"] = "the carrier scales only drawn Doppler shifts and positions in metres, not the channel"
    return idle


def check_effects(scenario: Scenario, rules: Rules, given: Collection[str], channels: ChannelSet | None) -> None:
    fixed = {} if channels is None else channels.fixes(rules.task_spec.over_time)
    if refused := [name for name in _REFUSED if name in given and name in fixed]:
        raise InputError(f"{fixed[refused[0]]}, so {refused[0]} would have no effect. Leave it out")
    if channels is not None and (stored := channels.extras.stored):  # a scenario may also deny what the file holds
        given = {*given, *set(differences(stored, scenario)) & given_settings(stored, rules, ()) & set(fixed)}
    warn_of_idle(given, {**_idle_in(scenario, rules, channels), **fixed})


def warn_if_path_list_is_cut(instance: Instance) -> None:
    """For an observation that shows the path list."""
    assert instance.paths is not None
    most_paths = max(len(instance.paths.inbound_gains), np.count_nonzero(instance.paths.outbound_gains, axis=1).max())
    is_left_out = {
        f"all but the first {SHOWN_USERS} users": instance.scenario.n_users > SHOWN_USERS,
        f"all but the strongest {SHOWN_PATHS} paths of a hop": most_paths > SHOWN_PATHS,
        "the direct link": instance.direct is not None,
    }
    if parts := [part for part, applies in is_left_out.items() if applies]:
        warnings.warn(
            f"the observed path list leaves out {' and '.join(parts)}, so a policy knows less than joint", stacklevel=3
        )


def warn_if_errors_are_not_the_tasks(scenario: Scenario, rules: Rules, named: Collection[str]) -> None:
    """A scenario that is given replaces the environment's whole example, and by default has the paper's errors."""
    usual = rules.task_spec.adopt(None)
    has_papers_errors = scenario.csi_error == Scenario().csi_error
    if usual.csi_model != scenario.csi_model and has_papers_errors and not {"csi_model", "csi_error"} & set(named):
        warnings.warn(
            f"{rules.env} is meant for {usual.csi_model} errors of {usual.csi_nmse_db:g} dB, but this scenario has the "
            f"paper's csi_error={scenario.csi_error:g}. Give csi_model={usual.csi_model!r} and "
            f"csi_nmse_db={usual.csi_nmse_db:g}, or name csi_error to keep it",
            stacklevel=3,
        )


def warn_if_floors_are_cheap(scenario: Scenario, rules: Rules, given: Collection[str]) -> None:
    """The reward's penalties are in bit/s/Hz, while weights multiply the objective."""
    heaviest = float(scenario.weights.max())
    chosen = "shortfall_penalty" in {*given, *rules.changes()}
    charges_floors = scenario.rate_floors.any() and rules.knows_true_channel and rules.problem is None
    if round(heaviest, 2) > 1 and charges_floors and not chosen:
        moves = f" and move_cost={heaviest * rules.move_cost:g}" if rules.move_cost else ""
        warnings.warn(
            f"a weight of {heaviest:g} scales the objective but not the reward's penalties, so missing a floor may "
            f"pay. To restore their scale, give shortfall_penalty={heaviest * rules.shortfall_penalty:g}{moves}",
            stacklevel=3,
        )


def warn_if_moves_are_out_of_scale(rules: Rules, given: Collection[str], instance: Instance) -> None:
    """`move_cost` is in the objective's unit, and its default is meant for a sum rate."""
    chosen = "move_cost" in {*given, *rules.changes()}
    if rules.problem is None or not rules.task.move_cost or chosen:
        return
    scale = rules.task.objective_scale(instance)
    if not 0.1 <= scale <= 10:
        warnings.warn(
            f"move_cost={rules.move_cost:g} is in the objective's unit, and is meant for a sum rate of about "
            f"{USUAL_SIZE:g}. This objective is about {scale * USUAL_SIZE:.2g}, so give a move_cost of your own, such "
            f"as {scale * rules.move_cost:.2g}",
            stacklevel=3,
        )


def warn_if_objective_is_replaced(rules: Rules, given: Collection[str], instance: Instance) -> None:
    """A problem's own objective may or may not read the scenario's."""
    names = ("objective", "weights", of_users("weight"))
    if rules.problem is None or not any(name in given for name in names):
        return
    scenario = instance.scenario
    plain = scenario.replace(objective="sum-rate", weights=[1] * scenario.n_users)
    answers = {rules.problem.probe(dataclasses.replace(instance, scenario=one)).digest for one in (scenario, plain)}
    if plain != scenario and len(answers) == 1:
        warn_of_idle(given, dict.fromkeys(names, "the problem has an objective of its own"))
