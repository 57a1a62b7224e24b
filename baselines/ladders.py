"""Tuning by coordinate search. A setting's *ladder* is the rising list of the values to try for it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Ladders = Mapping[str, Sequence[float]]
_LEAST_GAIN = 1e-4  # that counts, in bit/s/Hz. For a score under one, it is a share of that score


def climb_ladders(
    score: Callable[[dict[str, float]], float], starts: Sequence[Mapping[str, Any]], ladders: Ladders, sweeps: int
) -> dict[str, float]:
    """Return the best settings found. From the best start, it follows each ladder in turn while the score rises."""
    known_scores: dict[tuple[float, ...], float] = {}

    def cached_score(settings: dict[str, float]) -> float:
        key = tuple(settings.values())
        if key not in known_scores:
            known_scores[key] = score(settings)
        return known_scores[key]

    def follow(best: dict[str, float], name: str, values: list[float]) -> dict[str, float]:
        """Give one setting each of the values in turn, and return the settings before the first that gains nothing."""
        for value in values:
            trial = best | {name: value}
            best_score = cached_score(best)
            least_gain = _LEAST_GAIN * min(abs(best_score), 1)
            if not cached_score(trial) > best_score + least_gain:
                break
            best = trial
        return best

    candidates = []
    for start in starts:
        candidates.append({name: start[name] for name in ladders})
    best = max(candidates, key=cached_score)

    for _ in range(sweeps):
        for name, ladder in ladders.items():
            current_value = best[name]
            higher_values = [value for value in ladder if value > current_value]
            lower_values = [value for value in reversed(ladder) if value < current_value]
            best = follow(best, name, higher_values)
            if best[name] == current_value:
                best = follow(best, name, lower_values)
    return best
