"""Choosing settings by a search along each one's ladder of values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Ladders = Mapping[str, Sequence[float]]
_NOISE = 1e-4  # bit/s/Hz, or the share of a score under one, below which a gain is not worth following


def climb_ladders(
    score: Callable[[dict[str, float]], float], starts: Sequence[Mapping[str, Any]], ladders: Ladders, sweeps: int
) -> dict[str, float]:
    """From the best start, follow each setting's ladder in turn for as long as the score rises."""
    known: dict[tuple[float, ...], float] = {}

    def scored(settings: dict[str, float]) -> float:
        if (key := tuple(settings.values())) not in known:
            known[key] = score(settings)
        return known[key]

    def climbed(best: dict[str, float], name: str, rungs: list[float]) -> dict[str, float]:
        for value in rungs:
            trial = best | {name: value}
            if not scored(trial) > scored(best) + _NOISE * min(abs(scored(best)), 1):
                break
            best = trial
        return best

    best = max(({name: start[name] for name in ladders} for start in starts), key=scored)
    for _ in range(sweeps):
        for name, ladder in ladders.items():
            higher = climbed(best, name, [value for value in ladder if value > best[name]])
            lower = [value for value in reversed(ladder) if value < best[name]]
            best = higher if higher is not best else climbed(best, name, lower)
    return best
