"""Learning libraries save a model's spaces with it, so the spaces say what the model has trained on."""

from typing import NamedTuple

from gymnasium.spaces import Space


class Label(NamedTuple):
    env: str | None
    channel_marks: frozenset[str]  # of a channel file's rows


def set_label(label: Label, *spaces: Space) -> None:
    for space in spaces:
        vars(space).update(mestars_env=label.env, mestars_channels=" ".join(sorted(label.channel_marks)))


def label_of(*spaces: Space) -> Label:
    """A wrapper may have replaced some of the spaces, and release 0.2 labelled none."""
    known = next((vars(space) for space in spaces if "mestars_env" in vars(space)), {})
    return Label(known.get("mestars_env"), frozenset(known.get("mestars_channels", "").split()))
