"""A study's rows, arranged on its grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mestars_bench.runs.folder import Row
from mestars_bench.studies.study import Study


class StudyResults:
    def __init__(self, described: Mapping[str, Any], rows: Sequence[Row]) -> None:
        self.study, self.panels = Study(**described["study"]), described["panels"]
        self.rows = [row for row in rows if row.cell["study"] == self.study.name]
        self._channels = {
            channel: place for place, channel in enumerate(sorted({row.cell["channel"] for row in self.rows}))
        }

    def table(self, group: str, value: Callable[[Row], Any] = lambda row: row.score) -> np.ndarray:
        """(series, x, channel, ...) values, averaged over an agent's training seeds."""
        series, xs = self.study.grid()
        rows = [row for row in self.rows if row.cell["group"] == group]
        values = np.array([value(row) for row in rows], float)
        table = np.zeros((len(series), len(xs), len(self._channels), *values.shape[1:]))
        for row, entry in zip(rows, values, strict=True):
            table[row.cell["series"], row.cell["x"], self._channels[row.cell["channel"]]] += entry
        return table / len({row.cell["method"] for row in rows})

    def histories(self, group: str, at_least: int = 0) -> np.ndarray:
        """(series, x, channel, round) scores. A run that has stopped keeps its last value."""
        length = max(at_least + 1, *(len(row.record.history) for row in self.rows))

        def padded(row: Row) -> np.ndarray:
            met = np.array(row.record.diagnostics.get("shortfalls", 0.0)) == 0
            scores = np.array(row.record.history or [row.score]) * met * row.feasible
            return np.pad(scores, (0, length - len(scores)), mode="edge")

        return self.table(group, padded)
