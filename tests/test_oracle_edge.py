"""The oracle at the edge of feasibility and in the model's corners, and the properties that its value must have."""

import dataclasses
import warnings

import numpy as np
import pytest

from baselines import solve_allocation, solve_oracle
from baselines.goals import Goal
from baselines.solvers.oracle import upper_bounds
from benchmarks import edge
from benchmarks.edge import OBJECTIVES, value_of
from rismec_env import Channels, Decision, Scenario, draw_channels, simulate
from rismec_env.devices.harvesters import HARVESTERS, Harvester
from rismec_env.envs.frame import Frame
from rismec_env.family import Family
from rismec_env.propagation.channels import as_batch
from rismec_env.scenario import FIELDS

ACCURACY = 0.01  # as docs/baselines.md states it
HARD_DRAWS = edge.hard_draws()
ONE_BIT = {"min_bits": 1, "initial_energy": 0, "max_cpu_frequency": 0, "active_circuit_power": 0}
PER_DEVICE = [name for name, field in FIELDS.items() if field.metadata["kind"] == "device"]


def best(scenario, channels, objective):
    return value_of(solve_oracle(scenario, channels, objective), objective)


@pytest.fixture(scope="module")
def networks():
    """Ordinary draws of the family, and draws at the edge."""
    rng = np.random.default_rng(0)
    ordinary = [Family.of(devices, 16).draw(rng, 1).scenario(0) for devices in range(1, 9)]
    return [(scenario, draw_channels(scenario, rng)) for scenario in ordinary] + [
        edge.edge_draw(rng, 32) for _ in range(8)
    ]


@pytest.fixture(scope="module")
def optima(networks):
    return {objective: [best(*network, objective) for network in networks] for objective in OBJECTIVES}


def test_hard_draws_reach_their_best_known_values():
    shares = np.array(
        [best(draw.scenario, draw.channels, draw.objective) / draw.value for draw in HARD_DRAWS if draw.value]
    )
    assert np.mean(shares >= 1 - ACCURACY) >= 0.95
    assert shares.min() >= 0.95


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_other_search_does_better_at_the_edge(networks, objective):
    for scenario, channels in networks[-5:]:
        rival = edge.best_by_other_means(scenario, channels, objective, generations=15)
        assert best(scenario, channels, objective) >= (1 - ACCURACY) * rival > 0


@pytest.mark.parametrize("solver", ["compiled", "conic", "closed_form"])
def test_idling_is_the_answer_where_nothing_can_be_paid_for_or_is_asked(solver):
    scenario = Scenario(min_bits=0, initial_energy=0, backscatter_circuit_power=1e-3)
    channels = draw_channels(scenario, 0)
    solution = solve_allocation(scenario, channels, np.zeros(20), "throughput", solver=solver)
    assert solution.feasible
    assert solution.outcome.weighted_bits == 0
    assert not solve_oracle(scenario, channels, "throughput").outage_proven


def test_devices_without_energy_or_demand_stay_idle():
    scenario = Scenario(min_bits=(2e4, 2e4, 0, 0), num_elements=0, blocked_links="g_pu")
    solution = solve_oracle(scenario, draw_channels(scenario, 0))
    assert solution.outcome.energy_efficiency >= 2.5e8  # that of local computing alone
    assert not solution.outcome.consumed[2:].any()


def test_a_tiny_demand_can_be_worth_more_than_a_whole_frame_of_bits():
    scenario = Scenario(
        device_positions=[(12, 2), (10, -2)],
        num_elements=0,
        initial_energy=1e-3,
        bit_weights=(1e-3, 1e3),
        min_bits=(1, 0),
        max_cpu_frequency=(2000, 0),
    )
    # One bit at 1 kHz takes 1e-17 J, and is worth 1e-3.
    solution = solve_allocation(scenario, draw_channels(scenario, 0, 5), [])
    np.testing.assert_allclose(solution.outcome.energy_efficiency, 1e14, rtol=1e-4)


