"""A picture of a design: the layout with each element's energy split, and each user's rate against its floor.

On a path list the marginal rate of each place lies behind the elements. Where users move, the rate over time is added.
"""

import logging
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch, Rectangle, Wedge

from mestars_env.design import AnyDesign, Design, TimeDivisionDesign
from mestars_env.instance import Instance
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.problem.objective import Quantity, capitalised, decimals_for
from mestars_env.scoring.evaluation import Evaluation, evaluate

_SIZE_INCHES = (9.6, 4.8)
_DPI = 100
# The panels, as (left, bottom, width, height) in shares of the figure.
_LEFT_PANEL = (0.065, 0.18, 0.37, 0.74)
_RIGHT_PANEL = (0.6, 0.18, 0.38, 0.74)
_UPPER_RIGHT_PANEL = (0.6, 0.6, 0.38, 0.32)
_LOWER_RIGHT_PANEL = (0.6, 0.11, 0.38, 0.31)
_LEGEND_BELOW: Any = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.14),
    "ncols": 3,
    "frameon": False,
    "fontsize": 9,
}

# Colours.
_REFLECT = "#e69f00"
_TRANSMIT = "#0072b2"
_COMMON = "#bbbbbb"
_PRIVATE = "#009e73"
_TRAIL = "#333333"
_GREENS = LinearSegmentedColormap.from_list("worth", ["#ffffff", "#e3f2c1", "#8fce8a", "#2b8a4e"])  # trails show on it

_MAP_PIXELS = 120
_MAP_RANGE = (-1.0, 0.6)
_TRAIL_SLOTS = 8  # where users move, a longer trail would hide the map
_MOST_LABELLED_USERS = 8


class Scene(NamedTuple):
    instance: Instance  # at the design's time
    design: AnyDesign
    trail: np.ndarray | None = None  # (steps, N_S, 2). Without it, a line joins each element to its start
    rates: np.ndarray | None = None  # (steps, 3): seconds, objective, reward
    duration: float = 0.0  # of the episode, in seconds
    verdict: tuple[Evaluation, Quantity] | None = None  # of a user's problem


def scene_under(
    problem: CheckedProblem | None, instance: Instance, design: AnyDesign, trail: np.ndarray | None = None
) -> Scene:
    """Return the scene of a design, with its evaluation under the user's problem if there is one."""
    if not problem:
        return Scene(instance, design, trail)
    verdict = (evaluate(instance, design, problem), Quantity.of(instance.scenario, problem))
    return Scene(instance, design, trail, verdict=verdict)


def _marginal_rate_map(instance: Instance, design: Design) -> np.ndarray:
    """Return the (y, x) map of marginal rates, as observations show them: 0 is the mean element's, 0.2 a fifth more."""
    from mestars_env.tracker.marginal_rates import design_marginal_rates

    axis = np.linspace(-0.5, 0.5, _MAP_PIXELS) * instance.scenario.region_wavelengths
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    places = np.vstack([grid, design.positions])
    marginal_rates = design_marginal_rates(instance, design, places).max(axis=0)
    on_grid = marginal_rates[: len(grid)]
    of_elements = marginal_rates[len(grid) :]
    relative = on_grid / (of_elements.mean() + 1e-12) - 1
    return relative.reshape(_MAP_PIXELS, _MAP_PIXELS)


def _draw_map(axes: Axes, instance: Instance, design: Design) -> None:
    half_width = instance.scenario.region_wavelengths / 2
    extent = (-half_width, half_width, -half_width, half_width)
    image = axes.imshow(_marginal_rate_map(instance, design), _GREENS, origin="lower", extent=extent, zorder=1.5)
    image.set_clim(*_MAP_RANGE)


def _shown_trail(scene: Scene) -> np.ndarray:
    """Return the (steps, N_S, 2) positions that the lines join."""
    if scene.trail is None or not len(scene.trail):
        return np.array([scene.instance.start_positions, scene.design.positions])
    users_move = scene.rates is not None
    return scene.trail[-_TRAIL_SLOTS:] if users_move else scene.trail


