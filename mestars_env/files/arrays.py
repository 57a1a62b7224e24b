"""Named arrays in .npy, .npz and MATLAB files. Shapes are read before any data, and nothing is unpickled."""

import io
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from mestars_env.errors import InputError, check_names
from mestars_env.files.storage import check_version, write_bytes

MAX_ENTRIES = 50_000_000
_MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]  # as the program that saved it shows it
    kind: str  # "number", "char", or the name of a type that cannot be read
    load: Callable[[], Any]


class ArrayFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with self._reading():
            with self.path.open("rb") as file:
                head = file.read(520)
            if head.startswith(b"\x93NUMPY"):
                self.variables = {self.path.stem: _npy_variable(lambda: self.path.open("rb"))}
            elif head.startswith(b"PK"):
                self.variables = _npz_variables(self.path)
            elif b"\x89HDF" in (head[:4], head[512:516]):
                self.variables = _hdf_variables(self.path)
            elif head.startswith(b"MATLAB"):
                self.variables = _mat_variables(self.path)
            else:
                raise InputError(f"{path} is not a .npy, .npz or MATLAB .mat file (in Octave, save with -v7)")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        except Exception as error:  # the three libraries raise a dozen types on damaged input
            raise InputError(f"{self.path} is truncated or damaged: {error}") from None

    def problem(self, message: str) -> InputError:
        """An error that also lists what the file holds."""
        listed = [
            f"{name} ({'×'.join(map(str, v.shape)) or 'scalar'}{'' if v.kind == 'number' else ', ' + v.kind})"
            for name, v in list(self.variables.items())[:40]
        ]
        return InputError(f"{self.path}: {message}. The file holds: {', '.join(listed) or 'nothing'}")

    def _load(self, name: str, kind: str) -> np.ndarray:
        if name not in self.variables:
            raise self.problem(f"there is no variable {name!r}")
        variable = self.variables[name]
        if variable.kind != kind:
            raise self.problem(f"{name} is not a plain {kind} array; cells, structs and pickled objects are not read")
        if math.prod(variable.shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.path}: {name} has shape {variable.shape}, over the limit of {MAX_ENTRIES:,} entries"
            )
        with self._reading():
            return np.asarray(variable.load())

    def numbers(self, name: str) -> np.ndarray:
        array = self._load(name, "number")
        if parts := _complex_fields(array.dtype):
            return array[parts[0]] + 1j * array[parts[1]]
        return array

    def lines(self, name: str) -> list[str]:
        return [str(line).strip() for line in self._load(name, "char").ravel()]

    def has_mark(self, kind: str) -> bool:
        """Whether this project wrote the file. A newer format version is refused."""
        mark = self.variables.get("format")
        if mark is None or mark.kind != "char" or self.lines("format") != [f"mestars-{kind}"]:
            return False
        version = self.numbers("format_version")
        check_version(kind, version.item() if version.size == 1 else version, self.path)
        return True


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    return next((pair for pair in _PART_NAMES if set(dtype.names or ()) == set(pair)), None)


def _kind(dtype: np.dtype) -> str:
    if dtype.hasobject:
        return "pickled object"
    if dtype.kind in "iufc" or (_complex_fields(dtype) and dtype.itemsize <= 16):
        return "number"
    return "char" if dtype.kind == "U" and dtype.itemsize <= 2**20 else str(dtype)


def _npy_variable(open_stream: Callable[[], Any]) -> Variable:
    npy = np.lib.format
    with open_stream() as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def load() -> np.ndarray:
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Variable(shape, _kind(dtype), load)


def _npz_variables(path: Path) -> dict[str, Variable]:
    def member(name: str) -> Variable:
        @contextmanager
        def open_stream() -> Iterator[IO[bytes]]:
            with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
                yield stream

        return _npy_variable(open_stream)

    with zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy"): member(name) for name in archive.namelist() if name.endswith(".npy")}


def _mat_variables(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Variable:
        kind = "number" if kind in _MATLAB_NUMBERS else kind
        return Variable(shape, kind, lambda: loadmat(path, variable_names=[name])[name])

    listed = whosmat(path)
    if listed and listed[-1][2] in _MATLAB_NUMBERS and math.prod(listed[-1][1]) <= MAX_ENTRIES:
        variable(*listed[-1]).load()  # listing alone does not notice a file that ends early
    return {entry[0]: variable(*entry) for entry in listed}


def _hdf_variables(path: Path) -> dict[str, Variable]:
    """MATLAB v7.3. HDF5 shows MATLAB's axes in reverse."""
    import h5py

    def variable(name: str, node: Any) -> Variable:
        label = node.attrs.get("MATLAB_class", b"")
        label = label.decode() if isinstance(label, bytes) else str(label)
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or "MATLAB_empty" in node.attrs:
            return Variable((), "empty" if "MATLAB_empty" in node.attrs else "struct", tuple)

        def load() -> Any:
            with h5py.File(path, "r") as file:
                array = np.asarray(file[name]).T
            return ["".join(map(chr, row)) for row in np.atleast_2d(array)] if label == "char" else array

        return Variable((node.shape or ())[::-1], _kind(node.dtype) if label in {"", *_MATLAB_NUMBERS} else label, load)

    with h5py.File(path, "r") as file:
        local = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        return {name: variable(name, file[name]) for name in local if not name.startswith("#")}


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    check_names("file type", [path.suffix.lower()], (".npz", ".mat"))
    buffer = io.BytesIO()
    if path.suffix.lower() == ".npz":
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
    else:
        from scipy.io import savemat

        savemat(buffer, arrays, do_compression=True, oned_as="column")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, buffer.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
