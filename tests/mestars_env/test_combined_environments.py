"""Environments under drawn errors, with a direct link where users move, and under a problem on path lists."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch

import baselines
from agents import MEStarsVecEnv
from mestars_env import MOBILE_ID, MULTIPATH_ID, InputError, Instance, Problem, Scenario, evaluate, simulate
from mestars_env.scoring.measures import MEASURES
from mestars_env.scoring.slot import score_slot
from mestars_env.tasks.specs import TASK_SPECS

SMALL = {"n_elements": 4, "n_antennas": 3, "n_users": 2, "min_rate": 0.1, "episode_steps": 3}
ERRORS = {"drawn_nmse_db": -12, "drawn_position_error_wavelengths": 0.02}
MOVING = Scenario.from_file("mobile").replace(direct_gain_db=-100)


def steps_of(env):
    """The reward and the info after the reset and after each step of one episode."""
    env.action_space.seed(0)
    _, info = env.reset(seed=3)
    yield info["reward"], info
    for _ in range(env.unwrapped.rules.episode_steps):
        *_, info = env.step(env.action_space.sample())
        yield info["reward"], info


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("env_id", TASK_SPECS)
def test_the_reward_is_the_measure_that_the_score_finds(env_id, measure):
    fields = {"direct_gain_db": -105, "weights": [1, 0.5], "min_rate": 1}
    env = gym.make(env_id, measure=measure, **ERRORS, **SMALL | fields)
    inner = env.unwrapped
    for step, (reward, info) in enumerate(steps_of(env)):
        slot, seed = step * inner.rules.task_spec.over_time, inner._episodes._seeds[0]
        value = score_slot(inner.rules.reward_task, inner.instance, inner.design, slot, seed).value
        assert info[measure] == pytest.approx(value, rel=1e-6)
        assert reward == (-info[measure] if "outage" in measure else info[measure] - info.get("move_penalty", 0))


@pytest.mark.parametrize("problem", [None, Problem()])
def test_a_static_episode_keeps_its_draws_and_another_episode_has_others(problem):
    env = gym.make("MEStarsRSMA-v0", drawn_nmse_db=-12, draws=30, measure="ergodic", problem=problem, **SMALL)
    *_, (reward, info) = steps_of(env)
    seed = env.unwrapped._episodes._seeds[0]
    assert reward == pytest.approx(simulate(info["instance"], info["design"], -12, draws=30, seed=seed).ergodic)
    again = [env.reset(options={"instance": info["instance"]})[1] for _ in range(2)]
    assert again[0]["sum_rate"] == again[1]["sum_rate"]
    assert again[0]["reward"] != again[1]["reward"]


@pytest.mark.parametrize("env_id", ["MEStarsRSMA-v0", MOBILE_ID])
def test_drawn_errors_change_only_the_rewards_and_batches_pay_the_same(env_id):
    settings = {"direct_gain_db": -100, **SMALL}
    plain, single = gym.make(env_id, **settings), gym.make(env_id, **ERRORS, **settings)
    batch = MEStarsVecEnv(2, env=env_id, **ERRORS, **settings)
    batch.seed(4), batch.reset(), plain.reset(seed=5), single.reset(seed=5)
    for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (6, 8)), 1):
        seen, reward, *_ = single.step(action)
        np.testing.assert_array_equal(plain.step(action)[0], seen)
        assert batch.step(np.array([action] * 2))[1][1] == pytest.approx(reward)
        if step % 3 == 0:
            plain.reset(), single.reset()


def test_each_direct_row_turns_with_a_doppler_shift_like_a_paths():
    instances = [Instance.draw(MOVING, index=index) for index in range(100)]
    cosines = np.array([one.direct_doppler_hz for one in instances]) * MOVING.wavelength_m / MOVING.user_speed_mps
    assert np.abs(cosines).max() <= 1
    assert (cosines.mean(), cosines.var()) == pytest.approx((0, 1 / 3), abs=0.06)
    first = instances[0]
    np.testing.assert_allclose(
        first.at(0.1).direct / first.direct, np.exp(0.2j * np.pi * first.direct_doppler_hz)[:, None] * np.ones(8)
    )
    assert first != dataclasses.replace(first, direct_doppler_hz=-first.direct_doppler_hz)
    assert Instance.draw(MOVING.replace(user_speed_mps=0)).direct_doppler_hz is None
    with pytest.raises(InputError, match="needs direct rows"):
        dataclasses.replace(Instance.draw(Scenario()), direct_doppler_hz=np.zeros(4))


@pytest.mark.parametrize("settings", [{}, {"tracker_restarts": True}, {"problem": Problem()}])
def test_where_users_move_the_reward_is_that_of_the_turned_direct_link(settings):
    env = gym.make(MOBILE_ID, direct_gain_db=-95, user_speed_mps=0.5, **settings, **SMALL)
    for reward, info in steps_of(env):
        evaluation = evaluate(env.unwrapped.instance.at(info["seconds"]), env.unwrapped.design)
        assert evaluation.feasible
        assert reward == pytest.approx(evaluation.sum_rate - info["move_penalty"], abs=1e-7)


class OtherChannel(Problem):
    """It puts the channel of another instance in the place of the episode's."""

    def __init__(self, paths):
        self.paths = paths

    def hops(self, x):
        inbound, _, direct = super().hops(x)
        waves = torch.exp(2j * torch.pi * (x.positions.unsqueeze(-3) @ torch.tensor(self.paths.outbound_directions).mT))
        return inbound, (waves @ torch.tensor(self.paths.outbound_gains).unsqueeze(-1)).squeeze(-1), direct


