"""The absolute network: it sets the entries of the id's action itself. Its size depends on neither K nor N."""

from functools import partial
from typing import Any

import torch
from gymnasium.spaces import Space
from torch import Tensor, nn

from agents.algorithms import Algorithm
from agents.controller import ALMOST_ONE, ActionCritic, Controller, Design, level_logits
from agents.networks.absolute_features import CONTEXT_FEATURES, GAIN_FEATURES, KNOWN_PARTS, LinkReader, Links
from agents.networks.layers import DeepSetsCritic, DeepSetsLayer, EnergyCritic, output_layer
from agents.networks.network import Network, controlled_by, require_controller, require_our_spaces
from baselines.envs.making import EnvMaker
from rismec_env import InputError
from rismec_env.envs.actions import BEAM_SPAN
from rismec_env.envs.decoding import ACTIVE_DEAD_ZONE
from rismec_env.propagation.gains import squared
from rismec_env.propagation.steering import unit, weighted_sum_tensor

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
