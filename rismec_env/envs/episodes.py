"""A batch of episodes that run in step. The single env, the vector env and scoring all use it."""

from collections.abc import Sequence

import numpy as np

from rismec_env.decision import Decision
from rismec_env.envs.draws import Draw
from rismec_env.envs.episode_kinds.kind import EpisodeKind, Settled, Tally
from rismec_env.envs.frame import Frame, State
from rismec_env.envs.infos import constraint_cost
from rismec_env.errors import InputError
from rismec_env.family import Family
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.propagation.channels import Channels, without_surface
from rismec_env.propagation.fading import add
from rismec_env.propagation.sources import ChannelSource


class Episodes:
    """Holds the true channels. Controllers are handed `frame`, which does not."""

    def __init__(self, source: ChannelSource, kind: EpisodeKind, family: Family | None = None) -> None:
        kind.check(source.scenario)
        if kind.sequential and (source.pool is not None or source.model is not None):
            raise InputError(f"{kind.name} episodes follow the scenario's own fading: they take no other channels")
        self.source = source
        self.scenario = source.scenario
        self.kind = kind
        self.family = family
        self.length = kind.length(self.scenario)
        self.running = False
        self.frame: Frame
        self.draw: Draw
        self.tally: Tally | None = None  # of the frame played last
        self.replicas = 1  # so many rows in turn share their draws
        self._info: dict[str, Array] = {}

    def start(self, rng: np.random.Generator, count: int, channels: Channels | None = None) -> None:
        networks = None
        if self.family is not None:
            if channels is not None:
                raise InputError("channels belong to one network: make the env with its scenario")
            networks = self.family.draw(rng, count)
            channels = networks.draw_channels(rng)
        elif channels is None:
            channels = self.source.draw(rng, count)
        error = self.source.unknown.draw(rng, count) if self.scenario.csi_error else None
        self.frame = Frame(channels, networks=networks)
        self._enter(self.kind.with_arrivals(self.scenario, Draw(channels, error), rng, 0), None, 0)
        self.running = True

    def _enter(self, draw: Draw, left: State | None, number: int) -> None:
        if self.replicas > 1:
            draw = draw.rows(np.arange(len(draw.channels)) // self.replicas * self.replicas)
        self.draw = draw
        state = self.kind.begin_frame(self.scenario, left, draw.arrivals)
        self.frame = Frame(draw.channels, state, number, self.frame.utopia, self.frame.networks)

    def true_channels(self) -> Channels:
        return self.draw.channels if self.draw.error is None else add(self.draw.channels, self.draw.error)

    def play(self, decision: Decision, surface: bool = True) -> Settled:
        """How the current frame would end. Nothing moves on."""
        truth = self.true_channels() if surface else without_surface(self.true_channels())
        frame = self.frame if truth is self.frame.channels else self.frame._replace(channels=truth)
        return self.kind.settle(self.scenario, self.frame, frame.simulate(self.scenario, decision))

    def apply(self, decision: Decision, rng: np.random.Generator, surface: bool = True) -> Outcome:
        """Play one frame and move on."""
        outcome, left, self._info, self.tally = self.play(decision, surface)
        number = self.frame.number + 1
        self.running = number < self.length
        if self.kind.sequential:
            self._enter(self._next_draw(self.draw, rng, number), left, number)
        return outcome

    def _next_draw(self, last: Draw, rng: np.random.Generator, number: int) -> Draw:
        return self.kind.with_arrivals(self.scenario, self.kind.follow_channels(self.source, last, rng), rng, number)

    def report(self, outcome: Outcome, row: int | slice) -> dict[str, Array]:
        """A step's `info` for one row or for all, without the name of the failed constraint."""
        cost = constraint_cost(self.scenario, outcome, self.tally)
        entries = vars(outcome) | {"feasible": outcome.feasible, "cost": cost} | self._info
        return {name: value[row] for name, value in entries.items()}

    def one_by_one(self, rng: np.random.Generator, rows: Array) -> list["ReplayedEpisode"]:
        """Some of these episodes, each on its own, with the very draws that it has in the batch."""
        draw = self.draw
        draws = [draw.rows(rows)]
        for number in range(1, self.length + 1) if self.kind.sequential else ():
            draw = self._next_draw(draw, rng, number)
            draws.append(draw.rows(rows))
        first = self.frame.rows(rows)
        alone = (slice(row, row + 1) for row in range(len(rows)))
        return [ReplayedEpisode(self, first.rows(row), [draw.rows(row) for draw in draws]) for row in alone]


class ReplayedEpisode(Episodes):
    """One episode whose draws are fixed. An env that is given it plays it at each reset."""

    def __init__(self, batch: Episodes, first: Frame, draws: Sequence[Draw]) -> None:
        super().__init__(batch.source, batch.kind)
        self._first = first
        self._draws = draws
        self.rewind()

    def rewind(self) -> None:
        self.frame = self._first
        self.draw = self._draws[0]
        self.running = True
        self.decisions: list[Decision] = []

    def start(self, rng: np.random.Generator, count: int, channels: Channels | None = None) -> None:
        self.rewind()

    def apply(self, decision: Decision, rng: np.random.Generator, surface: bool = True) -> Outcome:
        self.decisions.append(decision)
        return super().apply(decision, rng, surface)

    def _next_draw(self, last: Draw, rng: np.random.Generator, number: int) -> Draw:
        return self._draws[number]
