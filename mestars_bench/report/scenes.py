"""A stored solve as a picture's scene."""

import numpy as np

from mestars_bench.runs.rows import Row
from mestars_env.env.picture import Scene


def slot_times(row: Row) -> np.ndarray:
    timeline = row.task.timeline
    return timeline.slot_seconds * np.array(timeline.slots)


def scene_of(row: Row) -> Scene:
    scored = row.scored
    assert scored.evaluation is not None
    verdict = (scored.evaluation, scored.objective) if row.task.problem else None
    scene = Scene(row.final, scored.designs[-1], verdict=verdict)
    if not row.task.timeline.over_time:
        return scene
    times, trail = slot_times(row), np.array([design.positions for design in scored.designs])
    if row.task.timeline.free_moves:  # its elements jump, and leave no trail
        trail = trail[-1:]
    rates = np.column_stack([times, scored.objectives, scored.rewards])
    return scene._replace(trail=trail, rates=rates, duration=times[-1])
