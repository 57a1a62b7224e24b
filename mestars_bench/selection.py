"""Which environment, scenario and channels a comparison uses.

A `Request` holds what the user gave. Its `select` checks that and fills in the rest, which makes a `Selection`.
"""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.live import Live
from mestars_bench.contestants.wrapped import WrappedEntry
from mestars_env import MOBILE_ID, InputError, Instance, Paths, Scenario
from mestars_env.errors import check_names, checked_count
from mestars_env.estimation.estimate import check_before_work
from mestars_env.files.channels.channel_set import ChannelFile, ChannelSet, GivenFiles
from mestars_env.files.formats.arrays import MAX_ENTRIES
from mestars_env.instance import SPLITS, Split, common_scenario
from mestars_env.settings.effects import warn_if_floors_are_cheap, warn_if_penalty_is_idle, warn_of_idle
from mestars_env.settings.parts import is_rule, plain_settings
from mestars_env.settings.placeholder_geometry import GivenScenario
from mestars_env.settings.resolution import (
    SETTING_NAMES,
    Defaults,
    SetUp,
    checked_rules,
    open_file,
    resolve,
    with_inherited,
)
from mestars_env.tasks.rules import EPISODE_RULES, ERROR_SIZES, Rules
from mestars_env.tasks.specs import static_task_spec, task_spec_named

if TYPE_CHECKING:
    from agents.sb3.live import TrainedIn

DEFAULT_CHANNELS = 30
MAX_CHANNELS = 100_000
VALIDATION_CHANNELS = 32
_VALIDATION_UNDER_PROBLEM = 8  # an episode then costs fifty times as much
_SCALE_SAMPLES = 100  # the most of a user's path lists whose mean powers are measured
_CALLER_OF_COMPARE = 5  # a warning's stack level: past its function, `following`, `compare` and its decorator


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _n_entries(instance: Instance) -> int:
    """Return the number of array entries that the instance's channel takes in memory."""
    if instance.paths is None:
        return instance.scenario.n_elements * instance.scenario.n_antennas
    return sum(array.size for array in vars(instance.paths).values())


def _check_total_entries(entries_per_channel: int, channels: int) -> None:
    if channels * entries_per_channel > MAX_ENTRIES:
        raise InputError(f"{channels} channels of this size exceed the limit of {MAX_ENTRIES:,} entries")


def check_entries(scenarios: Sequence[Scenario], channels: int) -> None:
    """Refuse more drawn channels of each scenario than a run should hold in memory."""
    entries_per_channel = sum(_n_entries(Instance.draw(scenario)) for scenario in scenarios)
    _check_total_entries(entries_per_channel, channels)


def refuse_pilots(rules: Rules, command: str) -> None:
    if rules.pilots is not None:
        raise InputError(
            f"{command} cannot take pilot_symbols, as another program would know the true channels. Call that program "
            "from a function, and enter the function in compare"
        )


