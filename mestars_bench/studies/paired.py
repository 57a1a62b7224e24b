"""Scores and their paired differences, with a record of which rest on feasible solves alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mestars_bench.statistics import Interval, interval_of_sum


@dataclass(frozen=True, eq=False)
class Paired:
    """A sum of one term per method, on common channels. Indexing and `len` act on the leading axes, the points.

    One method's scores have one term. A gap between two methods has two, since each has its own training seeds.

    terms: each (*points, seed, channel), where an infeasible solve has a failure's score.
    feasible: (*points, channel), whether every solve that went into the entry was feasible.
    distinct: (*points, channel), false where the entry's instances only repeat an earlier channel's.
    """

    terms: tuple[np.ndarray, ...]
    feasible: np.ndarray
    distinct: np.ndarray

    def __len__(self) -> int:
        return len(self.feasible)

    def __getitem__(self, index: int | slice | list[int] | tuple[int | slice, ...]) -> "Paired":
        terms = tuple(term[index] for term in self.terms)
        return Paired(terms, self.feasible[index], self.distinct[index])

    def __neg__(self) -> "Paired":
        terms = tuple(-term for term in self.terms)
        return Paired(terms, self.feasible, self.distinct)

    def __sub__(self, other: Self) -> "Paired":
        """Return the gap to another method, whose training seeds are its own."""
        negated = -other
        terms = (*self.terms, *negated.terms)
        return Paired(terms, self.feasible & other.feasible, self.distinct | other.distinct)

    def change_from(self, earlier: "Paired") -> "Paired":
        """Return the change from other points of the same methods, seed by seed."""
        terms = tuple(after - before for after, before in zip(self.terms, earlier.terms, strict=True))
        return Paired(terms, self.feasible & earlier.feasible, self.distinct | earlier.distinct)

    def transposed(self) -> "Paired":
        """Return the same values with the first two axes of points swapped."""
        terms = tuple(term.swapaxes(0, 1) for term in self.terms)
        return Paired(terms, self.feasible.swapaxes(0, 1), self.distinct.swapaxes(0, 1))

    def with_failures(self) -> "Paired":
        """Return the same values, but so that infeasible solves count too, with a failure's score."""
        return Paired(self.terms, np.ones_like(self.feasible), self.distinct)

    def total(self) -> "Paired":
        """Return the sum of the feasible entries along the first axis."""
        counted = self.feasible[..., None, :]  # the same for each seed
        terms = tuple((term * counted).sum(axis=0) for term in self.terms)
        return Paired(terms, np.any(self.feasible, axis=0), np.any(self.distinct, axis=0))

    def flattened(self) -> "Paired":
        """Return the same values with all points along one axis."""
        channels = self.feasible.shape[-1]
        terms = []
        for term in self.terms:
            seeds = term.shape[-2]
            terms.append(term.reshape(-1, seeds, channels))
        return Paired(tuple(terms), self.feasible.reshape(-1, channels), self.distinct.reshape(-1, channels))

    def estimate(self, comparisons: int = 1) -> Interval:
        """Return the mean over channels of each channel's mean over its feasible points.

        `comparisons` widens the interval (Bonferroni).
        """
        points = self.flattened()
        feasible_points = points.feasible.sum(axis=0)  # of each channel
        is_distinct = np.any(points.distinct, axis=0)
        is_used = (feasible_points > 0) & is_distinct
        sums = points.total().terms  # each (seed, channel)
        means = [term[:, is_used] / feasible_points[is_used] for term in sums]
        return interval_of_sum(means, comparisons)

    def estimates(self, comparisons: int = 1) -> np.ndarray:
        """Return each point's mean, low and high as a (*points, 3) array, with NaN where no channel is feasible."""
        points = self.flattened()
        intervals = [points[index].estimate(comparisons) for index in range(len(points))]
        points_shape = self.feasible.shape[:-1]
        return np.reshape(intervals, (*points_shape, 3))
