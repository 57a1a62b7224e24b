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
Order = tuple[int, ...]


def decoding_in(link: Link, order: Order) -> Link:
    """`link`, which must have a variant, for NOMA with the users decoded in that order."""
    assert link.rate_parameters.variant is not None
    return with_variant(link, link.rate_parameters.variant._replace(noma=True, order=np.array(order)))


def best_orders(link: Link, value: Callable[[Link], float], count: int) -> list[Link]:
    """The links with the `count` best orders that were found."""
    values: dict[Order, float] = {}

    def value_of(order: Order) -> float:
        if order not in values:
            values[order] = value(decoding_in(link, order))
        return values[order]

    leader = tuple(np.argsort(link.rate_parameters.gains, kind="stable").tolist())
    if len(leader) <= _MOST_USERS_FOR_ALL_ORDERS:
        leader = max(itertools.permutations(leader), key=value_of)
    pairs = range(len(leader) - 1)
    for place in (*pairs, *reversed(pairs)):
        swapped = (*leader[:place], leader[place + 1], leader[place], *leader[place + 2 :])
        leader = max(leader, swapped, key=value_of)
    return [decoding_in(link, order) for order in sorted(values, key=value_of, reverse=True)[:count]]
