"""Which environment, scenario and channels a comparison uses."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mestars_env import ENV_ID, MOBILE_ID, MULTIPATH_ID, InputError, Instance, Paths, Scenario
from mestars_env.env.arguments import as_scenario, for_file, set_up
from mestars_env.env.kinds import static_kind
from mestars_env.env.rules import RULE_NAMES, Rules, rules_for
from mestars_env.errors import check_names, checked_count
from mestars_env.files.arrays import MAX_ENTRIES
from mestars_env.files.channel_set import (
    ChannelSet,
    exported_scenario,
    holds_paths,
    read_channels,
    resolve_channel_file,
)
from mestars_env.instance import SPLITS, Split, common_scenario
from mestars_env.scenario import MULTIPATH_FIELDS

DEFAULT_CHANNELS = 30
MAX_CHANNELS = 100_000
VALIDATION_CHANNELS = 32  # as many as choose an agent's checkpoint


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


@dataclass(frozen=True, eq=False)
class Selection:
    scenario: Scenario
    rules: Rules
    seed: int = 0
    channel_file: Path | None = None
    channel_options: Mapping[str, Any] = field(default_factory=dict)
    split: Split | None = None  # by default the test stream, or all of a file
    given: tuple[Instance, ...] = ()  # a user's own test instances

    @functools.cached_property
    def own_channels(self) -> ChannelSet:
        channels = read_channels(self.channel_file or "", self.scenario, **self.channel_options)
        self.rules.kind.check_instance(channels.instance(0, self.scenario, 0))
        return channels

    @property
    def file_digest(self) -> str | None:
        return None if self.channel_file is None else file_digest(resolve_channel_file(self.channel_file))

    @property
    def file_rows(self) -> range:
        return self.own_channels.rows(self.split)

    def instances(self, count: int | None = None, first: int = 0) -> list[Instance]:
        """Instances up to number `count`, which by default is 30 or all in the file's part, or all that are given."""
        if self.given:
            return list(self.given[first : checked_count("channels", count or len(self.given), 1, len(self.given))])
        if count is None:
            count = DEFAULT_CHANNELS if self.channel_file is None else len(self.file_rows)
        count, stream = checked_count("channels", count, 1, MAX_CHANNELS + 1), self.split or "test"
        if self.channel_file is None:
            check_entries([self.scenario], count - first)
            return [Instance.draw(self.scenario, self.seed, index=index, split=stream) for index in range(first, count)]
        channels, rows = self.own_channels, self.file_rows
        if count > len(rows) and not (channels.on_paths and channels.repeatable):
            part = f" in its {self.split} part" if self.split else ""
            raise InputError(f"{self.channel_file} holds {len(rows)} channels{part}, but {count} are needed")
        _check_total(_entries(channels.instance(rows[0], self.scenario, self.seed)), count - first)
        indices = channels.indices(rows, count)[first:]
        return [channels.instance(index, self.scenario, self.seed, stream) for index in indices]

    def _validating(self, rows: Sequence[int], count: int) -> list[Instance]:
        channels = self.own_channels
        instances = (channels.instance(i, self.scenario, 0, "validation") for i in channels.indices(rows, count))
        return list(dict.fromkeys(instances))

    @functools.cached_property
    def validation(self) -> list[Instance]:
        """Channels for tuning. Beside a file's test part, they are those that an agent may use too. Others are drawn.

        For a user's own paths, the drawn ones have their mean powers and Doppler spread scaled to those.
        """
        if self.channel_file is not None and self.split == "test":
            rows = [*self.own_channels.rows("validation"), *self.own_channels.rows("train")]
            return self._validating(rows, VALIDATION_CHANNELS)
        drawn = [Instance.draw(self.scenario, index=index, split="validation") for index in range(VALIDATION_CHANNELS)]
        model = self.given[:100] or (self.instances(min(len(self.file_rows), 100)) if self.channel_file else [])
        if not model or model[0].paths is None:
            return drawn
        moving = self.scenario.replace(channel_model="multipath", user_speed_mps=1.0)
        paths: list[Any] = [Instance.draw(moving, index=index, split="validation").paths for index in range(len(drawn))]
        ours, theirs = _sizes(paths), _sizes([instance.paths for instance in model])
        return [
            dataclasses.replace(
                instance,
                nlos=None,
                paths=dataclasses.replace(
                    one, **{name: getattr(one, name) * theirs[name] / ours[name] for name in ours}
                ),
            )
            for instance, one in zip(drawn, paths, strict=True)
        ]

    def held_out(self, count: int) -> list[Instance]:
        """Up to `count` instances for a training curve. A file that is too short to split serves for both."""
        if self.channel_file is None:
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


def select_given(instances: object, env: str | None, rules: Mapping[str, Any]) -> Selection:
    """A user's own instances, which must share their scenario, apart from the users' places."""
    if not isinstance(instances, Sequence) or not instances or not all(isinstance(one, Instance) for one in instances):
        raise InputError("instances must be a list of one or more Instance objects")
    scenario, first = common_scenario(instances, "a comparison"), instances[0]
    if env is None:
        env = MOBILE_ID if scenario.user_speed_mps else static_kind(first).id
    chosen = rules_for(env, **rules)
    chosen.kind.check_instance(first)
    return Selection(scenario, chosen, given=tuple(instances))


def select(
    env: str | None = None,
    scenario: Scenario | str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    channel_file: str | os.PathLike[str] | None = None,
    channel_options: Mapping[str, Any] | None = None,
    default: Scenario | None = None,
    split: Split | None = None,
) -> Selection:
    """`scenario`, else the one stored with the channels, else `default`; then `settings`, which may name rules too."""
    path = None if channel_file is None else Path(channel_file)
    if channel_options and path is None:
        raise InputError(f"--{next(iter(channel_options)).replace('_', '-')} needs a --channel-file")
    check_names("split", [] if split is None else [split], SPLITS)
    channels = checked_count("seed", seed, 0), path, dict(channel_options or {}), split
    base = as_scenario(scenario) or (path and exported_scenario(path)) or default
    on_paths, settings = path is not None and holds_paths(path), settings or {}
    if on_paths and base is not None and base.channel_model == "paper" and not set(settings) & set(MULTIPATH_FIELDS):
        # The instances bring their own paths, and their digests depend on the scenario as it was given.
        chosen = base.replace(**{name: value for name, value in settings.items() if name not in RULE_NAMES})
        rules = rules_for(env or MULTIPATH_ID, **{name: settings[name] for name in RULE_NAMES if name in settings})
        if not rules.kind.over_time:
            return Selection(chosen, rules, *channels)
    if on_paths and env != ENV_ID and (env is None or scenario is None):
        base = for_file(env, base)
    chosen, rules = set_up(env, base, settings)
    return Selection(chosen, rules, *channels)
