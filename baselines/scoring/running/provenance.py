"""What a policy was trained on, and telling the user where it is scored on something else."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from baselines.goals import Goal
from baselines.scoring.running.draws import Draws
from rismec_env import Channels
from rismec_env.arrays import Array
from rismec_env.errors import note, warn
from rismec_env.family import Family
from rismec_env.propagation.path_loss import link_scales
from rismec_env.propagation.sources import fingerprints
from rismec_env.scenario import FIELDS, Scenario, differences, value_of

# Factors from the training's values past which agents were seen to lose much. They carry over to other N far better.
NEAR = 1.5
NEAR_GAIN = 2
NEAR_ELEMENTS = 8


class Training(NamedTuple):
    """What a trained policy knows of its own training, as its attribute `trained_on`."""

    env: str
    scenario: Scenario
    goal: Goal
    seen: Array  # fingerprints of the draws of a fixed set that it was trained or validated on
    channels: str | None  # how to ask for its channels, if they were not the scenario's fading
    family: dict[str, Any] | None = None  # the changes to the ranges, if it trained on a family and not on `scenario`
    algorithm: str = ""
    network: str = ""
    network_options: Mapping[str, object] | None = None  # its further arguments, such as layer sizes
    training_env: str = ""  # the one that it learned on, which `env` may be a translation of
    steps: int = 0  # those that it took
    budget: int = 0  # those that were asked for, before they were rounded up to whole updates
    reward: str | None = None  # a user's
    init: str | None = None  # the agent whose weights it started from
    companions: tuple[str, ...] = ()  # baselines that its score should be read beside
    scenarios: tuple[Scenario, ...] = ()  # all that it trained on, if its env played several in turn
    trained_pool: Channels | None = None  # the fixed draws of a model's env: scoring warns of them, and keeps them
    hyperparameters: Mapping[str, object] | None = None  # those that bear on its training, as JSON can hold them
    planned_steps: int = 0  # those that it was to take: more than `steps` if it was interrupted
    warnings: tuple[str, ...] = ()  # to be given again wherever it is scored
    family_class: type[Family] = Family


def far_fields(trained: Training, scenario: Scenario) -> list[str]:
    """The fields in which `scenario` is far from the training's."""
    if trained.family is not None:
        family = trained.family_class.of(scenario.num_devices, scenario.num_elements, trained.family)
        return family.far_fields(scenario)
    return [name for name in differences(trained.scenario, scenario) if not _is_near(name, trained.scenario, scenario)]


def _is_near(name: str, old: Scenario, new: Scenario) -> bool:
    before = value_of(old, name)
    after = value_of(new, name)
    if name in FIELDS and ("position" in name or "exponent" in name or name == "reference_gain"):
        return old.num_devices == new.num_devices and _within(_extreme_gains(old), _extreme_gains(new), NEAR_GAIN)
    if any(np.asarray(value).dtype.kind not in "fi" or not np.size(value) for value in (before, after)):
        return False
    factor = NEAR_ELEMENTS if name == "num_elements" else NEAR
    return _within(np.percentile(before, (0, 50, 100)), np.percentile(after, (0, 50, 100)), factor)


def _extreme_gains(scenario: Scenario) -> Array:
    """The weakest and the strongest device's mean gain, for each kind of link."""
    return np.array([np.sort(part.reshape(2, -1))[:, [0, -1]] for part in link_scales(scenario)]) ** 2


def _within(first: Array, second: Array, factor: float) -> bool:
    return bool(np.all((first <= factor * second) & (second <= factor * first)))


def warn_of_trainings(trainings: Mapping[str, Training]) -> None:
    """Say what holds of these runs wherever they are scored."""
    for name, trained in trainings.items():
        if trained.steps < trained.planned_steps:
            warn(f"{name} was interrupted, and has had {trained.steps:,} of its {trained.planned_steps:,} steps")
        for message in trained.warnings:
            warn(f"{name}: {message}")


def check_provenance(trainings: Mapping[str, Training], draws: Draws, goal: Goal, has_reward: bool) -> list[str]:
    """Warn where the draws may mislead about a run. Lesser differences from its training are noted, and returned."""
    warn_of_trainings(trainings)
    notes = []
    if left_out := draws.description.get("left_out"):
        notes.append(f"leaving out {left_out} draws that an agent was trained or validated on")
    for name, trained in trainings.items():
        if trained.scenarios:
            nearest = min(trained.scenarios, key=lambda one: len(differences(one, draws.source.scenario)))
            trained = trained._replace(scenario=nearest)
        if far := far_fields(trained, draws.source.scenario):
            verb = "is" if len(far) == 1 else "are"
            warn(f"{name} may be out of its depth: {', '.join(far)} {verb} far from what it was trained on")
        elif trained.family is None and (fields := differences(trained.scenario, draws.source.scenario)):
            notes.append(f"{name} was trained with another {', '.join(fields)}")
        if trained.goal != goal:
            notes.append(f"{name} was trained for another objective ({trained.goal.objective})")
        if trained.reward and not has_reward:
            notes.append(f"{name} was trained on another reward than the score's: --reward {trained.reward} adds that")
        if trained.trained_pool is not None and draws.includes(fingerprints(trained.trained_pool)):
            warn(f'{name} is scored on draws that it was trained on: use split="test"')
        if trained.channels and not draws.own_channels:
            warn(f"{name} is scored on the scenario's fading, but was trained on {trained.channels}: give that again")
    for text in notes:
        note(f"note: {text}")
    return notes
