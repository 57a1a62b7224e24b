"""Which modules are the user's own, and which belong to a library or to mestars."""

import functools
import site
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

OURS = ("mestars_env", "baselines", "agents", "mestars_bench")


@functools.cache
def _library_folders() -> list[Path]:
    """On Windows, `site` also lists the environment's own folder, in which the user's project may lie."""
    packages = [folder for folder in site.getsitepackages() if folder != sys.prefix]
    return [Path(folder) for folder in (sysconfig.get_path("stdlib"), *packages, site.getusersitepackages())]


@functools.cache
def _installed_in(folder: Path) -> frozenset[Path]:
    """The files that pip has put there, as for a folder on PYTHONPATH."""
    records = [record for record in folder.glob("*.dist-info") if record.is_dir()]
    return frozenset(folder / file for record in records for file in metadata.Distribution.at(record).files or ())


@functools.cache
def is_users_file(module: str, file: str | None) -> bool:
    """Whether the module of this name, which lies in this file, is neither installed nor ours."""
    if file is None or not file.endswith(".py") or module.partition(".")[0] in OURS:
        return False
    path = Path(file)
    if any(path.is_relative_to(folder) for folder in _library_folders()):
        return False
    return not any(path in _installed_in(Path(folder)) for folder in sys.path if path.is_relative_to(folder))


def file_of(module: object) -> str | None:
    """Without running any code of a module that loads lazily."""
    return getattr(getattr(module, "__dict__", {}).get("__spec__"), "origin", None)


def imported_files(package: str | None) -> dict[str, str]:
    """The Python file of each imported module that is in `package`, or else is the user's own."""
    files = {}
    for name, module in list(sys.modules.items()):
        file = file_of(module) or ""
        is_in_package = name.partition(".")[0] == package and file.endswith(".py")
        if is_in_package or is_users_file(name, file):
            files[name] = file
    return files
