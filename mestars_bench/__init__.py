"""Comparisons: the benchmark, the paper's studies, their stored results, and the `mestars` command."""

import importlib
from typing import TYPE_CHECKING, Any

from mestars_bench.hidden_packages import hidden_packages_explained

if TYPE_CHECKING:
    from mestars_bench.callback import BaselineCallback
    from mestars_bench.comparison import compare
    from mestars_bench.report.learning import learning_curves
    from mestars_bench.sweeping import sweep

__all__ = ["BaselineCallback", "compare", "learning_curves", "sweep"]
_MODULES = {
    "BaselineCallback": "callback",
    "compare": "comparison",
    "learning_curves": "report.learning",
    "sweep": "sweeping",
}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that the command and its workers start without torch."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with hidden_packages_explained():
        module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
        return getattr(module, name)
