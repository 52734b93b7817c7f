"""One draw in full.

For a single frame: what each method decided, what binds, and where it loses to the reference. For an episode: each
method's queues and batteries over time, whom it served, and what it lost.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from baselines.allocation.solve import allocate
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest, evaluate
from baselines.scoring.metrics import Metrics
from baselines.scoring.reports.tables import Cells, escaped, formatted
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.policies import trainings_of
from baselines.scoring.running.provenance import check_provenance
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, Player
from baselines.scoring.running.solving import chunks_of
from baselines.scoring.running.workers import Workers
from baselines.solvers.diagnosis import nearest_miss
from rismec_env import Channels, Decision, InputError, Outcome, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.decision import filled_in, resized
from rismec_env.envs.frame import Frame
from rismec_env.envs.rewards import UserReward
from rismec_env.errors import SolverError
from rismec_env.model_checks import bare_network
from rismec_env.models.paper import Constraints
from rismec_env.outcome import TOLERANCE, ModelOutcome
from rismec_env.propagation.channels import first_elements, without_surface
from rismec_env.propagation.gains import power_gains
from rismec_env.steps import sides_of, simulate_rows, variables_of

BINDING = 1e-3  # a constraint with less slack than this share binds
VALUES_IN_A_ROW = 8  # of a variable's, in a table


@dataclass(frozen=True)
class Account:
    """One method on one draw."""

    scenario: Scenario
    decision: Decision
    outcome: Outcome
    gains: Array  # (2, 2K), in dB: without the surface, and with it
    value: float
    solved_value: float | None = None  # of its phases with the optimal allocation, under the paper's model
    gave_up: bool = False  # it made no plan, so `decision` is the one that misses the demands least
    reward: float | None = None  # the user's, if one was given
    unaware: bool = False  # it does not know the scenario's model

    @property
    def available(self) -> Array:
        return np.asarray(self.scenario.per_device("initial_energy") + self.outcome.harvested)

    def tables(self, style: str) -> list[str]:
        columns = {
            "backscatter": np.round(self.decision.backscatter_time * 1e3, 5),  # unused slots are not exactly 0
            "active": np.round(self.decision.active_time * 1e3, 5),
            "bits": self.outcome.bits / 1e3,
            "demand": self.scenario.per_device("min_bits") / 1e3,
            "consumed": self.outcome.consumed * 1e3,
            "available": self.available * 1e3,
        }
        rows = self._device_rows(columns)
        binds = ["binds", *(", ".join(self.constraints(k)) for k in range(self.scenario.num_devices))]
        return [formatted([[row[0], cell, *row[1:]] for row, cell in zip(rows, binds, strict=True)], style, 2)]

    def _device_rows(self, columns: Mapping[str, Array]) -> Cells:
        count = self.scenario.num_devices
        rows = [["device", "beacon link", "server link", *columns]]
        for k in range(count):
            links = (self.gains[:, link] for link in (k, count + k))
            gains = (" to ".join(f"{gain:.1f}" for gain in link if not np.isnan(gain)) for link in links)
            rows.append([str(k), *gains, *(f"{values[k]:z.4g}" for values in columns.values())])
        return rows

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


@dataclass(frozen=True, kw_only=True)
class ModelAccount(Account):
    """Under another model than the paper's, whose variables and constraints are known only by their names."""

    outcome: ModelOutcome
    sides: dict[str, tuple[Array, Array]]  # of each constraint's entries: used and available

    def binding(self, name: str) -> Array:
        """The constraint's entries that hold with no slack. One that has 0 on both sides restricts nothing."""
        slack = self.outcome.slack[name]
        return np.flatnonzero((slack >= -TOLERANCE) & (slack < BINDING) & np.any(self.sides[name], axis=0))

    def failing(self, name: str) -> Array:
        return np.flatnonzero(self.outcome.slack[name] < -TOLERANCE)

    def frame_note(self) -> str:
        notes = []
        for verdict, entries_of in (("Failed", self.failing), ("Binding", self.binding)):
            if names := [name for name in self.sides if len(entries_of(name))]:
                notes.append(f"{verdict}: {', '.join(names)}.")
        if self.outcome.bounds_violation > TOLERANCE:
            notes.append("A value is out of its bounds.")
        return " ".join(notes) or "No constraint binds."

    def tables(self, style: str) -> list[str]:
        columns = {
            "offloaded": np.round(self.outcome.offloaded_bits / 1e3, 5),  # less is a solver's rounding
            "local": np.round(self.outcome.local_bits / 1e3, 5),
            "consumed": self.outcome.consumed * 1e3,
            "harvested": self.outcome.harvested * 1e3,
        }
        tables = [formatted(self._device_rows(columns), style), formatted(self._variable_rows(), style, 2)]
        return tables + ([formatted(self._constraint_rows(), style, 3)] if self.sides else [])

    def _variable_rows(self) -> Cells:
        rows = [["variable", "values"]]
        for name, variable in self.scenario.variables.items():
            for first in range(0, variable.size, VALUES_IN_A_ROW):
                values = getattr(self.outcome, name)[first : first + VALUES_IN_A_ROW]
                entries = f"[{first}:{first + len(values)}]" if variable.size > VALUES_IN_A_ROW else ""
                rows.append([name + entries, ", ".join(f"{value:z.4g}" for value in values)])
        return rows

    def _constraint_rows(self) -> Cells:
        rows = [["constraint", "entries that fail", "entries that bind", "tightest entry", "used", "available"]]
        for name, (used, available) in self.sides.items():
            tightest = np.argmin(self.outcome.slack[name])
            entries = (", ".join(map(str, found)) for found in (self.failing(name), self.binding(name)))
            rows.append([name, *entries, str(tightest), f"{used[tightest]:z.4g}", f"{available[tightest]:z.4g}"])
        return rows


