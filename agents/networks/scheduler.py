"""The scheduler network, which prices the bits of `RisMecSchedule-v0`. Its weights suit any K and any deadline."""

from typing import Any

import torch
from gymnasium.spaces import Space
from torch import Tensor, nn

from agents.algorithms import Algorithm
from agents.controller import ActionCritic, Controller, Design, clip_with_inward_gradient
from agents.networks.layers import DeepSetsLayer, output_layer
from agents.networks.network import (
    Network,
    PolicyRecipe,
    Request,
    controlled_by,
    require_controller,
    require_our_spaces,
)
from baselines.envs.making import EnvMaker
from baselines.envs.schedule import (
    CHANGING_PARTS,
    CONSTANT_PARTS,
    PARTS_PER_AGE,
    PriceCoder,
    entries_per_device,
)
from baselines.envs.schedule_any import FURTHER_PARTS, AnyScheduleObserver
from rismec_env import InputError, Scenario

FRAMES_LEFT, QUEUED = 0, 1  # their places among the features
_PARTS: tuple[str, ...] = (*CHANGING_PARTS, *CONSTANT_PARTS)
_FLOOR = 0.05  # under each logarithm
_LEAST_LOAD = 1e-9  # for a device with no arrivals
_MOST_QUEUED = 20  # frames of arrivals, which only the rarest bursts bring
RETURN_SCALE = 2.0  # about the size of a device's part of a return, so that the critic's outputs stay near 1
OFFSET_SCALE = 0.3  # the same for the part of a return that a device's battery and channels explain
# Training scales a frame's mean cost to 0.25. One more frame of arrivals costs somewhat more than the mean.
FIRST_QUEUE_COST = 0.4
LARGEST_LOG_COST = 5.0  # keeps an early, wild output of the critic finite
LARGEST_LOG_ERROR = 6.0  # the same for a predicted error
# Shrinks the outputs on RisMecScheduleAny-v0, whose actions span more prices that must still be right to a few percent.
WIDE_ACTION_SCALE = 0.3
LEAST_QUEUED = 1e-4  # in frames of arrivals. Less is left only by the solver's rounding


