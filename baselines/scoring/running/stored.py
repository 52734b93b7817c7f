"""Scoring decisions from a file, made by another program or saved by an earlier evaluation."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn, cast

import numpy as np

from baselines.goals import Goal
from baselines.scoring.methods import BASELINES
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.policies import SOLVED, Policy
from baselines.scoring.running.results import Advance, Results, no_progress
from baselines.scoring.running.rollout import Chunk, Player
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, Outcome, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import ALLOCATION_FIELDS, OPTIONAL_FIELDS, filled_in
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame
from rismec_env.errors import warn
from rismec_env.files.decision_file import (
    FIELDS,
    DecisionArrays,
    StoredField,
    draw_order,
    read_decisions,
    require_storable,
)
from rismec_env.files.draw_numbers import refuse_shuffled_numbering
from rismec_env.files.members import naming_file
from rismec_env.models import model_name
from rismec_env.outcome import TOLERANCE, ModelOutcome
from rismec_env.propagation.channels import without_surface
from rismec_env.sizes import require_fits
from rismec_env.steps import variables_of

_MOST_UNWRAPPED_PHASE = 50  # radians: unwrapped phases reach a few turns, and degrees go far past that
_SAME_GAIN = 1e-4  # relative, so that a copy with five digits passes
_MOST_DIGITS = 9  # rounding to more cannot add up to the tolerance
_FEWEST_DIGITS = 3  # numbers as short as 0.25 were chosen, and not rounded
_MOST_CHOSEN = 20  # different short values of a field, as on a grid of 0.05: more come from rounding
_SAMPLE = 10_000  # values of a field that show its digits
_MOST_GROUPS = 16  # of a field's columns that are moved together, to bound the work for a large surface


def stored_fields(scenario: Scenario) -> dict[str, StoredField]:
    """What a file may hold under the scenario's model, by names in lower case."""
    fields = dict(FIELDS)
    if scenario.has_papers_model:
        return fields
    require_storable(scenario.variables)
    variables = variables_of(scenario)
    for name, variable in scenario.variables.items():
        if name != "beam":
            unit = "rad" if variables.angle[variables.spans[name]].all() else ""
            fields[name.lower()] = fields.get(name, StoredField(0, unit))._replace(size=variable.size)
    return fields


@dataclass(frozen=True)
class Replay:
    """Stored decisions that fit the draws, with a row for each frame."""

    scenario: Scenario
    decision: Decision
    status: Array  # as stored: 1 feasible, 0 an outage or not told, NaN a solver's failure
    surface: bool
    solved: bool
    rounding: "Rounding | None" = None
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
            unused = {
                name: np.zeros(one.size) for name, one in scenario.variables.items() if name not in OPTIONAL_FIELDS
            }
            whole = filled_in(scenario, Decision(**unused | fields), count)
        # Without its surface, another model plays a network with fewer variables than the file's.
        as_stored = not solved and (surface or scenario.has_papers_model)
        return Replay(scenario, whole, status, surface, solved, rounding_of(fields) if as_stored else None)

    def _fields(self, scenario: Scenario, count: int, frames: int, surface: bool) -> dict[str, Array]:
        """Each with a row for each frame, in file order."""
        names = [name for name in self.arrays.fields if surface or name != "phases"]
        if "phases" not in names and scenario.num_elements and surface:
            raise InputError("it has no phases")
        known = stored_fields(scenario)
        if not scenario.has_papers_model:
            self._require_variables(scenario)
        if foreign := [name for name in names if name not in known]:
            raise InputError(f"{foreign[0]} is no variable of the model {model_name(scenario.model)}")
        row_bytes = 8 * (variables_of(scenario).size + scenario.num_devices)
        require_fits(f"a set of {count:,} decisions", count * row_bytes)
        spelled = {name.lower(): name for name in scenario.variables}
        fields = {}
        for name in names:
            values = self.arrays.oriented(name, count, known[name].width(scenario.sizes), frames)
            largest = np.abs(values).max(initial=0)
            if known[name].unit == "rad" and largest > _MOST_UNWRAPPED_PHASE and not self.arrays.is_ours:
                raise InputError(f"{name} reach {largest:.0f}, which looks like degrees: store radians, within a turn")
            fields[spelled.get(name, name)] = values
        if self.arrays.is_bare_table and count == scenario.num_elements > 1:
            warn(
                f"{self.path} is square, and each of its rows is read as a draw. If its columns are the draws, "
                "transpose it. A header phases_1,phases_2,... says that the rows are"
            )
        return fields

    def _require_variables(self, scenario: Scenario) -> None:
        needed = [name for name, variable in scenario.variables.items() if variable.size]
        lacking = [name for name in needed if name.lower() not in self.arrays.fields]
        model = model_name(scenario.model)
        if missing := [name for name in lacking if name not in (*OPTIONAL_FIELDS, "phases")]:
            raise InputError(f"it has no {', '.join(missing)}, which the model {model} needs")
        for name in lacking:
            if name in ("execution_time", "beacon_power"):
                warn(f"{self.path} has no {name}, a variable of the model {model}, so the paper's value is used")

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


