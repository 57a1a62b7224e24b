"""Two of our packages have names that a user's own file, or another distribution, may have too."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mestars_env import InputError


@contextmanager
def hidden_packages_explained() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        found = importlib.util.find_spec(package) if package in ("agents", "baselines") else None
        if found is None or found.origin is None or Path(found.origin).parents[1] == Path(__file__).parents[1]:
            raise
        raise InputError(
            f"{found.origin} hides the package {package} of mestars. Rename it, or if it belongs to another "
            "distribution, install mestars in a virtual environment of its own"
        ) from None
