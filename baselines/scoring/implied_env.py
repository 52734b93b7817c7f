"""The env that a scenario or a baseline asks for, where the user names none."""

import os
from collections.abc import Iterable, Mapping

from baselines.scoring.methods.baseline import Baseline
from rismec_env import Scenario
from rismec_env.envs import model_env
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.specs import DEFAULT_ID, DefaultId
from rismec_env.errors import warn
from rismec_env.files.scenario_file import reading_fields
from rismec_env.scenario import FIELDS, ScenarioLike, as_scenario, differences, field_name, model_in


def fields_set_by(scenario: ScenarioLike) -> set[str]:
    """Those that differ from their defaults, and those that a file names, unless it names every field."""
    changed = set(differences(as_scenario(scenario), Scenario()))
    named: set[str] = set()
    if isinstance(scenario, Mapping):
        named = {field_name(key, model_in(scenario)) for key in scenario}
    elif isinstance(scenario, str | os.PathLike):
        with reading_fields(scenario) as fields:
            named = {field_name(key, model_in(fields)) for key in fields}
    return changed if named >= FIELDS.keys() - {"model"} else changed | named


def implied_env(fields: Iterable[str], baselines: Iterable[Baseline]) -> DefaultId:
    """An id with the episodes that one of the `baselines` is made for, or else that one of the `fields` belongs to.

    A scenario that names a model gets the id that plays any.
    """
    for baseline in baselines:
        if baseline.episode is not None:
            return DefaultId(EPISODE_KINDS[baseline.episode].env_id)
    given = set(fields)
    implied = (kind.env_id for kind in EPISODE_KINDS.values() if given.intersection(kind.own_fields))
    return DefaultId(next(implied, model_env.ID if "model" in given else DEFAULT_ID))


def warn_of_unused_frames(scenario: Scenario, kind: EpisodeKind) -> None:
    """For an env that the user did not name. `Scenario.load("queues")` differs from the default in nothing else."""
    if not kind.sequential and scenario.num_frames != Scenario().num_frames:
        ids = " or ".join(f'env="{other.env_id}"' for other in EPISODE_KINDS.values() if other.sequential)
        warn(
            f"the scenario has num_frames = {scenario.num_frames}, but single frames are played, as env= is not given: "
            f'give {ids} for episodes, or env="{kind.env_id}" to go on so'
        )
