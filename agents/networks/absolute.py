"""The absolute network: it sets the entries of the id's action itself. Its size depends on neither K nor N."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Space
from torch import Tensor, nn

from agents.algorithms import Algorithm
from agents.controller import ALMOST_ONE, ActionCritic, Controller, Design, level_logits
from agents.networks.layers import DeepSetsCritic, DeepSetsLayer, EnergyCritic, output_layer
from agents.networks.network import Network, controlled_by, require_controller, require_our_spaces
from baselines.envs.making import EnvMaker
from rismec_env import InputError
from rismec_env.devices.harvesters import harvest_tensor
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import scale_devices
from rismec_env.envs.actions import BEAM_SPAN
from rismec_env.envs.decoding import ACTIVE_DEAD_ZONE, STEERING_STEEPNESS
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.observations import Observer, cascade_shrink
from rismec_env.jit import named
from rismec_env.propagation.gains import squared
from rismec_env.propagation.path_loss import link_scales
from rismec_env.propagation.steering import effective_tensor, steer_tensor, unit, weighted_sum_tensor
from rismec_env.propagation.surface import applied_tensor

GAIN_FEATURES = 9
CONTEXT_FEATURES = 5
# The observation's parts that it reads, or may pass over.
KNOWN_PARTS = ("direct", "cascade_mean", "cascades", "beam", "antenna_links", "charge", "demand", "frames_left")
_LARGEST_CONSTANT = 1e9  # keeps products of the scenario's constants within single precision
FEATURES = GAIN_FEATURES + CONTEXT_FEATURES
PHASOR_RADIUS = 0.7  # leaves room for noise inside the action box
# Shares of the most that the surface can add to a link: what a device may hope for, and what all can have at once.
HOPED_REACH = 0.7
SHARED_REACH = 0.3
# For a device's time share, active time, reflection, power and CPU, by whether the objective favours spending energy.
# The CPU starts slow and the radio deep in its dead zone, unless bits are worth their energy.
FIRST_ALLOCATION = {False: [0.0, -0.2, 0.5, 0.0, 0.0], True: [0.0, 0.0, 0.5, 0.0, 0.45]}
# Shares of the exploration noise. The steeper an entry's map to a decision, the less it gets.
ALLOCATION_NOISE = {False: [1.0, 0.5, 1.0, 0.7, 0.6], True: [1.0, 0.08, 1.0, 0.4, 0.3]}
PHASE_NOISE = 0.7
BEAM_NOISE = 0.05
ALLOCATION_KINDS = 5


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
        rate = torch.log1p(self.snr * g * h)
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
            torch.log1p(self.uplink * h) / 2 - 3,
        ]
        return torch.stack(features, -1)


def _constant(values: np.ndarray) -> Tensor:
    return torch.tensor(np.clip(values, 0, _LARGEST_CONSTANT), dtype=torch.float32)


class AbsoluteController(Controller):
    """Each round weighs the 2K links, steers every element by the weighted sum of its cascades, and shows the
    devices the gains that result. The allocation comes last, and so knows the gains that it will meet.
    """

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        self.reader = LinkReader(design)
        self.allocates = design.allocation != "solved"
        self.steered = design.phases == "steered"
        antennas = design.scenario.beacon_antennas
        self.beam_size = 2 * antennas if antennas > 1 else 0
        self.phase_size = 2 * (self.reader.devices if self.steered else self.reader.elements) + self.beam_size
        width = design.width
        self.embed = nn.Linear(FEATURES + 2, width)
        self.exchanges = nn.ModuleList(DeepSetsLayer(width, GAIN_FEATURES) for _ in range(design.rounds + 1))
        self.weighers = nn.ModuleList(output_layer(width, [0.0, 0.0]) for _ in range(design.rounds))
        self.momentum = nn.Parameter(torch.zeros(design.rounds))
        if self.allocates:
            self.last = DeepSetsLayer(width, GAIN_FEATURES)
            self.allocator = output_layer(width, FIRST_ALLOCATION[design.throughput])
            self.idler = output_layer(width, [-0.5])  # it starts with no idle time

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        links = self.reader.read(observation)
        action, state, features = self._steer(links)
        if self.beam_size:  # the beam that the observation's links are for, or no change to it
            beam = observation[:, self.reader.parts["beam"]]
            action = torch.cat([action, 0 * beam if self.steered else beam / BEAM_SPAN], 1)
        if self.allocates:
            action = torch.cat([action, self._allocate(state, features)], 1)
        return action, torch.cat([features, links.context], -1)

    def _steer(self, links: Links) -> tuple[Tensor, Tensor, Tensor]:
        """The phases' part of the action, and each device's state and features under those phases."""
        reader = self.reader
        rows = len(links.direct)
        features = reader.describe(links, (links.direct + HOPED_REACH * links.reach) ** 2)
        direct_share = (links.direct / (links.direct + links.reach + 1e-9)).view(rows, 2, -1).transpose(1, 2)
        state = self.embed(torch.cat([features, links.context, 4 * direct_share - 2], -1))
        effective = links.direct + SHARED_REACH * links.reach + 0j
        total = None
        for number, weigher in enumerate(self.weighers):
            state = self.exchanges[number](state, features)
            logits = weigher(state).transpose(1, 2).reshape(rows, -1)
            if self.steered:
                action = torch.tanh(logits / 2)
                phasors = reader.phasors_of(links, action)
            else:
                fresh = weighted_sum_tensor(links.cascades, links.spread, effective, torch.softmax(2 * logits, 1))
                total = (
                    fresh if total is None else torch.lerp(fresh, total, torch.sigmoid(self.momentum[number] - 1) + 0j)
                )
                phasors = unit(total).conj()
            effective = reader.effective(links, phasors)
            features = reader.describe(links, squared(effective.detach()))
        if not self.steered:
            action = PHASOR_RADIUS * torch.view_as_real(phasors.resolve_conj()).flatten(1)
        return action, state, features

    def _allocate(self, state: Tensor, features: Tensor) -> Tensor:
        state = self.last(self.exchanges[-1](state, features), features)
        share, active, reflection, power, cpu = self.allocator(state).unbind(-1)
        if self.design.throughput:
            # Useful active slots are short. Deep in the dead zone, no gradient would lead back to them.
            active = ACTIVE_DEAD_ZONE - 0.01 + 0.05 * nn.functional.softplus(3 * active)
        return torch.cat([share, active, reflection, power, cpu, self.idler(state.mean(1))], 1)

    def noise_shape(self) -> Tensor:
        parts = [
            torch.full((self.phase_size - self.beam_size,), PHASE_NOISE),
            torch.full((self.beam_size,), BEAM_NOISE),
        ]
        if self.allocates:
            kinds = torch.tensor(ALLOCATION_NOISE[self.design.throughput])
            parts += [kinds.repeat_interleave(self.reader.devices), torch.ones(1)]
        return torch.cat(parts)

    def noise_parameters(self, mean: Tensor, log_noise: Tensor) -> tuple[Tensor, ...]:
        if self.design.phases != "levels":
            return super().noise_parameters(mean, log_noise)
        levels = 2 ** (self.design.scenario.phase_bits or 0)
        return (level_logits(mean.reshape(len(mean), -1, 2) / PHASOR_RADIUS, levels, log_noise),)

    def before_tanh(self, observation: Tensor) -> Tensor:
        """The allocation is squashed, but the phasors must come out unbent."""
        phases, allocation = self(observation)[0].tensor_split([self.phase_size], dim=1)
        return torch.cat([torch.atanh(phases.clamp(-ALMOST_ONE, ALMOST_ONE)), allocation], 1)

    def in_box(self, observation: Tensor) -> Tensor:
        return torch.tanh(self.before_tanh(observation))

    def state_critic(self) -> nn.Module:
        return DeepSetsCritic(FEATURES, self.design.width)

    @staticmethod
    def action_critic(
        design: Design, observation_space: Space[Any], action_space: Space[Any], heads: int
    ) -> ActionCritic:
        return AbsoluteActionCritic(design, heads)

    @staticmethod
    def energy_critic(design: Design) -> nn.Module:
        return EnergyCritic(FEATURES, design.width)


class AbsoluteActionCritic(ActionCritic):
    """It reads the phases through the gains that they give."""

    def __init__(self, design: Design, heads: int) -> None:
        super().__init__()
        self.reader = LinkReader(design)
        self.allocates = design.allocation != "solved"
        features = FEATURES + ALLOCATION_KINDS + 3 if self.allocates else FEATURES
        self.heads = nn.ModuleList(DeepSetsCritic(features, design.width) for _ in range(heads))

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        reader = self.reader
        links = reader.read(observation)
        features = reader.describe(links, squared(reader.effective(links, reader.phasors_of(links, actions))))
        parts = [features, links.context]
        if self.allocates:
            start = actions.shape[1] - ALLOCATION_KINDS * reader.devices - 1
            allocation = actions[:, start:-1].reshape(len(actions), ALLOCATION_KINDS, -1).transpose(1, 2)
            time_share = torch.softmax(3 * allocation[..., :1], 1)
            idle = actions[:, -1:, None].expand_as(time_share)
            rate_below_best = features[..., 1:2]
            parts += [allocation, idle, 2 * time_share, 2 * time_share * rate_below_best]
        return torch.cat(parts, -1)


def _check(algorithm: Algorithm, env: EnvMaker) -> None:
    require_controller("the absolute network", algorithm)
    require_our_spaces("the absolute network", env)
    if unknown := [part for part in env.core.rules.observer.parts if part not in KNOWN_PARTS]:
        raise InputError(
            f"the absolute network cannot read the {' and '.join(unknown)} that {env.name} observes: "
            "leave out --policy for the usual network there, or use mlp or a network of your own"
        )


NETWORK = Network(partial(controlled_by, AbsoluteController), _check, any_size=True, values_stored_energy=True)
