"""From hyperparameters, which are data, to a Stable-Baselines3 model."""

import inspect
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from agents.policies import ElementPPOPolicy, SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy
from mestars_env import ENV_ID
from mestars_env.errors import InputError, check_names, checked_number
from mestars_env.tasks.specs import TASK_SPECS

ALGORITHMS: dict[str, type[PPO | SAC | TD3]] = {"ppo": PPO, "sac": SAC, "td3": TD3}
POLICIES = ("shared", "mlp", "element", "steering", "unrolled")
_SHARED = {"ppo": SharedPPOPolicy, "sac": SharedSACPolicy, "td3": SharedTD3Policy}
_POLICY_KEYS = ("width", "rounds", "slides", "mixed", "tempering", "log_std_init", "net_arch")
_PLACE_KEYS = ("width", "mixed", "tempering")  # without places to score, an element has the stock policy
_ENV_KEYS = ("n_envs", "reward_scale", "dead_zone", "rivals")
_RESERVED = {"policy", "env", "seed", "device", "policy_kwargs", "tensorboard_log", "use_sde", "_init_setup_model"}


def _check_fit(algo: str, policy: str, env: str) -> None:
    if (algo == "backprop") != (policy == "unrolled"):
        raise InputError(
            f"the policy 'unrolled' and the algorithm 'backprop' go only together, got {policy} and {algo}"
        )
    fitting: tuple[str, ...] = ("shared", "mlp", "element") if TASK_SPECS[env].tracked else ("unrolled", "mlp")
    if TASK_SPECS[env].features.shows_paths:
        fitting += ("steering",)
    if policy == "steering" and algo != "ppo":
        raise InputError(f"the policy 'steering' is paid against its present rivals, and so needs ppo. Got {algo}")
    if policy not in fitting:
        raise InputError(f"the policy {policy!r} does not fit {env}. Choose from: {', '.join(fitting)}")


def hyperparameters(algo: str, policy: str, overrides: Mapping[str, Any], env: str = ENV_ID) -> dict[str, Any]:
    check_names("algorithm", [algo], [*ALGORITHMS, "backprop"])
    check_names("policy", [policy], POLICIES)
    _check_fit(algo, policy, env)
    table = tomllib.loads(Path(__file__).with_name("hyperparameters.toml").read_text("utf-8"))[algo]
    defaults = {name: value for name, value in table.items() if name not in POLICIES} | table[policy]
    defaults = {name: value for name, value in defaults.items() if name not in TASK_SPECS} | defaults.get(env, {})
    if policy == "element" and not TASK_SPECS[env].features.maps:
        defaults = {name: value for name, value in defaults.items() if name not in _PLACE_KEYS}
    if "slides" in defaults and not TASK_SPECS[env].features.shows_obstacles:
        defaults["slides"] = False
    stock = policy == "mlp" or (policy == "element" and "mixed" not in defaults)
    accepted = set(inspect.signature(ALGORITHMS[algo]).parameters) - _RESERVED if algo in ALGORITHMS else set()
    check_names("hyperparameter", overrides, sorted({*defaults, *accepted, *(["net_arch"] if stock else [])}))
    for name, value in overrides.items():
        if name in defaults and name not in ("slides", "moves", "net_arch", "ent_coef"):  # SAC's may be "auto"
            checked_number(name, value, low=-20 if name == "log_std_init" else 0)
    return defaults | dict(overrides)


def build_model(algo: str, policy: str, settings: Mapping[str, Any], env: VecEnv, seed: int) -> BaseAlgorithm:
    options = {name: value for name, value in settings.items() if name not in _ENV_KEYS}
    policy_options = {name: options.pop(name) for name in _POLICY_KEYS if name in options}
    options["learning_rate"] = LinearSchedule(options["learning_rate"], options.pop("final_learning_rate"), 1.0)
    if "exploration_noise" in options:
        zeros = np.zeros(env.action_space.shape or ())
        options["action_noise"] = NormalActionNoise(zeros, zeros + options.pop("exploration_noise"))
    policy_class: Any = _SHARED[algo] if policy == "shared" else "MlpPolicy"
    if policy == "element":
        policy_options.pop("slides")  # the environment does it, after the exploration noise
        policy_class = ElementPPOPolicy if "mixed" in policy_options else policy_class
    if policy == "steering":  # noise that lasts for several steps moves the score far more than noise that averages out
        options["use_sde"] = True
    try:
        return ALGORITHMS[algo](policy_class, env, policy_kwargs=policy_options, seed=seed, device="cpu", **options)
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError(f"{algo} refuses these hyperparameters: {error}") from None
