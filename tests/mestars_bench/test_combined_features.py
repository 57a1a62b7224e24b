"""What is particular to each combination of features. `test_combinations.py` checks the scores of all pairs."""

import dataclasses
import gzip
import json
import pickle
import shutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C

import agents
import baselines
from mestars_bench import BaselineCallback, compare, sweep
from mestars_env import MOBILE_ID, InputError, Instance, Problem, Scenario, evaluate, simulate

SMALL = {"n_elements": 4, "n_antennas": 3, "n_users": 2, "min_rate": 0.1}
FLAGS = " ".join(f"--set {name}={value}" for name, value in SMALL.items())
SHORT = {"env": MOBILE_ID, "episode_steps": 2, "jobs": 1, **SMALL}
SOURCE = """
from mestars_env import Problem

class Efficiency(Problem):
    name, unit = "energy efficiency", "bit/s/Hz/W"
    Circuit_W = 1.0
    def objective(self, x): return x.user_rates.sum(-1) / (x.power + self.Circuit_W)
"""


class Efficiency(Problem):
    name, unit = "energy efficiency", "bit/s/Hz/W"
    circuit_w = 1.0

    def objective(self, x):
        return x.user_rates.sum(-1) / (x.power + self.circuit_w)


def efficiency_of(row, design, circuit_w):
    return row["sum_rate"] / (np.sum(np.abs(design.precoders) ** 2) + circuit_w)


@pytest.mark.slow
@pytest.mark.renders
def test_a_paper_on_energy_efficiency_gets_its_figure_and_table_from_one_call(mestars, results):
    settings = {"problem": Efficiency(), "direct_gain_db": -100, "drawn_nmse_db": -20, "draws": 20, **SHORT}
    methods = ["autodiff-fixed/budget=0.05", "stay"]
    found = sweep({"problem.circuit_w": [0.5, 2]}, methods, ["mobile"], 2, out="run", **settings)
    assert found.figure().axes[0].get_ylabel() == "Net delivered energy efficiency\n(bit/s/Hz/W)"
    assert all(word in found.latex() for word in ("Net delivered energy efficiency", "Outage", "new in each slot"))

    costly = Efficiency()
    costly.circuit_w = 2
    alone = compare(methods, ["mobile"], 2, **settings | {"problem": costly})
    at_two = [row["score"] for row in found.rows if row["problem.circuit_w"] == 2]
    assert at_two == [row["score"] for row in alone.rows]
    assert settings["problem"].circuit_w == 1.0

    stored = results("run")
    mestars("report run")  # without the problem's code
    assert results("run") == stored


def test_a_sweep_over_drawn_errors_solves_each_channel_of_a_problem_once():
    settings = {"problem": Efficiency(), "draws": 20, "episode_steps": 1, "jobs": 1, **SMALL}
    found = sweep({"drawn_nmse_db": ["none", -10]}, ["stay"], channels=1, **settings)
    exact, noisy = found.rows
    assert len(list((found.folder / "solves").iterdir())) == 1
    assert exact["score"] == pytest.approx(exact["objective_value"])
    assert noisy["score"] < noisy["promised"] == exact["promised"]


def test_a_damaged_score_is_written_anew_and_never_read():
    settings = {"problem": Efficiency(), "episode_steps": 1, "jobs": 1, "out": "run", **SMALL}
    (first,) = compare(["stay"], channels=1, **settings).rows
    (file,) = Path("run/scores").iterdir()
    file.write_text(file.read_text()[:40])
    assert compare(["stay"], channels=1, **settings).rows[0]["score"] == first["score"]


@pytest.mark.parametrize("errors", [{}, {"drawn_nmse_db": -30, "draws": 5}])
def test_a_constraint_that_is_named_like_a_floor_is_no_floor(errors):
    class Edge(Problem):
        def constraints(self, x):
            return {"min_rate_edge": x.user_rates[..., 0] - 50}

    (row,) = compare(["joint-fixed/budget=0.01"], channels=1, problem=Edge(), **errors, **SHORT).rows
    assert not row["feasible"]
    assert row["violations"].startswith("min_rate_edge: ")
    assert row["score"] < 0


