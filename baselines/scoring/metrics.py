"""What each kind of episode measures, and the words in which tables and plots show it.

Reports, sweeps and plots are handed a `Metrics`, and never ask which kind of episode they show.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from baselines.scoring.running.draws import Draws
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk
from baselines.scoring.statistics import Estimate, mean_interval, rate_interval, ratio_interval, ratio_of_totals
from baselines.solvers.diagnosis import binding_constraint
from baselines.solvers.oracle import upper_bounds
from rismec_env import Scenario
from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.episode_kinds.kind import Tally
from rismec_env.envs.episode_kinds.queue import frame_delay, waiting_time
from rismec_env.errors import require_choice, warn
from rismec_env.objective import OBJECTIVES, Objective

HOPELESS_RATE = 0.8  # if the reference loses so many frames or bits, the scenario is more likely a slip than a study
LEAST_FRAMES_TO_JUDGE = 5
DIAGNOSED_DRAWS = 20
DELAY_PERCENTILE = 95
# A queue is growing if its mean rises through all four quarters of the episodes, and from the second to the last by
# this factor and by this share of the bits that arrive meanwhile. At a steady rate of growth the factor is 7/3.
GROWTH_FACTOR = 1.5
GROWTH_SHARE = 0.005


class Metric(NamedTuple):
    """An entry of a method's row, as it is shown."""

    key: str
    header: str  # of its column in a table
    label: str  # of its axis in a plot
    unit: float = 1.0
    digits: int = 3
    bounds: tuple[float, float] = (0.0, math.inf)  # the values that it can take, in its unit
    least_top: float = 0.0  # of its axis, so that a solver's rounding does not fill a panel
    any_size: bool = False  # whether it may lie far from its unit, and is then shown to three significant digits


OUTAGES = Metric("outage_rate", "outage (%)", "outages (%)", 0.01, 1, (0, 100), least_top=1.0)
DROPPED = Metric("dropped_share", "dropped (%)", "dropped bits (%)", 0.01, 2, (0, 100), least_top=0.1)
MEAN_DELAY = Metric("mean_delay", "mean delay", "mean delay (frames)", digits=2)
LONG_DELAY = Metric("delay_p95", f"{DELAY_PERCENTILE}% delay", f"{DELAY_PERCENTILE}% delay (frames)", digits=0)
SERVED_EFFICIENCY = Metric(
    "served_efficiency", "served (Gbit/J)", "served bits over consumed energy (Gbit/J)", 1e9, any_size=True
)
REWARD = Metric("reward", "reward", "mean reward", bounds=(-math.inf, math.inf), any_size=True)


class Reference(NamedTuple):
    """How sentences speak of the method whose value is 100%."""

    title: str
    best_known: bool = False  # no method should pass it, so a warning says if one does
    is_search: bool = False  # nothing is known of how near the optimum it is, and tables say so