def test_every_corner_has_one_verdict_and_no_false_bound():
    for seed in range(150):
        solutions = edge.corner_solutions(*edge.corner(np.random.default_rng(seed)))
        assert len({bool(solution.feasible) for solution in solutions.values()}) == 1, seed
        assert not edge.passes_a_bound(solutions), seed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_network_with_no_stored_energy_is_served_whenever_it_can_pay_for_its_circuit(objective):
    scenario = Scenario(
        device_positions=[(26, -2)], num_elements=3, ris_position=(14, 8), harvester="linear", **ONE_BIT
    )
    channels = draw_channels(scenario, 0, 300)
    aligned = np.abs(channels.g_pu[:, 0]) + np.abs(channels.g_pi * channels.g_iu[:, 0]).sum(1)
    can_pay = scenario.harvester_efficiency * aligned**2 > scenario.backscatter_circuit_power
    assert 0.2 < can_pay.mean() < 0.8
    np.testing.assert_array_equal(solve_oracle(scenario, channels, objective).feasible, can_pay)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("harvester", ["rational", "linear"])
@pytest.mark.parametrize("circuit_power", [1e-5, 1e-4, 1e-3])
def test_demands_of_one_bit_get_one_verdict_from_the_compiled_solver(harvester, circuit_power):
    scenario = Scenario(num_elements=3, harvester=harvester, backscatter_circuit_power=circuit_power, **ONE_BIT)
    channels = draw_channels(scenario, 1, 10)
    verdicts = [solve_oracle(scenario, channels, objective).feasible.tolist() for objective in OBJECTIVES]
    assert verdicts == verdicts[:1] * 3


def test_the_least_energy_is_found_where_the_penalty_leads_out_of_the_feasible_region():
    draw = HARD_DRAWS[-1]
    for demand in (0.997, 1, 1.002):
        scenario = edge.with_demand(draw.scenario, demand)
        rival = edge.best_by_other_means(scenario, draw.channels, "energy", generations=15)
        assert best(scenario, draw.channels, "energy") >= (1 - ACCURACY) * max(rival, draw.value)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_demand_on_the_very_edge_has_a_verdict(objective):
    scenario = Scenario(num_elements=8, phase_bits=2, min_bits=39361.653734627194)  # the most that these levels serve
    channels = draw_channels(scenario, 101)
    changes = (-1e-5, -1e-7, 0, 1e-5)
    served = [solve_oracle(edge.with_demand(scenario, 1 + change), channels, objective).feasible for change in changes]
    assert served[0] and not any(served[changes.index(0) :])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_compiled_solver_has_a_verdict_at_every_step_toward_the_edge(objective):
    for draw in draw_channels(Scenario(), 1, 10):
        low, high = 1e-3, 30.0
        for _ in range(26):
            middle = (low * high) ** 0.5
            solution = solve_allocation(edge.with_demand(Scenario(), middle), draw, np.zeros(20), objective)
            assert solution.solver == "compiled"
            low, high = (middle, high) if solution.feasible else (low, middle)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_device_is_served_where_only_an_aligned_downlink_pays_for_its_circuit(objective):
    fields = ONE_BIT | {"min_bits": 1.4}
    scenario = Scenario(device_positions=[(12, -2)], num_elements=3, harvester="linear", bit_weights=1e3, **fields)
    channels = Channels(
        g_pu=np.array([-0.0002989 + 0.009344j]),
        g_pi=np.array([0.009048 + 0.05957j, -0.00198 + 0.06215j, -0.0204 + 0.005221j]),
        g_iu=np.array([[-0.008026 + 2.319e-05j, 0.02603 - 0.02983j, 0.08858 - 0.01221j]]),
        h_um=np.array([-0.0006327 + 0.003671j]),
        h_ui=np.array([[0.07917 + 0.02788j, 0.07359 + 0.01564j, 0.01696 + 0.01795j]]),
        h_im=np.array([0.01355 - 0.02405j, 0.01454 + 0.02108j, -0.01331 + 0.0115j]),
    )
    assert solve_oracle(scenario, channels, objective).feasible


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("modes", ["hybrid", "backscatter_local"])
@pytest.mark.parametrize("stored", [0, (0, 2e-4, 0, 0)])
def test_a_network_that_can_deliver_nothing_has_an_answer(stored, modes):
    fields = {"min_bits": 0, "initial_energy": stored, "max_cpu_frequency": 0, "reference_gain": 1e-15}
    scenario = Scenario(num_elements=3, harvester="logistic", **fields)
    solution = solve_oracle(scenario, draw_channels(scenario, 0, 5), "throughput", modes)
    assert solution.feasible.all()
    assert solution.outcome.weighted_bits.max() < 1


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_compiled_solver_needs_no_fallback_for_a_tiny_demand_beside_a_large_weight(objective):
    fields = {"min_bits": (1, 0), "bit_weights": (1, 1e3), "initial_energy": 1e-4, "backscatter_circuit_power": 1e-6}
    scenario = Scenario(device_positions=[(12, 2), (10, -2)], num_elements=0, blocked_links="both", **fields)
    solution = solve_allocation(scenario, draw_channels(scenario, 0), [], objective, "backscatter_local")
    assert solution.solver == "compiled"
    # With dead links, both devices compute all that they store, or only the one bit is computed.
    bits = 1001 * (1e-4 / 1e-26) ** (1 / 3) / 1000
    if objective == "throughput":
        assert solution.outcome.weighted_bits == pytest.approx(bits, rel=1e-5)
    if objective == "energy":
        assert solution.outcome.consumed.sum() == pytest.approx(1e-17, rel=1e-4)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_fallback_for_the_logistic_harvester_agrees_with_branching(objective, monkeypatch):
    scenario = Scenario(harvester="logistic")
    channels = draw_channels(scenario, 1, 4)
    branched = solve_allocation(scenario, channels, np.zeros(20), objective)
    assert branched.feasible.any()
    monkeypatch.setattr("baselines.allocation.solve.run_compiled", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="using the envelope one"):
        found = solve_allocation(scenario, channels, np.zeros(20), objective)
    expected = [value_of(solution, objective) for solution in branched]
    assert [value_of(solution, objective) for solution in found] == pytest.approx(expected, rel=1e-3)


