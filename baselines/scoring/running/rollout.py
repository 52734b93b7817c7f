"""Playing episodes on shared draws. Every decision goes through `simulate`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from baselines.goals import Goal
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.results import Advance, Results, no_progress
from rismec_env import Channels, Decision, Outcome, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import filled_in, join
from rismec_env.envs.episode_kinds.kind import EpisodeKind, Tally
from rismec_env.envs.episodes import Episodes, ReplayedEpisode
from rismec_env.envs.rewards import Reward
from rismec_env.objective import own_objective
from rismec_env.propagation.sources import ChannelSource, stream
from rismec_env.sizes import bytes_per_draw

Step = Callable[[Episodes], Answers]
_REPLAY_BYTES = 2**27  # of channels, for episodes that are played one by one


class RowGenerators:
    """Stands in for a generator, and draws each row from its own, so that an episode does not depend on its batch."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = generators

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return np.array([generator.standard_normal(size[1:]) for generator in self.generators])

    def random(self, size: tuple[int, ...]) -> Array:
        return np.array([generator.random(size[1:]) for generator in self.generators])

    def gamma(self, shape: float, scale: float, size: tuple[int, ...]) -> Array:
        return np.array([generator.gamma(shape, scale, size[1:]) for generator in self.generators])


@dataclass(frozen=True)
class Chunk:
    """Some draws, with all that makes their episodes the same for every method."""

    source: ChannelSource
    channels: Channels
    first: int  # the place of its first draw among all
    purpose: str  # with `seed`, the random stream of whatever else the episodes draw
    seed: int
    goal: Goal
    kind: EpisodeKind
    utopia: Array | None = None
    reward: Reward | None = None  # a user's, to be measured beside the goal
    only: int | Array | None = None  # the rows that are played, if not all are

    @property
    def places(self) -> Array:
        """Those of the played draws among all."""
        return self.first + (np.arange(len(self.channels)) if self.only is None else np.atleast_1d(self.only))

    @property
    def length(self) -> int:
        """The frames in each episode."""
        return self.kind.length(self.source.scenario)

    def head(self, count: int) -> "Chunk":
        """Its first draws, for a trial run."""
        return replace(
            self, channels=self.channels[:count], utopia=None if self.utopia is None else self.utopia[:count]
        )

    def groups(self, size: int) -> Iterator["Chunk"]:
        """The same episodes, so many at a time."""
        count = len(self.places)
        if count <= size:
            yield self
            return
        for start in range(0, count, size):
            rows = np.arange(start, min(start + size, count))
            if self.kind.independent_episodes:
                yield replace(self, channels=self.channels[rows], first=self.first + start)
            else:  # the episodes share a random stream, so all are drawn again and these rows are kept
                yield replace(self, only=rows)

    def start(self) -> tuple[Episodes, np.random.Generator]:
        episodes, rng = self._start_all()
        if self.only is None:
            return episodes, rng
        return episodes.replayed(rng, np.atleast_1d(self.only)), rng

    def _start_all(self) -> tuple[Episodes, np.random.Generator]:
        rng = stream(self.purpose, self.seed, 1, self.first)
        if self.kind.independent_episodes:
            places = range(self.first, self.first + len(self.channels))
            own = [stream(self.purpose, self.seed, 3, place) for place in places]
            rng = cast(np.random.Generator, RowGenerators(own))
        episodes = Episodes(self.source, self.kind)
        episodes.start(rng, len(self.channels), self.channels)
        episodes.frame = episodes.frame._replace(utopia=self.utopia)
        return episodes, rng

    def one_by_one(self) -> Iterator[ReplayedEpisode]:
        """Each episode on its own."""
        scenario = self.source.scenario
        size = max(_REPLAY_BYTES // (self.length * bytes_per_draw(scenario.sizes)), 1)
        rows = self.places - self.first
        for start in range(0, len(rows), size):
            episodes, rng = self._start_all()
            yield from episodes.replayed(rng, rows[start : start + size]).one_by_one()

    def play(
        self, step: Step, surface: bool = True, keep: bool = False, alone: Episodes | None = None, batched: bool = True
    ) -> Results:
        """Play all episodes in step, or the one that is given `alone`.

        `keep` keeps the decisions. `batched` says whether the seconds that `step` gives are of calls for many draws.
        """
        episodes, rng = self.start() if alone is None else (alone, np.random.default_rng(0))  # a replay draws nothing
        count = len(episodes.frame.channels)
        measures = _ByFrame(episodes.length)
        tallies = _ByFrame(episodes.length)
        decisions = []
        errors: dict[int, str] = {}
        while episodes.running:
            frame = episodes.frame
            answers = step(episodes)
            outcome = episodes.apply(answers.decision, rng, surface)
            measures.put(
                frame.number,
                feasible=outcome.feasible,
                energy_efficiency=np.where(outcome.feasible, outcome.energy_efficiency, 0.0),
                bits=outcome.weighted_bits,
                energy=outcome.consumed.sum(-1),
                value=self.goal.value(outcome, frame.utopia),
                seconds=answers.seconds,
                reward=np.full(count, np.nan) if self.reward is None else self.reward(frame, outcome),
            )
            if episodes.tally is not None:
                tallies.put(frame.number, **episodes.tally._asdict())
            errors |= answers.errors
            if keep:
                decisions.append(filled_in(self.source.scenario, answers.decision, count))
        for values in (*measures.arrays.values(), *tallies.arrays.values()):
            values[list(errors)] = np.nan  # a failure spoils its whole episode
        kept = [join(decisions)[by_episode(count, episodes.length)]] if keep else []
        details = model_details(self.source.scenario, answers.decision, outcome)  # other models have one frame
        messages = list(dict.fromkeys(errors.values()))
        results = Results(
            **measures.arrays, errors=messages, decisions=kept, tally=None, batched=batched, details=details
        )
        return results.with_tally(Tally(**tallies.arrays)) if tallies.arrays else results


class _ByFrame:
    """Arrays of the shape (episodes, frames, ...). A list of small arrays would take many times their memory."""

    def __init__(self, frames: int) -> None:
        self.frames = frames
        self.arrays: dict[str, Array] = {}

    def put(self, number: int, **columns: Array) -> None:
        for name, values in columns.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((len(values), self.frames, *values.shape[1:]))
            self.arrays[name][:, number] = values


def model_details(scenario: Scenario, decision: Decision, outcome: Outcome) -> dict[str, Array]:
    """Under another model, columns (draws, 1): the failed constraint, its own objective and the variables it adds."""
    if scenario.has_papers_model:
        return {}
    count = len(outcome.violation)
    details = {"failed_constraint": outcome.failed_constraint[:, None]}
    if own_objective(scenario):
        details[scenario.model.objective_name] = vars(outcome)["objective"][:, None]
    filled = vars(filled_in(scenario, decision, count))
    papers = scenario.with_papers_model.variables
    for name, variable in scenario.variables.items():
        if name not in papers or variable.size != papers[name].size:
            values = filled[name].reshape(count, variable.size)
            details |= {f"{name}[{entry}]": values[:, entry : entry + 1] for entry in range(variable.size)}
    return details


class Player(Protocol):
    """A method, made ready for one scenario and goal. Baselines, policies and stored decisions all become one."""

    @property
    def surface(self) -> bool:
        """False if it plays a network without the RIS."""

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results: ...


def by_episode(count: int, length: int) -> Array:
    """The order that turns rows grouped by frame into rows grouped by episode."""
    return np.arange(count * length).reshape(length, count).T.ravel()
