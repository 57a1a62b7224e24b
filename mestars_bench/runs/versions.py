"""The software that decides a result, which the cache and a cluster's workers must share with this process."""

import functools
import sys
from importlib import metadata

from baselines import methods

_NUMERIC_LIBRARIES = ("mestars", "numpy", "scipy", "numba", "cvxpy", "clarabel")
_LEARNING_LIBRARIES = ("gymnasium", "stable-baselines3", "torch")


@functools.cache
def _installed_version(library: str) -> str:
    """Return the version without a build's suffix: torch 2.13.0+cpu is 2.13.0."""
    try:
        return metadata.version(library).partition("+")[0]
    except metadata.PackageNotFoundError:
        return "(none)"


def numeric_versions() -> dict[str, str]:
    return {library: _installed_version(library) for library in _NUMERIC_LIBRARIES}


def worker_versions(learning: bool) -> dict[str, str]:
    """Return the versions that a cluster's worker must have too.

    Built-in methods use no `learning` library, so for them those may differ.
    """
    versions = {
        "solver version": str(methods.SOLVER_VERSION),
        "Python": f"{sys.version_info.major}.{sys.version_info.minor}",
        **numeric_versions(),
    }
    if learning:
        for library in _LEARNING_LIBRARIES:
            versions[library] = _installed_version(library)
    return versions
