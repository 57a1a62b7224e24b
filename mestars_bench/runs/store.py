"""One JSON file per finished solve. It holds the instance and the design, and no score.

Only under a user's problem is the evaluation stored too, so that the run opens without the problem's code.
"""

import base64
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mestars_env import Evaluation, InputError, Instance, NomaDesign, Paths, Scenario
from mestars_env.design import AnyDesign, arrays_of, design_from
from mestars_env.evaluation import check_shapes
from mestars_env.files.storage import NewerFormatError, read_marked, write_marked
from mestars_env.instance import Matrices, goes_beyond_paper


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


def _encode(array: np.ndarray) -> Any:
    return {"re": array.real.tolist(), "im": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()


def _decode(value: Any) -> np.ndarray:
    return np.array(value["re"]) + 1j * np.array(value["im"]) if isinstance(value, dict) else np.array(value)


def _encode_design(design: AnyDesign | None) -> dict[str, Any] | None:
    return None if design is None else {name: _encode(array) for name, array in arrays_of(design).items()}


def _decode_design(fields: dict[str, Any] | None) -> AnyDesign | None:
    return None if fields is None else design_from({name: _decode(value) for name, value in fields.items()})


def _pack_schedule(designs: Sequence[AnyDesign]) -> dict[str, Any]:
    """Each field for all slots, as little-endian doubles in Base64: half the size of digits, and far quicker."""
    each = list(map(arrays_of, designs))
    arrays = {name: np.array([one[name] for one in each]) for name in each[0]} if each else {}
    return {
        name: {"shape": array.shape, "type": (kind := "<c16" if np.iscomplexobj(array) else "<f8")}
        | {"data": base64.b64encode(array.astype(kind).tobytes()).decode()}
        for name, array in arrays.items()
    }


def _unpack_schedule(packed: dict[str, Any]) -> tuple[AnyDesign, ...]:
    arrays = [
        np.frombuffer(base64.b64decode(one["data"]), one["type"]).reshape(one["shape"]) for one in packed.values()
    ]
    return tuple(design_from(dict(zip(packed, slot, strict=True))) for slot in zip(*arrays, strict=True))


def _encode_instance(instance: Instance) -> dict[str, Any]:
    stored: dict[str, Any] = {"scenario": instance.scenario.to_dict()}
    for name in ("nlos", "direct", "start_positions"):
        if (array := getattr(instance, name)) is not None:
            stored[name] = _encode(array)
    if instance.paths is not None:
        stored["paths"] = {name: _encode(array) for name, array in vars(instance.paths).items()}
    if instance.matrices is not None:
        stored["matrices"] = [_encode(array) for array in instance.matrices]
    return stored


def _decode_instance(stored: dict[str, Any]) -> Instance:
    nlos, direct = (_decode(stored[name]) if name in stored else None for name in ("nlos", "direct"))
    paths = Paths(**{name: _decode(value) for name, value in stored["paths"].items()}) if "paths" in stored else None
    matrices = Matrices(*map(_decode, stored["matrices"])) if "matrices" in stored else None
    return Instance(Scenario(**stored["scenario"]), nlos, _decode(stored["start_positions"]), paths, direct, matrices)


def _encode_evaluation(score: Evaluation | None) -> dict[str, Any] | None:
    return None if score is None else {name: np.asarray(value).tolist() for name, value in vars(score).items()}


def _decode_evaluation(stored: dict[str, Any] | None) -> Evaluation | None:
    if stored is None:
        return None
    rates = {name: np.array(stored[name], float) for name in ("user_rates", "common_rates", "private_rates")}
    values: dict[str, Any] = stored | rates | {name: tuple(stored[name]) for name in ("violations", "short_users")}
    return Evaluation(**values)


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
            "instance": _encode_instance(record.instance),
            "schedule": _pack_schedule(record.schedule),
            "design": _encode_design(record.design),
            "resolved": _encode_design(record.resolved),
            "evaluation": _encode_evaluation(record.evaluation),
            "seconds": None if math.isnan(record.seconds) else record.seconds,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        write_marked(_format_of(record), self.folder / f"{key}.json", content)

    def get(self, key: str, digest: str) -> Record | None:
        """The record for the instance with this digest. A damaged one counts as absent, and so is solved again."""
        try:
            content = read_marked(
                ("solve", "path-solve", "variant-solve", "problem-solve"), self.folder / f"{key}.json"
            )
            content = {"schedule": {}, "rules": {}, "evaluation": None, **content}
            instance = _decode_instance(content["instance"])
            values: dict[str, Any] = {entry.name: content[entry.name] for entry in dataclasses.fields(Record)} | {
                "instance": instance,
                "design": _decode_design(content["design"]),
                "resolved": _decode_design(content["resolved"]),
                "schedule": _unpack_schedule(content["schedule"]),
                "evaluation": _decode_evaluation(content["evaluation"]),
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
