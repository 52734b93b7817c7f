"""No feasible decision passes a bound or a proven outage, however poorly the solver behind it does."""

import numpy as np
import pytest

from baselines import certify, solve_algorithm2, solve_oracle
from baselines.allocation import problem as pr
from baselines.goals import Goal
from baselines.phases import bound
from baselines.solvers import heuristics
from baselines.solvers.oracle import best_known, upper_bounds
from benchmarks.edge import hard_draws
from rismec_env import Decision, Scenario, draw_channels, simulate
from rismec_env.envs.episode_kinds.battery import BatteryState
from rismec_env.envs.frame import Frame

BOUNDED = ["efficiency", "throughput"]
SCENARIOS = [
    {},
    {"num_elements": 0, "min_bits": 4e4},
    {"num_elements": 2, "min_bits": (30, 0, 0, 1), "bit_weights": (1e-3, 1e3, 1, 1)},
    {"num_elements": 0, "harvester": "logistic", "initial_energy": 0},
    {"num_elements": 4, "beacon_antennas": 2, "phase_bits": 1},
]


def test_the_hard_draws_decisions_lie_under_both_bounds():
    draws = [draw for draw in hard_draws() if draw.objective in BOUNDED]
    assert sum(draw.kind == "bound" for draw in draws) == 3
    for draw in draws:
        assert draw.value <= solve_oracle(draw.scenario, draw.channels, draw.objective).upper_bound < np.inf
        if draw.kind != "miss":
            found = certify(draw.scenario, draw.channels, seconds=0.2, objective=draw.objective)
            assert draw.value <= found.upper_bound
            assert not found.outage_proven


@pytest.mark.filterwarnings("ignore:the compiled solver did not converge")  # Algorithm 2's front, at such weights
@pytest.mark.parametrize("objective", BOUNDED)
@pytest.mark.parametrize("fields", SCENARIOS)
def test_no_method_passes_the_bound(fields, objective):
    scenario = Scenario(**fields)
    frame = Frame(draw_channels(scenario, 3, 20))
    goal = Goal(objective)
    solutions = [method(scenario, frame, goal) for method in (best_known, heuristics.focus, heuristics.random_phases)]
    solutions.append(solve_algorithm2(scenario, frame.channels, variant="fast"))
    values = np.array([goal.value(solution.outcome) for solution in solutions])
    assert values.any()
    assert np.all(values <= upper_bounds(scenario, frame, goal))


@pytest.mark.parametrize("objective", BOUNDED)
@pytest.mark.parametrize("status", [pr.SOLVED, pr.INFEASIBLE, pr.NOT_CONVERGED])
@pytest.mark.parametrize("error", [1e-3, 1.0, 30.0, np.nan])
def test_a_wrong_solve_only_loosens_the_bound(monkeypatch, error, status, objective):
    rng = np.random.default_rng(0)
    run_compiled = bound.run_compiled

    def run_badly(solver, problems):
        run_compiled(solver, problems)
        _, devices, tasks = problems
        for numbers in (devices["omega"], devices["nu"], tasks["energy_weight"], tasks["bits"], tasks["energy"]):
            numbers *= np.exp(error * rng.standard_normal(numbers.shape))
        tasks["status"] = status

    for fields in SCENARIOS[1:4]:
        scenario = Scenario(**fields)
        frame = Frame(draw_channels(scenario, 4, 20))
        goal = Goal(objective)
        values = goal.value(best_known(scenario, frame, goal).outcome)
        with monkeypatch.context() as patch:
            patch.setattr(bound, "run_compiled", run_badly)
            assert np.all(values <= upper_bounds(scenario, frame, goal))


@pytest.mark.parametrize("objective", BOUNDED)
def test_without_a_surface_the_bound_is_tight_and_proves_every_outage(objective):
    scenario = Scenario(num_elements=0)
    solution = solve_oracle(scenario, draw_channels(scenario, 5, 100), objective)
    np.testing.assert_allclose(solution.upper_bound, Goal(objective).value(solution.outcome), rtol=1e-2)
    np.testing.assert_array_equal(solution.outage_proven, ~solution.feasible)
    assert solution.outage_proven.any()


def test_a_demand_that_only_the_tolerance_meets_is_no_proven_outage():
    scenario = Scenario(num_elements=0, blocked_links="both", initial_energy=1, max_cpu_frequency=2e7 * (1 - 2e-5))
    channels = draw_channels(scenario, 0)
    over = 1 + 0.9e-5
    fastest = Decision([], 0, 0, 0, 0, over * scenario.max_cpu_frequency, execution_time=over)
    outcome = simulate(scenario, channels, fastest)
    assert outcome.feasible
    assert outcome.energy_efficiency <= solve_oracle(scenario, channels).upper_bound


def test_the_bound_follows_the_frames_batteries_and_demands(scenario):
    channels = draw_channels(scenario, 1)[None][[0, 0, 0]]
    levels = np.repeat([[0.0], [1.0], [1.0]], 4, axis=1)
    demands = np.repeat([[2e4], [2e4], [1e8]], 4, axis=1)
    frame = Frame(channels, BatteryState(levels, demands))
    empty, full, overloaded = upper_bounds(scenario, frame, Goal("throughput"))
    assert full > 2 * empty > overloaded == 0
    np.testing.assert_array_equal(upper_bounds(scenario, frame, Goal("energy")), [np.inf, np.inf, 0])
