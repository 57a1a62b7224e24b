"""The cautions at the top of a report, which must be read before any number."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from baselines.optimisers import UNAWARE
from mestars_bench.contestants.wrapped import OWN_ACTION, OWN_OBSERVATION
from mestars_bench.report.answer import listed
from mestars_bench.report.under_errors import cautions_on_measures
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row
from mestars_env.estimation.plan import LEAST_SQUARES


def cautions_for(run: RunFolder, rows: Sequence[Row]) -> list[str]:
    """Return a paragraph for each reason why this run's numbers could mislead."""
    settings = run.manifest["settings"]
    cautions = list(run.manifest.get("not_held_out", ()))
    if settings["kind"] != "benchmark":  # a benchmark's table shows what each method knows
        cautions += run.manifest.get("not_blind", ())
    methods = _described_methods(settings)
    cautions += _on_wrappers(methods)
    cautions += _on_methods_unaware_of_problem(methods)
    cautions += _on_claimed_histories(rows)
    cautions += _on_useless_moves(rows)
    cautions += cautions_on_measures(rows)
    if _failures_outrank_legal_episodes(rows):
        cautions.append(
            "In this run a failed episode counts as zero, above some legal ones. Run it anew to rank by it."
        )
    return cautions


def _described_methods(settings: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the stored description of each contestant, of a benchmark or of all studies."""
    if settings.get("methods"):
        return settings["methods"]
    methods = []
    for study in settings.get("studies", ()):
        methods += study["methods"]
    return methods


def _on_wrappers(methods: Sequence[Mapping[str, Any]]) -> list[str]:
    knowledge = {method["group"]: method.get("knows", "") for method in methods}
    cautions = []
    for name, knows in knowledge.items():
        additions = [part for part in (OWN_OBSERVATION, OWN_ACTION) if part in knows]
        if additions:
            cautions.append(
                f"{name} has {' and '.join(additions)}, from its wrappers, and may know more than the other policies."
            )
    return cautions


def _on_methods_unaware_of_problem(methods: Sequence[Mapping[str, Any]]) -> list[str]:
    groups = [method["group"] for method in methods if UNAWARE in method.get("knows", "")]
    names = list(dict.fromkeys(groups))
    if not names:
        return []
    verb = "do" if len(names) > 1 else "does"
    return [
        f"{listed(names)} {verb} not know the problem. Such a method optimises the scenario's own objective. Only its "
        "common shares are then chosen for the problem. Where it moves the elements over time, the environment's "
        "solver tunes the rest for the problem. Measure a new method against autodiff."
    ]


def _on_claimed_histories(rows: Sequence[Row]) -> list[str]:
    names = dict.fromkeys(row.cell["group"] for row in rows if row.claims_history)
    return [
        f"{name} reports its own history. Only its final design is checked, so a curve shows no more than that "
        "design's score, and a history that ends elsewhere is left out."
        for name in names
    ]


def _on_useless_moves(rows: Sequence[Row]) -> list[str]:
    cautions = []
    if any(row.record.instance.matrices is not None for row in rows):
        unless = ", unless the problem itself depends on the positions" if rows[0].task.problem else ""
        cautions.append(
            f"These channels are given matrices, bound to the elements, so moving gains nothing on them{unless}."
        )
    estimators = [row.cell.get("rules", {}).get("estimator") for row in rows]
    if LEAST_SQUARES in estimators:
        cautions.append(
            f"The estimator {LEAST_SQUARES} knows only the start layout, so with it no built-in method moves."
        )
    return cautions


def _failures_outrank_legal_episodes(rows: Sequence[Row]) -> bool:
    """Return whether a failed episode scores more than a legal one on the same instance.

    That can happen only in a folder of release 0.2, where a failed episode counts as zero.
    """
    lowest_legal: dict[str, float] = {}  # by the instance's digest
    for row in rows:
        if row.feasible:
            digest = row.cell["instance_digest"]
            lowest_legal[digest] = min(row.score, lowest_legal.get(digest, math.inf))
    for row in rows:
        counts_as_zero = not row.feasible and row.scored.worst == 0
        if counts_as_zero and lowest_legal.get(row.cell["instance_digest"], 0) < 0:
            return True
    return False
