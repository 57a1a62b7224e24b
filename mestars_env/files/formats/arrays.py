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
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mestars_env.errors import InputError, check_names
from mestars_env.files.formats.matlab_v5 import v5_variables
from mestars_env.files.formats.variable import Variable, complex_fields, typed_variable
from mestars_env.files.storage import check_version, write_bytes

MAX_ENTRIES = 50_000_000
MAX_MEMBERS = 10_000  # listed for each struct or cell
_MAX_SHOWN = 40  # variables in a message
_MAX_SHOWN_ALIKE = 3  # of those, the ones that differ only in a subscript
_SUBSCRIPT = re.compile(r"([({]\d{1,12}(?:,\d{1,12})*[)}])")  # such as (2) or {1,2}
_HEAD_BYTES = 520  # enough to tell the formats apart
_HDF5_MAGIC = b"\x89HDF"
_OLD_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")


class ArrayFile:
    """The variables in a file of arrays.

    `top_level` has those that were saved by name. `variables` adds the members of their structs and cells, named as in
    MATLAB: S.H, S(2).H, A{2}.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.partly_listed: list[str] = []  # those with too many members; filled when `variables` is first read
        with self._reading():
            self.top_level = _top_level_variables(path)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Turn any failure to read the file into an `InputError`."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # the libraries raise a dozen types on damaged input
            raise InputError(_failure_message(self.path, error)) from None

    @cached_property
    def variables(self) -> dict[str, Variable]:
        variables = dict(self.top_level)
        for name, variable in self.top_level.items():
            try:
                with self._reading():
                    members = list(itertools.islice(_all_members(name, variable), MAX_MEMBERS + 1))
            except InputError as error:  # the other variables may be all that is needed
                warnings.warn(f"{error}. The members of {name} are skipped", stacklevel=2)
                variables[name] = Variable(variable.shape, f"truncated or damaged {variable.kind}")
                continue
            if len(members) > MAX_MEMBERS:
                self.partly_listed.append(name)
            listed_members = dict(members[:MAX_MEMBERS])
            for member_name, member in listed_members.items():
                variables.setdefault(member_name, member)
        return variables

    @cached_property
    def names_by_lower_case(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.variables:
            names.setdefault(name.lower(), []).append(name)
        return names

    def listed_name(self, name: str) -> str:
        """Return the key in `variables` for another way to index a member: A{2} for A{1, 2}, or S.H for S(1).H.

        A name that leads to no variable is returned as it is.
        """
        if not isinstance(name, str):
            raise InputError(f"a variable's name must be text, got {name!r}")
        if name in self.top_level:
            return name
        dotted_name = name.replace(" ", "").strip("/").replace("/", ".")  # HDF5 writes S/H

        # "S(1,2).A{3}" splits into "S", "(1,2)", ".A", "{3}" and "".
        key, *pieces = _SUBSCRIPT.split(dotted_name)
        subscripts = pieces[::2]
        fields_after = pieces[1::2]
        for subscript, fields in zip(subscripts, fields_after, strict=True):
            if key not in self.variables:
                return name
            listed_subscript = _listed_subscript(self.variables[key], subscript)
            if listed_subscript is None:
                return name
            key += listed_subscript + fields
        return key if key in self.variables else name

    def error(self, message: str) -> InputError:
        """Return an error with this message, which also lists what the file holds."""
        text = f"{self.path}: {message}. The file holds: {self._describe_contents()}"
        for name in self.partly_listed:
            text += f". Only the first {MAX_MEMBERS:,} members of {name} are read"
        return InputError(text)

    def _describe_contents(self) -> str:
        shown: list[str] = []
        n_alike: Counter[str] = Counter()
        for name, variable in self.variables.items():
            pattern = _SUBSCRIPT.sub("()", name) + str(variable.shape)
            n_alike[pattern] += 1
            if n_alike[pattern] <= _MAX_SHOWN_ALIKE and len(shown) < _MAX_SHOWN:
                shown.append(f"{name} ({_describe_variable(variable)})")
        n_hidden = len(self.variables) - len(shown)
        if n_hidden:
            shown.append(f"and {n_hidden:,} more")
        return ", ".join(shown) or "nothing"

    def _load(self, name: str, kind: str) -> np.ndarray:
        """Return a variable's data, and refuse one that is missing, too large or not of that `kind`."""
        variable = self.top_level.get(name) or self.variables.get(self.listed_name(name))
        if variable is None:
            raise self.error(f"there is no variable {name!r}")
        if variable.kind in ("struct", "cell"):
            raise self.error(f"{name} is a {variable.kind}. Name one of its members")
        if variable.kind != kind:
            raise self.error(f"{name} is not a plain {kind} array, and its type ({variable.kind}) is not read")
        if math.prod(variable.shape) > MAX_ENTRIES:
            raise InputError(
                f"{self.path}: {name} has shape {variable.shape}, over the limit of {MAX_ENTRIES:,} entries"
            )
        with self._reading():
            return np.asarray(variable.load())

    def numbers(self, name: str) -> np.ndarray:
        """Return a numeric variable. Records of a real and an imaginary field become complex numbers."""
        array = self._load(name, "number")
        part_names = complex_fields(array.dtype)
        if part_names is None:
            return array
        real_field, imaginary_field = part_names
        return array[real_field] + 1j * array[imaginary_field]

    def lines(self, name: str) -> list[str]:
        """Return the lines of a text variable."""
        array = self._load(name, "char")
        return [str(line).strip() for line in array.ravel()]

    def has_format_tag(self, *kinds: str) -> bool:
        """Return whether this project wrote the file, in one of these formats. A newer version is refused."""
        format_variable = self.top_level.get("format")
        if format_variable is None or format_variable.kind != "char":
            return False
        stored_format = self.lines("format")
        for kind in kinds:
            if stored_format == [f"mestars-{kind}"]:
                stored_version = self.numbers("format_version")
                version = stored_version.item() if stored_version.size == 1 else stored_version
                check_version(kind, version, self.path)
                return True
        return False


