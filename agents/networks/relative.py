"""The relative network: its actions are changes to the rule of thumb of `RisMecAny-v0`.

Its weights depend on neither K nor N, and on no unit. The offsets, divisors and limits of features only bring each to a
range of about ±2. Stored weights depend on them.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Space
from torch import Tensor, nn

from agents.algorithms import Algorithm
from agents.controller import ActionCritic, Controller, Design
from agents.networks.absolute import PHASOR_RADIUS, AbsoluteController
from agents.networks.layers import DeepSetsCritic, DeepSetsLayer, output_layer
from agents.networks.network import (
    Network,
    PolicyRecipe,
    Request,
    controlled_by,
    require_controller,
    require_our_spaces,
)
from agents.networks.relative_features import FEATURES, describe, device_values
from baselines.envs.making import EnvMaker
from rismec_env import Decision, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import Observer, cascade_shrink
from rismec_env.envs.relative import observations as shown
from rismec_env.envs.relative.actions import RelativeCoder, decode_relative
from rismec_env.envs.relative.plans import KINDS
from rismec_env.errors import warn
from rismec_env.propagation.gains import power_gains, squared
from rismec_env.propagation.link_weights import focused_gains, steer_backward, steer_forward
from rismec_env.propagation.surface import applied_tensor

# An element whose weighted cascades cancel turns without limit, which would swamp the gradient. So their sum counts as
# at least this share of a usual one.
_FLOOR_SHARE = 0.05
SEEN_FEATURES = FEATURES + 9
STEPS_PER_ROUND = 2  # of the fixed-point iteration between link weights and effective channels
# Shares of the most that the surface can add: what it adds at the start, and to each of 2K links times √(2K).
FIRST_REACH = 0.4
SHARED_REACH = 0.8
ALLOCATION_SCALE = 0.5  # keeps the first changes to the rule's allocation small
# Shares of the exploration noise. An element's own offset is hardly explored, since the link weights do the steering.
ALLOCATION_NOISE = (0.4, 0.4, 0.4, 0.6, 0.5, 0.4, 0.4, 0.35)
LINK_WEIGHT_NOISE = 0.4
OFFSET_NOISE = 0.01
# Biases of a round's outputs, for each of a device's two links: a factor on the rule's weight, a weight of its own,
# and the share of the last round's weight that it keeps.
USUAL_BIAS = [0.0, 0.0, -2.0, -2.0, 0.0, 0.0]
OWN_WEIGHT = slice(2, 4)
KEPT_SHARE = slice(4, 6)
PLANNED_GAIN = 1 - 2e-5  # an observation has single precision, so a translated plan keeps a margin
NOISE = 0.5  # only for whoever samples from a loaded model
TRAIN_FURTHER = "go on with rismec train --resume, or start a new run from it with --init"
NATIVE_ID = "RisMecAny-v0"
LINK_WEIGHTS = "pulls"  # the released name of that id's usual encoding of the phases


def steered_sums(weights: Tensor, cascades: Array) -> Tensor:
    """The cascades' sums under complex link weights, with a gradient. Compiled loops are far faster here than torch.

    `weights` and the result are (rows, 2K, 2), and `cascades` is (rows, 2K, 2, N).
    """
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


class RelativeLinks(NamedTuple):
    """A batch's 2K links, in units of the direct links' root mean squares."""

    direct: Tensor
    reach: Tensor  # the most that the surface can add
    cascades: Array  # (rows, 2K, 2, N), as shares of the reach
    values: Array  # the devices' parameters

    @classmethod
    def of(cls, parts: shown.ObservationParts, scenario: Scenario) -> "RelativeLinks":
        elements = scenario.num_elements
        values = device_values(parts.parameters)
        ratios = values[..., shown.DOWN_RATIO : shown.UP_RATIO + 1].transpose(0, 2, 1).reshape(len(values), -1)
        pairs = parts.cascades.reshape(*parts.reach.shape, elements, 2).swapaxes(-1, -2)
        scale = cascade_shrink(scenario) / (elements * parts.reach + np.float32(1e-20))
        cascades = np.multiply(pairs, scale[..., None, None], order="C")
        reach = torch.tensor(elements * parts.reach * ratios, dtype=torch.float32)
        return cls(torch.tensor(parts.direct), reach, cascades, values)

    def parameter(self, column: int) -> Tensor:
        return torch.from_numpy(self.values[..., column]).float()

    def effective(self, weights: Tensor) -> Tensor:
        """The channels (rows, 2K, 2), as (real, imaginary), at the phases that complex link weights give."""
        return _as_complex_pairs(self.direct) + self.reach[..., None] * steered_sums(weights, self.cascades)

    def under_rule(self, gains: Tensor, iterations: int) -> tuple[Tensor, ...]:
        """What the rule of thumb does at `gains`: each device's features, each link's worth, and the log of its EE."""
        return tuple(map(torch.from_numpy, describe(self.values, self.cascades.shape[-1], gains.numpy(), iterations)))


def _as_complex_pairs(real: Tensor) -> Tensor:
    return torch.stack([real, 0 * real], -1)


def _by_device(values: Tensor) -> Tensor:
    """From (rows, 2K) to (rows, K, 2)."""
    return values.view(len(values), 2, -1).transpose(1, 2)


class _Outlook:
    """What each device could have if the surface served it alone. It is the same in every round."""

    def __init__(self, links: RelativeLinks) -> None:
        self.links = links
        focused = np.empty(links.direct.shape, np.float32)
        focused_gains(links.direct.numpy(), links.reach.numpy(), links.cascades, focused)
        self.best_gains = torch.from_numpy(focused) + 1e-12
        self.surface_share = _by_device(4 * links.reach / (links.direct + links.reach + 1e-9) - 2)
        rate = torch.log1p(links.parameter(shown.SNR) * _by_device(self.best_gains).prod(-1))
        self.log_efficiency = torch.log(rate * links.parameter(shown.WEIGHT) / links.parameter(shown.CIRCUIT) + 1e-9)
        self.behind_best = (self.log_efficiency - self.log_efficiency.amax(1, keepdim=True))[..., None]
        # The first guess: the dominant device gets its best gains, and the others a share of the surface.
        self.shared_gains = (links.direct + links.reach * (SHARED_REACH / math.sqrt(links.direct.shape[1]))) ** 2
        dominant = (self.behind_best[..., 0] == 0).repeat(1, 2)
        likely = torch.where(dominant, self.best_gains, torch.minimum(self.shared_gains, self.best_gains))
        self.first_guess = links.under_rule(likely, 1)

    def features(self, under_rule: tuple[Tensor, ...], gains: Tensor) -> Tensor:
        """(rows, K, SEEN_FEATURES)."""
        own, worths, efficiency = under_rule
        below_first_guess = (efficiency - self.first_guess[2]).clamp(-3, 3)[:, None, None]
        parts = [
            own,
            _by_device(torch.log(gains / self.best_gains + 1e-3) / 2),
            self.surface_share,
            _by_device(3 * worths.sqrt()),
            (3 * self.behind_best).clamp(min=-4) + 1,
            (2 * (self.log_efficiency - efficiency[:, None])).clamp(-4, 4)[..., None],
            below_first_guess.expand(-1, own.shape[1], 1),
        ]
        return torch.cat(parts, -1)


class RelativeController(Controller):
    """Each round shows the devices what the env's rule of thumb would do at the present gains, weighs the 2K links,
    and steers. The changes to the rule's allocation come last.
    """

    explores_phases_apart = True

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        self.resize(design.scenario)
        width = design.width
        self.embed = nn.Linear(SEEN_FEATURES, width)
        self.mixers = nn.ModuleList(
            DeepSetsLayer(width, SEEN_FEATURES, 2 * width, normalised=True) for _ in range(design.rounds + 1)
        )
        self.weighers = nn.ModuleList(output_layer(width, USUAL_BIAS) for _ in range(design.rounds))
        self.allocator = output_layer(width, [0.0] * KINDS)

    def resize(self, scenario: Scenario) -> None:
        self.scenario = scenario
        beam_size = 2 * scenario.beacon_antennas if scenario.beacon_antennas > 1 else 0
        self.phase_size = 4 * scenario.num_devices + scenario.num_elements + beam_size

    def set_initial_steering(self, even: bool) -> None:
        """Let the untrained first round steer for all links alike, or as usual for the dominant device."""
        biases = [weigher.get_parameter("bias") for weigher in self.weighers]
        with torch.no_grad():
            biases[0][OWN_WEIGHT] = 1.0 if even else USUAL_BIAS[OWN_WEIGHT][0]
            if len(biases) > 1:  # the second round then lets go of the even weights
                biases[1][KEPT_SHARE] = -2.0 if even else USUAL_BIAS[KEPT_SHARE][0]

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        devices = self.scenario.num_devices
        parts = shown.split(observation.numpy(), devices, self.scenario.num_elements)
        weights, allocation, description = self.decide(RelativeLinks.of(parts, self.scenario))
        changes = weights - _as_complex_pairs(torch.tensor(parts.link_weights))
        offsets = weights.new_zeros(len(weights), self.phase_size - 4 * devices)
        return torch.cat([changes.flatten(1), offsets, allocation], 1), description

    def decide(self, links: RelativeLinks) -> tuple[Tensor, Tensor, Tensor]:
        """The complex link weights (rows, 2K, 2), the allocation's part of the action, and the description."""
        outlook = _Outlook(links)
        worths = outlook.first_guess[1]
        features = outlook.features(outlook.first_guess, outlook.shared_gains)
        state = self.embed(features)
        spread = links.reach * links.reach * (4 / math.pi / max(links.cascades.shape[-1], 1)) + 1e-12
        conjugate = torch.tensor([1.0, -1.0])
        amplitudes = links.direct + FIRST_REACH * links.reach
        effective = _as_complex_pairs(amplitudes)
        gains = amplitudes**2
        weights = None
        for mixer, weigher in zip(self.mixers, self.weighers, strict=False):
            state = mixer(state, features)
            factor, own, kept = weigher(state).transpose(1, 2).reshape(len(state), 3, -1).unbind(1)
            priority = torch.softmax(torch.logaddexp(torch.log(worths + 1e-6) + 2 * factor, 2 * own), 1) * links.reach
            kept_share = torch.sigmoid(kept)[..., None]
            for _ in range(STEPS_PER_ROUND):
                fresh = effective * conjugate * (priority / (gains + spread))[..., None]
                weights = fresh if weights is None else torch.lerp(fresh, weights, kept_share)
                effective = links.effective(weights)
                gains = effective.square().sum(-1)
            under_rule = links.under_rule(gains.detach(), 2)
            worths = under_rule[1]
            features = outlook.features(under_rule, gains.detach())
        assert weights is not None
        allocation = self.allocator(self.mixers[-1](state, features)).transpose(1, 2).flatten(1)
        largest = weights.square().sum(-1).amax(1)[:, None, None]
        return weights * (shown.LARGEST_WEIGHT * torch.rsqrt(largest + 1e-20)), ALLOCATION_SCALE * allocation, features

    def noise_shape(self) -> Tensor:
        devices = self.scenario.num_devices
        weights = torch.full((4 * devices,), LINK_WEIGHT_NOISE / math.sqrt(devices))
        offsets = torch.full((self.phase_size - 4 * devices,), OFFSET_NOISE)
        return torch.cat([weights, offsets, torch.tensor(ALLOCATION_NOISE).repeat_interleave(devices)])

    def state_critic(self) -> nn.Module:
        return DeepSetsCritic(SEEN_FEATURES, self.design.width)

    @staticmethod
    def action_critic(
        design: Design, observation_space: Space[Any], action_space: Space[Any], heads: int
    ) -> ActionCritic:
        return RelativeActionCritic(design, heads)

    # Its env has one frame, so this is never used. Seeded runs and stored checkpoints count on its weights.
    energy_critic = staticmethod(AbsoluteController.energy_critic)


