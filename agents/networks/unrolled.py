"""One network for any model. It proposes a decision, sees what the model makes of it, and corrects it, in a few rounds.

Its outputs follow from the model's variables: some for each element, some for each device, some for the frame. The
elements share their weights, and so do the devices. The angles of the elements come from a steering iteration whose
weights are learned, and which steers evenly before training. Every other variable starts from its typical value.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Space
from torch import Tensor, nn

from agents.algorithms import Algorithm
from agents.controller import Controller, Design
from agents.networks.layers import DeepSetsCritic, DeepSetsLayer, output_layer, pooled
from agents.networks.module import ModuleController
from agents.networks.network import Network, controlled_by, require_controller, require_our_spaces
from baselines.envs.making import EnvMaker
from rismec_env import Channels, InputError, Scenario
from rismec_env.arrays import Array, array_like, as_numpy, squared
from rismec_env.envs import model_env
from rismec_env.envs.model_env import ModelCoder, ModelObserver, first_antennas, tensor_paths
from rismec_env.model_checks import probe_of
from rismec_env.models import parameters_of
from rismec_env.propagation.channels import named_links
from rismec_env.steps import Variables, log_ratio, simulate_rows

_DEVICE_FIELDS = (
    *("min_bits", "initial_energy", "bit_weights", "capacitance", "max_cpu_frequency"),
    *("backscatter_circuit_power", "active_circuit_power"),
)
_ELEMENT_WIDTH = 16  # there are many elements, and each has little to decide
_ELEMENT_LINKS = 4  # g_pi, g_iu, h_ui and h_im, whose powers an element sees
_STEERING_STEPS = 2  # in each round
_WEIGHT_SPAN = 3.0  # an output of 1 changes a link's weight by e³, so that one device can soon stand out
_FINE_SLACK = 0.03  # a second feature resolves slacks of about this size, where the last corrections are made
_NOISE = 0.3  # of the exploration noise on angles, for the other variables, whose constraints are tight
_WIDENING = 0.49  # of a range of whole numbers at each end, so that the numbers there get their share of it
_HIGHEST_START = 0.95  # of a range: nearer to its upper bound, a variable would start with no slope
_LARGEST_RATIO = 1e3  # of the two sides of a constraint, beyond which the network need not tell them apart
_LOGARITHMS = ("bits", "offloaded_bits", "consumed", "harvested")  # of each device, which the network sees
_TINY = 1e-12
_LEAST_POWER = 1e-30  # of a link as it is drawn, with its path loss


class Groups(NamedTuple):
    """The places in the vector of variables that each kind of output sets."""

    steered: Tensor  # (sets, N): angles, in sets of one for each element
    elements: Tensor  # (N, outputs)
    devices: Tensor  # (K, outputs)
    frame: Tensor


def _groups(variables: Variables) -> Groups:
    scenario = variables.scenario
    elements, devices = scenario.num_elements, scenario.num_devices
    # Where K = N, a variable's size does not tell whose it is, but its size with more elements does.
    larger = dataclasses.replace(scenario, num_elements=2 * elements).variables if devices == elements else None
    angle_sets: list[list[int]] = []
    element_values: list[list[int]] = []
    device_values: list[list[int]] = []
    frame: list[int] = []
    for name, span in variables.spans.items():
        entries = list(range(span.start, span.stop))
        of_elements = elements > 0 and (larger is None or larger[name].size != len(entries))
        if name == "beam":
            frame += entries
        elif of_elements and len(entries) % elements == 0 and variables.angle[span].all():
            angle_sets += np.reshape(entries, (-1, elements)).tolist()
        elif of_elements and len(entries) == elements:
            element_values.append(entries)
        elif len(entries) == devices:
            device_values.append(entries)
        else:
            frame += entries
    steered, by_element, by_device = (
        torch.tensor(rows, dtype=torch.long).reshape(len(rows), size)
        for rows, size in ((angle_sets, elements), (element_values, elements), (device_values, devices))
    )
    return Groups(steered, by_element.T, by_device.T, torch.tensor(frame, dtype=torch.long))


def _output_scales(variables: Variables) -> Array:
    """For each entry: the logit that gives its typical value, and the lower end and the width of its range."""
    widening = _WIDENING * variables.integer
    reach = model_env.REACH * variables.unit  # in the place of a missing bound, as the env's actions have
    low = np.where(np.isfinite(variables.low), variables.low - widening, variables.typical - reach)
    high = np.where(np.isfinite(variables.high), variables.high + widening, variables.typical + reach)
    share = np.clip((variables.typical - low) / np.maximum(high - low, _TINY), 1e-6, _HIGHEST_START)
    return np.array([np.log(share / (1 - share)), low, high - low])


def _device_constants(scenario: Scenario, observer: ModelObserver) -> Tensor:
    """(K, features): how each device differs from the others in its fields, mean gains and model's parameters."""
    devices = scenario.num_devices
    columns = [scenario.per_device(name) for name in _DEVICE_FIELDS]
    columns += [half for scales in observer.scales for half in np.split(scales[0], 2)]
    for value in parameters_of(scenario.model).values():
        if isinstance(value, tuple) and np.shape(value) == (devices,) and np.asarray(value).dtype.kind in "fib":
            columns.append(np.array(value, float))
    columns.append(scenario.surfaces[0].behind_surface.astype(float))
    relative = np.array([column / (np.abs(column).mean() or 1) for column in columns]).T
    return torch.tensor(np.arcsinh(2 * relative) - np.arcsinh(2 * relative).mean(0), dtype=torch.float32)


