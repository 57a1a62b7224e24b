"""A batch of episodes on the compiled kernel, with no opinion on any environment API."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from mestars_env.design import Design
from mestars_env.env import kernel
from mestars_env.env.features import BOUND, observation_size
from mestars_env.env.threads import Helpers, Job
from mestars_env.errors import InputError, check_names, checked_count, checked_number
from mestars_env.evaluation import TOLERANCE
from mestars_env.instance import SPLITS, Instance, Split
from mestars_env.machine import usable_cores
from mestars_env.scenario import Scenario, field_names
from mestars_env.tracker.link import Link, Point, design_of, link_of
from mestars_env.tracker.tracking import first_starts

MAX_ENVS = 4096


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The environment's own arguments; `MEStarsEnv` describes them."""

    episode_steps: int = 16
    max_step_wavelengths: float = 0.25
    tracker_effort: int = 1
    shortfall_penalty: float = 10.0
    observe_gradient: bool = True
    split: Split = "train"
    channel_file: str | os.PathLike[str] | None = None
    channel_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("episode_steps", "tracker_effort"):
            object.__setattr__(self, name, checked_count(name, getattr(self, name), high=10**6))
        for name, low in (("max_step_wavelengths", 1e-6), ("shortfall_penalty", 0.0)):
            object.__setattr__(self, name, checked_number(name, getattr(self, name), low, 1e6))
        if not isinstance(self.observe_gradient, bool):
            raise InputError(f"observe_gradient must be True or False, got {self.observe_gradient!r}")
        check_names("split", [self.split], SPLITS)
        if self.channel_options and self.channel_file is None:
            raise InputError("channel_options needs a channel_file")


def parse_arguments(scenario: object, arguments: Mapping[str, Any]) -> tuple[Scenario, Rules]:
    """Sort an environment's keyword arguments into scenario fields and rules."""
    rule_names = field_names(Rules)
    check_names("environment argument", arguments, field_names(Scenario) + rule_names)
    if isinstance(scenario, str | os.PathLike):
        scenario = Scenario.from_file(scenario)
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario must be a Scenario or a file's path, got {type(scenario).__name__}")
    fields = {name: value for name, value in arguments.items() if name not in rule_names}
    rules = Rules(**{name: value for name, value in arguments.items() if name in rule_names})
    return (scenario or Scenario()).replace(**fields), rules


def _sizes(scenario: Scenario) -> str:
    return f"{scenario.n_elements} elements, {scenario.n_antennas} antennas and {scenario.n_users} users"


