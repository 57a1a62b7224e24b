"""The report of a benchmark."""

import math
from collections.abc import Sequence
from typing import Any

from baselines.controls import TRACKER_KNOWS
from mestars_bench.report.answer import answer
from mestars_bench.report.comparison_figures import comparison_figures
from mestars_bench.report.curves import ranked
from mestars_bench.report.digits import digits_in
from mestars_bench.report.document import Block, Heading, Table
from mestars_bench.report.introduction import introduction
from mestars_bench.report.notes import notes_on, tuning_note
from mestars_bench.report.reading import ASSUMED_SCENARIO_READING, how_scored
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


def _shown(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _shows_resolved(rules: Rules) -> bool:
    """A final layout is solved again by `joint-fixed`, whose promise compares only with a plain objective."""
    return rules.knows_true_channel and not (rules.task_spec.over_time or rules.problem)


def _main_table(standings: Sequence[Standing], reference: str, rules: Rules, rows: Sequence[Row]) -> Table:
    # In the paper's environment all policies know the same, unless one brings another observation.
    usual = {"-", "nothing", TRACKER_KNOWS, "the whole channel", TASK_SPECS[ENV_ID].policies_know}
    show_knowledge = rules.task_spec.on_paths or any(entry["knows"] not in usual for entry in standings)
    lines, measure, digits = [], quantity_in(rows).name, digits_in(rows)
    assumed_fields = {row.cell["group"]: assumed_fields_text(row) for row in rows}
    for entry in standings:
        versus = against(entry, reference)
        name, seeds = entry["method"], len(entry["seed_means"])
        if seeds > 1:
            name += f" ({seeds} seeds)"
        if entry.get("unreachable"):
            name += " (unreachable)"
        difference = digits.with_interval(versus["difference"], "+") if versus else "-"
        gap = {f"minus {reference}": difference, "wins": percent(versus["win_rate"]) if versus else "-"}
        score, travel = digits.with_interval(entry["score"]), _shown(entry["distance_travelled"], ".2f")
        if rules.task_spec.over_time:
            missed = percent(entry["missed_share"]) if "missed_share" in entry else "-"
            line = {"method": name, measure: score, **gap, "slots under a floor": missed, "travel": travel}
            per_slot = 1e3 * entry.get("seconds_per_slot", math.nan)
            line[f"ms per {1e3 * rules.slot_seconds:g} ms slot"] = _shown(per_slot, ".3g")
        else:
            line = {"method": name, measure: score, "feasible": f"{entry['feasible']}/{entry['solves']}", **gap}
            if _shows_resolved(rules):
                line["re-solved"] = digits.of(entry["resolved_sum_rate"])
            line |= {"travel": travel, "seconds": _shown(entry["seconds"], ".3g")}
        if any(one["worst_violation"] for one in standings):
            line["objective if infeasible"] = digits.of(entry["objective_when_infeasible"])
            line["worst violation"] = entry["worst_violation"] or "-"
        if any(one["capped"] for one in standings):
            line["at cap"] = f"{entry['capped']}/{entry['solves']}" if entry["capped"] else "-"
        if any(assumed_fields.values()):
            line["told"] = assumed_fields[entry["method"]] or "-"
        knows = "knows" if rules.pilots is None else "knows, of the estimate"
        lines.append(line | ({knows: entry["knows"]} if show_knowledge else {}))
    return Table(list(lines[0]), [list(line.values()) for line in lines])


def _agent_table(entry: Standing, rules: Rules, rows: Sequence[Row]) -> Table:
    lines, digits = [], digits_in(rows)
    for versus in entry["versus"]:
        line = {
            f"{entry['method']} against": versus["opponent"],
            "difference": digits.with_interval(versus["difference"], "+"),
            "wins": percent(versus["win_rate"]),
            "rate ratio" if quantity_in(rows).unit == RATE_UNIT else "ratio": _shown(versus["rate_ratio"], ".2%"),
        }
        if _shows_resolved(rules):
            line["difference, re-solved"] = digits.with_interval(versus["resolved_difference"], "+")
        lines.append(line | {"times faster": _shown(versus["speed_ratio"], ",.1f")})
    return Table(list(lines[0]), [list(line.values()) for line in lines])


def _method_notes(rules: Rules, rows: Sequence[Row]) -> list[str]:
    sentences = [*how_scored(rows), "Intervals are paired, at 95%."]
    if _shows_resolved(rules):
        sentences.append("Re-solved is the final layout solved by joint-fixed.")
    movers = "Elements" if rules.task_spec.over_time else "Policies"
    sentences += [
        "Travel is in wavelengths per element.",
        f"{movers} make {rules.episode_steps} moves of up to {rules.max_step_wavelengths:g} wavelengths per axis.",
    ]
    if rules.task_spec.over_time:
        sentences.append("Compute time is not charged: a method that needs longer than a slot is scored as if instant.")
    notes = [" ".join(sentences)]
    if any(row.assumed_fields for row in rows):
        notes.append(ASSUMED_SCENARIO_READING)
    return notes


def _notes(run: RunFolder, rows: Sequence[Row], standings: Sequence[Standing]) -> list[str]:
    manifest, digits = run.manifest, digits_in(rows)
    notes = [*map(tuning_note, manifest.get("tuning", [])), *notes_on(rows, run.policies)]
    for entry in standings:
        if len(means := entry["seed_means"]) > 1:
            notes.append(f"{entry['method']}: its training seeds average {', '.join(map(digits.of, means))}.")
    scenario = Scenario(**manifest["settings"]["scenario"])
    notes += trained_otherwise(manifest.get("training", {}), scenario, run.rules, manifest.get("channel_file_digest"))
    return [*notes, *manifest.get("not_blind", ())]


def summarise_benchmark(run: RunFolder, rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    asked, rows = len(rows_by(rows, "channel")), on_distinct_channels(rows)
    groups, channels = rows_by(rows, "group"), len(rows_by(rows, "channel"))
    repeats = f"{asked - channels} of the {asked} channels are identical to an earlier one, and are left out here."
    reference = run.manifest.get("reference") or next(iter(groups))
    agents, rules, objective = run.policies, run.rules, measured_in(rows).name
    standings = [
        standing_of(own, list(groups.values()) if name in agents else [groups[reference]])
        for name, own in groups.items()
    ]
    knowledge = {one["group"]: one.get("knows") for one in run.manifest["settings"]["methods"]}
    for entry in standings:
        entry["knows"] = knowledge.get(entry["method"]) or "-"
    standings.sort(key=lambda entry: -quantity_in(rows).sign * entry["score"].mean)
    sentence = answer(rows, reference)
    if descriptions := run.manifest.get("descriptions"):
        blocks = introduction(standings, descriptions, rows[0].record.instance.scenario, channels, objective)
    else:
        blocks = [
            sentence,
            Heading(f"Benchmark on {channels} channels of {rules.env}"),
            _main_table(standings, reference, rules, rows),
            *measure_tables({(name,): own for name, own in ranked(rows).items()}, ["method"]),
            *([repeats] if channels < asked else []),
            *_method_notes(rules, rows),
            *(_agent_table(one, rules, rows) for one in standings if one["method"] in agents and one["versus"]),
            *_notes(run, rows, standings),
        ]
    return [*blocks, *comparison_figures(run, rows, standings, rules)], {
        "answer": sentence,
        "env": rules.env,
        "objective": objective,
        "reference": reference,
        "tuning": run.manifest.get("tuning", []),
        "methods": standings,
    }