def test_all_objectives_agree_on_the_last_demand_that_can_be_served():
    rng = np.random.default_rng(2)
    for _ in range(6):
        scenario, channels = edge.edge_draw(rng, 16)
        low, high = 1.0, 1.2
        for _ in range(16):
            middle = (low + high) / 2
            served = solve_oracle(edge.with_demand(scenario, middle), channels).feasible
            low, high = (middle, high) if served else (low, middle)
        assert all(solve_oracle(edge.with_demand(scenario, low), channels, other).feasible for other in OBJECTIVES)


def test_nothing_is_proven_where_a_harvester_falls(monkeypatch):
    peaked = Harvester((), lambda device, x: x * (1 - x / 1e-3), lambda device, x: (1 - 2 * x / 1e-3, 0 * x - 2 / 1e-3))
    monkeypatch.setitem(HARVESTERS, "peaked", peaked)
    with warnings.catch_warnings(action="ignore"):  # that it falls
        scenario = Scenario(device_positions=[(12, 2)], initial_energy=0, harvester="peaked")
        channels = draw_channels(scenario, 6)
    assert simulate(scenario, channels, Decision(np.zeros(20), 1, 0, 0.6, 0, 0)).feasible
    assert upper_bounds(scenario, Frame(as_batch(channels)), Goal()) == np.inf


def reordered(scenario, draw, rng):
    k = rng.permutation(scenario.num_devices)
    n = rng.permutation(scenario.num_elements)
    fields = {name: scenario.per_device(name)[k] for name in PER_DEVICE}
    other = dataclasses.replace(scenario, device_positions=np.array(scenario.device_positions)[k], **fields)
    return other, Channels(
        draw.g_pu[k], draw.g_pi[n], draw.g_iu[k][:, n], draw.h_um[k], draw.h_ui[k][:, n], draw.h_im[n]
    )


def turned(scenario, draw, rng):
    """Each whole link, and each element, gets another phase."""
    down, up = np.exp(2j * np.pi * rng.random((2, scenario.num_devices)))
    each = np.exp(2j * np.pi * rng.random(scenario.num_elements))
    g_iu = draw.g_iu * down[:, None] * each
    h_ui = draw.h_ui * up[:, None].conj()
    return scenario, Channels(draw.g_pu * down, draw.g_pi, g_iu, draw.h_um * up, h_ui, draw.h_im * each)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("change", [reordered, turned])
def test_an_equivalent_draw_has_the_same_value(networks, optima, change, objective):
    rng = np.random.default_rng(1)
    for (scenario, channels), optimum in zip(networks, optima[objective], strict=True):
        same = best(*change(scenario, channels, rng), objective)
        assert same == pytest.approx(optimum, rel=ACCURACY)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("field", "factor"), [("max_beacon_power", 1.01), ("initial_energy", 1.01), ("min_bits", 0.999)]
)
def test_an_easier_network_is_never_worse(networks, optima, field, factor, objective):
    for (scenario, channels), optimum in zip(networks, optima[objective], strict=True):
        easier = dataclasses.replace(scenario, **{field: factor * np.array(getattr(scenario, field))})
        assert best(easier, channels, objective) >= (1 - ACCURACY) * optimum
