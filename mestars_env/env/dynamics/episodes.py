"""A batch of episodes, with no opinion on any environment API. A subclass brings the action and the dynamics."""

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
from mestars_env.env.dynamics.drawn_rewards import DrawnRewards, Sent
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
OBJECTIVE, SUM_RATE, COMMON_RATE, SHORTFALL, DISTANCE, TOTALS = range(6)  # the columns of `Episodes.totals`


# The attributes that have other names in the pickles of earlier releases.
_RENAMED = {"kind": "task_spec", "_senses": "_observer_state", "_marks": "_channel_fingerprints"}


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


def _sizes(scenario: Scenario) -> str:
    return f"{scenario.n_elements} elements, {scenario.n_antennas} antennas and {scenario.n_users} users"


class Episodes(ABC):
    """One episode per scenario. Queue commands with `queue_start` and `queue_steps`, then `run` them."""

    most_threads = MAX_ENVS  # that its dynamics can use
    action_space: Box
    observation_space: Box
    action_layout: dict[str, slice]
    observation_layout: dict[str, slice]
    # The state of all episodes, which the first start allocates.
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
        self.scenarios, self.rules, self.task_spec = list(scenarios), rules, rules.task_spec
        self.source, self.delivery = source or ChannelSource(), delivery or Delivery()
        if len(sizes := {_sizes(scenario) for scenario in scenarios}) > 1:
            raise InputError(f"environments in one batch must be the same size, got: {'; '.join(sorted(sizes))}")
        self.observations = np.zeros((len(scenarios), *self.observation_space.shape), np.float32)
        self._instances: dict[int, Instance] = {}  # as the tracker and the observation know them
        self._prepare_rewards()
        threads = usable_cores() if threads is None else checked_count("threads", threads)
        self.helpers = Helpers(min(len(scenarios), threads, self.most_threads) - 1)
        self._set_up = set_up or SetUp(scenarios[0], rules)
        self._own_channels, self._channel_fingerprints = self._set_up.channels, frozenset[str]()
        if self._own_channels is not None:
            self._rows = self._own_channels.rows(self.source.split)
            self._channel_fingerprints = self._own_channels.fingerprints(self._rows)

    def _prepare_rewards(self) -> None:
        count = len(self.scenarios)
        self._seeds = [0] * count
        self._true_instances = dict(self._instances)  # only the reward reads them
        # What the task measures of each current design, and its penalty, unless they follow from the totals.
        self._values, self._penalties = np.zeros(count), np.zeros(count)
        # A problem's episodes call `score_slot` instead.
        is_drawn_here = not self.rules.knows_true_channel and self.rules.problem is None
        self._drawn = DrawnRewards(self.task, count) if is_drawn_here else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_RENAMED.get(name, name): value for name, value in state.items()})
        if "_seeds" not in state:
            self._upgrade()

    def _upgrade(self) -> None:
        """Complete episodes that an earlier release pickled. Their totals have one more column."""
        self._prepare_rewards()
        if "totals" in vars(self):
            self.totals = self.totals[:, :TOTALS].copy()

    @functools.cached_property
    def task(self) -> ScoringTask:
        return self.rules.reward_task

    @property
    def label(self) -> Label:
        scenario = {"scenario": self.scenarios[0].to_dict()} if len(set(self.scenarios)) == 1 else {}
        return Label(self.task_spec.id, self._channel_fingerprints, {"rules": self.rules.to_dict(), **scenario})

    def label_spaces(self) -> None:
        set_label(self.label, self.action_space, self.observation_space)

    @abstractmethod
    def _queue_start(self, slot: int, instance: Instance) -> None: ...

    @abstractmethod
    def _queue_steps(self, actions: np.ndarray) -> None: ...

    @abstractmethod
    def begin(self) -> Job:
        """Let the helper threads start on the queued commands, which update the state and `observations`."""

    @abstractmethod
    def design(self, slot: int) -> Design: ...

    @abstractmethod
    def _sent(self) -> Sent:
        """All current designs as arrays."""

    def set_scenario(self, slot: int, given: object) -> None:
        """For the episodes that start from now on."""
        set_up = self._set_up.with_scenario(given)
        self._check_sizes("scenario", scenario := set_up.scenario)
        checked_for_episodes(set_up)
        if self.scenarios[slot].user_speed_mps:
            warn_if_users_stand_still(self.task_spec, scenario)
        self.scenarios[slot] = scenario
        if slot == len(self.scenarios) - 1:  # once for a whole batch
            self.label_spaces()

    def _check_sizes(self, what: str, scenario: Scenario) -> None:
        if _sizes(scenario) != (own := _sizes(self.scenarios[0])):
            raise InputError(f"the {what} has {_sizes(scenario)}, but the environment was made for {own}")

    def choose(self, slot: int, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> Start:
        """The instance in `options`, else a random one from the channel file or the split's stream."""
        check_names("reset option", options or (), ["instance"])
        scenario, split = self.scenarios[slot], self.source.split or "train"
        if options:
            instance = options["instance"]
            if not isinstance(instance, Instance):
                raise InputError(f"options['instance'] must be an Instance, got {type(instance).__name__}")
            self.rules.check_instance(instance)
            self._check_sizes("instance", instance.scenario)
            return Start(instance, 0 if self.rules.knows_true_channel else int(rng.bit_generator.random_raw()))
        seed = int(rng.bit_generator.random_raw())
        if self._own_channels is not None:
            row = self._rows[seed % len(self._rows)]
            return Start(self._own_channels.instance(row, scenario, seed, split), seed)
        return Start(Instance.draw(scenario, seed, split=split), seed)

    def queue_start(self, slot: int, start: Start) -> None:
        known = self.task.knowledge.known_of(start.instance, start.seed)
        self.task_spec.check_instance(known)
        self._queue_start(slot, known)
        self._instances[slot] = known
        self._true_instances[slot] = start.instance
        self._seeds[slot] = start.seed
        if self._drawn is not None:
            self._drawn.start(slot, *start)

    def start(self, instances: Sequence[Instance]) -> Self:
        for slot, instance in enumerate(instances):
            self.rules.check_instance(instance)
            self.queue_start(slot, Start(instance))
        self.run()
        return self

    @property
    def started(self) -> bool:
        return len(self._instances) == len(self.scenarios)

    def queue_steps(self, actions: ArrayLike, batched: bool = True) -> None:
        """Check `actions` before anything changes. Those of a single episode need not be `batched`."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        shape = (len(self.scenarios), *self.action_space.shape) if batched else self.action_space.shape
        try:
            array = np.asarray(actions)
        except ValueError:
            raise InputError(f"the action must be an array of shape {shape}") from None
        if array.shape != shape or array.dtype.kind not in "fiu":
            raise InputError(f"the action must be real with shape {shape}, got {array.dtype} with shape {array.shape}")
        if not np.isfinite(array).all():
            raise InputError("the action holds NaN or infinite values")
        if self.task_spec.pays_change:
            self._rewards_before = self.rewards
        self._queue_steps(array.reshape(len(self.scenarios), -1))

    def run(self, begun: Job | None = None) -> None:
        (begun or self.begin()).finish()
        if self._drawn is not None:
            self._values = self._drawn.measure(self._sent(), self.steps)

    def _value_and_penalty(self, objective: Any, shortfall: Any, slots: int | slice) -> tuple[Any, Any]:
        """Of the current designs in these `slots`, which have this objective and this shortfall.

        Calling `score_slot` would take longer than a step. So without a user's problem the rates come from the
        dynamics, and the tests show that they are the evaluator's.
        """
        if self._drawn is None and self.rules.problem is None:
            return objective, self.task.floor_penalty(shortfall)
        return self._values[slots], self._penalties[slots]

    @property
    def last_step(self) -> int:
        return min(self.rules.episode_steps, self.delivery.max_episode_steps or self.rules.episode_steps)

    @property
    def rewards(self) -> np.ndarray:
        """Those of the current designs, also where a step pays only their change."""
        totals = self.totals
        values, penalties = self._value_and_penalty(totals[:, OBJECTIVE], totals[:, SHORTFALL], slice(None))
        return self.task.reward(values, penalties, totals[:, DISTANCE])

    def seconds(self, slot: int) -> float:
        """The time at which the current design is scored."""
        return self.steps.item(slot) * self.rules.slot_seconds

    @property
    def _measure_key(self) -> str:
        """The name of the task's measure in `info`."""
        knowledge = self.task.knowledge
        return "net_goodput" if knowledge.pilots and knowledge.measure == "goodput" else knowledge.measure

    def outcome(self, slot: int) -> StepResult:
        objective, sum_rate, _, shortfall, distance = self.totals[slot].tolist()
        feasible, over = shortfall <= TOLERANCE, self.steps.item(slot) >= self.last_step
        value, penalty = map(float, self._value_and_penalty(objective, shortfall, slot))
        reward = self.task.reward(value, penalty, distance)
        info = {"sum_rate": sum_rate, "feasible": feasible, "shortfall": max(0.0, shortfall), "reward": reward}
        if not self.task.knowledge.is_exact:
            info[self._measure_key] = value
        if self.task_spec.over_time:
            price = self.task.move_cost * distance
            info |= {"shortfall_penalty": penalty, "distance_moved": distance, "move_penalty": price}
            info["seconds"] = self.seconds(slot)
        if over and not self.delivery.plain_info:  # a vector environment has moved on by the time that its caller looks
            info |= {"design": self.design(slot), "instance": self._instances[slot]}
        if not self.task_spec.pays_change:
            return StepResult(reward, False, over, info)
        change = reward - self._rewards_before.item(slot) if self.steps.item(slot) else 0.0
        timed_out = over and self.delivery.max_episode_steps is not None  # as Gymnasium's `TimeLimit` says too
        return StepResult(self.task_spec.pays_change * change, over, timed_out, info)

    def instance(self, slot: int) -> Instance:
        """With pilots, this is the estimate."""
        if slot not in self._instances:
            raise ResetNeeded("call reset() first")
        return self._instances[slot]

    def twin(self) -> Self:
        """A copy with a state of its own. It shares the scenarios, the threads and the channel file."""
        channels = (
            self._set_up,
            self._own_channels,
            self._channel_fingerprints,
            *self._instances.values(),
            *self._true_instances.values(),
        )
        spaces = (self.action_space, self.observation_space, self.observation_layout)
        return copy.deepcopy(self, {id(one): one for one in (self.scenarios, self.helpers, *channels, *spaces)})


def episodes_for(scenarios: Sequence[Scenario], rules: Rules, threads: int | None = 1, *supply: Any) -> Episodes:
    dynamics = rules.task_spec.dynamics if rules.problem is None else rules.task_spec.problem_dynamics
    return pkgutil.resolve_name(dynamics)(scenarios, rules, threads, *supply)


def open_episodes(
    count: int, env: str | None, scenarios: Sequence[object], arguments: Mapping[str, Any], threads: int | None
) -> Episodes:
    """From the arguments of an environment. Its `count` episodes take the `scenarios` in turn."""
    if not 1 <= len(scenarios) <= count:
        raise InputError(f"{count} environments cannot cover {len(scenarios)} scenarios")
    set_ups, source, delivery = parse_arguments(env, scenarios, arguments)
    chosen = [set_ups[slot % len(set_ups)].scenario for slot in range(count)]
    episodes = episodes_for(chosen, set_ups[0].rules, threads, set_ups[0], source, delivery)
    episodes.label_spaces()
    return episodes
