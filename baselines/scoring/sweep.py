"""One or two scenario fields, or baselines' settings, over lists of values, and the report of that."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from baselines.scoring.methods.settings import split_setting
from baselines.scoring.reports.folders import SCENARIO_FILE, Json, keep_scenario, library_versions, new_results
from baselines.scoring.reports.report import Report
from baselines.scoring.reports.tables import escaped
from baselines.scoring.running.draws import NONE_SEEN, Draws, select_draws
from rismec_env import Channels, InputError, Model, Scenario
from rismec_env.arrays import Array
from rismec_env.files.atomic import write_text
from rismec_env.files.text import write_csv
from rismec_env.matplotlib_setup import plot_files
from rismec_env.propagation.sources import ChannelsLike, ChannelSource
from rismec_env.scenario import FIELDS, default_initial_energy, field_name, in_space, rules_of, value_of, with_fields
from rismec_env.sizes import MAX_DEVICES, require_count
from rismec_env.user_code import copy_modules

FORMAT_VERSION = 1
RECORD = "sweep.json"
CODE_FOLDER = "sweep-code"
SWEEP_FILES = ("sweep.csv", RECORD, "sweep.md", SCENARIO_FILE, CODE_FOLDER, *plot_files("sweep", "energy_delay"))
_COLUMNS = (
    *("energy_efficiency", "energy_efficiency_ci", "value", "value_ci", "score", "score_ci"),
    *("outage_rate", "outage_rate_ci", "seconds", "failures"),
)
# These follow format_version, so that the other columns keep their places.
_LATER_COLUMNS = ("untrained_score", "untrained_score_ci", "reward", "reward_ci")
MAX_VALUES = 1000
MAX_SECOND_VALUES = 12
DEVICES = "num_devices"
# Multiples of irrational steps fill a box evenly. These are 1/p and 1/p² for the plastic number p, and √2 − 1.
_KRONECKER_STEPS = (0.7548777, 0.5698403, 0.4142136)
# These fields shape the channels, so they do nothing to channels that come from a file.
_CHANNEL_FIELDS = (
    "position",
    "exponent",
    "rician",
    "num_elements",
    "antennas",
    "reference_gain",
    "ris_rows",
    "blocked",
    DEVICES,
)


def is_setting(name: str) -> bool:
    """Whether it is a baseline's, as in lyapunov.penalty_weight, and no field of the scenario."""
    return "." in name


def swept_name(text: str, model: Model | type[Model]) -> str:
    if is_setting(text):
        return text
    return DEVICES if text.lower().replace("-", "_") == DEVICES else field_name(text, model)


def with_devices(scenario: Scenario, count: object) -> Scenario:
    """The first `count` devices. Further ones spread over the box around them, and repeat their values in turn."""
    count = require_count(DEVICES, int(str(count)) if str(count).isdecimal() else count, most=MAX_DEVICES)
    places = list(scenario.device_positions)
    corners = np.array([in_space(place) for place in places])
    shares = (0.5 + np.arange(1, count + 1)[:, None] * np.array(_KRONECKER_STEPS)) % 1
    further = (corners.min(0) + shares * np.ptp(corners, axis=0))[:, : max(map(len, places))]
    own = (name for name, field in FIELDS.items() if field.metadata["kind"] == "device")
    changes = {name: np.resize(value, count).tolist() for name in own if np.ndim(value := getattr(scenario, name))}
    if scenario.initial_energy == default_initial_energy(scenario.num_devices):
        del changes["initial_energy"]
    return with_fields(scenario, changes | {"device_positions": [*places, *further.tolist()][:count]})


class Point(NamedTuple):
    scenario: Scenario
    settings: dict[str, object]  # as {"lyapunov.penalty_weight": 1e14}


