"""What the examples share: a score on the same unseen draws, before and after training."""

import os
from importlib.metadata import version

from baselines import Policy, score_policy

ENV_ID = os.environ.get("ENV_ID", "rismec_env:RisMecSteered-v0")  # its action suits a plain MLP
STEPS = int(os.environ.get("STEPS", 200_000))


def report(library, when, act):
    """`act` maps a batch of observations to a batch of actions."""
    result = score_policy(Policy(act, env=ENV_ID, batched=True), baselines=[], draws=2000, seed=1)
    print(f"{library} {version(library)}, {when} training: score {result.methods['policy']['score']:.1%}")
