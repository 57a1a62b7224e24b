"""Writing files so that a crash loses nothing, and the format tag that every stored format carries."""

import hashlib
import json
import os
import re
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mestars_env.errors import InputError

FORMAT_VERSIONS = {
    "scenario": 1,
    "channels": 1,
    "designs": 1,
    "summary": 1,
    "solve": 1,
    "run": 1,
    "study": 1,
    "agent": 1,
    "training": 1,
    "element-agent": 1,
    "path-solve": 1,
    "path-run": 3,
    "paths": 1,
    "matrices": 1,
    # With settings beyond the paper's problem, which an earlier release would leave out.
    "variant-channels": 1,
    "variant-paths": 2,
    "variant-solve": 2,
    "variant-run": 2,
    # Under a user's problem.
    "problem-solve": 2,
    "problem-run": 2,
    "problem-score": 1,
}
_LOCK_NAME = ".lock"
_MAX_TAGGED_BYTES = 2**28
_MAX_NAME_LENGTH = 60
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_RECORDED_LIBRARIES = ("mestars", "numpy", "numba", "cvxpy", "clarabel", "gymnasium", "stable-baselines3", "torch")


class NewerFormatError(InputError):
    """A file is sound, but from a later release. Unlike a damaged one, it must never be replaced."""


def format_tag(kind: str) -> dict[str, Any]:
    """Return the two entries that tell a stored file's format and its version."""
    return {"format": f"mestars-{kind}", "format_version": FORMAT_VERSIONS[kind]}


def check_version(kind: str, version: Any, source: object) -> None:
    """Refuse a format version that is invalid, or newer than this release reads. `source` names the file."""
    is_number = isinstance(version, int | float) and not isinstance(version, bool)
    is_valid = is_number and version >= 1 and version % 1 == 0
    if not is_valid:
        raise InputError(f"{source}: format_version must be a whole number from 1, got {version!r}")
    if version > FORMAT_VERSIONS[kind]:
        raise NewerFormatError(
            f"{source} has {kind} format version {version:g}, newer than this release reads "
            f"({FORMAT_VERSIONS[kind]}). Upgrade mestars"
        )


def parse_tagged(kinds: str | Sequence[str], text: str | bytes, source: object) -> dict[str, Any]:
    """Parse JSON that this project wrote, and check that it has the format tag of one of the `kinds`."""
    if isinstance(kinds, str):
        kinds = [kinds]
    kind_by_format = {f"mestars-{kind}": kind for kind in kinds}
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{source} is damaged or truncated: {error}") from None
    if not isinstance(content, dict) or str(content.get("format")) not in kind_by_format:
        raise InputError(f"{source} is not a mestars {kinds[0]} file")
    kind = kind_by_format[content["format"]]
    check_version(kind, content.get("format_version"), source)
    return content


def file_name(label: str, beside: Iterable[str] | None = None) -> str:
    """Return a file name for `label` that is safe on every system.

    A label that had to change gets a suffix, so that names stay distinct. So does one that may clash by its case.
    """
    safe_label = re.sub(r"[^A-Za-z0-9_-]+", "-", label)
    safe_label = safe_label.strip("-")[:_MAX_NAME_LENGTH]
    is_safe = safe_label == label and not _RESERVED_ON_WINDOWS.fullmatch(label)
    if is_safe and not _may_clash_by_case(label, beside):
        return label
    suffix = hashlib.sha256(label.encode()).hexdigest()[:4]
    return f"{safe_label}-{suffix}"


def _may_clash_by_case(label: str, beside: Iterable[str] | None) -> bool:
    """Return whether a label with capitals may name the same file as another, since Windows and macOS fold case.

    `beside` has the other labels in its folder, or is None if they are not known.
    """
    if label == label.lower():
        return False
    if beside is None:
        return True
    return any(other != label and other.lower() == label.lower() for other in beside)


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """Return a file's content, and refuse a file of more than `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB")
            return file.read(limit)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_tagged(kinds: str | Sequence[str], path: Path) -> dict[str, Any]:
    """Return the content of a JSON file that has the format tag of one of the `kinds`."""
    return parse_tagged(kinds, read_bytes(path, _MAX_TAGGED_BYTES), path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write. It takes the place of `path` whole, or not at all."""
    unique_name = uuid.uuid4().hex[:12]
    scratch = path.with_name(f".{unique_name}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file whole, or not at all."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_tagged(kind: str, path: Path, content: Mapping[str, Any]) -> None:
    """Write `content` as JSON, with the format tag of that `kind`."""
    text = json.dumps({**format_tag(kind), **content})
    write_bytes(path, text.encode())


@contextmanager
def locked_output_folder(folder: Path, marker: str, outputs: Sequence[str]) -> Iterator[None]:
    """Make and lock an output folder. Without our `marker` file, it must hold none of the `outputs` to come."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _refuse_foreign_outputs(folder, marker, outputs)
            stack.enter_context(FileLock(folder / _LOCK_NAME, timeout=0))
        except Timeout:
            raise InputError(f"another run is using {folder}. Wait for it, or choose another folder") from None
        except NotImplementedError:  # some network file systems have no locks
            warnings.warn(f"{folder} cannot be locked, so make sure that no other run uses it", stacklevel=2)
        except OSError as error:
            raise InputError(f"cannot write to the output folder {folder}: {error.strerror}") from None
        for leftover in folder.glob(".*.partial*"):  # from a run that was killed while writing
            leftover.unlink()
        yield


def _refuse_foreign_outputs(folder: Path, marker: str, outputs: Sequence[str]) -> None:
    existing = [name for name in outputs if (folder / name).exists()]
    if existing and not (folder / marker).exists():
        raise InputError(f"{folder} already holds {existing[0]} from other work. Choose another folder with --out")


def check_same_settings(folder: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse to go on in a folder whose run had other settings."""
    wanted = json.loads(json.dumps(wanted))  # the stored ones have been through JSON, which turns tuples into lists
    all_names = {**stored, **wanted}
    differing = [name for name in all_names if stored.get(name) != wanted.get(name)]
    if differing:
        raise InputError(
            f"{folder} holds a run with different settings ({', '.join(differing)}). "
            "Choose another folder with --out, or delete this one"
        )


def library_versions() -> dict[str, str]:
    """Return the version of each installed library that results may depend on."""
    versions = {}
    for name in _RECORDED_LIBRARIES:
        distribution = next(iter(metadata.distributions(name=name)), None)
        if distribution is not None:
            versions[name] = distribution.version
    return versions
