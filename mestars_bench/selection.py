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

from mestars_env import ENV_ID, MULTIPATH_ID, InputError, Instance, Paths, Scenario
from mestars_env.env.rules import RULE_NAMES, Rules, as_scenario, for_file, rules_for, set_up
from mestars_env.errors import checked_count
from mestars_env.files.arrays import MAX_ENTRIES
from mestars_env.files.channel_set import exported_scenario, holds_paths, read_channels, resolve_channel_file
from mestars_env.scenario import MULTIPATH_FIELDS

DEFAULT_CHANNELS = 30
MAX_CHANNELS = 100_000
VALIDATION_CHANNELS = 32  # as many as choose an agent's checkpoint


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def check_entries(scenarios: Sequence[Scenario], channels: int) -> None:
    if channels * sum(one.n_elements * one.n_antennas for one in scenarios) > MAX_ENTRIES:
        raise InputError(f"{channels} channels of this size exceed the limit of {MAX_ENTRIES:,} entries")


@dataclass(frozen=True, eq=False)
class Selection:
    scenario: Scenario
    rules: Rules
    seed: int = 0
    channel_file: Path | None = None
    channel_options: Mapping[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def own_channels(self) -> Any:
        channels = read_channels(self.channel_file or "", self.scenario, **self.channel_options)
        self.rules.kind.check_instance(channels.instance(0, self.scenario, 0))
        return channels

    @property
    def file_digest(self) -> str | None:
        return None if self.channel_file is None else file_digest(resolve_channel_file(self.channel_file))

    def instances(self, count: int | None = None, first: int = 0) -> list[Instance]:
        """Test instances up to number `count`, which by default is 30 or all in the file."""
        if self.channel_file is None:
            indices = range(
                first, checked_count("channels", DEFAULT_CHANNELS if count is None else count, 1, MAX_CHANNELS + 1)
            )
            check_entries([self.scenario], len(indices))
            return [Instance.draw(self.scenario, self.seed, index=index) for index in indices]
        channels = self.own_channels
        count = checked_count("channels", len(channels) if count is None else count, 1, MAX_CHANNELS + 1)
        if count > len(channels) and not (channels.on_paths and channels.repeatable):
            raise InputError(f"{self.channel_file} holds {len(channels)} channels, but {count} are needed")
        return [channels.instance(index, self.scenario, self.seed) for index in range(first, count)]

    @functools.cached_property
    def validation(self) -> list[Instance]:
        """Channels for tuning. All of a file's are for testing, so these are always drawn.

        For a file of paths, their mean powers and Doppler spread are scaled to the file's.
        """
        drawn = [Instance.draw(self.scenario, index=index, split="validation") for index in range(VALIDATION_CHANNELS)]
        if self.channel_file is None or not self.own_channels.on_paths:
            return drawn
        model = self.instances(min(len(self.own_channels), 100))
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

    def held_out(self, count: int) -> tuple[list[Instance], int | None]:
        """Instances for a training curve, and how many of a file's first channels that leaves to train on.

        A single channel serves both, from other start layouts, and so is not held out.
        """
        if self.channel_file is None:
            return [Instance.draw(self.scenario, index=index, split="validation") for index in range(count)], None
        channels = self.own_channels
        if len(channels) == 1:
            layouts = [channels.instance(0, self.scenario, seed, "validation") for seed in range(count)]
            return list(dict.fromkeys(layouts)), 1
        if (kept := len(channels) - count) < 1:
            raise InputError(
                f"{self.channel_file} holds {len(channels)} channels, which leaves none to train on once "
                f"{count} are held out. Lower --validation-channels"
            )
        return [channels.instance(index, self.scenario, 0, "validation") for index in range(kept, len(channels))], kept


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


def select(
    env: str | None = None,
    scenario: Scenario | str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    channel_file: str | os.PathLike[str] | None = None,
    channel_options: Mapping[str, Any] | None = None,
    default: Scenario | None = None,
) -> Selection:
    """`scenario`, else the one stored with the channels, else `default`; then `settings`, which may name rules too."""
    path = None if channel_file is None else Path(channel_file)
    if channel_options and path is None:
        raise InputError(f"--{next(iter(channel_options)).replace('_', '-')} needs a --channel-file")
    base = as_scenario(scenario) or (path and exported_scenario(path)) or default
    on_paths, settings = path is not None and holds_paths(path), settings or {}
    if on_paths and base is not None and base.channel_model == "paper" and not set(settings) & set(MULTIPATH_FIELDS):
        # The instances bring their own paths, and their digests depend on the scenario as it was given.
        chosen = base.replace(**{name: value for name, value in settings.items() if name not in RULE_NAMES})
        rules = rules_for(env or MULTIPATH_ID, **{name: settings[name] for name in RULE_NAMES if name in settings})
        if not rules.kind.over_time:
            return Selection(chosen, rules, checked_count("seed", seed, 0), path, dict(channel_options or {}))
    if on_paths and env != ENV_ID and (env is None or scenario is None):
        base = for_file(env, base)
    chosen, rules = set_up(env, base, settings)
    return Selection(chosen, rules, checked_count("seed", seed, 0), path, dict(channel_options or {}))
