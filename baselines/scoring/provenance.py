"""Telling the user where a policy is scored on something other than what it was trained for."""

from collections.abc import Mapping

import numpy as np

from baselines.goals import Goal
from baselines.scoring.draws import NONE_SEEN, Draws
from baselines.scoring.policies import Policy
from rismec_env.errors import note, warn
from rismec_env.jit import Array
from rismec_env.scenario import differences


def seen_by(policies: Mapping[str, Policy]) -> Array:
    """Fingerprints of the draws that any of them was trained or validated on."""
    return np.concatenate([NONE_SEEN, *(policy.trained_on.seen for policy in policies.values() if policy.trained_on)])


def check_provenance(policies: Mapping[str, Policy], draws: Draws, goal: Goal) -> None:
    draws.require_unseen(seen_by(policies))
    if left_out := draws.description.get("left_out"):
        note(f"note: leaving out {left_out} draws that an agent was trained or validated on")
    for name, policy in policies.items():
        if (trained := policy.trained_on) is None:
            continue
        if fields := differences(trained.scenario, draws.source.scenario):
            note(f"note: {name} was trained with another {', '.join(fields)}")
        if trained.goal != goal:
            note(f"note: {name} was trained for another objective ({trained.goal.objective})")
        if trained.channels and not draws.own_channels:
            warn(f"{name} is scored on the scenario's fading, but was trained on {trained.channels}: give that again")
