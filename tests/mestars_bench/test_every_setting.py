"""Each setting, on each source of channels, at each entry point: it changes the result, or a complaint names it.

The settings and their other values are found from the classes, so a new field needs no new test.
"""

import dataclasses
import functools
import json
import typing
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from mestars_bench import compare, sweep
from mestars_bench.cli import main, training
from mestars_bench.runs.cells import score_of
from mestars_bench.runs.tasks import execute
from mestars_env import ENV_ID, FULL_CONTROL_ID, MOBILE_ID, MULTIPATH_ID, InputError, Instance, Scenario
from mestars_env.files.channels.channel_set import write_channels
from mestars_env.scenario import SHORTHANDS
from mestars_env.tasks.rules import ERROR_RULES, PILOT_RULES, RULE_NAMES, rules_for

# Crowded, so that the spacing shows in a short episode.
SMALL = Scenario(n_elements=3, n_antennas=2, region_wavelengths=1.2, min_rate=0.1)
# A penalty shows only where a floor is missed, and a restart only where tracking falls behind.
SITUATIONS = [
    {"episode_steps": 2},
    {"episode_steps": 2, "max_power_dbm": -40},
    {
        "episode_steps": 16,
        "csi_model": "outer-product",
        "csi_error": 0.001,
        "max_power_dbm": 55,
        "max_step_wavelengths": 0.6,
    },
]
UNDER_ERRORS = {"episode_steps": 2, "drawn_nmse_db": -8.0, "draws": 30}
IN_PLACE_OF_NONE = {"phase_bits": 2, "direct_gain_db": -100.0, "min_rate": 0.3, "noise_dbm": -90.0}
WITH_PILOTS = {"episode_steps": 2, "pilot_symbols": 100, "draws": 300}
OF_SHORTHANDS = {"n_users": 3, "n_paths": 2, "weights": [1, 0.5, 1, 1]}
POLICY = """
import numpy as np
def act(observation):  # it notices a hidden gradient
    return np.cos(np.arange(2 * {elements}) + np.count_nonzero(observation))
"""


def exported(env, **fields):
    scenario = SMALL.replace(**fields)
    write_channels(Path("set.npz"), [Instance.draw(scenario)])
    return env, scenario, "set.npz"


def saved(**shapes):
    rng, scale = np.random.default_rng(0), 1 if "H" in shapes else 1e-3
    arrays = {name: scale * rng.normal(0, 0.5**0.5, (1, *shape, 2)) @ [1, 1j] for name, shape in shapes.items()}
    np.savez("set.npz", **arrays)
    return ENV_ID, SMALL, "set.npz"


MOVING = {"channel_model": "multipath", "user_speed_mps": 0.1}
OVERRIDING = [dataclasses.replace(user, min_rate=0.2, noise_dbm=-81, direct_gain_db=-110) for user in SMALL.users]
SOURCES = {  # each gives an environment, a scenario and a channel file
    "drawn": lambda: (ENV_ID, SMALL, None),
    "drawn for users who override": lambda: (ENV_ID, SMALL.replace(users=OVERRIDING, min_rate=1), None),
    "drawn paths": lambda: (MULTIPATH_ID, SMALL.replace(channel_model="multipath"), None),
    "drawn moving": lambda: (MOBILE_ID, SMALL.replace(**MOVING), None),
    "NLoS draws": lambda: saved(H=(3, 2)),
    "matrices": lambda: saved(bs_to_surface=(3, 2), surface_to_users=(4, 3), direct=(4, 2)),
    "rays": lambda: (MULTIPATH_ID, SMALL.replace(channel_model="multipath", noise_dbm=-125), "canyon"),
    "export with a direct link": lambda: exported(ENV_ID, direct_gain_db=-105),
    "moving export": lambda: exported(MOBILE_ID, **MOVING),
}


def another(record, name):
    value, hint = getattr(record, name), typing.get_type_hints(type(record))[name]
    if typing.get_origin(hint) is typing.Literal:
        return next(choice for choice in typing.get_args(hint) if choice != value)
    if value is None:
        return IN_PLACE_OF_NONE.get(name, 1)
    if isinstance(value, bool):
        return not value
    return value + 1 if isinstance(value, int) else 0.9 * value or 0.1


