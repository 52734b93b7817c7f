"""One draw in full.

For a single frame: what each method decided, what binds, and where it loses to the reference. For an episode: each
method's queues and batteries over time, whom it served, and what it lost.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from baselines.allocation.solve import allocate
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest, evaluate
from baselines.scoring.metrics import Metrics
from baselines.scoring.reports.tables import formatted
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.policies import trainings_of
from baselines.scoring.running.provenance import check_provenance
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, Player
from baselines.scoring.running.solving import chunks_of
from baselines.scoring.running.workers import Workers
from baselines.solvers.diagnosis import nearest_miss
from rismec_env import Decision, Outcome, Scenario, simulate
from rismec_env.decision import filled_in
from rismec_env.envs.frame import Frame
from rismec_env.envs.rewards import UserReward
from rismec_env.errors import SolverError
from rismec_env.jit import Array
from rismec_env.model import TOLERANCE
from rismec_env.propagation.channels import without_surface
from rismec_env.propagation.gains import power_gains

BINDING = 1e-3  # a constraint with less slack than this share binds


@dataclass(frozen=True)
class Account:
    """One method on one draw."""

    scenario: Scenario
    decision: Decision
    outcome: Outcome
    gains: Array  # (2, 2K), in dB: without the surface, and with it
    value: float
    solved_value: float  # of its phases with the optimal allocation
    gave_up: bool  # it made no plan, so `decision` is the one that misses the demands least
    reward: float | None = None  # the user's, if one was given

    @property
    def available(self) -> Array:
        return np.asarray(self.scenario.per_device("initial_energy") + self.outcome.harvested)

    def constraints(self, device: int) -> Iterator[str]:
        outcome = self.outcome
        limit = self.scenario.per_device
        bits = outcome.bits[device]
        demand = limit("min_bits")[device]
        consumed = outcome.consumed[device]
        available = self.available[device]
        if outcome.bits_violation[device] > TOLERANCE:
            yield f"lacks {(demand - bits) / 1e3:.3g} kbit"
        elif 0 < bits <= (1 + BINDING) * demand:
            yield "demand"
        if outcome.energy_violation[device] > TOLERANCE:
            yield f"lacks {(consumed - available) * 1e3:.3g} mJ"
        elif consumed > 0 and consumed >= (1 - BINDING) * available:
            yield "energy"
        if self.decision.cpu_frequency[device] >= (1 - BINDING) * limit("max_cpu_frequency")[device] > 0:
            yield "CPU"

    def frame_note(self) -> str:
        duration = self.scenario.frame_duration
        used = float(np.sum(self.decision.backscatter_time + self.decision.active_time)) / duration
        verdict = ""
        if self.outcome.time_violation > TOLERANCE:
            verdict = f", which overruns it by {(used - 1) * duration * 1e3:.3g} ms"
        elif used >= 1 - BINDING:
            verdict = ", so time binds"
        notes = [f"The slots take {used:.1%} of the frame{verdict}."]
        if self.gave_up:
            notes.insert(0, "It found no feasible plan. This one misses the demands least.")
        if self.outcome.bounds_violation > TOLERANCE:
            notes.append("A value is out of its bounds.")
        return " ".join(notes)


def worst_draw(contest: Contest, draws: Draws, workers: Workers) -> int:
    """Where the first of the methods loses most to the reference."""
    report = evaluate(contest, draws, workers, progress=True, remarks=False)
    first = next(iter([*contest.policies, *contest.named_baselines, report.reference]))
    losses = (report.results[report.reference].value - report.results[first].value).mean(1)
    return int(np.argmax(np.nan_to_num(losses)))


def play_one_draw(
    contest: Contest, draws: Draws, place: int, workers: Workers
) -> tuple[Chunk, dict[str, tuple[Results, bool]]]:
    """The draw at `place`, and each method's results with whether it has the surface. The reference comes first."""
    check_provenance(trainings_of(contest.policies), draws, contest.goal, has_reward=contest.reward is not None)
    reward = None if contest.reward is None else UserReward(contest.scenario, contest.reward)
    chunk = next(one for one in chunks_of(draws, contest.goal, contest.kind, workers, reward) if place in one.places)
    chunk = replace(chunk, only=place - chunk.first)
    players: dict[str, Player] = dict(contest.baseline_players(workers))
    players |= {name: policy.player_on(draws, contest.goal, contest.kind) for name, policy in contest.policies.items()}
    played = {}
    for name, player in players.items():
        results = player.play(chunk, keep=True)
        if results.errors:
            raise SolverError(f"{name} failed on this draw: {results.errors[0]}")
        played[name] = results, player.surface
    return chunk, played


def explain(contest: Contest, draws: Draws, place: int, workers: Workers) -> dict[str, Account]:
    """The draw at `place` among `draws`. The reference comes first."""
    chunk, played = play_one_draw(contest, draws, place, workers)
    episode, _ = chunk.start()
    truth = episode.frame._replace(channels=episode.true_channels())
    accounts = {}
    for name, (results, surface) in played.items():
        frame = truth if surface else truth._replace(channels=without_surface(truth.channels))
        account = _account(contest.scenario, frame, contest.goal, results.decisions[0], name == contest.reference)
        accounts[name] = account if contest.reward is None else replace(account, reward=results.reward.item())
    return accounts