def swept_points(scenario: Scenario, values: Mapping[str, Sequence[object]], channels: ChannelsLike) -> list[Point]:
    """Every combination. All are built first, so that a bad value is refused before any work is done."""
    require_count("the number of values", math.prod(map(len, values.values())), most=MAX_VALUES)
    for name in list(values)[1:]:
        require_count(f"the number of values of {name}", len(values[name]), most=MAX_SECOND_VALUES)
    for name in values:
        if (
            isinstance(channels, Channels)
            and name in (*FIELDS, DEVICES)
            and any(part in name for part in _CHANNEL_FIELDS)
        ):
            raise InputError(f"{name} shapes the channels, so it cannot be swept over a channel file")
    if values.keys() == {DEVICES, "device_positions"}:
        raise InputError(f"device_positions sets {DEVICES}, so the two cannot be swept together")
    points = []
    for combination in itertools.product(*values.values()):
        fields = dict(zip(values, combination, strict=True))
        settings = {name: fields.pop(name) for name in values if is_setting(name)}
        sized = with_devices(scenario, fields.pop(DEVICES)) if DEVICES in fields else scenario
        points.append(Point(with_fields(sized, fields), settings))
    return points


def shared_draws(
    scenario: Scenario,
    most_elements: int,
    channels: ChannelsLike,
    count: int | None,
    seed: int,
    split: str = "all",
    seen: Array = NONE_SEEN,
) -> Draws:
    """Draws with the same fading at every value of a sweep. A smaller RIS is the first part of the largest."""
    draws = select_draws(scenario, channels, count, seed, split, seen=seen)
    if channels is None and scenario.num_elements < most_elements:
        draws.larger = ChannelSource(with_fields(scenario, {"num_elements": most_elements}))
    return draws


@dataclass
class SweepReport:
    scenario: Scenario  # the one whose fields were swept
    typed: Mapping[str, Sequence[str]]  # each field's values, as the user wrote them
    reports: Sequence[Report]  # one for each combination of those
    warnings: list[str]  # every point's, and those that are about the whole sweep
    command: str

    def _points(self) -> list[tuple[dict[str, str], Report]]:
        points = (dict(zip(self.typed, texts, strict=True)) for texts in itertools.product(*self.typed.values()))
        return list(zip(points, self.reports, strict=True))

    def _cell(self, report: Report, field: str) -> float | str:
        if is_setting(field):
            baseline, setting = split_setting(field)
            value = report.settings[baseline][setting]
        else:
            value = report.scenario.num_devices if field == DEVICES else value_of(report.scenario, field)
        return value if type(value) in (int, float) else json.dumps(value)

    def table(self, style: str = "text") -> str:
        """Each point's, under its values."""
        parts = []
        for point, report in self._points():
            parts += [escaped(", ".join(f"{field} = {text}" for field, text in point.items()), style)]
            parts += [report.table(style)]
        return "\n\n".join(parts)

    def summary(self) -> Json:
        """The content of sweep.json. It keeps each value as it was typed, and its unit, for the plot's axis."""
        points = self._points()
        typed = {field: {str(self._cell(report, field)): at[field] for at, report in points} for field in self.typed}
        rules = rules_of(self.scenario)
        kept = (
            "reference",
            "passed_reference",
            "warnings",
            "notes",
            "runs",
            "draws",
            "settings",
            "unaware",
            "multistart_version",
        )
        summaries = ((at, report.summary()) for at, report in points)
        return {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "warnings": self.warnings,
            "episode": self.reports[0].episode,
            "typed": typed,
            "units": {field: rules[field]["unit"] for field in self.typed if field in rules},
            "oracle_version": self.reports[0].oracle_version,
            "points": [
                {"values": at} | {key: summary[key] for key in kept if key in summary} for at, summary in summaries
            ],
            "versions": library_versions(),
        }

    def save(self, folder: Path) -> None:
        metrics = self.reports[0].metrics
        minimised = (key for metric in metrics.minimised for key in (metric.key, f"{metric.key}_ci"))
        later = (*_LATER_COLUMNS, *metrics.sweep_keys, *minimised)
        header = (*self.typed, "method", "objective", "draws", *_COLUMNS, "format_version", *later)
        rows = []
        for report in self.reports:
            cells = [self._cell(report, field) for field in self.typed]
            count = len(report.reference_results.value)
            for method, row in report.methods.items():
                statistics = [*map(row.get, _COLUMNS), FORMAT_VERSION, *map(row.get, later)]
                rows.append([*cells, method, report.goal.objective, count, *statistics])
        with new_results(folder, SWEEP_FILES, RECORD, self.summary()):
            write_csv(folder / "sweep.csv", header, rows)
            write_text(folder / "sweep.md", self.table("markdown") + "\n")
            keep_scenario(folder, RECORD, self.scenario)
            copy_modules(folder / CODE_FOLDER)
