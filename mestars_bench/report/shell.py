"""Commands for the user to paste."""

import re
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path


def shell_line(words: Sequence[str]) -> str:
    """Return the words as one command, quoted for this platform's shell."""
    if sys.platform == "win32":
        return " ".join(_quoted_for_windows(word) for word in words)
    return shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    """Return the word, if need be in double quotes, which are the only ones that cmd.exe knows."""
    if re.fullmatch(r"[\w./\\:=-]+", word):
        return word
    # A program reads backslashes before a quote as escapes, so those are doubled.
    escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", word)
    escaped = escaped.replace('"', r"\"")
    return f'"{escaped}"'


def tensorboard_command(logs: Path) -> str:
    """Return the command that shows these logs. It works whether or not this Python's environment is activated."""
    in_environment = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    on_path = shutil.which("tensorboard")
    if in_environment is None or in_environment == on_path:
        program = Path("tensorboard")
    else:
        program = Path(in_environment)
        if program.is_relative_to(Path.cwd()):
            program = program.relative_to(Path.cwd())
    return shell_line([str(program), "--logdir", str(logs)])
