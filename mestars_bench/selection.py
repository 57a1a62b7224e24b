"""Which environment, scenario and channels a comparison uses."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mestars_bench.contestants.kinds import Contestant, Live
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

DEFAULT_CHANNELS = 30
MAX_CHANNELS = 100_000
VALIDATION_CHANNELS = 32
_VALIDATION_UNDER_PROBLEM = 8  # an episode then costs fifty times as much


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _entries(instance: Instance) -> int:
    if instance.paths is None:
        return instance.scenario.n_elements * instance.scenario.n_antennas
    return sum(array.size for array in vars(instance.paths).values())


def _check_total(entries: int, channels: int) -> None:
    if channels * entries > MAX_ENTRIES:
        raise InputError(f"{channels} channels of this size exceed the limit of {MAX_ENTRIES:,} entries")


def check_entries(scenarios: Sequence[Scenario], channels: int) -> None:
    """Refuse more drawn channels of each scenario than a run should hold in memory."""
    _check_total(sum(_entries(Instance.draw(one)) for one in scenarios), channels)


def refuse_pilots(rules: Rules, command: str) -> None:
    if rules.pilots is not None:
        raise InputError(
            f"{command} cannot take pilot_symbols, as another program would know the true channels. Call that program "
            "from a function, and enter the function in compare"
        )


@dataclass(frozen=True, eq=False)
class Selection:
    set_up: SetUp
    seed: int = 0
    file: ChannelFile | None = None
    split: Split | None = None  # by default the test stream, or all of a file
    given: tuple[Instance, ...] = ()  # a user's own test instances

    def refuse_drawn(self, command: str) -> None:
        if self.rules.has_errors:
            sizes = " and ".join(ERROR_SIZES)
            raise InputError(f"{sizes} only score finished designs, so {command} cannot take them")

    @property
    def scenario(self) -> Scenario:
        return self.set_up.scenario

    @property
    def rules(self) -> Rules:
        return self.set_up.rules

    @property
    def own_channels(self) -> ChannelSet:
        assert self.set_up.channels is not None
        return self.set_up.channels

    @functools.cached_property
    def file_digest(self) -> str | None:
        return None if self.file is None else "+".join(map(file_digest, self.file.paths))

    def source(self) -> dict[str, Any]:
        """Where the channels come from, for a run's settings."""
        if self.given:
            return {}
        if self.file is None:
            return {"seed": self.seed, "split": self.split or "test"}
        file = {"digest": self.file_digest, "options": self.file.given_options}
        return {"seed": self.seed, "split": self.split or "all", "channel_file": file}

    def check_rules_matter(self, contestants: Sequence[Contestant]) -> None:
        """Rules are for episodes, and where users stand still only policies play one."""
        policies, given = any(one.is_policy for one in contestants), self.set_up.given
        if self.rules.task_spec.over_time and contestants:
            warn_if_floors_are_cheap(self.scenario, self.rules, given)
            warn_of_idle(given, {} if policies else {"observe_gradient": "no policy takes part"})
        elif policies:
            warn_if_penalty_is_idle(self.rules, given)
        else:
            warn_of_idle(given, dict.fromkeys(EPISODE_RULES, "no episode is played"))

    @property
    def file_rows(self) -> range:
        return self.own_channels.rows(self.split)

    def instances(self, count: int | None = None, first: int = 0) -> list[Instance]:
        """Instances up to number `count`, which by default is 30 or all in the file's part, or all that are given."""
        if self.given:
            return list(self.given[first : checked_count("channels", count or len(self.given), 1, len(self.given))])
        if count is None:
            count = DEFAULT_CHANNELS if self.file is None else len(self.file_rows)
        count, stream = checked_count("channels", count, 1, MAX_CHANNELS + 1), self.split or "test"
        if self.file is None:
            check_entries([self.scenario], count - first)
            return [Instance.draw(self.scenario, self.seed, index=index, split=stream) for index in range(first, count)]
        channels, rows = self.own_channels, self.file_rows
        if count > len(rows) and not (channels.on_paths and channels.repeatable):
            part = f" in its {self.split} part" if self.split else ""
            raise InputError(f"{self.file.name} holds {len(rows)} channels{part}, but {count} are needed")
        _check_total(_entries(channels.instance(rows[0], self.scenario, self.seed)), count - first)
        indices = channels.indices(rows, count)[first:]
        return [channels.instance(index, self.scenario, self.seed, stream) for index in indices]

    def _validating(self, rows: Sequence[int], count: int) -> list[Instance]:
        channels = self.own_channels
        instances = (channels.instance(i, self.scenario, 0, "validation") for i in channels.indices(rows, count))
        return list(dict.fromkeys(instances))

    @property
    def validation_count(self) -> int:
        """The channels that tune a control, and as many choose an agent's checkpoint."""
        return VALIDATION_CHANNELS if self.rules.problem is None else _VALIDATION_UNDER_PROBLEM

    @functools.cached_property
    def validation(self) -> list[Instance]:
        """Channels for tuning. Beside a file's test part, they are those that an agent may use too. Others are drawn.

        For a user's own paths, the drawn ones have their mean powers and Doppler spread scaled to those.
        """
        if self.file is not None and self.split == "test":
            rows = [*self.own_channels.rows("validation"), *self.own_channels.rows("train")]
            return self._validating(rows, self.validation_count)
        drawn = [
            Instance.draw(self.scenario, index=index, split="validation") for index in range(self.validation_count)
        ]
        model = self.given[:100] or (self.instances(min(len(self.file_rows), 100)) if self.file else [])
        if not model or model[0].paths is None:
            return drawn
        moving = self.scenario.replace(channel_model="multipath", user_speed_mps=1.0)
        paths: list[Any] = [Instance.draw(moving, index=index, split="validation").paths for index in range(len(drawn))]
        ours, theirs = _sizes(paths), _sizes([instance.paths for instance in model])

        def scaled(one: Paths) -> Paths:
            return dataclasses.replace(one, **{name: getattr(one, name) * theirs[name] / ours[name] for name in ours})

        return [dataclasses.replace(one, nlos=None, paths=scaled(own)) for one, own in zip(drawn, paths, strict=True)]

    def held_out(self, count: int) -> list[Instance]:
        """Up to `count` instances for a training curve. A file that is too short to split serves for both."""
        if self.file is None:
            return [Instance.draw(self.scenario, index=index, split="validation") for index in range(count)]
        channels = self.own_channels
        return self._validating(channels.rows("validation" if channels.divisible else None), count)


