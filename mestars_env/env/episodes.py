"""A batch of episodes on the compiled kernel, with no opinion on any environment API."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from mestars_env.channel import plane_waves
from mestars_env.design import Design
from mestars_env.env import kernel
from mestars_env.env.batches import copy_entry, put, stacked
from mestars_env.env.features import BOUND
from mestars_env.env.rules import Delivery, Rules, Source, as_scenario, warn_if_users_stand_still
from mestars_env.errors import InputError, check_names, checked_count
from mestars_env.evaluation import TOLERANCE
from mestars_env.files.marks import label_with_marks
from mestars_env.host.machine import usable_cores
from mestars_env.host.threads import Helpers, Job
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.tracker.gradients import blank_workspace
from mestars_env.tracker.link import Link, Point, blank_hops, design_of, link_of
from mestars_env.tracker.rates import best_shares
from mestars_env.tracker.tracking import first_starts, new_tracker

MAX_ENVS = 4096
RESTART_SLOTS = 16  # between the tracker's restarts where users move. A restart costs about as many steps


def _sizes(scenario: Scenario) -> str:
    return f"{scenario.n_elements} elements, {scenario.n_antennas} antennas and {scenario.n_users} users"


class Episodes:
    """One episode per scenario. Queue commands with `queue_start` and `queue_steps`, then `run` them.

    Without `common_stream` the tracker serves the users by SDMA. Without `observed`, observations stay zero.
    """

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        rules: Rules,
        source: Source | None = None,
        delivery: Delivery | None = None,
        threads: int | None = None,
        *,
        common_stream: bool = True,
        observed: bool = True,
    ) -> None:
        self.delivery, self._common_stream, self._observed = delivery or Delivery(), common_stream, observed
        self.scenarios, self.rules, self.source, self.kind = list(scenarios), rules, source or Source(), rules.kind
        if len(sizes := {_sizes(scenario) for scenario in scenarios}) > 1:
            raise InputError(f"environments in one batch must be the same size, got: {'; '.join(sorted(sizes))}")
        count, elements = len(scenarios), scenarios[0].n_elements
        self.action_space = Box(-1.0, 1.0, (2 * elements,), np.float32)
        self.observation_space = Box(-BOUND, BOUND, (self.kind.features.size(elements),), np.float32)
        self.observations = np.zeros((count, *self.observation_space.shape), np.float32)
        self.instances: list[Any] = [None] * count
        if threads is None:
            threads = usable_cores() if count > 1 else 1
        self.helpers = Helpers(min(count, checked_count("threads", threads)) - 1)
        self._own_channels = None
        if self.source.channel_file is not None:
            from mestars_env.files.channel_set import read_channels

            options = self.source.channel_options or {}
            self._own_channels = read_channels(self.source.channel_file, scenarios[0], **options)
            self._rows = self._own_channels.rows(self.source.split)
            label_with_marks(self.action_space, self._own_channels.marks(self._rows))
            self.kind.check_instance(self._own_channels.instance(0, scenarios[0], 0))
        self.slots: Any = None  # allocated by the first start
        self._senses: Any = None

    def set_scenario(self, slot: int, given: object) -> None:
        """For the episodes that start from now on."""
        scenario = self.kind.adopt(as_scenario(given))
        self.kind.check_scenario(scenario)
        if _sizes(scenario) != _sizes(self.scenarios[slot]):
            raise InputError(
                f"the scenario has {_sizes(scenario)}, but the environment was made for {_sizes(self.scenarios[slot])}"
            )
        if self.scenarios[slot].user_speed_mps:
            warn_if_users_stand_still(self.kind, scenario)
        self.scenarios[slot] = scenario

    @property
    def last_step(self) -> int:
        return min(self.rules.episode_steps, self.delivery.max_episode_steps or self.rules.episode_steps)

    def choose(self, slot: int, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> Instance:
        """The instance in `options`, else a random one from the channel file or the split's stream."""
        check_names("reset option", options or (), ["instance"])
        scenario, split = self.scenarios[slot], self.source.split or "train"
        if options:
            instance = options["instance"]
            if not isinstance(instance, Instance):
                raise InputError(f"options['instance'] must be an Instance, got {type(instance).__name__}")
            self.kind.check_instance(instance)
            if _sizes(instance.scenario) != _sizes(scenario):
                raise InputError(
                    f"the instance has {_sizes(instance.scenario)}, but the environment was made for {_sizes(scenario)}"
                )
            return instance
        seed = int(rng.bit_generator.random_raw())
        if self._own_channels is not None:
            return self._own_channels.instance(self._rows[seed % len(self._rows)], scenario, seed, split)
        return Instance.draw(scenario, seed, split=split)

    def _allocate(self, link: Link, drift: kernel.Drift, senses: Any) -> None:
        hops = blank_hops(link)
        users, elements = hops.outbound.shape
        positions, count = np.zeros((elements, 2)), len(self.instances)
        one = kernel.Slot(
            command=np.array([kernel.SKIP]),
            steps=np.array([0]),
            action=np.zeros(2 * elements),
            link=link,
            drift=drift,
            starts=first_starts(link, self._common_stream),
            hops=hops,
            tracker=new_tracker(link, positions),
            work=blank_workspace(hops),
            moves=positions,
            worths=np.zeros(elements),
            private_rates=np.zeros((2, users)),
            totals=np.zeros((2, 4)),
        )
        self.slots, self._senses = stacked(one, count), stacked(senses, count)

    def queue_start(self, slot: int, instance: Instance) -> None:
        link = link_of(instance)
        turns = 2 * np.pi * self.rules.slot_seconds * plane_waves(instance).outbound_doppler_hz
        drift, senses = kernel.Drift(link.waves.amplitudes, turns), self.kind.new_senses(link, self.kind.features)
        if self.slots is None:
            self._allocate(link, drift, senses)
        slots = self.slots
        self.slots = slots._replace(
            link=put(slots.link, slot, link),
            drift=put(slots.drift, slot, drift),
            starts=put(slots.starts, slot, first_starts(link, self._common_stream)),
        )
        self._senses = put(self._senses, slot, senses)
        self.positions[slot], slots.moves[slot] = instance.start_positions, 0
        slots.command[slot], slots.steps[slot] = kernel.START, 0
        self.instances[slot] = instance

    def queue_steps(self, actions: Any, shape: tuple[int, ...]) -> None:
        """Check `actions` against `shape` before anything changes."""
        if any(instance is None for instance in self.instances):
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
        self.slots.action[:] = array.reshape(self.slots.action.shape)
        self.slots.command.fill(kernel.STEP)

    def run(self, begun: Job | None = None) -> None:
        (begun or self.begin()).finish()
        self.slots.command.fill(kernel.SKIP)

    def begin(self) -> Job:
        """Let the helper threads start on the queued commands."""
        rules = self.rules
        settings = kernel.Settings(
            episode_steps=rules.episode_steps,
            max_step=rules.max_step_wavelengths,
            effort=rules.tracker_effort,
            move_cost=rules.move_cost,
            show_gradient=rules.observe_gradient,
        )

        def work(next_slot: np.ndarray) -> None:
            claimed = np.empty(len(self.instances), np.int64)
            count = kernel.advance(self.slots, settings, next_slot, claimed)
            if rules.tracker_restarts:
                for slot in filter(self._restart_is_due, claimed[:count].tolist()):
                    self._restart_tracker(slot)
            if self._observed:
                self.kind.observe(self.slots, self._senses, settings, claimed[:count], self.observations)

        return Job(work, self.helpers)

    def _restart_is_due(self, slot: int) -> bool:
        step = self.slots.steps.item(slot)
        return step == self.last_step or (self.kind.over_time and step > 0 and step % RESTART_SLOTS == 0)

    def _restart_tracker(self, slot: int) -> None:
        """Solve as a reset at this layout and time would, and go on from there if that is better."""
        here = dataclasses.replace(self.instances[slot].at(self.seconds(slot)), start_positions=self.positions[slot])
        fresh = Episodes([here.scenario], self.rules, common_stream=self._common_stream, observed=False)
        fresh.queue_start(0, here)
        fresh.run()
        fresh.slots.totals[0, :, kernel.DISTANCE] = self.distances[slot]
        if fresh._standing(0) > self._standing(slot):
            for name in ("tracker", "work", "worths", "private_rates", "totals"):
                copy_entry(getattr(self.slots, name), slot, getattr(fresh.slots, name), 0)

    def _standing(self, slot: int) -> tuple[bool, float]:
        sum_rate, _, shortfall, distance = self.slots.totals[slot, 0].tolist()
        return shortfall <= TOLERANCE, sum_rate - sum(self._penalties(shortfall, distance))

    @property
    def positions(self) -> np.ndarray:
        """(environments, N_S, 2), the live array."""
        if self.slots is None:
            raise ResetNeeded("call reset() first")
        return self.slots.tracker.state.positions

    @property
    def sum_rates(self) -> np.ndarray:
        return self.slots.totals[:, 0, kernel.SUM_RATE]

    @property
    def distances(self) -> np.ndarray:
        return self.slots.totals[:, 0, kernel.DISTANCE]

    @property
    def rewards(self) -> np.ndarray:
        penalty, price = self._penalties(self.slots.totals[:, 0, kernel.SHORTFALL], self.distances)
        return self.sum_rates - penalty - price

    def _penalties(self, shortfall: Any, distance: Any) -> tuple[Any, Any]:
        return self.rules.shortfall_penalty * abs(shortfall) * (shortfall > TOLERANCE), self.rules.move_cost * distance

    def seconds(self, slot: int) -> float:
        """The time at which the current design is scored."""
        return self.slots.steps.item(slot) * self.rules.slot_seconds

    def outcome(self, slot: int) -> tuple[float, bool, dict[str, Any]]:
        """The reward, whether the episode is over, and the info."""
        sum_rate, _, shortfall, distance = self.slots.totals[slot, 0].tolist()
        feasible, over = shortfall <= TOLERANCE, self.slots.steps.item(slot) >= self.last_step
        penalty, price = self._penalties(shortfall, distance)
        reward = sum_rate - penalty - price
        info = {"sum_rate": sum_rate, "feasible": feasible, "shortfall": shortfall if shortfall > 0 else 0.0}
        info["reward"] = reward
        if self.kind.over_time:
            info |= {"shortfall_penalty": penalty, "distance_moved": distance, "move_penalty": price}
            info["seconds"] = self.seconds(slot)
        if over and not self.delivery.plain_info:  # a vector environment has moved on by the time that its caller looks
            info |= {"design": self.design(slot), "instance": self.instances[slot]}
        return reward, over, info

    def instance(self, slot: int) -> Instance:
        if self.instances[slot] is None:
            raise ResetNeeded("call reset() first")
        return self.instances[slot]

    def design(self, slot: int) -> Design:
        scenario, slots = self.instance(slot).scenario, self.slots
        tuned, floors = slots.tracker.design, slots.link.service.floors[slot]
        shares = best_shares(slots.totals[slot, 0, kernel.COMMON_RATE], slots.private_rates[slot, 0], floors)
        return design_of(scenario, Point(self.positions[slot], tuned.surface[slot], tuned.precoders[slot]), shares)

    def twin(self) -> "Episodes":
        """A copy with a state of its own. It shares the scenarios, the threads and the channel file."""
        twin = copy.copy(self)
        twin.slots, twin._senses, twin.observations = copy.deepcopy((self.slots, self._senses, self.observations))
        twin.instances = list(self.instances)
        return twin

    def close(self) -> None:
        self.helpers.close()