@dataclass(frozen=True)
class Metrics:
    """Those of the paper's single frame. A kind of episode overrides what differs."""

    objective: Objective
    reference_name: str

    references: ClassVar[Mapping[str, Reference]] = {
        "oracle": Reference("the oracle", best_known=True),
        "oracle-perfect": Reference("oracle-perfect", best_known=True),
        "multistart": Reference("multistart's best found", best_known=True, is_search=True),
        "multistart-perfect": Reference("multistart-perfect's best found", best_known=True, is_search=True),
    }
    draw_name: ClassVar = "draw"
    legend: ClassVar = "Outages count as 0"
    draw_label: ClassVar = "{}; an outage counts as 0"  # the axis of one draw's value, from the objective's label
    outage_label: ClassVar = OUTAGES.label
    failure_metric: ClassVar = OUTAGES  # shown beside each method's value
    columns: ClassVar[tuple[Metric, ...]] = (OUTAGES,)
    plotted: ClassVar[tuple[Metric, ...]] = (OUTAGES,)  # along a sweep
    trade_off: ClassVar[Metric | None] = None  # a sweep also draws the energy per bit against this
    sweep_keys: ClassVar[tuple[str, ...]] = ()  # further columns of sweep.csv
    seed_means: ClassVar[tuple[str, ...]] = ()  # entries that a group takes from its seeds' rows, not their draws
    work_name: ClassVar = "demand"  # the bits that a frame begins with
    lost_name: ClassVar = "missed"  # those that were due and not served

    @property
    def reference(self) -> Reference:
        return self.references.get(self.reference_name, Reference(self.reference_name))

    @property
    def value(self) -> Metric:
        label = self.objective.label
        return Metric("value", label, f"mean {label}", self.objective.unit, any_size=True)

    @property
    def minimised(self) -> tuple[Metric, ...]:
        """The quantity whose reciprocal is scored, if there is one. Its mean leaves out the outages."""
        label = self.objective.minimised
        if not label:
            return ()
        return (Metric("minimised", f"{label} where feasible", f"mean {label} where feasible", any_size=True),)

    def counted(self, count: int, frames: int) -> str:
        """What the methods played, in words."""
        return f"{count:,} draws"

    def share(self, results: Results, whole: Results) -> Estimate:
        """One method's value as a share of another's."""
        return ratio_interval(results.value.mean(1), whole.value.mean(1), results.value.shape[1])

    def estimates(self, results: Results) -> dict[str, Estimate]:
        """The entries of a method's row that involve no other method."""
        further = {}
        if self.objective.minimised:
            further["minimised"] = mean_interval(1 / results.value[results.value > 0])
        return further | {
            "energy_efficiency": mean_interval(results.energy_efficiency.mean(1)),
            "value": mean_interval(results.value.mean(1)),
            OUTAGES.key: rate_interval(1 - results.feasible.mean(1), results.value.shape[1]),
        }

    def draw_columns(self, results: Results, scenario: Scenario) -> dict[str, Array]:
        """Further columns of draws.csv."""
        return results.details

    def stored_value(self, row: Mapping[str, str]) -> float:
        """The objective, from a row of draws.csv."""
        return float(row[self.objective.column]) if int(row["feasible"]) else 0.0

    def flows(self, info: Mapping[str, Array], due: Array) -> tuple[Array, Array, Array]:
        """From a step's `info`, each device's bits: those that the frame began with, served, and lost."""
        return due, info["bits"], np.maximum(due - info["bits"], 0)

    def upper_bounds(self, chunk: Chunk) -> Array:
        """For each draw, a value that no decision can pass. It is 0 where an outage is proven."""
        if not chunk.source.scenario.has_papers_model:
            return np.full(len(chunk.places), np.inf)
        episodes, _ = chunk.start()
        truth = episodes.frame._replace(channels=episodes.true_channels())
        return upper_bounds(chunk.source.scenario, truth, chunk.goal)

    def warn_of_method(self, name: str, results: Results, scenario: Scenario) -> None:
        """Say what would mislead in one method's figures."""

    def failure_rate(self, results: Results) -> float:
        return self.estimates(results)[self.failure_metric.key][0] or 0.0

    def is_hopeless(self, reference: Results) -> bool:
        return self.failure_rate(reference) >= HOPELESS_RATE

    def warn_if_hopeless(self, draws: Draws, reference: Results, what: str) -> None:
        """If even the reference can hardly serve the scenario, say which fields would help."""
        has_no_scores = not reference.feasible.any()
        if self.is_hopeless(reference) and (has_no_scores or reference.feasible.size >= LEAST_FRAMES_TO_JUDGE):
            channels, _ = next(draws.chunks())
            if draws.source.scenario.has_papers_model:
                cause = binding_constraint(draws.source.scenario, channels[:DIAGNOSED_DRAWS])
            else:
                failed = Counter(reference.details["failed_constraint"][reference.feasible == 0].tolist())
                cause = f"the constraint that fails most often is {failed.most_common(1)[0][0]}"
            rate = self.failure_rate(reference)
            warn(f"even {self.reference.title} has an outage on {rate:.0%} of the {what}: {cause}")


class EpisodeMetrics(Metrics):
    """For several frames, as with batteries. An episode's value is the mean over its frames."""

    # The oracle takes each frame by itself, so a method that saves energy for later may well pass it.
    references: ClassVar[Mapping[str, Reference]] = {"oracle": Reference("the oracle")}
    draw_name = "episode"

    def counted(self, count: int, frames: int) -> str:
        return f"{count:,} episodes of {frames} frames"

    def upper_bounds(self, chunk: Chunk) -> Array:
        """None is known, because each method meets frames of its own."""
        return np.full(len(chunk.places), np.inf)


