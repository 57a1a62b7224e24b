"""Scores and their paired differences, with a record of which rest on feasible solves alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mestars_bench.statistics import Interval, interval_of_sum


@dataclass(frozen=True, eq=False)
class Paired:
    """A sum of one term per method, on common channels. Indexing and `len` act on the leading axes, the points.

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
        return Paired(tuple(term[index] for term in self.terms), self.feasible[index], self.distinct[index])

    def __neg__(self) -> "Paired":
        return Paired(tuple(-term for term in self.terms), self.feasible, self.distinct)

    def __sub__(self, other: Self) -> "Paired":
        """The gap to another method, whose training seeds are its own."""
        return Paired(self.terms + (-other).terms, self.feasible & other.feasible, self.distinct | other.distinct)

    def change_from(self, earlier: "Paired") -> "Paired":
        """The change from other points of the same methods, seed by seed."""
        terms = tuple(now - then for now, then in zip(self.terms, earlier.terms, strict=True))
        return Paired(terms, self.feasible & earlier.feasible, self.distinct | earlier.distinct)

    def transposed(self) -> "Paired":
        terms = tuple(term.swapaxes(0, 1) for term in self.terms)
        return Paired(terms, self.feasible.swapaxes(0, 1), self.distinct.swapaxes(0, 1))

    def with_failures(self) -> "Paired":
        """The same, but infeasible solves count, with a failure's score."""
        return Paired(self.terms, np.ones_like(self.feasible), self.distinct)

    def total(self) -> "Paired":
        """The sum of the feasible entries along the first axis."""
        counted = self.feasible[..., None, :]
        terms = tuple((term * counted).sum(axis=0) for term in self.terms)
        return Paired(terms, np.any(self.feasible, axis=0), np.any(self.distinct, axis=0))

    def points(self) -> "Paired":
        """All points along one axis."""
        terms = tuple(term.reshape(-1, *term.shape[-2:]) for term in self.terms)
        channels = self.feasible.shape[-1]
        return Paired(terms, self.feasible.reshape(-1, channels), self.distinct.reshape(-1, channels))

    def estimate(self, comparisons: int = 1) -> Interval:
        """The mean over channels of each channel's mean over its feasible points."""
        points = self.points()
        counts = points.feasible.sum(axis=0)
        used = (counts > 0) & np.any(points.distinct, axis=0)
        return interval_of_sum([term[:, used] / counts[used] for term in points.total().terms], comparisons)

    def estimates(self, comparisons: int = 1) -> np.ndarray:
        """(*points, 3): each point's mean and interval, NaN where no channel is feasible."""
        points = self.points()
        found = [points[index].estimate(comparisons) for index in range(len(points))]
        return np.reshape(found, (*self.feasible.shape[:-1], 3))
