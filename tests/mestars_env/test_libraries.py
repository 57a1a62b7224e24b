"""What other libraries expect of an environment."""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import mestars_env
from mestars_env import ENV_ID, InputError, Scenario
from mestars_env.tasks.specs import TASK_SPECS

TINY = Scenario(n_elements=3, n_antennas=2, min_rate=0.2)


@pytest.mark.parametrize("env_id", TASK_SPECS)
def test_plain_info_has_the_same_numbers_at_every_step(env_id):
    options = {"scenario": TINY, "episode_steps": 2, "plain_info": True}
    for env in (gym.make(env_id, **options), gym.make_vec(env_id, 2, **options)):
        infos = [env.reset(seed=0)[1], *(env.step(env.action_space.sample())[4] for _ in range(2))]
        assert len({tuple(sorted(info)) for info in infos}) == 1
        assert all(np.asarray(value).dtype.kind in "fb" for value in infos[-1].values())


def test_plain_info_reaches_the_elements():
    pytest.importorskip("pettingzoo")
    env = mestars_env.parallel_env(ENV_ID, TINY, episode_steps=1, plain_info=True)
    first = env.reset(seed=0)[1]["element_0"]
    assert env.step({name: np.zeros(2) for name in env.agents})[4]["element_0"].keys() == first.keys()


def test_the_last_info_passes_through_gymnasiums_conversion():
    pytest.importorskip("array_api_compat")
    import torch

    single, batch = gym.make(ENV_ID, scenario=TINY, episode_steps=1), gym.make_vec(ENV_ID, 2, episode_steps=1)
    for env in (gym.wrappers.NumpyToTorch(single), gym.wrappers.vector.NumpyToTorch(batch)):
        env.reset(seed=0)
        info = env.step(torch.zeros(env.action_space.shape))[4]
        assert isinstance(info["sum_rate"], torch.Tensor)
        assert isinstance(np.ravel(info["design"])[0], mestars_env.Design)


def test_an_unknown_argument_is_refused_in_pythons_own_words():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        gym.make(ENV_ID, frameskip=1)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("env_id", TASK_SPECS)
def test_a_spec_survives_json(env_id):
    Path("own.json").write_text(json.dumps(TINY.to_dict()))
    for options in ({"scenario": TINY}, {"scenario": Path("own.json"), "n_antennas": np.int64(3)}):
        env, batch = gym.make(env_id, **options), gym.make_vec(env_id, 2, **options)
        assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == env.unwrapped.scenario
        assert gym.make_vec(EnvSpec.from_json(batch.spec.to_json())).scenario == env.unwrapped.scenario


def test_a_seed_sets_the_batchs_own_stream():
    batch = gym.make_vec(ENV_ID, 2, scenario=TINY)
    batch.reset(seed=7)
    assert batch.np_random_seed == 7
    assert batch.np_random.random() == np.random.default_rng(7).random()


@pytest.mark.parametrize("limit", [3, 20])
@pytest.mark.parametrize("env_id", TASK_SPECS)
def test_a_time_limit_gives_the_batch_the_single_environments_episodes(env_id, limit):
    options = {"scenario": TINY, "max_episode_steps": limit} | (
        {"tracker_restarts": True} if TASK_SPECS[env_id].tracked else {}
    )
    native, looped = (gym.make_vec(env_id, 2, mode, **options) for mode in ("vector_entry_point", "sync"))
    np.testing.assert_equal(native.reset(seed=0), looped.reset(seed=0))
    for actions in np.random.default_rng(0).uniform(-1, 1, (limit + 2, *native.action_space.shape)):
        np.testing.assert_equal(native.step(actions), looped.step(actions))


@pytest.mark.slow
def test_importing_the_benchmark_registers_the_environments():
    subprocess.run([sys.executable, "-c", f"import gymnasium, mestars_bench; gymnasium.spec('{ENV_ID}')"], check=True)
