"""Pilots in environments, comparisons and training: all see the estimate, and the true channel scores them."""

import dataclasses
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import A2C

import agents
import baselines
from mestars_bench import BaselineCallback, compare, sweep
from mestars_env import (
    COMPACT_ID,
    ENV_ID,
    FULL_CONTROL_ID,
    MOBILE_ID,
    MULTIPATH_ID,
    InputError,
    Instance,
    Problem,
    Scenario,
    estimate,
    evaluate,
)
from mestars_env.channel import cascaded_channels
from mestars_env.estimation.least_squares import estimate_by_least_squares
from mestars_env.estimation.lmmse import estimate_by_lmmse
from mestars_env.scoring.score import score

SIZES = {"n_elements": 6, "n_antennas": 3, "n_users": 2, "min_rate": 0.1}
PATHS = Scenario.from_file("multipath").replace(n_paths=1, **SIZES)
PAPER = Scenario().replace(**SIZES)
PILOTS = {"pilot_symbols": 2000}
FIXED = "joint-fixed/budget=0.01"


class Efficiency(Problem):
    def objective(self, x):
        return x.user_rates.sum(-1) / (x.power + 1.0)


class Shaded(Problem):
    def hops(self, x):
        inbound, outbound, direct = super().hops(x)
        return inbound / 2, outbound, direct


def rank_one(pilots):
    return estimate_by_least_squares(pilots)


def always(instance):
    """An estimator that ignores the pilots, so that any two true channels look the same."""
    return lambda _: instance


def episode(env, instance=None):
    options = None if instance is None else {"instance": instance}
    steps = [env.reset(seed=0, options=options)]
    steps += [env.step(np.cos(step + np.arange(env.action_space.shape[0]))) for step in range(2)]
    return steps


def test_rows_hold_what_arrives_on_the_true_channel():
    """One user and one stream, so that the rate is that of Shannon's formula."""
    scenario = PATHS.replace(n_users=1, access="sdma")
    found = compare(
        [FIXED], channels=12, scenario=scenario, target_outage=0.5, coherence_symbols=8000, jobs=1, **PILOTS
    )
    for row, true, design in zip(found.rows, found.instances, found.designs[FIXED], strict=True):
        known = estimate(true, seed=row["channel"], **PILOTS).instance
        assert true == Instance.draw(scenario, index=row["channel"])
        assert design == baselines.solve(known, "joint-fixed", budget=0.01).design
        settings = design.positions, design.reflection, design.transmission
        (channel,), (estimated,) = cascaded_channels(true, *settings), cascaded_channels(known, *settings)
        capacity = np.log2(1 + abs(channel @ design.precoders[1]) ** 2 / 1e-11)
        assert row["outage"] == (row["promised"] > capacity)
        assert row["goodput"] == pytest.approx(row["promised"] * (1 - row["outage"]))
        assert row["promised"] == pytest.approx(capacity, abs=0.5)
        assert row["score"] == pytest.approx(0.75 * row["goodput"])
        nmse = np.linalg.norm(channel - estimated) / np.linalg.norm(estimated)
        assert row["nmse_db"] == pytest.approx(20 * np.log10(nmse))
    assert "Net goodput" in found.latex()
    assert "2,000 pilot symbols at 23 dBm from 2 layouts" in found.latex()


def test_two_true_channels_with_the_same_pilots_give_the_same_designs_and_rates():
    true = Instance.draw(PATHS)
    paths = dataclasses.replace(
        true.paths, inbound_gains=2 * true.paths.inbound_gains, outbound_gains=true.paths.outbound_gains / 2
    )
    methods = ["joint/budget=0.01", "lookahead/price=0.05"]
    first, second = (
        compare(methods, ["multipath"], instances=[one], episode_steps=2, jobs=1, **PILOTS)
        for one in (true, dataclasses.replace(true, paths=paths))
    )
    assert first.designs == second.designs
    assert [row["promised"] for row in first.rows] == [row["promised"] for row in second.rows]


@pytest.mark.slow
@pytest.mark.parametrize("problem", [None, Efficiency()])
def test_no_method_and_no_choice_of_rates_sees_the_true_channel(problem):
    known = Instance.draw(PAPER)
    methods = ["joint/budget=0.01", "ao-fast/max_rounds=1", "gradient/first_step=4", "stay/min_rate=0.2"]
    settings = {"estimator": always(known), "problem": problem, "episode_steps": 2, "jobs": 1, **PILOTS}
    first, second = (
        compare(methods, ["default"], instances=[dataclasses.replace(known, nlos=nlos)], **settings)
        for nlos in (known.nlos, -known.nlos)
    )
    assert first.designs == second.designs
    for right, wrong in zip(first.rows, second.rows, strict=True):
        assert right["promised"] == wrong["promised"] == pytest.approx(right["goodput"])
        assert (right["outage"], wrong["outage"]) == (0, 1)
    assert "true outage" not in " ".join(first.summary["cautions"])
    assert "default has a true outage of 100%, over twice its target of 5%" in " ".join(second.summary["cautions"])
    assert "over twice its target" in second.latex().partition(r"\caption")[2]


