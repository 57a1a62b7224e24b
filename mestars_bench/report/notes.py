"""What a reader must know of the methods at one point: a benchmark, or one point of a study."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from mestars_bench.report.curves import estimate_of, unreachable
from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.standings import cap_note, first_fault, objective_when_infeasible, worst_violation
from mestars_bench.runs.rows import Row, assumed_fields_text, measures_in, rows_by
from mestars_bench.statistics import mean_of_known, percent

_FEW_CHANNELS = 20
_OFTEN = 0.5  # of the draws


def floor_note(rows: Sequence[Row]) -> str:
    """A sentence to append, if the rate floors are all that some of these solves break."""
    judged = [row.evaluation for row in rows if row.evaluation and not row.feasible and not row.task.tolerated]
    count = sum(0 < len(one.short_users) == len(one.violations) for one in judged)
    if not count:
        return ""
    return (
        f" In {count} the only cause is min_rate: a user stays under its rate floor. Lower min_rate to compare there."
    )


def infeasible_designs(rows: Sequence[Row], digits: Digits) -> str:
    """A sentence on what one method's infeasible designs achieve and break, if it has any."""
    if (violation := worst_violation(rows)) is None:
        return ""
    objective = digits.of(objective_when_infeasible(rows))
    return f"The infeasible designs have a mean objective of {objective}, and their worst violation is {violation}."


def missed_floors(name: str, rows: Sequence[Row]) -> str:
    """Under drawn errors or pilots a missed floor costs nothing, so a method that often misses one may lead."""
    if "floor_outage" not in measures_in(rows) or (share := estimate_of(rows, "floor_outage").mean) < _OFTEN:
        return ""
    cases = "true channels" if rows[0].task.knowledge.errors is None else "draws"
    return f"{name} misses the rate floors in {percent(share)} of the {cases}."


def assumed_scenario_note(name: str, rows: Sequence[Row]) -> str:
    return f"{name} was told {assumed_fields_text(rows[0])}." if rows[0].assumed_fields else ""


def tuning_note(tuning: Mapping[str, Any]) -> str:
    settings = "/".join(f"{name}={value:g}" for name, value in tuning["settings"].items())
    return f"{tuning['label']} was tuned on {tuning['channels']} validation channels: {settings}"


def _failures(name: str, rows: Sequence[Row], digits: Digits) -> str:
    missed = [row for row in rows if not row.feasible]
    if not missed:
        return ""
    failed = sum(row.evaluation is None for row in rows)
    sentences = [f"{name}: {len(missed) - failed} infeasible and {failed} failed."]
    if len(missed) < len(rows):
        sentences.append(f"The rest average {digits.of(mean_of_known(row.score for row in rows if row.feasible))}.")
    sentences += [infeasible_designs(rows, digits), floor_note(rows).strip()]
    if failed or rows[0].cell.get("handed_in"):
        sentences.append(first_fault(next((row for row in missed if row.evaluation is None), missed[0])))
    return " ".join(filter(None, sentences))


def walk_note(name: str, rows: Sequence[Row]) -> str:
    walks = [row.record.diagnostics for row in rows if "arrived" in row.record.diagnostics]
    if not walks:
        return ""
    arrived = mean_of_known(walk["arrived"] for walk in walks)
    distance_left = mean_of_known(walk["distance_left"] for walk in walks)
    return (
        f"{name} brought {percent(arrived)} of its elements to joint's layout. "
        f"The mean element had {distance_left:.2f} wavelengths left to go."
    )


def _of_method(name: str, rows: Sequence[Row], digits: Digits, is_agent: bool) -> Iterator[str]:
    yield assumed_scenario_note(name, rows)
    yield _failures(name, rows, digits)
    yield missed_floors(name, rows)
    yield walk_note(name, rows)
    if unreachable(rows):
        yield f"{name} moves instantly and for free. No surface can reach it, and it is not a proven bound."
    if capped := sum(row.capped for row in rows):
        yield cap_note(name, capped, len(rows))
    if flat := sum(row.record.stop_reason == "flat" for row in rows):
        yield f"{name} found the objective flat at every start in {flat} of {len(rows)} solves, so it could not climb."
    if is_agent and len(rows_by(rows, "method")) < 3:
        yield f"{name}: report a learned agent over at least three training seeds, with --agent LABEL=A,B,C."


def notes_on(rows: Sequence[Row], agents: Collection[str]) -> list[str]:
    """`agents` are the groups that were entered as agents."""
    notes, digits = [], digits_in(rows)
    if len(rows_by(rows, "channel")) < _FEW_CHANNELS:
        notes.append(
            f"With fewer than {_FEW_CHANNELS} channels the intervals are rough: they assume normally distributed means."
        )
    for name, own in rows_by(rows, "group").items():
        notes += filter(None, _of_method(name, own, digits, name in agents))
    return notes