def changes(env, scenario, situation):
    """Pairs of a name, and the settings that change it alone."""
    rules = {name: value for name, value in situation.items() if name in RULE_NAMES}
    fields = {name: value for name, value in situation.items() if name not in rules}
    for record in (scenario.replace(**fields), rules_for(env, **rules)):
        for field in dataclasses.fields(record):
            if field.name not in ("users", "env"):
                yield field.name, {field.name: another(record, field.name)}
    yield from ((name, {name: OF_SHORTHANDS[name]}) for name in SHORTHANDS)
    first, *others = map(dataclasses.asdict, scenario.users)
    for name in first:
        users = [first | {name: another(scenario.users[0], name)}, *others]
        yield (
            f"users {name}",
            {"users": [{key: value for key, value in user.items() if value is not None} for user in users]},
        )


def played(env, start, step):
    """An episode's rewards, and its last observation."""
    start()
    shape, rewards, ended = env.action_space.shape, [], False
    while not np.any(ended):
        observation, reward, *ended, _ = step(np.cos(len(rewards) + np.arange(np.prod(shape))).reshape(shape))
        rewards.append(reward)
    return np.concatenate([observation, *rewards], axis=None).tolist()


def gym_make(env, **given):
    made = gym.make(env, disable_env_checker=True, **given)
    return played(made, lambda: made.reset(seed=0), made.step)


def gym_make_vec(env, **given):
    made = gym.make_vec(env, 1, **given)
    return played(made, lambda: made.reset(seed=0), made.step)


def sb3_vec_env(env, **given):
    made = agents.MEStarsVecEnv(1, env=env, **given)
    return played(made, lambda: (made.seed(0), made.reset()), lambda action: made.step(action[None]))


class StoppedError(BaseException):
    """Carries a result out before the slow part: a report, or training."""


@pytest.fixture
def without_the_slow_part(monkeypatch):
    def first_solve(plan, *_, **__):
        task, cell = next(iter(plan.cells.items()))
        record = execute(task)
        assert record.error is None
        found = score_of(cell, record, task)
        raise StoppedError([*record.history, found.value, found.measures, found.evaluation.violations])

    def first_episode(request, selection, *_):
        plan = training.plan_of(request, selection)
        raise StoppedError(sb3_vec_env(**{"env": ENV_ID, **plan.env_options}, scenario=plan.scenarios[0]))

    monkeypatch.setattr("mestars_bench.plan.RunPlan.run", first_solve)
    monkeypatch.setattr(training, "run_request", first_episode)


def policy(scenario, settings):
    elements = settings.get("n_elements", scenario.n_elements)
    (file := Path(f"{Path.cwd().name}_{elements}.py")).write_text(POLICY.format(elements=elements))
    return f"{file}:act"


def in_compare(scenario, **given):
    compare([], [policy(scenario, given)], 1, scenario=scenario, **given)


def in_sweep(scenario, **given):
    *_, (name, value) = given.items()
    others = {key: given[key] for key in given if key != name}
    sweep({name: [value]}, [], [policy(scenario, given)], 1, scenario=scenario, **others)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {as_toml(item)}" for name, item in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def command(*words):
    def run(env, scenario, channel_file, **settings):
        Path("scenario.json").write_text(json.dumps(scenario.to_dict()))
        line = [*words, "--env", env, "--scenario", "scenario.json"]
        line = [policy(scenario, settings) if word == "POLICY" else word for word in line]
        line += ["--channel-file", channel_file] if channel_file else []
        assert main([*line, *(f"--set={name}={as_toml(value)}" for name, value in settings.items())]) == 2

    return run


ENVIRONMENTS = {"gym.make": gym_make, "gym.make_vec": gym_make_vec, "MEStarsVecEnv": sb3_vec_env}
COMPARISONS = {
    "compare": in_compare,
    "sweep": in_sweep,
    "solve": command("solve", "--agent", "POLICY"),
    "benchmark": command("benchmark", "--channels", "1", "--methods", "", "--agent", "POLICY"),
    "train": command("train", "--validation-channels", "1", "--out", "run"),
}


