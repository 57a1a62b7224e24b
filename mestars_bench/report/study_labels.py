"""The words in a study's figures and tables, for its varied fields and for the built-in methods."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from mestars_bench.report.scores import shown_name
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import is_numeric, value_labels


class _FieldLabels(NamedTuple):
    axis: str
    legend: str  # with {} for the field's value


_FIELD_LABELS = {
    "n_elements": _FieldLabels("Number of elements", "{} elements"),
    "n_antennas": _FieldLabels("Number of antennas", "{} antennas"),
    "csi_error": _FieldLabels("CSI error δ", "δ = {}"),
    "csi_nmse_db": _FieldLabels("NMSE allowed for (dB)", "{} dB allowed for"),
    "drawn_nmse_db": _FieldLabels("NMSE of the true error (dB)", "true NMSE {} dB"),
    "drawn_position_error_wavelengths": _FieldLabels("Position error (wavelengths)", "position error {} λ"),
    "target_outage": _FieldLabels("Target outage", "target outage {}"),
    "pilot_symbols": _FieldLabels("Pilot symbols", "{} pilot symbols"),
    "pilot_layouts": _FieldLabels("Layouts with pilots", "layouts with pilots: {}"),
    "pilot_power_dbm": _FieldLabels("Pilot power (dBm)", "pilots at {} dBm"),
    "coherence_symbols": _FieldLabels("Symbols in a coherence block", "block of {} symbols"),
    "estimator": _FieldLabels("Estimator", "{}"),
    "max_power_dbm": _FieldLabels("Transmit power (dBm)", "{} dBm"),
    "region_wavelengths": _FieldLabels("Region side (wavelengths)", "{} λ region"),
    "min_rate": _FieldLabels("Rate floor (bit/s/Hz)", "floor {} bit/s/Hz"),
    "n_users": _FieldLabels("Number of users", "{} users"),
    "inbound_paths": _FieldLabels("Scattered paths to the surface", "{} inbound paths"),
    "outbound_paths": _FieldLabels("Scattered paths to each user", "{} outbound paths"),
    "n_paths": _FieldLabels("Scattered paths on each hop", "{} paths"),
    "user_speed_mps": _FieldLabels("User speed (m/s)", "{} m/s"),
    "phase_bits": _FieldLabels("Phase bits", "phase bits: {}"),
    "surface": _FieldLabels("Surface", "{}"),
    "direct_gain_db": _FieldLabels("Direct link (dB)", "direct link: {} dB"),
    "move_cost": _FieldLabels("Move cost (bit/s/Hz per wavelength)", "move cost {}"),
}
_METHOD_NAMES = {
    "ao": "AO, movable",
    "ao-fixed": "AO, fixed",
    "ao-carry": "AO, phases carried",
    "ao-converged": "AO, converged",
    "ao-fast": "AO, movable",
    "ao-fast-fixed": "AO, fixed",
    "ao-fast-carry": "AO, phases carried",
    "ao-fast-converged": "AO, converged",
    "joint": "Joint ascent, movable",
    "joint-fixed": "Joint ascent, fixed",
    "joint-free": "Joint ascent, free moves",
    "autodiff": "General ascent, movable",
    "autodiff-fixed": "General ascent, fixed",
    "oma": "OMA, movable",
    "oma-fixed": "OMA, fixed",
    "array": "Half-wavelength array",
    "best-random": "Best random layout",
    "grid": "Selection on a grid",
    "pso": "Particle swarm",
    "random-phases": "Random phases",
    "stay": "No movement",
    "random": "Random moves",
    "gradient": "Gradient following",
    "gradient-slide": "Gradient, sliding",
    "lookahead": "Look-ahead",
    "probe": "Probing",
    "probe-map": "Probing, with map",
    "agent": "Trained agent",
}


def _labels_of(field: str) -> _FieldLabels:
    plain = _FieldLabels(axis=field, legend=field + " = {}")
    return _FIELD_LABELS.get(field, plain)


def field_label(field: str) -> str:
    """Return the label of the axis, or of the table's column, that varies this field."""
    return _labels_of(field).axis


def series_names(results: StudyResults) -> list[str]:
    """Return the legend's entry for each series, such as "16 elements"."""
    series = results.study.series
    if not series:
        return []
    template = _labels_of(series["field"]).legend
    return [template.format(label) for label in value_labels(series["values"])]


def x_name(results: StudyResults) -> str:
    """Return what a figure's x axis shows: the varied field, or without one "slot" or "round"."""
    if results.study.x:
        return results.study.x["field"]
    return "slot" if results.over_time else "round"


def x_values(results: StudyResults, count: int) -> Sequence[Any]:
    """Return the `count` places along a figure's x axis: rounds, slots, numbers or labels."""
    x_axis = results.study.x
    if x_axis:
        values = x_axis["values"]
        return values if is_numeric(values) else value_labels(values)
    if results.over_time:
        return range(1, count + 1)
    return range(count)  # round 0 is the start


def readable_names(results: StudyResults) -> dict[str, str]:
    """Return the name to print for each group.

    A user's own label stays as it is. Two methods that would have one name get their labels added.
    """
    plain_names = {group: _METHOD_NAMES.get(group, group) for group in results.groups}
    uses = Counter(plain_names.values())
    names = {}
    for group, name in plain_names.items():
        if uses[name] > 1:
            name = f"{name} ({group})"
        names[group] = shown_name(name, results.rows_of(group))
    return names