def _top_level_variables(given_path: str | os.PathLike[str]) -> dict[str, Variable]:
    """Return a file's variables. Its first bytes tell its format, whatever its suffix is."""
    path = Path(given_path)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"\x93NUMPY"):
        return {path.stem: _npy_variable(partial(path.open, "rb"))}
    if head.startswith(b"PK"):
        return _npz_variables(path)
    if _HDF5_MAGIC in (head[:4], head[512:516]):  # MATLAB's v7.3 puts 512 bytes of its own first
        return _hdf_variables(path)
    if head.startswith(b"MATLAB"):
        return v5_variables(path)
    if _OLD_TORCH_MAGIC in head[:32]:
        raise _torch_file_error(path)
    raise InputError(f"{given_path} is not a .npy, .npz, HDF5 or MATLAB .mat file (in Octave, save with -v7)")


def _all_members(name: str, variable: Variable) -> Iterator[tuple[str, Variable]]:
    """Yield the members at every depth, with their whole names.

    The walk is breadth first, so that a long cell cannot crowd out the fields beside it.
    """
    queue = deque([(name, variable)])
    while queue:
        parent_name, parent = queue.popleft()
        for suffix, member in parent.members():
            member_name = parent_name + suffix
            queue.append((member_name, member))
            yield member_name, member


def _listed_subscript(parent: Variable, subscript: str) -> str | None:
    """Return a subscript such as {1,2} with one linear index, as members are listed. Return None if out of range."""
    indices = [int(index) - 1 for index in subscript[1:-1].split(",")]
    size = math.prod(parent.shape)
    shape = parent.shape if len(indices) > 1 else (size,)
    try:
        linear_index = np.ravel_multi_index(indices, shape, order="F")
    except ValueError:
        return None
    if parent.kind == "struct" and size == 1:
        return ""  # a single struct's fields are listed without a subscript
    opening_bracket = subscript[0]
    closing_bracket = subscript[-1]
    return f"{opening_bracket}{linear_index + 1}{closing_bracket}"


def _describe_variable(variable: Variable) -> str:
    """Return a variable's shape, and its type unless it holds numbers."""
    shape_text = "×".join(map(str, variable.shape))
    type_text = "" if variable.kind == "number" else variable.kind
    notes = [note for note in (shape_text, type_text) if note]
    return ", ".join(notes) or "scalar"


def _failure_message(path: Path, error: Exception) -> str:
    """Return what a library's error means to the user."""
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


def _torch_file_error(path: Path) -> InputError:
    return InputError(
        f"{path} is a PyTorch file, which is not read because it holds pickled objects. "
        "Save the tensor with numpy.save('draws.npy', tensor.numpy(force=True))"
    )


def _npy_variable(open_stream: Callable[[], Any]) -> Variable:
    """Return the variable in a .npy stream. The stream is opened now for its header, and again for each load."""
    npy = np.lib.format
    with open_stream() as stream:
        version = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def load() -> np.ndarray:
        with open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return typed_variable(shape, dtype, load)


@contextmanager
def _open_in_archive(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def _npz_variables(path: Path) -> dict[str, Variable]:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    variables = {}
    for name in names:
        if name.endswith(".npy"):
            open_stream = partial(_open_in_archive, path, name)
            variables[name.removesuffix(".npy")] = _npy_variable(open_stream)

    if names and not variables:
        if any(name.endswith("/data.pkl") for name in names):
            raise _torch_file_error(path)
        contents = ", ".join(names[:_MAX_SHOWN])
        raise InputError(f"{path} is a zip archive with no .npy arrays in it. It holds: {contents}")
    return variables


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
    """Write a .npz or .mat file, as the suffix of `path` says."""
    suffix = path.suffix.lower()
    check_names("file type", [suffix], (".npz", ".mat"))
    buffer = io.BytesIO()
    if suffix == ".npz":
        np.savez_compressed(buffer, **arrays)
    else:
        from scipy.io import savemat

        savemat(buffer, arrays, do_compression=True, oned_as="column")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, buffer.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
