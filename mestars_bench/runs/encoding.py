"""Instances, designs and evaluations as plain values for JSON."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_env import Evaluation, Instance, Paths, Scenario
from mestars_env.design import AnyDesign, arrays_of, design_from
from mestars_env.instance import Matrices
from mestars_env.violations import Limit, Violation, from_message


def encode_array(array: np.ndarray) -> Any:
    return {"re": array.real.tolist(), "im": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()


def decode_array(value: Any) -> np.ndarray:
    return np.array(value["re"]) + 1j * np.array(value["im"]) if isinstance(value, dict) else np.array(value)


def encode_design(design: AnyDesign | None) -> dict[str, Any] | None:
    return None if design is None else {name: encode_array(array) for name, array in arrays_of(design).items()}


def decode_design(fields: dict[str, Any] | None) -> AnyDesign | None:
    return None if fields is None else design_from({name: decode_array(value) for name, value in fields.items()})


def pack_schedule(designs: Sequence[AnyDesign]) -> dict[str, Any]:
    """Each field for all slots, as little-endian doubles in Base64: half the size of digits, and far quicker."""
    each = list(map(arrays_of, designs))
    arrays = {name: np.array([one[name] for one in each]) for name in each[0]} if each else {}
    return {
        name: {"shape": array.shape, "type": (kind := "<c16" if np.iscomplexobj(array) else "<f8")}
        | {"data": base64.b64encode(array.astype(kind).tobytes()).decode()}
        for name, array in arrays.items()
    }


def unpack_schedule(packed: dict[str, Any]) -> tuple[AnyDesign, ...]:
    arrays = [
        np.frombuffer(base64.b64decode(one["data"]), one["type"]).reshape(one["shape"]) for one in packed.values()
    ]
    return tuple(design_from(dict(zip(packed, slot, strict=True))) for slot in zip(*arrays, strict=True))


def encode_instance(instance: Instance) -> dict[str, Any]:
    stored: dict[str, Any] = {"scenario": instance.scenario.to_dict()}
    for name in ("nlos", "direct", "direct_doppler_hz", "start_positions"):
        if (array := getattr(instance, name)) is not None:
            stored[name] = encode_array(array)
    if instance.paths is not None:
        stored["paths"] = {name: encode_array(array) for name, array in vars(instance.paths).items()}
    if instance.matrices is not None:
        stored["matrices"] = [encode_array(array) for array in instance.matrices]
    return stored


def decode_instance(stored: dict[str, Any]) -> Instance:
    optional = ("nlos", "direct", "direct_doppler_hz")
    nlos, direct, direct_doppler = (decode_array(stored[name]) if name in stored else None for name in optional)
    paths = (
        Paths(**{name: decode_array(value) for name, value in stored["paths"].items()}) if "paths" in stored else None
    )
    matrices = Matrices(*map(decode_array, stored["matrices"])) if "matrices" in stored else None
    layout = decode_array(stored["start_positions"])
    return Instance(Scenario(**stored["scenario"]), nlos, layout, paths, direct, matrices, direct_doppler)


def encode_violations(violations: Sequence[Violation]) -> list[list[Any]]:
    return [[one.limit.value, one.name, one.detail, one.size] for one in violations]


def decode_violations(stored: Sequence[str | list[Any]]) -> tuple[Violation, ...]:
    return tuple(from_message(one) if isinstance(one, str) else Violation(Limit(one[0]), *one[1:]) for one in stored)


def encode_evaluation(evaluation: Evaluation | None) -> dict[str, Any] | None:
    if evaluation is None:
        return None
    values = {name: np.asarray(value).tolist() for name, value in vars(evaluation).items()}
    return values | {"violations": encode_violations(evaluation.violations)}


def decode_evaluation(stored: dict[str, Any] | None) -> Evaluation | None:
    if stored is None:
        return None
    values: dict[str, Any] = dict(stored)
    values |= {name: np.array(stored[name], float) for name in ("user_rates", "common_rates", "private_rates")}
    values |= {"violations": decode_violations(stored["violations"]), "short_users": tuple(stored["short_users"])}
    return Evaluation(**values)
