"""The rule of thumb that the relative network starts from: the action 0 of `RisMecAny-v0`."""

import numpy as np

from baselines.goals import Goal
from baselines.scoring.methods.baseline import Baseline
from rismec_env import Decision, Scenario
from rismec_env.envs.frame import Frame
from rismec_env.envs.relative.env import RisMecAnyEnv


def _action_zero(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    coder = RisMecAnyEnv(scenario, objective="throughput").rules.coder  # the objective plays no part in decoding
    return coder.decode(np.zeros((len(frame.channels), coder.size)), frame)


BASELINE = Baseline(_action_zero)
