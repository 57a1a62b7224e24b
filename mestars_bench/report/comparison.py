"""The report of a benchmark."""

import math
from collections.abc import Sequence
from typing import Any

from baselines.controls import TRACKER_KNOWS
from mestars_bench.report.answer import answer
from mestars_bench.report.comparison_figures import comparison_figures
from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.document import Block, Heading, Table, table_of
from mestars_bench.report.introduction import introduction
from mestars_bench.report.notes import notes_on, tuning_note
from mestars_bench.report.reading import ASSUMED_SCENARIO_READING, how_scored
from mestars_bench.report.scores import count_channels, ranked
from mestars_bench.report.standings import Standing, against, standing_of
from mestars_bench.report.trained_otherwise import trained_otherwise
from mestars_bench.report.under_errors import measure_tables
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, assumed_fields_text, measured_in, on_distinct_channels, quantity_in, rows_by
from mestars_bench.statistics import percent
from mestars_env import Scenario
from mestars_env.problem.objective import RATE_UNIT
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import ENV_ID, TASK_SPECS


def summarise_benchmark(run: RunFolder, all_rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    """Save a benchmark's figures, and return the report's blocks and the content of summary.json."""
    rows = on_distinct_channels(all_rows)
    rules = run.rules
    reference = run.manifest.get("reference") or rows[0].cell["group"]
    objective_name = measured_in(rows).name
    standings = _standings(run, rows, reference)
    sentence = answer(rows, reference)

    descriptions = run.manifest.get("descriptions")  # only the demo has them
    if descriptions:
        scenario = rows[0].record.instance.scenario
        blocks = introduction(standings, descriptions, scenario, count_channels(rows), objective_name)
    else:
        blocks = [sentence, *_tables_and_notes(run, rows, standings, reference, count_channels(all_rows))]
    blocks += comparison_figures(run, rows, standings, rules)

    summary = {
        "answer": sentence,
        "env": rules.env,
        "objective": objective_name,
        "reference": reference,
        "tuning": run.manifest.get("tuning", []),
        "methods": standings,
    }
    return blocks, summary


def _standings(run: RunFolder, rows: Sequence[Row], reference: str) -> list[Standing]:
    """Return each group's standing, the best first. An agent is compared with all, and the rest with the reference."""
    groups = rows_by(rows, "group")
    agents = run.policies
    knowledge = {method["group"]: method.get("knows") for method in run.manifest["settings"]["methods"]}
    standings = []
    for name, group_rows in groups.items():
        opponents = list(groups.values()) if name in agents else [groups[reference]]
        standing = standing_of(group_rows, opponents)
        standing["knows"] = knowledge.get(name) or "-"
        standings.append(standing)
    sign = quantity_in(rows).sign
    return sorted(standings, key=lambda standing: -sign * standing["score"].mean)


def _tables_and_notes(
    run: RunFolder, rows: Sequence[Row], standings: Sequence[Standing], reference: str, all_channels: int
) -> list[Block]:
    """Return what stands between the answer and the figures. `all_channels` counts the repeated ones too."""
    rules = run.rules
    channels = count_channels(rows)
    blocks: list[Block] = [
        Heading(f"Benchmark on {channels} channels of {rules.env}"),
        _main_table(standings, reference, rules, rows),
    ]
    groups = ranked(rows)
    blocks += measure_tables({(name,): groups[name] for name in groups}, ["method"])
    repeated = all_channels - channels
    if repeated:
        blocks.append(
            f"{repeated} of the {all_channels} channels are identical to an earlier one, and are left out here."
        )
    blocks += _how_to_read(rules, rows)
    agents = run.policies
    for standing in standings:
        if standing["method"] in agents and standing["versus"]:
            blocks.append(_agent_table(standing, rules, rows))
    blocks += _notes(run, rows, standings)
    return blocks


def _formatted(value: float, format_spec: str) -> str:
    return "-" if math.isnan(value) else format(value, format_spec)


def _shows_resolved(rules: Rules) -> bool:
    """Return whether the tables show the score of each final layout when `joint-fixed` solves it again.

    That is a predicted rate, which compares only with a plain objective.
    """
    return rules.knows_true_channel and not (rules.task_spec.over_time or rules.problem)


def _shows_knowledge(standings: Sequence[Standing], rules: Rules) -> bool:
    """Return whether the main table says what each method knows.

    In the paper's environment all policies know the same, unless one brings another observation.
    """
    if rules.task_spec.on_paths:
        return True
    usual = {"-", "nothing", TRACKER_KNOWS, "the whole channel", TASK_SPECS[ENV_ID].policies_know}
    return any(standing["knows"] not in usual for standing in standings)


def _main_table(standings: Sequence[Standing], reference: str, rules: Rules, rows: Sequence[Row]) -> Table:
    """Return the table with a line for each method. Some columns appear only if a method has something in them."""
    digits = digits_in(rows)
    score_name = quantity_in(rows).name
    assumed_scenarios = {row.cell["group"]: assumed_fields_text(row) for row in rows}
    shows_violations = any(standing["worst_violation"] for standing in standings)
    shows_caps = any(standing["capped"] for standing in standings)
    shows_knowledge = _shows_knowledge(standings, rules)
    knowledge_heading = "knows" if rules.pilots is None else "knows, of the estimate"

    lines = []
    for standing in standings:
        line = {"method": _method_label(standing), score_name: digits.with_interval(standing["score"])}
        if rules.task_spec.over_time:
            line |= _episode_cells(standing, reference, rules, digits)
        else:
            line |= _solve_cells(standing, reference, rules, digits)
        if shows_violations:
            line["objective if infeasible"] = digits.of(standing["objective_when_infeasible"])
            line["worst violation"] = standing["worst_violation"] or "-"
        if shows_caps:
            line["at cap"] = f"{standing['capped']}/{standing['solves']}" if standing["capped"] else "-"
        if any(assumed_scenarios.values()):
            line["told"] = assumed_scenarios[standing["method"]] or "-"
        if shows_knowledge:
            line[knowledge_heading] = standing["knows"]
        lines.append(line)
    return table_of(lines)


def _method_label(standing: Standing) -> str:
    label = standing["method"]
    seeds = len(standing["seed_means"])
    if seeds > 1:
        label += f" ({seeds} seeds)"
    if standing.get("unreachable"):
        label += " (unreachable)"
    return label


def _cells_against_reference(standing: Standing, reference: str, digits: Digits) -> dict[str, str]:
    versus = against(standing, reference)
    if not versus:
        return {f"minus {reference}": "-", "wins": "-"}
    return {
        f"minus {reference}": digits.with_interval(versus["difference"], "+"),
        "wins": percent(versus["win_rate"]),
    }


def _episode_cells(standing: Standing, reference: str, rules: Rules, digits: Digits) -> dict[str, str]:
    """Return a method's cells after its score, by their headings, for a task in which time passes."""
    cells = _cells_against_reference(standing, reference, digits)
    cells["slots under a floor"] = percent(standing["missed_share"]) if "missed_share" in standing else "-"
    cells["travel"] = _formatted(standing["distance_travelled"], ".2f")
    slot_ms = 1e3 * rules.slot_seconds
    compute_ms = 1e3 * standing.get("seconds_per_slot", math.nan)
    cells[f"ms per {slot_ms:g} ms slot"] = _formatted(compute_ms, ".3g")
    return cells


def _solve_cells(standing: Standing, reference: str, rules: Rules, digits: Digits) -> dict[str, str]:
    """Return a method's cells after its score, by their headings, for a task with one design for each channel."""
    cells = {"feasible": f"{standing['feasible']}/{standing['solves']}"}
    cells |= _cells_against_reference(standing, reference, digits)
    if _shows_resolved(rules):
        cells["re-solved"] = digits.of(standing["resolved_sum_rate"])
    cells["travel"] = _formatted(standing["distance_travelled"], ".2f")
    cells["seconds"] = _formatted(standing["seconds"], ".3g")
    return cells


def _agent_table(standing: Standing, rules: Rules, rows: Sequence[Row]) -> Table:
    """Return the table that compares one agent with each other method."""
    digits = digits_in(rows)
    ratio_heading = "rate ratio" if quantity_in(rows).unit == RATE_UNIT else "ratio"
    lines = []
    for versus in standing["versus"]:
        line = {
            f"{standing['method']} against": versus["opponent"],
            "difference": digits.with_interval(versus["difference"], "+"),
            "wins": percent(versus["win_rate"]),
            ratio_heading: _formatted(versus["rate_ratio"], ".2%"),
        }
        if _shows_resolved(rules):
            line["difference, re-solved"] = digits.with_interval(versus["resolved_difference"], "+")
        line["times faster"] = _formatted(versus["speed_ratio"], ",.1f")
        lines.append(line)
    return table_of(lines)


def _how_to_read(rules: Rules, rows: Sequence[Row]) -> list[str]:
    """Return the paragraphs that explain the main table."""
    sentences = how_scored(rows)
    sentences.append("Intervals are paired, at 95%.")
    if _shows_resolved(rules):
        sentences.append("Re-solved is the final layout solved by joint-fixed.")
    sentences.append("Travel is in wavelengths per element.")
    movers = "Elements" if rules.task_spec.over_time else "Policies"
    sentences.append(
        f"{movers} make {rules.episode_steps} moves of up to {rules.max_step_wavelengths:g} wavelengths per axis."
    )
    if rules.task_spec.over_time:
        sentences.append("Compute time is not charged: a method that needs longer than a slot is scored as if instant.")
    paragraphs = [" ".join(sentences)]
    if any(row.assumed_fields for row in rows):
        paragraphs.append(ASSUMED_SCENARIO_READING)
    return paragraphs


def _notes(run: RunFolder, rows: Sequence[Row], standings: Sequence[Standing]) -> list[str]:
    """Return the notes on single methods: their tuning, failures, seeds and training."""
    manifest = run.manifest
    digits = digits_in(rows)
    notes = [tuning_note(tuning) for tuning in manifest.get("tuning", [])]
    notes += notes_on(rows, run.policies)
    for standing in standings:
        if len(standing["seed_means"]) > 1:
            means = ", ".join(map(digits.of, standing["seed_means"]))
            notes.append(f"{standing['method']}: its training seeds average {means}.")
    scenario = Scenario(**manifest["settings"]["scenario"])
    notes += trained_otherwise(manifest.get("training", {}), scenario, run.rules, manifest.get("channel_file_digest"))
    notes += manifest.get("not_blind", ())
    return notes
