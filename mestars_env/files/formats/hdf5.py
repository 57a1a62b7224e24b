"""The variables of an HDF5 file, such as MATLAB's v7.3. Each has the axes that the program that saved it shows."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mestars_env.files.formats.variable import MATLAB_NUMBERS, Variable, cell_suffix, field_suffix, typed_variable

_REFERENCES_PER_READ = 4096
_Members = Iterator[tuple[str, Variable]]


def _label(node: h5py.HLObject) -> str:
    label = node.attrs.get("MATLAB_class", b"")
    return label.decode() if isinstance(label, bytes) else str(label)


def _is_column_major(node: h5py.HLObject) -> bool:
    """MATLAB and Octave label what they save, and HDF5 shows their axes in reverse."""
    if _label(node):
        return True
    return node.name.endswith("/value") and "OCTAVE_NEW_FORMAT" in node.parent.attrs


def _children(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """Links are left out, since they can lead to other files."""
    local = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in local if not name.startswith("#")}


def _holds_data(node: h5py.HLObject) -> bool:
    return isinstance(node, h5py.Dataset) and not node.external and not node.is_virtual


def _holds_references(node: h5py.HLObject) -> bool:
    return _holds_data(node) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _is_struct_array(fields: dict[str, h5py.HLObject]) -> bool:
    """Each field of a struct array is a table of references. A cell is one too, but has a class."""
    return bool(fields) and all(_holds_references(node) and not _label(node) for node in fields.values())


def _targets(table: h5py.Dataset) -> Iterator[h5py.HLObject]:
    """What the references point to, in MATLAB's linear order."""
    *outer, length = table.shape
    file = table.file
    for row in itertools.product(*map(range, outer)):
        for start in range(0, length, _REFERENCES_PER_READ):
            yield from (file[reference] for reference in table[(*row, slice(start, start + _REFERENCES_PER_READ))])


def _cells(path: Path, table: h5py.Dataset) -> _Members:
    for index, node in enumerate(_targets(table)):
        yield cell_suffix(index), _variable(path, node)


def _fields(path: Path, group: h5py.Group) -> _Members:
    fields = _children(group)
    count, elements = 1, iter([tuple(fields.values())])
    if _is_struct_array(fields):
        count, elements = next(iter(fields.values())).size, zip(*map(_targets, fields.values()), strict=True)
    for index, nodes in enumerate(elements):
        for field, node in zip(fields, nodes, strict=True):
            yield field_suffix(index, count, field), _variable(path, node)


def _members(path: Path, reference: h5py.Reference, walk: Callable[[Path, h5py.HLObject], _Members]) -> _Members:
    with h5py.File(path, "r") as file:
        yield from walk(path, file[reference])


def _load(path: Path, reference: h5py.Reference) -> Any:
    with h5py.File(path, "r") as file:
        node = file[reference]
        array = np.asarray(node).T if _is_column_major(node) else np.asarray(node)
        is_text = _label(node) == "char"
    return ["".join(map(chr, row)) for row in np.atleast_2d(array)] if is_text else array


def _variable(path: Path, node: h5py.HLObject) -> Variable:
    label = _label(node)
    if "MATLAB_empty" in node.attrs:
        return Variable((0, 0), "empty")
    if "MATLAB_sparse" in node.attrs:
        return Variable((), "sparse")
    if isinstance(node, h5py.Group) and label in ("", "struct"):
        fields = _children(node)
        shape = next(iter(fields.values())).shape[::-1] if _is_struct_array(fields) else (1, 1)
        return Variable(shape, "struct", members=partial(_members, path, node.ref, _fields))
    if "MATLAB_object_decode" in node.attrs:
        return Variable((), label or "object")
    if not _holds_data(node):
        return Variable((), "stored elsewhere" if isinstance(node, h5py.Dataset) else label or "object")
    shape, load = node.shape or (), partial(_load, path, node.ref)
    if _is_column_major(node):
        shape = shape[::-1]
    if _holds_references(node):
        return Variable(shape, "cell", members=partial(_members, path, node.ref, _cells))
    return typed_variable(shape, node.dtype, load) if label in ("", *MATLAB_NUMBERS) else Variable(shape, label, load)


def hdf5_variables(path: Path) -> dict[str, Variable]:
    with h5py.File(path, "r") as file:
        return {name: _variable(path, node) for name, node in _children(file).items()}
