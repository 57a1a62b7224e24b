"""Learning libraries save a model's spaces with it, so the spaces say what the model has trained on."""

import json
from typing import Any, NamedTuple

from gymnasium.spaces import Space


class Label(NamedTuple):
    env: str | None
    channel_fingerprints: frozenset[str]  # of a channel file's rows
    request: dict[str, Any]  # the "rules" and the "scenario" in plain values, as far as they are known

    @property
    def observe_gradient(self) -> bool | None:
        return self.request["rules"].get("observe_gradient", True) if self.request else None


def set_label(label: Label, *spaces: Space) -> None:
    fingerprints, request = " ".join(sorted(label.channel_fingerprints)), json.dumps(label.request)
    for space in spaces:
        vars(space).update(mestars_env=label.env, mestars_channels=fingerprints, mestars_request=request)


def label_of(*spaces: Space) -> Label:
    """A wrapper may have replaced some of the spaces, and earlier releases wrote less or nothing."""
    known = next((vars(space) for space in spaces if "mestars_env" in vars(space)), {})
    fingerprints = frozenset(known.get("mestars_channels", "").split())
    return Label(known.get("mestars_env"), fingerprints, json.loads(known.get("mestars_request", "{}")))
