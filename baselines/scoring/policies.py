"""Users' policies, in the one form that scoring needs: from a frame to decisions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from baselines.envs import SolvingCoder, make_env
from baselines.goals import Goal
from baselines.scoring.models import ModelActor
from baselines.solution import Solution
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, RisMecEnv, Scenario, simulate
from rismec_env.decision import filled_in, idle_decision, join
from rismec_env.envs.frame import Frame
from rismec_env.errors import require_choice
from rismec_env.jit import Array

Controller = Callable[[Frame], Decision]
SOLVED = " + solved allocation"


class Training(NamedTuple):
    """What a trained policy knows of its own training, as its attribute `trained_on`."""

    env: str
    scenario: Scenario
    goal: Goal
    seen: Array  # fingerprints of the draws of a fixed set that it was trained or validated on
    channels: str | None  # how to ask for its channels, if they were not the scenario's fading
    family: dict[str, Any] | None = None  # the changes to the ranges, if it trained on a family and not on `scenario`


@dataclass(frozen=True)
class Policy:
    """A callable to score, and how to call it.

    - `takes`: "observation" for a function to an action of the env id `env`, or "channels" for a function to a
      `Decision` (or a `Solution`, or None for an outage). By default it is "channels" if the function has a
      parameter of that name or of the type `Channels`. Parameters named `scenario`, `initial_energy` and
      `min_bits` are filled in.
    - `batched`: whether the function takes many draws along a leading axis.
    - `solved_allocation`: keep only its phases, and give them the optimal allocation.
    - `group`: policies with the same one are seeds of one method, and share a row of that name.

    A Stable-Baselines3 model can stand for the function. Unless it is batched, a function meets each battery episode
    from start to end, and its method `reset`, if it has one, is called before each. A batched one has a row for each.
    """

    function: Any
    env: str = "RisMec-v0"
    takes: str | None = None
    batched: bool = False
    solved_allocation: bool = False
    group: str | None = None

    @property
    def trained_on(self) -> Training | None:
        return getattr(self.function, "trained_on", None)

    @property
    def takes_batches(self) -> bool:
        return bool(self.batched) or hasattr(self.function, "predict")

    def controller(self, scenario: Scenario, goal: Goal) -> Controller:
        if self.solved_allocation:
            own = replace(self, solved_allocation=False).controller(scenario, goal)
            return lambda frame: allocate_for(scenario, frame, goal, own(frame))
        if hasattr(self.function, "for_scenario"):
            return self._acting(self.function.for_scenario(scenario), scenario, goal)
        if hasattr(self.function, "predict"):
            return self._acting(ModelActor(self.function, self._env(scenario), self.env), scenario, goal)
        if not callable(self.function):
            raise InputError(f"a policy must be callable, and a {type(self.function).__name__} is not")
        try:
            parameters = dict(inspect.signature(self.function).parameters)
        except ValueError:  # some built-ins have no signature
            parameters = {}
        typed = any(name == "channels" or "Channels" in str(p.annotation) for name, p in parameters.items())
        takes = self.takes or ("channels" if typed else "observation")
        require_choice("takes", takes, ("observation", "channels"))
        if takes == "observation":
            act = self.function
            if "scenario" in parameters and parameters["scenario"].default is inspect.Parameter.empty:
                act = (
                    partial(act, scenario) if next(iter(parameters)) == "scenario" else partial(act, scenario=scenario)
                )
            return self._acting(act, scenario, goal)
        return lambda frame: self._deciding(frame, scenario, list(parameters))

    def _env(self, scenario: Scenario) -> RisMecEnv:
        return make_env(self.env, scenario, objective="throughput")

    def _acting(self, act: Callable[[Any], Any], scenario: Scenario, goal: Goal) -> Controller:
        _, coder, observer, *_ = self._env(scenario).rules
        if isinstance(coder, SolvingCoder):
            coder.goal = goal

        def decide(frame: Frame) -> Decision:
            _begin(getattr(act, "func", act), frame)
            rows = observer.observe(frame)
            if self.takes_batches:
                return coder.decode(coder.checked(act(rows), (len(rows),)), frame)
            return coder.decode(np.concatenate([coder.checked(act(row), ()) for row in rows]), frame)

        return decide

    def _deciding(self, frame: Frame, scenario: Scenario, parameters: list[str]) -> Decision:
        def call(index: Any) -> Decision:
            # The function gets copies, so that it cannot change what is simulated.
            known: dict[str, Any] = {}
            for name in {"initial_energy", "min_bits"} & set(parameters):
                rows = getattr(frame, name)
                known[name] = (np.tile(scenario.per_device(name), (count, 1)) if rows is None else rows)[index].copy()
            leading = [scenario] if parameters[:1] == ["scenario"] else []
            if "scenario" in parameters[1:]:
                known["scenario"] = scenario
            answer = self.function(*leading, given[index], **known)
            answer = answer.decision if isinstance(answer, Solution) else answer
            if answer is None:
                return idle_decision(scenario, 1)[0]
            if not isinstance(answer, Decision):
                raise InputError(f"a policy that takes channels must return a Decision, not a {type(answer).__name__}")
            if (
                np.shape(simulate(scenario, frame.channels[index], answer).violation)
                != frame.channels[index].batch_shape
            ):
                raise InputError("the policy's decision has draw axes that its channels do not have")
            return answer

        _begin(self.function, frame)
        count = len(frame.channels)
        given = frame.channels[np.arange(count)]
        decisions = [call(slice(None))] if self.batched else [call(row) for row in range(count)]
        return join([filled_in(scenario, decision, count if self.batched else 1) for decision in decisions])


def _begin(function: Any, frame: Frame) -> None:
    if frame.number == 0 and callable(reset := getattr(function, "reset", None)):
        try:
            inspect.signature(reset).bind()
        except (TypeError, ValueError):  # some other kind of reset
            return
        reset()


def with_solved_allocations(policies: Mapping[str, Policy]) -> dict[str, Policy]:
    """Each policy, and after it a row that shows what its phases alone are worth."""
    rows = {}
    for name, policy in policies.items():
        rows[name] = policy
        if not policy.solved_allocation:
            rows[name + SOLVED] = replace(policy, solved_allocation=True, group=policy.group and policy.group + SOLVED)
    return rows


def as_policy(item: Any, env: str) -> Policy:
    """`env` is the id of whatever does not know its own."""
    if isinstance(item, Policy):
        return item
    if hasattr(item, "as_policy"):
        return cast(Policy, item.as_policy())
    return Policy(item, getattr(item, "rismec_env_id", env))
