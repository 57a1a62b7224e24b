"""The variables of an HDF5 file, such as MATLAB's v7.3. Each has the axes that the program that saved it shows."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mestars_env.files.formats.variable import MATLAB_NUMBERS, Variable, cell_suffix, field_suffix, typed_variable

_REFERENCES_PER_READ = 4096
_Members = Iterator[tuple[str, Variable]]


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """Return the file's top-level variables."""
    with h5py.File(path, "r") as file:
        return {name: _variable(path, node) for name, node in _children(file).items()}


def _variable(path: Path, node: h5py.HLObject) -> Variable:
    """Return the variable for a group or dataset. It keeps only a reference to the node, so the file can be closed."""
    matlab_class = _matlab_class(node)
    if "MATLAB_empty" in node.attrs:
        return Variable((0, 0), "empty")
    if "MATLAB_sparse" in node.attrs:
        return Variable((), "sparse")
    if isinstance(node, h5py.Group) and matlab_class in ("", "struct"):
        return _struct_variable(path, node)
    if "MATLAB_object_decode" in node.attrs or not isinstance(node, h5py.Dataset):
        return Variable((), matlab_class or "object")
    if not _holds_data(node):
        return Variable((), "stored elsewhere")

    shape = node.shape or ()
    if _is_column_major(node):
        shape = shape[::-1]
    if _holds_references(node):
        members = partial(_reopen_for_members, path, node.ref, _cell_members)
        return Variable(shape, "cell", members=members)
    load = partial(_load, path, node.ref)
    if not matlab_class or matlab_class in MATLAB_NUMBERS:
        return typed_variable(shape, node.dtype, load)
    return Variable(shape, matlab_class, load)


def _struct_variable(path: Path, group: h5py.Group) -> Variable:
    fields = _children(group)
    shape = (1, 1)
    if _is_struct_array(fields):
        first_field = next(iter(fields.values()))
        shape = first_field.shape[::-1]
    members = partial(_reopen_for_members, path, group.ref, _struct_members)
    return Variable(shape, "struct", members=members)


def _matlab_class(node: h5py.HLObject) -> str:
    """Return the class that MATLAB noted on the node, such as "double" or "cell", or "" if there is none."""
    name = node.attrs.get("MATLAB_class", b"")
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_column_major(node: h5py.HLObject) -> bool:
    """Return whether MATLAB or Octave saved the node. HDF5 then shows its axes in reverse."""
    if _matlab_class(node):
        return True
    return node.name.endswith("/value") and "OCTAVE_NEW_FORMAT" in node.parent.attrs


def _children(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """Return a group's nodes by name. Links are left out, since they can lead to other files."""
    children = {}
    for name in group:
        is_local = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if is_local and not name.startswith("#"):  # MATLAB keeps its own data in groups such as #refs#
            children[name] = group[name]
    return children


def _holds_data(node: h5py.HLObject) -> bool:
    """Return whether the node is a dataset whose data is in this file."""
    return isinstance(node, h5py.Dataset) and not node.external and not node.is_virtual


def _holds_references(node: h5py.HLObject) -> bool:
    return _holds_data(node) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _is_struct_array(fields: dict[str, h5py.HLObject]) -> bool:
    """Return whether each field is a table of references, as in a struct array. A cell is one too, but has a class."""
    if not fields:
        return False
    return all(_holds_references(node) and not _matlab_class(node) for node in fields.values())


def _referenced_nodes(table: h5py.Dataset) -> Iterator[h5py.HLObject]:
    """Yield the nodes that a table of references points to, in MATLAB's linear order."""
    *outer_shape, row_length = table.shape
    file = table.file
    for row_index in itertools.product(*map(range, outer_shape)):
        for start in range(0, row_length, _REFERENCES_PER_READ):
            columns = slice(start, start + _REFERENCES_PER_READ)
            for reference in table[(*row_index, columns)]:
                yield file[reference]


def _cell_members(path: Path, table: h5py.Dataset) -> _Members:
    for index, node in enumerate(_referenced_nodes(table)):
        yield cell_suffix(index), _variable(path, node)


def _struct_members(path: Path, group: h5py.Group) -> _Members:
    fields = _children(group)
    tables = list(fields.values())
    nodes_by_struct: Iterable[Iterable[h5py.HLObject]]
    if _is_struct_array(fields):
        n_structs = tables[0].size
        nodes_by_field = [_referenced_nodes(table) for table in tables]
        nodes_by_struct = zip(*nodes_by_field, strict=True)
    else:
        n_structs = 1
        nodes_by_struct = [fields.values()]

    for index, nodes in enumerate(nodes_by_struct):
        for field, node in zip(fields, nodes, strict=True):
            yield field_suffix(index, n_structs, field), _variable(path, node)


def _reopen_for_members(
    path: Path, reference: h5py.Reference, members_of: Callable[[Path, h5py.HLObject], _Members]
) -> _Members:
    with h5py.File(path, "r") as file:
        yield from members_of(path, file[reference])


def _load(path: Path, reference: h5py.Reference) -> Any:
    """Return a dataset's array, or its lines if it is MATLAB's text, which is stored as character codes."""
    with h5py.File(path, "r") as file:
        node = file[reference]
        array = np.asarray(node)
        if _is_column_major(node):
            array = array.T
        is_text = _matlab_class(node) == "char"
    if not is_text:
        return array
    return ["".join(map(chr, codes)) for codes in np.atleast_2d(array)]