class QueueMetrics(EpisodeMetrics):
    """Work may wait, so each statistic is a ratio of totals, with an interval over episodes."""

    references: ClassVar[Mapping[str, Reference]] = {"hindsight": Reference("hindsight", best_known=True)}
    legend = "EE charges for dropped bits, served bits per joule does not, and delays are in frames"
    draw_label = "{} of an episode"
    outage_label = "infeasible\nframes (%)"
    failure_metric = DROPPED
    columns = (SERVED_EFFICIENCY, DROPPED, MEAN_DELAY, LONG_DELAY)
    plotted = (DROPPED, MEAN_DELAY)
    trade_off = MEAN_DELAY
    sweep_keys = (
        *("dropped_share", "dropped_share_ci", "mean_delay", "mean_delay_ci", "delay_p95"),
        *("served_efficiency", "served_efficiency_ci"),
    )
    # EE is bits over cost, so that of the seeds' mean cost would be their harmonic mean.
    seed_means = ("energy_efficiency", "value", "score", "untrained_score", SERVED_EFFICIENCY.key)
    work_name = "queue"
    lost_name = "dropped"

    def share(self, results: Results, whole: Results) -> Estimate:
        """Both meet the same arrivals, so the ratio of their EEs is that of their costs, turned over."""
        cost = _tally(results).cost
        return ratio_interval(_tally(whole).cost.sum(1), cost.sum(1), cost.shape[1])

    def estimates(self, results: Results) -> dict[str, Estimate]:
        tally = _tally(results)
        served = {SERVED_EFFICIENCY.key: ratio_of_totals(tally.served, results.energy)}
        return super().estimates(results) | total_estimates(tally) | served

    def draw_columns(self, results: Results, scenario: Scenario) -> dict[str, Array]:
        tally = _tally(results)
        return {
            "episode": np.broadcast_to(np.arange(len(tally.cost))[:, None], tally.cost.shape),
            "arrived": tally.arrived,
            "dropped": tally.dropped,
            "cost": tally.cost,
            "served": tally.served,
            "delay": frame_delay(tally, scenario.per_device("arrival_bits").sum()),
            "backlog": tally.backlog.sum(-1),
            "battery": tally.battery,
        }

    def warn_of_method(self, name: str, results: Results, scenario: Scenario) -> None:
        if scenario.deadline is None and len(growing := _growing_queues(_tally(results).backlog, scenario)):
            warn(
                f"under {name}, a queue is still growing when the episodes end (device {', '.join(map(str, growing))}),"
                " so the delay and the EE depend on num_frames. It may grow without limit: lower arrival_bits, or a "
                "weight such as V, or play more frames to see whether it settles"
            )

    def stored_value(self, row: Mapping[str, str]) -> float:
        """Each frame repeats its episode's EE, whether or not that frame was feasible."""
        return float(row[self.objective.column])

    def flows(self, info: Mapping[str, Array], due: Array) -> tuple[Array, Array, Array]:
        return info["served"] + info["dropped"] + info["queued"], info["served"], info["dropped"]

    def warn_if_hopeless(self, draws: Draws, reference: Results, what: str) -> None:
        if not _tally(reference).arrived.any():
            warn(f"no bits arrive in the {what}, so there is no EE: use more episodes, or a larger burst_share")
        elif self.is_hopeless(reference):
            warn(
                f"even {self.reference.title} drops {self.failure_rate(reference):.0%} of the bits, so EE is mostly "
                "set by drop_energy: lower arrival_bits, or raise max_beacon_power or initial_energy"
            )


def _tally(results: Results) -> Tally:
    assert results.tally is not None
    return results.tally


def _growing_queues(backlog: Array, scenario: Scenario) -> Array:
    """The devices, from each one's backlog: (episodes, frames, K)."""
    played = backlog[~np.isnan(backlog[:, 0, 0]), :-1]  # the last frame drops what is left
    if not len(played) or played.shape[1] < 4:
        return np.empty(0, int)
    quarters = np.array([part.mean((0, 1)) for part in np.array_split(played, 4, axis=1)])
    _, second, _, last = quarters
    arrived_meanwhile = scenario.per_device("arrival_bits") * played.shape[1] / 2
    rising = (np.diff(quarters, axis=0) > 0).all(0)
    return np.flatnonzero(rising & (last > GROWTH_FACTOR * second) & (last - second > GROWTH_SHARE * arrived_meanwhile))


def total_estimates(tally: Tally) -> dict[str, Estimate]:
    """Delays are the frames that the served bits waited, which is 0 for those served on arrival."""
    efficiency = ratio_of_totals(tally.weighted_bits, tally.cost)
    within = np.nansum(tally.served_by_delay, axis=(0, 1)).cumsum()  # the bits that were served within each delay
    long_delay = float(np.searchsorted(within, DELAY_PERCENTILE / 100 * within[-1])) if within.any() else None
    delayed = tally.served if len(within) else tally.arrived  # with no deadline, by Little's law
    return {
        "energy_efficiency": efficiency,
        "value": efficiency,
        DROPPED.key: ratio_of_totals(tally.dropped, tally.arrived),
        MEAN_DELAY.key: ratio_of_totals(waiting_time(tally), delayed),
        LONG_DELAY.key: (long_delay, None),
    }


METRICS: dict[str, type[Metrics]] = {"queue": QueueMetrics}  # the kinds of episode that have their own


def metrics_for(episode: str, objective: str, reference: str | None = None) -> Metrics:
    """From the names that results store. The reference defaults to that of the kind of episode."""
    require_choice("kind of episode", episode, EPISODE_KINDS)
    kind = EPISODE_KINDS[episode]
    usual = EpisodeMetrics if kind.sequential else Metrics
    return METRICS.get(episode, usual)(OBJECTIVES[objective], reference or kind.reference)


def stored_kind(record: Mapping[str, object], row: Mapping[str, object], frames: int = 1) -> str:
    """The name of a record's kind of episode. Earlier releases did not store it, but only queues wrote some keys."""
    if episode := record.get("episode"):
        return str(episode)
    if row.keys() & {DROPPED.key, "validation_reference"}:
        return "queue"
    return "battery" if frames > 1 else "one-frame"
