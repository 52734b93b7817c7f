"""Scoring decisions from a file, made by another program or saved by an earlier evaluation."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.scoring.cache import Answers
from baselines.scoring.draws import Draws
from baselines.scoring.methods import BASELINES
from baselines.scoring.policies import SOLVED, Policy
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, Scenario
from rismec_env.decision import ALLOCATION_FIELDS, filled_in
from rismec_env.envs.frame import Frame
from rismec_env.errors import warn
from rismec_env.files.channel_file import naming_file
from rismec_env.files.decision_reader import read_decisions
from rismec_env.jit import Array
from rismec_env.propagation.channels import without_surface

_MOST_RADIANS = 50  # unwrapped phases reach a few turns, and degrees go far past that


@dataclass(frozen=True)
class Replay:
    """Stored decisions that fit the draws, with a row for each frame."""

    scenario: Scenario
    decision: Decision
    status: Array  # as stored: 1 feasible, 0 an outage or not told, NaN a solver's failure
    surface: bool
    solved: bool

    def answers(self, rows: Array, frame: Frame, goal: Goal) -> Answers:
        decision = self.decision[rows]
        if self.solved:
            seen = frame if self.surface else frame._replace(channels=without_surface(frame.channels))
            decision = allocate_for(self.scenario, seen, goal, decision)
        failed = np.flatnonzero(np.isnan(self.status[rows])).tolist()
        return Answers(decision, np.full(len(rows), np.nan), dict.fromkeys(failed, "the file marks it as failed"))

    def check(self, name: str, feasible: Array) -> None:
        if not self.solved and (lost := np.sum((self.status == 1) & (feasible.ravel() == 0))):
            warn(f"{name} was stored as feasible on {lost} draws that are now outages: is this its scenario and seed?")


@dataclass(frozen=True)
class Stored:
    """One method's arrays in a file."""

    path: Path
    method: str
    arrays: dict[str, Array]
    about: dict[str, Any]

    def for_scenario(self, scenario: Scenario) -> Any:
        raise InputError(f"{self.path} holds decisions for one set of draws, so it cannot decide on others")

    def replay(self, draws: Draws, battery: bool, solved: bool) -> Replay:
        scenario, ours = draws.source.scenario, bool(self.method)
        count = draws.count * (scenario.num_frames if battery else 1)
        widths = {"phases": scenario.num_elements, "beam": scenario.beacon_antennas, "beacon_power": 1, "feasible": 1}
        surface = self.method not in BASELINES or BASELINES[self.method].surface
        with naming_file(self.path):
            if "phases" not in self.arrays and scenario.num_elements and surface:
                raise InputError("it has no phases")
            fields = {
                name: self._oriented(name, array, count, widths.get(name, scenario.num_devices))
                for name, array in self.arrays.items()
                if surface or name != "phases"
            }
            self._require_same_draws(draws)
            status = fields.pop("feasible", np.zeros((count, 1)))[:, 0]
            phases = fields.setdefault("phases", np.zeros((count, scenario.num_elements)))
            if not ours and phases.size and np.abs(phases).max() > _MOST_RADIANS:
                raise InputError(
                    f"phases reach {np.abs(phases).max():.0f}, which looks like degrees: store radians, within a turn"
                )
            if "beacon_power" in fields:
                fields["beacon_power"] = fields["beacon_power"][:, 0]
            whole = filled_in(scenario, Decision(**dict.fromkeys(ALLOCATION_FIELDS, np.zeros(())) | fields), count)
        return Replay(scenario, whole, status, surface, solved)

    def _oriented(self, name: str, array: Array, count: int, width: int) -> Array:
        """As (draws, width), from either order of axes."""
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers")
        if name != "beam" and array.imag.any():
            raise InputError(f"{name} is complex" + ": store the angles, in radians" * (name == "phases"))
        array = array if name == "beam" else array.real.astype(float)
        if not width or (array.size == 1 and name != "phases"):
            return np.full((count, width), array.flat[0] if width else 0.0)
        long, wanted = ([size for size in shape if size != 1] for shape in (array.shape, (count, width)))
        if sorted(long) != sorted(wanted):
            if len(long) <= 2 and (width in long or (width == 1 and len(long) < 2)):
                held = array.size // width
                raise InputError(f"{name} holds {held:,} draws, but {count:,} are scored: give the same --draws")
            raise InputError(f"{name} has shape {array.shape}, but the scenario needs {width} values for each draw")
        first = long == wanted
        if count == width > 1:
            if self.about.get("draw_axis") not in ("first", "last"):
                raise InputError(f"{name} is square: store draw_axis = 'first' or 'last', to say which counts draws")
            first = self.about["draw_axis"] == "first"
        return array.reshape(count, width) if first else array.reshape(width, count).T

    def _require_same_draws(self, draws: Draws) -> None:
        told = {name: np.ravel(self.about[name]) for name in ("seed", "draw", "g_pu") if name in self.about}
        told = {name: values for name, values in told.items() if values.size and values.dtype.kind in "iufc"}
        if "seed" in told and "split" not in draws.description and told["seed"][0] != draws.seed:
            seed = int(told["seed"][0].real)
            raise InputError(f"it is for the draws of seed {seed}, and not of seed {draws.seed}: give --seed {seed}")
        rows = draws.rows if self.method and draws.own_channels else None
        if rows is not None and not np.array_equal(told.get("draw", rows), rows):
            raise InputError("it is for other draws of the channel file: give the same --split and agents")
        if "g_pu" in told:
            ours = np.sort(np.concatenate([np.abs(channels.g_pu).ravel() for channels, _ in draws.chunks()]))
            if ours.shape != told["g_pu"].shape or not np.allclose(np.sort(np.abs(told["g_pu"])), ours, 1e-4, 0):
                raise InputError("its g_pu is not that of these draws: write them with rismec channels --stream test")


def stored_policies(source: str | os.PathLike[str], label: str) -> dict[str, Policy]:
    """A row for each method in the file. One with no allocation gets the optimal one, and its name says so."""
    methods, about = read_decisions(source)
    policies = {}
    for method, arrays in methods.items():
        missing = [name for name in ALLOCATION_FIELDS if name not in arrays]
        solved = len(missing) == len(ALLOCATION_FIELDS)
        if missing and not solved:
            raise InputError(f"{source} has no {', '.join(missing)}: store the whole allocation, or none of it")
        name = label + f": {method}" * bool(method) + SOLVED * solved
        policies[name] = Policy(Stored(Path(source), method, arrays, about), solved_allocation=solved)
    return policies
