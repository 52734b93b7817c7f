"""Calling a user's function from channels to a decision, with whatever else its parameters ask for."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.solution import Solution
from rismec_env import Decision, InputError, Scenario, simulate
from rismec_env.decision import filled_in, idle_decision, join
from rismec_env.envs.frame import Frame
from rismec_env.user_code.sources import name_of, require_function

_OF_THE_FRAME = ("initial_energy", "min_bits")


def parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:  # some built-ins have no signature
        return {}


def takes_channels(function: Callable[..., object]) -> bool:
    parameters = parameters_of(function).values()
    return any(parameter.name == "channels" or "Channels" in str(parameter.annotation) for parameter in parameters)


def start_episodes(function: object) -> None:
    """Call the policy's `reset`, if it has one that takes no arguments."""
    reset = getattr(getattr(function, "func", function), "reset", None)
    if not callable(reset):
        return
    try:
        inspect.signature(reset).bind()
    except (TypeError, ValueError):  # some other kind of reset
        return
    reset()


def deciding(function: Callable[..., object], scenario: Scenario, batched: bool) -> Callable[[Frame], Decision]:
    """`function` as one from a frame to its decisions."""
    parameters = list(parameters_of(function))
    leading = [scenario] if parameters[:1] == ["scenario"] else []
    constant = {"scenario": scenario} if "scenario" in parameters[1:] else {}
    asked = [name for name in (*_OF_THE_FRAME, "queue") if name in parameters]
    _require_callable(function, len(leading) + 1, [*constant, *asked])

    def call(frame: Frame, copied: Frame, index: Any) -> Decision:
        known = {}
        for name in asked:
            rows = getattr(copied.state, name, None)
            if rows is None and name not in _OF_THE_FRAME:
                continue  # outside queue episodes the parameter is the function's own
            known[name] = (np.tile(scenario.per_device(name), (len(frame.channels), 1)) if rows is None else rows)[
                index
            ]
        answer = function(*leading, copied.channels[index], **constant, **known)
        answer = answer.decision if isinstance(answer, Solution) else answer
        if answer is None:
            return idle_decision(scenario, 1)[0]
        if not isinstance(answer, Decision):
            raise InputError(f"a policy that takes channels must return a Decision, not a {type(answer).__name__}")
        channels = frame.channels[index]
        if np.shape(simulate(scenario, channels, answer).violation) != channels.batch_shape:
            raise InputError("the policy's decision has draw axes that its channels do not have")
        return answer

    def decide(frame: Frame) -> Decision:
        if frame.number == 0:
            start_episodes(function)
        count = len(frame.channels)
        copied = frame.rows(np.arange(count))  # so that the function cannot change what is simulated
        if batched:
            return filled_in(scenario, call(frame, copied, slice(None)), count)
        return join([filled_in(scenario, call(frame, copied, row), 1) for row in range(count)])

    return decide


def _require_callable(function: Callable[..., object], positional: int, keywords: list[str]) -> None:
    if inspect.isclass(function) or not parameters_of(function):
        require_function("policy", function, "channels")
        return
    try:
        inspect.signature(function).bind(*[None] * positional, **dict.fromkeys(keywords))
    except TypeError:
        raise InputError(
            f"the policy {name_of(function)} takes ({', '.join(parameters_of(function))}), but must be a function of "
            f"(channels) or of (scenario, channels), and may also take {' and '.join(_OF_THE_FRAME)}"
        ) from None
