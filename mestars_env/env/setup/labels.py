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
        if not self.request:
            return None
        return self.request["rules"].get("observe_gradient", True)


def set_label(label: Label, *spaces: Space) -> None:
    fingerprints = " ".join(sorted(label.channel_fingerprints))
    request = json.dumps(label.request)
    for space in spaces:
        vars(space).update(mestars_env=label.env, mestars_channels=fingerprints, mestars_request=request)


def label_of(*spaces: Space) -> Label:
    """Return the label on the first of the spaces that has one, or else an empty label.

    A wrapper may have replaced some of the spaces, and earlier releases wrote less or nothing.
    """
    labelled = [space for space in spaces if "mestars_env" in vars(space)]
    attributes = vars(labelled[0]) if labelled else {}
    return Label(
        env=attributes.get("mestars_env"),
        channel_fingerprints=frozenset(attributes.get("mestars_channels", "").split()),
        request=json.loads(attributes.get("mestars_request", "{}")),
    )
