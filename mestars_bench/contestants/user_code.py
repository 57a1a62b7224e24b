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
        """The name under which the file is imported."""
        stem = self.path.removesuffix(".py").removesuffix("/__init__")
        return stem.replace("/", ".")


def gather_sources(module: str, folder: Path) -> tuple[SourceFile, ...]:
    """Return the files in `folder` that hold `module` and whatever its import statements reach, in functions too."""
    users_package = module.partition(".")[0]
    sources: dict[str, SourceFile] = {}  # by path
    waiting = [module]
    while waiting:
        name = waiting.pop()
        package = name.partition(".")[0]
        is_library = package in OURS or package in sys.stdlib_module_names
        if is_library and package != users_package:
            continue
        for path in _files_run_by_import(name, folder):
            if path not in sources:
                sources[path] = SourceFile(path, (folder / path).read_bytes())
                waiting += _imported_names(sources[path])
    return tuple(sorted(sources.values()))


def _files_run_by_import(name: str, folder: Path) -> Iterator[str]:
    """Yield the paths of the files in `folder` that importing `name` runs. For "a.b", those are of "a" and "a.b"."""
    parts = name.split(".")
    for depth in range(1, len(parts) + 1):
        stem = "/".join(parts[:depth])
        for path in (f"{stem}/__init__.py", f"{stem}.py"):
            if (folder / path).is_file():
                yield path
                break


def _imported_names(source: SourceFile) -> Iterator[str]:
    """Yield the full dotted name of everything that the file imports. Not all of those are modules."""
    package = ".".join(PurePosixPath(source.path).parent.parts)
    package_depth = source.path.count("/")
    with suppress(SyntaxError, ValueError):  # the user's own import will report it
        for node in ast.walk(ast.parse(source.content)):
            if isinstance(node, ast.Import):
                for alias in node.names:
                    yield alias.name
            elif isinstance(node, ast.ImportFrom) and node.level <= package_depth:
                relative_name = "." * node.level + (node.module or "")
                parent = importlib.util.resolve_name(relative_name, package)
                for alias in node.names:
                    yield f"{parent}.{alias.name}"


def make_importable(sources: tuple[SourceFile, ...], folder: str) -> None:
    """Change `sys.path` so that an import finds exactly these sources.

    If the files are unchanged, they are used where they lie, beside their data. Otherwise copies come first.
    """
    _search_first(folder)
    folder_of_copies = _copies_if_needed(sources)
    if folder_of_copies:
        _search_first(folder_of_copies)


def load_problem(spec: str) -> object:
    """Return the problem that `file.py:Name` or `module:Name` names.

    The name is that of a problem, of its class, or of a function that makes one.
    """
    source, _, name = spec.rpartition(":")
    if not (source and name.isidentifier()):
        raise InputError(f"--problem needs the form file.py:Class or module:Class, got {spec!r}")
    is_file = source.endswith(".py")
    folder = Path(source).resolve().parent if is_file else Path.cwd()
    _search_first(str(folder))
    try:
        namespace = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
        defined_names = [defined for defined in namespace if not defined.startswith("__")]
        check_names(f"name in {source}:", [name], defined_names)
        target = namespace[name]
        return target() if callable(target) else target
    except InputError:
        raise
    except Exception as error:  # it runs the user's code
        raise InputError(f"cannot load {spec}: {type(error).__name__}: {error}") from None


def _search_first(folder: str) -> None:
    """Put the folder at the front of `sys.path`."""
    others = [entry for entry in sys.path if entry != folder]
    sys.path[:] = [folder, *others]


@functools.cache
def _copies_if_needed(sources: tuple[SourceFile, ...]) -> str | None:
    """Return a new folder with copies of the sources, or None if an import would find them unchanged."""
    if all(content_of(source.module) == source.content for source in sources):
        return None
    folder = tempfile.mkdtemp(prefix="mestars-")
    for source in sources:
        copy = Path(folder, source.path)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(source.content)
    return folder


def content_of(module: str) -> bytes | None:
    """Return the content of the file that importing `module` would run here, or None. This runs nothing."""
    package, *submodules = module.split(".")
    try:
        spec = importlib.util.find_spec(package)
        for submodule in submodules:
            if spec is None:
                return None
            folders = list(spec.submodule_search_locations or ())
            spec = PathFinder.find_spec(submodule, folders)
        if spec is None or not spec.origin or not spec.has_location:
            return None
        return Path(spec.origin).read_bytes()
    except (OSError, ValueError):
        return None
