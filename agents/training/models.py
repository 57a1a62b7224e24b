"""From hyperparameters, which are data, to a Stable-Baselines3 model."""

import inspect
import tomllib
from collections.abc import Container, Mapping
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
_SHARED_POLICIES = {"ppo": SharedPPOPolicy, "sac": SharedSACPolicy, "td3": SharedTD3Policy}
_DEFAULTS_FILE = Path(__file__).with_name("hyperparameters.toml")

# Where the hyperparameters go. All others are arguments of the algorithm.
_ENV_KEYS = ("n_envs", "reward_scale", "dead_zone", "group_size")
_POLICY_KEYS = ("width", "rounds", "slides", "mixed", "tempering", "log_std_init", "net_arch")
_PLACE_KEYS = ("width", "mixed", "tempering")  # those of `ElementPPOPolicy`

# Arguments of the algorithm that a user may not set.
_RESERVED = {"policy", "env", "seed", "device", "policy_kwargs", "tensorboard_log", "use_sde", "_init_setup_model"}
_NOT_ALWAYS_NUMBERS = ("slides", "moves", "net_arch", "ent_coef")  # SAC's ent_coef may be "auto"


def hyperparameters(algo: str, policy: str, overrides: Mapping[str, Any], env: str = ENV_ID) -> dict[str, Any]:
    """Return the default hyperparameters with the user's `overrides`, or raise `InputError` if anything is wrong."""
    check_names("algorithm", [algo], [*ALGORITHMS, "backprop"])
    check_names("policy", [policy], POLICIES)
    _check_policy_fits(algo, policy, env)

    defaults = _default_hyperparameters(algo, policy, env)
    check_names("hyperparameter", overrides, _accepted_names(algo, policy, defaults))
    for name, value in overrides.items():
        if name in defaults and name not in _NOT_ALWAYS_NUMBERS:
            lowest = -20 if name == "log_std_init" else 0
            checked_number(name, value, low=lowest)
    return defaults | dict(overrides)


def _check_policy_fits(algo: str, policy: str, env: str) -> None:
    if (algo == "backprop") != (policy == "unrolled"):
        raise InputError(
            f"the policy 'unrolled' and the algorithm 'backprop' go only together, got {policy} and {algo}"
        )
    if policy == "steering" and algo != "ppo":
        raise InputError(
            f"the policy 'steering' is paid against episodes that run at the same time, and so needs ppo. Got {algo}"
        )

    task_spec = TASK_SPECS[env]
    fitting = ["shared", "mlp", "element"] if task_spec.tracked else ["unrolled", "mlp"]
    if task_spec.features.shows_paths:
        fitting.append("steering")
    if policy not in fitting:
        raise InputError(f"the policy {policy!r} does not fit {env}. Choose from: {', '.join(fitting)}")


def _default_hyperparameters(algo: str, policy: str, env: str) -> dict[str, Any]:
    """Return the file's table [algo], overridden by [algo.policy], and that by [algo.policy.env]."""
    tables = tomllib.loads(_DEFAULTS_FILE.read_text("utf-8"))
    algo_table = tables[algo]
    policy_table = algo_table[policy]
    defaults = _without(algo_table, POLICIES)
    defaults |= _without(policy_table, TASK_SPECS)
    defaults |= policy_table.get(env, {})

    features = TASK_SPECS[env].features
    if policy == "element" and not features.maps:  # without places to score, an element has the stock policy
        defaults = _without(defaults, _PLACE_KEYS)
    if "slides" in defaults and not features.shows_obstacles:
        defaults["slides"] = False
    return defaults


def _accepted_names(algo: str, policy: str, defaults: Mapping[str, Any]) -> list[str]:
    """Return the sorted names of the hyperparameters that a user may set."""
    names = set(defaults)
    if algo in ALGORITHMS:
        arguments = inspect.signature(ALGORITHMS[algo]).parameters
        names |= set(arguments) - _RESERVED
    is_stock_element_policy = policy == "element" and "mixed" not in defaults
    if policy == "mlp" or is_stock_element_policy:
        names.add("net_arch")
    return sorted(names)


def _without(table: Mapping[str, Any], names: Container[str]) -> dict[str, Any]:
    return {name: value for name, value in table.items() if name not in names}


def build_model(algo: str, policy: str, settings: Mapping[str, Any], env: VecEnv, seed: int) -> BaseAlgorithm:
    """Return an untrained model on the CPU. The `settings` are what `hyperparameters` returned."""
    policy_options = {name: settings[name] for name in _POLICY_KEYS if name in settings}
    options = _without(settings, (*_ENV_KEYS, *_POLICY_KEYS))

    final_learning_rate = options.pop("final_learning_rate")
    options["learning_rate"] = LinearSchedule(options["learning_rate"], final_learning_rate, end_fraction=1.0)
    if "exploration_noise" in options:
        noise_mean = np.zeros(env.action_space.shape or ())
        noise_deviation = noise_mean + options.pop("exploration_noise")
        options["action_noise"] = NormalActionNoise(noise_mean, noise_deviation)

    policy_class: Any = "MlpPolicy"
    if policy == "shared":
        policy_class = _SHARED_POLICIES[algo]
    elif policy == "element":
        policy_options.pop("slides")  # the environment does it, after the exploration noise
        if "mixed" in policy_options:
            policy_class = ElementPPOPolicy
    elif policy == "steering":
        # Noise that lasts for several steps moves the score far more than noise that averages out.
        options["use_sde"] = True

    try:
        return ALGORITHMS[algo](policy_class, env, policy_kwargs=policy_options, seed=seed, device="cpu", **options)
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError(f"{algo} refuses these hyperparameters: {error}") from None
