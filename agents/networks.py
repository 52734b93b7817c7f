"""Networks that treat devices alike and elements alike, so that their size depends on neither K nor N."""

import torch
from torch import Tensor, nn

from agents.features import (
    CONTEXT_FEATURES,
    GAIN_FEATURES,
    Design,
    LinkReader,
    Links,
)
from rismec_env.envs.actions import BEAM_SPAN
from rismec_env.envs.decoding import ACTIVE_DEAD_ZONE
from rismec_env.propagation.gains import squared
from rismec_env.propagation.steering import unit, weighted_sum_tensor

PHASOR_RADIUS = 0.7  # leaves room for noise inside the action box
ALLOCATION_KINDS = 5


class Exchange(nn.Module):
    """A residual layer in which each device sees new features of its own and a summary of all devices."""

    def __init__(self, width: int, features: int) -> None:
        super().__init__()
        self.own = nn.Linear(width + features, width)
        self.shared = nn.Linear(2 * width, width, bias=False)
        self.out = nn.Linear(width, width)

    def forward(self, state: Tensor, features: Tensor) -> Tensor:
        mixed = self.own(torch.cat([state, features], -1)) + self.shared(pooled(state))[:, None]
        return state + self.out(nn.functional.silu(mixed))


def pooled(state: Tensor) -> Tensor:
    # `amax` is far faster, but shares a tie's gradient, which would change seeded runs.
    largest = state.max(1).values if state.requires_grad else state.amax(1)
    return torch.cat([state.mean(1), largest], -1)


def quiet_layer(inputs: int, bias: list[float]) -> nn.Linear:
    """An output layer that starts out near `bias`."""
    layer = nn.Linear(inputs, len(bias))
    layer.weight.data *= 0.05
    layer.bias.data = torch.tensor(bias)
    return layer


class Controller(nn.Module):
    """From an observation to the mean action.

    Each round weighs the 2K links, steers every element by the weighted sum of its cascades, and shows the
    devices the gains that result. The allocation comes last, and so knows the gains that it will meet.
    """

    features = GAIN_FEATURES + CONTEXT_FEATURES

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, self.reader, width = design, LinkReader(design), design.width
        self.embed = nn.Linear(GAIN_FEATURES + CONTEXT_FEATURES + 2, width)
        self.exchanges = nn.ModuleList(Exchange(width, GAIN_FEATURES) for _ in range(design.rounds + 1))
        self.weighers = nn.ModuleList(quiet_layer(width, [0.0, 0.0]) for _ in range(design.rounds))
        self.momentum = nn.Parameter(torch.zeros(design.rounds))
        if design.allocates:
            self.last = Exchange(width, GAIN_FEATURES)
            # The CPU starts slow and the radio deep in its dead zone, unless bits are worth their energy.
            self.allocator = quiet_layer(
                width, [0.0, 0.0, 0.5, 0.0, 0.45] if design.throughput else [0.0, -0.2, 0.5, 0.0, 0.0]
            )
            self.idler = quiet_layer(width, [-0.5])

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The mean action, with its allocation part unbounded, and a description of each device for a critic."""
        reader, links = self.reader, self.reader(observation)
        count, devices = len(observation), reader.devices
        hoped = reader.describe(links, (links.direct + 0.7 * links.reach) ** 2)
        shares = (links.direct / (links.direct + links.reach + 1e-9)).view(count, 2, devices).transpose(1, 2)
        state, features = self.embed(torch.cat([hoped, links.context, 4 * shares - 2], -1)), hoped
        effective, pull = links.direct + 0.3 * links.reach + 0j, None
        for number, weigher in enumerate(self.weighers):
            state = self.exchanges[number](state, features)
            logits = weigher(state).transpose(1, 2).reshape(count, -1)
            if self.design.phases == "steered":
                steering = torch.tanh(logits / 2)
                phasors = reader.phasors_of(links, steering)
            else:
                fresh = weighted_sum_tensor(links.cascades, links.spread, effective, torch.softmax(2 * logits, 1))
                pull = fresh if pull is None else torch.lerp(fresh, pull, torch.sigmoid(self.momentum[number] - 1) + 0j)
                phasors = unit(pull).conj()
            effective = reader.effective(links, phasors)
            features = reader.describe(links, squared(effective.detach()))
        pairs = torch.view_as_real(phasors.resolve_conj()).flatten(1)
        action = steering if self.design.phases == "steered" else PHASOR_RADIUS * pairs
        if self.beam_size:  # the beam that the observation's links are for
            shown = observation[:, 4 * devices * (1 + reader.elements) :][:, : self.beam_size]
            action = torch.cat([action, shown * (self.design.phases != "steered") / BEAM_SPAN], 1)
        if self.design.allocates:
            state = self.last(self.exchanges[-1](state, features), features)
            kinds = list(self.allocator(state).unbind(-1))
            if self.design.throughput:
                # Useful active slots are short. Deep in the dead zone, no gradient would lead back to them.
                kinds[1] = ACTIVE_DEAD_ZONE - 0.01 + 0.05 * nn.functional.softplus(3 * kinds[1])
            allocation = torch.cat(kinds, 1)
            action = torch.cat([action, allocation, self.idler(state.mean(1))], 1)
        return action, torch.cat([features, links.context], -1)

    @property
    def phase_size(self) -> int:
        return 2 * (self.reader.devices if self.design.phases == "steered" else self.reader.elements) + self.beam_size

    @property
    def beam_size(self) -> int:
        antennas = self.design.scenario.beacon_antennas
        return 2 * antennas * (antennas > 1)

    def noise_shape(self) -> Tensor:
        """Each entry's share of the exploration noise. The steep maps get less."""
        kinds = torch.tensor(
            [1.0, 0.08, 1.0, 0.4, 0.3] if self.design.throughput else [1.0, 0.5, 1.0, 0.7, 0.6]
        ).repeat_interleave(self.reader.devices)
        allocation = [kinds, torch.ones(1)] if self.design.allocates else []
        return torch.cat(
            [torch.full((self.phase_size - self.beam_size,), 0.7), torch.full((self.beam_size,), 0.05), *allocation]
        )


