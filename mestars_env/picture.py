"""A picture of a design: the layout with each element's energy split, and each user's rate against its floor."""

import logging
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch, Rectangle, Wedge

from mestars_env.design import AnyDesign, TimeDivisionDesign
from mestars_env.evaluation import Evaluation, evaluate
from mestars_env.instance import Instance

_SIZE_INCHES, _DPI = (9.6, 4.8), 100
_REFLECT, _TRANSMIT, _COMMON, _PRIVATE = "#e69f00", "#0072b2", "#bbbbbb", "#009e73"
_BELOW: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3, "frameon": False, "fontsize": 9}


def _draw_layout(axes: Axes, instance: Instance, design: AnyDesign, trail: np.ndarray) -> None:
    half, spacing = instance.scenario.region_wavelengths / 2, instance.scenario.min_spacing_wavelengths
    radius = max(0.28 * spacing, half / 60)
    reflected = np.abs(design.reflection) ** 2
    if isinstance(design, TimeDivisionDesign):
        reflected = design.time_shares @ reflected
    axes.add_patch(Rectangle((-half, -half), 2 * half, 2 * half, facecolor="#f6f6f6", edgecolor="#444444"))
    trails = axes.plot(trail[..., 0], trail[..., 1], color="#777777", linewidth=0.8, label="trail")
    axes.plot(*trail[0].T, ".", color="#777777", markersize=4)
    for centre, share in zip(design.positions.tolist(), reflected, strict=True):
        axes.add_patch(Circle(centre, spacing / 2, fill=False, edgecolor="#cccccc", linewidth=0.6))
        axes.add_patch(Circle(centre, radius, facecolor=_TRANSMIT, zorder=3))
        if share > 1e-3:
            axes.add_patch(Wedge(centre, radius, 90 - 360 * min(share, 1), 90, facecolor=_REFLECT, zorder=4))
    limits = (-half - 2 * radius, half + 2 * radius)
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel="x (wavelengths)", ylabel="y (wavelengths)")
    axes.set_title("Elements and their energy split")
    handles = [Patch(color=_REFLECT, label="reflected"), Patch(color=_TRANSMIT, label="transmitted"), trails[0]]
    axes.legend(handles=handles, **_BELOW)


def _draw_rates(axes: Axes, instance: Instance, score: Evaluation) -> None:
    users = instance.scenario.users
    places, shares = np.arange(len(users)), score.user_rates - score.private_rates
    axes.bar(places, shares, color=_COMMON, label="common share")
    axes.bar(places, score.private_rates, bottom=shares, color=_PRIVATE, label="private")
    axes.hlines(instance.scenario.rate_floors, places - 0.47, places + 0.47, "black", "dashed", label="floor")
    if len(users) <= 8:
        labels = [f"{index}: {user.side[0].upper()}\n{user.distance_m:g} m" for index, user in enumerate(users)]
        axes.set_xticks(places, labels)
    top = 2 * np.ceil(max(score.user_rates.max(), instance.scenario.rate_floors.max(), 0.1) * 0.55)
    axes.set(ylabel="worst-case rate (bit/s/Hz)", ylim=(0, top))
    axes.set_title(f"Sum rate {score.sum_rate:.2f} bit/s/Hz" + ("" if score.feasible else ", infeasible"))
    axes.legend(**_BELOW)


def _draw(figure: Figure, instance: Instance, design: AnyDesign, trail: np.ndarray | None) -> None:
    if trail is None or not len(trail):
        trail = np.array([instance.start_positions, design.positions])
    _draw_layout(figure.add_axes((0.07, 0.18, 0.37, 0.74)), instance, design, trail)
    _draw_rates(figure.add_axes((0.55, 0.18, 0.42, 0.74)), instance, evaluate(instance, design))


def design_picture(instance: Instance, design: AnyDesign, trail: np.ndarray | None = None) -> np.ndarray:
    """An RGB image. `trail` is (steps, N_S, 2); without it, a line joins each element to its start."""
    canvas = FigureCanvasAgg(Figure(_SIZE_INCHES, _DPI))
    _draw(canvas.figure, instance, design, trail)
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

    def show(self, instance: Instance, design: AnyDesign, trail: np.ndarray) -> None:
        if self._visible:
            self._figure.clear()
            _draw(self._figure, instance, design, trail)
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(self._pause)

    def close(self) -> None:
        self._pyplot.close(self._figure)
