"""How a set of rows is scored, in words: a sentence or two for each of the problem, the timeline and the knowledge."""

from collections.abc import Callable, Iterable, Sequence

from mestars_bench.report.under_errors import PILOT_READING, READING
from mestars_bench.runs.rows import Row, measured_in, objective_in, over_time, quantity_in

ASSUMED_SCENARIO_READING = (
    "A method that was told another scenario solved that one. Its score, floors and limits are those of the true "
    "scenario, where it gets the best common shares unless the channel is uncertain."
)


def how_scored(rows: Sequence[Row]) -> list[str]:
    return [_of_problem(rows), *_of_timeline(rows), *_of_knowledge(rows), _of_failures(rows)]


def _shared(values: Iterable[float]) -> str:
    """A number that a study may vary from point to point."""
    first, *others = dict.fromkeys(values)
    return "that point's price" if others else f"{first:g}"


def _of_problem(rows: Sequence[Row]) -> str:
    if rows[0].task.problem is None:
        return "Rates are in bit/s/Hz."
    objective = objective_in(rows)
    return f"The objective is the {objective.with_unit(objective.name, '{}, in {}')}."


def _of_timeline(rows: Sequence[Row]) -> list[str]:
    if not over_time(rows):
        return []
    task = rows[0].task
    if task.counts_outage:
        return [f"The {quantity_in(rows).name} is the mean over slots. Moves are not charged."]
    charges = [f"{_shared(row.task.move_cost for row in rows)} per wavelength moved"]
    if task.knowledge.is_exact and task.problem is None:
        charges.insert(0, f"{_shared(row.task.shortfall_penalty for row in rows)} per bit/s/Hz under the floors")
    elif task.knowledge.is_exact:
        charges.insert(0, "a penalty that puts a slot under a floor below all others,")
    measured = measured_in(rows).name
    return [f"The {quantity_in(rows).name} is the mean over slots of the {measured}, less {' and '.join(charges)}."]


def _if_shared(rows: Sequence[Row], sentence: Callable[[Row], str]) -> list[str]:
    """Return the sentence if it is the same for all rows. A study may vary what it says."""
    first, *others = dict.fromkeys(map(sentence, rows))
    return [first] if first and not others else []


def _pilots_met(row: Row) -> str:
    knowledge = row.task.knowledge
    if knowledge.pilots is None:
        return ""
    pilots = knowledge.pilots.describe(row.record.instance)
    return f"The channel is estimated from {pilots}, for a block of {knowledge.coherence_symbols:,} symbols."


def _draws_met(row: Row) -> str:
    errors = row.task.knowledge.errors
    if errors is None:
        return ""
    return f"Each design meets {errors.describe()}{', new in each slot' if row.task.timeline.over_time else ''}."


def _target_met(row: Row) -> str:
    knowledge = row.task.knowledge
    return (
        ""
        if knowledge.is_exact
        else f"Goodput is sent at rates for an outage of at most {100 * knowledge.target_outage:g}%."
    )


def errors_met(rows: Sequence[Row]) -> list[str]:
    """Return a sentence on each of the pilots, the drawn errors and the target outage that all of these rows share."""
    return [*_if_shared(rows, _pilots_met), *_if_shared(rows, _draws_met), *_if_shared(rows, _target_met)]


def _of_knowledge(rows: Sequence[Row]) -> list[str]:
    if rows[0].task.knowledge.is_exact:
        return []
    sentences = [*errors_met(rows), PILOT_READING if rows[0].task.knowledge.pilots else READING]
    if any(row.task.knowledge.errors and row.task.knowledge.errors.position_error_wavelengths for row in rows):
        sentences.append("Only elements that have moved have a position error.")
    if rows[0].task.knowledge.measure == "outage":
        sentences.append(
            "An outage says nothing of the rate, so a design that promises under the floors, or nothing, scores 1."
        )
    return sentences


def _of_failures(rows: Sequence[Row]) -> str:
    what = "An illegal or failed episode" if over_time(rows) else "An infeasible or failed solve"
    worst = {row.scored.worst for row in rows}
    if worst == {0}:
        return f"{what} counts as zero."
    depends_on_the_others = rows[0].task.problem is not None and not rows[0].task.counts_outage
    if len(worst) == 1 and not depends_on_the_others:
        return f"{what} counts as {min(worst):.3g}."
    return f"{what} counts as less than any legal one, down to {min(worst):.4g}."
