"""A stored solve as a picture's scene."""

import numpy as np

from mestars_bench.runs.rows import Row, quantity_in
from mestars_env.env.picture import Scene
from mestars_env.env.rules import rules_for


def slot_times(row: Row) -> np.ndarray:
    return rules_for(**row.record.rules).slot_seconds * np.arange(1, len(row.record.schedule) + 1)


def scene_of(row: Row) -> Scene:
    record = row.record
    assert record.design is not None
    if row.episode is None:
        verdict = (record.evaluation, quantity_in([row])) if record.evaluation else None
        return Scene(record.instance, record.design, verdict=verdict)
    times, trail = slot_times(row), np.array([design.positions for design in record.schedule])
    if record.diagnostics.get("free_moves"):  # its elements jump, and leave no trail
        trail = trail[-1:]
    rates = np.column_stack([times, row.episode.objectives, row.episode.rewards])
    return Scene(row.final, record.design, trail, rates, times[-1])
