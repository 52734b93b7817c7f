"""Deep Sets layers, which treat all devices alike. Their attributes' names are those of stored weights."""

import torch
from torch import Tensor, nn

_OUTPUT_SCALE = 0.05  # of the usual initial weights, so that training starts from the bias


def pooled(state: Tensor) -> Tensor:
    """The mean and the maximum over the devices."""
    # `amax` is far faster, but shares a tie's gradient, which would change seeded runs.
    largest = state.max(1).values if state.requires_grad else state.amax(1)
    return torch.cat([state.mean(1), largest], -1)


def output_layer(inputs: int, bias: list[float]) -> nn.Linear:
    """A layer that starts out near `bias`."""
    layer = nn.Linear(inputs, len(bias))
    layer.weight.data *= _OUTPUT_SCALE
    layer.bias.data = torch.tensor(bias)
    return layer


class DeepSetsLayer(nn.Module):
    """A residual layer in which each device sees new features of its own and a summary of all devices."""

    def __init__(self, width: int, features: int, hidden: int | None = None, normalised: bool = False) -> None:
        super().__init__()
        self.normalised = normalised
        self.own = nn.Linear(width + features, hidden or width)
        self.shared = nn.Linear(2 * width, hidden or width, bias=False)
        self.out = nn.Linear(hidden or width, width)

    def forward(self, state: Tensor, features: Tensor) -> Tensor:
        seen = nn.functional.layer_norm(state, state.shape[-1:]) if self.normalised else state
        mixed = self.own(torch.cat([seen, features], -1)) + self.shared(pooled(seen))[:, None]
        return state + self.out(nn.functional.silu(mixed))


class DeepSetsCritic(nn.Module):
    """From a description of each device to one value."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(features, width), nn.SiLU())
        self.exchange = DeepSetsLayer(width, features)
        self.value = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, description: Tensor) -> Tensor:
        return self.value(pooled(self.exchange(self.embed(description), description)))


class EnergyCritic(nn.Module):
    """The expected return from the next frame on, given the charge that each device has when this frame ends.

    It is a sum of saturating curves in the charges, so one pass through the network prices any number of actions.
    """

    SCALES = (0.03, 0.1, 0.3, 1.0)  # as shares of the capacity
    RETURN_SCALE = 10  # about the size of a return, so that the base's output stays near 1

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.base = DeepSetsCritic(features, width)
        self.heights = nn.Sequential(
            nn.Linear(features, width), nn.SiLU(), output_layer(width, [-2.0] * len(self.SCALES))
        )

    def forward(self, description: Tensor, charge: Tensor) -> Tensor:
        lacking = torch.exp(-charge[..., None] / torch.tensor(self.SCALES))
        loss = (nn.functional.softplus(self.heights(description)) * lacking).sum((-1, -2))
        return self.RETURN_SCALE * self.base(description)[:, 0] - loss
