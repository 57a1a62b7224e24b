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
    """Return the folders of the standard library and of installed packages."""
    # On Windows, `site` also lists the environment's own folder, in which the user's project may lie.
    site_folders = [folder for folder in site.getsitepackages() if folder != sys.prefix]
    folders = [sysconfig.get_path("stdlib"), *site_folders, site.getusersitepackages()]
    return [Path(folder) for folder in folders]


@functools.cache
def _installed_in(folder: Path) -> frozenset[Path]:
    """Return the files that pip has put into this folder, which may be one on PYTHONPATH."""
    installed: set[Path] = set()
    for record in folder.glob("*.dist-info"):
        if record.is_dir():
            files = metadata.Distribution.at(record).files or ()
            installed.update(folder / file for file in files)
    return frozenset(installed)


@functools.cache
def is_users_file(module: str, file: str | None) -> bool:
    """Return whether the module of this name, which lies in this file, is neither installed nor ours."""
    top_package = module.partition(".")[0]
    if file is None or not file.endswith(".py") or top_package in OURS:
        return False
    path = Path(file)
    if any(path.is_relative_to(folder) for folder in _library_folders()):
        return False
    enclosing_folders = [Path(folder) for folder in sys.path if path.is_relative_to(folder)]
    return not any(path in _installed_in(folder) for folder in enclosing_folders)


def file_of(module: object) -> str | None:
    """Return the module's file, without running any code of a module that loads lazily."""
    spec = getattr(module, "__dict__", {}).get("__spec__")
    return getattr(spec, "origin", None)


def imported_files(package: str | None) -> dict[str, str]:
    """Return the Python file of each imported module that is in `package`, or else is the user's own."""
    files = {}
    for name, module in list(sys.modules.items()):
        file = file_of(module) or ""
        is_in_package = name.partition(".")[0] == package and file.endswith(".py")
        if is_in_package or is_users_file(name, file):
            files[name] = file
    return files
