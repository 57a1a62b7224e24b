"""The `mestars` command. Results go to stdout and progress to stderr; bad input exits with 2."""

import importlib
import io
import json
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from mestars_bench.cli.parser import build_parser
from mestars_bench.hidden_packages import hidden_packages_explained
from mestars_bench.report.shell import shell_line
from mestars_env import InputError

_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, which by default is the program's own, and return the exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    options = build_parser().parse_args(words)
    options.command_line = shell_line(["mestars", *words])
    _set_up_output()
    try:
        report = _run_handler(options)
    except InputError as error:
        print(f"mestars: error: {error}", file=sys.stderr)
        return _EXIT_BAD_INPUT
    except OSError as error:
        print(f"mestars: stopped: {error}. Finished work is saved. {_how_to_go_on(options.command)}", file=sys.stderr)
        return _EXIT_FAILED
    except KeyboardInterrupt:
        print(f"\nmestars: interrupted. Finished work is saved. {_how_to_go_on(options.command)}", file=sys.stderr)
        return _EXIT_INTERRUPTED
    text = json.dumps(report.summary, indent=1) if options.json else report.text
    _print_result(text)
    return _EXIT_FAILED if report.failures else 0


def _set_up_output() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console may lack δ, or a label's letters
    notices = logging.getLogger("mestars_env")  # such as what was read from a channel file
    notices.handlers = [logging.StreamHandler()]
    notices.propagate = False
    notices.setLevel(logging.INFO)


def _run_handler(options: Namespace) -> Any:
    """Import the command's handler, call it, and return its `Report`. Each warning is printed once, as one line."""
    printed_warnings = set()

    def show_warning(message: Warning | str, *_: Any) -> None:
        text = str(message)
        if text not in printed_warnings:
            printed_warnings.add(text)
            print(f"warning: {text}", file=sys.stderr)

    module_name, _, function_name = options.handler.partition(":")
    with warnings.catch_warnings(), hidden_packages_explained():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        module = importlib.import_module(f"{__name__}.{module_name}")
        handler = getattr(module, function_name)
        return handler(options)


def _print_result(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has seen enough, as with `| head`. Python would flush again at its exit
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, sys.stdout.fileno())


def _how_to_go_on(command: str) -> str:
    return "Add --resume to go on." if command == "train" else "Run the same command to go on."
