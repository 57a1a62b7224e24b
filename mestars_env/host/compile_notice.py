"""Telling the user that kernels are being compiled: once, also if several worker processes compile."""

import functools
import os
import sys
from pathlib import Path

from tqdm import tqdm

FLAG_FILE_VARIABLE = "MESTARS_COMPILING_FLAG"  # set in a worker, which creates this file for its parent to see


@functools.cache
def announce_compiling() -> None:
    """Print the notice once in this process. A worker leaves that to its parent."""
    flag_file = os.environ.get(FLAG_FILE_VARIABLE)
    if flag_file:
        Path(flag_file).touch()
    else:
        notice = "mestars: compiling for this machine; this takes some seconds, and the result is cached"
        tqdm.write(notice, file=sys.stderr)  # above any progress bar
