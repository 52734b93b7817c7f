"""The results of an evaluation: statistics, tables and files."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from baselines.goals import Goal
from baselines.models.methods import MULTISTART_VERSION
from baselines.scoring.methods import ALGORITHM2, BASELINES
from baselines.scoring.metrics import REWARD, Metric, Metrics, metrics_for, stored_kind
from baselines.scoring.reports.folders import (
    Json,
    keep_scenario,
    library_versions,
    new_results,
    read_record,
)
from baselines.scoring.reports.tables import (
    Cells,
    RunEntry,
    comparison_notes,
    footnotes,
    formatted,
    listed,
    reward_note,
    run_entry,
    run_tables,
    shown_duration,
)
from baselines.scoring.running.policies import REFINED
from baselines.scoring.running.provenance import Training
from baselines.scoring.running.results import Results
from baselines.scoring.statistics import (
    Estimate,
    Row,
    comparisons,
    group_row,
    mean_interval,
    ratio_interval,
    share_of_group,
)
from baselines.solvers.oracle import ORACLE_VERSION
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import join
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.files.atomic import write_text
from rismec_env.files.decision_file import save_decisions
from rismec_env.files.text import write_csv
from rismec_env.matplotlib_setup import plot_files
from rismec_env.models import model_name
from rismec_env.scenario import scenario_fields
from rismec_env.user_code import Sources, copy_modules

FORMAT_VERSION = 1
COLUMNS = ("draw", "method", "feasible", "energy_efficiency", "bits", "energy", "seconds")
SUMMARY = "summary.json"
CODE_FOLDER = "evaluate-code"
RESULT_FILES = (
    *("draws.csv", SUMMARY, "table.md", "table.tex", CODE_FOLDER),
    *plot_files("distribution", "comparison", "learning_curves"),
    *("decisions.csv", "decisions.mat", "decisions.npz"),
)
MOST_ERRORS_KEPT = 5
_ROWS_AT_ONCE = 10_000
# Smaller leads over the reference are within its solver's accuracy.
LEAD_IN_MEAN = 0.001
LEAD_ON_A_DRAW = 0.01
SCORE = Metric("score", "score (%)", "score (%)", 0.01, 1)
RATIO = Metric("ratio_to_algorithm2", "vs Algorithm 2", "ratio to Algorithm 2")


@dataclass
class Report:
    """`methods[name]` holds a method's statistics, and `results[name]` its arrays of shape (draws, frames).

    A group of seeds has one entry in `methods`, and one in `results` for each member. `warnings` holds every warning
    that was given while the methods were scored.
    """

    scenario: Scenario
    goal: Goal
    reference: str
    results: dict[str, Results]
    draw_numbers: Array | None
    draws: Json
    settings: Json
    group_of: dict[str, str] = field(default_factory=dict)
    upper_bound: Array | None = None  # each draw's, if they were certified
    untrained: dict[str, Results] = field(default_factory=dict)  # of the agents, before their training
    trainings: dict[str, Training] = field(default_factory=dict)
    reward: str | None = None  # the name of the user's reward, if one was measured
    passed_bounds: dict[str, int] = field(default_factory=dict)  # draws on which a method passed a proven bound
    episode: str = ONE_FRAME.name  # the kind of episode
    notes: list[str] = field(default_factory=list)  # on how the draws differ from the runs' training
    warnings: list[str] = field(default_factory=list)
    command: str | None = None  # the command line, if there was one
    unaware: list[str] = field(default_factory=list)  # the methods that do not know the scenario's model
    sources: Sources = field(default_factory=dict, repr=False)  # the user's modules
    # The files that `save_decisions` wrote. They are this report's own, so `save` must not set them aside as earlier.
    _saved_decisions: set[Path] = field(default_factory=set, init=False, repr=False, compare=False)

    @cached_property
    def metrics(self) -> Metrics:
        return metrics_for(self.episode, self.goal.objective, self.reference)

    @cached_property
    def methods(self) -> dict[str, Row]:
        """SI units. Each `_ci` is the half-width of a 95% interval over draws; None means that there is no value."""
        methods = {}
        for name, results in self.results.items():
            group = self.group_of.get(name)
            if group is None:
                methods[name] = self._row(results, self.untrained.get(name))
            elif group not in methods:
                methods[group] = self._group_row(self._seeds_of(group))
        if methods[self.reference]["score_ci"]:  # a group's seeds vary, but its ratio to itself does not
            methods[self.reference]["score_ci"] = 0.0
        return methods

    def _seeds_of(self, group: str) -> list[str]:
        return [name for name in self.results if self.group_of.get(name) == group]

    @cached_property
    def reference_results(self) -> Results:
        """Of a group of seeds, their mean."""
        seeds = [self.results[name] for name in self._seeds_of(self.reference)]
        return Results.mean(seeds) if seeds else self.results[self.reference]

    def _score(self, results: Results | None) -> Estimate:
        over_draws = self._share(results, self.reference_results)
        seeds = self._seeds_of(self.reference)
        return share_of_group(over_draws, [self._share(results, self.results[name])[0] for name in seeds])

    def _row(self, results: Results, untrained: Results | None) -> Row:
        values = results.value.mean(1)
        estimates = self.metrics.estimates(results) | {
            "score": self._score(results),
            "untrained_score": self._score(untrained),
            "ratio_to_algorithm2": self._share(results, self.results[self.algorithm2] if self.algorithm2 else None),
        }
        if self.upper_bound is not None:
            estimates["guaranteed_share"] = ratio_interval(values, self.upper_bound, results.value.shape[1])
        if self.reward is not None:
            estimates["reward"] = mean_interval(results.reward.mean(1))
            estimates["untrained_reward"] = mean_interval(untrained.reward.mean(1)) if untrained else (None, None)
        row: Row = {}
        for key, (mean, half_width) in estimates.items():
            row |= {key: mean, f"{key}_ci": half_width}
        return row | {
            "seconds": mean_interval(results.seconds.mean(1))[0],
            "batched": results.batched,
            "failures": int(np.isnan(values).sum()),
            "errors": results.errors[:MOST_ERRORS_KEPT],
        }

    def _share(self, results: Results | None, whole: Results | None) -> Estimate:
        return (None, None) if results is None or whole is None else self.metrics.share(results, whole)

    def _group_row(self, seeds: Sequence[str]) -> Row:
        untrained = [self.untrained[name] for name in seeds if name in self.untrained]
        pooled_untrained = Results.mean(untrained) if len(untrained) == len(seeds) else None
        pooled = self._row(Results.mean([self.results[name] for name in seeds]), pooled_untrained)
        rows = {name: self._row(self.results[name], self.untrained.get(name)) for name in seeds}
        for key in self.metrics.seed_means:
            if None not in (values := [row[key] for row in rows.values()]):
                pooled[key] = float(np.mean(values))
        return group_row(pooled, rows)

    @cached_property
    def runs(self) -> dict[str, RunEntry]:
        """How each trained method was trained. A group is described by its first seed."""
        runs: dict[str, RunEntry] = {}
        for name, training in self.trainings.items():
            runs.setdefault(self.group_of.get(name, name), run_entry(training))
        return runs

    @property
    def algorithm2(self) -> str | None:
        """The method behind `ratio_to_algorithm2`."""
        return next((name for name in ALGORITHM2 if name in self.results), None)

    @cached_property
    def passed_reference(self) -> dict[str, int]:
        """For each method that passes the reference, the number of draws on which it does.

        Where the reference is not the best method known, only a lead in the mean counts.
        """
        reference = self.reference_results
        passed = {}
        for name, results in self.results.items():
            if self.group_of.get(name) == self.reference:
                continue
            leads_in_mean = (self.metrics.share(results, reference)[0] or 0.0) > 1 + LEAD_IN_MEAN
            lead = LEAD_IN_MEAN if leads_in_mean or self.metrics.reference.is_search else LEAD_ON_A_DRAW
            count = int(np.sum(results.value.mean(1) > (1 + lead) * reference.value.mean(1)))
            if count and (leads_in_mean or self.metrics.reference.best_known):
                passed[name] = count
        return passed

    def bound_alarm(self) -> str:
        methods = ", ".join(f"{name} on {count} draws" for name, count in self.passed_bounds.items())
        return (
            f"ERROR: a feasible decision passes the oracle's upper bound, or serves a proven outage ({methods}). "
            "The bound must be wrong: do not publish it, and please report this with the scenario and the draws."
        )

    def _all_notes(self) -> list[str]:
        reference = self.metrics.reference
        model = model_name(self.scenario.model)
        notes = [*self.notes, *comparison_notes(self.runs)]
        if reference.is_search:
            notes.append(
                f"100% is the best that {self.reference} found for the model {model}, which may not be the optimum."
            )
        if self.unaware:
            notes.append(f"{listed(self.unaware)}: unaware of the model {model}, but scored under it.")
        if self.reward:
            notes.append(reward_note(self.reward, self.metrics))
        if self.passed_reference and not reference.best_known:
            notes.append(f"{reference.title} is no bound here, and is passed by {listed(self.passed_reference)}.")
        unrefined = {name: row for name, row in self.methods.items() if not name.endswith(REFINED)}
        if worse := [name for name, row in unrefined.items() if _is_worse_than_untrained(row)]:
            notes.append(f"training lowered the score of {listed(worse)}.")
        timed = {name: row["batched"] for name, row in self.methods.items() if row["seconds"] is not None}
        if len(set(timed.values())) > 1:
            single = listed(name for name, batched in timed.items() if not batched)
            notes.append(
                f"the time of {single} is that of one call for each decision. The others share a call among many "
                "draws, which is far cheaper, so these times cannot be compared."
            )
        return notes

    def summary(self) -> Json:
        """The content of summary.json."""
        count, frames = self.reference_results.value.shape
        return {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "warnings": self.warnings,
            "notes": self._all_notes(),
            "episode": self.episode,
            "objective": self.goal.objective,
            "alpha": self.goal.alpha,
            "reference": self.reference,
            "oracle_version": self.oracle_version,
            **({"multistart_version": MULTISTART_VERSION} if self.metrics.reference.is_search else {}),
            "reward": self.reward,
            "algorithm2": self.algorithm2,
            "draws": self.draws | {"count": count, "frames": frames},
            "methods": self.methods,
            "runs": self.runs,
            "unaware": self.unaware,
            "passed_reference": self.passed_reference,
            "passed_bounds": self.passed_bounds,
            "comparisons": comparisons(self.methods),
            "reward_comparisons": comparisons(self.methods, "seed_rewards"),
            "settings": self.settings,
            **({} if self.upper_bound is None else {"certificate": self._certificate(self.upper_bound)}),
            "scenario": scenario_fields(self.scenario),
            "versions": library_versions(),
        }

    @property
    def oracle_version(self) -> int | None:
        """None if a user has put a baseline of their own in `BASELINES` under the reference's name."""
        return None if self.reference in BASELINES and not BASELINES[self.reference].identity else ORACLE_VERSION

    def _certificate(self, bounds: Array) -> dict[str, float | None]:
        """How far the bounds lie above the reference's values."""
        values = self.reference_results.value[:, 0]
        gaps = bounds[values > 0] / values[values > 0] - 1
        gaps = gaps[np.isfinite(gaps)]
        return {
            "mean_gap": float(gaps.mean()) if len(gaps) else None,
            "largest_gap": float(gaps.max()) if len(gaps) else None,
            "outages": int((values == 0).sum()),
            "proven_outages": int((bounds == 0).sum()),
        }

    def certificate_remark(self) -> str | None:
        """What the column of guaranteed shares means, if there is one."""
        if self.upper_bound is None:
            return None
        found = self._certificate(self.upper_bound)
        proof = self.settings["certificate"]["proof"]
        text = f"Guaranteed: the least share of the true optimum on these draws ({proof})."
        if found["mean_gap"] is not None:
            gaps = f"{found['mean_gap']:.2%} above {self.metrics.reference.title} on average"
            text += f"\nThe bound is {gaps}, and {found['largest_gap']:.2%} at most."
        if found["outages"]:
            text += f" Outages proven: {found['proven_outages']} of {found['outages']}."
        return text

    def heading(self) -> str:
        """What the methods played, and how to read the table."""
        played = self.metrics.counted(*self.reference_results.value.shape)
        return f"{played} from {self.draws['source']}. {self.metrics.legend}; ± is a 95% interval."

    def table(self, style: str = "text") -> str:
        """The methods, the groups of seeds, the runs, and the notes and warnings, as "text", "markdown" or "latex"."""
        tables = (self._methods_table(), self._groups_table(), self._pairs_table())
        parts = [formatted(table, style) for table in tables if len(table) > 1]
        return "\n\n".join([*parts, *run_tables(self.runs, style), *footnotes(self._all_notes(), self.warnings, style)])

    def __str__(self) -> str:
        return self.table()

    def _methods_table(self) -> Cells:
        rows = self.methods
        any_untrained = any(row["untrained_score"] is not None for row in rows.values())
        columns: dict[str, Callable[[Row], str]] = {
            self.metrics.value.header: partial(_with_interval, self.metrics.value),
            SCORE.header: partial(_with_interval, SCORE),
        }
        if any_untrained:
            columns["untrained (%)"] = partial(_before_training, SCORE)
        if self.reward:
            columns[REWARD.header] = partial(_with_interval, REWARD)
        if self.reward and any_untrained:
            columns["untrained reward"] = partial(_before_training, REWARD)
        if self.upper_bound is not None:
            columns["guaranteed (%)"] = lambda row: _rounded_down(row["guaranteed_share"])
        if self.algorithm2:
            columns[f"vs {self.algorithm2}"] = partial(_plain, RATIO)
        columns |= {
            metric.header: partial(_plain, metric) for metric in (*self.metrics.minimised, *self.metrics.columns)
        }
        columns["time per decision"] = lambda row: shown_duration(row["seconds"])
        if any(row["failures"] for row in rows.values()):
            columns["FAILED"] = lambda row: str(row["failures"])
        return [
            ["method", *columns],
            *([self._shown_name(name), *(cell(row) for cell in columns.values())] for name, row in rows.items()),
        ]

    def _shown_name(self, method: str) -> str:
        return f"{method} (unaware)" if method in self.unaware else method

    def _groups_table(self) -> Cells:
        table = [["group", "seeds", "interquartile mean (%)", "lowest (%)", "highest (%)"]]
        for name, row in self.methods.items():
            if row.get("iqm") is not None:
                ends = (f"{100 * end(row['seeds'].values()):.1f}" for end in (min, max))
                table.append([name, str(len(row["seeds"])), _with_interval(SCORE._replace(key="iqm"), row), *ends])
        return table

    def _pairs_table(self) -> Cells:
        table = [["a run of", "probability", "p-value"]]
        measures = {"seeds": " in score" if self.reward else "", "seed_rewards": " in reward"}
        for key, measure in measures.items():
            for pair in comparisons(self.methods, key):
                claim = f"{pair['first']} beats {pair['second']}{measure}"
                table.append([claim, f"{pair['probability']:.2f}", f"{pair['p_value']:.2g}"])
        return table

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write draws.csv, summary.json, table.md, table.tex, scenario.toml and the user's modules.

        Earlier results there move to a subfolder.
        """
        folder = Path(folder)
        header = [*COLUMNS, *self._further_columns(next(iter(self.results.values())))]
        replaced = [name for name in RESULT_FILES if (folder / name).resolve() not in self._saved_decisions]
        with new_results(folder, replaced, SUMMARY, self.summary()):
            write_csv(folder / "draws.csv", header, (row for name in self.results for row in self._draw_rows(name)))
            write_text(folder / "table.md", self.table("markdown") + "\n")
            write_text(folder / "table.tex", self.table("latex") + "\n")
            keep_scenario(folder, SUMMARY, self.scenario)
            copy_modules(folder / CODE_FOLDER, self.sources)

    def save_decisions(self, path: str | os.PathLike[str]) -> None:
        """Write every method's decisions to a `.mat`, `.npz` or `.csv` file. They must have been kept."""
        if not all(results.decisions for results in self.results.values()):
            raise InputError("the decisions were not kept: score with keep_decisions=True")
        decisions = {name: join(results.decisions) for name, results in self.results.items()}
        status = np.array([results.feasible.ravel() for results in self.results.values()])
        numbers = np.arange(status.shape[1]) if self.draw_numbers is None else self.draw_numbers
        save_decisions(path, decisions, numbers, status, self.draws.get("seed", 0))
        self._saved_decisions.add(Path(path).resolve())

    def _further_columns(self, results: Results) -> dict[str, Array]:
        """Those of draws.csv that only some evaluations have."""
        further = {}
        if self.metrics.objective.column not in COLUMNS:
            further[self.metrics.objective.column] = results.value
        if self.upper_bound is not None:
            further["upper_bound"] = self.upper_bound
        if self.reward is not None:
            further["reward"] = results.reward
        return further | self.metrics.draw_columns(results, self.scenario)

    def _draw_rows(self, name: str) -> Iterator[tuple[object, ...]]:
        results = self.results[name]
        columns = [results.feasible, results.energy_efficiency, results.bits, results.energy, results.seconds]
        columns += self._further_columns(results).values()
        numbers = range(results.value.size) if self.draw_numbers is None else self.draw_numbers.tolist()
        for number, feasible, *values in zip(numbers, *map(_entries, columns), strict=True):
            yield number, name, "failed" if math.isnan(feasible) else int(feasible), *values