def test_under_a_problem_a_slot_under_a_floor_costs_what_the_environment_charges():
    settings = {**SMALL, "min_rate": 20, "episode_steps": 2, "problem": Efficiency()}
    found = compare(["stay"], channels=1, env=MOBILE_ID, jobs=1, **settings)
    env = gym.make(MOBILE_ID, **settings)
    env.reset(options={"instance": found.instances[0]})
    rewards = [env.step(np.zeros(8))[1] for _ in range(2)]
    (row,) = found.rows
    assert (row["feasible"], row["missed_share"]) == (True, 1)
    assert row["score"] == pytest.approx(np.mean(rewards))
    assert row["score"] < 0


def test_one_users_field_is_swept_with_one_agent_for_each_point():
    def rightwards(observation):
        return np.tile([1.0, 0.0], 4)

    def still(observation):
        return np.zeros(8)

    settings = {"episode_steps": 1, "jobs": 1, **SMALL}
    found = sweep({"users[0].distance_m": [5, 20]}, ["stay"], {"mine": {5: still, 20: rightwards}}, 1, **settings)
    near, _ = Scenario().replace(**SMALL).users
    for distance, agent in ((5, still), (20, rightwards)):
        users = [dataclasses.replace(near, distance_m=distance), Scenario().replace(**SMALL).users[1]]
        alone = compare(["stay"], {"mine": agent}, 1, users=users, **settings)
        here = [row["score"] for row in found.rows if row["users[0].distance_m"] == distance]
        assert here == [row["score"] for row in alone.rows]


def test_commands_and_study_files_set_parts(mestars, results):
    Path("mine.py").write_text(SOURCE)
    common = f"--problem mine.py:Efficiency --channels 1 --jobs 1 {FLAGS} --set episode_steps=1"
    Path("own.toml").write_text(
        'methods = ["stay", "autodiff/budget=0.01"]\nx = { field = "users.1.distance_m", values = [2, 4] }\n'
        "[scenario]\nproblem.Circuit_W = 3\n"
    )
    parts = "--set problem.Circuit_W=3 --set users[1].distance_m=4"
    mestars(f"benchmark --methods stay {common} {parts} --out one")
    mestars(f"benchmark --methods stay {common} --out usual")
    mestars(f"reproduce own.toml {common} --out study")
    scores = {row["point"]: row["score"] for row in results("study") if row["method"] == "stay"}
    assert scores["users.1.distance_m=4"] == results("one")[0]["score"] != results("usual")[0]["score"]


@dataclasses.dataclass(frozen=True)
class Weighted(Problem):
    weights: torch.Tensor

    def objective(self, x):
        return x.user_rates @ self.weights


def test_an_attribute_may_be_a_tensor_of_a_frozen_dataclass():
    problem = Weighted(torch.ones(2, dtype=torch.float64))
    found = sweep({"problem.weights": [[1, 1], [2, 2]]}, ["joint-fixed/budget=0.01"], None, 1, problem=problem, **SMALL)
    once, twice = (row["score"] for row in found.rows)
    assert twice == pytest.approx(2 * once)


def test_an_attribute_without_effect_is_warned_of():
    class Derived(Problem):
        def __init__(self):
            self.circuit_dbm = 30.0
            self.circuit_w = 10 ** (self.circuit_dbm / 10 - 3)

        objective = Efficiency.objective

    with pytest.warns(UserWarning, match="problem.circuit_dbm changes none"):
        gym.make("MEStarsRSMA-v0", problem=Derived(), **{"problem.circuit_dbm": 20}, **SMALL)


@pytest.mark.parametrize(
    ("values", "settings", "cause"),
    [
        ({"problem.circuit": [1, 2]}, {"problem": Efficiency()}, "Did you mean 'circuit_w'"),
        ({"problem.objective": [1, 2]}, {"problem": Efficiency()}, "unknown attribute of Efficiency"),
        ({"problem.circuit_w": [1, 2]}, {}, "needs a problem"),
        ({"problem.circuit_w": [min, max]}, {"problem": Efficiency()}, "must be numbers, words or lists"),
        ({"users[4].weight": [1, 2]}, {}, "there is no users\\[4\\]"),
        ({"users[0].hight": [1, 2]}, {}, "unknown user field 'hight'"),
        ({"users[0].distance_m": [1, 2]}, {"channel_file": "canyon"}, "which canyon fixes"),
    ],
)
def test_a_part_that_cannot_be_swept_is_refused_before_any_work(values, settings, cause):
    with pytest.raises(InputError, match=cause):
        sweep(values, ["joint-fixed"], channels=1, **settings)
    assert not Path("runs").exists()


