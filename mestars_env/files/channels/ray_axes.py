"""Working out the stored order of the axes of a tracer's rays, from the shapes of the two hops' gains.

The outbound hop has the axes user and path, and the inbound hop only path. Either may also have a sample axis, first
or last. If both have one, it is at the same end. For example, with 4 users:

    outbound shape    inbound shape    orders, as `--axes` states them
    (4, 20)           (30,)            user,path/path
    (4, 20, 100)      (30, 100)        user,path,sample/path,sample
    (100, 4, 20)      (30,)            sample,user,path/path    (all samples share the inbound hop)
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from mestars_env.errors import InputError, check_names
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import Axes, Shape, listed_axes, long_axes

# Other orders are read only if the user states them.
_USUAL_OUTBOUND_ORDERS: tuple[Axes, ...] = (
    ("path",),
    ("user", "path"),
    ("sample", "user", "path"),
    ("user", "path", "sample"),
)
_INBOUND_ORDERS: tuple[Axes, ...] = (
    ("path",),
    ("sample", "path"),
    ("path", "sample"),
)


class HopShapes(NamedTuple):
    """The stored shapes of outbound_gain and inbound_gain."""

    outbound: Shape
    inbound: Shape

    def squeezed(self) -> "HopShapes":
        """Return the shapes without their axes of length one. The outbound hop keeps at least one axis."""
        return HopShapes(long_axes(self.outbound) or (1,), long_axes(self.inbound))


class HopOrders(NamedTuple):
    """The stored order of each hop's axes."""

    outbound: Axes
    inbound: Axes

    def as_option(self) -> str:
        """Return the orders as `--axes` states them."""
        return ",".join(self.outbound) + "/" + ",".join(self.inbound)


def hop_orders(file: ArrayFile, shapes: HopShapes, n_users: int, axes: str | Sequence[str] | None) -> HopOrders:
    """Return the one pair of orders that fits both hops, and refuse shapes that fit none or several.

    `axes` is what the user stated: both orders, only the outbound one, or None.
    """
    stated_outbound, stated_inbound = _stated_orders(axes)
    if stated_outbound is not None and stated_inbound is not None:
        return HopOrders(stated_outbound, stated_inbound)

    # An axis of length one may be meant, as for a single ray, or be left over, as for a tracer's single antenna.
    # It is taken as meant if some order has room for it.
    fitting_as_stored = _fitting_orders(shapes, n_users, stated_outbound)
    fitting_if_squeezed = _fitting_orders(shapes.squeezed(), n_users, stated_outbound)
    fitting = fitting_as_stored or fitting_if_squeezed
    if not fitting:
        raise _no_order_fits_error(file, shapes, n_users)
    if len(fitting) > 1 and not _all_orders_read_alike(shapes):
        raise file.error(f"the axes of the rays are ambiguous. Give --axes {_as_choices(fitting)}")

    chosen = fitting[0]
    if fitting_if_squeezed:
        _warn_if_ray_counts_differ(file, shapes.outbound, chosen, fitting_if_squeezed[0])
    return chosen


def axis_length(shape: Shape, order: Axes, axis: str) -> int:
    """Return the length of the named axis, or 1 if the array has none.

    If the array has more axes than the order names, those of length one are passed over, as `arranged` does.
    """
    if len(shape) > len(order):
        shape = long_axes(shape)
    lengths = dict(zip(order, shape, strict=False))
    return lengths.get(axis, 1)


def sample_ends(*orders: Axes) -> set[str]:
    """Return the ends, "first" or "last", at which these orders have a sample axis."""
    ends = set()
    for order in orders:
        if "sample" in order:
            ends.add("first" if order[0] == "sample" else "last")
    return ends


