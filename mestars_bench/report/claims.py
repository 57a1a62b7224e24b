"""The tables of verdicts on the studies' claims. studies/verdicts.py reaches the verdicts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from mestars_bench.report.digits import Digits
from mestars_bench.report.document import Block, Heading, Table
from mestars_bench.studies.verdicts import Verdict, combined


def verdict_table(verdicts: Sequence[Verdict], digits: Digits) -> Table:
    """Return the table of one study's claims."""
    lines = []
    for verdict in verdicts:
        outcome = verdict.verdict
        if verdict.reason:
            outcome += f": {verdict.reason}"
        lines.append([verdict.claim, outcome, digits.with_interval(verdict.effect, "+"), verdict.detail])
    return Table(["claim", "verdict", "mean effect", "detail"], lines)


def distinct_claims(verdicts: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return each claim once, with its overall verdict and its verdict in each study, as summary.json has them."""
    by_claim: dict[str, dict[str, str]] = {}
    for entry in verdicts:
        by_study = by_claim.setdefault(entry["claim"], {})
        by_study[entry["study"]] = entry["verdict"]
    return [
        {"claim": claim, "verdict": combined(by_study.values()), "studies": by_study}
        for claim, by_study in by_claim.items()
    ]


def claim_summary(claims: Sequence[Mapping[str, Any]]) -> list[Block]:
    """Return the section that opens a report, on the `distinct_claims` of all its studies."""
    tally = Counter(claim["verdict"] for claim in claims)
    lines = []
    for claim in claims:
        by_study = claim["studies"]
        holding = list(by_study.values()).count("holds")
        lines.append([claim["claim"], claim["verdict"], f"{holding} of {len(by_study)}", _exceptions(by_study)])
    return [
        Heading("Claims"),
        f"Distinct claims: {len(claims)}. Holding: {tally['holds']}, failing: {tally['fails']}, "
        f"undecided: {tally['undecided']}.",
        Table(["claim", "verdict", "studies where it holds", "elsewhere"], lines),
    ]


def _exceptions(verdict_by_study: Mapping[str, str]) -> str:
    """Return where a claim does not hold, such as "fails in a; undecided in b, c"."""
    parts = []
    for outcome in ("fails", "undecided"):
        studies = [study for study, verdict in verdict_by_study.items() if verdict == outcome]
        if studies:
            parts.append(f"{outcome} in {', '.join(studies)}")
    return "; ".join(parts) or "-"