class RelativeActionCritic(ActionCritic):
    """It reads the link weights through the gains that they give."""

    def __init__(self, design: Design, heads: int) -> None:
        super().__init__()
        self.scenario = design.scenario
        self.heads = nn.ModuleList(DeepSetsCritic(SEEN_FEATURES + KINDS, design.width) for _ in range(heads))

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        devices = self.scenario.num_devices
        parts = shown.split(observation.numpy(), devices, self.scenario.num_elements)
        links = RelativeLinks.of(parts, self.scenario)
        changes = actions[:, : 4 * devices].reshape(len(actions), 2 * devices, 2)
        gains = links.effective(changes + _as_complex_pairs(torch.tensor(parts.link_weights))).square().sum(-1)
        features = _Outlook(links).features(links.under_rule(gains.detach(), 1), gains)
        allocation = actions[:, -KINDS * devices :].reshape(len(actions), KINDS, devices).transpose(1, 2)
        return torch.cat([features, allocation], -1)


class TranslatedController(RelativeController):
    """The same weights behind the observations and actions of `RisMec-v0`, for one scenario.

    A run learns on `RisMecAny-v0`. This form is what it saves, so that its model.zip acts on the id that was asked for.
    """

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        scenario = design.scenario
        self.coder = ActionCoder(scenario, "element", design.allocation)
        self.observer = Observer(scenario)
        parameters = shown.shown_parameters(scenario.records, self.observer.scales, scenario.num_elements)
        # What `RisMecAny-v0` observes beyond the links. The rule's link weights are not read.
        self.further_parts = np.append(parameters, np.zeros(2 * scenario.num_devices, np.float32))

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled() and self.training:
            warn(
                "this model is the relative network translated to another env's actions, and no gradient passes that "
                f"translation, so Stable-Baselines3 cannot train its allocation: {TRAIN_FURTHER}"
            )
        rows = observation.numpy()
        return self._through_the_env(rows) if self.scenario.has_antennas else self._directly(rows)

    def _directly(self, rows: Array) -> tuple[Tensor, Tensor]:
        scenario = self.scenario
        rows = np.hstack([rows, np.broadcast_to(self.further_parts, (len(rows), len(self.further_parts)))])
        links = RelativeLinks.of(shown.split(rows, scenario.num_devices, scenario.num_elements), scenario)
        weights, allocation, description = self.decide(links)
        cascades = torch.complex(*torch.from_numpy(links.cascades).unbind(2))
        total = (
            torch.view_as_complex(weights)[:, None].bmm(cascades)[:, 0] + 1e-12
        )  # an element with no cascade gets the phase 0
        phasors = (total / total.abs()).conj().resolve_conj()
        with torch.no_grad():
            applied = applied_tensor(scenario, phasors.to(torch.complex128))
            sums = cascades.to(torch.complex128).bmm(applied[..., None])[..., 0]
            gains = PLANNED_GAIN * squared(links.direct + links.reach * sums).numpy() * self.observer.scales.direct**2
            plans = decode_relative(scenario.records, gains, allocation.double().numpy())
            translated = torch.from_numpy(self.coder.actions_for(scenario.records, gains / PLANNED_GAIN, plans)).float()
        return torch.cat([PHASOR_RADIUS * torch.view_as_real(phasors).flatten(1), translated], 1), description

    def _through_the_env(self, rows: Array) -> tuple[Tensor, Tensor]:
        """With antennas, the observation holds the channels in full, so `RisMecAny-v0`'s own parts can translate."""
        scenario = self.scenario
        observer = shown.RelativeObserver(scenario)
        frame = Frame(self.observer.channels_in(rows))
        mean, description = super().forward(torch.from_numpy(observer.observe(frame)))
        actions = mean.detach().double().numpy()
        steering = RelativeCoder(observer, "pulls").phases.decode(actions, frame)
        gains = PLANNED_GAIN * power_gains(scenario, frame.channels, *steering)
        plans = decode_relative(scenario.records, gains, actions)
        translated = self.coder.encode(Decision.unchecked(steering.phases, plans, steering.beam), frame)
        return torch.from_numpy(translated) + 0 * mean[:, :1], description  # a loss needs some path to the weights

    def noise_shape(self) -> Tensor:
        return torch.full((self.coder.size,), NOISE)

    @staticmethod
    def action_critic(
        design: Design, observation_space: Space[Any], action_space: Space[Any], heads: int
    ) -> ActionCritic:
        return _UntranslatedCritic(design, heads)


