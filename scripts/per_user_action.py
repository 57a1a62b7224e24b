"""A way into full control for a stock algorithm: three numbers for each user, in place of the whole design.

It trains three seeds of PPO, and gives the search for the best constant action as many episodes as each seed.
It is written for the sum rate with RSMA, and a surface that splits its energy freely. The elements stand still.

Usage: python scripts/per_user_action.py [STEPS [CHANNELS]]
"""

import sys
from typing import Any, cast

import gymnasium as gym
import numpy as np
import torch
from scipy.optimize import differential_evolution
from stable_baselines3 import PPO

from mestars_bench import compare
from mestars_env import FULL_CONTROL_ID, SystemModel

PRIVATE_SHARES = np.geomspace(1e-3, 0.99, 100)[:, None]  # of the power
RANGES = np.reshape([0.5, 1, 20], (3, 1, 1))  # of the log weights. The last is wide enough to turn a stream off


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


class PerUserAction(gym.Wrapper):
    """The action is each user's log weight in the surface, in the common beam and in the private power.

    The agent sees each user's SNR. One step sets the whole design, so it ends the episode.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.bare = cast(Any, env.unwrapped)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (3 * self.bare.scenario.n_users,))
        self.observation_space = gym.spaces.Box(-5.0, 5.0, (self.bare.scenario.n_users,))

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return observation[self.bare.observation_layout["snr"]], info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        in_surface, in_common, private = np.exp(RANGES * action.reshape(3, -1, 1))
        for evenness in (0, 0.5, 1):  # if no split of the power meets the floors, share the surface more evenly
            surface, precoders, feasible = self.design_for(in_surface ** (1 - evenness), in_common, private)
            if feasible:
                break
        parts = np.zeros_like(self.bare.positions), surface.view(float), unit(precoders.ravel()).view(float)
        observation, reward, _, _, info = self.env.step(np.concatenate(parts, axis=None))
        return observation[self.bare.observation_layout["snr"]], reward, True, False, info

    def design_for(
        self, in_surface: np.ndarray, in_common: np.ndarray, private: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        scenario, positions, model = self.bare.scenario, self.bare.positions, SystemModel(self.bare.instance)
        inbound, outbound, direct = model.channels(positions)
        sides = np.array([[user.side == side for user in scenario.users] for side in ("reflect", "transmit")])

        # In turns: each element brings the users' beams to them in phase, and each beam is matched to its channel.
        matched = np.linalg.svd(inbound, full_matrices=False)[2][:1].conj()
        for _ in range(4):
            surface = sides @ (in_surface * unit(outbound).conj() * (matched @ inbound.T))
            surface /= np.linalg.norm(surface, axis=0)
            matched = unit(direct + (outbound * (sides.T @ surface)).conj() @ inbound).conj()
        common, own = unit((in_common * matched).sum(axis=0)), matched * np.sqrt(private / private.sum())

        # Of many splits of the power, take the best that meets the floors.
        scales = np.sqrt(np.hstack([1 - PRIVATE_SHARES, PRIVATE_SHARES.repeat(len(own), axis=1)]))
        precoders = scenario.max_power_w**0.5 * scales[..., None] * np.vstack([common, own])
        common_rates, private_rates = model.rates(positions, surface[0], surface[1], precoders)
        shortfall = np.maximum(scenario.rate_floors - private_rates, 0).sum(axis=1) - common_rates.min(axis=1)
        sum_rates = common_rates.min(axis=1) + private_rates.sum(axis=1)
        feasible = shortfall < -1e-4
        return surface, precoders[np.argmax(np.where(feasible, sum_rates, -shortfall - 1))], bool(feasible.any())


def best_constant(env: gym.Env, episodes: int, channels: int = 16) -> np.ndarray:
    def loss(action: np.ndarray) -> float:
        rewards = []
        for seed in range(channels):  # these are training channels
            env.reset(seed=seed)
            rewards.append(float(env.step(action)[1]))
        return -float(np.mean(rewards))

    bounds = [(-1, 1)] * gym.spaces.flatdim(env.action_space)
    generations = episodes // (3 * len(bounds) * channels)
    return differential_evolution(loss, bounds, popsize=3, maxiter=generations - 1, tol=0, polish=False, seed=0).x


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
    channels = int(sys.argv[2]) if len(sys.argv) > 2 else 100
    torch.set_num_threads(1)
    seeds = [PPO("MlpPolicy", PerUserAction(gym.make(FULL_CONTROL_ID)), seed=seed).learn(steps) for seed in range(3)]
    constant = best_constant(PerUserAction(gym.make(FULL_CONTROL_ID)), steps)
    agents = {"ppo": seeds, "constant": lambda _: constant}
    print(compare(["joint-fixed", "ao-fast-fixed"], agents, channels, wrap=PerUserAction, reference="joint-fixed"))