def describe(observation: Tensor, devices: int, names: tuple[str, ...]) -> Tensor:
    """The observation, whose parts after the queue have these `names`, as features of each age: (rows, K, D, features).

    Work is measured in frames of backscatter, and roots tame its long tail.

    The bare factors and offsets only bring each feature into about [−1, 1] on the shipped tasks.
    """
    rows = len(observation)
    queue, rest = observation.tensor_split([observation.shape[1] - len(names) * devices], dim=1)
    queue = queue.reshape(rows, devices, -1)
    part = dict(zip(names, rest.reshape(rows, len(names), devices, 1).unbind(1), strict=True))
    may_wait = torch.arange(queue.shape[-1], dtype=queue.dtype)
    waiting = queue * (may_wait > 0)
    backlog = waiting.cumsum(-1)  # must be served by this age's deadline, if none of it is served now
    slack = may_wait.clamp(min=1)
    rate = part["best_rate"] + _FLOOR
    load = part["load"] + _LEAST_LOAD

    def compressed(frames_of_work: Tensor) -> Tensor:
        return 3 * frames_of_work.clamp(0, 4).sqrt() - 1

    def all_devices(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    features = {
        "frames_left": part["frames_left"],
        "queued": (queue / all_devices(load)).clamp(max=_MOST_QUEUED),
        "backlog_over_load": compressed(backlog / slack / load / 4),  # the one that still varies under a light load
        "arrivals_left": part["arrivals_left"] - 1,
        "urgency": 2 / slack - 1,
        "is_due": (may_wait == 0).to(queue.dtype),
        "work": compressed(queue),
        "backlog_per_frame": compressed(backlog / slack),
        "younger_work": compressed(backlog[..., -1:] - backlog),
        "total_backlog_per_frame": compressed(all_devices(backlog) / slack / 2),
        "the_same_at_present_rates": compressed(all_devices(backlog / rate) / slack / 2),
        "total_waiting_per_frame": compressed(all_devices(backlog[..., -1:]) / slack[-1] / 2),
        "time_for_due_work": compressed(all_devices(queue[..., :1] / rate) / 2),
        "work_with_most_slack": compressed(queue[..., -1:]),
        "best_rate": 2 * rate.log(),
        "shared_rate": (part["shared_rate"] + _FLOOR).log(),
        "harvest": (part["harvest"] + _FLOOR).log() / 2,
        "charge": 2 * part["charge"] - 1,
        "is_nearly_empty": 2 * torch.exp(-2 * part["stored"]) - 1,
        "load": compressed(part["load"]),
        "total_load": compressed(all_devices(part["load"]) / 2),
        "mean_harvest": (part["mean_harvest"] + _FLOOR).log() / 2,
        "drop_price": (part["drop_price"] + _FLOOR).log() / 4 - 1,
        "burstiness": 2 * (1 - part["burst_share"]),
        "roaming": 2 * part["roaming"].clamp(max=1),
    }
    if names != _PARTS:
        features |= _further_features(part, backlog / load, slack)
    return torch.stack([feature.expand_as(queue) for feature in features.values()], -1)


def _further_features(part: dict[str, Tensor], backlog: Tensor, slack: Tensor) -> dict[str, Tensor]:
    """For networks that differ by orders of magnitude, so all are logarithms. `backlog` is in frames of arrivals."""

    def decades(values: Tensor) -> Tensor:
        return values.clamp(1e-4, 1e4).log10() / 2

    usual_energy = (part["load"] + _LEAST_LOAD) / part["backscatter_price"]  # of a frame's arrivals, over E_k
    features = {name: decades(part[name]) for name in (*FURTHER_PARTS, "load", "drop_price")} | {
        "total_load": decades(part["load"].sum(1, keepdim=True)),
        # A bit's price goes as 1 / rate, so this compares the frame's rate with the mean one. A few percent matter.
        "rate_over_mean": (3 * (part["mean_price"] * part["best_rate"] + 1e-3).log()).clamp(-3, 3),
        "backlog": (backlog + _FLOOR).log(),
        "backlog_per_frame": (backlog / slack + _FLOOR).log(),
        "frames_to_wait": slack.log() - 1,
        "deadline": slack[-1].log() - 1,
        "harvest_over_need": decades(part["mean_harvest"] / usual_energy),
        "stored_over_need": decades(part["stored"] / usual_energy),
        "capacity_over_need": decades(part["capacity"] / usual_energy),
    }
    return {f"log_{name}": feature for name, feature in features.items()}


class QueueEncoder(nn.Module):
    """From a description of each age of each queue, (rows, K, D, features), to a state for each age and device."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.embed = nn.Linear(features, width)
        self.exchange = DeepSetsLayer(width, width)
        self.of_age = nn.Linear(width, width)
        self.of_device = nn.Linear(width, width, bias=False)

    def forward(self, description: Tensor) -> tuple[Tensor, Tensor]:
        """An age's state ends with its description, so it has `width` + `features` entries."""
        embedded = nn.functional.silu(self.embed(description))
        devices = self.exchange(embedded.mean(2), embedded[:, :, 0])
        ages = nn.functional.silu(self.of_age(embedded) + self.of_device(devices)[:, :, None])
        return torch.cat([ages, description], -1), devices


class SchedulerCritic(nn.Module):
    """The cost to go is the queued bits times a learned cost for each, plus two terms for each device.

    A plain network learns too small a slope in the queues, so that putting work off looks cheaper than it is.
    """

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.encoder = QueueEncoder(features, width)
        self.log_bit_cost = output_layer(width + features, [0.0])
        self.device_costs = nn.Sequential(nn.Linear(width, width), nn.SiLU(), output_layer(width, [0.0, 1.0]))

    def forward(self, description: Tensor) -> Tensor:
        ages, devices = self.encoder(description)
        bit_cost = FIRST_QUEUE_COST * self.log_bit_cost(ages)[..., 0].clamp(max=LARGEST_LOG_COST).exp()
        of_queue = (bit_cost * description[..., QUEUED]).sum(-1)
        offset, rate = self.device_costs(devices).unbind(-1)
        of_later_arrivals = RETURN_SCALE * rate * description[:, :, 0, FRAMES_LEFT]
        return -(of_queue + OFFSET_SCALE * offset + of_later_arrivals).sum(1, keepdim=True)


class SchedulerController(Controller):
    """It starts at the action 0."""

    parts = _PARTS  # of the observation, after the queue
    features = 25  # that `describe` makes of them

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        self.resize(design.scenario)
        width = design.width
        self.encoder = QueueEncoder(self.features, width)
        self.bit_prices = output_layer(width + self.features, [0.0] * PARTS_PER_AGE)
        self.charge_price = output_layer(width + self.features, [0.0])

    def resize(self, scenario: Scenario) -> None:
        self.devices = scenario.num_devices
        self.action_size = self.devices * entries_per_device(scenario)

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        description = describe(observation, self.devices, self.parts)
        return self._actions(self.encoder(description)[0], description).flatten(1), description

    def _actions(self, ages: Tensor, description: Tensor) -> Tensor:
        """(rows, K, entries), from the state of each age."""
        # The price of no bits changes nothing, so its exploration noise is kept out of the gradient.
        holds_bits = description[:, :, 1:, QUEUED, None] > LEAST_QUEUED
        of_bits = (self.bit_prices(ages[:, :, 1:]) * holds_bits).flatten(2)
        # The bits that are due have a fixed price, so their place serves the battery.
        of_charge = self.charge_price(ages[:, :, 0])
        return torch.cat([of_bits, of_charge], -1)

    def noise_shape(self) -> Tensor:
        return torch.ones(self.action_size)

    def state_critic(self) -> nn.Module:
        return SchedulerCritic(self.features, self.design.width)

    @classmethod
    def action_critic(
        cls, design: Design, observation_space: Space[Any], action_space: Space[Any], heads: int
    ) -> ActionCritic:
        return SchedulerActionCritic(design, cls.parts, cls.features, heads)


class AnySchedulerController(SchedulerController):
    """For `RisMecScheduleAny-v0`. It also predicts how far off each price will turn out, by which `dhp` weighs it."""

    parts = (*_PARTS, *FURTHER_PARTS)
    features = SchedulerController.features + len(FURTHER_PARTS) + 11  # which `_further_features` derives
    predicts_errors = True

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        self.log_error = output_layer(design.width + self.features, [0.0])

    def _actions(self, ages: Tensor, description: Tensor) -> Tensor:
        return WIDE_ACTION_SCALE * super()._actions(ages, description)

    def actions_and_log_errors(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        description = describe(observation, self.devices, self.parts)
        ages = self.encoder(description)[0]
        of_charge, of_ages = self.log_error(ages)[..., 0].tensor_split([1], -1)
        log_errors = torch.cat([of_ages.repeat_interleave(PARTS_PER_AGE, -1), of_charge], -1)
        return self._actions(ages, description), clip_with_inward_gradient(log_errors, LARGEST_LOG_ERROR)


class SchedulerActionCritic(ActionCritic):
    def __init__(self, design: Design, parts: tuple[str, ...], features: int, heads: int) -> None:
        super().__init__()
        self.devices = design.scenario.num_devices
        self.parts = parts
        self.heads = nn.ModuleList(SchedulerCritic(features + PARTS_PER_AGE, design.width) for _ in range(heads))

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        by_device = actions.reshape(len(actions), self.devices, -1)
        charge = by_device[..., -1:].expand(-1, -1, PARTS_PER_AGE)
        by_age = torch.cat([charge, by_device[..., :-1]], -1).unflatten(-1, (-1, PARTS_PER_AGE))
        return torch.cat([describe(observation, self.devices, self.parts), by_age], -1)


def sets_prices(env: EnvMaker) -> bool:
    return isinstance(env.core.rules.coder, PriceCoder)


def _policy(request: Request) -> PolicyRecipe:
    any_network = isinstance(request.env.core.rules.observer, AnyScheduleObserver)
    return controlled_by(AnySchedulerController if any_network else SchedulerController, request)


def _check(algorithm: Algorithm, env: EnvMaker) -> None:
    require_controller("the scheduler network", algorithm)
    require_our_spaces("the scheduler network", env)
    if not sets_prices(env):
        raise InputError(f"the scheduler network sets the prices of RisMecSchedule-v0, and {env.name} has none")


NETWORK = Network(
    _policy,
    _check,
    # An update takes whole episodes. All prices share their weights and so move together, which needs a wide clip.
    hyperparameters={
        "width": 32,
        "n_envs": 64,
        "n_steps": 40,
        "n_epochs": 4,
        "batch_size": 512,
        "clip_range": 0.4,
        "learning_rate": 3e-3,
        "initial_noise": 0.35,  # under overload the right prices are far from the action 0
        "final_noise": 0.07,
        "gamma": 1.0,  # a bit costs the same whenever it is paid for
        "gae_lambda": 0.75,  # more helps under overload, but lets rare drops swamp the gradient at other loads
    },
    unused=("rounds",),
    any_size=True,
    companions=("lyapunov",),
    # For `dhp`. Networks differ more than episodes do, so a rollout plays a few episodes of each of several.
    on_family={
        "width": 48,
        "n_envs": 16,
        "n_steps": 320,
        "buffer_size": 700_000,
        "batch_size": 256,
        "gradient_steps": 80,
        "learning_rate": 4e-3,
        "muon_step": 0.3,
        "max_grad_norm": 20.0,
        "charge_weight": 0.1,
        "charge_discount": 0.8,  # a joule's target is mostly the next frame's own price, so errors would never die out
        "mean_over_marginal": 0.99,  # at a high SNR, waiting saves only a few percent, which 0.96 would outweigh
        "initial_noise": 0.02,
        "final_noise": 0.005,
    },
    usual_for=sets_prices,
    replicas=4,
)
