"""Policies that learn nothing. They run through the same environment, observation and budget as the agents."""

import dataclasses
import functools
import tomllib
from pathlib import Path
from typing import Any

from baselines.controls.base import Control, RandomWalk, Stay
from baselines.controls.gradient import FollowGradient
from baselines.controls.lookahead import Lookahead
from baselines.controls.probe import Probe

CONTROLS: dict[str, Control] = {
    "stay": Stay(),
    "random": RandomWalk(),
    "gradient": FollowGradient(),
    "gradient-slide": FollowGradient(softening=0.03, slide=True),
    "lookahead": Lookahead(),
    "probe": Probe(),
    "probe-map": Lookahead(refine=0.0),
}


@functools.cache
def _defaults() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("defaults.toml").read_text("utf-8"))


def default_control(method: str, env: str) -> Control:
    return dataclasses.replace(CONTROLS[method], **_defaults().get(env, {}).get(method, {}))
