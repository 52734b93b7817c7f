import numpy as np
import pytest
from conftest import DATA, line_of_devices

from baselines import solve_algorithm2, solve_allocation, solve_oracle
from baselines.phases.climb import FINE
from baselines.scoring.running import standard
from benchmarks import checks
from rismec_env import Channels, Decision, InputError, Scenario, draw_channels, simulate

REFERENCE = Channels.load(DATA / "draws.npz")
_, BEST_EFFICIENCY, BEST_BITS = np.loadtxt(DATA / "draws_best.csv", delimiter=",", skiprows=1).T


@pytest.mark.parametrize(("objective", "best"), [("efficiency", BEST_EFFICIENCY), ("throughput", BEST_BITS)])
def test_the_oracle_matches_the_best_known(scenario, objective, best):
    solution = solve_oracle(scenario, REFERENCE, objective)
    values = checks.value_of(solution, objective)
    assert solution.feasible.all() and values.mean() >= 0.999 * best.mean() and np.all(values >= 0.99 * best)
    assert np.all(solution.upper_bound >= best)


def test_an_element_with_two_optima_gets_the_better_one(scenario):
    channels = draw_channels(scenario, 42, 1500)[[65, 77]]
    usual, thorough = (solve_oracle(scenario, channels, extra_starts=more).outcome for more in (0, 60))
    np.testing.assert_allclose(usual.energy_efficiency, thorough.energy_efficiency, rtol=10 * FINE)


def test_a_draws_answer_does_not_depend_on_its_batch(scenario, channels):
    batch = solve_oracle(scenario, channels, jobs=2)
    np.testing.assert_array_equal(solve_oracle(scenario, channels[7]).decision.phases, batch[7].decision.phases)


@pytest.mark.parametrize("objective", ["efficiency", "throughput"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"min_bits": 7e4, "bit_weights": (1, 3, 0.5, 1), "frame_duration": 0.5},
        {"harvester": "logistic", "initial_energy": 0},
        {"phase_bits": 2, "min_amplitude": 0.3},
        {"num_elements": 0},
    ],
)
def test_a_loop_over_draws_gives_the_batchs_answers(fields, objective):
    scenario = Scenario(**fields)
    channels = draw_channels(scenario, 22, 12)
    singles = [solve_oracle(scenario, draw, objective) for draw in channels]  # all first: they must not share arrays
    for single, row in zip(singles, solve_oracle(scenario, channels, objective), strict=True):
        assert single.feasible == row.feasible and single.upper_bound == pytest.approx(row.upper_bound, rel=1e-12)
        for part in ("decision", "outcome", "multipliers") if row.feasible else ():
            np.testing.assert_equal(vars(getattr(single, part)), vars(getattr(row, part)))


@pytest.mark.parametrize(
    ("fields", "levels"),
    [
        ({"num_elements": 2}, 40),
        ({"num_elements": 2, "min_amplitude": 0.2}, 40),
        ({"num_elements": 8, "phase_bits": 1}, 2),
        ({"num_elements": 5, "phase_bits": 2, "min_amplitude": 0.2}, 4),
    ],
)
def test_the_oracle_matches_exhaustive_search(fields, levels):
    scenario = Scenario(ris_position=(14, 8), **fields)
    channels = draw_channels(scenario, 21, 25)
    solution, grid = (
        solve_oracle(scenario, channels),
        np.array([checks.exhaustive(scenario, draw, levels) for draw in channels]),
    )
    assert solution.outcome.energy_efficiency.mean() >= 0.995 * grid.mean() and np.all(solution.upper_bound >= grid)
    if scenario.phase_bits:
        steps = solution.decision.phases * levels / (2 * np.pi)
        np.testing.assert_allclose(steps, np.round(steps), atol=1e-12)


def test_the_oracle_matches_differential_evolution(scenario, channels):
    evolved = checks.evolved(scenario, channels[0], generations=100)
    assert solve_oracle(scenario, channels[0]).outcome.energy_efficiency >= (1 - 10 * FINE) * evolved > 0