@pytest.mark.parametrize("problem", [None, Efficiency()])
@pytest.mark.parametrize("env_id", [ENV_ID, COMPACT_ID, FULL_CONTROL_ID, MULTIPATH_ID])
def test_only_the_reward_of_an_environment_sees_the_true_channel(env_id, problem):
    scenario = PATHS if env_id == MULTIPATH_ID else PAPER
    known, other = Instance.draw(scenario), Instance.draw(scenario, index=1)
    other = dataclasses.replace(other, start_positions=known.start_positions)
    settings = {"scenario": scenario, "problem": problem, "episode_steps": 2}
    env = gym.make(env_id, estimator=always(known), **settings, **PILOTS)
    right, wrong, exact = episode(env, known), episode(env, other), episode(gym.make(env_id, **settings), known)
    for one, two, three in zip(right, wrong, exact, strict=True):
        assert np.array_equal(one[0], two[0])
        assert np.array_equal(one[0], three[0])
        assert one[-1]["sum_rate"] == two[-1]["sum_rate"] == three[-1]["sum_rate"]
    assert right[-1][-1]["net_goodput"] != wrong[-1][-1]["net_goodput"]
    assert wrong[-1][-1]["instance"] == env.unwrapped.instance == known


ERRORS = {"drawn_nmse_db": -25, "drawn_position_error_wavelengths": 0.02}


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (ENV_ID, {**PILOTS, "direct_gain_db": -105, "objective": "max-min"}),
        (MULTIPATH_ID, {**PILOTS, "n_paths": 1, "weights": [1, 0.5]}),
        (MULTIPATH_ID, {**PILOTS, **ERRORS, "n_paths": 1, "access": "sdma"}),
        (FULL_CONTROL_ID, {**PILOTS, "estimator": lambda y: estimate_by_lmmse(y).instance, "measure": "floor_outage"}),
        (ENV_ID, {**ERRORS, "measure": "goodput", "target_outage": 0.1}),
    ],
)
def test_a_batchs_rewards_are_the_scores_of_its_designs(env_id, settings):
    envs = gym.make_vec(env_id, 3, **SIZES, **settings)
    envs.reset(seed=0)
    rewards = envs.step(np.cos(np.arange(envs.action_space.sample().size)).reshape(3, -1))[1]
    episodes = envs._episodes
    for slot, design in enumerate(envs.designs):
        scored = score(episodes.task, episodes._true_instances[slot], [design], episodes._seeds[slot])
        assert rewards[slot] == pytest.approx(scored.rewards[0], rel=1e-5)


def test_an_environment_with_pilots_passes_the_checker_and_pickles():
    env = gym.make(MULTIPATH_ID, scenario=PATHS, **PILOTS).unwrapped
    check_env(env, skip_render_check=True)
    copy, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    assert copy.step(action)[1] == env.step(action)[1] > 0


@pytest.mark.slow
def test_every_kind_of_method_runs_and_a_control_is_tuned_for_the_true_score(monkeypatch):
    monkeypatch.setattr("mestars_bench.selection.VALIDATION_CHANNELS", 2)
    methods = {name: f"{name}/budget=0.01" for name in ("pso", "oma", "array", "grid", "autodiff")}
    methods |= {"noma": "joint/budget=0.01/access=noma", "lookahead": "lookahead"}
    found = compare(methods, ["multipath"], 1, scenario=PATHS, episode_steps=2, jobs=1, **PILOTS)
    assert all(row["feasible"] and 0 < row["promised"] < 30 for row in found.rows)
    assert found.summary["tuning"][0]["rules"]["pilot_symbols"] == 2000
    assert "multipath was trained on exact channels, without pilots" in " ".join(str(found).split())


def test_least_squares_holds_the_elements_still():
    settings = {"channels": 1, "scenario": PATHS, "estimator": "least-squares", "jobs": 1, **PILOTS}
    methods = ["stay", *(f"{name}/budget=0.01" for name in ("joint", "pso", "oma"))]
    for row in compare([*methods, "ao-fast/max_rounds=2", "stay/min_rate=0.2"], **settings).rows:
        assert (row["displacement"], row["feasible"]) == (0, True), row["method"]
    for name in ("lookahead", "random", "array", "grid", "best-random", "autodiff"):
        with pytest.raises(InputError, match=f"{name} moves the elements, but estimator='least-squares'"):
            compare([name], **settings)
    with pytest.raises(InputError, match="only at the start layout"):
        gym.make(ENV_ID, estimator="least-squares", **PILOTS)


