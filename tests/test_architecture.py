"""The shape that docs/architecture.md describes, and what release 0.2 stored."""

import importlib
import json
import pickle
from graphlib import TopologicalSorter

import grimp
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import agents
from baselines.methods import ALL_METHODS
from mestars_env import InputError, Instance, Scenario, evaluate
from mestars_env.host.moved import MOVED
from mestars_env.scoring.score import score
from mestars_env.tasks.rules import rules_for
from mestars_env.tasks.specs import TASK_SPECS

TINY = Scenario(n_elements=2, n_antennas=2, min_rate=0.2)


def test_no_files_import_each_other_in_a_circle(package_names):
    graph = grimp.build_graph(*package_names, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 150  # a circle raises


@pytest.mark.slow
@pytest.mark.parametrize("env", TASK_SPECS)
@pytest.mark.parametrize("name", ALL_METHODS)
def test_every_method_does_what_it_declares(name, env):
    method, task_spec = ALL_METHODS[name], TASK_SPECS[env]
    rules, instance = rules_for(env, episode_steps=2), Instance.draw(task_spec.adopt(TINY).replace(n_users=2))
    if not method.runs_in(task_spec):
        with pytest.raises(InputError, match="does not run in"):
            method.solve(instance, {}, rules)
        return
    defaults = method.settings({}, rules)
    quick = {
        option: value for option, value in (("max_rounds", 1), ("budget", 0.01), ("layouts", 3)) if option in defaults
    }
    result, again = (method.solve(instance, quick, rules) for _ in range(2))
    assert result.design == again.design
    assert set(method.ladders(rules)) <= set(defaults)
    assert method.movable or np.array_equal(result.design.positions, instance.start_positions)
    if task_spec.over_time:
        task = rules.task.with_free_moves() if result.diagnostics.get("free_moves") else rules.task
        scored = score(task, instance, result.schedule)
        assert not scored.violations
        assert result.net_rate == scored.value > 0
    else:
        evaluation = evaluate(instance, result.design)
        assert evaluation.feasible
        assert evaluation.sum_rate == pytest.approx(result.history[-1])
    with pytest.raises(InputError, match="nonsense"):
        method.solve(instance, {"nonsense": 1}, rules)


def test_released_models_act_as_they_did(data):
    for name, case in json.loads((data / "format-1/models/actions.json").read_text()).items():
        agent = agents.load(data / f"format-1/models/{name}.zip")
        assert agent.env == case["env"]
        np.testing.assert_allclose(agent.act(np.float32(case["observation"])), case["action"], atol=1e-5)
    for agent, observation, action in pickle.loads((data / "format-1/agents.pickle").read_bytes())["agents"]:
        np.testing.assert_allclose(agent.act(observation), action, atol=1e-5)
        result = agent.solve(Instance.draw(TINY))
        assert result.evaluation.sum_rate == pytest.approx(result.history[-1])
        assert len(result.history) == 17


def test_released_pickles_and_specs_open(data):
    old = pickle.loads((data / "format-1/objects.pickle").read_bytes())
    assert old["scenario"] == TINY
    assert old["user"] == TINY.users[0]
    assert old["instance"] == Instance.draw(TINY)
    assert [old["instance"].digest, old["moving"].digest] == old["digests"]
    assert evaluate(old["instance"], old["design"]).sum_rate == pytest.approx(old["evaluation"].sum_rate)
    assert evaluate(old["instance"], old["time_division"]).sum_rate > 0
    assert old["precoders"].feasible
    assert old["result"].design == old["design"]
    assert len(old["schedule"].schedule) == 2
    specs = {
        name: EnvSpec.from_json(text) for name, text in json.loads((data / "format-1/specs.json").read_text()).items()
    }
    for env in (gym.make(old["spec"]), gym.make(specs["single"]), gym.make_vec(specs["batch"])):
        assert env.reset(seed=0)[0] in env.observation_space


def test_modules_that_have_moved_keep_their_old_names():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)


def test_a_model_says_which_environment_it_is_for(monkeypatch):
    """Here another environment has observations of the same size."""
    from stable_baselines3 import PPO

    PPO("MlpPolicy", gym.make("MEStarsRSMA-v0", scenario=TINY)).save("model.zip")
    twin = type(TASK_SPECS["MEStarsRSMA-v0"])(**vars(TASK_SPECS["MEStarsRSMA-v0"]) | {"id": "Twin-v0"})
    monkeypatch.setitem(TASK_SPECS, twin.id, twin)
    assert agents.load("model.zip").env == "MEStarsRSMA-v0"