class _UntranslatedCritic(RelativeActionCritic):
    """It holds the weights of a critic that knows only the actions of `RisMecAny-v0`."""

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        raise InputError(f"Stable-Baselines3 cannot train this translated model further: {TRAIN_FURTHER}")


def is_native(env: EnvMaker) -> bool:
    return bool(env.core.rules.coder.phases.kind == LINK_WEIGHTS)


def _check(algorithm: Algorithm, env: EnvMaker) -> None:
    require_controller("the relative network", algorithm)
    require_our_spaces("the relative network", env)
    if is_native(env):
        return
    coder = env.core.rules.coder
    learns = f"the relative network learns on {NATIVE_ID}"
    if not env.is_plain:
        raise InputError(f"{learns}, and so would pass by the code of {env.name}: build that env on {NATIVE_ID}")
    env.kind.require_one_frame(f"{learns}, which has one frame")
    if (
        coder.phases.kind != "element"
        or coder.allocation in ("solved", "variables")
        or "parameters" in env.core.rules.observer.parts
    ):
        advice = "leave out --policy" if env.core.takes_any_model else "use --policy absolute"
        raise InputError(f"{learns}, whose decisions the actions of {env.name} cannot express: {advice}")


def _policy(request: Request) -> PolicyRecipe:
    return controlled_by(RelativeController if is_native(request.env) else TranslatedController, request)


NETWORK = Network(
    _policy,
    _check,
    hyperparameters={"width": 32, "soft_limit": 1.5},
    any_size=True,
    learns_on=lambda env: env if is_native(env) else EnvMaker(NATIVE_ID),
    companions=("rule",),
    # Two rounds decide in a tenth of the oracle's time. Random networks give noisy gradients, so steps are small.
    on_family={
        "width": 40,
        "rounds": 2,
        "learning_rate": 1.5e-3,
        "initial_noise": 0.3,
        "final_noise": 0.05,
        "max_grad_norm": 0.5,
    },
    # Whether one device should dominate is a choice between two optima, which small steps seldom cross.
    starts=tuple(partial(RelativeController.set_initial_steering, even=even) for even in (False, True)),
)