@dataclass(frozen=True, eq=False)
class Selection:
    """A checked scenario with its rules, and the source of its instances.

    Those are `user_instances` if there are any, else the channels of `file`, and else they are drawn.
    """

    set_up: SetUp
    seed: int = 0
    file: ChannelFile | None = None
    split: Split | None = None  # by default the test stream, or all of a file
    user_instances: tuple[Instance, ...] = ()

    @property
    def scenario(self) -> Scenario:
        return self.set_up.scenario

    @property
    def rules(self) -> Rules:
        return self.set_up.rules

    @property
    def file_channels(self) -> ChannelSet:
        """The channels that were read from `file`."""
        assert self.set_up.channels is not None
        return self.set_up.channels

    @property
    def file_rows(self) -> range:
        """The numbers of the file's channels that belong to `split`."""
        return self.file_channels.rows(self.split)

    @functools.cached_property
    def file_digest(self) -> str | None:
        if self.file is None:
            return None
        return "+".join(file_digest(path) for path in self.file.paths)

    def source(self) -> dict[str, Any]:
        """Return where the channels come from, for a run's settings."""
        if self.user_instances:
            return {}
        if self.file is None:
            return {"seed": self.seed, "split": self.split or "test"}
        file = {"digest": self.file_digest, "options": self.file.given_options}
        return {"seed": self.seed, "split": self.split or "all", "channel_file": file}

    def refuse_drawn_errors(self, command: str) -> None:
        if self.rules.has_errors:
            sizes = " and ".join(ERROR_SIZES)
            raise InputError(f"{sizes} only score finished designs, so {command} cannot take them")

    def warn_of_idle_rules(self, contestants: Sequence[Contestant]) -> None:
        """Warn of rules that the user gave, and that have no effect with these contestants.

        Rules are for episodes, and where users stand still only policies play one.
        """
        has_policy = any(contestant.is_policy for contestant in contestants)
        given_names = self.set_up.given
        if self.rules.task_spec.over_time and contestants:
            warn_if_floors_are_cheap(self.scenario, self.rules, given_names)
            if not has_policy:
                warn_of_idle(given_names, {"observe_gradient": "no policy takes part"})
        elif has_policy:
            warn_if_penalty_is_idle(self.rules, given_names)
        else:
            warn_of_idle(given_names, dict.fromkeys(EPISODE_RULES, "no episode is played"))

    def instances(self, count: int | None = None, first: int = 0) -> list[Instance]:
        """Return the test instances with the numbers from `first` to `count` - 1.

        By default, `count` is 30 for drawn channels, and otherwise all in the file's part, or all that the user gave.
        """
        if self.user_instances:
            available = len(self.user_instances)
            count = checked_count("channels", count or available, 1, available)
            return list(self.user_instances[first:count])

        if count is None:
            count = DEFAULT_CHANNELS if self.file is None else len(self.file_rows)
        count = checked_count("channels", count, 1, MAX_CHANNELS + 1)
        stream = self.split or "test"
        if self.file is not None:
            return self._instances_from_file(self.file, count, first, stream)
        check_entries([self.scenario], count - first)
        return [Instance.draw(self.scenario, self.seed, index=index, split=stream) for index in range(first, count)]

    def _instances_from_file(self, file: ChannelFile, count: int, first: int, stream: Split) -> list[Instance]:
        channels = self.file_channels
        rows = self.file_rows
        can_repeat_rows = channels.on_paths and channels.repeatable
        if count > len(rows) and not can_repeat_rows:
            part = f" in its {self.split} part" if self.split else ""
            raise InputError(f"{file.name} holds {len(rows)} channels{part}, but {count} are needed")
        example = channels.instance(rows[0], self.scenario, self.seed)
        _check_total_entries(_n_entries(example), count - first)
        indices = channels.indices(rows, count)[first:]
        return [channels.instance(index, self.scenario, self.seed, stream) for index in indices]

    @property
    def validation_count(self) -> int:
        """The number of channels that tune a control. As many choose an agent's checkpoint."""
        return VALIDATION_CHANNELS if self.rules.problem is None else _VALIDATION_UNDER_PROBLEM

    @functools.cached_property
    def validation(self) -> list[Instance]:
        """The instances on which methods are tuned.

        If the test is on a file's test part, they are from its other parts, which an agent may use too. Otherwise
        they are drawn. If the user gave path lists, the drawn ones are scaled to their mean powers and Doppler spread.
        """
        if self.file is not None and self.split == "test":
            rows = [*self.file_channels.rows("validation"), *self.file_channels.rows("train")]
            return self._validation_from_file(rows, self.validation_count)

        drawn = _drawn_validation(self.scenario, self.validation_count)
        examples = self._examples_of_user_channels()
        if not examples or examples[0].paths is None:
            return drawn
        return _with_paths_like(examples, drawn, self.scenario)

    def held_out(self, count: int) -> list[Instance]:
        """Return up to `count` instances for a training curve. A file that is too short to split serves for both."""
        if self.file is None:
            return _drawn_validation(self.scenario, count)
        channels = self.file_channels
        rows = channels.rows("validation" if channels.divisible else None)
        return self._validation_from_file(rows, count)

    def _validation_from_file(self, rows: Sequence[int], count: int) -> list[Instance]:
        """Return up to `count` distinct instances from these rows of the file."""
        channels = self.file_channels
        indices = channels.indices(rows, count)
        instances = [channels.instance(index, self.scenario, 0, "validation") for index in indices]
        return list(dict.fromkeys(instances))

    def _examples_of_user_channels(self) -> Sequence[Instance]:
        """Return the first test instances if they are the user's own or from a file, and none if they are drawn."""
        if self.user_instances:
            return self.user_instances[:_SCALE_SAMPLES]
        if self.file is not None:
            return self.instances(min(len(self.file_rows), _SCALE_SAMPLES))
        return []