def test_a_users_matrices_hold_the_elements_still_too():
    with pytest.raises(InputError, match="only at the start layout"):
        compare(["lookahead"], channels=1, scenario=PATHS, estimator=rank_one, **PILOTS)
    with pytest.raises(InputError, match="only at the start layout"):
        gym.make(ENV_ID, estimator=rank_one, **PILOTS)


def test_least_squares_keeps_its_target_with_the_fewest_pilots():
    found = compare(["stay"], channels=10, estimator="least-squares", pilot_symbols=64, episode_steps=1, jobs=1)
    assert sum(row["outage"] for row in found.rows) <= 1


def test_a_failure_on_simulated_pilots_names_them():
    calls = []

    def fails_later(pilots):
        calls.append(1 / (len(calls) < 5))
        return rank_one(pilots)

    with pytest.raises(InputError, match=r"fails_later failed on pilots that were simulated.*ZeroDivisionError"):
        compare([FIXED], channels=1, scenario=PAPER, estimator=fails_later, jobs=1, **PILOTS)


def test_a_constraint_holds_at_the_rates_that_are_sent():
    """A design for far less noise promises enough. It must then send that fast, and cannot win by going slower."""
    true = Instance.draw(PAPER.replace(csi_error=0, min_rate=0))
    assumed = true.scenario.replace(noise_dbm=-110)
    known = dataclasses.replace(estimate(true, **PILOTS).instance, scenario=assumed)
    solved = baselines.solve(known, "joint-fixed", budget=0.01)

    class HighRate(Problem):
        def constraints(self, x):
            return {"high": x.user_rates.sum(-1) - 0.9 * solved.evaluation.sum_rate}

    task = gym.make(ENV_ID, scenario=true.scenario, problem=HighRate(), **PILOTS).unwrapped.rules.task
    measures = score(task.assuming(assumed), true, [solved.design]).measures
    assert measures["promised"] == pytest.approx(solved.evaluation.sum_rate)
    assert measures["outage"] == 1


def test_the_least_power_needs_its_floors_on_the_true_channel_with_no_further_error():
    class LeastPower(Problem):
        def objective(self, x):
            return -x.power

    scenario = PAPER.replace(min_rate=1)
    methods = [f"{FIXED}/csi_error=0/min_rate=3", f"{FIXED}/csi_error=0/max_power_dbm=0/min_rate=0"]
    rows = compare(methods, channels=1, scenario=scenario, csi_error=0.5, problem=LeastPower(), jobs=1, **PILOTS).rows
    assert [(row["feasible"], row["floor_outage"]) for row in rows] == [(True, 0), (False, 1)]


def test_credit_per_element_refuses_an_outage_as_the_score():
    with pytest.raises(InputError, match="would ignore the measure"):
        agents.ElementVecEnv(1, PAPER, env=ENV_ID, measure="floor_outage", **PILOTS)


def test_on_given_matrices_an_agent_runs_with_least_squares():
    rng = np.random.default_rng(0)
    true = Instance.from_channels(PAPER, 1e-3 * rng.normal(size=(6, 3)), 1e-2 * rng.normal(size=(2, 6)))
    (row,) = compare([], ["default"], instances=[true], estimator="least-squares", jobs=1, **PILOTS).rows
    assert row["promised"] > 5


@pytest.mark.slow
def test_a_users_estimator_reaches_workers_and_its_run_opens_without_it(mestars, results):
    def mine(instance):
        return baselines.solve(instance, "stay").design

    mine.__module__ = "__main__"
    settings = {"channels": 2, "scenario": PATHS, **PILOTS}
    found = compare([mine], estimator=lambda pilots: rank_one(pilots), pilot_layouts=1, jobs=2, **settings)
    built_in = compare(["stay"], estimator="least-squares", jobs=1, **settings)
    assert [row["score"] for row in found.rows] == pytest.approx([row["score"] for row in built_in.rows])
    before = results(found.folder)
    mestars("report", found.folder)
    assert results(found.folder) == before
    assert "would know the true channels" in mestars("channels export --out x.npz --run", found.folder, code=2).err


def test_a_single_solve_shows_its_net_goodput_and_not_the_floors_of_rates_that_are_never_sent(mestars):
    out = mestars("solve --method stay --set pilot_symbols=128 --set n_elements=8").out
    assert "net goodput of" in out.partition("\n")[0]
    assert "INFEASIBLE" not in out


def test_cached_solves_are_shared_only_by_equal_pilots(capsys):
    def cached(**settings):
        compare(["stay"], channels=1, scenario=PAPER, jobs=1, **settings)
        return "1 from the cache" in capsys.readouterr().err

    layouts = [Instance.draw(PAPER, index=index).start_positions for index in (1, 2)]
    changes = [{}, {"pilot_symbols": 999}, {"pilot_power_dbm": 20}, {"pilot_layouts": 3}, {"pilot_layouts": layouts}]
    assert not any([cached(), *(cached(**PILOTS | change) for change in changes)])
    assert cached(**PILOTS, coherence_symbols=5000, target_outage=0.1)