def _account(scenario: Scenario, frame: Frame, goal: Goal, decision: Decision, is_reference: bool) -> Account:
    outcome = simulate(scenario, frame.channels, decision)
    value = goal.value(outcome, frame.utopia).item()
    solved = goal.value(allocate(scenario, frame, decision.phases, goal, beam=decision.beam).outcome, frame.utopia)
    gave_up = not outcome.feasible.item() and not outcome.consumed.any()
    if gave_up:
        decision = filled_in(scenario, nearest_miss(scenario, frame, None if is_reference else decision), 1)
        outcome = _without_rounding(simulate(scenario, frame.channels, decision))
    both = (without_surface(frame.channels), frame.channels)
    gains = np.vstack([power_gains(scenario, channels, decision.phases, decision.beam) for channels in both])
    with np.errstate(divide="ignore"):
        decibels = 10 * np.log10(gains)
    return Account(scenario, decision[0], outcome[0], decibels, value, max(solved.item(), value), gave_up)


def _without_rounding(nearest: Outcome) -> Outcome:
    """The plan that misses least uses all of a failing device's energy. Its solver's rounding is no second failure."""
    violation = nearest.energy_violation
    return replace(nearest, energy_violation=np.where(violation < BINDING, 0.0, violation))


def explanation(accounts: Mapping[str, Account], metrics: Metrics, style: str = "text") -> str:
    objective = metrics.objective
    reference = next(iter(accounts.values()))
    losses = [["method", objective.label, "score (%)", "lost by phases (%)", "lost by allocation (%)"]]
    if reference.reward is not None:
        losses[0].append("reward")
    parts = []
    for name, account in accounts.items():
        shares = account.value, reference.value - account.solved_value, account.solved_value - account.value
        value = f"{account.value / objective.unit:.4g}" if account.value else "outage"
        percents = (f"{100 * share / reference.value:z.1f}" if reference.value else "n/a" for share in shares)
        losses.append([name, value, *percents])
        if account.reward is not None:
            losses[-1].append(f"{account.reward:.4g}")
        parts += [f"{name}: {account.frame_note()}", formatted(_device_rows(account), style, 2)]
    legend = "Gains are in dB, without the surface and with it. Times are in ms, bits in kbit, and energy in mJ."
    return "\n\n".join([formatted(losses, style), legend, *parts])


def _device_rows(account: Account) -> list[list[str]]:
    decision = account.decision
    outcome = account.outcome
    count = account.scenario.num_devices
    columns = {
        "backscatter": np.round(decision.backscatter_time * 1e3, 5),  # a solver's unused slots are not exactly 0
        "active": np.round(decision.active_time * 1e3, 5),
        "bits": outcome.bits / 1e3,
        "demand": account.scenario.per_device("min_bits") / 1e3,
        "consumed": outcome.consumed * 1e3,
        "available": account.available * 1e3,
    }
    rows = [["device", "binds", "beacon link", "server link", *columns]]
    for k in range(count):
        gains = ("{:.1f} to {:.1f}".format(*account.gains[:, link]) for link in (k, count + k))
        values = (f"{values[k]:z.4g}" for values in columns.values())
        rows.append([str(k), ", ".join(account.constraints(k)), *gains, *values])
    return rows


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
    return {name: _replay(chunk, results, surface, contest.metrics) for name, (results, surface) in played.items()}


def _replay(chunk: Chunk, results: Results, surface: bool, metrics: Metrics) -> Timeline:
    episode, rng = chunk.start()
    frames = []
    while episode.running:
        state = episode.frame.state
        assert state is not None
        decision = results.decisions[0][episode.frame.number : episode.frame.number + 1]
        channels = episode.true_channels() if surface else without_surface(episode.true_channels())
        g, h = np.split(power_gains(episode.scenario, channels, decision.phases, decision.beam)[0], 2)
        info = episode.report(episode.apply(decision, rng, surface), 0)
        work, served, lost = metrics.flows(info, state.due_bits[0])
        with np.errstate(divide="ignore"):
            frames.append((work, served, lost, info["battery"], info["consumed"], 10 * np.log10(g * h)))
    return Timeline(results.overall_value(), *map(np.array, zip(*frames, strict=True)))


def timeline_tables(lines: Mapping[str, Timeline], metrics: Metrics, style: str = "text") -> str:
    """The episode's totals, for each method and then for each of its devices."""
    objective = metrics.objective
    reference = next(iter(lines.values()))
    scores = [["method", objective.label, "score (%)"]]
    totals = [
        ["method", "device", "served (kbit)", f"{metrics.lost_name} (kbit)", "consumed (mJ)", "lowest battery (mJ)"]
    ]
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