def _sizes(lists: Sequence[Paths | None]) -> dict[str, np.ndarray]:
    """Root mean squares: of each hop's total gain, and of the Doppler shift by power."""
    totals: dict[str, list[np.ndarray]] = {"inbound_gains": [], "outbound_gains": [], "outbound_doppler_hz": []}
    for paths in filter(None, lists):
        powers = np.abs(paths.outbound_gains) ** 2
        totals["inbound_gains"].append(np.sum(np.abs(paths.inbound_gains) ** 2))
        totals["outbound_gains"].append(powers.sum(axis=1, keepdims=True))
        spread = np.average(paths.outbound_doppler_hz**2, axis=1, weights=powers, keepdims=True)
        totals["outbound_doppler_hz"].append(spread)
    return {name: np.sqrt(np.mean(values, axis=0)) for name, values in totals.items()}


def _shared_rules(rules: Rules) -> dict[str, Any]:
    """Hiding the gradient is one agent's own affair, and a score needs more draws than a reward."""
    return {name: value for name, value in rules.changes().items() if name not in ("observe_gradient", "draws")}


@dataclass(frozen=True)
class Request:
    """What a command or a function was told about the problem. `settings` are those that `resolve` takes."""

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

    def _with(self, **changes: Any) -> "Request":
        """A changed copy, which need not read the channel file again."""
        changed = dataclasses.replace(self, **changes)
        vars(changed)["file"] = self.file
        return changed

    def following(self, agents: Sequence[Contestant], env: str | None = None) -> "Request":
        """What the user leaves open follows the first agent, and for a live model its scenario and rules too."""
        env = env or self.env or next((found for one in agents if (found := one.own_env())), None)
        for one in agents if env is None else ():
            if isinstance(one, WrappedEntry) and one.model is not None:
                warnings.warn(
                    f"{one.label} does not show which environment it trained in, as its wrappers replace both "
                    "spaces. Give env=, and its rules, such as observe_gradient",
                    stacklevel=4,
                )
        live = {one.label: one.trained_in for one in agents if isinstance(one, Live) and one.trained_in}
        if not live:
            return self._with(env=env)
        first, (scenario, rules, source, _) = next(iter(live.items()))
        if source.channel_file is not None and self.channel_file is self.scenario is self.instances is None:
            raise InputError(
                f"{first} trains on {source.channel_file}. Give channel_file= for its test channels, "
                "or scenario= to draw them"
            )
        for label, own in live.items():
            changed = {name for name, _ in _shared_rules(own.rules).items() ^ _shared_rules(rules).items()}
            if differing := " and ".join(sorted(changed - set(self.settings))):
                message = f"{label} was trained with another {differing} than {first}, whose rules hold"
                warnings.warn(message, stacklevel=4)
        fits = env is not None and task_spec_named(env).has_task_of(rules.task_spec)
        return self._with(env=env, defaults=Defaults(scenario if fits else None, _shared_rules(rules)))

    def select(
        self, env: str | None = None, more: Mapping[str, Any] | None = None, varied: Collection[str] = ()
    ) -> Selection:
        """A study may bring its own `env` and `more` settings, of which some are `varied`."""
        settings = {**self.settings, **(more or {})}
        check_names("setting", plain_settings(settings), SETTING_NAMES)
        if self.instances is not None:
            return self._select_given(self.instances, settings)
        check_names("split", [] if self.split is None else [self.split], SPLITS)
        seed = checked_count("seed", self.seed, 0)
        set_up = resolve(env or self.env, self.scenario, settings, self.file, self.defaults, varied)
        set_up.check()
        channels, scenario = set_up.channels, set_up.scenario
        if seed and channels is not None and channels.instance(0, scenario, seed) == channels.instance(0, scenario, 0):
            warn_of_idle(["seed"], {"seed": "the file leaves nothing to draw"})
        return Selection(set_up, seed, self.file, self.split)

    def _select_given(self, instances: object, settings: Mapping[str, Any]) -> Selection:
        """A user's own instances, which must share their scenario, apart from the users' places."""
        given = {name: getattr(self, name) for name in ("scenario", "seed", "channel_file", "split")}
        given |= self.channel_options or {}
        if fixed := [*filter(given.get, given), *(name for name in settings if not is_rule(name))]:
            raise InputError(f"instances already fix the scenario and the channels, so {fixed[0]} cannot be given too")
        if not (isinstance(instances, Sequence) and instances and all(isinstance(one, Instance) for one in instances)):
            raise InputError("instances must be a list of one or more Instance objects")
        scenario, first = common_scenario(instances, "a comparison"), instances[0]
        env = self.env or (MOBILE_ID if scenario.user_speed_mps else static_task_spec(first).id)
        rules = checked_rules(env, with_inherited(settings, self.defaults.rules), lambda: first)
        rules.check_instance(first)
        if rules.pilots is not None:
            check_before_work(rules.pilots, first)
        return Selection(SetUp(scenario, rules, frozenset(settings)), given=tuple(instances))
