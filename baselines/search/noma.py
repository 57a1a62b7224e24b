"""The search over NOMA's decoding orders.

With up to four users every order is tried. With more, the search starts with the weakest user first, and passes twice
along the order, swapping neighbours where that gains. So the orders that it tries grow only as the number of users.
The three best are solved in full, and the elements move under the best of them.
"""

import itertools
from collections.abc import Callable

import numpy as np

from mestars_env.tracker.link import Link, with_variant

_MOST_USERS_FOR_ALL_ORDERS = 4
Order = tuple[int, ...]  # the users, the first decoded first


def decoding_in(link: Link, order: Order) -> Link:
    """Return `link`, which must have a variant, for NOMA with the users decoded in that order."""
    variant = link.rate_parameters.variant
    assert variant is not None
    return with_variant(link, variant._replace(noma=True, order=np.array(order)))


def best_orders(link: Link, value_of_link: Callable[[Link], float], count: int) -> list[Link]:
    """Return a link for each of the `count` best orders that the search finds, the best first."""
    values: dict[Order, float] = {}  # of all orders tried

    def value_of(order: Order) -> float:
        if order not in values:
            values[order] = value_of_link(decoding_in(link, order))
        return values[order]

    weakest_first = np.argsort(link.rate_parameters.gains, kind="stable")
    best_order = tuple(weakest_first.tolist())
    users = len(best_order)
    if users <= _MOST_USERS_FOR_ALL_ORDERS:
        best_order = max(itertools.permutations(best_order), key=value_of)

    forwards = range(users - 1)
    for index in (*forwards, *reversed(forwards)):
        swapped = list(best_order)
        swapped[index] = best_order[index + 1]
        swapped[index + 1] = best_order[index]
        best_order = max(best_order, tuple(swapped), key=value_of)

    ranked_orders = sorted(values, key=value_of, reverse=True)
    return [decoding_in(link, order) for order in ranked_orders[:count]]