def _stated_orders(axes: str | Sequence[str] | None) -> tuple[Axes | None, Axes | None]:
    """Return the outbound and the inbound order that the user stated, with None for one that is left out."""
    if axes is None:
        return None, None
    text = axes if isinstance(axes, str) else ",".join(axes)
    outbound_text, slash, inbound_text = text.partition("/")
    outbound = listed_axes(outbound_text)
    check_names("axis", outbound, ("sample", "user", "path"))
    if not slash:
        return outbound, None
    inbound = listed_axes(inbound_text)
    check_names("axis", inbound, ("sample", "path"))
    return outbound, inbound


def _fitting_orders(shapes: HopShapes, n_users: int, stated_outbound: Axes | None) -> list[HopOrders]:
    """Return each pair of orders that fits the shapes."""
    if stated_outbound is not None:
        outbound_orders = [stated_outbound]
    elif len(shapes.outbound) == 1 and n_users > 1:
        outbound_orders = [("user", "path")]  # a vector then holds one ray for each user
    else:
        outbound_orders = [order for order in _USUAL_OUTBOUND_ORDERS if len(order) == len(shapes.outbound)]

    fitting = []
    for outbound, inbound in itertools.product(outbound_orders, _INBOUND_ORDERS):
        orders = HopOrders(outbound, inbound)
        has_all_users = axis_length(shapes.outbound, outbound, "user") == n_users
        has_samples_at_one_end = len(sample_ends(outbound, inbound)) <= 1
        if has_all_users and has_samples_at_one_end and _inbound_fits(shapes, orders):
            fitting.append(orders)
    return fitting


def _inbound_fits(shapes: HopShapes, orders: HopOrders) -> bool:
    """Return whether the inbound hop fits its order, with a number of samples that suits the outbound hop."""
    is_vector = math.prod(shapes.inbound) == max(shapes.inbound, default=1)
    if "sample" not in orders.inbound:
        return is_vector

    n_inbound_samples = axis_length(shapes.inbound, orders.inbound, "sample")
    if len(shapes.inbound) != 2 or n_inbound_samples <= 1:  # a single sample counts as a vector of rays
        return False
    if "sample" in orders.outbound:
        return n_inbound_samples == axis_length(shapes.outbound, orders.outbound, "sample")
    # All samples would share the outbound hop. A row or column is then one sample's rays, not one ray for each sample.
    return not is_vector


def _all_orders_read_alike(shapes: HopShapes) -> bool:
    """Return whether there is just one outbound ray and one vector of inbound rays, so that no order matters."""
    return math.prod(shapes.outbound) == 1 and len(long_axes(shapes.inbound)) <= 1


def _no_order_fits_error(file: ArrayFile, shapes: HopShapes, n_users: int) -> InputError:
    has_too_many_axes = len(long_axes(shapes.outbound)) > 3 or len(long_axes(shapes.inbound)) > 2
    if has_too_many_axes:
        advice = "Keep one antenna at each end and one time step"
    else:
        advice = (
            "Give n_users or list the users in the scenario, or give the stored orders, such as "
            "--axes sample,path,user/sample,path"
        )
    return file.error(
        f"outbound_gain has shape {shapes.outbound} and inbound_gain {shapes.inbound}, but they need "
        f"({n_users} users, rays) and (rays), with the same samples first, last or absent. {advice}"
    )


def _warn_if_ray_counts_differ(file: ArrayFile, outbound: Shape, chosen: HopOrders, if_squeezed: HopOrders) -> None:
    """Warn of a shape such as (4, 1, 20), which may be 20 samples of one ray for each user, or one sample of 20."""
    n_rays = axis_length(outbound, chosen.outbound, "path")
    n_rays_if_squeezed = axis_length(outbound, if_squeezed.outbound, "path")
    if n_rays != n_rays_if_squeezed:
        warnings.warn(
            f"{file.path}: outbound_gain has shape {outbound}, and is read as one ray for each user and sample. "
            f"Give --axes {_as_choices([chosen, if_squeezed])} to choose",
            stacklevel=3,
        )


def _as_choices(all_orders: Sequence[HopOrders]) -> str:
    return " or ".join(orders.as_option() for orders in all_orders)
