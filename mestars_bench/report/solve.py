"""The report of a single solve."""

from collections.abc import Sequence
from typing import Any

from matplotlib.image import imsave

from mestars_bench.report.answer import named_score
from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.document import Block, Heading, Picture, Table
from mestars_bench.report.notes import walk_note
from mestars_bench.report.reading import ASSUMED_SCENARIO_READING, how_scored
from mestars_bench.report.results_table import result_line
from mestars_bench.report.scenes import scene_of
from mestars_bench.report.under_errors import measure_tables
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, assumed_fields_text
from mestars_env import Evaluation
from mestars_env.env.picture import picture_of
from mestars_env.files.design_set import write_design
from mestars_env.problem.objective import capitalised, decimals_for


def summarise_solve(run: RunFolder, rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    """Save the design and its picture, and return the report's blocks and the content of summary.json."""
    row = rows[0]
    method = row.cell["method"]
    evaluation = row.evaluation
    summary = result_line(row, run.manifest["settings"])
    if row.record.design is None or evaluation is None:
        return [f"{method} failed: {row.record.error}"], summary

    picture = Picture(run.path / "design.png", "The design")
    write_design(run.path / "design.npz", row.final, row.scored.designs[-1])
    imsave(picture.path, picture_of(scene_of(row)))

    has_pilots = row.task.knowledge.pilots is not None
    blocks = _score_blocks(row) if has_pilots else _rate_blocks(row, evaluation)
    if row.assumed_fields:
        blocks.append(f"It was told {assumed_fields_text(row)}. {ASSUMED_SCENARIO_READING}")
    note = walk_note(method, rows)
    if note:
        blocks.append(note)
    if row.scored.measures:
        blocks += measure_tables({(method,): rows}, ["method"])
        blocks.append(" ".join(how_scored(rows)))
    blocks.append(picture)

    summary["user_rates"] = evaluation.user_rates.tolist()
    summary["short_users"] = evaluation.short_users
    summary["history"] = row.record.history
    return blocks, summary


def _heading(row: Row, score: str, feasible: bool) -> Heading:
    verdict = "feasible" if feasible else "INFEASIBLE"
    record = row.record
    return Heading(f"{row.cell['method']}: {score}, {verdict}, in {record.seconds:.3g} s ({record.stop_reason})")


def _score_blocks(row: Row) -> list[Block]:
    """Return only the score and the violations, for a solve with pilots.

    There the design's own rates are never sent. So they, and the floors that they miss, are left out.
    """
    quantity = row.scored.quantity
    number = digits_in([row]).of(row.score)
    score = named_score(quantity.name, quantity.with_unit(number))
    return [_heading(row, score, row.feasible), *row.scored.violations]


def _rate_blocks(row: Row, evaluation: Evaluation) -> list[Block]:
    """Return the objective, each user's rates and the violations of the last design."""
    if row.task.problem:
        digits = digits_in([row])
        rate_decimals = decimals_for(evaluation.sum_rate)
    else:
        size = evaluation.objective if row.feasible else 0.0
        digits = Digits(decimals_for(size, 4))
        rate_decimals = decimals_for(size)
    objective = row.scored.objective
    number = digits.of(evaluation.objective)
    score = named_score(objective.name, objective.with_unit(number))

    blocks: list[Block] = []
    if row.record.schedule:
        blocks.append(_episode_sentence(row, digits))
    blocks.append(_heading(row, score, evaluation.feasible))
    blocks.append(_user_table(row, evaluation, rate_decimals))
    blocks += evaluation.violations
    return blocks


def _episode_sentence(row: Row, digits: Digits) -> str:
    quantity = row.scored.quantity
    score = quantity.with_unit(digits.of(row.score))
    slots = len(row.record.schedule)
    missed = int(row.scored.misses_floor.sum())
    return f"{capitalised(quantity.name)} {score} over {slots} slots, {missed} under a floor. The last slot:"


def _user_table(row: Row, evaluation: Evaluation, decimals: int) -> Table:
    scenario = row.record.instance.scenario
    rates = {
        "common share": evaluation.user_rates - evaluation.private_rates,
        "private": evaluation.private_rates,
        "total": evaluation.user_rates,
        "floor": scenario.rate_floors,
    }
    lines = []
    for index, user in enumerate(scenario.users):
        numbers = [f"{column[index]:.{decimals}f}" for column in rates.values()]
        lines.append([str(index), user.side, *numbers])
    return Table(["user", "side", *rates], lines)
