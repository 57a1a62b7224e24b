"""One JSON file for each row's score under a user's problem or with pilots, so that no code is needed to open a run."""

import math
from pathlib import Path

import numpy as np

from mestars_bench.runs.cells import Cell, scoring_task
from mestars_bench.runs.encoding import (
    decode_evaluation,
    decode_violations,
    encode_evaluation,
    encode_violations,
    pack_schedule,
    unpack_schedule,
)
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import fingerprint
from mestars_env import InputError
from mestars_env.files.storage import NewerFormatError, read_tagged, write_tagged
from mestars_env.scoring.score import Score

_NUMBERS = ("value", "worst", "measures")
_ARRAYS = ("sum_rates", "objectives", "rewards", "distances", "misses_floor")


class ScoreStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, cell: Cell) -> Path:
        return self.folder / f"{fingerprint(cell['key'], cell['rules'], cell['channel'])}.json"

    def put(self, cell: Cell, score: Score) -> None:
        content = {name: getattr(score, name) for name in _NUMBERS}
        content |= {name: getattr(score, name).tolist() for name in _ARRAYS}
        content["samples"] = {name: values.tolist() for name, values in score.samples.items()}
        content["violations"] = encode_violations(score.violations)
        content["designs"] = pack_schedule(score.designs)
        content["evaluation"] = encode_evaluation(score.evaluation)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_tagged("problem-score", self._path(cell), content)

    def get(self, cell: Cell, record: Record) -> Score | None:
        """A damaged score counts as absent, and is written anew when the run goes on."""
        task = scoring_task(cell, record)
        try:
            content = read_tagged("problem-score", self._path(cell))
            values = {name: content[name] for name in _NUMBERS}
            objective = task.objective(record.instance.scenario)
            # A measure that is newer than the file is not known.
            values["measures"] = {name: content["measures"].get(name, math.nan) for name in task.measures(objective)}
            values |= {name: np.array(content[name]) for name in _ARRAYS}
            return Score(
                task=task,
                objective=objective,
                samples={name: np.array(one, np.float32) for name, one in content["samples"].items()},
                violations=decode_violations(content["violations"]),
                designs=unpack_schedule(content["designs"]),
                evaluation=decode_evaluation(content["evaluation"]),
                **values,
            )
        except NewerFormatError:
            raise
        except (AttributeError, InputError, KeyError, TypeError, ValueError):
            return None
