"""The env that a scenario or a baseline asks for, where the user names none."""

import os
from collections.abc import Iterable, Mapping

from baselines.envs.making import DEFAULT_ID, DefaultId
from baselines.scoring.methods.baseline import Baseline
from rismec_env import Scenario
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.files.scenario_file import reading_fields
from rismec_env.scenario import FIELDS, ScenarioLike, as_scenario, differences, field_name


def fields_set_by(scenario: ScenarioLike) -> set[str]:
    """Those that differ from their defaults, and those that a file names, unless it names every field."""
    changed = set(differences(as_scenario(scenario), Scenario()))
    named: set[str] = set()
    if isinstance(scenario, Mapping):
        named = set(map(field_name, scenario))
    elif isinstance(scenario, str | os.PathLike):
        with reading_fields(scenario) as fields:
            named = set(map(field_name, fields))
    return changed if named >= set(FIELDS) else changed | named


def implied_env(fields: Iterable[str], baselines: Iterable[Baseline]) -> DefaultId:
    """An id with the episodes that one of the `baselines` is made for, or else that one of the `fields` belongs to."""
    for baseline in baselines:
        if baseline.episode is not None:
            return DefaultId(EPISODE_KINDS[baseline.episode].env_id)
    given = set(fields)
    implied = (kind.env_id for kind in EPISODE_KINDS.values() if given.intersection(kind.own_fields))
    return DefaultId(next(implied, DEFAULT_ID))