@pytest.mark.parametrize("measure", ["delivered", "outage"])
def test_the_callback_scores_by_the_measure_as_a_benchmark_does(measure):
    settings = {"drawn_nmse_db": -12, "measure": measure, "episode_steps": 2, **SMALL}
    callback = BaselineCallback(["stay", "gradient"], channels=2, jobs=1)
    model = A2C("MlpPolicy", gym.make("MEStarsCompact-v0", **settings), seed=0).learn(5, callback)
    found = compare(["stay"], {"mine": model}, 2, split="validation", jobs=1)  # it follows the model's errors
    means = {one["method"]: one["score"]["mean"] for one in found.summary["methods"]}
    assert all(row["score"] == row[measure] for row in found.rows)
    assert callback.curve[-1][1] == pytest.approx(means["mine"])
    assert callback.reference["stay"] == pytest.approx(means["stay"])
    assert callback.figure().axes[0].get_ylabel().lower().startswith(measure)
    assert "outage" not in compare([], {"mine": model}, 1, drawn_nmse_db="none", jobs=1).rows[0]


@pytest.mark.parametrize(("measure", "best"), [("delivered", max), ("outage", min)])
def test_a_control_is_tuned_for_the_measure_that_an_agent_is_trained_for(measure, best, monkeypatch):
    from baselines.controls.gradient import FollowGradient

    steps = (0.01, 128)
    monkeypatch.setattr(FollowGradient, "LADDERS", {"first_step": steps})
    monkeypatch.setattr(FollowGradient, "OTHER_STARTS", [{"first_step": step} for step in steps])
    settings = {"drawn_nmse_db": -12, "measure": measure, "draws": 50, "episode_steps": 2, "jobs": 1, **SMALL}
    found = compare(
        ["gradient", *(f"gradient/first_step={step}" for step in steps)], None, 32, split="validation", **settings
    )
    tuned, *others = (np.mean([row["score"] for row in found.rows[place::3]]) for place in range(3))
    assert others[0] != others[1]
    assert best(tuned, *others) == pytest.approx(tuned, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("env", ["MEStarsRSMA-v0", MOBILE_ID, "MEStarsFullControl-v0"])
def test_the_command_trains_for_the_lowest_outage(env, mestars):
    line = f"train --env {env} {FLAGS} --set episode_steps=2 --validation-channels 2 --reference stay --jobs 1"
    errors = "--set drawn_nmse_db=-12 --set measure=outage"
    found = json.loads(
        mestars(
            f"{line} {errors} --steps 32 --hyper n_envs=2 --hyper n_steps=8 --hyper batch_size=16 --out run --json"
        ).out
    )
    assert found["objective"] == "outage"
    assert 0 <= found["best"]["sum_rate"] == min(point["sum_rate"] for point in found["curve"]) <= 1
    printed = mestars(f"benchmark --methods stay --agent run --channels 1 --jobs 1 {FLAGS} --set episode_steps=2").out
    assert "--set drawn_nmse_db=-12" in " ".join(printed.split())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: agents.ElementVecEnv(1, drawn_nmse_db=-20), "an element's own reward .* would ignore drawn_nmse_db"),
        (lambda: agents.load("default").solve(Instance.draw(Scenario()), drawn_nmse_db=-20), "no effect"),
        (lambda: baselines.solve(Instance.draw(Scenario()), "oma", problem=Efficiency()), "surface anew for each user"),
    ],
)
def test_what_would_be_ignored_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_direct_link_turns_in_stored_solves_and_exports(mestars, results):
    line = f"--env {MOBILE_ID} {FLAGS} --set direct_gain_db=-100 --channels 2"
    mestars(f"benchmark --methods stay {line} --set episode_steps=2 --jobs 1 --out drawn")
    mestars(f"channels export {line} --out set.mat")
    mestars(
        f"benchmark --methods stay --env {MOBILE_ID} --channel-file set.mat --set episode_steps=2 --jobs 1 --out read"
    )
    untimed = ("seconds", "seconds_per_slot")
    assert results("read", untimed) == results("drawn", untimed)


