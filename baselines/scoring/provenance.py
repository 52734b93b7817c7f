"""Telling the user where a policy is scored on something other than what it was trained for."""

from collections.abc import Mapping

import numpy as np

from baselines.goals import Goal
from baselines.scoring.draws import NONE_SEEN, Draws
from baselines.scoring.policies import Policy, Training
from rismec_env.errors import note, warn
from rismec_env.family import Family
from rismec_env.jit import Array
from rismec_env.propagation.path_loss import link_scales
from rismec_env.scenario import FIELDS, Scenario, differences


def seen_by(policies: Mapping[str, Policy]) -> Array:
    """Fingerprints of the draws that any of them was trained or validated on."""
    return np.concatenate([NONE_SEEN, *(policy.trained_on.seen for policy in policies.values() if policy.trained_on)])


def far_fields(trained: Training, scenario: Scenario) -> list[str]:
    """The fields in which `scenario` is over 1.5 times, or 3 dB of a link's gain, from the training's."""
    if trained.family is not None:
        return Family.of(scenario.num_devices, scenario.num_elements, trained.family).far_fields(scenario)
    old, far = trained.scenario, []
    for name in differences(old, scenario):
        before, after = getattr(old, name), getattr(scenario, name)
        if "position" in name or "exponent" in name or name == "reference_gain":
            first, second = (
                np.array([np.sort(part.reshape(2, -1))[:, [0, -1]] for part in link_scales(s)]) ** 2
                for s in (old, scenario)
            )
            near = old.num_devices == scenario.num_devices and _within(first, second, 2)
        elif FIELDS[name].metadata["kind"] == "choice" or None in (before, after):
            near = False
        else:
            near = _within(
                np.percentile(before, (0, 50, 100)),
                np.percentile(after, (0, 50, 100)),
                8 if name == "num_elements" else 1.5,
            )
        far += [] if near else [name]
    return far


def _within(first: Array, second: Array, factor: float) -> bool:
    return bool(np.all((first <= factor * second) & (second <= factor * first)))


def check_provenance(policies: Mapping[str, Policy], draws: Draws, goal: Goal) -> None:
    if left_out := draws.description.get("left_out"):
        note(f"note: leaving out {left_out} draws that an agent was trained or validated on")
    for name, policy in policies.items():
        if (trained := policy.trained_on) is None or policy.solved_allocation:
            continue
        if far := far_fields(trained, draws.source.scenario):
            warn(f"{name} may be out of its depth: {', '.join(far)} is far from what it was trained on")
        elif trained.family is None and (fields := differences(trained.scenario, draws.source.scenario)):
            note(f"note: {name} was trained with another {', '.join(fields)}")
        if trained.goal != goal:
            note(f"note: {name} was trained for another objective ({trained.goal.objective})")
        if trained.channels and not draws.own_channels:
            warn(f"{name} is scored on the scenario's fading, but was trained on {trained.channels}: give that again")
