"""A batch of episodes, with no opinion on any environment API. A subclass brings the action and the dynamics.

An `env_index` is an episode's place in the batch. A *slot* is always a time slot.
"""

import copy
import functools
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from mestars_env.design import Design
from mestars_env.env.dynamics.drawn_rewards import DrawnRewards, SentDesigns
from mestars_env.env.setup.arguments import ChannelSource, Delivery, checked_for_episodes, parse_arguments
from mestars_env.env.setup.labels import Label, set_label
from mestars_env.errors import InputError, check_names, checked_count
from mestars_env.host.machine import usable_cores
from mestars_env.host.threads import Helpers, Job
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE
from mestars_env.scenario import Scenario
from mestars_env.scoring.task import ScoringTask
from mestars_env.settings.resolution import SetUp, warn_if_users_stand_still
from mestars_env.tasks.rules import Rules

MAX_ENVS = 4096

# The columns of `Episodes.totals`. It is an array and no record, since kernels write into it.
OBJECTIVE = 0
SUM_RATE = 1
COMMON_RATE = 2
SHORTFALL = 3  # under the rate floors. A negative one is the common rate that is left after meeting them
DISTANCE = 4  # the mean length of the elements' last moves, in wavelengths
TOTALS = 5  # the number of columns

# The attributes, also of subclasses, that have other names in the pickles of earlier releases.
_RENAMED = {
    "kind": "task_spec",
    "_senses": "_observer_state",
    "_marks": "_channel_fingerprints",
    "_own_channels": "_file_channels",
    "_rows": "_file_rows",
    "_states": "_smooth_optima",
    "_first_states": "_first_smooth_optima",
    "_private": "_private_rates",
    "_entered": "_constants_keys",
    "_power": "_power_index",
}


class StepResult(NamedTuple):
    """What Gymnasium's `step` returns beside the observation."""

    reward: float
    terminated: bool
    truncated: bool
    info: dict[str, Any]


class Start(NamedTuple):
    """What an episode starts from."""

    instance: Instance  # the true one
    seed: int = 0  # of any pilots and drawn errors


def _sizes_in_words(scenario: Scenario) -> str:
    return f"{scenario.n_elements} elements, {scenario.n_antennas} antennas and {scenario.n_users} users"


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.random_raw())


