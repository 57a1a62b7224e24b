"""The tracker's compiled rates as one operation of torch. Written in torch, they would slow an ascent by a third."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mestars_env.jit.batches import stacked
from mestars_env.tracker.gradients import new_workspace, price_streams
from mestars_env.tracker.link import Link, blank_hops


class StreamRates:
    """For a batch of this size. `link` needs a variant, and gives the errors and the scale of the rates."""

    def __init__(self, link: Link, count: int) -> None:
        self.rate_parameters, self.works = link.rate_parameters, stacked(new_workspace(blank_hops(link)), count)

    def __call__(self, channels: Tensor, precoders: Tensor, softness: float) -> Tensor:
        """(starts, K+1), the common rate first, where the noise is one. A rate that the errors clip is negative."""
        return _Operation.apply(channels, precoders, self, softness)


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, channels: Tensor, precoders: Tensor, rates: StreamRates, softness: float) -> Tensor:
        rates.works.channels[:] = channels.numpy(force=True)
        beams, context.works = np.ascontiguousarray(precoders.numpy(force=True)), rates.works
        context.price = functools.partial(price_streams, rates.rate_parameters, rates.works, beams, softness)
        context.price(np.zeros(precoders.shape[:2]), found := np.zeros(precoders.shape[:2]))
        return torch.from_numpy(found)

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, Tensor, None, None]:
        context.price(np.ascontiguousarray(slopes[0].numpy()), np.zeros(slopes[0].shape))
        works = context.works
        return torch.from_numpy(works.grad_channels.conj()), torch.from_numpy(works.grad_precoders.copy()), None, None
