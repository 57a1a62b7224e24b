"""A way into full control for a stock algorithm: three numbers for each user, in place of the whole design.

It trains three seeds of PPO, and gives the search for the best constant action as many episodes as each seed.
It is written for the sum rate with RSMA, and a surface that splits its energy freely. The elements stand still.

Usage: python scripts/per_user_action.py [STEPS [CHANNELS]]
"""

import sys
from typing import Any, NamedTuple, cast

import gymnasium as gym
import numpy as np
import torch
from scipy.optimize import differential_evolution
from stable_baselines3 import PPO

from mestars_bench import compare
from mestars_env import FULL_CONTROL_ID, SystemModel

PRIVATE_SHARES = np.geomspace(1e-3, 0.99, 100)[:, None]  # the shares of the power that are tried
LOG_WEIGHT_RANGES = np.reshape([0.5, 1, 20], (3, 1, 1))  # the last is wide enough to turn a stream off


class Candidate(NamedTuple):
    surface: np.ndarray  # (2, N_S): the reflection and the transmission coefficients
    precoders: np.ndarray  # (K+1, N_B), with the common stream's first
    feasible: bool


def normalised(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


class PerUserAction(gym.Wrapper):
    """The action is each user's log weight in the surface, in the common beam and in the private power.

    The agent sees each user's SNR. One step sets the whole design, so it ends the episode.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.bare = cast(Any, env.unwrapped)
        n_users = self.bare.scenario.n_users
        self.action_space = gym.spaces.Box(-1.0, 1.0, (3 * n_users,))
        self.observation_space = gym.spaces.Box(-5.0, 5.0, (n_users,))

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return self.snrs_in(observation), info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        log_weights = LOG_WEIGHT_RANGES * action.reshape(3, -1, 1)
        surface_weights, common_weights, private_weights = np.exp(log_weights)  # each is (K, 1)
        for evenness in (0, 0.5, 1):  # if no split of the power meets the floors, share the surface more evenly
            design = self.design_for(surface_weights ** (1 - evenness), common_weights, private_weights)
            if design.feasible:
                break

        # The bare environment takes each complex number as a pair of real ones.
        moves = np.zeros_like(self.bare.positions)
        surface = design.surface.view(float)
        precoders = normalised(design.precoders.ravel()).view(float)
        full_action = np.concatenate([moves, surface, precoders], axis=None)
        observation, reward, _, _, info = self.env.step(full_action)
        return self.snrs_in(observation), reward, True, False, info

    def snrs_in(self, observation: np.ndarray) -> np.ndarray:
        return observation[self.bare.observation_layout["snr"]]

    def design_for(
        self, surface_weights: np.ndarray, common_weights: np.ndarray, private_weights: np.ndarray
    ) -> Candidate:
        """Return the surface and the precoders that these (K, 1) weights of the users stand for."""
        model = SystemModel(self.bare.instance)
        surface, matched_beams = self.align_surface(model, surface_weights)
        common_beam = normalised((common_weights * matched_beams).sum(axis=0))
        private_beams = matched_beams * np.sqrt(private_weights / private_weights.sum())
        return self.split_power(model, surface, common_beam, private_beams)

    def align_surface(self, model: SystemModel, user_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (2, N_S) coefficients, and the (K, N_B) beams that are matched to the users' channels under them."""
        inbound, outbound, direct = model.channels(self.bare.positions)
        reflects = np.array([user.side == "reflect" for user in self.bare.scenario.users])
        is_on_side = np.array([reflects, ~reflects])  # (2, K)

        _, _, right_singular_vectors = np.linalg.svd(inbound, full_matrices=False)
        beams = right_singular_vectors[:1].conj()  # at first, all users have the strongest beam

        # In turns: each element brings the users' beams to them in phase, and each beam is matched to its channel.
        for _ in range(4):
            at_elements = beams @ inbound.T
            wanted_by_user = user_weights * normalised(outbound).conj() * at_elements
            surface = is_on_side @ wanted_by_user
            surface /= np.linalg.norm(surface, axis=0)

            coefficients_by_user = is_on_side.T @ surface
            channels = direct + (outbound * coefficients_by_user).conj() @ inbound
            beams = normalised(channels).conj()
        return surface, beams

    def split_power(
        self, model: SystemModel, surface: np.ndarray, common_beam: np.ndarray, private_beams: np.ndarray
    ) -> Candidate:
        """Try many splits of the power. Return the best that meets the floors, or else the one that comes closest."""
        scenario = self.bare.scenario
        shares = np.hstack([1 - PRIVATE_SHARES, PRIVATE_SHARES.repeat(len(private_beams), axis=1)])
        amplitudes = scenario.max_power_w**0.5 * np.sqrt(shares)
        precoders = amplitudes[..., None] * np.vstack([common_beam, private_beams])  # (splits, K+1, N_B)

        reflection, transmission = surface
        common_rates, private_rates = model.rates(self.bare.positions, reflection, transmission, precoders)
        common_rate = common_rates.min(axis=1)
        sum_rates = common_rate + private_rates.sum(axis=1)
        needed_common_rate = np.maximum(scenario.rate_floors - private_rates, 0).sum(axis=1)
        shortfall = needed_common_rate - common_rate

        feasible = shortfall < -1e-4
        best_split = np.argmax(np.where(feasible, sum_rates, -shortfall - 1))
        return Candidate(surface, precoders[best_split], bool(feasible.any()))


def best_constant(env: gym.Env, episodes: int, channels: int = 16) -> np.ndarray:
    """Return the one action with the best mean reward that a search of about so many `episodes` finds."""

    def loss(action: np.ndarray) -> float:
        rewards = []
        for seed in range(channels):  # these are training channels
            env.reset(seed=seed)
            _, reward, _, _, _ = env.step(action)
            rewards.append(float(reward))
        return -float(np.mean(rewards))

    action_size = gym.spaces.flatdim(env.action_space)
    bounds = [(-1, 1)] * action_size
    candidates_per_entry = 3
    episodes_per_generation = candidates_per_entry * action_size * channels
    generations = episodes // episodes_per_generation
    result = differential_evolution(
        loss, bounds, popsize=candidates_per_entry, maxiter=generations - 1, tol=0, polish=False, seed=0
    )
    return result.x


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
    channels = int(sys.argv[2]) if len(sys.argv) > 2 else 100
    torch.set_num_threads(1)

    models = []
    for seed in range(3):
        model = PPO("MlpPolicy", PerUserAction(gym.make(FULL_CONTROL_ID)), seed=seed)
        models.append(model.learn(steps))
    constant_action = best_constant(PerUserAction(gym.make(FULL_CONTROL_ID)), episodes=steps)

    methods = ["joint-fixed", "ao-fast-fixed"]
    agents = {"ppo": models, "constant": lambda _: constant_action}
    print(compare(methods, agents, channels, wrap=PerUserAction, reference="joint-fixed"))