class StoredPolicy(Policy):
    """Its `function` is a `Stored`, which has decisions for one set of draws."""

    needs_its_env = False

    def player(self, scenario: Scenario, goal: Goal) -> NoReturn:
        raise InputError(f"{self.function.path} holds decisions for one set of draws, so it cannot decide on others")

    def player_on(self, draws: Draws, goal: Goal, kind: EpisodeKind) -> Player:
        return cast(Stored, self.function).replay(draws, kind, self.solved_allocation)

    def warm_up(self, player: Player, chunk: Chunk) -> None:
        """It is not timed."""


def stored_policies(source: str | os.PathLike[str], label: str, scenario: Scenario | None = None) -> dict[str, Policy]:
    """A row for each method in the file. It may hold the variables of the `scenario`'s model.

    Under the paper's model, a method with no allocation gets the optimal one, and its name says so.
    """
    scenario = scenario or Scenario()
    policies: dict[str, Policy] = {}
    for method, arrays in read_decisions(source, stored_fields(scenario)).items():
        missing = [name for name in ALLOCATION_FIELDS if name not in arrays.fields and scenario.has_papers_model]
        solved = len(missing) == len(ALLOCATION_FIELDS)
        if missing and not solved:
            raise InputError(f"{source} has no {', '.join(missing)}: store the whole allocation, or none of it")
        if solved and (unused := [name for name in ("execution_time", "beacon_power") if name in arrays.fields]):
            warn(f"{source} has no allocation, so one is solved, and its {' and '.join(unused)} is not read")
        name = f"{label}: {method}" if method else label
        stored = Stored(Path(source), method, arrays)
        policies[name + SOLVED if solved else name] = StoredPolicy(stored, solved_allocation=solved)
    return policies


# An optimum meets several constraints exactly, so its rounded copy often breaks one by more than the tolerance.
# The rest of this file tells the outages that come only from the digits that a file has lost.


class Precision(NamedTuple):
    """How a field was rounded: to significant digits or to decimals. The other count is then a large one."""

    digits: float
    decimals: float

    def error(self, values: Array) -> Array:
        """The most by which each value may be off."""
        with np.errstate(divide="ignore"):
            last_digit = np.floor(np.log10(np.abs(values))) + 1 - self.digits
        return np.asarray(0.5 * 10.0 ** np.maximum(last_digit, -self.decimals))

    def __str__(self) -> str:
        return f"{self.digits:.0f} digits" if math.isfinite(self.digits) else f"{self.decimals:.0f} decimals"


@dataclass(frozen=True)
class Rounding:
    """The precision of each field that has lost digits."""

    fields: dict[str, Precision]

    def __str__(self) -> str:
        digits, decimals = map(set, zip(*self.fields.values(), strict=True))
        if len(digits) == 1 and math.inf not in digits:
            return f"{digits.pop():.0f} digits"
        if len(decimals) == 1 and math.inf not in decimals:
            return f"{decimals.pop():.0f} decimals"
        coarsest = min(self.fields, key=self.fields.__getitem__)
        return f"numbers, which have {self.fields[coarsest]} in {coarsest}"


def rounding_of(fields: Mapping[str, Array]) -> Rounding | None:
    """None if the values have all their digits."""
    samples = {name: sample for name, values in fields.items() if len(sample := _sample(values))}
    shown = {name: _precision(sample) for name, sample in samples.items()}
    short = {name: precision for name, precision in shown.items() if min(precision) <= _MOST_DIGITS}
    if all(precision.digits < _FEWEST_DIGITS for precision in short.values()):
        return None
    # A few short values, such as a reflection of 1, do not show how they were saved: take the file's finest precision.
    finest = Precision(*np.max(list(shown.values()), axis=0))
    for name, precision in short.items():
        if precision.digits < _FEWEST_DIGITS and len(np.unique(samples[name])) <= _MOST_CHOSEN:
            short[name] = finest
    return Rounding({name: precision for name, precision in short.items() if min(precision) <= _MOST_DIGITS})


