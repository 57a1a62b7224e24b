"""A stored solve as a picture's scene."""

import numpy as np

from mestars_bench.runs.rows import Row
from mestars_env.env.picture import Scene


def scene_of(row: Row) -> Scene:
    """Return the scene of the row's last design. That of an episode has the elements' trails and the rates too."""
    scored = row.scored
    assert scored.evaluation is not None
    verdict = None
    if row.task.problem:
        verdict = (scored.evaluation, scored.objective)
    scene = Scene(row.final, scored.designs[-1], verdict=verdict)

    timeline = row.task.timeline
    if not timeline.over_time:
        return scene
    trail = np.array([design.positions for design in scored.designs])
    if timeline.free_moves:  # its elements jump, and leave no trail
        trail = trail[-1:]
    times = timeline.slot_seconds * np.array(timeline.slots)
    rates = np.column_stack([times, scored.objectives, scored.rewards])
    return scene._replace(trail=trail, rates=rates, duration=times[-1])
