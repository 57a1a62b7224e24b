"""A picture of a design: the layout with each element's energy split, and each user's rate against its floor.

On a path list the worth of each place lies behind the elements. Where users move, the rate over time is added.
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

_SIZE_INCHES, _DPI = (9.6, 4.8), 100
_REFLECT, _TRANSMIT, _COMMON, _PRIVATE, _TRAIL = "#e69f00", "#0072b2", "#bbbbbb", "#009e73", "#333333"
_BELOW: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3, "frameon": False, "fontsize": 9}


_MAP_PIXELS, _MAP_RANGE = 120, (-1.0, 0.6)
_GREENS = LinearSegmentedColormap.from_list("worth", ["#ffffff", "#e3f2c1", "#8fce8a", "#2b8a4e"])  # trails show on it
_TRAIL_SLOTS = 8  # where users move, a longer trail would hide the map


class Scene(NamedTuple):
    instance: Instance  # at the design's time
    design: AnyDesign
    trail: np.ndarray | None = None  # (steps, N_S, 2). Without it, a line joins each element to its start
    rates: np.ndarray | None = None  # (steps, 3): seconds, objective, reward
    duration: float = 0.0
    verdict: tuple[Evaluation, Quantity] | None = None  # of a user's problem


def scene_under(
    problem: CheckedProblem | None, instance: Instance, design: AnyDesign, trail: np.ndarray | None = None
) -> Scene:
    verdict = (evaluate(instance, design, problem), Quantity.of(instance.scenario, problem)) if problem else None
    return Scene(instance, design, trail, verdict=verdict)


def _marginal_rate_map(instance: Instance, design: Design) -> np.ndarray:
    """(y, x) worth over the region, as observations show it: 0 is the mean element's, and 0.2 a fifth more."""
    from mestars_env.tracker.marginal_rates import design_marginal_rates

    axis = np.linspace(-0.5, 0.5, _MAP_PIXELS) * instance.scenario.region_wavelengths
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    values = design_marginal_rates(instance, design, np.vstack([grid, design.positions])).max(axis=0)
    return (values[: len(grid)] / (values[len(grid) :].mean() + 1e-12) - 1).reshape(_MAP_PIXELS, _MAP_PIXELS)


def _draw_map(axes: Axes, instance: Instance, design: Design) -> None:
    half = instance.scenario.region_wavelengths / 2
    shown = axes.imshow(
        _marginal_rate_map(instance, design), _GREENS, origin="lower", extent=(-half, half, -half, half), zorder=1.5
    )
    shown.set_clim(*_MAP_RANGE)


def _trail(scene: Scene) -> np.ndarray:
    if scene.trail is None or not len(scene.trail):
        return np.array([scene.instance.start_positions, scene.design.positions])
    return scene.trail if scene.rates is None else scene.trail[-_TRAIL_SLOTS:]


def layout_key() -> list[Artist]:
    trail = Line2D([], [], color=_TRAIL, linewidth=0.8, label="trail")
    return [Patch(color=_REFLECT, label="reflected"), Patch(color=_TRANSMIT, label="transmitted"), trail]


def draw_layout(axes: Axes, scene: Scene) -> None:
    instance, design, trail = scene.instance, scene.design, _trail(scene)
    half, spacing = instance.scenario.region_wavelengths / 2, instance.scenario.min_spacing_wavelengths
    radius = max(0.28 * spacing, half / 60)
    reflected = np.abs(design.reflection) ** 2
    if isinstance(design, TimeDivisionDesign):
        reflected = design.time_shares @ reflected
    axes.add_patch(Rectangle((-half, -half), 2 * half, 2 * half, facecolor="#f6f6f6", edgecolor="#444444"))
    if instance.paths is not None and isinstance(design, Design) and design.precoders.any() and not scene.verdict:
        _draw_map(axes, instance, design)
    axes.plot(trail[..., 0], trail[..., 1], color=_TRAIL, linewidth=0.8)
    axes.plot(*trail[0].T, ".", color=_TRAIL, markersize=4)
    # add_patch would work out the extent of each curve, which is slow, and the limits are set below.
    for centre, share in zip(design.positions.tolist(), reflected, strict=True):
        axes.add_artist(Circle(centre, spacing / 2, fill=False, edgecolor="#777777", linewidth=0.4, zorder=2))
        axes.add_artist(Circle(centre, radius, facecolor=_TRANSMIT, zorder=3))
        if share > 1e-3:
            axes.add_artist(Wedge(centre, radius, 90 - 360 * min(share, 1), 90, facecolor=_REFLECT, zorder=4))
    limits = (-half - 2 * radius, half + 2 * radius)
    axes.set(xlim=limits, ylim=limits, aspect="equal")