class Episodes:
    """One episode per scenario. Queue commands with `queue_start` and `queue_steps`, then `run` them."""

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, threads: int | None = None) -> None:
        self.scenarios, self.rules = list(scenarios), rules
        if len(sizes := {_sizes(scenario) for scenario in scenarios}) > 1:
            raise InputError(f"environments in one batch must be the same size, got: {'; '.join(sorted(sizes))}")
        count, elements = len(scenarios), scenarios[0].n_elements
        self.action_space = Box(-1.0, 1.0, (2 * elements,), np.float32)
        self.observation_space = Box(-BOUND, BOUND, (observation_size(elements),), np.float32)
        self.instances: list[Instance | None] = [None] * count
        threads = usable_cores() if threads is None else checked_count("threads", threads)
        self._helpers = Helpers(min(count, threads) - 1)
        self._early_job: Job | None = None
        self._own_channels = None
        if rules.channel_file is not None:
            from mestars_env.files.channel_set import read_channels

            self._own_channels = read_channels(rules.channel_file, scenarios[0], **(rules.channel_options or {}))
        self.slots = self._allocate(Instance.draw(scenarios[0]), count)
        self._settings = (rules.episode_steps, rules.max_step_wavelengths, rules.tracker_effort, rules.observe_gradient)

    @staticmethod
    def _allocate(example: Instance, count: int) -> kernel.Slots:
        link, users = link_of(example), example.scenario.n_users
        elements, antennas = link.nlos.shape
        starts = first_starts(link)
        one_slot = {
            **link._asdict(),
            "command": kernel.SKIP,
            "actions": np.zeros(2 * elements),
            "start_streams": starts.streams,
            "start_surfaces": starts.surfaces,
            "positions": example.start_positions,
            "surface": starts.surfaces[0],
            "precoders": np.zeros((users + 1, antennas), complex),
            "streams": starts.streams[0],
            "steps": 0,
            "design_surface": starts.surfaces[0],
            "design_precoders": np.zeros((users + 1, antennas), complex),
            "shares": np.zeros(users),
            "sum_rate": 0.0,
            "shortfall": 0.0,
            "observations": np.zeros(observation_size(elements), np.float32),
        }
        return kernel.Slots(**{name: np.array([value] * count) for name, value in one_slot.items()})

    def choose(self, slot: int, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> Instance:
        """The instance in `options`, else a random one from the channel file or the split's stream."""
        check_names("reset option", options or (), ["instance"])
        scenario = self.scenarios[slot]
        if options:
            instance = options["instance"]
            if not isinstance(instance, Instance):
                raise InputError(f"options['instance'] must be an Instance, got {type(instance).__name__}")
            if _sizes(instance.scenario) != _sizes(scenario):
                raise InputError(
                    f"the instance has {_sizes(instance.scenario)}, but the environment was made for {_sizes(scenario)}"
                )
            return instance
        seed = int(rng.bit_generator.random_raw())
        if self._own_channels is not None:
            return self._own_channels.instance(seed % len(self._own_channels), scenario, seed, self.rules.split)
        return Instance.draw(scenario, seed, split=self.rules.split)

    def queue_start(self, slot: int, instance: Instance) -> None:
        slots, link, previous = self.slots, link_of(instance), self.instances[slot]
        slots.nlos[slot] = link.nlos
        if previous is None or previous.scenario is not instance.scenario:
            for name in Link._fields:
                getattr(slots, name)[slot] = getattr(link, name)
            slots.start_streams[slot], slots.start_surfaces[slot] = first_starts(link)
        slots.positions[slot] = instance.start_positions
        slots.command[slot] = kernel.START
        self.instances[slot] = instance

    def queue_steps(self, actions: Any, shape: tuple[int, ...]) -> None:
        """Check `actions` against `shape` before anything changes."""
        if None in self.instances:
            raise ResetNeeded("call reset() before step()")
        try:
            array = np.asarray(actions)
        except ValueError:
            raise InputError(f"the action must be an array of shape {shape}") from None
        if array.shape != shape or array.dtype.kind not in "fiu":
            raise InputError(
                f"the action must be real with shape {shape}, a (dx, dy) per element; "
                f"got {array.dtype} with shape {array.shape}"
            )
        if not np.isfinite(array).all():
            raise InputError("the action holds NaN or infinite values")
        self.slots.actions[:] = array
        self.slots.command.fill(kernel.STEP)

    def run(self) -> None:
        job, self._early_job = self._early_job or Job(self._work, self._helpers), None
        job.finish()
        self.slots.command.fill(kernel.SKIP)

    def start_early(self, instances: Sequence[Instance]) -> None:
        """Queue a start in every slot, and let the helper threads work on them until `run`."""
        self._abandon_early_job()
        for slot, instance in enumerate(instances):
            self.queue_start(slot, instance)
        self._early_job = Job(self._work, self._helpers)

    def twin(self) -> "Episodes":
        """A second batch, with the same threads and channel file."""
        twin = copy.copy(self)
        twin.slots, twin.instances = copy.deepcopy(self.slots), list(self.instances)
        return twin

    def outcome(self, slot: int) -> tuple[float, bool, dict[str, Any]]:
        """The reward, whether the episode is over, and the info."""
        sum_rate, shortfall = self.slots.sum_rate.item(slot), self.slots.shortfall.item(slot)
        feasible = shortfall <= TOLERANCE
        reward = sum_rate if feasible else sum_rate - self.rules.shortfall_penalty * shortfall
        info = {"sum_rate": sum_rate, "feasible": feasible, "shortfall": shortfall, "reward": reward}
        return reward, self.slots.steps.item(slot) >= self.rules.episode_steps, info

    def instance(self, slot: int) -> Instance:
        instance = self.instances[slot]
        if instance is None:
            raise ResetNeeded("call reset() first")
        return instance

    def design(self, slot: int) -> Design:
        slots = self.slots
        point = Point(slots.positions[slot], slots.design_surface[slot], slots.design_precoders[slot])
        return design_of(self.instance(slot).scenario, point, slots.shares[slot])

    def _work(self, next_slot: np.ndarray) -> None:
        kernel.advance(tuple(self.slots), next_slot, *self._settings)

    def _abandon_early_job(self) -> None:
        if self._early_job is not None:
            self._early_job.abandon()
            self._early_job = None

    def close(self) -> None:
        self._abandon_early_job()
        self._helpers.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_early_job": None}  # its starts stay queued, and are safe to repeat
