"""The command line's grammar. It imports nothing heavy, so that `--help` is quick."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from mestars_env import __version__
from mestars_env.files.formats.axes import ORIGINS, UNIT_LENGTHS_M
from mestars_env.instance import SPLITS
from mestars_env.tasks.specs import TASK_SPECS

MAX_CHANNELS = 100_000
_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"
_METHOD_HELP = (
    "ao, ao-fast (each also -fixed, -carry, -converged), joint, joint-fixed, joint-free, joint-walk, autodiff, "
    "autodiff-fixed, oma, oma-fixed, array, best-random, grid, pso, random-phases, stay, random, gradient, "
    "gradient-slide, lookahead, log-det, probe, probe-map, or your own module:callable. Options follow a slash, as in "
    "joint/access=sdma, and so does another scenario to tell it, as in joint/csi_error=0; LABEL= in front renames"
)
_AGENT_HELP = (
    f"{', '.join(spec.agent for spec in TASK_SPECS.values())}, a training folder, a .safetensors file, an SB3 .zip "
    "(loading runs its code), or module:callable"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag must not break a script that abbreviates

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _whole_number(low: int, high: int) -> Callable[[str], int]:
    """Return an argparse type for the whole numbers from `low` to `high`. They may be written as 1e6."""

    def parse(text: str) -> int:
        with suppress(ValueError):
            value = float(text)
            if value.is_integer() and low <= value <= high:
                return int(value)
        raise argparse.ArgumentTypeError(f"must be a whole number from {low} to {high:,}, got {text!r}")

    return parse


def _new_command(commands: _Commands, name: str, handler: str, summary: str) -> argparse.ArgumentParser:
    """Add a command, and return its parser. `handler` is "module:function" in this package, imported when it runs."""
    parser = commands.add_parser(name, help=summary, description=summary)
    # `inputs.py` reads these for every command, also for one that lacks the flag.
    parser.set_defaults(
        handler=handler, env=None, problem=None, channel_file=None, split=None, scheduler=None, no_cache=False
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def _add_scenario(
    parser: argparse.ArgumentParser, out_help: str = "output folder (default: under runs/)", with_env: bool = True
) -> None:
    add = parser.add_argument
    if with_env:
        add("--env", metavar="ID", help=f"{', '.join(TASK_SPECS)} (default: follows from the scenario)")
    examples = "paper, small, dense, random-users, multipath, multistream or mobile"
    add("--scenario", metavar="FILE", help=f"TOML or JSON file, or the example {examples}")
    add(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="change a scenario field, a rule such as pilot_symbols or drawn_nmse_db, one user's field such as "
        "users[0].weight, or an attribute such as problem.circuit_w (repeatable)",
    )
    add("--seed", type=_whole_number(0, 2**32 - 1), help="random seed (default: 0)")
    add("--out", type=Path, help=out_help)


def _add_compute(parser: argparse.ArgumentParser, with_cluster: bool = False) -> None:
    parser.add_argument("--jobs", type=_whole_number(1, 1024), metavar="N", help="cores to use (default: all)")
    if with_cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
        parser.add_argument(
            "--no-cache", action="store_true", help="neither read nor fill the cache of baseline results"
        )


def _add_channels(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--channels", type=_whole_number(1, MAX_CHANNELS), metavar="N", help=f"test channels (default: {default})"
    )


def _add_split(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--split", choices=SPLITS, help="the stream of drawn channels (default: test), or a file's part (default: all)"
    )


def _add_units(add: Callable[..., argparse.Action]) -> None:
    add("--position-unit", choices=list(UNIT_LENGTHS_M), help="unit of the positions (default: wavelength)")
    add("--position-origin", choices=ORIGINS, default="centre", help="where (0, 0) lies in the region")


def _add_channel_file(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("your own channels (see docs/files.md)").add_argument
    add(
        "--channel-file",
        type=Path,
        metavar="FILE",
        help="NLoS draws, rays, paths or matrices in .npz, .npy, .mat or HDF5, or the example canyon. "
        "Matrices may have one file for each hop, with commas between them",
    )
    add("--variable", metavar="NAME", help="the NLoS draws, such as Z, NLOS.H or 'A{2}'; or matrices, as in G,Hr,Hd")
    add("--imag-variable", metavar="NAME", help="their imaginary part, if it is kept apart")
    add(
        "--axes",
        metavar="ORDER",
        help="their stored order, such as element,antenna,sample or sample,user,path/path. Also: part, for re/im",
    )
    add(
        "--conjugate",
        nargs="?",
        const=True,
        metavar="NAMES",
        help="they are stored conjugated. Of matrices, name those that are, as in --conjugate direct",
    )
    add("--no-conjugate", dest="conjugate", action="store_const", const=False, help="confirm that none is")
    add("--normalise", "--normalize", action="store_true", help="scale them to unit variance")
    add("--remove-los", action="store_true", help="subtract a line of sight that they include")
    add("--positions-file", metavar="FILE", help="another file that holds the start layouts")
    add(
        "--positions-variable",
        metavar="NAME",
        help="the start layouts, one for all samples or one each, or none to draw them",
    )
    add("--position-axes", metavar="ORDER", help="their stored order, such as xy,element,sample")
    _add_units(add)


def _add_vecnormalize(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--vecnormalize", metavar="FILE", help="the normalisation statistics of an SB3 .zip")


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--problem", metavar="FILE.py:CLASS", help="your own subclass of mestars_env.Problem (see docs/problems.md)"
    )


def _add_demo_command(commands: _Commands) -> None:
    demo = _new_command(commands, "demo", "demo:demo", "train a small agent and compare it with the paper's AO")
    _add_scenario(demo, with_env=False)
    _add_compute(demo)
    _add_channels(demo, default="6")
    demo.add_argument("--steps", type=_whole_number(1, 10**12), default=40_000, metavar="N", help="training steps")


def _add_solve_command(commands: _Commands) -> None:
    solve = _new_command(commands, "solve", "comparing:solve", "solve one instance, and save its design and a picture")
    method_or_agent = solve.add_mutually_exclusive_group()
    method_or_agent.add_argument("--method", help=f"{_METHOD_HELP} (default: ao, or with --problem autodiff)")
    method_or_agent.add_argument("--agent", help=_AGENT_HELP)
    solve.add_argument(
        "--channel",
        type=_whole_number(0, MAX_CHANNELS),
        default=0,
        metavar="I",
        help="which channel of the seed or file",
    )
    _add_scenario(solve)
    _add_compute(solve)
    _add_vecnormalize(solve)
    _add_channel_file(solve)
    _add_split(solve)
    _add_problem(solve)


def _add_train_command(commands: _Commands) -> None:
    train = _new_command(commands, "train", "training:train", "train an agent, and keep its best checkpoint")
    _add_scenario(train)
    _add_compute(train, with_cluster=True)
    add = train.add_argument
    add("--algo", choices=["ppo", "sac", "td3", "backprop"], help="default: ppo, or with full control backprop")
    add(
        "--policy",
        choices=["shared", "element", "mlp", "steering", "unrolled"],
        help="shared: one network over all elements (default for the paper's model); "
        "element: each is rewarded for its own worth (default on path lists, without drawn errors); "
        "mlp: SB3's stock one; steering: it adjusts the control log-det (default where the path list is observed); "
        "unrolled: rounds of beamforming, trained by backprop (default with full control)",
    )
    add("--steps", type=_whole_number(1, 10**12), metavar="N", help="environment steps in total (default: 100000)")
    add("--seeds", type=_whole_number(1, 100), metavar="N", help="train this many seeds in turn, and draw their band")
    add("--hyper", action="append", metavar="NAME=VALUE", help="change a hyperparameter (repeatable)")
    add(
        "--vary",
        action="append",
        metavar="FIELD=A,B",
        help="train across these values of a scenario field (repeatable)",
    )
    add("--hide-gradient", action="store_true", default=None, help="zero the gradient entries of the observation")
    add("--validation-channels", type=_whole_number(1, 4096), metavar="N", help="default: 32, or 8 with --problem")
    add(
        "--reference",
        metavar="A,B",
        help="methods drawn beside the curve, or none (default: ao-fast, stay and one more)",
    )
    add("--resume", action="store_true", help="continue the run in --out; omitted options keep their stored values")
    _add_channel_file(train)
    _add_problem(train)


def _add_benchmark_command(commands: _Commands) -> None:
    benchmark = _new_command(
        commands, "benchmark", "comparing:benchmark", "compare agents and baselines on identical channels"
    )
    add = benchmark.add_argument
    add("--methods", metavar="A,B", help=_METHOD_HELP)
    add("--agent", action="append", default=[], help=f"{_AGENT_HELP}. LABEL=A,B,C pools training seeds (repeatable)")
    add("--reference", metavar="LABEL", help="the method that differences are taken to (default: AO, or autodiff)")
    _add_channels(benchmark, default="30, or all in the file")
    _add_scenario(benchmark)
    _add_compute(benchmark, with_cluster=True)
    _add_vecnormalize(benchmark)
    _add_channel_file(benchmark)
    _add_split(benchmark)
    _add_problem(benchmark)


def _add_reproduce_command(commands: _Commands) -> None:
    reproduce = _new_command(commands, "reproduce", "comparing:reproduce", "run the paper's nine studies, or your own")
    add = reproduce.add_argument
    add("studies", nargs="*", metavar="STUDY", help="a study's name or file (default: all nine)")
    add("--list", action="store_true", help="list the paper's studies")
    add("--quick", action="store_true", help="three channels, and three points per curve")
    add("--method", choices=["ao-fast", "ao"], default="ao-fast", help="which AO draws the curves")
    _add_channels(reproduce, default="10")
    _add_scenario(reproduce)
    _add_compute(reproduce, with_cluster=True)
    _add_channel_file(reproduce)
    _add_split(reproduce)
    _add_problem(reproduce)


def _add_report_command(commands: _Commands) -> None:
    report = _new_command(commands, "report", "comparing:report", "rebuild a run's tables, figures and HTML page")
    report.add_argument("folder", type=Path, metavar="DIR")


def _add_channels_command(commands: _Commands) -> None:
    channels = commands.add_parser("channels", help="export a benchmark's instances")
    actions = channels.add_subparsers(required=True, metavar="ACTION")
    export = _new_command(actions, "export", "exchange:export", "write a benchmark's exact instances as .npz or .mat")
    export.add_argument("--run", type=Path, metavar="DIR", help="take the instances from this benchmark")
    _add_scenario(export, out_help="the .npz or .mat file to write")
    _add_channels(export, default="30, or all in the file")
    export.add_argument("--force", action="store_true", help="replace the file if it exists")
    _add_channel_file(export)
    _add_split(export)


def _add_score_command(commands: _Commands) -> None:
    score = _new_command(
        commands, "score", "exchange:score", "score designs from another program, as a benchmark method"
    )
    add = score.add_argument
    add("designs", type=Path, help=".npz or .mat file with one design per channel")
    add("--run", type=Path, metavar="DIR", help="the benchmark to enter them in")
    add("--replace", action="store_true", help="replace designs that were entered under this name")
    add("--name", help="their label (default: the file's name)")
    add(
        "--channel-file", type=Path, metavar="FILE", help="without --run: the exported channels that they were made for"
    )
    _add_scenario(score)
    _add_channels(score, default="30, or all in the file")
    _add_split(score)
    _add_compute(score)
    add(
        "--variable",
        action="append",
        default=[],
        metavar="FIELD=NAME",
        help="where a field is stored, as in precoders=W",
    )
    add("--axes", action="append", default=[], metavar="FIELD=ORDER", help="as in precoders=antenna,stream,sample")
    add("--conjugate", action="append", default=[], metavar="FIELD", help="a field that is stored conjugated")
    add("--nan-as-failed", action="store_true", help="score a channel with NaN entries as zero")
    _add_units(add)
    _add_problem(score)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mestars", description="A benchmark for learned control of movable-element STARS.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_demo_command(commands)
    _add_solve_command(commands)
    _add_train_command(commands)
    _add_benchmark_command(commands)
    _add_reproduce_command(commands)
    _add_report_command(commands)
    _add_channels_command(commands)
    _add_score_command(commands)
    return parser
