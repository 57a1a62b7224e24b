"""The demo's report: a benchmark told to someone who knows none of its methods."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mestars_bench.report.answer import duration
from mestars_bench.report.digits import Digits
from mestars_bench.report.document import Block, Table
from mestars_bench.report.standings import Standing, against, cap_note
from mestars_env import Scenario
from mestars_env.problem.objective import decimals_for


def _speed(versus: Mapping[str, Any]) -> str:
    ratio = versus["speed_ratio"]
    times = float(f"{max(ratio, 1 / ratio):.2g}")
    return f"{times:,g} times {'faster' if ratio >= 1 else 'slower'} than {versus['opponent']}"


def _answer(methods: Mapping[str, Standing], objective: str) -> str:
    agent = methods["agent"]
    slow, fast = (against(agent, name) for name in ("ao", "ao-fast"))
    lead, decimals = slow["difference"], decimals_for(methods["ao"]["score"].mean, 2)
    sentences = [
        f"The agent that was just trained reaches a {objective} of {agent['score'].mean:.{decimals}f} bit/s/Hz, "
        f"which is {abs(lead.mean):.{decimals}f} {'above' if lead.mean >= 0 else 'below'} "
        "the paper's alternating optimisation (AO)."
    ]
    if not (lead.low > 0 or lead.high < 0):
        sentences.append("That gap could be chance.")
    if math.isfinite(slow["speed_ratio"] * fast["speed_ratio"]):
        alike = abs(methods["ao"]["score"].mean - methods["ao-fast"]["score"].mean) < 10.0**-decimals
        rest = ", which gives the same rates" if alike else ""
        sentences.append(f"Once trained, it is {_speed(slow)}, and {_speed(fast)}{rest}.")
    return " ".join(sentences)


def _table(standings: Sequence[Standing], descriptions: Mapping[str, str], objective: str) -> Table:
    lines, decimals = [], decimals_for(standings[0]["score"].mean)
    for entry in standings:
        versus, seconds = against(entry, "ao"), entry["seconds"]
        gap = Digits(decimals).with_interval(versus["difference"], "+") if versus else "-"
        time = duration(seconds) if math.isfinite(seconds) else "-"
        description = descriptions.get(entry["method"], "entered later")
        lines.append([entry["method"], f"{entry['score'].mean:.{decimals}f}", gap, time, description])
    return Table(["method", objective, "minus ao", "time", "what it is"], lines)


def _setting(scenario: Scenario, channels: int) -> str:
    paper, note = Scenario(), ""
    if scenario.n_elements * scenario.n_antennas < paper.n_elements * paper.n_antennas:
        note = (
            f" That is smaller than the paper's {paper.n_elements} and {paper.n_antennas}, which keeps the demo "
            "short, so the rates are lower than those in the README."
        )
    return (
        f"Rates are in bit/s/Hz, and times are for one channel. Both are means over {channels} test channels, the same "
        "for every method. Brackets hold 95% intervals. "
        f"The system has {scenario.n_elements} elements and {scenario.n_antennas} antennas.{note}"
    )


def introduction(
    standings: Sequence[Standing], descriptions: Mapping[str, str], scenario: Scenario, channels: int, objective: str
) -> list[Block]:
    """`standings` must hold the methods `agent`, `ao` and `ao-fast`."""
    misses = [
        f"{entry['method']} found no feasible design on {missed} channels, which count as zero. {entry['first_fault']}"
        for entry in standings
        if (missed := entry["solves"] - entry["feasible"])
    ]
    return [
        _answer({entry["method"]: entry for entry in standings}, objective),
        _table(standings, descriptions, objective),
        _setting(scenario, channels),
        *misses,
        *(cap_note(entry["method"], entry["capped"], entry["solves"]) for entry in standings if entry["capped"]),
    ]