def test_a_run_of_the_earlier_format_takes_designs_under_its_problem(data, mestars, results):
    """Its digest of the problem's code cannot be computed again."""
    shutil.copytree(data / "format-1" / "told-problem-run", "run")
    stored = results("run")
    Path("mine.py").write_text(SOURCE)
    mestars(f"solve --method stay --problem mine.py:Efficiency {FLAGS} --set episode_steps=2 --jobs 1 --out one")
    mestars("score one/design.npz --run run --name again --problem mine.py:Efficiency --jobs 1")
    *kept, again = results("run")
    assert [(row["score"], row["violations"]) for row in kept] == [(row["score"], row["violations"]) for row in stored]
    assert again["score"] == results("one")[0]["score"]
    Path("mine.py").write_text(SOURCE.replace("1.0", "2.0"))
    assert "Give it, unchanged" in mestars("score one/design.npz --run run --problem mine.py:Efficiency", code=2).err


def test_a_run_of_every_feature_opens(data, mestars, results):
    shutil.copytree(data / "format-2" / "combined-run", "run")
    stored = results("run")
    mestars("report run")
    assert [{name: row[name] for name in stored[0]} for row in results("run")] == stored


def test_simulate_takes_the_problems_objective_of_the_rates_that_arrive():
    instance = Instance.draw(Scenario().replace(**SMALL))
    design = baselines.solve(instance, "stay").design
    usual, own = (simulate(instance, design, -12, draws=50, problem=problem) for problem in (None, Efficiency()))
    watts = np.sum(np.abs(design.precoders) ** 2) + 1
    assert 0 < own.outage == usual.outage
    np.testing.assert_allclose(own.each_delivered, usual.each_delivered / watts)
    np.testing.assert_allclose(own.each_achievable, usual.each_achievable / watts)
    assert own.promised == pytest.approx(evaluate(instance, design, Efficiency()).objective)


def test_setting_a_dataclasss_field_keeps_its_other_attributes():
    @dataclasses.dataclass
    class Mine(Problem):
        circuit_dbm: float = 30.0
        amplifier = 1.0
        users = torch.tensor([0])

        def __post_init__(self):
            self.circuit_w = 10 ** (self.circuit_dbm / 10 - 3)

        def objective(self, x):
            return x.user_rates[..., self.users].sum(-1) / (x.power / self.amplifier + self.circuit_w)

    settings = {"problem.amplifier": "0.5", "problem.users": [1], "problem.circuit_dbm": 40}
    problem = gym.make("MEStarsRSMA-v0", problem=Mine(), **settings, **SMALL).unwrapped.rules.problem.problem
    assert (problem.amplifier, problem.circuit_w, problem.users.tolist()) == (0.5, 10, [1])
    with warnings.catch_warnings(action="error"):
        gym.make("MEStarsRSMA-v0", problem=Efficiency(), **{"problem.circuit_w": 1}, **SMALL)
    with pytest.warns(UserWarning, match="objective of its own, so there is no effect from weights"):
        gym.make("MEStarsRSMA-v0", problem=Efficiency(), weights=[1, 3], **SMALL)


@pytest.mark.slow
def test_a_run_remembers_the_attributes_that_were_set(mestars, results):
    Path("mine.py").write_text(SOURCE)
    problem = "--problem mine.py:Efficiency --jobs 1"
    first = f"{problem} --env MEStarsFullControl-v0 {FLAGS} --set episode_steps=1 --set problem.Circuit_W=5"
    quick = "--validation-channels 1 --reference none --hyper n_envs=1 --hyper n_steps=4 --hyper batch_size=4"
    mestars(f"train {first} {quick} --steps 4 --out training")
    mestars(f"train {problem} --resume --steps 8 --out training")
    mestars(f"benchmark --methods joint-fixed/budget=0.01 {first} --channels 1 --out run")
    mestars(f"solve --method joint-fixed/budget=0.01 {first} --out one")
    mestars(f"score one/design.npz --run run {problem}")
    assert len({row["score"] for row in results("run")}) == 1


def test_environments_and_results_that_the_release_pickled_open(data):
    stored = pickle.loads(gzip.decompress((data / "format-1" / "environments.pickle.gz").read_bytes()))
    for env, reward in stored["environments"]:
        assert env.step(np.zeros(env.action_space.shape))[1] == pytest.approx(reward, rel=0.01)
        assert env.reset(seed=0)[0] in env.observation_space
    for comparison in stored["comparisons"]:
        assert [row.score for row in comparison.report.solves] == pytest.approx(
            [one["score"] for one in comparison.rows]
        )
        assert all(comparison.designs["stay"])