def worst_draw(contest: Contest, draws: Draws, workers: Workers) -> int:
    """Where the first of the methods loses most to the reference."""
    report = evaluate(contest, draws, workers, progress=True, remarks=False)
    others = (name for name in (*contest.policies, *contest.baselines) if name != report.reference)
    first = next(others, report.reference)
    losses = (report.reference_results.value - report.results[first].value).mean(1)
    return int(np.argmax(np.nan_to_num(losses)))


def play_one_draw(
    contest: Contest, draws: Draws, place: int, workers: Workers
) -> tuple[Chunk, dict[str, tuple[Results, bool]]]:
    """The draw at `place`, and each method's results with whether it has the surface. The reference comes first."""
    check_provenance(trainings_of(contest.policies), draws, contest.goal, has_reward=contest.reward is not None)
    reward = None if contest.reward is None else UserReward(contest.scenario, contest.reward)
    chunk = next(one for one in chunks_of(draws, contest.goal, contest.kind, workers, reward) if place in one.places)
    chunk = replace(chunk, only=place - chunk.first)
    players: dict[str, Player] = {name: contest.baseline_player(name, workers) for name in contest.baselines}
    players |= {name: contest.policy_player(policy, draws) for name, policy in contest.policies.items()}
    if contest.reference not in players:
        raise InputError(f"explain shows each seed of {contest.reference} by itself: give one of them as the reference")
    played = {}
    for name, player in {contest.reference: players[contest.reference], **players}.items():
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
        decision = results.decisions[0]
        if contest.scenario.has_papers_model:
            frame = truth if surface else truth._replace(channels=without_surface(truth.channels))
            account = _account(contest.scenario, frame, contest.goal, decision, name == contest.usual_reference)
        else:
            account = _model_account(contest.scenario, truth.channels, contest.goal, decision, surface)
        row = contest.policies[name].group or name if name in contest.policies else name
        reward = None if contest.reward is None else results.reward.item()
        accounts[name] = replace(account, reward=reward, unaware=row in contest.unaware)
    return accounts


