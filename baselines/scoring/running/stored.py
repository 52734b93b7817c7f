"""Scoring decisions from a file, made by another program or saved by an earlier evaluation."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np

from baselines.goals import Goal
from baselines.scoring.methods import BASELINES
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.policies import SOLVED, Policy
from baselines.scoring.running.progress import Advance, no_progress
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk
from baselines.scoring.running.rounding import Rounding, rounding_of, values_but_for_rounding
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, Scenario
from rismec_env.decision import ALLOCATION_FIELDS, filled_in
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame
from rismec_env.errors import warn
from rismec_env.files.decision_arrays import DecisionArrays, draw_order
from rismec_env.files.decision_reader import read_decisions
from rismec_env.files.naming import naming_file
from rismec_env.files.unread import refuse_shuffled_numbering
from rismec_env.jit import Array
from rismec_env.limits import require_fits
from rismec_env.propagation.channels import without_surface

_MOST_UNWRAPPED_PHASE = 50  # radians: unwrapped phases reach a few turns, and degrees go far past that
_SAME_GAIN = 1e-4  # relative, so that a copy with five digits passes


@dataclass(frozen=True)
class Replay:
    """Stored decisions that fit the draws, with a row for each frame."""

    scenario: Scenario
    decision: Decision
    status: Array  # as stored: 1 feasible, 0 an outage or not told, NaN a solver's failure
    surface: bool
    solved: bool
    rounding: Rounding | None = None
    unrounded: dict[int, float] = field(default_factory=dict)  # by row, the value of an outage within the rounding

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        def step(episodes: Episodes) -> Answers:
            rows = chunk.places * episodes.length + episodes.frame.number
            advance(len(rows))
            return self.answers(rows, episodes.frame, chunk.goal)

        return chunk.play(step, self.surface, keep)

    def answers(self, rows: Array, frame: Frame, goal: Goal) -> Answers:
        decision = self.decision[rows]
        seen = frame if self.surface else frame._replace(channels=without_surface(frame.channels))
        if self.solved:
            decision = allocate_for(self.scenario, seen, goal, decision)
        elif self.rounding:
            values = values_but_for_rounding(self.scenario, seen, decision, goal, self.rounding)
            explained = ~np.isnan(values)
            self.unrounded.update(zip(rows[explained].tolist(), values[explained].tolist(), strict=True))
        failed = np.flatnonzero(np.isnan(self.status[rows])).tolist()
        return Answers(decision, np.full(len(rows), np.nan), dict.fromkeys(failed, "the file marks it as failed"))

    def check(self, name: str, feasible: Array, value: Array, reference_value: Array) -> None:
        """Warn of outages that are not the method's own. The arrays are (draws, frames)."""
        if self.solved:
            return
        outages = feasible.ravel() == 0
        rounded = [row for row in self.unrounded if outages[row]]
        if rounded:
            without_rounding = value.flatten()
            without_rounding[rounded] = [self.unrounded[row] for row in rounded]
            score = _score(without_rounding, reference_value)
            # Under csi_error, the true channels might have made outages of them anyway.
            count = f"up to {len(rounded)}" if self.scenario.csi_error else len(rounded)
            warn(
                f"{name}: {count} of its {outages.sum()} outages are within the rounding of the file's "
                f"{self.rounding}. Without them its score would be {score:.1%}, and not "
                f"{_score(value, reference_value):.1%}. Save all digits: in a .mat or .npz file, with MATLAB's "
                "writematrix or dlmwrite(..., 'precision', 17), or with NumPy's fmt='%.17g'"
            )
        outages[rounded] = False
        if lost := np.sum(outages & (self.status == 1)):
            warn(f"{name} was stored as feasible on {lost} draws that are now outages: is this its scenario and seed?")


def _score(value: Array, reference_value: Array) -> float:
    both = np.array([value.ravel(), reference_value.ravel()])
    own, best = both[:, np.isfinite(both).all(0)].sum(1)
    return float(own / best) if best else np.nan