def _label_layout(axes: Axes) -> None:
    axes.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)", title="Elements and their energy split")
    axes.legend(handles=layout_key(), **_BELOW)
    for shown in axes.images:
        bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0.0, 0.035, 1.0)), extend="max")
        bar.ax.tick_params(labelsize=8)
        bar.set_label("worth of a place (mean element: 0)", fontsize=8)


def _draw_rates(axes: Axes, instance: Instance, score: Evaluation, quantity: Quantity) -> None:
    users = instance.scenario.users
    places, shares = np.arange(len(users)), score.user_rates - score.private_rates
    axes.bar(places, shares, color=_COMMON, label="common share")
    axes.bar(places, score.private_rates, bottom=shares, color=_PRIVATE, label="private")
    axes.hlines(instance.scenario.rate_floors, places - 0.47, places + 0.47, "black", "dashed", label="floor")
    if len(users) <= 8:
        sides = [user.side if len(users) <= 4 else user.side[0].upper() for user in users]
        distances = ["" if instance.matrices else f"\n{user.distance_m:.4g} m" for user in users]
        labels = [f"{index}: {sides[index]}{distances[index]}" for index in range(len(users))]
        axes.set_xticks(places, labels, fontsize=9)
    top = 2 * np.ceil(max(score.user_rates.max(), instance.scenario.rate_floors.max(), 0.1) * 0.55)
    axes.set(ylabel="worst-case rate (bit/s/Hz)", ylim=(0, top))
    title = quantity.with_unit(f"{capitalised(quantity.name)} {score.objective:.{decimals_for(score.objective, 2)}f}")
    axes.set_title(title + ("" if score.feasible else ", infeasible"), parse_math=False)
    axes.legend(**_BELOW)


def _draw_history(axes: Axes, rates: np.ndarray, duration: float, objective: Quantity) -> None:
    seconds, values, rewards = np.nan_to_num(rates.T, neginf=0.0)  # a problem's objective may not be finite
    axes.plot(seconds, values, color="black", linewidth=1.2, label=objective.name)
    axes.plot(seconds, rewards, color=_TRANSMIT, linewidth=1, linestyle="dashed", label="reward")
    axes.plot(seconds[-1], values[-1], "o", color="black", markersize=4)
    lowest = max(rewards.min(), values.min() - 2)  # a missed floor's penalty would flatten the rest
    limits = (np.floor(min(lowest, values[0] - 0.5)), np.ceil(max(values.max(), values[0] + 2)))
    axes.set(xlim=(0, max(duration, seconds[-1], 1e-9)), ylim=limits, xlabel="time (s)", ylabel=objective.unit)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2, frameon=False, fontsize=9)


def _draw(figure: Figure, scene: Scene) -> None:
    instance = scene.instance
    score, quantity = scene.verdict or (evaluate(instance, scene.design), Quantity.of(instance.scenario))
    draw_layout(layout := figure.add_axes((0.065, 0.18, 0.37, 0.74)), scene)
    _label_layout(layout)
    if scene.rates is None:
        _draw_rates(figure.add_axes((0.6, 0.18, 0.38, 0.74)), instance, score, quantity)
        return
    _draw_history(figure.add_axes((0.6, 0.11, 0.38, 0.31)), scene.rates, scene.duration, quantity)
    _draw_rates(users := figure.add_axes((0.6, 0.6, 0.38, 0.32)), instance, score, quantity)
    users.set(ylabel="bit/s/Hz", ylim=(0, 1.15 * users.get_ylim()[1]))  # room for the legend
    users.legend(loc="upper center", ncols=3, frameon=False, fontsize=9, borderaxespad=0.1, columnspacing=1)


def picture_of(scene: Scene) -> np.ndarray:
    """An RGB image."""
    canvas = FigureCanvasAgg(Figure(_SIZE_INCHES, _DPI))
    _draw(canvas.figure, scene)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


class Window:
    """The `human` render mode."""

    def __init__(self, seconds_per_frame: float) -> None:
        from matplotlib import pyplot

        self._pyplot, self._pause = pyplot, seconds_per_frame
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
            self._figure.canvas.start_event_loop(self._pause)

    def close(self) -> None:
        self._pyplot.close(self._figure)