def _drawn_validation(scenario: Scenario, count: int) -> list[Instance]:
    return [Instance.draw(scenario, index=index, split="validation") for index in range(count)]


def _with_paths_like(examples: Sequence[Instance], instances: Sequence[Instance], scenario: Scenario) -> list[Instance]:
    """Return the instances with drawn path lists, whose mean powers and Doppler spread are those of the examples."""
    # The users move, so that there are Doppler shifts to scale.
    moving = scenario.replace(channel_model="multipath", user_speed_mps=1.0)
    drawn_paths: list[Any] = [instance.paths for instance in _drawn_validation(moving, len(instances))]
    drawn_sizes = _rms_sizes(drawn_paths)
    wanted_sizes = _rms_sizes([example.paths for example in examples])

    scaled_instances = []
    for instance, paths in zip(instances, drawn_paths, strict=True):
        scaled_arrays = {name: getattr(paths, name) * wanted_sizes[name] / drawn_sizes[name] for name in drawn_sizes}
        scaled_paths = dataclasses.replace(paths, **scaled_arrays)
        scaled_instances.append(dataclasses.replace(instance, nlos=None, paths=scaled_paths))
    return scaled_instances


def _rms_sizes(path_lists: Sequence[Paths | None]) -> dict[str, np.ndarray]:
    """Return root mean squares over the path lists, by the field of `Paths` that each one scales.

    They are of each hop's total gain, and of the Doppler shift weighted by power. The outbound ones are (K, 1).
    """
    inbound_powers = []
    outbound_powers = []
    squared_dopplers = []
    for paths in path_lists:
        if paths is None:
            continue
        inbound_path_powers = np.abs(paths.inbound_gains) ** 2
        outbound_path_powers = np.abs(paths.outbound_gains) ** 2
        squared_doppler = np.average(paths.outbound_doppler_hz**2, axis=1, weights=outbound_path_powers, keepdims=True)
        inbound_powers.append(np.sum(inbound_path_powers))
        outbound_powers.append(outbound_path_powers.sum(axis=1, keepdims=True))
        squared_dopplers.append(squared_doppler)
    return {
        "inbound_gains": np.sqrt(np.mean(inbound_powers, axis=0)),
        "outbound_gains": np.sqrt(np.mean(outbound_powers, axis=0)),
        "outbound_doppler_hz": np.sqrt(np.mean(squared_dopplers, axis=0)),
    }