def test_the_maps_show_a_problems_own_channel():
    scenario = Scenario.from_file("multipath").replace(n_elements=4, n_antennas=3, n_users=2, min_rate=0.1)
    own, other = (Instance.draw(scenario, index=index) for index in range(2))
    outbound = {name: getattr(other.paths, name) for name in ("outbound_gains", "outbound_directions")}
    swapped = dataclasses.replace(own, paths=dataclasses.replace(own.paths, **outbound))

    def maps(instance, problem):
        env = gym.make(MULTIPATH_ID, scenario=scenario, problem=problem)
        observation, _ = env.reset(options={"instance": instance})
        return [observation[part] for name, part in env.unwrapped.observation_layout.items() if name[:6] == "worth_"]

    shown = maps(own, OtherChannel(other.paths))
    np.testing.assert_allclose(shown, maps(swapped, Problem()), atol=0.01)
    assert not np.allclose(shown, maps(own, Problem()), atol=0.3)


def test_where_users_move_a_problem_shows_the_trackers_maps():
    def seen(problem):
        env = gym.make(MOBILE_ID, problem=problem, user_speed_mps=0.3, **SMALL)
        env.reset(seed=0)
        observation = [env.step(np.zeros(8))[0] for _ in range(2)][-1]
        layout = env.unwrapped.observation_layout
        return np.array([observation[layout[f"{name}_{place}"]] for name in ("worth", "change") for place in range(65)])

    assert np.abs(seen(None)[65:]).max() > 0.5
    np.testing.assert_allclose(seen(Problem()), seen(None), atol=0.1)


@pytest.mark.parametrize("fields", [{}, {"csi_model": "bounded", "csi_nmse_db": -25}, {"access": "sdma"}])
def test_a_problem_sees_each_streams_rate_and_the_shares(fields):
    class ByParts(Problem):
        def objective(self, x):
            return x.common_rates.amin(-1) + x.private_rates.sum(-1)

        def constraints(self, x):
            return {"share": 0.5 - x.common_shares[..., 0]}

    instance = Instance.draw(Scenario().replace(n_elements=4, n_antennas=3, n_users=2, min_rate=0.1, **fields))
    found = baselines.solve(instance, "autodiff-fixed", problem=ByParts(), budget=0.3)
    evaluation = found.evaluation
    assert evaluation.feasible
    assert evaluation.objective == pytest.approx(evaluation.common_rates.min() + evaluation.private_rates.sum())
    assert found.design.common_shares[0] <= 0.5 + 1e-6
    assert evaluation.objective > 0.99 * baselines.solve(instance, "joint-fixed").evaluation.sum_rate


def test_a_draw_whose_objective_is_not_finite_counts_as_an_infeasible_design_does():
    class LogUtility(Problem):
        def objective(self, x):
            return x.user_rates.log().sum(-1)

    instance = Instance.draw(Scenario().replace(n_elements=4, n_antennas=3, n_users=2, min_rate=0.1))
    found = simulate(instance, baselines.solve(instance, "stay").design, -8, draws=200, problem=LogUtility())
    assert np.isfinite(found.each_delivered).all()
    assert found.each_delivered.min() < 2 * np.log(0.1)
    assert found.each_delivered.max() == pytest.approx(found.promised)


@pytest.mark.parametrize(
    ("settings", "idle"),
    [
        ({"drawn_nmse_db": -20, "shortfall_penalty": 3}, "no effect from shortfall_penalty"),
        ({"drawn_nmse_db": -20, "measure": "outage", "move_cost": 1}, "no effect from move_cost"),
        (
            {"problem": type("Bits", (Problem,), {"objective": lambda _, x: 1e6 * x.user_rates.sum(-1)})()},
            "move_cost=2",
        ),
    ],
)
def test_a_price_without_a_meaning_is_warned_of(settings, idle):
    with pytest.warns(UserWarning, match=idle):
        gym.make(MOBILE_ID, **settings, **SMALL)
