"""One episode over time: each method's queues and batteries, whom it served, and what it lost."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from baselines.scoring.evaluation import Contest
from baselines.scoring.explanation import play_one_draw
from baselines.scoring.reports.tables import formatted
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk
from baselines.scoring.running.workers import Workers
from rismec_env.jit import Array
from rismec_env.propagation.channels import without_surface
from rismec_env.propagation.gains import power_gains


@dataclass(frozen=True)
class Timeline:
    """One method in one episode. Each array is (frames, K)."""

    value: float  # the objective
    work: Array  # the bits that were queued, or demanded, when the frame began
    served: Array
    lost: Array  # the bits that were due and not served
    battery: Array  # when the frame ended, in J
    consumed: Array
    gains: Array  # |g|²·|h|² at the method's phases, in dB


def timelines(contest: Contest, draws: Draws, place: int, workers: Workers) -> dict[str, Timeline]:
    """The episode at `place` among `draws`. The reference comes first."""
    chunk, played = play_one_draw(contest, draws, place, workers)
    return {name: _replay(chunk, results, surface) for name, (results, surface) in played.items()}


def _replay(chunk: Chunk, results: Results, surface: bool) -> Timeline:
    episode, rng = chunk.start()
    frames = []
    while episode.running:
        state = episode.frame.state
        assert state is not None
        decision = results.decisions[0][episode.frame.number : episode.frame.number + 1]
        channels = episode.true_channels() if surface else without_surface(episode.true_channels())
        g, h = np.split(power_gains(episode.scenario, channels, decision.phases, decision.beam)[0], 2)
        info = episode.report(episode.apply(decision, rng, surface), 0)
        served = info.get("served", info["bits"])
        lost = np.maximum(state.due_bits[0] - served, 0)
        work = served + lost + info["queued"] if "queued" in info else state.due_bits[0]
        with np.errstate(divide="ignore"):
            frames.append((work, served, lost, info["battery"], info["consumed"], 10 * np.log10(g * h)))
    return Timeline(results.overall_value(), *map(np.array, zip(*frames, strict=True)))


def timeline_tables(lines: Mapping[str, Timeline], contest: Contest, style: str = "text") -> str:
    """The episode's totals, for each method and then for each of its devices."""
    objective = contest.goal.definition
    reference = next(iter(lines.values()))
    lost = "missed" if contest.kind.has_demand else "dropped"
    scores = [["method", objective.label, "score (%)"]]
    totals = [["method", "device", "served (kbit)", f"{lost} (kbit)", "consumed (mJ)", "lowest battery (mJ)"]]
    for name, line in lines.items():
        score = f"{100 * line.value / reference.value:.1f}" if reference.value else "n/a"
        scores.append([name, f"{line.value / objective.unit:.4g}", score])
        columns = (
            line.served.sum(0) / 1e3,
            line.lost.sum(0).round() / 1e3,  # less than a bit is a solver's rounding
            line.consumed.sum(0) * 1e3,
            line.battery.min(0) * 1e3,
        )
        for device, values in enumerate(zip(*columns, strict=True)):
            totals.append([name, str(device), *(f"{round(value, 6):z.4g}" for value in values)])
    return f"{formatted(scores, style)}\n\n{formatted(totals, style, 2)}"
