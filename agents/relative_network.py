"""The relative network, for `RisMecAny-v0`. Its weights depend on neither K nor N, and on no unit."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.features import Design
from agents.networks import PHASOR_RADIUS, pooled, quiet_layer
from agents.relative_features import FEATURES, describe, device_values
from rismec_env import Decision, Scenario
from rismec_env.devices.radio import nats_tensor
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import Observer, cascade_shrink
from rismec_env.envs.relative import observations as shown
from rismec_env.envs.relative.actions import RelativeCoder, decode_relative
from rismec_env.envs.relative.plans import KINDS
from rismec_env.jit import Array
from rismec_env.propagation import link_weights
from rismec_env.propagation.gains import power_gains, squared
from rismec_env.propagation.surface import applied_tensor

SEEN_FEATURES = FEATURES + 9
STEPS_PER_ROUND = 2
ALLOCATION_NOISE = (0.4, 0.4, 0.4, 0.6, 0.5, 0.4, 0.4, 0.35)
PLANNED_GAIN = 1 - 2e-5  # an observation has single precision, so a translated plan keeps a margin


class Links(NamedTuple):
    """A batch's 2K links, in units of the direct links' root mean squares."""

    direct: Tensor
    reach: Tensor  # the most that the surface can add
    cascades: Array  # (rows, 2K, 2, N), as shares of the reach
    values: Array  # the devices' parameters


class _Steered(torch.autograd.Function):
    """The cascades' sums at the phases that the pulls give, by compiled loops that are far faster than torch's."""

    @staticmethod
    def forward(context: Any, pulls: Tensor, cascades: Array) -> Tensor:
        given = pulls.detach().contiguous().numpy()
        phasors, sums = np.empty((len(given), 3, cascades.shape[-1]), np.float32), np.empty_like(given)
        link_weights.steer_forward(cascades, given, phasors, sums)
        context.saved = cascades, phasors, given
        return torch.from_numpy(sums)

    @staticmethod
    def backward(context: Any, by_sums: Any) -> tuple[Tensor, None]:
        cascades, phasors, given = context.saved
        elements, by_pulls = cascades.shape[-1], np.empty_like(given)
        # An element that is pulled neither way turns without limit, which would swamp the gradient.
        floor = 0.05 * np.sqrt(np.square(given).sum((1, 2))) / max(elements, 1)
        link_weights.steer_backward(
            cascades, phasors, by_sums.contiguous().numpy(), floor, np.empty(elements, np.float32), by_pulls
        )
        return torch.from_numpy(by_pulls), None


class Mixer(nn.Module):
    """A residual layer in which each device sees new features of its own and a summary of all devices."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = 2 * width
        self.own, self.shared = nn.Linear(width + SEEN_FEATURES, hidden), nn.Linear(2 * width, hidden, bias=False)
        self.out = nn.Linear(hidden, width)

    def forward(self, state: Tensor, features: Tensor) -> Tensor:
        normal = nn.functional.layer_norm(state, state.shape[-1:])
        mixed = self.own(torch.cat([normal, features], -1)) + self.shared(pooled(normal))[:, None]
        return state + self.out(nn.functional.silu(mixed))


def _by_device(values: Tensor) -> Tensor:
    return values.view(len(values), 2, -1).transpose(1, 2)


