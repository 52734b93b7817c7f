"""For the absolute network: reading an observation as channels, and describing each device by what its gains allow."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.controller import Design
from rismec_env.devices.harvesters import harvest_tensor
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats, nats_tensor
from rismec_env.devices.scaled import scale_devices
from rismec_env.envs.decoding import STEERING_STEEPNESS
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.observations import Observer, cascade_shrink
from rismec_env.jit import named
from rismec_env.propagation.path_loss import link_scales
from rismec_env.propagation.steering import effective_tensor, steer_tensor, unit
from rismec_env.propagation.surface import applied_tensor

GAIN_FEATURES = 9
CONTEXT_FEATURES = 5
# The observation's parts that it reads, or may pass over.
KNOWN_PARTS = ("direct", "cascade_mean", "cascades", "beam", "antenna_links", "charge", "demand", "frames_left")
_LARGEST_CONSTANT = 1e9  # keeps products of the scenario's constants within single precision


class Links(NamedTuple):
    """A batch's 2K links, each in units of its direct link's root mean square."""

    direct: Tensor  # (rows, 2K), real
    cascades: Tensor  # (rows, 2K, N), complex
    reach: Tensor  # (rows, 2K): the most that the surface can add
    spread: Tensor  # (rows, 2K): the mean power that it adds at random phases
    demand: Tensor  # (rows, K), in B·T nats
    stored: Tensor  # (rows, K), in frames of the backscatter circuit's energy
    context: Tensor  # (rows, K, CONTEXT_FEATURES)


class LinkReader:
    """Holds the scenario's constants. It has no weights, so a policy can move to another scenario.

    The features' offsets, divisors and limits only bring each to a range of about ±2. Stored weights depend on them.
    """

    def __init__(self, design: Design) -> None:
        scenario = design.scenario
        kind = EPISODE_KINDS[design.episode]
        self.design = design
        self.devices = scenario.num_devices
        self.elements = scenario.num_elements
        self.parts = Observer(scenario, kind).parts
        self.shrink = cascade_shrink(scenario)
        direct, cascade = link_scales(scenario)
        device = named(scale_devices(scenario.records, direct[None] ** 2)[0])
        circuit_energy = scenario.per_device("backscatter_circuit_power") * scenario.frame_duration
        self.usual_rate = float(nats(device.snr).mean())
        self.snr = _constant(device.snr)
        self.uplink = _constant(device.uplink)
        self.incident = _constant(device.incident)
        self.demand = _constant(device.demand)
        self.circuit = _constant(MILLI * device.backscatter_cost)
        self.stored = _constant(device.stored / device.backscatter_cost)
        self.capacity = _constant(kind.most_stored(scenario) / circuit_energy)
        self.cascade_ratio = _constant(cascade / direct)

    def read(self, observation: Tensor) -> Links:
        rows = len(observation)
        part = {name: observation[:, columns] for name, columns in self.parts.items()}
        pairs = part["cascades"].reshape(rows, 2 * self.devices, self.elements, 2)
        cascades = torch.view_as_complex(pairs * (self.shrink * self.cascade_ratio)[:, None, None])
        mean = part["cascade_mean"] * self.cascade_ratio
        reach = mean * self.elements
        spread = mean * reach * (4 / math.pi) + 1e-12
        zeros = observation.new_zeros(rows, self.devices)
        stored = part["charge"] * self.capacity if "charge" in part else self.stored + zeros
        demand = part["demand"] * self.demand if "demand" in part else self.demand + zeros
        frames_left = part.get("frames_left", 0) + zeros
        strength = torch.log(reach + 0.05).view(rows, 2, self.devices) / 2
        context = [torch.log1p(stored) - 1, (4 * demand).clamp(max=6), frames_left.sqrt(), *strength.unbind(1)]
        return Links(part["direct"], cascades, reach, spread, demand, stored, torch.stack(context, -1))

    def effective(self, links: Links, phasors: Tensor) -> Tensor:
        """The links' channels under what the surface makes of unit phasors."""
        return effective_tensor(links.direct, links.cascades, applied_tensor(self.design.scenario, phasors))

    def phasors_of(self, links: Links, actions: Tensor) -> Tensor:
        """The env's map from an action to unit phasors, differentiably."""
        if self.design.phases != "steered":
            pairs = actions[:, : 2 * self.elements].reshape(len(actions), self.elements, 2)
            return unit(torch.complex(pairs[..., 0], pairs[..., 1]))
        weights = torch.exp(STEERING_STEEPNESS * actions[:, : 2 * self.devices].clamp(-1, 1))
        return steer_tensor(links.direct, links.cascades, links.spread, weights)

    def describe(self, links: Links, gains: Tensor) -> Tensor:
        """Features (rows, K, GAIN_FEATURES) of the power gains (rows, 2K)."""
        g = gains[:, : self.devices]
        h = gains[:, self.devices :]
        rate = nats_tensor(self.snr * g * h)
        needed_time = links.demand / (rate + links.demand / 2 + 1e-9)
        harvest = harvest_tensor(self.design.scenario.records, self.incident * g) / self.circuit
        log_budget = torch.log(links.stored + harvest + 1e-3)
        features = [
            (rate - self.usual_rate).clamp(-8, 8) / 2,
            (rate - rate.amax(1, keepdim=True)).clamp(min=-4) / 2 + 1,
            2 * torch.softmax(4 * rate, 1),
            3 * needed_time,
            (1 - needed_time.sum(1, keepdim=True)).clamp(min=-1).expand_as(needed_time),
            torch.log(harvest + 0.02) / 1.5,
            torch.tanh(log_budget - torch.log(needed_time + 1e-3)),
            log_budget.clamp(-4, 4) / 2,
            nats_tensor(self.uplink * h) / 2 - 3,
        ]
        return torch.stack(features, -1)


def _constant(values: np.ndarray) -> Tensor:
    return torch.tensor(np.clip(values, 0, _LARGEST_CONSTANT), dtype=torch.float32)
