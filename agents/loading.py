"""Finding an agent by name or path."""

import os
from dataclasses import dataclass
from pathlib import Path

from agents.agent import Agent, NetworkAgent
from agents.sb3.agent import as_agent
from agents.sb3.files import importing_from, local_code, open_model, statistics_beside
from agents.sb3.model import SB3Model
from mestars_env.errors import InputError
from mestars_env.files.storage import read_bytes

AGENT_FILE = "agent.safetensors"
_SHIPPED = Path(__file__).with_name("shipped")
_SIZE_LIMIT = 2**30  # bytes


@dataclass(frozen=True)
class AgentFiles:
    """An agent's files as bytes, which can travel to a worker that shares no file system."""

    source: str  # the model's path
    model: bytes
    statistics: bytes | None = None  # of VecNormalize
    statistics_named: bool = False  # by the user, so they are used or refused
    code: bytes = b""  # the source of the working folder's modules that a .zip refers to
    folder: Path = Path()  # that working folder

    @property
    def is_zip(self) -> bool:
        return self.source.lower().endswith(".zip")

    def open(self) -> Agent:
        if self.is_zip:
            return as_agent(self.open_zip())
        return NetworkAgent.from_bytes(self.model, self.source)

    def open_zip(self) -> SB3Model:
        if not self.code:
            return open_model(self.model, self.statistics, self.statistics_named, self.source)
        if local_code(self.model, self.folder) != self.code:
            raise InputError(f"{self.source} needs modules in {self.folder}, which have changed or are missing here")
        with importing_from(self.folder):
            return open_model(self.model, self.statistics, self.statistics_named, self.source)


def find(name_or_path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | None = None) -> AgentFiles:
    """Return the contents of the agent's files, without running any of their code. The arguments are as in `load`."""
    path = _model_path(name_or_path)
    if path.suffix.lower() != ".zip":
        if vecnormalize is not None:
            raise InputError(f"{name_or_path} is not an SB3 .zip, so it cannot use the statistics in {vecnormalize}")
        return AgentFiles(str(path), read_bytes(path, _SIZE_LIMIT))

    model = read_bytes(path, _SIZE_LIMIT)
    folder = Path.cwd()
    statistics_path = statistics_beside(path) if vecnormalize is None else vecnormalize
    statistics = None if statistics_path is None else read_bytes(statistics_path, _SIZE_LIMIT)
    return AgentFiles(
        str(path),
        model,
        statistics=statistics,
        statistics_named=vecnormalize is not None,
        code=local_code(model, folder),
        folder=folder,
    )


def _model_path(name_or_path: str | os.PathLike[str]) -> Path:
    """Return the file that a shipped agent's name, a training folder or a path stands for."""
    shipped = {file.stem: file for file in sorted(_SHIPPED.glob("*.safetensors"))}
    path = shipped.get(name_or_path, Path(name_or_path))  # type: ignore[arg-type]
    path_with_suffix = Path(f"{path}.zip")  # SB3's save() adds the suffix, and its load() does too
    if not path.exists() and path_with_suffix.is_file():
        path = path_with_suffix
    if path.is_dir():
        path /= AGENT_FILE
    if not path.is_file():
        raise InputError(f"no agent at {path}. Give a file, a training folder, or one of: {', '.join(shipped)}")
    return path


def load(name_or_path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | None = None) -> Agent:
    """Load a trained agent.

    A `.zip` and its statistics hold pickles, so loading them runs their code. Load only those that you trust.

    Args:
        name_or_path: A shipped agent ("default", "compact", "one-bit", "multipath", "multistream", "mobile",
            "blind" or "full-control", each also with "-seed1" or "-seed2"), a training folder, a `.safetensors` agent,
            or an SB3 `.zip`.
        vecnormalize: The file with a `.zip`'s `VecNormalize` statistics. By default it is looked for beside the model.

    Example:
        >>> import agents
        >>> from mestars_env import Instance, Scenario
        >>> result = agents.load("default").solve(Instance.draw(Scenario()))
        >>> round(result.evaluation.sum_rate, 1)
        13.1
    """
    return find(name_or_path, vecnormalize).open()
