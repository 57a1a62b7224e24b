"""How a set of rows is scored, in words: a sentence or two for each of the problem, the timeline and the knowledge."""

from collections.abc import Iterable, Sequence

from mestars_bench.runs.rows import Row, measured_in, objective_in, over_time, quantity_in

ASSUMED_SCENARIO_READING = (
    "A method that was told another scenario solved that one. Its score, floors and limits are those of the true "
    "scenario, where it gets the best common shares unless the channel is uncertain."
)
_DRAWN_ERRORS_READING = (
    "Every method meets the same draws, and sends at the rates that its scenario predicts. Promised is that predicted "
    "rate. Delivered is the mean of what the users get, and outage the share of draws in which some user does not get "
    "its predicted rate. Goodput is what they get if the rates are chosen anew for the target outage, on other draws "
    "and whatever the floors. Ergodic is what long codes achieve, and floor outage the share of draws in which no "
    "rates would meet all floors. Only a broken limit of the hardware, or of a problem, makes a design infeasible. It "
    "then has no rate and an outage in every draw. Settings are tuned for the score, but an optimiser maximises its "
    "predicted rate, so tell it a fitting csi_model."
)
_PILOT_READING = (
    "Every method gets the same estimate, and never the true channel. Its rates are chosen on channels that are "
    "plausible given the pilots, whatever the floors. Promised is what is sent, and goodput what arrives on the true "
    "channel. The net goodput is that, less the time of the pilots. Outage is the share of true channels on which some "
    "user misses its rate, and floor outage the share on which no rates would meet all floors. The NMSE is that of the "
    "users' channels with the final design. Only a broken limit of the hardware, or of a problem, makes a design "
    "infeasible. The time to estimate, and to move between the pilots' layouts, is not charged."
)


def how_scored(rows: Sequence[Row]) -> list[str]:
    """Return the sentences that say what these rows' scores mean."""
    return [_on_problem(rows), *_on_timeline(rows), *_on_knowledge(rows), _on_failures(rows)]


def _on_problem(rows: Sequence[Row]) -> str:
    if rows[0].task.problem is None:
        return "Rates are in bit/s/Hz."
    objective = objective_in(rows)
    name_and_unit = objective.with_unit(objective.name, "{}, in {}")
    return f"The objective is the {name_and_unit}."


def _cost_text(costs: Iterable[float]) -> str:
    """Return the cost as a number, or in words if a study varies it from point to point."""
    first, *others = dict.fromkeys(costs)
    return "that point's price" if others else f"{first:g}"


def _on_timeline(rows: Sequence[Row]) -> list[str]:
    if not over_time(rows):
        return []
    task = rows[0].task
    score_name = quantity_in(rows).name
    if task.counts_outage:
        return [f"The {score_name} is the mean over slots. Moves are not charged."]
    charges = []
    if task.knowledge.is_exact and task.problem is None:
        penalty = _cost_text(row.task.shortfall_penalty for row in rows)
        charges.append(f"{penalty} per bit/s/Hz under the floors")
    elif task.knowledge.is_exact:
        charges.append("a penalty that puts a slot under a floor below all others,")
    move_cost = _cost_text(row.task.move_cost for row in rows)
    charges.append(f"{move_cost} per wavelength moved")
    measured = measured_in(rows).name
    return [f"The {score_name} is the mean over slots of the {measured}, less {' and '.join(charges)}."]


def _on_pilots(row: Row) -> str:
    knowledge = row.task.knowledge
    if knowledge.pilots is None:
        return ""
    pilots = knowledge.pilots.describe(row.record.instance)
    return f"The channel is estimated from {pilots}, for a block of {knowledge.coherence_symbols:,} symbols."


def _on_drawn_errors(row: Row) -> str:
    errors = row.task.knowledge.errors
    if errors is None:
        return ""
    if row.task.timeline.over_time:
        return f"Each design meets {errors.describe()}, new in each slot."
    return f"Each design meets {errors.describe()}."


def _on_target_outage(row: Row) -> str:
    knowledge = row.task.knowledge
    if knowledge.is_exact:
        return ""
    return f"Goodput is sent at rates for an outage of at most {100 * knowledge.target_outage:g}%."


def uncertainty_sentences(rows: Sequence[Row]) -> list[str]:
    """Return a sentence on each of the pilots, the drawn errors and the target outage that all of these rows share."""
    sentences = []
    for describe in (_on_pilots, _on_drawn_errors, _on_target_outage):
        versions = {describe(row) for row in rows}
        if len(versions) == 1:  # a study may vary what the sentence says
            sentences.append(versions.pop())
    return [sentence for sentence in sentences if sentence]


def _has_position_error(row: Row) -> bool:
    errors = row.task.knowledge.errors
    return bool(errors and errors.position_error_wavelengths)


def _on_knowledge(rows: Sequence[Row]) -> list[str]:
    knowledge = rows[0].task.knowledge
    if knowledge.is_exact:
        return []
    sentences = uncertainty_sentences(rows)
    sentences.append(_PILOT_READING if knowledge.pilots else _DRAWN_ERRORS_READING)
    if any(_has_position_error(row) for row in rows):
        sentences.append("Only elements that have moved have a position error.")
    if knowledge.measure == "outage":
        sentences.append(
            "An outage says nothing of the rate, so a design scores 1 if its predicted rates miss a floor or are all "
            "zero."
        )
    return sentences


def _on_failures(rows: Sequence[Row]) -> str:
    subject = "An illegal or failed episode" if over_time(rows) else "An infeasible or failed solve"
    failure_scores = {row.scored.worst for row in rows}
    if failure_scores == {0}:
        return f"{subject} counts as zero."
    task = rows[0].task
    depends_on_other_designs = task.problem is not None and not task.counts_outage
    if len(failure_scores) == 1 and not depends_on_other_designs:
        return f"{subject} counts as {min(failure_scores):.3g}."
    return f"{subject} counts as less than any legal one, down to {min(failure_scores):.4g}."
