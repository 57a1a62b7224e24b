"""What the solvers do with a user's problem that is hard or unusual, and in other threads and processes."""

import dataclasses
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
import baselines
from mestars_env import Instance, Problem, Scenario, evaluate
from mestars_env.problem.checked_problem import check_problem

SMALL = Instance.draw(Scenario(n_elements=4, n_antennas=2, min_rate=0.1).replace(n_users=2))
FORKING = """
import gymnasium as gym, torch, mestars_env

class Mine(mestars_env.Problem):
    def objective(self, x):
        return x.user_rates.sum(-1) + 0 * torch.ones(200_000).sum()  # large enough for several threads

torch.set_num_threads(2)
settings = {"problem": Mine(), "n_elements": 2, "min_rate": 0}
env = gym.make_vec("MEStarsFullControl-v0", 1, "async", {"context": "fork"}, **settings)
try:
    env.reset_async(seed=0)
    env.reset_wait(timeout=60)
finally:
    env.close(terminate=True)
"""


class Secrecy(Problem):
    """The sum rate, less what an eavesdropper in front of the surface can decode of each stream."""

    def objective(self, x):
        to_eavesdropper = 1e-5**0.5 * torch.exp(2j * torch.pi * (x.positions @ torch.tensor([-0.3, -0.5])))
        channel = (to_eavesdropper * x.reflection).conj().unsqueeze(-2) @ x.hops[0]
        heard = (channel @ x.precoders.mT).abs().square().squeeze(-2)
        leaked = torch.log2(1 + heard / (heard.sum(-1, keepdim=True) - heard + 1e-11))
        return x.user_rates.sum(-1) - leaked.sum(-1)


@pytest.mark.slow
def test_a_step_pays_about_what_a_reset_at_its_layout_does():
    instance, agent = Instance.draw(Scenario()), agents.load("default")
    env = gym.make("MEStarsRSMA-v0", problem=Secrecy(), episode_steps=6)
    observation, _ = env.reset(options={"instance": instance})
    steps = []
    for _ in range(6):
        observation, reward, *_ = env.step(agent.act(observation))
        steps.append((reward, env.unwrapped.positions))
    for reward, positions in (steps[2], steps[5]):
        _, fresh = env.reset(options={"instance": dataclasses.replace(instance, start_positions=positions)})
        assert reward > 0.99 * fresh["reward"] > 11


def test_an_objective_that_is_flat_at_every_start_is_warned_of():
    class Clamped(Problem):
        def objective(self, x):
            return (x.user_rates.sum(-1) - 100).clamp(min=0)

    with pytest.warns(UserWarning, match="flat around every start"):
        assert baselines.solve(SMALL, "autodiff-fixed", problem=Clamped(), budget=0.05).stop_reason == "flat"
    with pytest.warns(UserWarning, match="flat around every start"):
        baselines.solve(SMALL, "stay", problem=Clamped(), episode_steps=1)


def test_valid_code_that_looks_like_a_mistake_is_accepted():
    class Mine(Problem):
        _noise = 0.5

        def objectives(self, x):
            return x.user_rates / (x.power + self._noise).unsqueeze(-1)

        def objective(self, x):
            return self.objectives(x).sum(-1) + self.noises()

        def noises(self):
            return 0.0

    with warnings.catch_warnings(action="error"):
        assert check_problem(Mine(), SMALL).travels


@pytest.mark.parametrize(
    ("members", "suspicion"),
    [
        ({"objective": lambda _, x: x.user_rates.sum(-1) + x.power + (x.power**2).detach()}, "finite differences"),
        ({"objective": lambda _, x: (x.user_rates[..., 0] - 1).log()}, "no valid value for some"),
        ({"units": "W"}, "Name it unit"),
    ],
)
def test_a_suspicion_is_a_warning(members, suspicion):
    with pytest.warns(UserWarning, match=suspicion):
        found = baselines.solve(SMALL, "autodiff-fixed", problem=type("Mine", (Problem,), members)(), budget=0.1)
    assert np.isfinite(found.evaluation.objective)


def test_threads_leave_torchs_default_type_alone():
    class Slow(Problem):
        def objective(self, x):
            time.sleep(0.002)
            return x.user_rates.sum(-1)

    design, problem = baselines.solve(SMALL, "stay").design, check_problem(Slow(), SMALL)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            list(pool.map(lambda _: evaluate(SMALL, design, problem), range(4)))
            assert torch.get_default_dtype() is torch.float32


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_a_forked_worker_does_not_wait_for_its_parents_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert subprocess.run([sys.executable, "-c", FORKING]).returncode == 0
