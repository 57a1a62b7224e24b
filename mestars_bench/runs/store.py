"""One JSON file per finished solve. It holds the instance and the design, and no score."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mestars_env import Design, InputError, Instance, Scenario, TimeDivisionDesign
from mestars_env.design import AnyDesign
from mestars_env.files.storage import NewerFormatError, read_marked, write_marked


@dataclass(frozen=True, eq=False)
class Record:
    """`resolved` is the final layout as `joint-fixed` solves it. A failed solve has an `error` and no design."""

    instance: Instance
    design: AnyDesign | None = None
    resolved: AnyDesign | None = None
    history: list[float] = field(default_factory=list)
    seconds: float = math.nan
    stop_reason: str = "failed"
    diagnostics: dict[str, Any] = field(default_factory=dict)
    error: str | None = None


def _encode(array: np.ndarray) -> Any:
    return {"re": array.real.tolist(), "im": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()


def _decode(value: Any) -> np.ndarray:
    return np.array(value["re"]) + 1j * np.array(value["im"]) if isinstance(value, dict) else np.array(value)


def _encode_design(design: AnyDesign | None) -> dict[str, Any] | None:
    return None if design is None else {name: _encode(array) for name, array in vars(design).items()}


def _decode_design(fields: dict[str, Any] | None) -> AnyDesign | None:
    if fields is None:
        return None
    kind: Any = TimeDivisionDesign if "time_shares" in fields else Design
    return kind(**{name: _decode(value) for name, value in fields.items()})


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, key: str, record: Record) -> None:
        instance = record.instance
        content = vars(record) | {
            "instance": {
                "scenario": instance.scenario.to_dict(),
                "nlos": _encode(instance.nlos),
                "start_positions": _encode(instance.start_positions),
            },
            "design": _encode_design(record.design),
            "resolved": _encode_design(record.resolved),
            "seconds": None if math.isnan(record.seconds) else record.seconds,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        write_marked("solve", self.folder / f"{key}.json", content)

    def get(self, key: str, digest: str) -> Record | None:
        """The record for the instance with this digest. A damaged one counts as absent, and so is solved again."""
        try:
            content = read_marked("solve", self.folder / f"{key}.json")
            stored = content["instance"]
            instance = Instance(
                Scenario(**stored["scenario"]), _decode(stored["nlos"]), _decode(stored["start_positions"])
            )
            values: dict[str, Any] = {entry.name: content[entry.name] for entry in dataclasses.fields(Record)} | {
                "instance": instance,
                "design": _decode_design(content["design"]),
                "resolved": _decode_design(content["resolved"]),
                "seconds": math.nan if content["seconds"] is None else content["seconds"],
            }
        except NewerFormatError:
            raise
        except (InputError, KeyError, TypeError, ValueError):
            return None
        return Record(**values) if instance.digest == digest else None
