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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3.history import History
from agents.sb3.model import SB3Model, build_policy
from mestars_env import InputError

_MODULE_NAME = r"\w[\w.]{,200}"


def open_model(model: bytes, statistics: bytes | None, statistics_named: bool, source: str) -> SB3Model:
    """Return the model in the content of a .zip, with the statistics in that of a `VecNormalize` file.

    `statistics_named` says that the user named that file. Otherwise it was only found beside the model.
    """
    attributes, policy = _load_policy(model, source)
    history = History(attributes)
    if not statistics_named and history.inputs_were_normalised() is False:
        statistics = None  # they belong to another model, or to this one's rewards alone
    vecnormalize = None if statistics is None else _load_statistics(statistics, source)
    return SB3Model(source, policy, history, vecnormalize)


def statistics_beside(model: Path) -> Path | None:
    """Return the model's `VecNormalize` file, or None if there is none. The most specific name is tried first."""
    folder = model.parent
    candidates = []

    checkpoint = re.fullmatch(r"(.*)_(\d+_steps)", model.stem)  # as SB3's CheckpointCallback names its files
    if checkpoint:
        prefix, steps = checkpoint.groups()
        candidates.append(folder / f"{prefix}_vecnormalize_{steps}.pkl")

    candidates += [
        folder / f"{model.stem}_vecnormalize.pkl",
        folder / f"{model.stem}/vecnormalize.pkl",
        folder / "vecnormalize.pkl",
        folder / "vec_normalize.pkl",
    ]

    # RL Zoo keeps one file for all of a run's models, in a folder named after the environment.
    zoo_files = list(folder.glob("MEStars*-v[0-9]/vecnormalize.pkl"))
    if len(zoo_files) == 1:
        candidates += zoo_files

    for candidate in candidates:
        if candidate.is_file():
            return candidate
    return None


def local_code(model: bytes, folder: Path) -> bytes:
    """Return the source of the modules in `folder` that the model's pickles name. Finding it runs nothing."""
    try:
        strings = _strings_in_pickles(model)
    except Exception:  # opening the model names the damage
        return b""

    code = b""
    for string in sorted(strings):
        if not re.fullmatch(_MODULE_NAME, string):
            continue
        stem = folder.joinpath(*string.split("."))
        module_file = stem.with_name(f"{stem.name}.py")
        package_file = stem / "__init__.py"
        for file in (module_file, package_file):
            if file.is_file():
                code += file.read_bytes() + b"\0"
    return code


def _strings_in_pickles(model: bytes) -> set[str]:
    """Return every string in the model's pickled attributes, without unpickling them. Some are names of modules."""
    with zipfile.ZipFile(io.BytesIO(model)) as archive:
        attributes = json.loads(archive.read("data"))

    strings = set()
    for attribute in attributes.values():
        is_pickled = isinstance(attribute, dict) and ":serialized:" in attribute
        if not is_pickled:
            continue
        pickled = base64.b64decode(attribute[":serialized:"])
        for _, argument, _ in pickletools.genops(pickled):
            if isinstance(argument, str):
                strings.add(argument)
    return strings


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let imports within the block find the modules in `folder` first."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def _load_policy(model: bytes, source: str) -> tuple[dict[str, Any], BasePolicy]:
    """Return the saved model's attributes, and its policy on the CPU."""
    if not zipfile.is_zipfile(io.BytesIO(model)):
        raise InputError(f"{source} is truncated, or is not a zip file")
    # SB3 only warns about what it cannot unpickle, and leaves it out. Much of that is needed only to train.
    with warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        try:
            attributes, parameters, _ = load_from_zip_file(io.BytesIO(model), device="cpu")
            if not attributes:
                raise ValueError("it holds no model")
            policy = build_policy(attributes, parameters["policy"])  # type: ignore[arg-type]
            return attributes, policy
        except ModuleNotFoundError as error:
            remedy = "Install sb3-contrib" if error.name == "sb3_contrib" else "Install it, or work in its folder"
            raise InputError(f"{source} needs the module {error.name}. {remedy}") from None
        except Exception as error:  # unpickling can raise anything
            cause = _cause_of(error, caught_warnings)
            raise InputError(f"{source} cannot be loaded as a Stable-Baselines3 model: {cause}") from None


def _cause_of(error: Exception, caught_warnings: Sequence[warnings.WarningMessage]) -> str:
    """Return why loading failed. If an attribute is missing, SB3's warning says why it could not be unpickled."""
    if isinstance(error, KeyError):
        for warning in caught_warnings:
            message = str(warning.message)
            if "deserialize" in message:
                _, _, cause = message.rpartition("Exception: ")
                return cause
    return repr(error)


def _load_statistics(content: bytes, source: str) -> VecNormalize:
    try:
        statistics = pickle.loads(content)
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"the normalisation statistics for {source} cannot be loaded: {error!r}") from None
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"the normalisation statistics for {source} are not a VecNormalize of its observations")
    return statistics