class RelativeController(nn.Module):
    """From an observation to the mean action.

    Each round shows the devices what the env's rule of thumb would do at the present gains, weighs the 2K links, and
    steers. The changes to the rule's allocation come last.
    """

    features = SEEN_FEATURES

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, self.scenario, width, rounds = design, design.scenario, design.width, design.rounds
        self.embed = nn.Linear(SEEN_FEATURES, width)
        self.mixers = nn.ModuleList(Mixer(width) for _ in range(rounds + 1))
        # For each of a device's links: a factor on the rule's weight, a weight of its own, and how much pull it keeps.
        self.weighers = nn.ModuleList(quiet_layer(width, [0.0, 0.0, -2.0, -2.0, 0.0, 0.0]) for _ in range(rounds))
        self.allocator = quiet_layer(width, [0.0] * KINDS)

    def open_evenly(self, evenly: bool) -> None:
        """Set the untrained first round to steer for all links alike, or as usual for the device likely to lead."""
        biases: Any = [weigher.bias for weigher in self.weighers]
        with torch.no_grad():
            biases[0][2:4] = 1.0 if evenly else -2.0
            for bias in biases[1:2]:
                bias[4:] = -2.0 if evenly else 0.0

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The mean action, unbounded, and a description of each device for a critic."""
        parts = shown.split(observation.cpu().numpy(), self.scenario.num_devices, self.scenario.num_elements)
        pulls, allocation, description = self.decide(self.read(parts))
        changes = pulls - torch.from_numpy(np.stack([parts.pulls, 0 * parts.pulls], -1))
        turns = pulls.new_zeros(len(pulls), self.phase_size - 4 * self.scenario.num_devices)
        return torch.cat([changes.flatten(1), turns, allocation], 1), description

    def read(self, parts: shown.Parts) -> Links:
        values, elements = device_values(parts.parameters), self.scenario.num_elements
        ratios = values[..., shown.DOWN_RATIO : shown.UP_RATIO + 1].transpose(0, 2, 1).reshape(len(values), -1)
        pairs = parts.cascades.reshape(*parts.reach.shape, elements, 2).swapaxes(-1, -2)
        scale = cascade_shrink(self.scenario) / (elements * parts.reach + np.float32(1e-20))
        cascades = np.multiply(pairs, scale[..., None, None], order="C")
        return Links(
            torch.tensor(parts.direct),
            torch.tensor(elements * parts.reach * ratios, dtype=torch.float32),
            cascades,
            values,
        )

    def decide(self, links: Links) -> tuple[Tensor, Tensor, Tensor]:
        """The pulls (rows, 2K, 2), the allocation's part of the action, and the description."""
        direct, reach, cascades, values = links
        elements, focused = cascades.shape[-1], np.empty(direct.shape, np.float32)
        link_weights.focused_gains(direct.numpy(), reach.numpy(), cascades, focused)
        best, spread = torch.from_numpy(focused) + 1e-12, reach * reach * (4 / math.pi / max(elements, 1)) + 1e-12
        helped = _by_device(4 * reach / (direct + reach + 1e-9) - 2)
        # What each device's backscatter would be worth if it led, and so the one that is likely to.
        snr, cost, weight = (torch.from_numpy(values[..., c]).float() for c in (shown.SNR, shown.CIRCUIT, shown.WEIGHT))
        promise = torch.log(nats_tensor(snr * _by_device(best).prod(-1)) * weight / cost + 1e-9)
        behind = (promise - promise.amax(1, keepdim=True))[..., None]
        shared = (direct + reach * (0.8 / math.sqrt(direct.shape[1]))) ** 2
        likely = torch.where((behind[..., 0] == 0).repeat(1, 2), best, torch.minimum(shared, best))

        def look(gains: Tensor, shown_gains: Tensor, hoped: Any = None) -> tuple[Tensor, Tensor, Tensor]:
            features, worths, efficiency = map(
                torch.from_numpy, describe(values, elements, gains.numpy(), 1 if hoped is None else 2)
            )
            fallen = (efficiency - (efficiency if hoped is None else hoped)).clamp(-3, 3)[:, None, None]
            others = _by_device(torch.log(shown_gains / best + 1e-3) / 2), helped, _by_device(3 * worths.sqrt())
            leading = (3 * behind).clamp(min=-4) + 1, (2 * (promise - efficiency[:, None])).clamp(-4, 4)[..., None]
            return (
                torch.cat([features, *others, *leading, fallen.expand(-1, len(values[0]), 1)], -1),
                worths,
                efficiency,
            )

        features, worths, hoped = look(likely, shared)
        state, pulls = self.embed(features), direct.new_zeros(*direct.shape, 2)
        base, conjugate = torch.stack([direct, 0 * direct], -1), torch.tensor([1.0, -1.0])
        effective, gains = torch.stack([direct + 0.4 * reach, 0 * direct], -1), (direct + 0.4 * reach) ** 2
        for number, weigher in enumerate(self.weighers):
            state = self.mixers[number](state, features)
            factor, own, kept = weigher(state).transpose(1, 2).reshape(len(direct), 3, -1).unbind(1)
            weights = torch.softmax(torch.logaddexp(torch.log(worths + 1e-6) + 2 * factor, 2 * own), 1) * reach
            kept = torch.sigmoid(kept)[..., None]
            for step in range(STEPS_PER_ROUND):
                fresh = effective * conjugate * (weights / (gains + spread))[..., None]
                pulls = torch.lerp(fresh, pulls, kept) if number or step else fresh
                effective = base + reach[..., None] * _Steered.apply(pulls, cascades)
                gains = effective.square().sum(-1)
            features, worths, _ = look(gains.detach(), gains.detach(), hoped)
        allocation = self.allocator(self.mixers[-1](state, features)).transpose(1, 2).flatten(1)
        largest = pulls.square().sum(-1).amax(1)[:, None, None]
        return pulls * (shown.LARGEST_PULL * torch.rsqrt(largest + 1e-20)), 0.5 * allocation, features

    def noise_shape(self) -> Tensor:
        devices = self.scenario.num_devices
        pulls, turns = (
            torch.full((4 * devices,), 0.4 / math.sqrt(devices)),
            torch.full((self.phase_size - 4 * devices,), 0.01),
        )
        return torch.cat([pulls, turns, torch.tensor(ALLOCATION_NOISE).repeat_interleave(devices)])

    @property
    def phase_size(self) -> int:
        antennas = self.scenario.beacon_antennas
        return 4 * self.scenario.num_devices + self.scenario.num_elements + 2 * antennas * (antennas > 1)

    def resize(self, scenario: Scenario) -> None:
        """Take the observations of a network with other sizes from now on."""
        self.scenario = scenario


