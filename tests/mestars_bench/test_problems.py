"""Comparisons, training and commands under a user's problem."""

import dataclasses
import json
import shutil
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import baselines
from mestars_bench import BaselineCallback, compare, sweep
from mestars_env import FULL_CONTROL_ID, InputError, Instance, Problem, Scenario, evaluate

SMALL = {"n_elements": 4, "n_antennas": 2, "n_users": 2, "min_rate": 0.3}
FLAGS = " ".join(f"--set {name}={value}" for name, value in SMALL.items())
QUICK = "autodiff-fixed/budget=0.2"
SOURCE = """
from gymnasium.spaces import Box
from mestars_env import Problem
from limits import CAP

class Cost(Problem):
    name, unit = "net gain", "cents"
    variables = {"fee": Box(1, 2, (2,))}
    def objective(self, x): return -100 * x.power - x.extra["fee"].sum(-1)
    def constraints(self, x): return {"cap": CAP - x.power}
"""


class Efficiency(Problem):
    name, unit = "energy efficiency", "bit/J"

    def objective(self, x):
        return x.user_rates.sum(-1) / (x.power + 1.0)


@pytest.fixture
def cost_file():
    Path("mine.py").write_text(SOURCE)
    Path("limits.py").write_text("CAP = 2.0")


def test_the_objective_is_the_score_everywhere_and_the_unaware_are_named():
    methods = {"joint": "joint-fixed", "aware": QUICK, "mine": lambda one: baselines.solve(one, "stay").design}
    found = compare(methods, channels=1, problem=Efficiency(), jobs=1, **SMALL)
    scores = {row["method"]: row["score"] for row in found.rows}
    for name, (design,) in found.designs.items():
        assert scores[name] == evaluate(found.instances[0], design, Efficiency()).objective
    assert scores["aware"] > 1.2 * scores["joint"]
    assert "an energy efficiency of" in found.summary["answer"]
    assert "joint does not know the problem" in str(found)
    assert "bit/s/Hz" not in str(found)
    logs = b"".join(path.read_bytes() for path in (found.folder / "tensorboard" / "aware").iterdir())
    assert (b"test/energy_efficiency" in logs, b"sum_rate" in logs) == (True, False)


def test_a_void_design_ranks_last_and_a_run_opens_without_its_code(mestars, cost_file):
    line = (
        f"benchmark --problem mine.py:Cost --methods joint-fixed,{QUICK} --channels 2 --jobs 1 --json {FLAGS} --out run"
    )
    legal, void = json.loads(mestars(line).out)["methods"]
    assert (legal["feasible"], void["feasible"]) == (2, 0)
    assert void["score"]["mean"] < legal["score"]["mean"] < -2
    Path("mine.py").write_text(SOURCE.replace("-100", "-101"))
    assert "different settings" in mestars(line, code=2).err
    assert json.loads(mestars(line + "2").out)["methods"][0]["score"] != legal["score"]
    Path("mine.py").write_text("raise SystemExit")
    assert json.loads(mestars("report run --json").out)["methods"] == [legal, void]


def test_a_stored_run_of_format_1_opens(mestars, data):
    shutil.copytree(data / "format-1" / "problem-run", "old")
    summary = json.loads(mestars("report old --json").out)
    assert summary["objective"] == "net gain"
    assert [one["score"]["mean"] for one in summary["methods"]] == pytest.approx([-23.427, -640], abs=1e-3)


def test_a_solved_design_is_handed_in_with_its_variables(mestars, cost_file):
    solved = json.loads(mestars(f"solve --problem mine.py:Cost --method {QUICK} --json --out one {FLAGS}").out)
    mestars(f"benchmark --problem mine.py:Cost --methods joint-fixed --channels 1 --jobs 1 --out run {FLAGS}")
    assert "Give it, unchanged" in mestars("score one/design.npz --run run", code=2).err
    scored = json.loads(mestars("score one/design.npz --run run --problem mine.py:Cost --json").out)
    assert scored["methods"][0]["score"]["mean"] == pytest.approx(solved["score"])


def test_data_that_a_problem_reads_for_one_channel_counts_as_an_edit():
    class Weighted(Problem):
        def objective(self, x):
            return x.user_rates.sum(-1) * json.loads(Path("weights").read_text()).get(x.instance.digest, 1)

    Path("weights").write_text("{}")
    first = compare(["joint-fixed"], channels=2, problem=Weighted(), jobs=1, out="run", **SMALL)
    Path("weights").write_text(json.dumps({first.instances[1].digest: 2}))
    second = compare(["joint-fixed"], channels=2, problem=Weighted(), jobs=1, **SMALL)
    assert second.rows[1]["score"] == pytest.approx(2 * first.rows[1]["score"])
    with pytest.raises(InputError, match="different settings"):
        compare(["joint-fixed"], channels=2, problem=Weighted(), jobs=1, out="run", **SMALL)


