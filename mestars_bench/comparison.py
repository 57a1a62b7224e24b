"""The benchmark as a function."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.methods import aware_methods, controls_for
from mestars_bench.benchmark import run_benchmark
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import Wraps, agent_entries, method_entries
from mestars_bench.hidden_packages import hidden_packages_explained
from mestars_bench.report.build import Report
from mestars_bench.report.document import html_body
from mestars_bench.runs.calls import call_text
from mestars_bench.runs.rows import Row, rows_by
from mestars_bench.runs.runner import Compute
from mestars_bench.selection import Request, Selection
from mestars_env import ENV_ID, InputError, Instance, Problem, Scenario
from mestars_env.errors import check_names
from mestars_env.files.channels.channel_set import ChannelOptions, GivenFiles
from mestars_env.instance import Split
from mestars_env.scenario import field_names
from mestars_env.settings.parts import plain_settings
from mestars_env.settings.resolution import SETTING_NAMES
from mestars_env.tasks.abilities import MOVER_ABILITIES, demands_of
from mestars_env.tasks.rules import Rules


@dataclass(frozen=True, repr=False)
class Results:
    """`print` gives the tables as text. As the last line of a notebook's cell, it shows them with the figures."""

    report: Report

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv, with numbers as numbers."""
        return self.report.rows

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return self.report.summary

    @property
    def folder(self) -> Path:
        """The run folder, which holds report.html."""
        return self.report.folder

    def latex(self) -> str:
        """The scores with their 95% intervals as a LaTeX table, which needs no package, as in table.tex."""
        return self.report.latex

    def __repr__(self) -> str:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # which may lack a label's letters
        text = f"{self.report.text}\n\nThe figures are in {self.folder / 'report.html'}"
        return text.encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        return html_body(self.report.blocks)


class Comparison(Results):
    """What `compare` returns: its report, which `print` or a notebook shows, and the designs behind it."""

    @property
    def instances(self) -> list[Instance]:
        """The test instances, in the order of `designs`."""
        instance_by_channel = {row.cell["channel"]: row.record.instance for row in self.report.solves}
        return list(instance_by_channel.values())

    @property
    def designs(self) -> dict[str, list[Any]]:
        """For each `method` of `rows`, its design for each instance, or None where it failed.

        Where users move, an entry is the tuple of all slots' designs. A design may be infeasible: `rows` tells.
        """
        designs = {}
        for method, rows in rows_by(self.report.solves, "method").items():
            designs[method] = [_designs_in(row) for row in rows]
        return designs


def _designs_in(row: Row) -> Any:
    """Return the row's design, or where users move the tuple of all slots' designs, or None if it failed."""
    designs = row.scored.designs
    if not designs:
        return None
    return designs if row.task.timeline.over_time else designs[0]


def _elements_can_move(rules: Rules, scenario: Scenario) -> bool:
    """Return whether a method that moves the elements can run at all."""
    return MOVER_ABILITIES.accepts(demands_of(scenario, rules))


def default_methods(rules: Rules, scenario: Scenario) -> list[str]:
    """Return the names of the methods that take part if the user names none."""
    task_spec = rules.task_spec
    if not _elements_can_move(rules, scenario):
        names = ["autodiff-fixed"] if rules.problem else []
        return [*names, "ao-fast-fixed", "joint-fixed", "stay"]

    controls = controls_for(task_spec)
    if rules.problem is not None:
        names = list(aware_methods(task_spec))
        if not task_spec.over_time:  # there, their tuning would take minutes
            names += ["ao-fast", "joint"]
        names += ["stay", controls[-1]]
        return list(dict.fromkeys(names))
    if task_spec.over_time:
        return ["ao-fast", "joint", "joint-free", *controls]

    names = ["ao-fast", "ao-fast-fixed"]
    if not scenario.phase_bits:
        names.append("ao-fast-carry")
    names += ["joint", "joint-fixed"]
    if task_spec.features.shows_paths:
        names.append("joint-walk")
    if task_spec.on_paths:
        names += ["array", "best-random", "grid"]
    return [*names, *controls]


def shipped_agents(rules: Rules, scenario: Scenario) -> list[str]:
    """Return the entry for the environment's agent with its three seeds, or an empty list if that cannot run."""
    if not _elements_can_move(rules, scenario):
        return []
    task_spec = rules.task_spec
    is_papers_problem = rules.problem is None and scenario.csi_model == "outer-product"
    if not (task_spec.tracked or is_papers_problem):
        return []
    name = task_spec.agent
    if scenario.phase_bits == 1 and task_spec.id == ENV_ID:
        name = "one-bit"
    return [f"agent={name},{name}-seed1,{name}-seed2"]


