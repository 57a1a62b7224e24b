"""A stored result is reused only for the same settings and code, and then in any process."""

import importlib
import json
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import pytest
from stable_baselines3 import A2C

import baselines
import mestars_bench
from baselines.methods import ALL_METHODS
from baselines.optimisers import Optimiser
from baselines.search.joint import optimise_jointly
from mestars_bench import BaselineCallback, compare, sweep
from mestars_env import Scenario

SMALL = {"n_elements": 3, "n_antennas": 2, "n_users": 2, "min_rate": 0.1, "episode_steps": 1, "jobs": 1}
SOURCES = {
    "mine.py": """
import abc, dataclasses, functools
import numpy as np
import agents, baselines, helper
from mestars_env import Problem

SHARE = 0.5
NAMES = {"a", "b", "c"}

def damped(value, factor=0.25):
    return factor * value

def optimiser(instance):
    import late
    design = baselines.solve(instance, "joint-fixed", budget=0.01).design
    return dataclasses.replace(design, precoders=design.precoders * damped(SHARE) * helper.gain() * late.GAIN)

def policy(observation):
    import late
    return np.full(6, damped(SHARE) * helper.gain() * late.GAIN * len(NAMES))

class Agent(agents.Agent):
    about = {}
    def act(self, observation):
        return policy(observation)

def wrap(env):
    policy(None)
    return env

class Mine(Problem, abc.ABC):
    @functools.cached_property
    def circuit_w(self):
        return 0 * policy(None)[0] + 1
    def objective(self, x):
        return x.user_rates.sum(-1) / (x.power + self.circuit_w)
""",
    "helper.py": "def gain():\n    return 0.75\n",
    "late.py": "GAIN = 0.125\n",
}
EDITS = {
    "a constant": ("mine.py", "SHARE = 0.5", "SHARE = 0.6"),
    "a default argument": ("mine.py", "factor=0.25", "factor=0.35"),
    "a helper": ("mine.py", "factor * value", "factor * value**2"),
    "another module": ("helper.py", "0.75", "0.85"),
    "a module that a function imports": ("late.py", "0.125", "0.135"),
}
ENTRIES = [
    "methods={'mine': mine.optimiser}",
    "methods=[], agents={'mine': mine.policy}",
    "methods=[], agents={'mine': mine.Agent()}",
    "methods=[], agents={'mine': lambda _: [0.0] * 6}, wrap=mine.wrap",
    "methods=['joint-fixed'], problem=mine.Mine()",
]
KEYS = f"""
import mestars_bench, mestars_bench.plan, mine

class Planned(Exception):
    pass

def stop(plan, *_, **__):
    raise Planned(next(iter(plan.cells)).key)

def keys():
    found, run, mestars_bench.plan.RunPlan.run = [], mestars_bench.plan.RunPlan.run, stop
    for entry in {ENTRIES}:
        try:
            eval(f"mestars_bench.compare({{entry}}, channels=1, **dict({list(SMALL.items())}))")
        except Planned as planned:
            found.append(str(planned))
    mestars_bench.plan.RunPlan.run = run
    return found
"""


@pytest.fixture
def keys_of(monkeypatch):
    """Writes the user's files, imports them anew, and gives the key of each kind of entry."""
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("mine", "helper", "late", "keys"):
            sys.modules.pop(name, None)

    def keys(sources):
        for name, source in (sources | {"keys.py": KEYS}).items():
            Path(name).write_text(source)
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("keys").keys()

    yield keys
    forget()


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_of_the_users_code_gives_every_kind_of_entry_another_key(edit, keys_of):
    file, old, new = EDITS[edit]
    before, again = keys_of(SOURCES), keys_of(SOURCES)
    after = keys_of(SOURCES | {file: SOURCES[file].replace(old, new)})
    assert before == again
    assert len({*before, *after}) == 2 * len(ENTRIES)


@pytest.mark.slow
def test_another_process_in_another_folder_finds_the_same_keys(keys_of, monkeypatch):
    here = keys_of(SOURCES)
    Path("elsewhere").mkdir()
    for file in Path().glob("*.py"):
        Path("elsewhere", file.name).write_text("# a comment moves the lines\n" + file.read_text())
    monkeypatch.setenv("PYTHONHASHSEED", "7")
    code = "import json, keys; print(json.dumps(keys.keys()))"
    assert json.loads(subprocess.check_output([sys.executable, "-c", code], cwd="elsewhere")) == here


def test_any_change_at_any_point_of_a_sweep_gives_another_folder():
    def folder(values=("none", -20), last=0.5, **settings):
        policies = {value: lambda _, step=step: [step] * 6 for value, step in zip(values, (0, last), strict=True)}
        return sweep({"drawn_nmse_db": values}, [], {"mine": policies}, 1, **SMALL | settings).folder.name[:18]

    changes = [{}, {"values": ("none", -21)}, {"last": 0.6}, {"drawn_error": "bounded"}, {"draws": 5}, {"seed": 1}]
    folders = [folder(**change) for change in changes]
    assert len(set(folders)) == len(changes)
    assert folder() == folders[0]


def test_code_that_cannot_be_fingerprinted_or_sent_is_warned_of():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="mine cannot be") as said:
        compare([], {"mine": lambda _: [0.0 * lock.locked()] * 6}, 1, **SMALL | {"jobs": 2})
    messages = " ".join(str(one.message) for one in said)
    assert "mine cannot be fingerprinted (TypeError" in messages
    assert "mine cannot be sent to a worker" in messages


def test_a_run_from_python_stores_the_call_that_repeats_it():
    settings = {"scenario": Scenario(csi_error=0.02), "users[0].weight": 2, "seed": 3, **SMALL}
    runs = (
        compare(["stay"], channels=1, **settings),
        sweep({"max_power_dbm": iter([30, 35])}, ["stay"], None, 1, **settings),
    )
    for found in runs:
        call = json.loads((found.folder / "run.json").read_text())["command"]
        again = eval(call, {"mestars_bench": mestars_bench})
        assert (again.folder, again.rows) == (found.folder, found.rows)


def test_a_callbacks_curve_goes_on_only_with_its_own_model():
    def model(elements):
        return A2C("MlpPolicy", gym.make("MEStarsCompact-v0", n_elements=elements, episode_steps=1), seed=0)

    callback, first = BaselineCallback(["stay"], channels=1, every=5, jobs=1), model(2)
    first.learn(5, callback).learn(5, callback, reset_num_timesteps=False)
    assert [step for step, _ in callback.curve] == [0, 5, 10]
    model(3).learn(5, callback)
    assert callback.figure().axes[0].lines[0].get_xydata().tolist() == [list(point) for point in callback.curve]
    assert [step for step, _ in callback.curve] == [0, 5]


def test_an_edited_method_does_not_come_from_the_cache(monkeypatch):
    drafts = [lambda one, options, _: optimise_jointly(one, options, False), optimise_jointly]
    scores = []
    for draft in drafts:
        monkeypatch.setitem(ALL_METHODS, "huddle", Optimiser(name="huddle", optimise=draft))
        found = compare(["huddle"], channels=1, jobs=1, n_elements=3, n_antennas=2, min_rate=0.2)
        scores.append(found.rows[0]["score"])
        assert scores[-1] == baselines.solve(found.instances[0], "huddle").evaluation.objective
    assert scores[0] < scores[1]
