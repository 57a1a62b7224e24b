"""A benchmark's answer in one sentence."""

import math
from collections.abc import Mapping, Sequence

from mestars_bench.report.digits import digits_in, to_significant
from mestars_bench.report.scores import is_unreachable, mean_score, ranked, score_matrix, shown_name
from mestars_bench.runs.rows import Row, over_time, quantity_in
from mestars_bench.statistics import interval, mean_of_known
from mestars_env.problem.objective import SUM_RATE_NAME

_MAX_NAMED_TIES = 3
_NEGLIGIBLE_LEAD = 5e-5  # of the leader's score. A smaller lead hardly shows in five digits


def listed(parts: Sequence[str]) -> str:
    """Return the parts as "a, b and c"."""
    *others, last = parts
    if not others:
        return last
    return f"{', '.join(others)} and {last}"


def named_score(name: str, score: str) -> str:
    """Return a phrase such as "a net rate of 14 bit/s/Hz". The sum rate is not named."""
    if name == SUM_RATE_NAME:
        return score
    article = "an" if name[0].lower() in "aeiou" else "a"
    return f"{article} {name} of {score}"


def duration(seconds: float) -> str:
    """Return a time with three significant digits, in s or ms."""
    if seconds < 1:
        return f"{to_significant(1e3 * seconds, 3):g} ms"
    return f"{to_significant(seconds, 3):g} s"


def _compute_time_clause(leader: str, groups: Mapping[str, Sequence[Row]], per_slot: bool) -> str:
    """Return a clause on the leader's compute time, against that of the other `groups`."""
    durations = {}
    for name, rows in groups.items():
        if per_slot:
            seconds = mean_of_known(row.seconds_per_slot for row in rows)
        else:
            seconds = mean_of_known(row.record.seconds for row in rows)
        if math.isfinite(seconds):
            durations[name] = duration(seconds)
    if leader not in durations:
        return "its compute time is unknown"
    unit = "slot" if per_slot else "channel"
    clause = f"it takes {durations[leader]} per {unit}"
    others = [f"{time} for {name}" for name, time in durations.items() if name != leader]
    if others:
        clause += f", against {listed(others)}"
    return clause


def _first_few(names: Sequence[str]) -> str:
    """Return a list such as "a, b, c and 2 more"."""
    parts = list(names[:_MAX_NAMED_TIES])
    if len(names) > _MAX_NAMED_TIES:
        parts.append(f"{len(names) - _MAX_NAMED_TIES} more")
    return listed(parts)


def _lead_phrase(leader_rows: Sequence[Row], opponents: Mapping[str, Sequence[Row]]) -> str:
    """Return the words between the leader's name and its score, such as "leads with".

    An opponent is tied if the interval of the lead holds zero, unless it loses on every channel. Then more channels
    are needed to tell.
    """
    if not opponents:
        return "scores"
    sign = leader_rows[0].task.sign
    ours = sign * score_matrix(leader_rows)
    tied = []
    needs_more_channels = []
    for name, rows in opponents.items():
        theirs = sign * score_matrix(rows)
        lead = interval(ours, theirs)
        if lead.mean <= _NEGLIGIBLE_LEAD * abs(ours.mean()):
            tied.append(name)
        elif lead.low <= 0:
            ahead_on_channel = ours.mean(axis=0) > theirs.mean(axis=0)
            if ahead_on_channel.all():
                needs_more_channels.append(name)
            else:
                tied.append(name)
    if tied:
        return f"is tied for the lead with {_first_few(tied)}, at"
    if needs_more_channels:
        names = _first_few(needs_more_channels)
        return f"is ahead on every channel, but there are too few channels to tell it from {names}. It has"
    _, channels = ours.shape
    return "leads with" if channels > 1 else "is ahead on this one channel, at"


def answer(rows: Sequence[Row], reference: str) -> str:
    """Return a sentence on which method leads, by how much, and at what compute time.

    A method leads only if its paired interval against every other lies on the better side of zero.
    """
    groups = ranked(rows)
    digits = digits_in(rows)
    reachable = [name for name in groups if not is_unreachable(groups[name])]
    if not reachable:
        return f"Nothing leads, as no surface can reach {listed(list(groups))}."
    if not any(row.feasible for name in reachable for row in groups[name]):
        return "Nothing leads, as every solve is infeasible or failed."

    leader, *followers = reachable
    leader_rows = groups[leader]
    lead_phrase = _lead_phrase(leader_rows, {name: groups[name] for name in followers})
    quantity = quantity_in(rows)
    score = quantity.with_unit(digits.of(mean_score(leader_rows)))
    sentence = f"{leader} {lead_phrase} {named_score(quantity.name, score)}"

    compared = followers[:1]  # the runner-up, if there is one
    if reference != leader and reference not in compared:
        compared.append(reference)
    margins = []
    for name in compared:
        gap = interval(score_matrix(leader_rows), score_matrix(groups[name]))
        title = f"the reference {name}" if name == reference else name
        margins.append(f"{digits.with_interval(gap, '+')} over {shown_name(title, groups[name])}")
    if margins:
        sentence += f": {listed(margins)}"

    timed_groups = {name: groups[name] for name in (leader, *compared)}
    return f"{sentence}; {_compute_time_clause(leader, timed_groups, over_time(rows))}."
