"""Commands for the user to paste."""

import re
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path


def shell_line(words: Sequence[str]) -> str:
    if sys.platform == "win32":  # cmd.exe knows only double quotes
        return " ".join(word if re.fullmatch(r"[\w./\\:=-]+", word) else _in_double_quotes(word) for word in words)
    return shlex.join(words)


def _in_double_quotes(word: str) -> str:
    """A program reads backslashes before a quote as escapes, so those are doubled."""
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', r"\"") + '"'


def tensorboard_command(logs: Path) -> str:
    """It works whether or not this Python's environment is activated."""
    beside = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    if beside is None or beside == shutil.which("tensorboard"):
        program = Path("tensorboard")
    elif Path(beside).is_relative_to(Path.cwd()):
        program = Path(beside).relative_to(Path.cwd())
    else:
        program = Path(beside)
    return shell_line([str(program), "--logdir", str(logs)])
