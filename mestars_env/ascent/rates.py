"""The tracker's compiled rates as one operation of torch. Written in torch, they would slow an ascent by a third."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mestars_env.jit.batches import stacked
from mestars_env.tracker.gradients import differentiate_stream_rates, new_workspace
from mestars_env.tracker.link import Link, blank_hops


class StreamRates:
    """The smooth rates of all streams, for a batch of `count` designs.

    `link` must have a variant. It gives the CSI errors and the scale of the rates. All calls share their buffers, so
    take the gradient of one call before you make the next.
    """

    def __init__(self, link: Link, count: int) -> None:
        self.rate_parameters = link.rate_parameters
        self.workspaces = stacked(new_workspace(blank_hops(link)), count)

    def __call__(self, channels: Tensor, precoders: Tensor, softness: float) -> Tensor:
        """Return the (starts, K+1) rates at a noise of one, the common rate first. One that the errors clip is < 0."""
        return _Operation.apply(channels, precoders, self, softness)


class _Operation(torch.autograd.Function):
    """The kernel makes both passes in one call. So each method here calls it, and uses half of the result."""

    @staticmethod
    def forward(context: Any, channels: Tensor, precoders: Tensor, owner: StreamRates, softness: float) -> Tensor:
        workspaces = owner.workspaces
        workspaces.channels[:] = channels.numpy(force=True)
        precoder_array = np.ascontiguousarray(precoders.numpy(force=True))
        context.workspaces = workspaces
        context.run_kernel = functools.partial(
            differentiate_stream_rates, owner.rate_parameters, workspaces, precoder_array, softness
        )

        rates = np.zeros(precoders.shape[:2])
        no_gradient = np.zeros(rates.shape)
        context.run_kernel(no_gradient, rates)
        return torch.from_numpy(rates)

    @staticmethod
    def backward(context: Any, *grad_outputs: Tensor) -> tuple[Tensor, Tensor, None, None]:
        grad_rates = np.ascontiguousarray(grad_outputs[0].numpy())
        unused_rates = np.zeros(grad_rates.shape)
        context.run_kernel(grad_rates, unused_rates)

        grad_channels = context.workspaces.grad_channels.conj()  # the workspace holds the conjugate
        grad_precoders = context.workspaces.grad_precoders.copy()
        return torch.from_numpy(grad_channels), torch.from_numpy(grad_precoders), None, None
