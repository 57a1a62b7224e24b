"""Modules that have moved keep their old names, which pickles and users' programs may hold."""

import importlib
import importlib.util
import pkgutil
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Modules that moved from the folder above into this subfolder, as `env.kernel` did to `env.dynamics.kernel`.
_INTO_SUBFOLDERS = {
    "env.setup": "arguments base labels outer",
    "env.dynamics": "episodes kernel motion tracked",
    "env.play": "rollout sliding trials",
    "files.formats": "arrays axes hdf5 matlab_v5 text variable",
    "files.channels": "channel_options channel_set export extras fading layouts matrix_search matrix_set "
    "nlos_set path_set ray_file rays search",
}
# The old and the new name of each other module that moved.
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


def _new_names() -> dict[str, str]:
    """Return the full new name of each moved module, by its full old name."""
    new_names = {f"mestars_env.{old}": f"mestars_env.{new}" for old, new in _ELSEWHERE.items()}
    for subfolder, modules in _INTO_SUBFOLDERS.items():
        folder = subfolder.partition(".")[0]
        for module in modules.split():
            new_names[f"mestars_env.{folder}.{module}"] = f"mestars_env.{subfolder}.{module}"
    return new_names


MOVED = _new_names()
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
    """A placeholder for an object in an old pickle whose class is gone. Its owner now works that part out anew."""

    def __new__(cls, *_: Any) -> "Dropped":
        return super().__new__(cls)


class OldNames:
    """A finder and loader for `sys.meta_path`, which imports modules by their old names."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in MOVED and name not in _DISSOLVED:
            return None
        return importlib.util.spec_from_loader(name, self, is_package=name in _DISSOLVED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old_name = module.__name__
        if old_name in MOVED:
            sys.modules[old_name] = importlib.import_module(MOVED[old_name])
        for class_name, replacement in _DISSOLVED.get(old_name, {}).items():
            setattr(module, class_name, pkgutil.resolve_name(replacement))
