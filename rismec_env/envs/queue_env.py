"""The environment with queues and deadlines in which the agent sets the phases and the allocations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rismec_env.arrays import Array
from rismec_env.decision import Decision
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.env import RisMecEnv
from rismec_env.envs.episode_kinds.queue import QUEUES, dropped_bits, frame_cost, queue_state
from rismec_env.envs.frame import Frame
from rismec_env.envs.rewards import MILLIJOULE, Reward, UserReward
from rismec_env.envs.vector_env import RisMecVectorEnv
from rismec_env.errors import InputError
from rismec_env.outcome import Outcome
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.steering import Steering
from rismec_env.scenario import Scenario, ScenarioLike

DUE_ACTION = -0.5  # the amount's entry that serves just what is due


def cost_reward(scenario: Scenario, frame: Frame, outcome: Outcome) -> Array:
    """Minus the frame's cost, in mJ."""
    dropped = dropped_bits(scenario, queue_state(frame).queue, outcome, frame.number)
    return -frame_cost(scenario, outcome, dropped) / MILLIJOULE


class QueueCoder(ActionCoder):
    """The bits that the agent chooses to serve take the place of the frame's demand."""

    def allocation_size(self) -> int:
        return self.scenario.num_devices + super().allocation_size()

    def allocate(self, actions: Array, steering: Steering, frame: Frame) -> Decision:
        queue = queue_state(frame).queue
        amounts = actions[:, self.phases.size : self.phases.size + self.scenario.num_devices]
        due_share = np.interp(amounts, [-1, DUE_ACTION], [0, 1])
        waiting_share = np.interp(amounts, [DUE_ACTION, 1], [0, 1])
        records = self._records(frame.records(self.scenario))
        records["min_bits"] = due_share * queue[..., 0] + waiting_share * queue[..., 1:].sum(-1)
        gains = power_gains(self.scenario, frame.channels, *steering)
        plans = self.plans_for(records, gains, _swap_used_and_idle(actions))
        return Decision.unchecked(steering.phases, plans, steering.beam)

    def actions_for(self, records: Array, gains: Array, plans: Array) -> Array:
        """With no amount to serve, all of the backscatter time counts as spare time."""
        allocation = _swap_used_and_idle(super().actions_for(self._records(records), gains, plans))
        return np.hstack([np.full(plans.shape, -1.0), allocation])

    def _records(self, records: Array) -> Array:
        """The CPU's entry is scaled by the mean arrivals."""
        records = records.copy()
        records["mean_bits"] = self.scenario.per_device("arrival_bits")
        return records


def _swap_used_and_idle(actions: Array) -> Array:
    """The base coder's last entry is the share of spare time left idle. Here it is the share used, so 0 wastes none."""
    return np.hstack([actions[:, :-1], 1 - np.clip(actions[:, -1:], 0, 1)])


class RisMecQueueEnv(RisMecEnv):
    """Serve queues with deadlines at the least cost. No solver runs.

    >>> import gymnasium
    >>> env = gymnasium.make("rismec_env:RisMecQueue-v0", scenario="queues-heavy")
    >>> _ = env.reset(seed=0)
    >>> _, reward, _, _, info = env.step(np.zeros(env.action_space.shape))
    >>> bool(np.allclose(info["arrived"], info["served"] + info["queued"])), reward < 0
    (True, True)

    The action is that of `RisMecSteered-v0`, with K entries after the phases' for the amounts to serve: nothing at
    −1, what is due at −0.5, and the whole queue at 1. The last entry is the spare time that is used (none up to 0).
    So the action 0 steers evenly, and serves what is due and a third of the rest.

    The observation adds the parts `queue`, `charge` and `frames_left`. The reward is minus the frame's cost in mJ.
    The scenario is "queues" unless another is given. docs/queues.md has the model, and `RisMecEnv` the arguments.
    """

    coder_class = QueueCoder
    needs_demand = False

    def __init__(self, scenario: ScenarioLike = None, *, phases: str = "steered", **options: Any) -> None:
        if options.pop("battery", False) or options.pop("episode", None) not in (None, QUEUES.name):
            raise InputError("this env always has queue episodes, with batteries, so it takes no battery or episode")
        QUEUES.check_objective(options.get("objective", "efficiency"))
        super().__init__("queues" if scenario is None else scenario, phases=phases, episode=QUEUES.name, **options)

    def _build_reward(self, scenario: Scenario, unit_of: Callable[[Frame], Array] | None = None) -> Reward:
        own = self.options["reward"]
        return partial(cost_reward, scenario) if own is None else UserReward(scenario, own)


class RisMecQueueVectorEnv(RisMecVectorEnv):
    env_class = RisMecQueueEnv
