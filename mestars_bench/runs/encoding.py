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
    """Return nested lists, or for a complex array a dict with those of its real and imaginary parts."""
    if np.iscomplexobj(array):
        return {"re": array.real.tolist(), "im": array.imag.tolist()}
    return array.tolist()


def decode_array(stored: Any) -> np.ndarray:
    if isinstance(stored, dict):
        return np.array(stored["re"]) + 1j * np.array(stored["im"])
    return np.array(stored)


def _encode_arrays(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: encode_array(array) for name, array in arrays.items()}


def _decode_arrays(stored: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: decode_array(value) for name, value in stored.items()}


def encode_design(design: AnyDesign | None) -> dict[str, Any] | None:
    if design is None:
        return None
    return _encode_arrays(arrays_of(design))


def decode_design(stored: dict[str, Any] | None) -> AnyDesign | None:
    if stored is None:
        return None
    return design_from(_decode_arrays(stored))


def _pack_array(array: np.ndarray) -> dict[str, Any]:
    """Return the array as little-endian doubles in Base64, which is half the size of digits, and far quicker."""
    dtype = "<c16" if np.iscomplexobj(array) else "<f8"
    raw = array.astype(dtype).tobytes()
    return {"shape": array.shape, "type": dtype, "data": base64.b64encode(raw).decode()}


def _unpack_array(packed: dict[str, Any]) -> np.ndarray:
    raw = base64.b64decode(packed["data"])
    return np.frombuffer(raw, packed["type"]).reshape(packed["shape"])


def pack_schedule(designs: Sequence[AnyDesign]) -> dict[str, Any]:
    """Return one packed array for each field of the designs, with the slots along its first axis."""
    if not designs:
        return {}
    arrays_by_slot = [arrays_of(design) for design in designs]
    packed = {}
    for name in arrays_by_slot[0]:
        stacked = np.array([arrays[name] for arrays in arrays_by_slot])
        packed[name] = _pack_array(stacked)
    return packed


def unpack_schedule(packed: dict[str, Any]) -> tuple[AnyDesign, ...]:
    """Return the design of each slot."""
    stacked_fields = [_unpack_array(field) for field in packed.values()]
    designs = []
    for fields_in_slot in zip(*stacked_fields, strict=True):
        arrays = dict(zip(packed, fields_in_slot, strict=True))
        designs.append(design_from(arrays))
    return tuple(designs)


def encode_instance(instance: Instance) -> dict[str, Any]:
    stored: dict[str, Any] = {"scenario": instance.scenario.to_dict()}
    for name in ("nlos", "direct", "direct_doppler_hz", "start_positions"):
        array = getattr(instance, name)
        if array is not None:
            stored[name] = encode_array(array)
    if instance.paths is not None:
        stored["paths"] = _encode_arrays(vars(instance.paths))
    if instance.matrices is not None:
        stored["matrices"] = [encode_array(array) for array in instance.matrices]
    return stored


def decode_instance(stored: dict[str, Any]) -> Instance:
    def optional_array(name: str) -> np.ndarray | None:
        return decode_array(stored[name]) if name in stored else None

    paths = None
    if "paths" in stored:
        paths = Paths(**_decode_arrays(stored["paths"]))
    matrices = None
    if "matrices" in stored:
        matrices = Matrices(*map(decode_array, stored["matrices"]))
    return Instance(
        scenario=Scenario(**stored["scenario"]),
        nlos=optional_array("nlos"),
        start_positions=decode_array(stored["start_positions"]),
        paths=paths,
        direct=optional_array("direct"),
        matrices=matrices,
        direct_doppler_hz=optional_array("direct_doppler_hz"),
    )


def encode_violations(violations: Sequence[Violation]) -> list[list[Any]]:
    return [[violation.limit.value, violation.name, violation.detail, violation.size] for violation in violations]


def decode_violations(stored: Sequence[str | list[Any]]) -> tuple[Violation, ...]:
    violations = []
    for entry in stored:
        if isinstance(entry, str):  # an earlier format holds only the message
            violations.append(from_message(entry))
        else:
            limit, *other_fields = entry
            violations.append(Violation(Limit(limit), *other_fields))
    return tuple(violations)


def encode_evaluation(evaluation: Evaluation | None) -> dict[str, Any] | None:
    if evaluation is None:
        return None
    stored = {name: np.asarray(value).tolist() for name, value in vars(evaluation).items()}
    stored["violations"] = encode_violations(evaluation.violations)
    return stored


def decode_evaluation(stored: dict[str, Any] | None) -> Evaluation | None:
    if stored is None:
        return None
    fields = dict(stored)
    for name in ("user_rates", "common_rates", "private_rates"):
        fields[name] = np.array(stored[name], float)
    fields["violations"] = decode_violations(stored["violations"])
    fields["short_users"] = tuple(stored["short_users"])
    return Evaluation(**fields)
