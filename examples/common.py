"""What the examples share: the task, and a score on the same unseen draws before and after training."""

import os
from importlib.metadata import version

from baselines import Policy, score_policy
from rismec_env import Scenario

ENV_ID = os.environ.get("ENV_ID", "rismec_env:RisMecAny-v0")  # its action 0 is a rule of thumb, which PPO improves on
STEPS = int(os.environ.get("STEPS", 200_000))
# A shipped name or a file. Set it to nothing, and RisMecAny-v0 trains on its family of networks.
SCENARIO_NAME = os.environ.get("SCENARIO", "paper")
SCENARIO = Scenario.load(SCENARIO_NAME) if SCENARIO_NAME else None

LOG_STD = -2.5  # of the first actions. The usual 0 spreads them over all of [-1, 1], far from the rule
ROLLOUT_STEPS = 2048  # between two updates


def report(library, when, act):
    """`act` maps a batch of observations to a batch of actions."""
    result = score_policy(Policy(act, env=ENV_ID, batched=True), SCENARIO, baselines=[], draws=2000, seed=1)
    print(f"{library} {version(library)}, {when} training: score {result.methods['policy']['score']:.1%}")
