"""What a reader must know of the methods at one point: a benchmark, or one point of a study.

A function that is named after a note returns "" where that note does not apply.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.scores import count_channels, count_seeds, estimate_of, is_unreachable
from mestars_bench.report.standings import cap_note, fault_note, objective_when_infeasible, worst_violation
from mestars_bench.runs.rows import Row, assumed_fields_text, measures_in, rows_by
from mestars_bench.statistics import mean_of_known, percent

_FEW_CHANNELS = 20
_ENOUGH_SEEDS = 3
_HIGH_FLOOR_OUTAGE = 0.5  # of the draws


def notes_on(rows: Sequence[Row], agents: Collection[str]) -> list[str]:
    """Return all notes on the methods at one point. `agents` are the groups that were entered as agents."""
    digits = digits_in(rows)
    notes = []
    if count_channels(rows) < _FEW_CHANNELS:
        notes.append(
            f"With fewer than {_FEW_CHANNELS} channels the intervals are rough: they assume normally distributed means."
        )
    for name, group_rows in rows_by(rows, "group").items():
        notes += _notes_on_method(name, group_rows, digits, is_agent=name in agents)
    return notes


def _notes_on_method(name: str, rows: Sequence[Row], digits: Digits, is_agent: bool) -> list[str]:
    notes = [
        assumed_scenario_note(name, rows),
        _failures_note(name, rows, digits),
        missed_floors_note(name, rows),
        walk_note(name, rows),
    ]
    if is_unreachable(rows):
        notes.append(f"{name} moves instantly and for free. No surface can reach it, and it is not a proven bound.")
    capped = sum(row.capped for row in rows)
    if capped:
        notes.append(cap_note(name, capped, len(rows)))
    flat = sum(row.record.stop_reason == "flat" for row in rows)
    if flat:
        notes.append(
            f"{name} found the objective flat at every start in {flat} of {len(rows)} solves, so it could not climb."
        )
    if is_agent and count_seeds(rows) < _ENOUGH_SEEDS:
        notes.append(f"{name}: report a learned agent over at least three training seeds, with --agent LABEL=A,B,C.")
    return [note for note in notes if note]


def _breaks_only_floors(row: Row) -> bool:
    """Return whether the design is infeasible only because some users are under their rate floors."""
    evaluation = row.evaluation
    if evaluation is None or row.feasible or row.task.tolerated:
        return False
    return 0 < len(evaluation.short_users) == len(evaluation.violations)


def floor_note(rows: Sequence[Row]) -> str:
    """Return a note on the solves that break only the rate floors. It starts with a space, to be appended."""
    count = sum(_breaks_only_floors(row) for row in rows)
    if not count:
        return ""
    return (
        f" In {count} the only cause is min_rate: a user stays under its rate floor. Lower min_rate to compare there."
    )


def infeasible_designs_note(rows: Sequence[Row], digits: Digits) -> str:
    """Return a note on what one method's infeasible designs achieve, and what they break."""
    violation = worst_violation(rows)
    if violation is None:
        return ""
    objective = digits.of(objective_when_infeasible(rows))
    return f"The infeasible designs have a mean objective of {objective}, and their worst violation is {violation}."


def missed_floors_note(name: str, rows: Sequence[Row]) -> str:
    """Return a note if the method often misses the rate floors.

    Under drawn errors or pilots a missed floor costs nothing, so such a method may lead.
    """
    if "floor_outage" not in measures_in(rows):
        return ""
    floor_outage = estimate_of(rows, "floor_outage").mean
    if floor_outage < _HIGH_FLOOR_OUTAGE:
        return ""
    cases = "true channels" if rows[0].task.knowledge.errors is None else "draws"
    return f"{name} misses the rate floors in {percent(floor_outage)} of the {cases}."


def assumed_scenario_note(name: str, rows: Sequence[Row]) -> str:
    """Return a note if the method assumed another scenario than the true one."""
    if not rows[0].assumed_fields:
        return ""
    return f"{name} was told {assumed_fields_text(rows[0])}."


def tuning_note(tuning: Mapping[str, Any]) -> str:
    """Return a note on the settings that were chosen for a method, from its entry under "tuning" in the manifest."""
    settings = "/".join(f"{name}={value:g}" for name, value in tuning["settings"].items())
    return f"{tuning['label']} was tuned on {tuning['channels']} validation channels: {settings}"


def _failures_note(name: str, rows: Sequence[Row], digits: Digits) -> str:
    """Return a note on one method's infeasible designs, and on its failed solves, which have no design."""
    unsuccessful = [row for row in rows if not row.feasible]
    if not unsuccessful:
        return ""
    failed = [row for row in unsuccessful if row.evaluation is None]
    infeasible_count = len(unsuccessful) - len(failed)
    sentences = [f"{name}: {infeasible_count} infeasible and {len(failed)} failed."]
    feasible_scores = [row.score for row in rows if row.feasible]
    if feasible_scores:
        sentences.append(f"The rest average {digits.of(mean_of_known(feasible_scores))}.")
    sentences.append(infeasible_designs_note(rows, digits))
    sentences.append(floor_note(rows).strip())
    if failed:
        sentences.append(fault_note(failed[0]))
    elif rows[0].cell.get("handed_in"):
        sentences.append(fault_note(unsuccessful[0]))
    return " ".join(sentence for sentence in sentences if sentence)


def walk_note(name: str, rows: Sequence[Row]) -> str:
    """Return a note on how far a method such as `joint-walk` got on its way to `joint`'s layout."""
    walks = [row.record.diagnostics for row in rows if "arrived" in row.record.diagnostics]
    if not walks:
        return ""
    arrived = mean_of_known(walk["arrived"] for walk in walks)
    distance_left = mean_of_known(walk["distance_left"] for walk in walks)
    return (
        f"{name} brought {percent(arrived)} of its elements to joint's layout. "
        f"The mean element had {distance_left:.2f} wavelengths left to go."
    )
