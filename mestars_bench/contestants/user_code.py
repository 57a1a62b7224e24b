"""The user's own source files: finding them, and making another process run exactly those."""

import ast
import functools
import importlib
import importlib.util
import runpy
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mestars_env.errors import InputError, check_names
from mestars_env.host.modules import OURS


class SourceFile(NamedTuple):
    path: str  # from the folder that is searched for modules, with forward slashes
    content: bytes

    @property
    def module(self) -> str:
        return self.path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def gather(module: str, folder: Path) -> tuple[SourceFile, ...]:
    """The files in `folder` that hold `module` and whatever its import statements reach, in functions too."""
    found: dict[str, SourceFile] = {}
    waiting = [module]
    while waiting:
        parts = waiting.pop().split(".")
        if parts[0] != module.partition(".")[0] and parts[0] in (*OURS, *sys.stdlib_module_names):
            continue
        for stem in ("/".join(parts[:depth]) for depth in range(1, len(parts) + 1)):
            path = next((path for path in (f"{stem}/__init__.py", f"{stem}.py") if (folder / path).is_file()), None)
            if path and path not in found:
                found[path] = SourceFile(path, (folder / path).read_bytes())
                waiting += _imports(found[path])
    return tuple(sorted(found.values()))


def _imports(source: SourceFile) -> Iterator[str]:
    package = ".".join(PurePosixPath(source.path).parent.parts)
    with suppress(SyntaxError, ValueError):  # the user's own import will report it
        for node in ast.walk(ast.parse(source.content)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level <= source.path.count("/"):
                parent = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{parent}.{alias.name}" for alias in node.names)


def make_importable(sources: tuple[SourceFile, ...], folder: str) -> None:
    """Files are used where they lie, beside their data, if they are as given. Otherwise copies come first."""
    _search_first(folder)
    if copies := _copies_if_needed(sources):
        _search_first(copies)


def load_problem(spec: str) -> object:
    """From `file.py:Name` or `module:Name`, where the name is a problem, its class, or a function that makes one."""
    source, _, name = spec.rpartition(":")
    if not (source and name.isidentifier()):
        raise InputError(f"--problem needs the form file.py:Class or module:Class, got {spec!r}")
    is_file = source.endswith(".py")
    _search_first(str(Path(source).resolve().parent if is_file else Path.cwd()))
    try:
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
        check_names(f"name in {source}:", [name], [one for one in names if not one.startswith("__")])
        return names[name]() if callable(names[name]) else names[name]
    except InputError:
        raise
    except Exception as error:  # it runs the user's code
        raise InputError(f"cannot load {spec}: {type(error).__name__}: {error}") from None


def _search_first(folder: str) -> None:
    sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]


@functools.cache
def _copies_if_needed(sources: tuple[SourceFile, ...]) -> str | None:
    if all(content_of(source.module) == source.content for source in sources):
        return None
    folder = tempfile.mkdtemp(prefix="mestars-")
    for path, content in sources:
        Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, path).write_bytes(content)
    return folder


def content_of(module: str) -> bytes | None:
    """The file that importing `module` would run here, found without running anything."""
    top, *rest = module.split(".")
    try:
        spec = importlib.util.find_spec(top)
        for part in rest:
            spec = PathFinder.find_spec(part, list(spec.submodule_search_locations or ())) if spec else None
        return Path(spec.origin).read_bytes() if spec and spec.origin and spec.has_location else None
    except (OSError, ValueError):
        return None
