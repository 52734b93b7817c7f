"""The relative network's weights behind the observations and actions of `RisMec-v0`, for one scenario.

A run learns on `RisMecAny-v0`. This form is what it saves, so that its model.zip acts on the id that was asked for.
"""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space
from torch import Tensor

from agents.controller import ActionCritic, Design
from agents.networks.absolute import PHASOR_RADIUS
from agents.networks.relative_controller import Links, RelativeActionCritic, RelativeController
from rismec_env import Decision, InputError
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import Observer
from rismec_env.envs.relative import observations as shown
from rismec_env.envs.relative.actions import RelativeCoder, decode_relative
from rismec_env.errors import warn
from rismec_env.jit import Array
from rismec_env.propagation.gains import power_gains, squared
from rismec_env.propagation.surface import applied_tensor

PLANNED_GAIN = 1 - 2e-5  # an observation has single precision, so a translated plan keeps a margin
NOISE = 0.5  # only for whoever samples from a loaded model
TRAIN_FURTHER = "go on with rismec train --resume, or start a new run from it with --init"


class TranslatedController(RelativeController):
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
        links = Links.of(shown.split(rows, scenario.num_devices, scenario.num_elements), scenario)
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
