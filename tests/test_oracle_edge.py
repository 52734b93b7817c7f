"""The oracle at the edge of feasibility and in the model's corners, and the properties that its value must have."""

import dataclasses

import numpy as np
import pytest

from baselines import solve_allocation, solve_oracle
from benchmarks import edge
from benchmarks.edge import OBJECTIVES, value_of
from rismec_env import Channels, Scenario, draw_channels
from rismec_env.family import Family
from rismec_env.scenario import FIELDS

ACCURACY = 0.01  # as docs/baselines.md states it
HARD_DRAWS = edge.hard_draws()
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
def test_an_equivalent_draw_has_the_same_value(networks, change, objective):
    rng = np.random.default_rng(1)
    for scenario, channels in networks:
        same = best(*change(scenario, channels, rng), objective)
        assert same == pytest.approx(best(scenario, channels, objective), rel=ACCURACY)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("field", "factor"), [("max_beacon_power", 1.01), ("initial_energy", 1.01), ("min_bits", 0.999)]
)
def test_an_easier_network_is_never_worse(networks, field, factor, objective):
    for scenario, channels in networks:
        easier = dataclasses.replace(scenario, **{field: factor * np.array(getattr(scenario, field))})
        assert best(easier, channels, objective) >= (1 - ACCURACY) * best(scenario, channels, objective)
