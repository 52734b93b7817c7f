"""One draw in full: what each method decided, what binds, and where it loses to the oracle."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from baselines.allocation.solve import allocate
from baselines.goals import Goal
from baselines.scoring.draws import Draws
from baselines.scoring.evaluation import check_methods, chunks_of, evaluate, replays_of, tasks_for
from baselines.scoring.policies import Policy
from baselines.scoring.provenance import check_provenance
from baselines.scoring.rollout import frame_for, reference_name
from baselines.scoring.tables import QUANTITIES, formatted
from baselines.scoring.workers import Workers
from baselines.solvers.diagnosis import nearest_miss
from rismec_env import Decision, Outcome, Scenario, simulate
from rismec_env.decision import filled_in
from rismec_env.envs.frame import Frame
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

    @property
    def available(self) -> Array:
        return np.asarray(self.scenario.per_device("initial_energy") + self.outcome.harvested)

    def constraints(self, device: int) -> Iterator[str]:
        outcome, limit = self.outcome, self.scenario.per_device
        bits, demand = outcome.bits[device], limit("min_bits")[device]
        consumed, available = outcome.consumed[device], self.available[device]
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
        used = float(np.sum(self.decision.backscatter_time + self.decision.active_time)) / self.scenario.frame_duration
        overrun = f", which overruns it by {(used - 1) * self.scenario.frame_duration * 1e3:.3g} ms"
        verdict = overrun if self.outcome.time_violation > TOLERANCE else ", so time binds"
        notes = [f"The slots take {used:.1%} of the frame{verdict * (used >= 1 - BINDING)}."]
        notes += ["A value is out of its bounds."] * bool(self.outcome.bounds_violation > TOLERANCE)
        return " ".join(["It found no feasible plan. This one misses the demands least."] * self.gave_up + notes)


def worst_draw(draws: Draws, policies: Mapping[str, Policy], names: Sequence[str], goal: Goal, workers: Workers) -> int:
    """Where the first of the methods loses most to the oracle."""
    report = evaluate(draws, policies, names, goal, False, workers, progress=True, remarks=False)
    first = next(iter([*policies, *names, report.reference]))
    return int(np.argmax(np.nan_to_num(report.results[report.reference].value - report.results[first].value)))


def explain(
    draws: Draws, row: int, policies: Mapping[str, Policy], names: Sequence[str], goal: Goal, workers: Workers
) -> dict[str, Account]:
    """The oracle comes first."""
    scenario, reference = draws.source.scenario, reference_name(draws.source.scenario)
    check_methods(scenario, policies, [reference, *names], goal, False)
    check_provenance(policies, draws, goal)
    chunk = next(c for c in chunks_of(draws, goal, False, workers) if row < c.stream[-1] + len(c.channels))
    episodes, own = chunk.start()[0], np.array([row - chunk.stream[-1]])
    frame, replays = episodes.frame.rows(own), replays_of(policies, draws, False)
    truth, decisions = frame._replace(channels=episodes.true_channels()[own]), {}
    for name, task in tasks_for([reference, *names], scenario, goal, False, workers).items():
        answers = workers.solve(task, frame_for(task, episodes).rows(own))
        for error in answers.errors.values():
            raise SolverError(f"{name} failed on this draw: {error}")
        decisions[name] = answers.decision, task.baseline.surface
    for name, policy in policies.items():
        if replay := replays.get(name):
            decisions[name] = replay.answers(np.array([row]), frame, goal).decision, replay.surface
        else:
            decisions[name] = policy.controller(scenario, goal)(frame), True
    return {name: _account(scenario, truth, goal, *found, name == reference) for name, found in decisions.items()}


def _account(scenario: Scenario, truth: Frame, goal: Goal, decision: Decision, surface: bool, best: bool) -> Account:
    bare = without_surface(truth.channels)
    frame, decision = truth if surface else truth._replace(channels=bare), filled_in(scenario, decision, 1)
    outcome = simulate(scenario, frame.channels, decision)
    value = goal.value(outcome, frame.utopia).item()
    solved = goal.value(allocate(scenario, frame, decision.phases, goal, beam=decision.beam).outcome, frame.utopia)
    if gave_up := not outcome.feasible.item() and not outcome.consumed.any():
        decision = filled_in(scenario, nearest_miss(scenario, frame, None if best else decision), 1)
        outcome = simulate(scenario, frame.channels, decision)
    gains = np.vstack([power_gains(scenario, one, decision.phases, decision.beam) for one in (bare, frame.channels)])
    with np.errstate(divide="ignore"):
        return Account(
            scenario, decision[0], outcome[0], 10 * np.log10(gains), value, max(solved.item(), value), gave_up
        )


def explanation(accounts: Mapping[str, Account], goal: Goal, style: str = "text") -> str:
    (label, unit), best = QUANTITIES[goal.objective], next(iter(accounts.values())).value
    losses = [["method", label, "score (%)", "lost by phases (%)", "lost by allocation (%)"]]
    parts = []
    for name, account in accounts.items():
        shares = account.value, best - account.solved_value, account.solved_value - account.value
        value = f"{account.value / unit:.4g}" if account.value else "outage"
        losses.append([name, value, *(f"{100 * share / best:z.1f}" if best else "n/a" for share in shares)])
        parts += [f"{name}: {account.frame_note()}", formatted(_device_rows(account), style, 2)]
    legend = "Gains are in dB, without the surface and with it. Times are in ms, bits in kbit, and energy in mJ."
    return "\n\n".join([formatted(losses, style), legend, *parts])


def _device_rows(account: Account) -> list[list[str]]:
    decision, outcome, count = account.decision, account.outcome, account.scenario.num_devices
    columns = {
        "backscatter": np.round(decision.backscatter_time * 1e3, 5),  # a solver leaves crumbs of time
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