def _model_account(scenario: Scenario, channels: Channels, goal: Goal, decision: Decision, surface: bool) -> Account:
    """A method with no surface plays the network with no elements, as it does in scoring."""
    try:
        bare = bare_network(scenario)
    except InputError:  # the model needs its surface, so no method goes without
        bare_gains = np.full(2 * scenario.num_devices, np.nan)
    else:
        without = bare, first_elements(channels, bare), resized(decision, bare)
        _, bare_gains, _ = _run_model(*without)
        if not surface:
            scenario, channels, decision = without
    outcome, gains, constraints = _run_model(scenario, channels, decision)
    used, available, spans = sides_of(constraints, outcome.violation)
    sides = {name: (used[0, span], available[0, span]) for name, span in spans.items() if span.stop > span.start}
    decibels = _decibels(np.vstack([bare_gains, gains]))
    return ModelAccount(
        scenario, decision[0], gains=decibels, value=goal.value(outcome).item(), outcome=outcome[0], sides=sides
    )


def _run_model(scenario: Scenario, channels: Channels, decision: Decision) -> tuple[ModelOutcome, Array, Constraints]:
    """For a batch of one draw: the outcome, the 2K gains and the constraints."""
    given = variables_of(scenario).values_in(decision, np.zeros(1))
    steps: dict[str, object] = {}
    with np.errstate(all="ignore"):
        outcome = simulate_rows(scenario, channels, {k: np.atleast_2d(v) for k, v in given.items()}, steps.__setitem__)
    gains = [np.broadcast_to(link, outcome.bits.shape) for link in cast(tuple[Array, Array], steps["gains"])]
    return outcome, np.hstack(gains)[0], cast(Constraints, steps["constraints"])


def _decibels(gains: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(gains)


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
    return Account(scenario, decision[0], outcome[0], _decibels(gains), value, max(solved.item(), value), gave_up)


def _without_rounding(nearest: Outcome) -> Outcome:
    """The plan that misses least uses all of a failing device's energy. Its solver's rounding is no second failure."""
    violation = nearest.energy_violation
    return replace(nearest, energy_violation=np.where(violation < BINDING, 0.0, violation))


def explanation(accounts: Mapping[str, Account], metrics: Metrics, style: str = "text") -> str:
    reference = next(iter(accounts.values()))
    scores = {
        f"{name} (unaware)" if account.unaware else name: _score_cells(account, reference, metrics)
        for name, account in accounts.items()
    }
    header = ["method", *next(iter(scores.values()))]
    table = [header, *([name, *cells.values()] for name, cells in scores.items())]
    legend = "Gains are in dB, without the surface and with it. Times are in ms, bits in kbit, and energy in mJ."
    if isinstance(reference, ModelAccount):
        legend = (
            f"100% is {metrics.reference.title}. In the tables of devices, gains are in dB, without the surface and "
            "with it, bits are in kbit, and energy is in mJ. Variables and constraints are in SI units."
        )
    parts = [formatted(table, style), legend]
    for name, account in zip(scores, accounts.values(), strict=True):
        parts += [escaped(f"{name}: {account.frame_note()}", style), *account.tables(style)]
    return "\n\n".join(parts)


def _score_cells(account: Account, reference: Account, metrics: Metrics) -> dict[str, str]:
    objective = metrics.objective
    cells = {objective.label: f"{account.value / objective.unit:.4g}" if account.value else "outage"}
    if objective.minimised:
        cells[objective.minimised] = f"{1 / account.value:.4g}" if account.value else ""
    shares = {"score (%)": account.value}
    if account.solved_value is not None:
        shares["lost by phases (%)"] = reference.value - account.solved_value
        shares["lost by allocation (%)"] = account.solved_value - account.value
    for header, share in shares.items():
        cells[header] = f"{100 * share / reference.value:z.1f}" if reference.value else "n/a"
    if account.reward is not None:
        cells["reward"] = f"{account.reward:.4g}"
    return cells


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
        frames.append((work, served, lost, info["battery"], info["consumed"], _decibels(g * h)))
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
