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
    """The streams of one design, with the rates at which they are sent and the users who decode them.

    With rate splitting, stream 0 is the common one, and the precoders and the rates may have batch axes in front.
    """

    precoders: np.ndarray  # (..., streams, N_B)
    predicted: UserRates  # at which it sends: the design's own, unless `Meter.sending_at` has chosen others
    decoded: np.ndarray  # (K, streams): whether the user must decode the stream
    interfering: np.ndarray  # (streams, streams): whether the row's stream interferes while the column's is decoded
    time_shares: np.ndarray | float = 1.0  # in which each stream is on

    @classmethod
    def of_rate_splitting(cls, precoders: np.ndarray, predicted: UserRates) -> Self:
        users = precoders.shape[-2] - 1
        decoded, interfering = _rate_splitting_masks(users)
        return cls(precoders, predicted, decoded, interfering)

    @classmethod
    def of(cls, design: AnyDesign, predicted: UserRates) -> Self:
        """Return the streams of any kind of design, sent at the `predicted` rates."""
        if isinstance(design, NomaDesign):
            places = np.argsort(design.decoding_order)  # of each user in that order
            decoded = places[:, None] >= places  # a user decodes its own stream and all earlier ones
            interfering = places[:, None] > places  # later streams have not been cancelled yet
            return cls(design.precoders, predicted, decoded, interfering)
        if isinstance(design, TimeDivisionDesign):
            users = len(predicted.private)
            decoded = np.eye(users, dtype=bool)
            interfering = np.zeros((users, users), bool)
            time_shares = np.maximum(design.time_shares, 0.0)
            time_shares = time_shares / max(time_shares.sum(), 1.0)
            return cls(design.precoders, predicted, decoded, interfering, time_shares)
        return cls.of_rate_splitting(design.precoders, predicted)

    @property
    def has_common_stream(self) -> bool:
        users, streams = self.decoded.shape
        return streams > users

    def table(self, channels: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the table for (draws, ..., K, N_B) true channels, and noise powers whose last axis is the users'."""
        amplitudes = channels @ self.precoders.mT
        powers = amplitudes.real**2 + amplitudes.imag**2
        in_rows = powers.reshape(-1, powers.shape[-1])  # for one matrix product instead of many small ones
        interference = (in_rows @ self.interfering.astype(float)).reshape(powers.shape)
        sinrs = powers / (interference + noise[..., None])
        return self.time_shares / np.log(2) * np.log1p(sinrs)

    @functools.cached_property
    def _tolerance(self) -> np.ndarray:
        """By how much a rate may fall short and still arrive, as (..., 1). It shrinks with a sum rate below one."""
        sum_rate = self.predicted.total.sum(axis=-1, keepdims=True)
        return TOLERANCE * np.minimum(sum_rate, 1.0)

    @functools.cached_property
    def _needed(self) -> np.ndarray:
        """The rate at which each stream must be decodable to arrive, as (..., 1, streams)."""
        stream_rates = self.predicted.private
        if self.has_common_stream:
            common_rate = self.predicted.shares.sum(axis=-1, keepdims=True)
            stream_rates = np.concatenate([common_rate, stream_rates], axis=-1)
        return (stream_rates - self._tolerance)[..., None, :]

    def headroom(self, table: np.ndarray) -> np.ndarray:
        """Return, for one design and each draw, the largest factor on all predicted rates that causes no outage."""
        is_served = self.predicted.total > self._tolerance
        carries_data = self._needed > 0
        matters = self.decoded & is_served[:, None] & carries_data  # (K, streams)
        stream_rates = np.broadcast_to(self._needed + self._tolerance, matters.shape)
        ratios = table[:, matters] / stream_rates[matters]
        return ratios.min(axis=1, initial=np.inf)

    def limits(self, table: np.ndarray) -> np.ndarray:
        """Return the highest rate at which all who must decode a stream can do so, as (draws, ..., streams)."""
        return np.where(self.decoded, table, np.inf).min(axis=-2)

    def received(self, table: np.ndarray) -> UserRates:
        """Return the rates that arrive in each draw.

        A user gets its share if it decodes the common stream, and its private rate if it decodes all that it must.
        """
        common, private, shares = self.predicted
        succeeds = (table >= self._needed) | ~self.decoded  # a stream that a user need not decode cannot fail there
        gets_common = succeeds[..., 0]
        gets_private = succeeds.all(axis=-1)
        return UserRates(common * gets_common, private * gets_private, shares * gets_common)

    def outages(self, table: np.ndarray) -> np.ndarray:
        """Return, for each draw, whether some user gets less than its predicted rate."""
        falls_short = self.received(table).total < self.predicted.total - self._tolerance
        return falls_short.any(axis=-1)

    def fastest(self, table: np.ndarray, objective: Objective, common_stream: np.ndarray | float) -> UserRates:
        """Return the rates if every stream is sent as fast as all who must decode it allow, with the best shares.

        `common_stream` is zero where the scenario forbids that stream, and otherwise one.
        """
        rates = self.shared_out(self.limits(table), objective, common_stream)
        if not self.has_common_stream:
            return rates
        return rates._replace(common=table[..., 0] * common_stream)

    def shared_out(
        self, stream_rates: np.ndarray, objective: Objective, common_stream: np.ndarray | float
    ) -> UserRates:
        """Return the users' rates if the streams are sent at these (..., streams) rates, with the best shares."""
        if not self.has_common_stream:
            zeros = np.zeros_like(stream_rates)
            return UserRates(zeros, stream_rates, zeros)
        common = stream_rates[..., :1] * common_stream
        private = stream_rates[..., 1:]
        shares = objective.best_shares(common[..., 0], private)
        return UserRates(np.broadcast_to(common, private.shape), private, shares)


@functools.cache
def _rate_splitting_masks(users: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `Streams.decoded` and `Streams.interfering` for rate splitting.

    Each user decodes the common stream and then its own. The other private streams interfere with both.
    """
    decoded = np.column_stack([np.ones(users, bool), np.eye(users, dtype=bool)])
    is_private = np.arange(users + 1) > 0
    interfering = ~np.eye(users + 1, dtype=bool) & is_private[:, None]
    return decoded, interfering
