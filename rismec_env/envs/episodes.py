"""A batch of episodes that run in step. The single env, the vector env and scoring all use it."""

from collections.abc import Iterator, Sequence

import numpy as np

from rismec_env.arrays import Array
from rismec_env.decision import Decision, resized
from rismec_env.envs.episode_kinds.kind import EpisodeKind, Settled, Tally
from rismec_env.envs.frame import Draw, Frame, State
from rismec_env.errors import InputError, warn
from rismec_env.family import Family
from rismec_env.model_checks import bare_network
from rismec_env.outcome import TOLERANCE, ModelOutcome, Outcome
from rismec_env.propagation.channels import Channels, first_elements, without_surface
from rismec_env.propagation.fading import add
from rismec_env.propagation.sources import ChannelSource
from rismec_env.scenario import Scenario
from rismec_env.simulation import simulate

_MOST_RESETS = 100  # of a replayed episode: an env that resets until it likes the draw would never stop


def constraint_cost(scenario: Scenario, outcome: Outcome, tally: Tally | None) -> Array:
    """For constrained RL: the violation, plus the dropped bits over one frame's mean arrivals. It has no unit."""
    cost = _past_tolerance(outcome.violation)
    if tally is not None:
        dropped_over_mean_arrivals = tally.dropped / scenario.per_device("arrival_bits").sum()
        cost += _past_tolerance(dropped_over_mean_arrivals)
    return cost


def _past_tolerance(shortfall: Array) -> Array:
    """A solver's rounding breaks no constraint."""
    return np.where(shortfall > TOLERANCE, shortfall, 0.0)


def _without_surface(scenario: Scenario, frame: Frame, decision: Decision) -> Outcome:
    """Another model may charge for each element, or let it add noise. So there the elements are really taken away."""
    if scenario.has_papers_model:
        return frame._replace(channels=without_surface(frame.channels)).simulate(scenario, decision)
    bare = bare_network(scenario)
    return simulate(bare, first_elements(frame.channels, bare), resized(decision, bare))


class Episodes:
    """Holds the true channels. Controllers are handed `frame`, which does not."""

    def __init__(self, source: ChannelSource, kind: EpisodeKind, family: Family | None = None) -> None:
        kind.check(source.scenario)
        if source.pool is not None or source.model is not None:
            kind.require_one_frame("a channel file or model gives unrelated draws")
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
        truth = self.true_channels()
        frame = self.frame if truth is self.frame.channels else self.frame._replace(channels=truth)
        planned = (
            frame.simulate(self.scenario, decision) if surface else _without_surface(self.scenario, frame, decision)
        )
        outcome, left, info, tally = self.kind.settle(self.scenario, self.frame, planned)
        cost = constraint_cost(self.scenario, outcome, tally)
        return Settled(ModelOutcome(**{**vars(outcome), "cost": cost, **info}), left, info, tally)

    def apply(self, decision: Decision, rng: np.random.Generator, surface: bool = True) -> Outcome:
        """Play one frame and move on."""
        outcome, left, _, self.tally = self.play(decision, surface)
        number = self.frame.number + 1
        self.running = number < self.length
        if left is not None:  # a frame that stands alone leaves nothing, and can be played again
            self._enter(self._next_draw(self.draw, rng, number), left, number)
        return outcome

    def _next_draw(self, last: Draw, rng: np.random.Generator, number: int) -> Draw:
        return self.kind.with_arrivals(self.scenario, self.kind.follow_channels(self.source, last, rng), rng, number)

    def report(self, outcome: Outcome, row: int | slice) -> dict[str, Array]:
        """The `info` of a step with this outcome, for one row or for all, without the failed constraint's name."""
        info = {name: value[row] for name, value in vars(outcome).items()}
        info["feasible"] = info["violation"] <= TOLERANCE
        return info

    def replayed(self, rng: np.random.Generator, rows: Array) -> "ReplayedEpisode":
        """Some of these episodes, with the very draws that they have in the whole batch."""
        draw = self.draw
        draws = [draw.rows(rows)]
        for number in range(1, self.length + 1) if self.frame.state is not None else ():
            draw = self._next_draw(draw, rng, number)
            draws.append(draw.rows(rows))
        return ReplayedEpisode(self, self.frame.rows(rows), draws)


class ReplayedEpisode(Episodes):
    """Episodes whose draws are fixed. An env that is given one plays it from its next reset, once."""

    def __init__(self, batch: Episodes, first: Frame, draws: Sequence[Draw]) -> None:
        super().__init__(batch.source, batch.kind)
        self.frame = first
        self.draw = draws[0]
        self.running = True
        self.decisions: list[Decision] = []
        self._draws = draws
        self._resets = 0

    def one_by_one(self) -> Iterator["ReplayedEpisode"]:
        for row in range(len(self.frame.channels)):
            alone = slice(row, row + 1)
            yield ReplayedEpisode(self, self.frame.rows(alone), [draw.rows(alone) for draw in self._draws])

    def __reduce__(self) -> tuple[object, ...]:
        """A copy is an ordinary episode that draws its own future, or else a planner would be handed the true one."""
        state = {name: value for name, value in vars(self).items() if name not in ("decisions", "_draws", "_resets")}
        return Episodes, (self.source, self.kind), state

    def start(self, rng: np.random.Generator, count: int, channels: Channels | None = None) -> None:
        self._resets += 1
        if self.decisions or self._resets > _MOST_RESETS:
            raise InputError(
                "the env resets the env inside it after a step, or again and again, but scoring has one episode for "
                "each reset: to try actions or draws, use a copy.deepcopy of that env"
            )
        if channels is not None:
            warn("the env gives reset channels of its own, which are not scored: give them as channels=")

    def apply(self, decision: Decision, rng: np.random.Generator, surface: bool = True) -> Outcome:
        self.decisions.append(decision)
        return super().apply(decision, rng, surface)

    def _next_draw(self, last: Draw, rng: np.random.Generator, number: int) -> Draw:
        return self._draws[number]