def outcome(entry, capsys, **given):
    """The result, or None if it was refused, and the complaints."""
    result, refusal = None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = entry(**given)
        except StoppedError as stop:
            (result,) = stop.args
        except InputError as error:
            refusal = str(error)
    return result, {refusal, *capsys.readouterr().err.splitlines(), *(str(one.message) for one in caught)}


def check_every_setting(entry, env, scenario, channel_file, capsys):
    shown, ignored = set(), {}
    for situation in SITUATIONS:
        given = {"env": env, "scenario": scenario, "channel_file": channel_file, **situation}
        usual, said_anyway = outcome(entry, capsys, **given)
        assert usual is not None, said_anyway
        for name, settings in changes(env, scenario, situation):
            if name not in shown:
                result, said = outcome(entry, capsys, **given | settings)
                ignored[name] = said = said - said_anyway
                names = name.split()  # a user's field may be refused as part of the users
                if result not in (None, usual) or any(word in one for word in names for one in said):
                    shown.add(name)
        if shown == set(ignored):
            return
    pytest.fail(f"ignored, or refused without a name: { {name: ignored[name] for name in set(ignored) - shown} }")


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("entry", ENVIRONMENTS)
def test_no_environment_ignores_a_setting(entry, source, capsys):
    check_every_setting(ENVIRONMENTS[entry], *SOURCES[source](), capsys)


@pytest.mark.parametrize("env", [ENV_ID, FULL_CONTROL_ID])
def test_no_setting_is_ignored_under_another_model_of_the_errors(env, capsys):
    check_every_setting(gym_make, env, SMALL.replace(csi_model="bounded", csi_nmse_db=-20), None, capsys)


@pytest.mark.parametrize("source", ["drawn", "matrices"])
def test_full_control_ignores_no_setting(source, capsys):
    check_every_setting(gym_make, FULL_CONTROL_ID, *SOURCES[source]()[1:], capsys)


@pytest.mark.usefixtures("without_the_slow_part")
@pytest.mark.parametrize("entry", [gym_make, in_compare])
def test_each_setting_of_drawn_errors_takes_effect(entry, capsys):
    given = {"env": MOBILE_ID, "scenario": SMALL.replace(**MOVING), **UNDER_ERRORS}
    results = [outcome(entry, capsys, **given)[0]]
    for name, settings in changes(MOBILE_ID, given["scenario"], UNDER_ERRORS):
        if name == "target_outage":
            settings = {**settings, "measure": "goodput"}
        if name in ERROR_RULES:
            results.append(outcome(entry, capsys, **given | settings)[0])
    assert None not in results
    assert len(set(map(repr, results))) == 1 + len(ERROR_RULES)


def test_a_target_outage_that_no_reward_reads_is_pointed_out():
    with pytest.warns(UserWarning, match="no effect from target_outage"):
        gym.make(ENV_ID, drawn_nmse_db=-20, target_outage=0.1)


@pytest.mark.usefixtures("without_the_slow_part")
@pytest.mark.parametrize("entry", [gym_make, in_compare])
def test_each_setting_of_the_pilots_takes_effect(entry, capsys):
    given = {"env": ENV_ID, "scenario": SMALL, **WITH_PILOTS}
    others = {"target_outage": 0.2, "draws": 400, "measure": "floor_outage"}
    others["estimator"] = lambda pilots: Instance.draw(pilots.scenario, seed=5)
    listed = [one for name, one in changes(ENV_ID, SMALL, WITH_PILOTS) if name in PILOT_RULES and name not in others]
    listed += [{name: value} for name, value in others.items()]
    results = [outcome(entry, capsys, **given | settings)[0] for settings in ({}, *listed)]
    assert None not in results
    assert len(set(map(repr, results))) == 1 + len(listed)


def test_a_single_solve_warns_of_a_penalty_that_its_score_does_not_have():
    for solve in (functools.partial(baselines.solve, method="stay"), agents.load("default").solve):
        with pytest.warns(UserWarning, match="no effect from shortfall_penalty"):
            solve(Instance.draw(SMALL), shortfall_penalty=3)


@pytest.mark.slow
@pytest.mark.usefixtures("without_the_slow_part")
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("entry", COMPARISONS)
def test_no_comparison_or_command_ignores_a_setting(entry, source, capsys):
    check_every_setting(COMPARISONS[entry], *SOURCES[source](), capsys)
