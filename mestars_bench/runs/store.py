"""One JSON file per finished solve. It holds the instance and the design, and no score.

Under a user's problem it also holds an evaluation, by which a change in the problem's data is noticed.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mestars_bench.runs.encoding import (
    decode_design,
    decode_evaluation,
    decode_instance,
    encode_design,
    encode_evaluation,
    encode_instance,
    pack_schedule,
    unpack_schedule,
)
from mestars_env import Evaluation, InputError, Instance, NomaDesign
from mestars_env.design import AnyDesign
from mestars_env.files.storage import NewerFormatError, read_tagged, write_tagged
from mestars_env.instance import goes_beyond_paper
from mestars_env.scoring.evaluation import check_shapes

_FORMATS = ("solve", "path-solve", "variant-solve", "problem-solve")


@dataclass(frozen=True, eq=False)
class Record:
    """A finished solve. A failed one has an `error` and no design.

    `resolved` is the final layout as `joint-fixed` solves it. Where users move, `schedule` has each slot's design,
    under the `rules`. The names of the fields are the keys of the stored file.
    """

    instance: Instance
    design: AnyDesign | None = None
    resolved: AnyDesign | None = None
    history: list[float] = field(default_factory=list)
    seconds: float = math.nan
    stop_reason: str = "failed"
    diagnostics: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    schedule: tuple[AnyDesign, ...] = ()
    rules: dict[str, Any] = field(default_factory=dict)
    evaluation: Evaluation | None = None

    @property
    def designs(self) -> tuple[AnyDesign, ...]:
        """The designs that are scored. A failed solve has none."""
        if self.schedule:
            return self.schedule
        return () if self.design is None else (self.design,)


class Store:
    """A folder of records, each under its task's key."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, key: str, record: Record) -> None:
        content = _encode_record(record)
        self.folder.mkdir(parents=True, exist_ok=True)
        write_tagged(_format_of(record), self.folder / f"{key}.json", content)

    def get(self, key: str, digest: str) -> Record | None:
        """Return the record under this key, or None if there is none for the instance with this digest.

        A damaged record counts as absent, and so is solved again.
        """
        try:
            content = read_tagged(_FORMATS, self.folder / f"{key}.json")
            record = _decode_record(content)
            _check_designs(record)
        except NewerFormatError:
            raise
        except (InputError, KeyError, TypeError, ValueError):
            return None
        return record if record.instance.digest == digest else None


def _format_of(record: Record) -> str:
    """Return the record's format tag. Content that an earlier release would misread has a format of its own."""
    if record.evaluation is not None:
        return "problem-solve"
    if goes_beyond_paper(record.instance) or isinstance(record.design, NomaDesign):
        return "variant-solve"
    if record.instance.paths is not None:
        return "path-solve"
    return "solve"


def _encode_record(record: Record) -> dict[str, Any]:
    return vars(record) | {
        "instance": encode_instance(record.instance),
        "schedule": pack_schedule(record.schedule),
        "design": encode_design(record.design),
        "resolved": encode_design(record.resolved),
        "evaluation": encode_evaluation(record.evaluation),
        "seconds": None if math.isnan(record.seconds) else record.seconds,
    }


def _decode_record(content: dict[str, Any]) -> Record:
    """Return the record in a file's content. Earlier formats lack the schedule, the rules and the evaluation."""
    return Record(
        instance=decode_instance(content["instance"]),
        design=decode_design(content["design"]),
        resolved=decode_design(content["resolved"]),
        history=[float(value) for value in content["history"]],
        seconds=math.nan if content["seconds"] is None else content["seconds"],
        stop_reason=content["stop_reason"],
        diagnostics=content["diagnostics"],
        error=content["error"],
        schedule=unpack_schedule(content.get("schedule", {})),
        rules=content.get("rules", {}),
        evaluation=decode_evaluation(content.get("evaluation")),
    )


def _check_designs(record: Record) -> None:
    """Refuse a record whose designs do not have the shapes of its scenario."""
    for design in (record.design, record.resolved, *record.schedule):
        if design is not None:
            check_shapes(record.instance.scenario, design)
