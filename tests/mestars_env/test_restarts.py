import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import baselines
from mestars_env import BLIND_ID, MOBILE_ID, MULTIPATH_ID, Instance, Scenario, evaluate


def reward_of_a_reset(env, seconds=0.0):
    there = dataclasses.replace(env.instance.at(seconds), start_positions=env.positions)
    return gym.make(MULTIPATH_ID).reset(options={"instance": there})[1]["reward"]


def test_a_restart_pays_a_layout_what_a_reset_there_would():
    instance = Instance.draw(Scenario.from_file("multipath").replace(csi_error=0.01), index=8, split="validation")
    places, losses = baselines.solve(instance, "joint").design.positions, []
    for restarts in (False, True):
        env = gym.make(MULTIPATH_ID, tracker_restarts=restarts).unwrapped
        env.reset(options={"instance": instance})
        for _ in range(16):
            order = linear_sum_assignment(((env.positions[:, None] - places) ** 2).sum(-1))[1]
            moves = (places[order] - env.positions) / 0.25
            reward = env.step((moves / np.maximum(abs(moves).max(1, keepdims=True), 1)).ravel())[1]
        assert evaluate(instance, env.design).sum_rate == pytest.approx(reward, abs=1e-9)
        losses.append(reward_of_a_reset(env) - reward)
    assert losses[0] > 0.5
    assert losses[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("env_id", [MOBILE_ID, BLIND_ID])
def test_where_users_move_it_restarts_every_sixteen_slots(env_id):
    plain, restarting = (gym.make(env_id, csi_error=0.01, tracker_restarts=on).unwrapped for on in (False, True))
    plain.reset(seed=1)
    restarting.reset(seed=1)
    for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (32, 32)), 1):
        before, (_, reward, _, _, info) = plain.step(action)[1], restarting.step(action)
        score = evaluate(restarting.instance.at(0.01 * step), restarting.design)
        assert reward == pytest.approx(score.sum_rate - info["move_penalty"])
        assert info["move_penalty"] > 0.1
        assert step > 16 or (reward > before if step == 16 else reward == before)
        assert step % 16 or info["sum_rate"] >= reward_of_a_reset(restarting, 0.01 * step) - 1e-9
