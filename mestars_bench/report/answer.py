"""A benchmark's answer in one sentence."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mestars_bench.report.curves import ranked, score_matrix, shown_name, unreachable
from mestars_bench.report.digits import digits_in
from mestars_bench.runs.rows import Row, over_time, quantity_in
from mestars_bench.statistics import interval, mean_of_known
from mestars_env.problem.objective import SUM_RATE_NAME

_NAMED_TIES = 3
_NEGLIGIBLE = 5e-5  # of the leader's score. A smaller lead hardly shows in five digits


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def named_score(name: str, score: str) -> str:
    """Such as "a net rate of 14 bit/s/Hz". The sum rate goes without saying."""
    return score if name == SUM_RATE_NAME else f"{'an' if name[0].lower() in 'aeiou' else 'a'} {name} of {score}"


def duration(seconds: float) -> str:
    number, unit = (1e3 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{float(f'{number:.3g}'):g} {unit}"


def _cost(groups: Mapping[str, Sequence[Row]], per_slot: bool) -> str:
    """The first method's compute time against the others'."""
    times = {
        name: mean_of_known(row.seconds_per_slot if per_slot else row.record.seconds for row in own)
        for name, own in groups.items()
    }
    shown = {name: duration(seconds) for name, seconds in times.items() if math.isfinite(seconds)}
    if (own := shown.pop(next(iter(groups)), None)) is None:
        return "its compute time is unknown"
    against = f", against {listed([f'{time} for {name}' for name, time in shown.items()])}" if shown else ""
    return f"it takes {own} per {'slot' if per_slot else 'channel'}{against}"


def _some(names: Sequence[str]) -> str:
    more = [f"{len(names) - _NAMED_TIES} more"] if len(names) > _NAMED_TIES else []
    return listed([*names[:_NAMED_TIES], *more])


def _standing(best: Sequence[Row], rivals: Mapping[str, Sequence[Row]]) -> str:
    """A rival whose interval holds zero is tied, unless it loses on every channel: that takes more channels to tell."""
    if not rivals:
        return "scores"
    sign = best[0].task.sign
    ours = sign * score_matrix(best)
    tied: list[str] = []
    untold: list[str] = []
    for name, rows in rivals.items():
        theirs = sign * score_matrix(rows)
        lead = interval(ours, theirs)
        if lead.mean <= _NEGLIGIBLE * abs(ours.mean()):
            tied.append(name)
        elif lead.low <= 0:
            always_loses = (ours.mean(axis=0) > theirs.mean(axis=0)).all()
            (untold if always_loses else tied).append(name)
    if tied:
        return f"is tied for the lead with {_some(tied)}, at"
    if untold:
        return f"is ahead on every channel, but there are too few channels to tell it from {_some(untold)}. It has"
    return "leads with" if ours.shape[1] > 1 else "is ahead on this one channel, at"


def answer(rows: Sequence[Row], reference: str) -> str:
    """A method leads only if its paired interval against every other lies on the better side of zero."""
    groups, digits = ranked(rows), digits_in(rows)
    entrants = [name for name, own in groups.items() if not unreachable(own)]
    if not entrants:
        return f"Nothing leads, as no surface can reach {listed(list(groups))}."
    if not any(row.feasible for name in entrants for row in groups[name]):
        return "Nothing leads, as every solve is infeasible or failed."
    best, *rest = entrants
    gaps = {
        name: interval(score_matrix(groups[best]), score_matrix(own)) for name, own in groups.items() if name != best
    }
    standing = _standing(groups[best], {name: groups[name] for name in rest})
    rate = quantity_in(rows).with_unit(digits.of(float(np.mean([row.score for row in groups[best]]))))
    sentence = f"{best} {standing} {named_score(quantity_in(rows).name, rate)}"
    rivals = [name for name in dict.fromkeys([*rest[:1], reference]) if name != best]
    margins = []
    for name in rivals:
        rival = f"the reference {name}" if name == reference else name
        margins.append(f"{digits.with_interval(gaps[name], '+')} over {shown_name(rival, groups[name])}")
    if margins:
        sentence += f": {listed(margins)}"
    return f"{sentence}; {_cost({name: groups[name] for name in (best, *rivals)}, over_time(rows))}."
