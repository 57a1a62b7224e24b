"""One JSON file for each row's score under a user's problem or with pilots, so that no code is needed to open a run."""

import math
from pathlib import Path
from typing import Any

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
from mestars_env.scoring.task import ScoringTask

_FORMAT = "problem-score"


class ScoreStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, cell: Cell) -> Path:
        name = fingerprint(cell["key"], cell["rules"], cell["channel"])
        return self.folder / f"{name}.json"

    def put(self, cell: Cell, score: Score) -> None:
        content = _encode_score(score)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_tagged(_FORMAT, self._path(cell), content)

    def get(self, cell: Cell, record: Record) -> Score | None:
        """Return the cell's score, or None. A damaged one counts as absent, and is written anew as the run goes on."""
        task = scoring_task(cell, record)
        try:
            content = read_tagged(_FORMAT, self._path(cell))
            return _decode_score(content, task, record)
        except NewerFormatError:
            raise
        except (AttributeError, InputError, KeyError, TypeError, ValueError):
            return None


def _encode_score(score: Score) -> dict[str, Any]:
    return {
        "value": score.value,
        "worst": score.worst,
        "measures": score.measures,
        "sum_rates": score.sum_rates.tolist(),
        "objectives": score.objectives.tolist(),
        "rewards": score.rewards.tolist(),
        "distances": score.distances.tolist(),
        "misses_floor": score.misses_floor.tolist(),
        "samples": {name: values.tolist() for name, values in score.samples.items()},
        "violations": encode_violations(score.violations),
        "designs": pack_schedule(score.designs),
        "evaluation": encode_evaluation(score.evaluation),
    }


def _decode_score(content: dict[str, Any], task: ScoringTask, record: Record) -> Score:
    objective = task.objective(record.instance.scenario)
    stored_measures = content["measures"]
    # A measure that is newer than the file is not known.
    measures = {name: stored_measures.get(name, math.nan) for name in task.measures(objective)}
    samples = {name: np.array(values, np.float32) for name, values in content["samples"].items()}
    return Score(
        task=task,
        objective=objective,
        value=content["value"],
        worst=content["worst"],
        measures=measures,
        sum_rates=np.array(content["sum_rates"]),
        objectives=np.array(content["objectives"]),
        rewards=np.array(content["rewards"]),
        distances=np.array(content["distances"]),
        misses_floor=np.array(content["misses_floor"]),
        samples=samples,
        violations=decode_violations(content["violations"]),
        designs=unpack_schedule(content["designs"]),
        evaluation=decode_evaluation(content["evaluation"]),
    )