@dataclass(frozen=True)
class Request:
    """What the user gave a command or a function about the task. `settings` are those that `resolve` takes."""

    env: str | None = None
    scenario: GivenScenario = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    channel_file: GivenFiles | None = None
    channel_options: Mapping[str, Any] | None = None
    split: Split | None = None
    instances: Sequence[Instance] | None = None
    defaults: Defaults = field(default_factory=Defaults)

    @functools.cached_property
    def file(self) -> ChannelFile | None:
        return open_file(self.channel_file, self.channel_options)

    def _replace(self, **changes: Any) -> "Request":
        """Return a changed copy, which need not read the channel file again."""
        changed = dataclasses.replace(self, **changes)
        vars(changed)["file"] = self.file  # fills the cached property
        return changed

    def following(self, agents: Sequence[Contestant], env: str | None = None) -> "Request":
        """Return a copy in which what the user leaves open follows the first agent.

        That is its environment, and for a live model its scenario and rules too.
        """
        env = env or self.env or _first_env_of(agents)
        if env is None:
            _warn_of_unknown_envs(agents)

        live_models = {
            agent.label: agent.trained_in for agent in agents if isinstance(agent, Live) and agent.trained_in
        }
        if not live_models:
            return self._replace(env=env)

        first_label = next(iter(live_models))
        first = live_models[first_label]
        names_test_channels = self.channel_file is not None or self.scenario is not None or self.instances is not None
        if first.source.channel_file is not None and not names_test_channels:
            raise InputError(
                f"{first_label} trains on {first.source.channel_file}. Give channel_file= for its test channels, "
                "or scenario= to draw them"
            )
        self._warn_of_other_rules(live_models, first_label)

        has_same_task = env is not None and task_spec_named(env).has_task_of(first.rules.task_spec)
        scenario = first.scenario if has_same_task else None
        return self._replace(env=env, defaults=Defaults(scenario, _shared_rules(first.rules)))

    def _warn_of_other_rules(self, live_models: Mapping[str, "TrainedIn"], first_label: str) -> None:
        """Warn of each model that trained under other rules than the first, unless the user has set those."""
        first_rules = _shared_rules(live_models[first_label].rules)
        for label, trained_in in live_models.items():
            unmatched_items = _shared_rules(trained_in.rules).items() ^ first_rules.items()
            differing = {name for name, _ in unmatched_items if name not in self.settings}
            if differing:
                names = " and ".join(sorted(differing))
                message = f"{label} was trained with another {names} than {first_label}, whose rules hold"
                warnings.warn(message, stacklevel=_CALLER_OF_COMPARE)

    def select(
        self, env: str | None = None, more: Mapping[str, Any] | None = None, varied: Collection[str] = ()
    ) -> Selection:
        """Check the request, fill in what it leaves open, and return the selection.

        A study may bring its own `env` and `more` settings, of which some are `varied`.
        """
        settings = {**self.settings, **(more or {})}
        check_names("setting", plain_settings(settings), SETTING_NAMES)
        if self.instances is not None:
            return self._select_user_instances(self.instances, settings)

        if self.split is not None:
            check_names("split", [self.split], SPLITS)
        seed = checked_count("seed", self.seed, 0)
        set_up = resolve(env or self.env, self.scenario, settings, self.file, self.defaults, varied)
        set_up.check()
        if seed and _ignores_seed(set_up, seed):
            warn_of_idle(["seed"], {"seed": "the file leaves nothing to draw"})
        return Selection(set_up, seed, self.file, self.split)

    def _select_user_instances(self, instances: Sequence[Instance], settings: Mapping[str, Any]) -> Selection:
        """Return the selection of a user's own instances. They must share their scenario, but for the users' places."""
        self._refuse_what_instances_fix(settings)
        if not _is_list_of_instances(instances):
            raise InputError("instances must be a list of one or more Instance objects")

        scenario = common_scenario(instances, "a comparison")
        first = instances[0]
        env = self.env
        if not env:
            env = MOBILE_ID if scenario.user_speed_mps else static_task_spec(first).id
        rules = checked_rules(env, with_inherited(settings, self.defaults.rules), lambda: first)
        rules.check_instance(first)
        if rules.pilots is not None:
            check_before_work(rules.pilots, first)
        set_up = SetUp(scenario, rules, given=frozenset(settings))
        return Selection(set_up, user_instances=tuple(instances))

    def _refuse_what_instances_fix(self, settings: Mapping[str, Any]) -> None:
        """Refuse every choice of scenario or channels. Beside a user's own instances, only rules may be given."""
        choices = {
            "scenario": self.scenario,
            "seed": self.seed,
            "channel_file": self.channel_file,
            "split": self.split,
            **(self.channel_options or {}),
        }
        refused = [name for name, value in choices.items() if value]
        refused += [name for name in settings if not is_rule(name)]
        if refused:
            raise InputError(
                f"instances already fix the scenario and the channels, so {refused[0]} cannot be given too"
            )


def _is_list_of_instances(value: object) -> bool:
    if not isinstance(value, Sequence) or not value:
        return False
    return all(isinstance(item, Instance) for item in value)


def _first_env_of(agents: Sequence[Contestant]) -> str | None:
    """Return the environment of the first agent that is tied to one, or None."""
    for agent in agents:
        env = agent.trained_env()
        if env:
            return env
    return None


def _warn_of_unknown_envs(agents: Sequence[Contestant]) -> None:
    for agent in agents:
        if isinstance(agent, WrappedEntry) and agent.model is not None:
            warnings.warn(
                f"{agent.label} does not show which environment it trained in, as its wrappers replace both "
                "spaces. Give env=, and its rules, such as observe_gradient",
                stacklevel=_CALLER_OF_COMPARE,
            )


def _shared_rules(rules: Rules) -> dict[str, Any]:
    """Return those of a model's training rules that a comparison takes over.

    Hiding the gradient concerns only that one agent, and a score needs more draws than a reward.
    """
    return {name: value for name, value in rules.changes().items() if name not in ("observe_gradient", "draws")}


def _ignores_seed(set_up: SetUp, seed: int) -> bool:
    """Return whether the channels come from a file that gives the same instance with this seed as with 0."""
    if set_up.channels is None:
        return False
    with_seed = set_up.channels.instance(0, set_up.scenario, seed)
    without_seed = set_up.channels.instance(0, set_up.scenario, 0)
    return with_seed == without_seed