@hidden_packages_explained()
def compare(
    methods: Any = None,
    agents: Any = None,
    channels: int | None = None,
    *,
    env: str | None = None,
    scenario: Scenario | str | os.PathLike[str] | None = None,
    problem: Problem | None = None,
    set: Mapping[str, Any] | None = None,
    seed: int = 0,
    split: Split | None = None,
    out: str | os.PathLike[str] | None = None,
    reference: str | None = None,
    channel_file: GivenFiles | None = None,
    channel_options: Mapping[str, Any] | None = None,
    instances: Sequence[Instance] | None = None,
    wrap: Wraps = None,
    vecnormalize: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    no_cache: bool = False,
    command: str | None = None,
    **settings: Any,
) -> Comparison:
    """Run methods and agents on identical test channels, and fill a run folder as `mestars benchmark` does.

    What you leave open follows the first agent: its environment, and for a live SB3 model its scenario and rules too.
    All policies share the rules, except that an agent may hide the gradient from itself.

    Args:
        methods: Names such as "ao-fast" or "joint/budget=2", and functions from an instance to a design; a list, or a
            dict by label. By default AO, `joint`, the environment's controls and, without `agents`, its shipped agent.
            A name such as "joint/csi_error=0" makes the method assume another scenario than the one it is scored in.
        agents: SB3 models or policies, `Agent` objects, functions from an observation to an action, names and paths;
            a list, or a dict by label in which a list pools training seeds.
        channels: How many. By default 30, or all in `channel_file`.
        env: The environment's id.
        scenario: A `Scenario`, or the name of a file or an example.
        problem: Your own `Problem`, whose objective is then the score. The default methods then include `autodiff`,
            which is the reference.
        set: Scenario fields and rules, as a dict.
        seed: It chooses the stream of channels.
        split: "train", "validation" or "test": that stream of drawn channels (by default the last), or that part of
            `channel_file` (by default all of it).
        out: The run folder. By default it is under `runs/`, and named after the settings.
        reference: The label of the method that differences are taken to. By default, AO or `autodiff`.
        channel_file: A file with your own channels, or for matrices a list with one file for each hop.
        channel_options: How to read that file, such as `{"variable": "Z"}`.
        instances: Your own test instances, in place of a scenario or a channel file. They must share their scenario,
            apart from the users' places. Controls are then tuned on channels drawn from that scenario.
        wrap: A function or class from an environment to a wrapped one, as in your training; or a dict of them by label.
            SB3 models and functions among the agents then run behind it. The score is still that of `evaluate`, for the
            unwrapped environment's design on the benchmark's instance. Shipped agents and other `Agent` objects run
            without it. `VecNormalize` and `VecFrameStack` around the wrappers are repeated for you. A wrapper is
            refused if it swaps the instance, resets within an episode or changes the episode's length, and its `reset`
            must pass `options` on.
        vecnormalize: The file with the normalisation statistics of an SB3 `.zip`.
        jobs: The cores to use. By default, all.
        scheduler: The address of a Dask scheduler to run on instead.
        no_cache: Neither read nor fill the cache of results, so that all times are measured now.
        command: What the report says to run again. By default, this call with its arguments.
        **settings: Scenario fields, rules such as `episode_steps`, and channel options, by name. To score under drawn
            errors, give `drawn_nmse_db` or `drawn_position_error_wavelengths`, and perhaps `drawn_error` and `draws`,
            which are as for `simulate`. `measure` then chooses the score: "delivered", "goodput", "outage",
            "ergodic" or "floor_outage". To give methods only an estimate, give `pilot_symbols`, and perhaps the other
            settings of `estimate` and `coherence_symbols`. Goodput is sent at rates for `target_outage`.
            "users[0].distance_m" names one user's field, and "problem.circuit_w" an attribute of the
            problem.

    Returns:
        The tables, rows and designs. Rates are in bit/s/Hz, and a problem's score is in its own unit.

    Example:
        >>> from mestars_bench import compare
        >>> comparison = compare(["stay"], {"shipped": "default"}, channels=2, jobs=1)
        >>> [(one["method"], round(one["score"]["mean"], 1)) for one in comparison.summary["methods"]]
        [('shipped', 13.1), ('stay', 12.6)]
    """
    # This must come first, while the arguments are the only local names and none of them is changed.
    command = command or call_text(compare, locals())

    settings, channel_options = _merge_settings(settings, problem, set or {}, channel_options or {})
    policies = agent_entries(() if agents is None else agents, vecnormalize, wrap)
    request = Request(
        env=env,
        scenario=scenario,
        settings=settings,
        seed=seed,
        channel_file=channel_file,
        channel_options=channel_options,
        split=split,
        instances=instances,
    )
    selection = request.following(policies).select()
    contestants = _all_contestants(methods, policies, selection)

    compute = Compute.asked_for(jobs, scheduler, no_cache)
    folder = None if out is None else Path(out)
    test_instances = selection.instances(channels)
    report = run_benchmark(contestants, selection, test_instances, folder, compute, command, reference=reference)
    return Comparison(report)


def _merge_settings(
    keywords: Mapping[str, Any],
    problem: Problem | None,
    set_argument: Mapping[str, Any],
    channel_options_argument: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return all settings and all channel options. Each may be given to `compare` in a dict or as a keyword."""
    channel_option_names = field_names(ChannelOptions)
    check_names("argument of compare", plain_settings(keywords), [*SETTING_NAMES, *channel_option_names])
    keywords = dict(keywords)
    if problem is not None:
        keywords["problem"] = problem
    for name in keywords:
        if name in set_argument or name in channel_options_argument:
            raise InputError(f"{name} is given twice")

    channel_options = dict(channel_options_argument)
    for name in channel_option_names:
        if name in keywords:
            channel_options[name] = keywords.pop(name)
    return {**set_argument, **keywords}, channel_options


def _all_contestants(methods: Any, policies: Sequence[Contestant], selection: Selection) -> list[Contestant]:
    """Return the methods and then the agents. Without `methods`, the defaults take part."""
    if methods is None:
        if not policies:
            policies = agent_entries(shipped_agents(selection.rules, selection.scenario))
        methods = default_methods(selection.rules, selection.scenario)
    contestants = [*method_entries(methods), *policies]
    if not contestants:
        raise InputError("nothing to compare: give methods or agents")
    return contestants
