"""Finding an agent by name or path."""

import os
from dataclasses import dataclass
from pathlib import Path

from agents.agent import Agent, NetworkAgent
from agents.sb3_agent import SB3Agent
from mestars_env.errors import InputError
from mestars_env.files.storage import read_bytes

AGENT_FILE = "agent.safetensors"
_SHIPPED = Path(__file__).with_name("shipped")
_SIZE_LIMIT = 2**30


@dataclass(frozen=True)
class AgentFiles:
    """An agent's files as bytes, which can travel to a worker that shares no file system."""

    source: str
    model: bytes
    statistics: bytes | None = None

    def open(self) -> Agent:
        if self.source.lower().endswith(".zip"):
            return SB3Agent(self.model, self.statistics, self.source)
        return NetworkAgent.from_bytes(self.model, self.source)


def find(name_or_path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | None = None) -> AgentFiles:
    shipped = {file.stem: file for file in sorted(_SHIPPED.glob("*.safetensors"))}
    path = shipped.get(name_or_path, Path(name_or_path))  # type: ignore[arg-type]
    if path.with_name(path.name + ".zip").is_file() if path.name and not path.exists() else False:
        path = path.with_name(path.name + ".zip")  # SB3's save() adds the suffix, and its load() does too
    if path.is_dir():
        path /= AGENT_FILE
    if not path.is_file():
        raise InputError(f"no agent at {path}. Give a file, a training folder, or one of: {', '.join(shipped)}")
    if path.suffix.lower() != ".zip":
        return AgentFiles(str(path), read_bytes(path, _SIZE_LIMIT))
    beside = (f"{path.stem}_vecnormalize.pkl", f"{path.stem}/vecnormalize.pkl", "vecnormalize.pkl", "vec_normalize.pkl")
    statistics = vecnormalize or next((path.parent / name for name in beside if (path.parent / name).is_file()), None)
    return AgentFiles(
        str(path), read_bytes(path, _SIZE_LIMIT), read_bytes(statistics, _SIZE_LIMIT) if statistics else None
    )


def load(name_or_path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | None = None) -> Agent:
    """A shipped agent by name, a training folder, a `.safetensors` agent, or an SB3 `.zip`.

    A `.zip` and its `vecnormalize` statistics hold pickles: load only those you trust.
    """
    return find(name_or_path, vecnormalize).open()