@pytest.fixture(scope="module")
def solutions():
    """Algorithm 2's, for the first reference draws."""
    return solve_algorithm2(Scenario(), REFERENCE[:20])


def test_algorithm2_reaches_its_throughput_target(scenario, solutions):
    assert not solve_allocation(scenario, REFERENCE[:20], np.zeros(20)).feasible.all()  # some starts are infeasible
    assert sum(history[-1] for history in solutions.history) >= 0.93 * BEST_BITS[:20].sum()
    for solution in solutions:
        assert np.all(np.diff(solution.history) >= 0) and len(solution.pareto) == 11
        assert solution.outcome.energy_efficiency == max(point.outcome.energy_efficiency for point in solution.pareto)
        bits = [point.outcome.bits.sum() for point in solution.pareto]
        assert np.all(np.diff(bits) > 0) and bits[-1] == pytest.approx(solution.history[-1])


def test_algorithm2s_variants_and_solvers():
    scenario = Scenario(num_elements=6, ris_position=(14, 8))
    draw = draw_channels(scenario, 0)
    mended = solve_algorithm2(scenario, draw)
    for solver in ("conic", "closed_form"):
        assert solve_algorithm2(scenario, draw, solver=solver).history[-1] == pytest.approx(
            mended.history[-1], rel=0.01
        )
    printed, fast = (solve_algorithm2(scenario, draw, variant=name, max_rounds=1) for name in ("printed", "fast"))
    assert printed.history[0] == fast.history[0] == mended.history[0]
    assert printed.history[1] < mended.history[1] and fast.history[-1] >= 0.99 * mended.history[-1]


@pytest.mark.parametrize("solve", [solve_oracle, solve_algorithm2])
def test_edge_sizes_and_outages(solve):
    for scenario in (
        line_of_devices(1, num_elements=0),
        line_of_devices(1, num_elements=1),
        line_of_devices(2, num_elements=3, phase_bits=1),
    ):
        assert solve(scenario, draw_channels(scenario, 0)).outcome.feasible
    hopeless = Scenario(min_bits=1e8, num_elements=2)
    solution = solve(hopeless, draw_channels(hopeless, 0))
    assert (solution.feasible, solution.decision, solution.outcome) == (False, None, None)


def test_large_surfaces_are_sent_to_the_fast_variant():
    scenario = Scenario.load("large")
    draw = draw_channels(scenario, 0)
    with pytest.raises(InputError, match="algorithm2-fast"):
        solve_algorithm2(scenario, draw)
    assert solve_algorithm2(scenario, draw, variant="fast").outcome.feasible


def test_the_standard_set_holds_algorithm2s_decisions(scenario, cli):
    assert cli("standard-set", "--out", "set.npz", "--draws", 3, "--jobs", 1)[0] == 0
    fresh, channels, shipped = np.load("set.npz"), standard.standard_channels(), standard.algorithm2_answers().answers
    assert len(channels) == 200
    np.testing.assert_allclose(fresh["g_iu"], channels.g_iu[:3], rtol=1e-12)
    decisions = Decision(fresh["phases"], *fresh["plan"]), shipped.decision[:3]
    np.testing.assert_allclose(*(simulate(scenario, channels[:3], d).energy_efficiency for d in decisions), rtol=0.02)


@pytest.mark.parametrize("objective", ["efficiency", "throughput", "energy"])
def test_the_oracle_reaches_a_verdict_where_elastic_solves_stall(objective):
    problem = Scenario.load(DATA / "stalls.json"), Channels.load(DATA / "stalls.npz")
    assert solve_oracle(*problem, objective, extra_starts=4).feasible is False


def test_algorithm2_does_not_depend_on_the_draw_before(scenario, solutions):
    after_itself = solve_algorithm2(scenario, REFERENCE[[2, 2]]).history
    assert after_itself == (solutions.history[2],) * 2