class UnrolledController(Controller):
    """Each variable is a running sum of corrections, on a logarithmic scale between its bounds.

    An angle of an element is that of a weighted sum of the element's cascades, and the network gives the weights.
    What the model makes of a proposal is only an input, with no gradient, so a model in plain NumPy will do.
    """

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        scenario = design.scenario
        self.coder = ModelCoder(scenario)
        self.observer = ModelObserver(scenario)
        self.variables = self.coder.variables
        self.groups = groups = _groups(self.variables)
        self.order = torch.cat([places.flatten() for places in groups]).argsort()
        self.whole = np.flatnonzero(self.variables.integer)
        self.num_choices = len(self.whole)
        self.constants = _device_constants(scenario, self.observer)
        self.output_scales = _output_scales(self.variables)
        self.phase_size = scenario.num_elements
        channels, vectors = probe_of(scenario)
        self.usual_features = self._measured(channels, np.full(vectors.shape, self.variables.typical)).mean(0)
        self.usual_features[:, len(_LOGARITHMS) + 1 :] = 0  # a slack has its own zero

        width = design.width
        sets = len(groups.steered)
        # With a set of angles for each device, the sets share their weights too.
        devices = scenario.num_devices
        self.own_sets = self.variables.by_name["phases"].size == devices * scenario.num_elements > scenario.num_elements
        weighed_sets = (
            sets - devices + 2 if self.own_sets else sets
        )  # those K sets take two: shared, and a device's own
        self.sizes = [
            2 * weighed_sets,
            groups.devices.shape[1],
        ]  # a device's outputs: its links' weights, its variables
        self.seen_size = seen = self.usual_features.shape[1] + groups.devices.shape[1] + len(groups.frame)
        self.embed = nn.Sequential(nn.Linear(self.constants.shape[1] + 4, width), nn.SiLU(), nn.Linear(width, width))
        rounds = range(design.rounds + 1)
        self.layers = nn.ModuleList(DeepSetsLayer(width, seen, normalised=True) for _ in rounds)
        self.device_outputs = nn.ModuleList(output_layer(width, [0.0] * sum(self.sizes)) for _ in rounds)
        if len(groups.frame):
            self.frame_outputs = nn.ModuleList(output_layer(2 * width, [0.0] * len(groups.frame)) for _ in rounds)
        if outputs := groups.elements.shape[1]:
            self.element_inputs = nn.Linear(sets + _ELEMENT_LINKS + outputs, _ELEMENT_WIDTH)
            self.element_contexts = nn.ModuleList(nn.Linear(2 * width, _ELEMENT_WIDTH) for _ in rounds)
            self.element_outputs = nn.ModuleList(output_layer(_ELEMENT_WIDTH, [0.0] * outputs) for _ in rounds)

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        actions, state, _ = self.propose(observation)
        return actions, state

    def propose(self, observation: Tensor, shifts: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The first round chooses the whole numbers, so that the later ones can suit all else to them."""
        rows = len(observation)
        groups = self.groups
        devices = self.design.scenario.num_devices
        channels = self.observer.channels_in(observation)
        paths = _Paths.of(channels, self.observer)
        # The observation starts with the sizes of each device's two direct links, and the means of its two cascades.
        magnitudes = observation[:, : 4 * devices].reshape(rows, 4, devices).mT
        constants = self.constants.to(observation).expand(rows, -1, -1)
        state = self.embed(torch.cat([constants, (magnitudes + 0.02).log()], -1))
        log_weights = observation.new_zeros(rows, devices, self.sizes[0])
        by_element, by_device, by_frame = (observation.new_zeros(rows, *places.shape) for places in groups[1:])
        sums = paths.direct.new_zeros(rows, *groups.steered.shape)
        seen = observation.new_zeros(rows, devices, self.seen_size)
        on_cpu = (
            named_links({name: as_numpy(link) for name, link in vars(channels).items()}) if observation.is_cpu else None
        )

        for number, layer in enumerate(self.layers):
            state = layer(state, seen)
            weights, corrections = self.device_outputs[number](state).split(self.sizes, -1)
            by_device = by_device + corrections
            if len(groups.frame):
                by_frame = by_frame + self.frame_outputs[number](pooled(state))
            is_last = number == self.design.rounds
            if not is_last:  # the last round holds the surface, so that the slacks it has seen stay true
                log_weights = log_weights + _WEIGHT_SPAN * weights
                sums = paths.weighted_sums(self._weights(log_weights), sums, first=number == 0)
                if groups.elements.numel():
                    by_element = by_element + self._element_corrections(number, state, paths, sums, by_element)
            raw = torch.cat(
                [-torch.angle(sums + _TINY).flatten(1), by_element.flatten(1), by_device.flatten(1), by_frame], 1
            )
            raw = raw[:, self.order]
            if number == 0:
                choices = raw[:, self.whole]
            if self.num_choices:
                raw[:, self.whole] = choices if shifts is None else choices.detach() + shifts
            vectors = self._vectors(raw)
            if not is_last:
                seen = self._seen(on_cpu or channels, vectors.detach())
        return self.coder.actions(vectors), state.detach(), choices

    def _weights(self, log_weights: Tensor) -> Tensor:
        """From (rows, K, outputs) to (rows, sets, 2K), where each set's add up to 1."""
        rows, devices, _ = log_weights.shape
        by_set = log_weights.reshape(rows, devices, -1, 2).permute(0, 2, 3, 1)
        if self.own_sets:  # each of the first K sets weighs its own device by one output, and the others by another
            own = torch.eye(devices, device=by_set.device)[:, None]
            by_set = torch.cat([by_set[:, :1] + own * by_set[:, 1:2], by_set[:, 2:]], 1)
        return by_set.flatten(2).softmax(-1)

    def _element_corrections(self, number: int, state: Tensor, paths: "_Paths", sums: Tensor, values: Tensor) -> Tensor:
        sizes = torch.cat([squared(sums), paths.element_powers], 1) + _LEAST_POWER
        relative = (sizes / sizes.mean(-1, keepdim=True) + 1e-3).log().mT / 2
        hidden = self.element_inputs(torch.cat([relative, values.tanh()], -1))
        context = self.element_contexts[number](pooled(state))[:, None]
        corrections: Tensor = self.element_outputs[number](nn.functional.silu(hidden + context))
        return corrections

    def _vectors(self, raw: Tensor) -> Tensor:
        """Outputs of 0 give the typical values. Near a bound, an output multiplies the distance from it."""
        start, lowest, width = array_like(self.output_scales, raw)
        is_angle = array_like(self.variables.angle, raw) > 0
        vectors = torch.where(is_angle, raw, lowest + width * torch.sigmoid(raw + start))
        return self.coder.fitted(vectors)

    def _seen(self, channels: Channels, vectors: Tensor) -> Tensor:
        """(rows, K, features): the proposal, and what the model makes of it."""
        vectors = self.variables.nearest(vectors) if self.num_choices else vectors
        given = as_numpy(vectors) if vectors.is_cpu else vectors
        measured = self._measured(channels, given) - self.usual_features.to(vectors)
        relative = (vectors - array_like(self.variables.typical, vectors)) / array_like(self.variables.unit, vectors)
        values = ((1 + relative).clamp(min=0) + 1e-6).log() / 3
        shared = values[:, None, self.groups.frame].expand(-1, len(self.groups.devices), -1)
        return torch.cat([measured, values[:, self.groups.devices], shared], -1)

    def _measured(self, channels: Channels, vectors: Any) -> Tensor:
        """(rows, K, features). A constraint that is not a device's own counts by its least slack."""
        variables = self.variables
        with np.errstate(all="ignore"):
            outcome = simulate_rows(variables.scenario, channels, variables.split(variables.nearest(vectors)))
        sizes = torch.stack([torch.as_tensor(getattr(outcome, name)) for name in _LOGARITHMS], -1)
        devices = sizes.shape[1]
        whole = torch.as_tensor(outcome.objective)[:, None, None].expand(-1, devices, 1)
        slacks = [torch.as_tensor(slack) for slack in outcome.slack.values() if slack.shape[1]]
        slack = torch.stack(
            [one if one.shape[1] == devices else one.amin(1, True).expand(-1, devices) for one in slacks], -1
        )
        floored = sizes + 1e-4 * sizes.mean(1, keepdim=True)
        logarithms = (torch.cat([floored, whole], -1) + 1e-20).log()
        ratios = log_ratio(slack, _LARGEST_RATIO)
        features = torch.cat([logarithms, ratios, (ratios / _FINE_SLACK).tanh()], -1)
        return features.float().nan_to_num(0, 0, 0)

    def noise_shape(self) -> Tensor:
        spans = np.maximum(self.coder.steepness.max(0), 1)
        shape = np.append(np.where(self.variables.angle, 1, _NOISE / spans), np.ones(len(self.coder.angles)))
        return torch.tensor(shape, dtype=torch.float32)

    def state_critic(self) -> nn.Module:
        return DeepSetsCritic(self.design.width, self.design.width)

    action_critic = staticmethod(ModuleController.action_critic)


class _Paths(NamedTuple):
    """The 2K links as direct + cascades @ exp(jθ), between the first antennas, each in units of its mean size."""

    direct: Tensor  # (rows, 2K)
    cascades: Tensor  # (rows, 2K, N)
    spread: Tensor  # (rows, 1, 2K): the power that the cascades add at random phases
    element_powers: Tensor  # (rows, 4, N): of each element's links, as means over the devices

    @staticmethod
    def of(channels: Channels, observer: ModelObserver) -> "_Paths":
        links: Any = first_antennas(channels)
        direct, cascades = tensor_paths(links)
        scale = array_like(
            1 / np.hypot(observer.scales.direct, math.sqrt(cascades.shape[2]) * observer.scales.cascade), direct.real
        )
        cascades = cascades * scale[..., None]
        by_element = (
            squared(links.g_pi),
            squared(links.g_iu).mean(1),
            squared(links.h_ui).mean(1),
            squared(links.h_im),
        )
        return _Paths(direct * scale, cascades, squared(cascades).sum(-1)[:, None] + _TINY, torch.stack(by_element, 1))

    def weighted_sums(self, weights: Tensor, sums: Tensor, first: bool) -> Tensor:
        """Σ w·c/e for each set and element, with e the link at the last angles. Its conjugate's angle is the next."""
        for step in range(_STEERING_STEPS):
            links = self.direct[:, None] + 1e-3 * self.spread.sqrt()  # a blocked link still has an angle
            if step or not first:
                links = links + (sums.conj() * (squared(sums) + _TINY).rsqrt()).bmm(self.cascades.mT)
            sums = sums / 2 + (links.conj() * (weights / (squared(links) + self.spread))).bmm(self.cascades)
        return sums


def _check(algorithm: Algorithm, env: EnvMaker) -> None:
    require_controller("the unrolled network", algorithm)
    require_our_spaces("the unrolled network", env)
    if not env.core.takes_any_model:
        raise InputError(f"the unrolled network gives the actions of {model_env.ID}, and not those of {env.name}")


NETWORK = Network(
    partial(controlled_by, UnrolledController),
    _check,
    # One update moves its actions by more than their noise, so PPO would clip any further update on the same steps.
    # Far from feasible, violations differ too little to lead anywhere without the bonus and a wide noise.
    hyperparameters={"n_steps": 1, "n_epochs": 1, "initial_noise": 0.8, "final_noise": 0.2, "feasible_bonus": 1.0},
    any_size=True,
    usual_for=lambda env: env.core.takes_any_model,
)
