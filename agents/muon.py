"""Muon (Jordan et al., 2024), which steps a matrix along its momentum with the singular values evened out."""

import torch
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor

_MOMENTUM = 0.9
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # the coefficients of the iteration that orthogonalises
_NEWTON_SCHULZ_STEPS = 5
_LEAST_SIZE = 32  # of both sides of a matrix


class Muon:
    """It takes a policy's large matrices over from Adam. A policy with another optimiser keeps that for all weights."""

    def __init__(self) -> None:
        self._momenta: dict[Tensor, Tensor] = {}  # they last about ten updates, so no run stores them

    def step(self, policy: BasePolicy, rate: float, size: float, decay: float = 0.0) -> None:
        """Call it before Adam's step. `size` is the step's root mean square, and it and `decay` are in `rate`s."""
        for weight in policy.parameters() if type(policy.optimizer) is torch.optim.Adam else ():
            if weight.grad is None or weight.ndim != 2 or min(weight.shape) < _LEAST_SIZE:
                continue
            momentum = self._momenta.setdefault(weight, torch.zeros_like(weight)).lerp_(weight.grad, 1 - _MOMENTUM)
            direction = orthogonalised(weight.grad.lerp(momentum, _MOMENTUM))
            weight.data.mul_(1 - decay * rate)
            weight.data.sub_(direction, alpha=size * rate * max(weight.shape) ** 0.5)
            weight.grad = None  # so that Adam passes it by


def orthogonalised(matrix: Tensor) -> Tensor:
    """With all singular values near 1. torch's own Muon does this in bfloat16, which is slow on many CPUs."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix
