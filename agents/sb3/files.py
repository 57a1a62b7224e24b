"""Stable-Baselines3's saved models and statistics. Their files hold pickles, so loading one runs its code."""

import base64
import importlib
import io
import json
import pickle
import pickletools
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3.history import History
from agents.sb3.model import SB3Model, build_policy
from mestars_env import InputError


def open_model(model: bytes, statistics: bytes | None, statistics_named: bool, source: str) -> SB3Model:
    attributes, policy = _load_policy(model, source)
    history = History(attributes)
    if not statistics_named and history.normalised() is False:
        statistics = None  # found beside it, but they belong to another model, or to its rewards alone
    return SB3Model(source, policy, history, None if statistics is None else _load_statistics(statistics, source))


def statistics_beside(model: Path) -> Path | None:
    """The model's VecNormalize file, looked for under the most specific name first."""
    folder, names = model.parent, [f"{model.stem}_vecnormalize.pkl", f"{model.stem}/vecnormalize.pkl"]
    if checkpoint := re.fullmatch(r"(.*)_(\d+_steps)", model.stem):
        names.insert(0, f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")
    places = [folder / name for name in (*names, "vecnormalize.pkl", "vec_normalize.pkl")]
    # RL Zoo keeps one file for all of a run's models, in a folder named after the environment.
    if len(zoo := list(folder.glob("MEStars*-v[0-9]/vecnormalize.pkl"))) == 1:
        places += zoo
    return next((place for place in places if place.is_file()), None)


def local_code(model: bytes, folder: Path) -> bytes:
    """The source of the modules in `folder` that the model's pickles name. Finding it runs nothing."""
    try:
        with zipfile.ZipFile(io.BytesIO(model)) as archive:
            entries = json.loads(archive.read("data")).values()
        pickles = [entry[":serialized:"] for entry in entries if isinstance(entry, dict) and ":serialized:" in entry]
        words = [word for text in pickles for _, word, _ in pickletools.genops(base64.b64decode(text))]
    except Exception:  # opening the model names the damage
        return b""
    modules = sorted({word for word in words if isinstance(word, str) and re.fullmatch(r"\w[\w.]{,200}", word)})
    stems = [folder.joinpath(*module.split(".")) for module in modules]
    files = [file for stem in stems for file in (stem.with_name(f"{stem.name}.py"), stem / "__init__.py")]
    return b"".join(file.read_bytes() + b"\0" for file in files if file.is_file())


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _load_policy(model: bytes, source: str) -> tuple[dict[str, Any], BasePolicy]:
    if not zipfile.is_zipfile(io.BytesIO(model)):
        raise InputError(f"{source} is truncated, or is not a zip file")
    # SB3 only warns about what it cannot unpickle, and leaves it out. Much of that is needed only to train.
    with warnings.catch_warnings(record=True) as skipped:
        warnings.simplefilter("always")
        try:
            attributes, parameters, _ = load_from_zip_file(io.BytesIO(model), device="cpu")
            if not attributes:
                raise ValueError("it holds no model")
            return attributes, build_policy(attributes, parameters["policy"])  # type: ignore[arg-type]
        except ModuleNotFoundError as error:
            remedy = "Install sb3-contrib" if error.name == "sb3_contrib" else "Install it, or work in its folder"
            raise InputError(f"{source} needs the module {error.name}. {remedy}") from None
        except Exception as error:  # unpickling can raise anything
            lost = [text for text in (str(warning.message) for warning in skipped) if "deserialize" in text]
            cause = lost[0].rpartition("Exception: ")[2] if lost and isinstance(error, KeyError) else repr(error)
            raise InputError(f"{source} cannot be loaded as a Stable-Baselines3 model: {cause}") from None


def _load_statistics(content: bytes, source: str) -> VecNormalize:
    try:
        statistics = pickle.loads(content)
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"the normalisation statistics for {source} cannot be loaded: {error!r}") from None
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"the normalisation statistics for {source} are not a VecNormalize of its observations")
    return statistics
