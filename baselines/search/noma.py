"""The search over NOMA's decoding orders.

With up to four users every order is tried. With more, the search starts with the weakest user first, and swaps
neighbours while that gains. The three best orders are solved in full, and the elements move under the best of them.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from mestars_env.tracker.link import Link, with_variant

_MOST_USERS_FOR_ALL_ORDERS = 4
Order = tuple[int, ...]


def decoding_in(link: Link, order: Order) -> Link:
    """`link`, which must have a variant, for NOMA with the users decoded in that order."""
    assert link.service.variant is not None
    return with_variant(link, link.service.variant._replace(noma=True, places=np.argsort(order)))


def _neighbours(order: Order) -> Iterator[Order]:
    if len(order) <= _MOST_USERS_FOR_ALL_ORDERS:
        yield from itertools.permutations(order)
    for place in range(len(order) - 1):
        yield (*order[:place], order[place + 1], order[place], *order[place + 2 :])


def best_orders(link: Link, value: Callable[[Link], float], count: int) -> list[Link]:
    """The links with the `count` best orders that were found, starting with the weakest user first.

    Few users have all their orders tried. With more, neighbours swap places for as long as that gains.
    """
    leader = tuple(np.argsort(link.service.gains, kind="stable").tolist())
    values, searched = {leader: value(decoding_in(link, leader))}, set[Order]()
    while leader not in searched and len(searched) < len(leader):
        searched.add(leader)
        values |= {
            one: value(decoding_in(link, one)) for one in dict.fromkeys(_neighbours(leader)) if one not in values
        }
        leader = max(values, key=values.__getitem__)
    return [decoding_in(link, order) for order in sorted(values, key=values.__getitem__, reverse=True)[:count]]
