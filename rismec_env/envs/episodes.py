"""A batch of episodes that run in step. The single env, the vector env and scoring all use it."""

from typing import Any

import numpy as np

from rismec_env.decision import Decision
from rismec_env.envs.battery import draw_demand, require_battery, settle
from rismec_env.envs.frame import Frame
from rismec_env.errors import InputError
from rismec_env.family import Family
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.propagation.channels import Channels, without_surface
from rismec_env.propagation.fading import add
from rismec_env.propagation.sources import ChannelSource


class Episodes:
    """Holds the true channels. Controllers are handed `frame`, which does not."""

    def __init__(self, source: ChannelSource, battery: bool, family: Family | None = None) -> None:
        self.family = family
        self.source, self.scenario, self.battery = source, source.scenario, battery
        self.length = self.scenario.num_frames if battery else 1
        self.running = False
        self.spilled: Array | None = None
        self.frame: Frame
        if battery:
            require_battery(self.scenario)
            if source.pool is not None or source.model is not None:
                raise InputError("battery episodes follow the scenario's own fading: they take no other channels")

    def start(self, rng: np.random.Generator, count: int, channels: Channels | None = None) -> None:
        if self.family is None:
            self.frame = Frame(self.source.draw(rng, count) if channels is None else channels)
        elif channels is None:
            networks = self.family.draw(rng, count)
            self.frame = Frame(networks.draw_channels(rng), networks=networks)
        else:
            raise InputError("channels belong to one network: make the env with its scenario")
        self.error = self.source.unknown.draw(rng, count) if self.scenario.csi_error else None
        if self.battery:
            stored = np.tile(self.scenario.per_device("initial_energy"), (count, 1))
            self.frame = Frame(self.frame.channels, stored, draw_demand(self.scenario, rng, count))
        self.running = True

    def true_channels(self) -> Channels:
        return self.frame.channels if self.error is None else add(self.frame.channels, self.error)

    def play(self, decision: Decision, surface: bool = True) -> tuple[Outcome, Array | None, Array | None]:
        """The current frame's outcome and, with batteries, the energy that is left and the energy that spills."""
        frame, truth = self.frame, self.true_channels() if surface else without_surface(self.true_channels())
        outcome = (frame if truth is frame.channels else frame._replace(channels=truth)).simulate(
            self.scenario, decision
        )
        if frame.initial_energy is None:
            return outcome, None, None
        return settle(self.scenario, frame.initial_energy, outcome)

    def apply(self, decision: Decision, rng: np.random.Generator, surface: bool = True) -> Outcome:
        """Play one frame and move on."""
        outcome, level, self.spilled = self.play(decision, surface)
        self.running = self.frame.number + 1 < self.length
        if level is not None:
            self.move_on(rng)
            self.frame = self.frame._replace(initial_energy=level)
        return outcome

    def move_on(self, rng: np.random.Generator) -> None:
        """Draw the next frame's channels and demands, which depend on no decision."""
        scenario, frame = self.scenario, self.frame
        channels = self.source.known.follow(frame.channels, scenario.fading_correlation, rng)
        if self.error is not None:
            self.error = self.source.unknown.follow(self.error, scenario.fading_correlation, rng)
        demand = draw_demand(scenario, rng, len(channels))
        self.frame = frame._replace(channels=channels, min_bits=demand, number=frame.number + 1)

    def report(self, outcome: Outcome, row: int | slice) -> dict[str, Any]:
        """A step's `info` for one row or for all, without the name of the failed constraint."""
        info = {name: value[row] for name, value in vars(outcome).items()}
        info["feasible"] = outcome.feasible[row]
        if self.spilled is not None and self.frame.initial_energy is not None:
            info["battery"], info["spilled"] = self.frame.initial_energy[row].copy(), self.spilled[row]
        return info

    def one_by_one(self, rng: np.random.Generator, rows: Array) -> list["Episodes"]:
        """Some of these episodes, each on its own, with the very draws that it has in the batch."""
        script = []
        for _ in range(self.length + 1):
            script.append((self.frame.rows(rows), None if self.error is None else self.error[rows]))
            self.move_on(rng)
        return [_Replay(self.source, script, slice(row, row + 1)) for row in range(len(rows))]


class _Replay(Episodes):
    def __init__(self, source: ChannelSource, script: list[tuple[Frame, Channels | None]], row: slice) -> None:
        super().__init__(source, battery=True)
        self.script, self.row, self.running = iter(script), row, True
        self.move_on(None)

    def move_on(self, rng: object) -> None:
        frame, error = next(self.script)
        self.frame, self.error = frame.rows(self.row), None if error is None else error[self.row]
