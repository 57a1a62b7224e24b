"""The control `log-det`, and the agent that adjusts it."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
import baselines
from agents.agent import NetworkAgent
from agents.steering import SteeringVecEnv, scenarios_of_groups, steering_network
from agents.stock_network import StockNetwork
from baselines.controls.log_det import LogDet
from mestars_bench import compare
from mestars_env import MULTIPATH_ID, MULTISTREAM_ID, Instance, Scenario
from mestars_env.env.play.steering import ADJUSTMENTS, SUMMARY_SIZE
from mestars_env.tasks.features import FIELD_AND_PATHS

SCENARIO = Scenario.from_file("multistream")
SMALL = SCENARIO.replace(n_elements=5, region_wavelengths=3, min_rate=0.1)


def agent_that_adjusts_by(adjustments):
    actor = StockNetwork([SUMMARY_SIZE, ADJUSTMENTS], "Tanh")
    actor.load_state_dict({"0.weight": torch.zeros(ADJUSTMENTS, SUMMARY_SIZE), "0.bias": torch.tensor(adjustments)})
    return NetworkAgent(steering_network(actor, MULTISTREAM_ID), False, True, {}, MULTISTREAM_ID)


def test_the_untrained_agent_is_the_control_and_each_adjustment_matters():
    observation, _ = gym.make(MULTISTREAM_ID).reset(seed=0)
    control = LogDet().policy(FIELD_AND_PATHS)(observation)
    np.testing.assert_array_equal(agent_that_adjusts_by([0.0] * ADJUSTMENTS).act(observation), control)
    for adjustments in np.eye(ADJUSTMENTS).tolist():
        assert not np.array_equal(agent_that_adjusts_by(adjustments).act(observation), control)


@pytest.mark.parametrize(
    "settings",
    [
        {"n_elements": 1, "n_antennas": 1, "n_users": 1},
        {"n_users": 9, "n_paths": 0},
        {"max_power_dbm": -100, "min_rate": 0},
        {"max_power_dbm": 90, "csi_model": "outer-product", "csi_nmse_db": None, "csi_error": 0},
        {"weights": [1, 1e-6, 1e-6, 1], "min_spacing_wavelengths": 0},
        {"channel_file": "canyon"},
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_shipped_agent_serves_other_scenarios(settings):
    scenario = None if "channel_file" in settings else SMALL
    env = gym.make(MULTISTREAM_ID, scenario=scenario, episode_steps=3, **settings)
    agent = agents.load("multistream")
    observation, _ = env.reset(seed=0)
    for _ in range(3):
        action = agent.act(observation)
        assert action in env.action_space
        observation = env.step(action)[0]


def test_an_action_does_not_depend_on_the_rest_of_its_batch():
    observations = []
    for settings in ({"n_users": 1}, {}, {"n_antennas": 3}, {"episode_steps": 1}):
        observations.append(gym.make(MULTISTREAM_ID, scenario=SMALL, **settings).reset(seed=0)[0])
    agent = agents.load("multistream")
    np.testing.assert_array_equal(agent.act(np.array(observations)), [agent.act(one) for one in observations])


def test_a_groups_copies_have_one_scenario():
    assert "".join(scenarios_of_groups("abc", n_envs=8, group_size=2)) == "abcaabca"


def test_a_groups_copies_meet_the_same_channels_and_are_paid_their_lead():
    batch = agents.MEStarsVecEnv(4, SMALL, threads=1, env=MULTISTREAM_ID, episode_steps=3)
    env = SteeringVecEnv(batch, MULTISTREAM_ID, group_size=2)
    env.seed(0)
    env.reset()
    adjustments = np.random.default_rng(0).uniform(-1, 1, (4, ADJUSTMENTS)).astype(np.float32)
    for _ in range(2):
        first, second, third, fourth = env.get_attr("instance")
        assert first == third != second == fourth
        assert not np.any([env.step(adjustments)[1] for _ in range(2)])
        _, rewards, _, infos = env.step(adjustments)
        scores = np.array([info["reward"] for info in infos])
        np.testing.assert_allclose(rewards, (scores - np.roll(scores, 2)) / 2, atol=1e-5)


@pytest.mark.slow
def test_it_trains_by_default_resumes_and_loads(mestars):
    hyper = "--hyper n_envs=4 --hyper group_size=2 --hyper n_steps=3 --hyper batch_size=12"
    task = "--scenario multistream --set n_elements=4 --set min_rate=0 --set episode_steps=3"
    mestars(f"train {task} {hyper} --steps 12 --validation-channels 2 --reference none --jobs 1 --out run")
    mestars("train --resume --steps 24 --jobs 1 --out run")
    agent = agents.load("run")
    assert agent.network.spec["kind"] == "steering"
    assert [point["step"] for point in agent.about["curve"]][-1] == 24
    assert agent.solve(Instance.draw(SMALL)).evaluation.feasible


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scenario multipath --policy steering", "does not fit"),
        ("--scenario multistream --policy steering --algo sac", "needs ppo"),
        ("--scenario multistream --hyper group_size=5", "divide n_envs"),
        ("--scenario multistream --hyper n_envs=4 --vary max_power_dbm=25,30", "need an n_envs of 8"),
    ],
)
def test_training_refuses_what_cannot_work(mestars, flags, message):
    assert message in mestars(f"train {flags} --reference none", code=2).err


@pytest.mark.slow
def test_the_shipped_agent_leads_lookahead():
    agent = agents.load("multistream")
    leads = []
    for index in range(6):
        instance = Instance.draw(SCENARIO, index=index, split="validation")
        control = baselines.solve(instance, "lookahead", env=MULTISTREAM_ID)
        leads.append(agent.solve(instance).evaluation.sum_rate - control.evaluation.sum_rate)
    assert np.mean(leads) > 0.3


@pytest.mark.parametrize(("env", "restarts"), [(MULTIPATH_ID, False), (MULTISTREAM_ID, True)])
def test_policies_of_both_static_path_environments_share_a_table_and_its_rules(env, restarts):
    found = compare(["log-det/streams=2"], ["multipath", "multistream"], 1, env=env, scenario=SMALL, jobs=1)
    instance = Instance.draw(SMALL)
    expected = [
        baselines.solve(instance, "log-det", env=MULTISTREAM_ID, streams=2, tracker_restarts=restarts),
        agents.load("multipath").solve(instance, tracker_restarts=restarts),
        agents.load("multistream").solve(instance, tracker_restarts=restarts),
    ]
    assert [row["score"] for row in found.rows] == pytest.approx([one.evaluation.sum_rate for one in expected])
    assert "and the path list" in str(found)
