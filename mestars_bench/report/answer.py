"""A benchmark's answer in one sentence."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mestars_bench.report.curves import ranked, unreachable
from mestars_bench.runs.folder import Row, rows_by
from mestars_bench.statistics import Estimate, interval

_SMALLEST_LEAD = 0.0005  # bit/s/Hz. Anything less prints as zero.
_NAMED_TIES = 3


def _gap(ours: Sequence[Row], theirs: Sequence[Row]) -> Estimate:
    sides = ([[row.score for row in seed] for seed in rows_by(side, "method").values()] for side in (ours, theirs))
    return interval(*map(np.array, sides))


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _duration(seconds: float) -> str:
    number, unit = (1e3 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{float(f'{number:.3g}'):g} {unit}"


def _cost(groups: Mapping[str, Sequence[Row]], over_time: bool) -> str:
    """The first method's compute time against the others'."""
    times = {
        name: [row.seconds_per_slot if over_time else row.record.seconds for row in own] for name, own in groups.items()
    }
    known = {name: kept for name, all_ in times.items() if (kept := [one for one in all_ if math.isfinite(one)])}
    shown = {name: _duration(float(np.mean(seconds))) for name, seconds in known.items()}
    if (own := shown.pop(next(iter(groups)), None)) is None:
        return "its compute time is unknown"
    against = f", against {_listed([f'{time} for {name}' for name, time in shown.items()])}" if shown else ""
    return f"it takes {own} per {'slot' if over_time else 'channel'}{against}"


def answer(rows: Sequence[Row], reference: str, over_time: bool) -> str:
    """A method leads only if its paired interval against every other lies above zero."""
    groups = ranked(rows)
    entrants = [name for name, own in groups.items() if not unreachable(own)]
    if not entrants:
        return f"Nothing leads, as no surface can reach {_listed(list(groups))}."
    if not any(row.feasible for name in entrants for row in groups[name]):
        return "Nothing leads, as every solve is infeasible or failed."
    best, *rest = entrants
    gaps = {name: _gap(groups[best], own) for name, own in groups.items() if name != best}
    tied = [name for name in rest if gaps[name].low <= 0 or gaps[name].mean < _SMALLEST_LEAD]
    if not rest:
        standing = "scores"
    elif tied:
        more = [f"{len(tied) - _NAMED_TIES} more"] if len(tied) > _NAMED_TIES else []
        standing = f"is tied for the lead with {_listed([*tied[:_NAMED_TIES], *more])}, at"
    else:
        standing = "is ahead on this one channel, at" if math.isnan(gaps[rest[0]].low) else "leads with"
    rate = f"{'a net rate of ' * over_time}{np.mean([row.score for row in groups[best]]):.3f} bit/s/Hz"
    rivals = [name for name in dict.fromkeys([*rest[:1], reference]) if name != best]
    margins = [
        f"{gaps[name].text('+')} over {'the reference ' * (name == reference)}{name}"
        + " (unreachable)" * (name not in entrants)
        for name in rivals
    ]
    cost = _cost({name: groups[name] for name in (best, *rivals)}, over_time)
    return f"{best} {standing} {rate}{f': {_listed(margins)}' if margins else ''}; {cost}."
