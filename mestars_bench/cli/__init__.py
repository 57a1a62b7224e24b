"""The `mestars` command. Results go to stdout and progress to stderr; bad input exits with 2."""

import functools
import importlib
import io
import json
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from mestars_bench.cli.parser import build_parser
from mestars_bench.hidden_packages import hidden_packages_explained
from mestars_bench.report.shell import shell_line
from mestars_env import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = build_parser().parse_args(words)
    options.command_line = shell_line(["mestars", *words])
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console may lack δ, or a label's letters
    notices = logging.getLogger("mestars_env")  # such as what was read from a channel file
    notices.handlers, notices.propagate = [logging.StreamHandler()], False
    notices.setLevel(logging.INFO)
    module, _, function = options.handler.partition(":")
    try:
        with warnings.catch_warnings(), hidden_packages_explained():
            say_once = functools.cache(lambda message: print(f"warning: {message}", file=sys.stderr))
            warnings.showwarning = lambda message, *_: say_once(str(message))
            report = getattr(importlib.import_module(f"{__name__}.{module}"), function)(options)
    except InputError as error:
        print(f"mestars: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"mestars: stopped: {error}. Finished work is saved. {_how_to_go_on(options.command)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"\nmestars: interrupted. Finished work is saved. {_how_to_go_on(options.command)}", file=sys.stderr)
        return 130
    try:
        print(json.dumps(report.summary, indent=1) if options.json else report.text, flush=True)
    except BrokenPipeError:  # the reader has seen enough, as with `| head`. Python would flush again at its exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 1 if report.failures else 0


def _how_to_go_on(command: str) -> str:
    return "Add --resume to go on." if command == "train" else "Run the same command to go on."