def test_an_edit_that_only_the_best_designs_feel_is_solved_again():
    class Bonus(Problem):
        def objective(self, x):
            at_full_rate = (x.user_rates.sum(-1) - json.loads(Path("bonus").read_text())[0]).abs() < 0.01
            return x.user_rates.sum(-1) + json.loads(Path("bonus").read_text())[1] * at_full_rate

    def score():
        return compare(["joint-fixed"], channels=1, problem=Bonus(), jobs=1, **SMALL).rows[0]["score"]

    Path("bonus").write_text("[0, 0]")
    Path("bonus").write_text(json.dumps([before := score(), 1]))
    assert score() == pytest.approx(before + 1)


def test_a_problem_that_cannot_run_on_the_tuning_channels_says_so():
    class OnDirectRows(Problem):
        def hops(self, x):
            return *super().hops(x)[:2], x.instance.direct / 2

    own = dataclasses.replace(Instance.draw(Scenario().replace(**SMALL)), direct=np.full((2, 2), 1e-6))
    with pytest.raises(InputError, match=r"gradient is tuned on other channels.*OnDirectRows\.hops"):
        compare(["gradient"], instances=[own], problem=OnDirectRows(), jobs=1)
    found = compare(["gradient/first_step=1"], instances=[own], problem=OnDirectRows(), jobs=1, episode_steps=1)
    assert found.rows[0]["feasible"]
    assert found.summary["methods"][0]["resolved_sum_rate"] is None


def test_no_data_file_imports_code(mestars):
    Path("mine.py").write_text("open('ran', 'w')")
    Path("study.toml").write_text('methods = ["stay"]\n[scenario]\nproblem = "mine.py:Cost"')
    Path("scenario.toml").write_text('problem = "mine.py:Cost"')
    for line in ("reproduce study.toml", "solve --scenario scenario.toml", "solve --set problem=mine.py:Cost"):
        assert "problem" in mestars(line, code=2).err
    assert not Path("ran").exists()


@pytest.mark.slow
def test_a_sweep_takes_autodiff_by_default_and_workers_get_the_code():
    found = sweep({"max_power_dbm": [35, 40]}, channels=1, problem=Efficiency(), jobs=2, **SMALL)
    scores = [row["score"] for row in found.rows if row["method"] == "autodiff-fixed"]
    assert scores[0] == pytest.approx(scores[1], rel=2e-3)  # the further power is not worth spending
    assert found.figure().axes[0].get_ylabel() == "Energy efficiency (bit/J)"


def test_a_problem_that_cannot_be_pickled_is_solved_here():
    (problem := Efficiency()).lock = threading.Lock()
    assert compare(["joint-fixed"], channels=1, problem=problem, jobs=2, **SMALL).rows[0]["feasible"]


@pytest.mark.slow
@pytest.mark.parametrize("env", ["MEStarsCompact-v0", FULL_CONTROL_ID])
def test_a_model_is_scored_by_the_problem_that_it_trains_on(env):
    made = gym.make(env, problem=Efficiency(), episode_steps=2, **SMALL | {"min_rate": 0})
    model, callback = PPO("MlpPolicy", made, n_steps=8, batch_size=8, seed=0), BaselineCallback([QUICK], 1, jobs=1)
    model.learn(8, callback).save("model.zip")
    assert 0 < callback.curve[-1][1] < 1.5 * callback.reference[QUICK]
    live = compare([], model, 1, jobs=1)
    saved = compare([], "model.zip", 1, jobs=1, problem=Efficiency(), episode_steps=2, **SMALL | {"min_rate": 0})
    assert live.summary["objective"] == "energy efficiency"
    assert live.rows[0]["score"] == saved.rows[0]["score"] > 0
    if env == FULL_CONTROL_ID:
        with pytest.raises(InputError, match="the problem that it was trained on"):
            compare([], "model.zip", 1, **SMALL)
    else:
        assert "on another problem" in str(compare([], "model.zip", 1, jobs=1, **SMALL))


@pytest.mark.slow
def test_training_resumes_only_with_the_same_problem(mestars, cost_file):
    line = f"train --out run --jobs 1 --reference stay --validation-channels 1 --set episode_steps=2 {FLAGS}"
    line += " --hyper n_envs=2 --hyper n_steps=2 --hyper batch_size=4"
    assert "net gain in cents" in mestars(f"{line} --steps 4 --problem mine.py:Cost").out
    assert "Give --problem" in mestars(f"{line} --steps 8 --resume", code=2).err
    mestars(f"{line} --steps 8 --resume --problem mine.py:Cost")
    Path("mine.py").write_text(SOURCE.replace("-100", "-101"))
    assert "different settings" in mestars(f"{line} --steps 12 --resume --problem mine.py:Cost", code=2).err
