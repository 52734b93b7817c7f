"""The cascades' sums under complex link weights, with a gradient. Compiled loops are far faster here than torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rismec_env.jit import Array
from rismec_env.propagation.link_weights import steer_backward, steer_forward

# An element whose weighted cascades cancel turns without limit, which would swamp the gradient. So their sum counts as
# at least this share of a usual one.
_FLOOR_SHARE = 0.05


def steered_sums(weights: Tensor, cascades: Array) -> Tensor:
    """`weights` and the result are (rows, 2K, 2), and `cascades` is (rows, 2K, 2, N)."""
    return torch.as_tensor(_SteeredSums.apply(weights, cascades))


class _SteeredSums(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, weights: Tensor, cascades: Array) -> Tensor:
        given = weights.detach().contiguous().numpy()
        phasors = np.empty((len(given), 3, cascades.shape[-1]), np.float32)
        sums = np.empty_like(given)
        steer_forward(cascades, given, phasors, sums)
        context.saved = cascades, phasors, given
        return torch.from_numpy(sums)

    @staticmethod
    def backward(context: Any, by_sums: Tensor) -> tuple[Tensor, None]:
        cascades, phasors, weights = context.saved
        elements = cascades.shape[-1]
        floor = _FLOOR_SHARE * np.sqrt(np.square(weights).sum((1, 2))) / max(elements, 1)
        if by_sums.requires_grad:
            return backward_in_torch(cascades, phasors, floor, by_sums), None
        by_weights = np.empty_like(weights)
        steer_backward(
            cascades, phasors, by_sums.contiguous().numpy(), floor, np.empty(elements, np.float32), by_weights
        )
        return torch.from_numpy(by_weights), None


def backward_in_torch(cascades: Array, phasors: Array, floor: Array, by_sums: Tensor) -> Tensor:
    """`steer_backward` in a form that can be differentiated again, as a natural gradient needs."""
    x, y, reciprocal = torch.from_numpy(phasors)[:, None].unbind(2)
    real, imag = torch.from_numpy(cascades).unbind(2)
    along = real * x - imag * y
    across = real * y + imag * x
    by_angle = (by_sums[..., 1:] * along - by_sums[..., :1] * across).sum(1, keepdim=True)
    by_angle = by_angle * reciprocal / (1 + reciprocal * torch.from_numpy(floor)[:, None, None])
    return -torch.stack([(by_angle * across).sum(-1), (by_angle * along).sum(-1)], -1)