def test_a_sweep_trades_the_pilots_time_against_their_error():
    found = sweep({"pilot_symbols": [24, 1000, 15_000]}, [FIXED], channels=3, scenario=PAPER, noise_dbm=-70, jobs=1)
    means = {name: np.reshape([row[name] for row in found.rows], (3, 3)).mean(axis=0) for name in ("score", "nmse_db")}
    assert means["score"].argmax() == 1
    assert np.all(np.diff(means["nmse_db"]) < 0)
    assert found.figure().axes[0].get_xscale() == "log"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilot_symbols": 20_000}, "leaves no time for data"),
        ({"pilot_symbols": 10}, "too few"),
        ({"pilot_layouts": 2}, "pilot_layouts needs pilots"),
        ({"coherence_symbols": 500}, "coherence_symbols needs pilots"),
        ({"target_outage": 0.1}, "target_outage needs drawn errors or pilots"),
        ({**PILOTS, "measure": "ergodic"}, "always chosen for target_outage"),
        ({**PILOTS, "env": MOBILE_ID}, "users move"),
        ({**PILOTS, "problem": Shaded()}, "overrides hops"),
        ({**PILOTS, "estimator": "paths"}, "needs a path list"),
        ({**PILOTS, "estimator": Instance}, "must be a function"),
        ({**PILOTS, "estimator": np.zeros(2)}, "must be a function"),
        ({**PILOTS, "estimator": lambda _: None}, "must return an Instance"),
    ],
)
def test_what_pilots_cannot_serve_is_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        compare(["stay"], **settings)
    with pytest.raises(InputError, match=message):
        gym.make(settings.get("env", ENV_ID), **{name: settings[name] for name in settings if name != "env"})
    assert not Path("runs").exists()


def test_a_live_model_brings_its_pilots_to_its_curve_and_its_comparison():
    env = gym.make(COMPACT_ID, scenario=PAPER, episode_steps=2, **PILOTS)
    callback = BaselineCallback(["stay"], channels=2, every=5, jobs=1)
    model = A2C("MlpPolicy", env, seed=0).learn(5, callback)
    found = compare(["stay"], {"mine": model}, 2, split="validation", jobs=1)
    means = {one["method"]: one["score"]["mean"] for one in found.summary["methods"]}
    assert (callback.reference["stay"], callback.curve[-1][1]) == pytest.approx((means["stay"], means["mine"]))
    (exact,) = compare([], {"mine": model}, 1, pilot_symbols="none", jobs=1).rows
    assert "goodput" not in exact


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [MULTIPATH_ID, FULL_CONTROL_ID])
def test_train_chooses_its_checkpoint_by_the_net_goodput(env_id, mestars):
    sizes = " ".join(f"--set {name}={value}" for name, value in {**SIZES, **PILOTS, "episode_steps": 4}.items())
    hyper = "--hyper n_envs=2" + " --hyper n_steps=4 --hyper batch_size=48" * (env_id == MULTIPATH_ID)
    out = mestars(
        f"train --env {env_id} {sizes} {hyper} --steps 8 --validation-channels 2 --reference stay --out run"
    ).out
    assert "net goodput in bit/s/Hz" in out
    best = json.loads(Path("run", "training.json").read_text())["best"]["sum_rate"]
    found = compare([], ["run"], 2, split="validation", episode_steps=4, jobs=1, **SIZES, **PILOTS)
    assert found.summary["methods"][0]["score"]["mean"] == pytest.approx(best, rel=1e-3)


def test_a_report_cautions_where_delivered_and_goodput_disagree():
    methods = [f"paper={FIXED}", f"naive={FIXED}/csi_error=0"]
    found = compare(methods, channels=1, scenario=PAPER, drawn_nmse_db=-35, jobs=1)
    paper, naive = found.rows
    assert paper["score"] == paper["delivered"] > naive["delivered"]
    assert paper["goodput"] < naive["goodput"]
    assert found.summary["cautions"][0].startswith("Delivered and goodput rank the methods differently. paper delivers")
    assert "Goodput" in found.latex()
    by_goodput = compare(methods, channels=1, scenario=PAPER, drawn_nmse_db=-35, measure="goodput", jobs=1)
    assert [row["score"] for row in by_goodput.rows] == [paper["goodput"], naive["goodput"]]
    assert evaluate(found.instances[0], found.designs["paper"][0]).objective == pytest.approx(paper["promised"])
    assert not compare(methods[:1], channels=1, scenario=PAPER, drawn_nmse_db=-35, jobs=1).summary["cautions"]
