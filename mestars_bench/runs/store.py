"""One JSON file per finished solve. It holds the instance and the design, and no score.

Under a user's problem it also holds an evaluation, by which a change in the problem's data is noticed.
"""

import dataclasses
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


@dataclass(frozen=True, eq=False)
class Record:
    """`resolved` is the final layout as `joint-fixed` solves it. A failed solve has an `error` and no design.

    Where users move, `schedule` has each slot's design, under the `rules`.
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
        """Those that are scored. A failed solve has none."""
        return self.schedule or (() if self.design is None else (self.design,))


def _format_of(record: Record) -> str:
    if record.evaluation is not None:
        return "problem-solve"
    if goes_beyond_paper(record.instance) or isinstance(record.design, NomaDesign):
        return "variant-solve"
    return "solve" if record.instance.paths is None else "path-solve"


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, key: str, record: Record) -> None:
        content = vars(record) | {
            "instance": encode_instance(record.instance),
            "schedule": pack_schedule(record.schedule),
            "design": encode_design(record.design),
            "resolved": encode_design(record.resolved),
            "evaluation": encode_evaluation(record.evaluation),
            "seconds": None if math.isnan(record.seconds) else record.seconds,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        write_tagged(_format_of(record), self.folder / f"{key}.json", content)

    def get(self, key: str, digest: str) -> Record | None:
        """The record for the instance with this digest. A damaged one counts as absent, and so is solved again."""
        try:
            content = read_tagged(
                ("solve", "path-solve", "variant-solve", "problem-solve"), self.folder / f"{key}.json"
            )
            content = {"schedule": {}, "rules": {}, "evaluation": None, **content}
            instance = decode_instance(content["instance"])
            values: dict[str, Any] = {entry.name: content[entry.name] for entry in dataclasses.fields(Record)} | {
                "instance": instance,
                "design": decode_design(content["design"]),
                "resolved": decode_design(content["resolved"]),
                "schedule": unpack_schedule(content["schedule"]),
                "evaluation": decode_evaluation(content["evaluation"]),
                "seconds": math.nan if content["seconds"] is None else content["seconds"],
            }
            for design in filter(None, (values["design"], values["resolved"], *values["schedule"])):
                check_shapes(instance.scenario, design)
            values["history"] = list(map(float, values["history"]))
        except NewerFormatError:
            raise
        except (InputError, KeyError, TypeError, ValueError):
            return None
        return Record(**values) if instance.digest == digest else None
