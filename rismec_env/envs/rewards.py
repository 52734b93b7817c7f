"""From a frame's outcome to the rewards of a batch of episodes."""

import copy
from collections.abc import Callable

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from rismec_env.arrays import Array
from rismec_env.budget import most_harvest
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.errors import InputError, require_choice
from rismec_env.objective import OBJECTIVES, is_own, require_demand
from rismec_env.outcome import Outcome
from rismec_env.scenario import Scenario
from rismec_env.user_code import import_object, name_of, require_function

Reward = Callable[[Frame, Outcome], Array]
RewardFunction = Callable[[Scenario, Outcome], ArrayLike]  # a user's
VECTOR = "vector"  # the objective option for two rewards, bits and energy
MILLIJOULE = 1e-3
_CEILING_MARGIN = 1.001  # covers the tolerance within which a feasible decision may overspend


def or_penalty(value: Array, outcome: Outcome) -> Array:
    """`value` where the decision is feasible, and else minus its violation."""
    return np.where(outcome.feasible, value, -outcome.violation)


class ObjectiveReward:
    """An objective in its own unit, or in the one that `unit_of` gives for each row of a frame."""

    def __init__(self, scenario: Scenario, name: str, unit_of: Callable[[Frame], Array] | None = None) -> None:
        if name in list(OBJECTIVES) and OBJECTIVES[name].weighted:
            raise InputError(f"the {name} reward needs a solver: use baselines.TchebycheffReward(env, alpha)")
        solver_free = [known for known, one in OBJECTIVES.items() if one.scored and not one.weighted]
        if not is_own(name):
            require_choice("objective", name, [*solver_free, VECTOR])
        require_demand(scenario, name)
        self.name = name
        self.unit_of = unit_of

    def __call__(self, frame: Frame, outcome: Outcome) -> Array:
        objective = OBJECTIVES[self.name]
        unit = objective.unit if self.unit_of is None else self.unit_of(frame)
        return or_penalty(objective.value(outcome, None, None) / unit, outcome)


class VectorReward:
    """(Mbit, −mJ), for multi-objective RL. An outage is worse than any feasible decision in both."""

    def __init__(self, scenario: Scenario, kind: EpisodeKind) -> None:
        scenario.require_papers_model('the objective "vector"')
        self.throughput = ObjectiveReward(scenario, "throughput")
        most_energy = kind.most_stored(scenario).sum() + scenario.frame_duration * most_harvest(scenario).sum()
        self.ceiling = _CEILING_MARGIN * most_energy / MILLIJOULE
        low = np.array([-1, -2 * self.ceiling], np.float32)
        self.space = Box(low, np.array([np.finfo(np.float32).max, 0], np.float32))

    def __call__(self, frame: Frame, outcome: Outcome) -> Array:
        consumed = outcome.consumed.sum(-1) / MILLIJOULE
        spent = np.where(outcome.feasible, consumed, self.ceiling * (1 + outcome.violation))
        return np.stack([self.throughput(frame, outcome), -spent], -1).astype(np.float32)


class UserReward:
    """A user's function of (scenario, outcome). Its value is the reward, for feasible decisions and for others."""

    def __init__(self, scenario: Scenario, function: RewardFunction | str) -> None:
        self.scenario = scenario
        self.name = function if isinstance(function, str) else name_of(function)
        self.function = reward_function(function)

    def __call__(self, frame: Frame, outcome: Outcome) -> Array:
        if frame.networks is None:
            return self._checked(self.scenario, outcome)
        # Each episode of a family has a scenario of its own.
        rows = range(len(frame.channels))
        return np.concatenate([self._checked(frame.networks.scenario(row), outcome[row : row + 1]) for row in rows])

    def _checked(self, scenario: Scenario, outcome: Outcome) -> Array:
        answer = self.function(scenario, copy.deepcopy(outcome))  # a copy, so that it cannot change what is scored
        try:
            values = np.asarray(answer).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"the reward {self.name} must give real numbers, not {answer!r:.60}") from None
        rows = len(outcome.violation)
        if values.shape != (rows,):
            raise InputError(
                f"the reward {self.name} gave the shape {values.shape}, but must give ({rows},): one value for each "
                f"row of the outcome, whose per-device fields have the shape {outcome.bits.shape}"
            )
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise InputError(
                f"the reward {self.name} gave {'NaN' if np.isnan(values[row]) else values[row]} for an outcome with "
                f"the bits {outcome.bits[row].tolist()}: it must be finite, also where a device is idle"
            )
        return values


def reward_function(reward: object) -> Callable[..., object]:
    """A user's reward, given as itself or as "module:function"."""
    found = import_object(reward) if isinstance(reward, str) else reward
    return require_function("reward", found, "scenario", "outcome")