def layout_key() -> list[Artist]:
    """Return the legend's entries for `draw_layout`."""
    return [
        Patch(color=_REFLECT, label="reflected"),
        Patch(color=_TRANSMIT, label="transmitted"),
        Line2D([], [], color=_TRAIL, linewidth=0.8, label="trail"),
    ]


def _draw_elements(axes: Axes, design: AnyDesign, spacing: float, radius: float) -> None:
    """Draw each element as a pie of its energy split, within a ring that no other element's ring may cross."""
    reflected_shares = np.abs(design.reflection) ** 2
    if isinstance(design, TimeDivisionDesign):
        reflected_shares = design.time_shares @ reflected_shares
    # add_patch would work out the extent of each curve, which is slow, and `draw_layout` sets the limits.
    for centre, share in zip(design.positions.tolist(), reflected_shares, strict=True):
        axes.add_artist(Circle(centre, spacing / 2, fill=False, edgecolor="#777777", linewidth=0.4, zorder=2))
        axes.add_artist(Circle(centre, radius, facecolor=_TRANSMIT, zorder=3))
        if share > 1e-3:
            start_degrees = 90 - 360 * min(share, 1)
            axes.add_artist(Wedge(centre, radius, start_degrees, 90, facecolor=_REFLECT, zorder=4))


def draw_layout(axes: Axes, scene: Scene) -> None:
    instance = scene.instance
    design = scene.design
    width = instance.scenario.region_wavelengths
    half_width = width / 2
    axes.add_patch(Rectangle((-half_width, -half_width), width, width, facecolor="#f6f6f6", edgecolor="#444444"))

    can_have_map = instance.paths is not None and not scene.verdict  # the map knows only the built-in problem
    if can_have_map and isinstance(design, Design) and design.precoders.any():
        _draw_map(axes, instance, design)

    trail = _shown_trail(scene)
    axes.plot(trail[..., 0], trail[..., 1], color=_TRAIL, linewidth=0.8)
    axes.plot(*trail[0].T, ".", color=_TRAIL, markersize=4)

    spacing = instance.scenario.min_spacing_wavelengths
    radius = max(0.28 * spacing, half_width / 60)
    _draw_elements(axes, design, spacing, radius)
    edge = half_width + 2 * radius
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")


def _label_layout(axes: Axes) -> None:
    axes.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)", title="Elements and their energy split")
    axes.legend(handles=layout_key(), **_LEGEND_BELOW)
    for image in axes.images:
        bar_axes = axes.inset_axes((1.02, 0.0, 0.035, 1.0))
        bar = axes.figure.colorbar(image, cax=bar_axes, extend="max")
        bar.ax.tick_params(labelsize=8)
        bar.set_label("worth of a place (mean element: 0)", fontsize=8)


def _user_labels(instance: Instance) -> list[str]:
    users = instance.scenario.users
    labels = []
    for index, user in enumerate(users):
        side = user.side if len(users) <= 4 else user.side[0].upper()
        distance = "" if instance.matrices else f"\n{user.distance_m:.4g} m"
        labels.append(f"{index}: {side}{distance}")
    return labels


def _rates_title(evaluation: Evaluation, quantity: Quantity) -> str:
    decimals = decimals_for(evaluation.objective, 2)
    title = quantity.with_unit(f"{capitalised(quantity.name)} {evaluation.objective:.{decimals}f}")
    return title if evaluation.feasible else f"{title}, infeasible"


