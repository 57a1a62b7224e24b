"""Named arrays in .npy, .npz, MATLAB and HDF5 files. Shapes are read before any data, and nothing is unpickled."""

import errno
import io
import itertools
import math
import os
import re
import warnings
import zipfile
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from mestars_env.errors import InputError, check_names
from mestars_env.files.formats.matlab_v5 import v5_variables
from mestars_env.files.formats.variable import Variable, complex_fields, typed_variable
from mestars_env.files.storage import check_version, write_bytes

MAX_ENTRIES = 50_000_000
MAX_MEMBERS = 10_000  # listed for each struct or cell
_SHOWN, _SHOWN_ALIKE = 40, 3
_SUBSCRIPT = re.compile(r"([({]\d{1,12}(?:,\d{1,12})*[)}])")
_OLD_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")


class ArrayFile:
    """`plain` has the top-level variables. `variables` adds their members, named as in MATLAB: S.H, S(2).H, A{2}."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.partly_listed: list[str] = []  # filled when `variables` is first read
        with self._reading():
            with self.path.open("rb") as file:
                head = file.read(520)
            if head.startswith(b"\x93NUMPY"):
                self.plain = {self.path.stem: _npy_variable(lambda: self.path.open("rb"))}
            elif head.startswith(b"PK"):
                self.plain = _npz_variables(self.path)
            elif b"\x89HDF" in (head[:4], head[512:516]):
                self.plain = _hdf_variables(self.path)
            elif head.startswith(b"MATLAB"):
                self.plain = v5_variables(self.path)
            elif _OLD_TORCH_MAGIC in head[:32]:
                raise _torch_file(self.path)
            else:
                raise InputError(f"{path} is not a .npy, .npz, HDF5 or MATLAB .mat file (in Octave, save with -v7)")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # the libraries raise a dozen types on damaged input
            raise InputError(_failure(self.path, error)) from None

    @cached_property
    def variables(self) -> dict[str, Variable]:
        found = dict(self.plain)
        for name, variable in self.plain.items():
            try:
                with self._reading():
                    members = list(itertools.islice(_members(name, variable), MAX_MEMBERS + 1))
            except InputError as error:  # the other variables may be all that is needed
                warnings.warn(f"{error}. The members of {name} are skipped", stacklevel=2)
                found[name] = Variable(variable.shape, f"truncated or damaged {variable.kind}")
                continue
            if len(members) > MAX_MEMBERS:
                self.partly_listed.append(name)
            found |= {key: member for key, member in members[:MAX_MEMBERS] if key not in found}
        return found

    @cached_property
    def spellings(self) -> dict[str, list[str]]:
        """The names of the variables, by their lower case."""
        found: dict[str, list[str]] = {}
        for name in self.variables:
            found.setdefault(name.lower(), []).append(name)
        return found

    def listed_name(self, name: str) -> str:
        """The key in `variables` for another way to index a member, such as A{1, 2} for A{2} or S(1).H for S.H."""
        if not isinstance(name, str):
            raise InputError(f"a variable's name must be text, got {name!r}")
        if name in self.plain:
            return name
        listed, *rest = _SUBSCRIPT.split(name.replace(" ", "").strip("/").replace("/", "."))  # HDF5 writes S/H
        for subscript, fields in zip(rest[::2], rest[1::2], strict=True):
            if listed not in self.variables:
                return name
            parent, indices = self.variables[listed], [int(index) - 1 for index in subscript[1:-1].split(",")]
            size = math.prod(parent.shape)
            try:
                index = np.ravel_multi_index(indices, parent.shape if len(indices) > 1 else (size,), order="F")
            except ValueError:
                return name
            is_lone_struct = parent.kind == "struct" and size == 1
            listed += fields if is_lone_struct else f"{subscript[0]}{index + 1}{subscript[-1]}{fields}"
        return listed if listed in self.variables else name

    def problem(self, message: str) -> InputError:
        """An error that also lists what the file holds."""
        listed: list[str] = []
        alike: Counter[str] = Counter()
        for name, variable in self.variables.items():
            pattern = _SUBSCRIPT.sub("()", name) + str(variable.shape)
            alike[pattern] += 1
            if alike[pattern] <= _SHOWN_ALIKE and len(listed) < _SHOWN:
                notes = ["×".join(map(str, variable.shape)), "" if variable.kind == "number" else variable.kind]
                listed.append(f"{name} ({', '.join(filter(None, notes)) or 'scalar'})")
        if hidden := len(self.variables) - len(listed):
            listed.append(f"and {hidden:,} more")
        limits = "".join(f". Only the first {MAX_MEMBERS:,} members of {name} are read" for name in self.partly_listed)
        return InputError(f"{self.path}: {message}. The file holds: {', '.join(listed) or 'nothing'}{limits}")

    def _load(self, name: str, kind: str) -> np.ndarray:
        variable = self.plain.get(name) or self.variables.get(self.listed_name(name))
        if variable is None:
            raise self.problem(f"there is no variable {name!r}")
        if variable.kind in ("struct", "cell"):
            raise self.problem(f"{name} is a {variable.kind}. Name one of its members")
        if variable.kind != kind:
            raise self.problem(f"{name} is not a plain {kind} array, and its type ({variable.kind}) is not read")
        if math.prod(variable.shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.path}: {name} has shape {variable.shape}, over the limit of {MAX_ENTRIES:,} entries"
            )
        with self._reading():
            return np.asarray(variable.load())

    def numbers(self, name: str) -> np.ndarray:
        array = self._load(name, "number")
        if parts := complex_fields(array.dtype):
            return array[parts[0]] + 1j * array[parts[1]]
        return array

    def lines(self, name: str) -> list[str]:
        return [str(line).strip() for line in self._load(name, "char").ravel()]

    def has_format_tag(self, *kinds: str) -> bool:
        """Whether this project wrote the file, in one of these formats. A newer version is refused."""
        mark = self.plain.get("format")
        written = self.lines("format") if mark is not None and mark.kind == "char" else None
        for kind in kinds:
            if written == [f"mestars-{kind}"]:
                version = self.numbers("format_version")
                check_version(kind, version.item() if version.size == 1 else version, self.path)
                return True
        return False


def _members(name: str, variable: Variable) -> Iterator[tuple[str, Variable]]:
    """Outer members come first, so that a long cell cannot crowd out the fields beside it."""
    waiting = deque([(name, variable)])
    while waiting:
        name, variable = waiting.popleft()
        for suffix, member in variable.members():
            waiting.append((name + suffix, member))
            yield waiting[-1]


def _failure(path: Path, error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"cannot read {path}: there is not enough memory"
    if isinstance(error, OSError):
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            return f"cannot read {path}: its file system has no locks. Set HDF5_USE_FILE_LOCKING=FALSE"
        if isinstance(error, BlockingIOError) or re.search("unable to lock|already open for write", str(error)):
            return f"{path} is locked by a program that has it open for writing. Close it there, or read a copy"
        if error.errno and error.errno != errno.EINVAL:  # a seek to a damaged offset gives EINVAL
            return f"cannot read {path}: {os.strerror(error.errno)}"
    return f"{path} is truncated or damaged: {error}"


def _torch_file(path: Path) -> InputError:
    return InputError(
        f"{path} is a PyTorch file, which is not read because it holds pickled objects. "
        "Save the tensor with numpy.save('draws.npy', tensor.numpy(force=True))"
    )


def _npy_variable(open_stream: Callable[[], Any]) -> Variable:
    npy = np.lib.format
    with open_stream() as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def load() -> np.ndarray:
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return typed_variable(shape, dtype, load)


def _npz_variables(path: Path) -> dict[str, Variable]:
    def member(name: str) -> Variable:
        @contextmanager
        def open_stream() -> Iterator[IO[bytes]]:
            with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
                yield stream

        return _npy_variable(open_stream)

    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    arrays = {name.removesuffix(".npy"): member(name) for name in names if name.endswith(".npy")}
    if not arrays and any(name.endswith("/data.pkl") for name in names):
        raise _torch_file(path)
    if not arrays and names:
        raise InputError(f"{path} is a zip archive with no .npy arrays in it. It holds: {', '.join(names[:_SHOWN])}")
    return arrays


def _hdf_variables(path: Path) -> dict[str, Variable]:
    try:
        import h5py  # noqa: F401
    except Exception as error:  # a build for another NumPy raises ValueError
        raise InputError(
            f"{path} is a MATLAB v7.3 or HDF5 file and needs h5py, which fails to import: {error}. "
            "Reinstall h5py, or save the file with -v7"
        ) from None
    from mestars_env.files.formats.hdf5 import hdf5_variables

    return hdf5_variables(path)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    check_names("file type", [path.suffix.lower()], (".npz", ".mat"))
    buffer = io.BytesIO()
    if path.suffix.lower() == ".npz":
        np.savez_compressed(buffer, **arrays)
    else:
        from scipy.io import savemat

        savemat(buffer, arrays, do_compression=True, oned_as="column")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, buffer.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