class Appraiser(nn.Module):
    """From a description of each device to one value."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(features, width), nn.SiLU())
        self.exchange = Exchange(width, features)
        self.value = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 1))

    def forward(self, description: Tensor) -> Tensor:
        return self.value(pooled(self.exchange(self.embed(description), description)))


class EnergyWorth(nn.Module):
    """The expected return from the next frame on, given what each battery holds when this frame ends.

    It is a sum of saturating curves in the charges, so one pass through the network prices any number of actions.
    """

    SCALES = (0.03, 0.1, 0.3, 1.0)  # as shares of the capacity

    def __init__(self, width: int) -> None:
        super().__init__()
        features = GAIN_FEATURES + CONTEXT_FEATURES
        self.base = Appraiser(features, width)
        self.heights = nn.Sequential(
            nn.Linear(features, width), nn.SiLU(), quiet_layer(width, [-2.0] * len(self.SCALES))
        )

    def forward(self, description: Tensor, charge: Tensor) -> Tensor:
        lacking = torch.exp(-charge[..., None] / torch.tensor(self.SCALES))
        loss = (nn.functional.softplus(self.heights(description)) * lacking).sum((-1, -2))
        return 10 * self.base(description)[:, 0] - loss


class ActionAppraiser(nn.Module):
    """Q(observation, action). It reads the phases through the gains that they give."""

    def __init__(self, design: Design, critics: int) -> None:
        super().__init__()
        self.design, self.reader = design, LinkReader(design)
        features = GAIN_FEATURES + CONTEXT_FEATURES + (ALLOCATION_KINDS + 3) * design.allocates
        self.heads = nn.ModuleList(Appraiser(features, design.width) for _ in range(critics))

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        reader = self.reader
        links: Links = reader(observation)
        gains = squared(reader.effective(links, reader.phasors_of(links, actions)))
        parts = [reader.describe(links, gains), links.context]
        if self.design.allocates:
            start = actions.shape[1] - ALLOCATION_KINDS * reader.devices - 1
            each = actions[:, start:-1].reshape(len(actions), ALLOCATION_KINDS, -1).transpose(1, 2)
            share = torch.softmax(3 * each[..., :1], 1)
            parts += [each, actions[:, -1:, None].expand_as(share), 2 * share, 2 * share * parts[0][..., 1:2]]
        return torch.cat(parts, -1)
