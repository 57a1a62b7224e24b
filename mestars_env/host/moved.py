"""Modules that have moved keep their old names, which pickles and users' programs may hold."""

import importlib
import importlib.util
import pkgutil
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_INTO_SUBFOLDERS = {
    "env.setup": "arguments base labels outer",
    "env.dynamics": "episodes kernel motion tracked",
    "env.play": "rollout sliding trials",
    "files.formats": "arrays axes hdf5 matlab_v5 text variable",
    "files.channels": "channel_options channel_set export extras fading layouts matrix_search matrix_set "
    "nlos_set path_set ray_file rays search",
}
_ELSEWHERE = {
    "evaluation": "scoring.evaluation",
    "problem.simulation": "scoring.simulation",
    "problem.drawn_errors": "scoring.drawn_errors",
    "settings.told": "scoring.knowledge",
    "env.features": "tasks.features",
    "env.kinds": "tasks.specs",
    "files.marks": "files.channels.fingerprints",
    "files.channels.marks": "files.channels.fingerprints",
    "settings.stand_ins": "settings.placeholder_geometry",
    "tracker.worth": "tracker.marginal_rates",
    "env.rules": "tasks.rules",
    "env.batches": "jit.batches",
    "env.dynamics.batches": "jit.batches",
    "custom.problem": "problem.base",
    "custom.posed": "problem.checked_problem",
    "custom.pickling": "problem.pickling",
    "custom.checks": "problem.checks",
    "custom.designs": "problem.designs",
    "custom.ascent": "ascent.ascent",
}
MOVED = {f"mestars_env.{old}": f"mestars_env.{new}" for old, new in _ELSEWHERE.items()} | {
    f"mestars_env.{folder.partition('.')[0]}.{name}": f"mestars_env.{folder}.{name}"
    for folder, names in _INTO_SUBFOLDERS.items()
    for name in names.split()
}
_DROPPED = "mestars_env.host.moved:Dropped"
_DISSOLVED = {  # modules that are gone, with the classes that now stand for theirs in a pickle
    "mestars_env.custom": {},
    "mestars_env.custom.episodes": {
        "Tracked": "mestars_env.env.dynamics.under_problem:AscentEpisodes",
        "FullControl": "mestars_env.env.full_control.under_problem:FullControlUnderProblem",
    },
    "mestars_env.env.play.schedule": {"ScheduleScore": _DROPPED},
    "mestars_bench.runs.drawn": {"Drawn": _DROPPED, "Simulated": _DROPPED},
}


class Dropped:
    """It takes the place of a part that its owner now works out anew."""

    def __new__(cls, *_: Any) -> "Dropped":
        return super().__new__(cls)


class OldNames:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in MOVED and name not in _DISSOLVED:
            return None
        return importlib.util.spec_from_loader(name, self, is_package=name in _DISSOLVED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
        for name, place in _DISSOLVED.get(module.__name__, {}).items():
            setattr(module, name, pkgutil.resolve_name(place))
