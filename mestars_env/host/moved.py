"""Modules that have moved keep their old names, which pickles and users' programs may hold."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_INTO_SUBFOLDERS = {
    "env.setup": "arguments base labels outer",
    "env.dynamics": "episodes kernel motion tracked",
    "env.play": "rollout sliding trials",
    "files.formats": "arrays axes hdf5 matlab_v5 text variable",
    "files.channels": "channel_options channel_set export extras fading layouts marks matrix_search matrix_set "
    "nlos_set path_set ray_file rays search",
}
_INTO_LAYERS = {
    "evaluation": "scoring.evaluation",
    "problem.simulation": "scoring.simulation",
    "problem.drawn_errors": "scoring.drawn_errors",
    "settings.told": "scoring.knowledge",
    "env.features": "tasks.features",
    "env.kinds": "tasks.kinds",
    "env.rules": "tasks.rules",
    "env.batches": "jit.batches",
    "env.dynamics.batches": "jit.batches",
    "custom.problem": "problem.base",
    "custom.posed": "problem.posed",
    "custom.pickling": "problem.pickling",
    "custom.checks": "problem.checks",
    "custom.designs": "problem.designs",
    "custom.episodes": "env.dynamics.under_problem",
}
MOVED = {f"mestars_env.{old}": f"mestars_env.{new}" for old, new in _INTO_LAYERS.items()} | {
    f"mestars_env.{folder.partition('.')[0]}.{name}": f"mestars_env.{folder}.{name}"
    for folder, names in _INTO_SUBFOLDERS.items()
    for name in names.split()
}
_EMPTIED_FOLDER = "mestars_env.custom"


class OldNames:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in MOVED and name != _EMPTIED_FOLDER:
            return None
        return importlib.util.spec_from_loader(name, self, is_package=name == _EMPTIED_FOLDER)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
