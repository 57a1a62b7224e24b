"""Modules that have moved into a subfolder keep their old names, which pickles and users' programs may hold."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FOLDERS = {
    "env.setup": "arguments base labels outer",
    "env.dynamics": "batches episodes kernel motion tracked",
    "env.play": "rollout schedule sliding trials",
    "files.formats": "arrays axes hdf5 matlab_v5 text variable",
    "files.channels": "channel_options channel_set export extras fading layouts marks matrix_search matrix_set "
    "nlos_set path_set ray_file rays search",
}
MOVED = {
    f"mestars_env.{folder.partition('.')[0]}.{name}": f"mestars_env.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
}


class OldNames:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