def _entries(column: Array) -> Iterator[float]:
    """As Python's numbers. A list of them all would take several times the results' memory."""
    for start in range(0, column.size, _ROWS_AT_ONCE):
        yield from column.flat[start : start + _ROWS_AT_ONCE].tolist()


def _is_worse_than_untrained(row: Row) -> bool:
    """A run may give up score for the user's reward, so that must have fallen too."""
    keys = [key for key in ("score", "reward") if None not in (row.get(key), row.get(f"untrained_{key}"))]
    return bool(keys) and all(row[key] < row[f"untrained_{key}"] for key in keys)


def _plain(metric: Metric, row: Row) -> str:
    return _number(metric, row[metric.key], None)


def _with_interval(metric: Metric, row: Row) -> str:
    return _number(metric, row[metric.key], row[f"{metric.key}_ci"])


def _before_training(metric: Metric, row: Row) -> str:
    """Empty for a method that does not learn."""
    value = row[f"untrained_{metric.key}"]
    return "" if value is None else _number(metric, value, None)


def _number(metric: Metric, value: float | None, half_width: float | None) -> str:
    if value is None:
        return "n/a"
    value /= metric.unit
    # A quantity far from its unit would otherwise print as 0, or with needless digits.
    far_from_unit = 0 < abs(value) < 0.1 or abs(value) >= 1e5
    form = ".3g" if metric.any_size and far_from_unit else f".{metric.digits}f"
    return f"{value:{form}}" if half_width is None else f"{value:{form}} ± {half_width / metric.unit:{form}}"


def _rounded_down(share: float | None) -> str:
    """A guarantee must not gain from rounding."""
    return "n/a" if share is None else f"{math.floor(1000 * share) / 10:.1f}"


def load_summary(path: str | os.PathLike[str]) -> Json:
    """Read a summary.json, or the one in a folder of results."""
    return read_record(Path(path) / SUMMARY if Path(path).is_dir() else Path(path), FORMAT_VERSION)


def metrics_of(summary: Json) -> Metrics:
    reference = summary["reference"]
    episode = stored_kind(summary, summary["methods"][reference], summary["draws"]["frames"])
    return metrics_for(episode, summary["objective"], reference)
