import contextlib

import numpy as np
import pytest
from conftest import reference_cases

from baselines import SolverError, solve_allocation, solve_oracle
from baselines.allocation import closed_form, conic, solve
from baselines.allocation.problem import NOT_CONVERGED
from benchmarks import checks
from rismec_env import InputError, Scenario

OPTIMA = {"throughput": "max_bits", "energy": "min_energy", "efficiency": "max_energy_efficiency"}


@pytest.mark.parametrize("solver", ["compiled", "conic", "closed_form"])
@pytest.mark.parametrize("case", reference_cases("allocation_cases.json"))
def test_agrees_with_the_reference(case, solver):
    problem = case["scenario"], case["channels"], case["phases"]
    for modes, expected in case["expected"].items():
        for objective, key in OPTIMA.items():
            solution = solve_allocation(*problem, objective, modes, solver=solver)
            if expected is None or expected[key] is None:
                assert (solution.feasible, solution.decision, solution.outcome) == (False, None, None)
                continue
            assert solution.outcome.feasible and solution.solver == solver
            assert checks.value_of(solution, objective) == pytest.approx(expected[key], rel=1e-4)
            assert modes == "hybrid" or not solution.decision.active_time.any()
            assert modes != "backscatter" or not solution.decision.cpu_frequency.any()
        for point in (expected or {}).get("tchebycheff", []):
            outcome = solve_allocation(*problem, "tchebycheff", modes, point["alpha"], solver).outcome
            assert (outcome.bits.sum(), outcome.consumed.sum()) == pytest.approx(
                (point["bits"], point["energy"]), rel=1e-3
            )


@pytest.mark.parametrize(("scenario", "channels", "goal"), list(checks.random_problems(1, scenarios=24, draws=15)))
def test_compiled_meets_the_kkt_conditions_and_the_conic_solver(scenario, channels, goal):
    compiled, reference = (
        solve_allocation(scenario, channels, [], solver=name, **goal) for name in ("compiled", "conic")
    )
    np.testing.assert_array_equal(compiled.feasible, reference.feasible)
    np.testing.assert_allclose(*(checks.value_of(s, goal["objective"]) for s in (compiled, reference)), rtol=1e-4)
    assert np.all(checks.kkt_residuals(scenario, channels, compiled, goal["modes"]) < 1e-6)


@pytest.mark.parametrize("solver", ["conic", "closed_form"])
@pytest.mark.parametrize("objective", list(OPTIMA))
def test_every_solver_returns_the_multipliers(scenario, channels, solver, objective):
    solution = solve_allocation(scenario, channels[:4], np.zeros(20), objective, solver=solver)
    residuals = checks.kkt_residuals(scenario, channels[:4], solution, "hybrid")
    assert len(residuals) and residuals.max() < 1e-3


def test_subgradient_steps_give_a_feasible_answer_below_the_optimum(scenario, channels):
    problem = scenario, channels[0], solve_oracle(scenario, channels[0]).decision.phases, "throughput"
    solution = solve_allocation(*problem, solver="closed_form", dual_update="subgradient")
    best = solve_allocation(*problem).outcome.bits.sum()
    assert solution.outcome.feasible and 0.8 * best < solution.outcome.bits.sum() <= best * (1 + 1e-6)


def test_falls_back_on_the_conic_solver_and_says_so(scenario, channels, monkeypatch):
    expected = solve_oracle(scenario, channels[0])

    def stalling(solver, records, devices, tasks, space):
        tasks["status"] = NOT_CONVERGED

    monkeypatch.setattr(solve, "solve_rows", stalling)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        solution = solve_allocation(scenario, channels[0], expected.decision.phases)
    assert solution.solver == "conic"
    assert solution.outcome.energy_efficiency == pytest.approx(expected.outcome.energy_efficiency, rel=1e-6)
    monkeypatch.setattr(conic, "run_clarabel", lambda *_: "solver_error")
    with pytest.warns(RuntimeWarning):
        assert solve_allocation(scenario, channels[0], expected.decision.phases).solver == "closed_form"
    monkeypatch.setattr(closed_form, "minimise", lambda *_: None)
    with pytest.warns(RuntimeWarning), pytest.raises(SolverError):
        solve_allocation(scenario, channels[0], np.zeros(20))


def test_cores_do_not_change_the_answer(scenario, channels):
    phases = np.random.default_rng(0).uniform(0, 7, (600, 20))
    one, two = (solve_allocation(scenario, channels[0], phases, jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(one.outcome.bits, two.outcome.bits)


def test_no_demand(channels):
    problem = Scenario(min_bits=0), channels[0], np.zeros(20)
    with pytest.raises(InputError, match="min_bits"):
        solve_allocation(*problem)
    assert solve_allocation(*problem, "energy").outcome.consumed.sum() == 0
    assert solve_allocation(*problem, "throughput").outcome.bits.sum() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "eficiency"}, "'efficiency'"),
        ({"objective": "tchebycheff"}, "alpha"),
        ({"alpha": 0.5}, "alpha"),
        ({"solver": "x"}, "solver"),
    ],
)
def test_bad_options(scenario, channels, options, message):
    with pytest.raises(InputError, match=message):
        solve_allocation(scenario, channels[0], np.zeros(20), **options)


def test_the_conic_solver_is_right_at_nanojoules():
    gaps = []
    for scenario, channels, _ in checks.random_problems(0, scenarios=200, draws=50):
        best = solve_allocation(scenario, channels, [], "energy")
        energies = best.outcome.consumed.sum(-1)
        for row in np.flatnonzero(best.feasible & (energies > 1e-9) & (energies < 1.1e-9))[:12]:
            found = solve_allocation(scenario, channels[row], [], "energy", solver="conic")
            gaps.append(found.outcome.consumed.sum() / energies[row] - 1)
    assert gaps and max(gaps) < 1e-4


@pytest.mark.parametrize("solver", ["conic", "closed_form"])
@pytest.mark.parametrize("objective", list(OPTIMA))
@pytest.mark.parametrize(
    "fields", [{"backscatter_circuit_power": 1e-12}, {"capacitance": 1e-36}, {"initial_energy": 1e4}, {"min_bits": 1}]
)
def test_a_badly_scaled_problem_is_solved_or_said_to_fail(channels, fields, objective, solver):
    problem = Scenario(**fields), channels[1], np.zeros(20), objective
    expected = checks.value_of(solve_allocation(*problem), objective)
    may_fail = solver != "conic" or "backscatter_circuit_power" not in fields
    with contextlib.suppress(*[SolverError] * may_fail):
        assert checks.value_of(solve_allocation(*problem, solver=solver), objective) == pytest.approx(
            expected, rel=2e-4
        )


def test_a_draw_that_fails_does_not_lose_its_batch(scenario, channels, monkeypatch):
    expected, allocate = solve_allocation(scenario, channels[:3], np.zeros(20)), solve.allocate

    def fragile(scenario, frame, *arguments, **options):
        if channels[1] in list(frame.channels):
            raise SolverError("it broke")
        return allocate(scenario, frame, *arguments, **options)

    monkeypatch.setattr(solve, "allocate", fragile)
    with pytest.raises(SolverError, match="it broke") as caught:
        solve_allocation(scenario, channels[:3], np.zeros(20))
    assert caught.value.draws == [1] and caught.value.solutions[1] is None
    assert [caught.value.solutions[row].feasible for row in (0, 2)] == list(expected.feasible[::2])
