"""Writing files so that a crash loses nothing, and the version mark that every stored format carries."""

import hashlib
import json
import os
import re
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import metadata
from itertools import islice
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
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


class NewerFormatError(InputError):
    """A file is sound, but from a later release. Unlike a damaged one, it must never be replaced."""


def format_tag(kind: str) -> dict[str, Any]:
    return {"format": f"mestars-{kind}", "format_version": FORMAT_VERSIONS[kind]}


def check_version(kind: str, version: Any, source: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise InputError(f"{source}: format_version must be a whole number from 1, got {version!r}")
    if version > FORMAT_VERSIONS[kind]:
        raise NewerFormatError(
            f"{source} has {kind} format version {version:g}, newer than this release reads "
            f"({FORMAT_VERSIONS[kind]}). Upgrade mestars"
        )


def parse_tagged(kinds: str | Sequence[str], text: str | bytes, source: object) -> dict[str, Any]:
    """Parse JSON that this project wrote, and check that it has the format mark of one of the `kinds`."""
    tags = {f"mestars-{kind}": kind for kind in ([kinds] if isinstance(kinds, str) else kinds)}
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{source} is damaged or truncated: {error}") from None
    if not isinstance(content, dict) or str(content.get("format")) not in tags:
        raise InputError(f"{source} is not a mestars {next(iter(tags.values()))} file")
    check_version(tags[content["format"]], content.get("format_version"), source)
    return content


def file_name(label: str, beside: Iterable[str] | None = None) -> str:
    """A name that is safe on every system. A label that had to change gets a suffix, so that names stay distinct.

    Windows and macOS fold case. So a label with capitals gets a suffix too, unless none of those `beside` it is alike.
    """
    safe = re.sub(r"[^A-Za-z0-9_-]+", "-", label).strip("-")[:60]
    may_clash = beside is None or any(other != label and other.lower() == label.lower() for other in beside)
    if safe == label and not _RESERVED_ON_WINDOWS.fullmatch(label) and not (may_clash and label != label.lower()):
        return label
    return f"{safe}-{hashlib.sha256(label.encode()).hexdigest()[:4]}"


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB")
            return file.read(limit)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_tagged(kinds: str | Sequence[str], path: Path) -> dict[str, Any]:
    return parse_tagged(kinds, read_bytes(path, 2**28), path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write. It takes the place of `path` whole, or not at all."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_tagged(kind: str, path: Path, content: Mapping[str, Any]) -> None:
    write_bytes(path, json.dumps({**format_tag(kind), **content}).encode())


@contextmanager
def claimed(folder: Path, marker: str, outputs: Sequence[str]) -> Iterator[None]:
    """Make and lock an output folder. Without our `marker` file, it must hold none of the `outputs` to come."""
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            taken = [name for name in outputs if (folder / name).exists()]
            if taken and not (folder / marker).exists():
                raise InputError(f"{folder} already holds {taken[0]} from other work. Choose another folder with --out")
            held.enter_context(FileLock(folder / _LOCK_NAME, timeout=0))
        except Timeout:
            raise InputError(f"another run is using {folder}. Wait for it, or choose another folder") from None
        except NotImplementedError:  # some network file systems have no locks
            warnings.warn(f"{folder} cannot be locked, so make sure that no other run uses it", stacklevel=2)
        except OSError as error:
            raise InputError(f"cannot write to the output folder {folder}: {error.strerror}") from None
        for leftover in folder.glob(".*.partial*"):  # from a run that was killed while writing
            leftover.unlink()
        yield


def check_same_settings(folder: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    wanted = json.loads(json.dumps(wanted))
    if differing := [name for name in {**stored, **wanted} if stored.get(name) != wanted.get(name)]:
        raise InputError(
            f"{folder} holds a run with different settings ({', '.join(differing)}). "
            "Choose another folder with --out, or delete this one"
        )


def library_versions() -> dict[str, str]:
    names = ("mestars", "numpy", "numba", "cvxpy", "clarabel", "gymnasium", "stable-baselines3", "torch")
    return {name: found.version for name in names for found in islice(metadata.distributions(name=name), 1)}
