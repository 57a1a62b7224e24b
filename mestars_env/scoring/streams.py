"""What arrives when the base station sends at some rates, but the channel is another.

A *table* is (draws, ..., K, streams): the rate at which each user could decode each stream on a true channel.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from mestars_env.design import AnyDesign, NomaDesign, TimeDivisionDesign
from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates


@dataclass(frozen=True)
class Streams:
    """Those of one design. With rate splitting, the precoders and the rates may have batch axes in front."""

    precoders: np.ndarray  # (..., streams, N_B)
    predicted: UserRates  # at which it sends: the design's own, unless `Meter.sending_at` has chosen others
    decoded: np.ndarray  # (K, streams): whether the user must decode the stream
    interfering: np.ndarray  # (streams, streams): whether the row's stream interferes while the column's is decoded
    time_shares: np.ndarray | float = 1.0  # in which each stream is on

    @classmethod
    def of_rate_splitting(cls, precoders: np.ndarray, predicted: UserRates) -> Self:
        return cls(precoders, predicted, *_rate_splitting(precoders.shape[-2] - 1))

    @classmethod
    def of(cls, design: AnyDesign, predicted: UserRates) -> Self:
        users = len(predicted.private)
        if isinstance(design, NomaDesign):
            places = np.argsort(design.decoding_order)
            return cls(design.precoders, predicted, places[:, None] >= places, places[:, None] > places)
        if isinstance(design, TimeDivisionDesign):
            shares = np.maximum(design.time_shares, 0.0)
            alone = np.zeros((users, users), bool)
            return cls(design.precoders, predicted, np.eye(users, dtype=bool), alone, shares / max(shares.sum(), 1.0))
        return cls.of_rate_splitting(design.precoders, predicted)

    @property
    def has_common_stream(self) -> bool:
        users, streams = self.decoded.shape
        return streams > users

    def table(self, channels: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """For (draws, ..., K, N_B) true channels, and noise powers whose last axis is the users'."""
        amplitudes = channels @ self.precoders.mT
        powers = amplitudes.real**2 + amplitudes.imag**2
        interference = (powers.reshape(-1, powers.shape[-1]) @ self.interfering.astype(float)).reshape(powers.shape)
        return self.time_shares / np.log(2) * np.log1p(powers / (interference + noise[..., None]))

    @functools.cached_property
    def _tolerance(self) -> np.ndarray:
        return TOLERANCE * np.minimum(self.predicted.total.sum(axis=-1, keepdims=True), 1.0)

    @functools.cached_property
    def _needed(self) -> np.ndarray:
        """(..., 1, streams): the rate at which a stream must be decodable to arrive."""
        _, private, shares = self.predicted
        sent = private
        if self.has_common_stream:
            sent = np.concatenate([shares.sum(axis=-1, keepdims=True), private], axis=-1)
        return (sent - self._tolerance)[..., None, :]

    def headroom(self, table: np.ndarray) -> np.ndarray:
        """For one design and each draw, the largest factor on all predicted rates that causes no outage."""
        is_served = self.predicted.total > self._tolerance
        matters = self.decoded & is_served[:, None] & (self._needed > 0)
        sent = np.broadcast_to(self._needed + self._tolerance, matters.shape)
        return (table[:, matters] / sent[matters]).min(axis=1, initial=np.inf)

    def limits(self, table: np.ndarray) -> np.ndarray:
        """(draws, ..., streams): the highest rate at which all who must decode a stream can do so."""
        return np.where(self.decoded, table, np.inf).min(axis=-2)

    def received(self, table: np.ndarray) -> UserRates:
        """A user gets its share if it decodes the common stream, and its private rate if it decodes all it must."""
        common, private, shares = self.predicted
        decodes = (table >= self._needed) | ~self.decoded
        return UserRates(common * decodes[..., 0], private * decodes.all(axis=-1), shares * decodes[..., 0])

    def outages(self, table: np.ndarray) -> np.ndarray:
        """For each draw, whether some user gets less than its predicted rate."""
        return (self.received(table).total < self.predicted.total - self._tolerance).any(axis=-1)

    def fastest(self, table: np.ndarray, objective: Objective, common_stream: np.ndarray | float) -> UserRates:
        """The rates if every stream is sent as fast as all who must decode it allow, with the best shares.

        `common_stream` is zero where the scenario forbids that stream, and otherwise one.
        """
        rates = self.shared_out(self.limits(table), objective, common_stream)
        return rates._replace(common=table[..., 0] * common_stream) if self.has_common_stream else rates

    def shared_out(
        self, stream_rates: np.ndarray, objective: Objective, common_stream: np.ndarray | float
    ) -> UserRates:
        """The users' rates if the streams are sent at these (..., streams) rates, with the best shares."""
        if not self.has_common_stream:
            zeros = np.zeros_like(stream_rates)
            return UserRates(zeros, stream_rates, zeros)
        common = stream_rates[..., :1] * common_stream
        private = stream_rates[..., 1:]
        shares = objective.best_shares(common[..., 0], private)
        return UserRates(np.broadcast_to(common, private.shape), private, shares)


@functools.cache
def _rate_splitting(users: int) -> tuple[np.ndarray, np.ndarray]:
    """Each user decodes the common stream and then its own. The other private streams interfere with both."""
    decoded = np.column_stack([np.ones(users, bool), np.eye(users, dtype=bool)])
    is_private = np.arange(users + 1) > 0
    interfering = ~np.eye(users + 1, dtype=bool) & is_private[:, None]
    return decoded, interfering