class TranslatedController(RelativeController):
    """The same weights behind `RisMec-v0`'s observations and actions, for one scenario."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        scenario = self.scenario
        self.coder, self.scales = ActionCoder(scenario, "element", "demand_first"), Observer(scenario, False).scales
        parameters = shown.shown_parameters(scenario.records, self.scales, scenario.num_elements)
        self.tail = np.append(parameters, np.zeros(2 * scenario.num_devices, np.float32))

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        scenario, rows = self.scenario, observation.cpu().numpy()
        if scenario.has_antennas:
            return self._through_the_env(rows)
        rows = np.hstack([rows, np.broadcast_to(self.tail, (len(rows), len(self.tail)))])
        links = self.read(shown.split(rows, scenario.num_devices, scenario.num_elements))
        pulls, allocation, description = self.decide(links)
        cascades = torch.complex(*torch.from_numpy(links.cascades).unbind(2))
        total = torch.view_as_complex(pulls)[:, None].bmm(cascades)[:, 0] + 1e-12
        phasors = (total / total.abs()).conj().resolve_conj()
        with torch.no_grad():
            sums = cascades.to(torch.complex128).bmm(applied_tensor(scenario, phasors.to(torch.complex128))[..., None])[
                ..., 0
            ]
            gains = PLANNED_GAIN * squared(links.direct + links.reach * sums).numpy() * self.scales.direct**2
            plans = decode_relative(scenario.records, gains, allocation.double().numpy())
            translated = torch.from_numpy(self.coder.actions_for(scenario.records, gains / PLANNED_GAIN, plans)).float()
        return torch.cat([PHASOR_RADIUS * torch.view_as_real(phasors).flatten(1), translated], 1), description

    def _through_the_env(self, rows: Array) -> tuple[Tensor, Tensor]:
        """With antennas, the observation holds the channels in full, so `RisMecAny-v0`'s own parts can translate."""
        scenario, observer = self.scenario, shown.RelativeObserver(self.scenario)
        frame, coder = Frame(Observer(scenario, False).channels_in(rows)), RelativeCoder(observer, "pulls")
        mean, description = super().forward(torch.from_numpy(observer.observe(frame)))
        actions = mean.detach().double().numpy()
        steering = coder.phases.decode(actions, frame)
        plans = decode_relative(
            scenario.records, PLANNED_GAIN * power_gains(scenario, frame.channels, *steering), actions
        )
        translated = self.coder.encode(Decision.unchecked(steering.phases, plans, steering.beam), frame)
        return torch.from_numpy(translated) + 0 * mean[:, :1], description

    def noise_shape(self) -> Tensor:
        return torch.full((self.coder.size,), 0.5)