def _draw_rates(axes: Axes, instance: Instance, evaluation: Evaluation, quantity: Quantity) -> None:
    floors = instance.scenario.rate_floors
    users = np.arange(instance.scenario.n_users)
    shares = evaluation.user_rates - evaluation.private_rates
    axes.bar(users, shares, color=_COMMON, label="common share")
    axes.bar(users, evaluation.private_rates, bottom=shares, color=_PRIVATE, label="private")
    axes.hlines(floors, users - 0.47, users + 0.47, "black", "dashed", label="floor")
    if len(users) <= _MOST_LABELLED_USERS:
        axes.set_xticks(users, _user_labels(instance), fontsize=9)
    highest = max(evaluation.user_rates.max(), floors.max(), 0.1)
    top = 2 * np.ceil(highest * 0.55)  # the next even number with a tenth to spare
    axes.set(ylabel="worst-case rate (bit/s/Hz)", ylim=(0, top))
    axes.set_title(_rates_title(evaluation, quantity), parse_math=False)
    axes.legend(**_LEGEND_BELOW)


def _draw_history(axes: Axes, rates: np.ndarray, duration: float, objective: Quantity) -> None:
    seconds, values, rewards = np.nan_to_num(rates.T, neginf=0.0)  # a problem's objective may not be finite
    axes.plot(seconds, values, color="black", linewidth=1.2, label=objective.name)
    axes.plot(seconds, rewards, color=_TRANSMIT, linewidth=1, linestyle="dashed", label="reward")
    axes.plot(seconds[-1], values[-1], "o", color="black", markersize=4)
    lowest = max(rewards.min(), values.min() - 2)  # a missed floor's penalty would flatten the rest
    bottom = np.floor(min(lowest, values[0] - 0.5))
    top = np.ceil(max(values.max(), values[0] + 2))
    end = max(duration, seconds[-1], 1e-9)
    axes.set(xlim=(0, end), ylim=(bottom, top), xlabel="time (s)", ylabel=objective.unit)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2, frameon=False, fontsize=9)


def _draw(figure: Figure, scene: Scene) -> None:
    instance = scene.instance
    if scene.verdict:
        evaluation, quantity = scene.verdict
    else:
        evaluation = evaluate(instance, scene.design)
        quantity = Quantity.of(instance.scenario)

    layout_axes = figure.add_axes(_LEFT_PANEL)
    draw_layout(layout_axes, scene)
    _label_layout(layout_axes)
    if scene.rates is None:
        _draw_rates(figure.add_axes(_RIGHT_PANEL), instance, evaluation, quantity)
        return

    _draw_history(figure.add_axes(_LOWER_RIGHT_PANEL), scene.rates, scene.duration, quantity)
    rate_axes = figure.add_axes(_UPPER_RIGHT_PANEL)
    _draw_rates(rate_axes, instance, evaluation, quantity)
    _, top = rate_axes.get_ylim()
    rate_axes.set(ylabel="bit/s/Hz", ylim=(0, 1.15 * top))  # room for the legend
    rate_axes.legend(loc="upper center", ncols=3, frameon=False, fontsize=9, borderaxespad=0.1, columnspacing=1)


def picture_of(scene: Scene) -> np.ndarray:
    """Return an RGB image of the scene."""
    canvas = FigureCanvasAgg(Figure(_SIZE_INCHES, _DPI))
    _draw(canvas.figure, scene)
    canvas.draw()
    rgba = np.array(canvas.buffer_rgba())
    return rgba[..., :3].copy()


class Window:
    """The `human` render mode."""

    def __init__(self, seconds_per_frame: float) -> None:
        from matplotlib import pyplot

        self._pyplot = pyplot
        self._seconds_per_frame = seconds_per_frame
        self._figure = pyplot.figure(figsize=_SIZE_INCHES, dpi=_DPI)
        self._visible = self._figure.canvas.required_interactive_framework is not None
        if self._visible:
            self._figure.show()
        else:
            logging.getLogger(__name__).warning(
                "Matplotlib's %s backend cannot open a window. Use render_mode='rgb_array'", matplotlib.get_backend()
            )

    def show(self, scene: Scene) -> None:
        if self._visible:
            self._figure.clear()
            _draw(self._figure, scene)
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(self._seconds_per_frame)

    def close(self) -> None:
        self._pyplot.close(self._figure)