def _checked_actions(actions: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(actions)
    except ValueError:
        raise InputError(f"the action must be an array of shape {shape}") from None
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise InputError(f"the action must be real with shape {shape}, got {array.dtype} with shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError("the action holds NaN or infinite values")
    return array


class Episodes(ABC):
    """One episode per scenario. Queue commands with `queue_start` and `queue_steps`, then `run` them."""

    most_threads = MAX_ENVS  # that its dynamics can use
    action_space: Box
    observation_space: Box
    action_layout: dict[str, slice]
    observation_layout: dict[str, slice]
    # The state of all episodes, which exists from the first start on.
    steps: np.ndarray  # (episodes,)
    positions: np.ndarray  # (episodes, N_S, 2)
    totals: np.ndarray  # (episodes, `TOTALS`): those of the current design

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        rules: Rules,
        threads: int | None = 1,
        set_up: SetUp | None = None,
        source: ChannelSource | None = None,
        delivery: Delivery | None = None,
    ) -> None:
        self.scenarios = list(scenarios)
        self.rules = rules
        self.task_spec = rules.task_spec
        self.source = source or ChannelSource()
        self.delivery = delivery or Delivery()
        sizes = {_sizes_in_words(scenario) for scenario in scenarios}
        if len(sizes) > 1:
            raise InputError(f"environments in one batch must be the same size, got: {'; '.join(sorted(sizes))}")

        self.observations = np.zeros((len(scenarios), *self.observation_space.shape), np.float32)
        self._instances: dict[int, Instance] = {}  # as the tracker and the observation know them
        self._prepare_rewards()

        threads = usable_cores() if threads is None else checked_count("threads", threads)
        threads = min(len(scenarios), threads, self.most_threads)
        self.helpers = Helpers(threads - 1)  # the caller's thread works too

        self._set_up = set_up or SetUp(scenarios[0], rules)
        self._file_channels = self._set_up.channels
        self._channel_fingerprints = frozenset[str]()
        if self._file_channels is not None:
            self._file_rows = self._file_channels.rows(self.source.split)
            self._channel_fingerprints = self._file_channels.fingerprints(self._file_rows)

    def _prepare_rewards(self) -> None:
        n_envs = len(self.scenarios)
        self._seeds = [0] * n_envs
        self._true_instances = dict(self._instances)  # only the reward reads them
        # What the task measures of each current design, and its penalty, unless they follow from the totals.
        self._values = np.zeros(n_envs)
        self._penalties = np.zeros(n_envs)
        # Under a user's problem, the episodes call `score_slot` instead.
        needs_draws = not self.rules.knows_true_channel and self.rules.problem is None
        self._drawn_rewards = DrawnRewards(self.task, n_envs) if needs_draws else None

    # What a subclass brings.

    @abstractmethod
    def _queue_start(self, env_index: int, instance: Instance) -> None: ...

    @abstractmethod
    def _queue_steps(self, actions: np.ndarray) -> None: ...

    @abstractmethod
    def begin(self) -> Job:
        """Let the helper threads start on the queued commands, which update the state and `observations`."""

    @abstractmethod
    def design(self, env_index: int) -> Design: ...

    def _sent_designs(self) -> SentDesigns:
        """Return all current designs as arrays, for `DrawnRewards`. Episodes under a user's problem need not."""
        raise NotImplementedError

    # The setting.

    @functools.cached_property
    def task(self) -> ScoringTask:
        return self.rules.reward_task

    @property
    def last_step(self) -> int:
        time_limit = self.delivery.max_episode_steps or self.rules.episode_steps
        return min(self.rules.episode_steps, time_limit)

    @property
    def label(self) -> Label:
        request = {"rules": self.rules.to_dict()}
        if len(set(self.scenarios)) == 1:
            request["scenario"] = self.scenarios[0].to_dict()
        return Label(self.task_spec.id, self._channel_fingerprints, request)

    def label_spaces(self) -> None:
        set_label(self.label, self.action_space, self.observation_space)

    def set_scenario(self, env_index: int, given_scenario: object) -> None:
        """Set the scenario of the episodes that start from now on."""
        set_up = self._set_up.with_scenario(given_scenario)
        scenario = set_up.scenario
        self._check_sizes("scenario", scenario)
        checked_for_episodes(set_up)
        if self.scenarios[env_index].user_speed_mps:
            warn_if_users_stand_still(self.task_spec, scenario)
        self.scenarios[env_index] = scenario
        if env_index == len(self.scenarios) - 1:  # once for a whole batch
            self.label_spaces()

    def _check_sizes(self, what: str, scenario: Scenario) -> None:
        sizes = _sizes_in_words(scenario)
        expected_sizes = _sizes_in_words(self.scenarios[0])
        if sizes != expected_sizes:
            raise InputError(f"the {what} has {sizes}, but the environment was made for {expected_sizes}")

    # Starting and stepping.

    def choose(self, env_index: int, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> Start:
        """Return the instance in `options`, or else a random one from the channel file or the split's stream."""
        check_names("reset option", options or (), ["instance"])
        if options:
            instance = self._checked_instance(options["instance"])
            seed = 0 if self.rules.knows_true_channel else _draw_seed(rng)
            return Start(instance, seed)

        scenario = self.scenarios[env_index]
        split = self.source.split or "train"
        seed = _draw_seed(rng)
        if self._file_channels is None:
            return Start(Instance.draw(scenario, seed, split=split), seed)
        row = self._file_rows[seed % len(self._file_rows)]
        return Start(self._file_channels.instance(row, scenario, seed, split), seed)

    def _checked_instance(self, instance: object) -> Instance:
        if not isinstance(instance, Instance):
            raise InputError(f"options['instance'] must be an Instance, got {type(instance).__name__}")
        self.rules.check_instance(instance)
        self._check_sizes("instance", instance.scenario)
        return instance

    def queue_start(self, env_index: int, start: Start) -> None:
        known_instance = self.task.knowledge.known_instance(start.instance, start.seed)
        self.task_spec.check_instance(known_instance)
        self._queue_start(env_index, known_instance)
        self._instances[env_index] = known_instance
        self._true_instances[env_index] = start.instance
        self._seeds[env_index] = start.seed
        if self._drawn_rewards is not None:
            self._drawn_rewards.start(env_index, start.instance, start.seed)

    def start(self, instances: Sequence[Instance]) -> Self:
        for env_index, instance in enumerate(instances):
            self.rules.check_instance(instance)
            self.queue_start(env_index, Start(instance))
        self.run()
        return self

    @property
    def started(self) -> bool:
        return len(self._instances) == len(self.scenarios)

    def check_started(self, env_index: int) -> None:
        if env_index not in self._instances:
            raise ResetNeeded("call reset() first")

    def queue_steps(self, actions: ArrayLike, batched: bool = True) -> None:
        """Check `actions` before anything changes. Those of a single episode need not be `batched`."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        n_envs = len(self.scenarios)
        shape = (n_envs, *self.action_space.shape) if batched else self.action_space.shape
        checked_actions = _checked_actions(actions, shape)
        if self.task_spec.pays_change:
            self._rewards_before = self.rewards
        self._queue_steps(checked_actions.reshape(n_envs, -1))

    def run(self, begun: Job | None = None) -> None:
        """Carry out the queued commands, or finish the job that has `begun` on them."""
        job = begun or self.begin()
        job.finish()
        if self._drawn_rewards is not None:
            self._values = self._drawn_rewards.measure(self._sent_designs(), self.steps)

    # Reading the results.

    def instance(self, env_index: int) -> Instance:
        """Return the episode's instance at time zero. With pilots, this is the estimate."""
        self.check_started(env_index)
        return self._instances[env_index]

    def seconds(self, env_index: int) -> float:
        """Return the time at which the current design is scored."""
        return self.steps.item(env_index) * self.rules.slot_seconds

    def _value_and_penalty(self, objective: Any, shortfall: Any, env_indices: int | slice) -> tuple[Any, Any]:
        """Return the task's measure and the penalty of these episodes' designs, given their objective and shortfall.

        Calling `score_slot` would take longer than a step. So without a user's problem the rates come from the
        dynamics, and the tests show that they are the evaluator's.
        """
        if self._drawn_rewards is None and self.rules.problem is None:
            return objective, self.task.floor_penalty(shortfall)
        return self._values[env_indices], self._penalties[env_indices]

    @property
    def rewards(self) -> np.ndarray:
        """The rewards of the current designs, also where a step pays only their change."""
        totals = self.totals
        values, penalties = self._value_and_penalty(totals[:, OBJECTIVE], totals[:, SHORTFALL], slice(None))
        return self.task.reward(values, penalties, totals[:, DISTANCE])

    @property
    def _measure_key(self) -> str:
        """The name of the task's measure in `info`."""
        knowledge = self.task.knowledge
        if knowledge.pilots and knowledge.measure == "goodput":
            return "net_goodput"
        return knowledge.measure

    def outcome(self, env_index: int) -> StepResult:
        """Return the result of the episode's last command."""
        totals = self.totals[env_index].tolist()
        shortfall = totals[SHORTFALL]
        distance = totals[DISTANCE]
        step = self.steps.item(env_index)
        is_over = step >= self.last_step
        value, penalty = map(float, self._value_and_penalty(totals[OBJECTIVE], shortfall, env_index))
        reward = self.task.reward(value, penalty, distance)

        info = {
            "sum_rate": totals[SUM_RATE],
            "feasible": shortfall <= TOLERANCE,
            "shortfall": max(0.0, shortfall),
            "reward": reward,
        }
        if not self.task.knowledge.is_exact:
            info[self._measure_key] = value
        if self.task_spec.over_time:
            info["shortfall_penalty"] = penalty
            info["distance_moved"] = distance
            info["move_penalty"] = self.task.move_cost * distance
            info["seconds"] = self.seconds(env_index)
        if is_over and not self.delivery.plain_info:  # a vector environment has moved on when its caller looks
            info["design"] = self.design(env_index)
            info["instance"] = self._instances[env_index]

        if not self.task_spec.pays_change:
            return StepResult(reward, False, is_over, info)
        change = reward - self._rewards_before.item(env_index) if step else 0.0
        timed_out = is_over and self.delivery.max_episode_steps is not None  # as Gymnasium's `TimeLimit` says too
        return StepResult(self.task_spec.pays_change * change, is_over, timed_out, info)

    # Copies and pickles.

    def twin(self) -> Self:
        """Return a copy with a state of its own. It shares the scenarios, the threads and the channel file."""
        shared = (
            self.scenarios,
            self.helpers,
            self._set_up,
            self._file_channels,
            self._channel_fingerprints,
            *self._instances.values(),
            *self._true_instances.values(),
            self.action_space,
            self.observation_space,
            self.observation_layout,
        )
        already_copied = {id(part): part for part in shared}
        return copy.deepcopy(self, already_copied)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[_RENAMED.get(name, name)] = value
        if "_seeds" not in state:
            self._upgrade()

    def _upgrade(self) -> None:
        """Complete episodes that an earlier release pickled. Their totals have one more column."""
        self._prepare_rewards()
        if "totals" in vars(self):
            self.totals = self.totals[:, :TOTALS].copy()


def episodes_for(scenarios: Sequence[Scenario], rules: Rules, threads: int | None = 1, *rest: Any) -> Episodes:
    """Return episodes of the class that the rules ask for. `rest` are the further arguments of `Episodes`."""
    task_spec = rules.task_spec
    class_name = task_spec.dynamics if rules.problem is None else task_spec.problem_dynamics
    episodes_class = pkgutil.resolve_name(class_name)
    return episodes_class(scenarios, rules, threads, *rest)


def open_episodes(
    count: int, env: str | None, scenarios: Sequence[object], arguments: Mapping[str, Any], threads: int | None
) -> Episodes:
    """Return `count` episodes for the arguments of an environment. They take the `scenarios` in turn."""
    if not 1 <= len(scenarios) <= count:
        raise InputError(f"{count} environments cannot cover {len(scenarios)} scenarios")
    set_ups, source, delivery = parse_arguments(env, scenarios, arguments)
    episode_scenarios = [set_ups[env_index % len(set_ups)].scenario for env_index in range(count)]
    episodes = episodes_for(episode_scenarios, set_ups[0].rules, threads, set_ups[0], source, delivery)
    episodes.label_spaces()
    return episodes
