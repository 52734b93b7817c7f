"""Reading an observation as channels, and describing each device by what its gains can do."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rismec_env import Scenario
from rismec_env.devices.harvesters import harvest_tensor
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats, nats_tensor
from rismec_env.devices.scaled import scale_devices
from rismec_env.envs.decoding import STEERING_STEEPNESS
from rismec_env.envs.observations import cascade_shrink
from rismec_env.jit import named
from rismec_env.propagation.path_loss import link_scales
from rismec_env.propagation.steering import effective_tensor, steer_tensor, unit
from rismec_env.propagation.surface import applied_tensor

GAIN_FEATURES = 9
CONTEXT_FEATURES = 5


@dataclass(frozen=True)
class Design:
    """What an equivariant network is built from. No weight's shape depends on the scenario."""

    scenario: Scenario
    phases: str  # as in RisMecEnv
    allocates: bool
    battery: bool
    throughput: bool  # whether the objective favours spending energy
    width: int
    rounds: int
    relative: bool = False  # whether it is the network for `RisMecAny-v0`, translated if `phases` is "element"


class Links(NamedTuple):
    """A batch's 2K links, each in units of its direct link's root mean square."""

    direct: Tensor  # (B, 2K), real
    cascades: Tensor  # (B, 2K, N), complex
    reach: Tensor  # (B, 2K): the most that the surface can add
    spread: Tensor  # (B, 2K): the mean power that it adds at random phases
    demand: Tensor  # (B, K), in B·T nats
    stored: Tensor  # (B, K), in frames of the backscatter circuit's energy
    context: Tensor  # (B, K, CONTEXT_FEATURES)


class LinkReader(nn.Module):
    """Holds the scenario's constants. It has no weights, so a policy can move to another scenario."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, scenario = design, design.scenario
        self.devices, self.elements = scenario.num_devices, scenario.num_elements
        direct, cascade = link_scales(scenario)
        row = named(scale_devices(scenario.records, direct[None] ** 2)[0])
        constants = [
            *(row.snr, row.uplink, row.incident, row.demand),
            MILLI * row.backscatter_cost,
            row.stored / row.backscatter_cost,
            scenario.per_device("battery_capacity")
            / (scenario.per_device("backscatter_circuit_power") * scenario.frame_duration),
            *(cascade / direct).reshape(2, -1),
        ]
        self.constants: Tensor
        self.register_buffer(
            "constants", torch.tensor(np.clip(constants, 0, 1e9), dtype=torch.float32), persistent=False
        )
        self.shrink = cascade_shrink(scenario)
        self.usual_rate = float(nats(row.snr).mean())

    def forward(self, observation: Tensor) -> Links:
        count, links, elements = len(observation), 2 * self.devices, self.elements
        demand, _, stored, capacity = self.constants[3:7]
        ratio, end = self.constants[7:].flatten(), 2 * links * (1 + elements)
        pairs = (
            observation[:, 2 * links : end].reshape(count, links, elements, 2) * (self.shrink * ratio)[:, None, None]
        )
        mean = observation[:, links : 2 * links] * ratio
        reach, left = mean * elements, observation.new_zeros(count, self.devices)
        demand, stored = demand + left, stored + left
        if self.design.battery:
            end = observation.shape[1] - links - 1
            stored = observation[:, end : end + self.devices] * capacity
            demand, left = observation[:, end + self.devices : -1] * demand, observation[:, -1:] + left
        strength = torch.log(reach + 0.05).view(count, 2, self.devices) / 2
        context = torch.stack(
            [torch.log1p(stored) - 1, (4 * demand).clamp(max=6), left.sqrt(), *strength.unbind(1)], -1
        )
        spread = mean * reach * (4 / math.pi) + 1e-12
        return Links(observation[:, :links], torch.view_as_complex(pairs), reach, spread, demand, stored, context)

    def effective(self, links: Links, phasors: Tensor) -> Any:
        """The links' channels under what the surface makes of unit phasors."""
        return effective_tensor(links.direct, links.cascades, applied_tensor(self.design.scenario, phasors))

    def phasors_of(self, links: Links, actions: Tensor) -> Any:
        """The env's map from an action to unit phasors, differentiably."""
        if self.design.phases != "steered":
            pairs = actions[:, : 2 * self.elements].reshape(len(actions), self.elements, 2)
            return unit(torch.complex(pairs[..., 0], pairs[..., 1]))
        weights = torch.exp(STEERING_STEEPNESS * actions[:, : 2 * self.devices].clamp(-1, 1))
        return steer_tensor(links.direct, links.cascades, links.spread, weights)

    def describe(self, links: Links, gains: Tensor) -> Tensor:
        """Features (B, K, GAIN_FEATURES) of the power gains (B, 2K)."""
        snr, uplink, incident, _, circuit = self.constants[:5]
        g, h = gains[:, : self.devices], gains[:, self.devices :]
        rate = nats_tensor(snr * g * h)
        needed = links.demand / (rate + links.demand / 2 + 1e-9)
        harvest = harvest_tensor(self.design.scenario.records, incident * g) / circuit
        budget = torch.log(links.stored + harvest + 1e-3)
        features = [
            (rate - self.usual_rate).clamp(-8, 8) / 2,
            (rate - rate.amax(1, keepdim=True)).clamp(min=-4) / 2 + 1,
            2 * torch.softmax(4 * rate, 1),
            3 * needed,
            (1 - needed.sum(1, keepdim=True)).clamp(min=-1).expand_as(needed),
            torch.log(harvest + 0.02) / 1.5,
            torch.tanh(budget - torch.log(needed + 1e-3)),
            budget.clamp(-4, 4) / 2,
            nats_tensor(uplink * h) / 2 - 3,
        ]
        return torch.stack(features, -1)