@dataclass(frozen=True)
class Stored:
    """One method's arrays in a file."""

    path: Path
    method: str
    arrays: DecisionArrays

    def for_scenario(self, scenario: Scenario) -> NoReturn:
        raise InputError(f"{self.path} holds decisions for one set of draws, so it cannot decide on others")

    def replay(self, draws: Draws, kind: EpisodeKind, solved: bool) -> Replay:
        scenario = draws.source.scenario
        frames = kind.length(scenario)
        count = draws.count * frames
        surface = self.method not in BASELINES or BASELINES[self.method].surface
        with naming_file(self.path):
            fields = self._fields(scenario, count, frames, surface)
            order = self._order(draws, count)
            self._require_same_draws(draws, order)
            fields = {name: values[order] for name, values in fields.items()}
            status = fields.pop("feasible", np.zeros((count, 1)))[:, 0]
            if "beacon_power" in fields:
                fields["beacon_power"] = fields["beacon_power"][:, 0]
            unused = dict.fromkeys(ALLOCATION_FIELDS, np.zeros(())) | {"phases": np.zeros(scenario.num_elements)}
            whole = filled_in(scenario, Decision(**unused | fields), count)
        return Replay(scenario, whole, status, surface, solved, None if solved else rounding_of(fields))

    def _fields(self, scenario: Scenario, count: int, frames: int, surface: bool) -> dict[str, Array]:
        """Each with a row for each frame, in file order."""
        names = [name for name in self.arrays.fields if surface or name != "phases"]
        if "phases" not in names and scenario.num_elements and surface:
            raise InputError("it has no phases")
        widths = {"phases": scenario.num_elements, "beam": scenario.beacon_antennas, "beacon_power": 1, "feasible": 1}
        widths = dict.fromkeys(names, scenario.num_devices) | widths
        row_bytes = 8 * (scenario.num_elements + (len(ALLOCATION_FIELDS) + 1) * scenario.num_devices)
        require_fits(f"a set of {count:,} decisions", count * row_bytes)
        fields = {name: self.arrays.oriented(name, count, widths[name], frames) for name in names}
        largest = np.abs(fields.get("phases", 0)).max(initial=0)
        if largest > _MOST_UNWRAPPED_PHASE and not self.arrays.is_ours:
            raise InputError(f"phases reach {largest:.0f}, which looks like degrees: store radians, within a turn")
        if self.arrays.is_bare_table and count == scenario.num_elements > 1:
            warn(
                f"{self.path} is square, and each of its rows is read as a draw. If its columns are the draws, "
                "transpose it. A header phases_1,phases_2,... says that the rows are"
            )
        return fields

    def _order(self, draws: Draws, count: int) -> Array:
        """For each frame that is scored, its row in the file."""
        numbers = self.arrays.draw_numbers
        rows = draws.rows if draws.own_channels else None
        if numbers is None or numbers.size != count:
            refuse_shuffled_numbering({name: each for name, each in self.arrays.unread.items() if len(each) == count})
        if numbers is None:
            return np.arange(count)
        if self.arrays.is_ours and rows is not None and not np.array_equal(np.sort(numbers.ravel()), rows):
            raise InputError("it is for other draws of the channel file: give the same --split and agents")
        if numbers.size == count:
            return draw_order(numbers, rows)
        if not self.arrays.is_bare_table:  # a bare table's rows may be the elements
            warn(f"{self.path}: draw is not read, since it does not hold a number for each of the {count:,} draws")
        return np.arange(count)

    def _require_same_draws(self, draws: Draws, order: Array) -> None:
        about = self.arrays.about
        told = {name: values for name, values in about.items() if values.size and values.dtype.kind in "iufc"}
        if unread := sorted(about.keys() - told.keys()):
            warn(f"{self.path}: {' and '.join(unread)} is not read, since it holds no numbers")
        if "seed" in told and "split" not in draws.description:
            seeds = np.unique(told["seed"].real)
            if len(seeds) > 1:
                raise InputError(f"seed holds {len(seeds)} seeds, but a file is for the draws of one")
            if seeds[0] != draws.seed:
                seed = f"{seeds[0]:.0f}"
                raise InputError(
                    f"it is for the draws of seed {seed}, and not of seed {draws.seed}: give --seed {seed}"
                )
        if "g_pu" in told:
            ours = np.concatenate([np.abs(channels.g_pu) for channels, _ in draws.chunks()])
            if len(order) == len(ours):
                ours = ours[np.argsort(order)]
            _require_same_gains(np.abs(told["g_pu"]), ours)


def _require_same_gains(theirs: Array, ours: Array) -> None:
    """Magnitudes of g_pu. Ours has the draws first, and theirs may have its axes in any order."""

    def alike(first: Array, second: Array) -> bool:
        return bool(np.allclose(np.sort(first), np.sort(second), rtol=_SAME_GAIN, atol=0))

    if theirs.size != ours.size or not alike(theirs.ravel(), ours.ravel()):
        raise InputError("its g_pu is not that of these draws: write them with rismec channels --stream test")
    count = len(ours)
    by_draw = [np.moveaxis(theirs, axis, 0) for axis, length in enumerate(theirs.shape) if length == count]
    if by_draw and not any(alike(each.reshape(count, -1), ours.reshape(count, -1)) for each in by_draw):
        raise InputError("its g_pu has these draws in another order: keep their order, or store their numbers as draw")


def stored_policies(source: str | os.PathLike[str], label: str) -> dict[str, Policy]:
    """A row for each method in the file. One with no allocation gets the optimal one, and its name says so."""
    policies = {}
    for method, arrays in read_decisions(source).items():
        missing = [name for name in ALLOCATION_FIELDS if name not in arrays.fields]
        solved = len(missing) == len(ALLOCATION_FIELDS)
        if missing and not solved:
            raise InputError(f"{source} has no {', '.join(missing)}: store the whole allocation, or none of it")
        if solved and (unused := [name for name in ("execution_time", "beacon_power") if name in arrays.fields]):
            warn(f"{source} has no allocation, so one is solved, and its {' and '.join(unused)} is not read")
        name = f"{label}: {method}" if method else label
        stored = Stored(Path(source), method, arrays)
        policies[name + SOLVED if solved else name] = Policy(stored, solved_allocation=solved)
    return policies
