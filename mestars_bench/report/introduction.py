"""The demo's report: a benchmark explained to someone who knows none of its methods."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mestars_bench.report.answer import duration
from mestars_bench.report.digits import Digits, to_significant
from mestars_bench.report.document import Block, Table
from mestars_bench.report.standings import Standing, against, cap_note
from mestars_env import Scenario
from mestars_env.problem.objective import decimals_for


def introduction(
    standings: Sequence[Standing], descriptions: Mapping[str, str], scenario: Scenario, channels: int, objective: str
) -> list[Block]:
    """Return the text and the table of the demo. `standings` must hold the methods `agent`, `ao` and `ao-fast`."""
    by_method = {standing["method"]: standing for standing in standings}
    blocks: list[Block] = [
        _answer(by_method, objective),
        _table(standings, descriptions, objective),
        _how_to_read(scenario, channels),
    ]
    for name, standing in by_method.items():
        missed = standing["solves"] - standing["feasible"]
        if missed:
            blocks.append(
                f"{name} found no feasible design on {missed} channels, which count as zero. {standing['first_fault']}"
            )
    for name, standing in by_method.items():
        if standing["capped"]:
            blocks.append(cap_note(name, standing["capped"], standing["solves"]))
    return blocks


def _speed_phrase(versus: Mapping[str, Any]) -> str:
    """Return a phrase such as "12 times faster than ao"."""
    ratio = versus["speed_ratio"]
    factor = to_significant(max(ratio, 1 / ratio), 2)
    direction = "faster" if ratio >= 1 else "slower"
    return f"{factor:,g} times {direction} than {versus['opponent']}"


def _answer(standings: Mapping[str, Standing], objective: str) -> str:
    """Return a paragraph on the agent's score and speed, against AO's."""
    agent = standings["agent"]
    versus_ao = against(agent, "ao")
    versus_ao_fast = against(agent, "ao-fast")
    ao_score = standings["ao"]["score"].mean
    decimals = decimals_for(ao_score, 2)

    lead = versus_ao["difference"]
    direction = "above" if lead.mean >= 0 else "below"
    sentences = [
        f"The agent that was just trained reaches a {objective} of {agent['score'].mean:.{decimals}f} bit/s/Hz, "
        f"which is {abs(lead.mean):.{decimals}f} {direction} the paper's alternating optimisation (AO)."
    ]
    is_significant = lead.low > 0 or lead.high < 0
    if not is_significant:
        sentences.append("That gap could be chance.")

    if math.isfinite(versus_ao["speed_ratio"] * versus_ao_fast["speed_ratio"]):
        speeds = f"{_speed_phrase(versus_ao)}, and {_speed_phrase(versus_ao_fast)}"
        ao_fast_score = standings["ao-fast"]["score"].mean
        if abs(ao_score - ao_fast_score) < 10.0**-decimals:
            speeds += ", which gives the same rates"
        sentences.append(f"Once trained, it is {speeds}.")
    return " ".join(sentences)


def _table(standings: Sequence[Standing], descriptions: Mapping[str, str], objective: str) -> Table:
    best_score = standings[0]["score"].mean
    decimals = decimals_for(best_score)
    lines = []
    for standing in standings:
        name = standing["method"]
        score = f"{standing['score'].mean:.{decimals}f}"
        versus_ao = against(standing, "ao")
        gap = Digits(decimals).with_interval(versus_ao["difference"], "+") if versus_ao else "-"
        seconds = standing["seconds"]
        time = duration(seconds) if math.isfinite(seconds) else "-"
        lines.append([name, score, gap, time, descriptions.get(name, "entered later")])
    return Table(["method", objective, "minus ao", "time", "what it is"], lines)


def _how_to_read(scenario: Scenario, channels: int) -> str:
    paragraph = (
        f"Rates are in bit/s/Hz, and times are for one channel. Both are means over {channels} test channels, the same "
        "for every method. Brackets hold 95% intervals. "
        f"The system has {scenario.n_elements} elements and {scenario.n_antennas} antennas."
    )
    paper = Scenario()
    if scenario.n_elements * scenario.n_antennas < paper.n_elements * paper.n_antennas:
        paragraph += (
            f" That is smaller than the paper's {paper.n_elements} and {paper.n_antennas}, which keeps the demo "
            "short, so the rates are lower than those in the README."
        )
    return paragraph
