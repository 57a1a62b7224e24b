"""Two of our packages have names that a user's own file, or another distribution, may have too."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mestars_env import InputError

_COMMON_NAMES = ("agents", "baselines")


@contextmanager
def hidden_packages_explained() -> Iterator[None]:
    """Turn an `ImportError` into advice, if its cause is that another file hides one of our packages."""
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        hiding_file = _file_that_hides(package)
        if hiding_file is None:
            raise
        raise InputError(
            f"{hiding_file} hides the package {package} of mestars. Rename it, or if it belongs to another "
            "distribution, install mestars in a virtual environment of its own"
        ) from None


def _file_that_hides(package: str) -> str | None:
    """Return the file that an import finds in place of our `package`, or None if there is none."""
    if package not in _COMMON_NAMES:
        return None
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        return None
    is_beside_this_package = Path(spec.origin).parents[1] == Path(__file__).parents[1]
    return None if is_beside_this_package else spec.origin
