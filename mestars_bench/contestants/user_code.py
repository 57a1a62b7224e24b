"""The user's own source files: finding them, and making another process run exactly those."""

import ast
import functools
import importlib
import importlib.util
import site
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_OURS = ("mestars_env", "baselines", "agents", "mestars_bench")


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
        if parts[0] != module.partition(".")[0] and parts[0] in (*_OURS, *sys.stdlib_module_names):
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


def imported_files(package: str | None) -> dict[str, str]:
    """The Python file of each imported module that is in `package`, or else neither installed nor ours."""
    libraries = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    files = {}
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        file = getattr(getattr(module, "__dict__", {}).get("__spec__"), "origin", None) or ""
        if file.endswith(".py") and (top == package or not (top in _OURS or file.startswith(libraries))):
            files[name] = file
    return files