def _sample(values: Array) -> Array:
    """The magnitudes of some values that are not 0."""
    sample = np.abs(np.concatenate([values.real.ravel()[:_SAMPLE], values.imag.ravel()[:_SAMPLE]]))
    return np.asarray(sample[sample > np.finfo(float).tiny ** 0.5])


def _precision(sample: Array) -> Precision:
    mantissas = sample / 10.0 ** (np.floor(np.log10(sample)) + 1)
    return Precision(digits=_places_needed(mantissas), decimals=_places_needed(sample))


def _places_needed(values: Array) -> float:
    """The fewest decimal places that hold all of `values`."""
    for places in range(_MOST_DIGITS + 1):
        if np.allclose(values.round(places), values, rtol=1e-14, atol=0):
            return places
    return math.inf


def values_but_for_rounding(
    scenario: Scenario, frame: Frame, decision: Decision, goal: Goal, rounding: Rounding
) -> Array:
    """The objective of each outage that the rounding can explain, were it feasible. NaN for every other draw."""
    values = np.full(len(frame.channels), np.nan)
    rows = np.flatnonzero(~frame.simulate(scenario, decision).feasible)
    if not len(rows):
        return values
    frame = frame.rows(rows)
    decision = decision[rows]
    outcome = frame.simulate(scenario, decision)

    # To first order, the errors of all values together can move a constraint by the sum of their single effects.
    slack, scale = _slack(scenario, frame, decision, outcome)
    reach = np.zeros_like(slack)
    for moved in _moved_by_errors(decision, rounding):
        other_slack, _ = _slack(scenario, frame, moved, frame.simulate(scenario, moved))
        reach += np.abs(other_slack - slack)
    explained = np.all(slack + reach >= -TOLERANCE * scale, axis=-1)
    explained &= frame.simulate(scenario, _toward_bounds(scenario, decision, rounding)).bounds_violation <= TOLERANCE

    values[rows[explained]] = goal.definition.value(outcome, goal.alpha, frame.utopia)[explained]
    return values


def _slack(scenario: Scenario, frame: Frame, decision: Decision, outcome: Outcome) -> tuple[Array, Array | float]:
    """What each constraint has to spare, and the size that its tolerance is relative to."""
    if isinstance(outcome, ModelOutcome):
        return np.hstack([outcome.bits[:, :0], *outcome.slack.values()]), 1.0
    demand = scenario.per_device("min_bits") if frame.min_bits is None else frame.min_bits
    stored = scenario.per_device("initial_energy") if frame.initial_energy is None else frame.initial_energy
    busy = np.sum(decision.backscatter_time + decision.active_time, axis=-1, keepdims=True)
    needed = np.hstack([np.broadcast_to(demand, outcome.bits.shape), outcome.consumed, busy])
    available = np.hstack([outcome.bits, outcome.harvested + stored, np.full_like(busy, scenario.frame_duration)])
    return available - needed, needed


def _moved_by_errors(decision: Decision, rounding: Rounding) -> Iterator[Decision]:
    """Copies of the decision, each with some columns of one field moved by their rounding errors."""
    for name, precision in rounding.fields.items():
        values = getattr(decision, name)
        errors = [precision.error(values.real)]
        if np.iscomplexobj(values):
            errors.append(1j * precision.error(values.imag))
        groups = np.arange(values.shape[-1] if values.ndim > 1 else 1) % _MOST_GROUPS
        for error in errors:
            for group in np.unique(groups):
                yield decision.changed(**{name: values + np.where(groups == group, error, 0)})


def _toward_bounds(scenario: Scenario, decision: Decision, rounding: Rounding) -> Decision:
    """Each value as near to being within its bounds as its rounding allows."""
    moved = {}
    for name, precision in rounding.fields.items():
        if name not in ("phases", "beam"):
            values = getattr(decision, name)
            # An execution_time or a beacon_power that is no variable is within its bounds at 0.
            within = np.clip(values, *scenario.variables[name].bounds) if name in scenario.variables else 0
            error = precision.error(values)
            moved[name] = np.clip(within, values - error, values + error)
    return decision.changed(**moved)
