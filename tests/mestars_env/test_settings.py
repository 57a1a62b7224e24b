"""Every setting takes effect or is refused."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

import agents
from mestars_env import ENV_ID, FULL_CONTROL_ID, MOBILE_ID, InputError, Instance, Scenario, evaluate

SMALL = Scenario.from_file("small")
EXACT = SMALL.replace(csi_error=0.0)


def length(env):
    env.reset(seed=0)
    return next(step for step in range(1, 999) if np.all(env.step(0 * env.action_space.sample())[3]))


@pytest.mark.parametrize("limit", [5, 70])
@pytest.mark.parametrize("env_id", [ENV_ID, MOBILE_ID])
def test_max_episode_steps_sets_the_length(env_id, limit):
    assert length(gym.make(env_id, scenario=SMALL, max_episode_steps=limit)) == limit
    assert length(gym.make_vec(env_id, 2, scenario=SMALL, max_episode_steps=limit)) == limit


def test_contradictory_lengths_are_refused():
    with pytest.raises(InputError, match="contradicts episode_steps=20"):
        gym.make(ENV_ID, episode_steps=20, max_episode_steps=30).reset()


def test_an_assigned_scenario_applies_from_the_next_reset():
    wanted = gym.make(ENV_ID, scenario=EXACT).reset(seed=0)[0]
    inner, outer, batch = (
        gym.make(ENV_ID, scenario=SMALL),
        gym.make(ENV_ID, scenario=SMALL),
        gym.make_vec(ENV_ID, 1, scenario=SMALL),
    )
    inner.unwrapped.scenario = outer.scenario = batch.scenario = EXACT
    for env in (inner, outer, batch):
        np.testing.assert_array_equal(env.reset(seed=0)[0].ravel(), wanted)
    for env in (make_vec_env(ENV_ID, 2, env_kwargs={"scenario": SMALL}), agents.MEStarsVecEnv(2, SMALL)):
        env.set_attr("scenario", EXACT, 1)
        env.reset()
        assert (
            [instance.scenario for instance in env.get_attr("instance")] == env.get_attr("scenario") == [SMALL, EXACT]
        )


def test_what_cannot_be_assigned_is_refused():
    env, batch = gym.make(ENV_ID, scenario=SMALL).unwrapped, make_vec_env(ENV_ID)
    with pytest.raises(InputError, match="made for 8 elements"):
        env.scenario = Scenario()
    with pytest.raises(InputError, match="csi_error cannot be assigned"):
        env.csi_error = 0
    batch.set_attr("episode_steps", 3)
    with pytest.raises(InputError, match="episode_steps cannot be assigned"):
        batch.reset()


def test_the_splits_of_a_file_are_disjoint_and_without_one_all_rows_serve():
    draws = np.array([Instance.draw(SMALL, index=index).nlos for index in range(10)])
    np.save("draws.npy", draws)

    def rows(**split):
        env = gym.make_vec(ENV_ID, 80, scenario=SMALL, channel_file="draws.npy", **split)
        env.reset(seed=0)
        return {int(np.flatnonzero((draws == one.nlos).all(axis=(1, 2)))[0]) for one in env.instances}

    assert [rows(split=name) for name in ("train", "validation", "test")] == [set(range(8)), {8}, {9}]
    assert rows() == set(range(10))
    np.save("draws.npy", draws[:2])
    with pytest.raises(InputError, match="too few for three disjoint splits"):
        rows(split="test")


def test_a_masked_reset_reports_only_its_copies():
    native, looped = (gym.make_vec(ENV_ID, 3, mode, scenario=SMALL) for mode in ("vector_entry_point", "sync"))
    for env in (native, looped):
        env.reset(seed=0)
    np.testing.assert_equal(
        *(env.reset(options={"reset_mask": np.array([False, True, False])}) for env in (native, looped))
    )


@pytest.mark.parametrize("make", [lambda: agents.MEStarsVecEnv(1), lambda: make_vec_env(ENV_ID)])
def test_a_vector_environments_last_info_holds_the_final_design(make):
    env = make()
    env.reset()
    info = [env.step(np.ones((1, 32), np.float32))[3][0] for _ in range(16)][-1]
    assert evaluate(info["instance"], info["design"]).sum_rate == pytest.approx(info["sum_rate"], abs=1e-10)


def test_the_user_count_is_a_number_and_four_are_the_papers():
    assert gym.make(ENV_ID, n_users=4).unwrapped.scenario == Scenario()
    assert gym.make(ENV_ID, n_users=6).unwrapped.scenario.users[:4] == Scenario().users
    with pytest.raises(InputError, match="would discard"):
        gym.make(ENV_ID, scenario="dense", n_users=3)


def test_a_users_subclass_and_wrapper_may_have_attributes_of_any_name():
    class Mine(type(gym.make(ENV_ID).unwrapped)):
        def __init__(self):
            super().__init__(SMALL)
            self.n_elements = self.scenario.n_elements

    wrapped = gym.Wrapper(Mine())
    labelled = type("Labelled", (gym.Wrapper,), {"__module__": "mine"})(wrapped)
    labelled.scenario = "urban"
    assert length(labelled) == 16
    assert wrapped.env.n_elements == 8


def test_a_shorter_limit_is_the_mobile_episodes_own_and_a_scene_brings_its_scenario():
    env = gym.make(MOBILE_ID, channel_file="canyon", max_episode_steps=3)
    assert length(env) == env.unwrapped.rules.episode_steps == 3
    assert (env.unwrapped.scenario.noise_dbm, env.unwrapped.scenario.user_speed_mps) == (-118, 0.1)


def test_users_who_stand_still_where_they_should_move_are_announced(recwarn):
    gym.make(MOBILE_ID, scenario="multipath", user_speed_mps=0)
    env = gym.make(MOBILE_ID, scenario="paper")
    assert not recwarn
    with pytest.warns(UserWarning, match="users stand still"):
        gym.make(MOBILE_ID, scenario="multipath")
    with pytest.warns(UserWarning, match="users stand still"):
        env.unwrapped.scenario = "multipath"


def test_heavy_weights_name_the_penalty_that_restores_the_scale():
    with pytest.warns(UserWarning, match="shortfall_penalty=50"):
        gym.make(FULL_CONTROL_ID, weights=[5, 1, 1, 1])
