"""A frame at given prices."""

import numpy as np
import pytest

from baselines import solve_priced
from baselines.allocation import closed_form
from baselines.allocation.problem import NOT_CONVERGED
from baselines.queues import priced, priced_search
from baselines.queues.priced import priced_value
from benchmarks.priced import NETWORKS, conic_values, lydroo_value, many_start_values, random_frames
from rismec_env import InputError, Scenario, draw_channels, simulate
from rismec_env.errors import recorded_warnings
from rismec_env.propagation.steering import Steering

OTHERS = {
    "linear harvester": {"harvester": "linear"},
    "antennas": {"beacon_antennas": 2, "server_antennas": 2},
    "two bits": {"phase_bits": 2},
    "lossy elements": {"min_amplitude": 0.3},
    "no surface": {"num_elements": 0},
    "no CPU": {"max_cpu_frequency": 0},
    "one device": {"device_positions": [(12, 2)]},
}


@pytest.mark.parametrize("fields", (NETWORKS | OTHERS).values(), ids=list(NETWORKS | OTHERS))
def test_matches_a_conic_solver_and_a_search_from_many_starts(fields):
    frames = random_frames(Scenario(**fields), 24)
    best = frames.solve()
    values = frames.value(best)
    assert best.feasible.all()
    conic = conic_values(frames, Steering(best.decision.phases, best.decision.beam))
    assert values == pytest.approx(conic, rel=1e-4, abs=1e-5 * conic.mean())
    assert values.sum() > 0.995 * many_start_values(frames, 12).sum()


def test_one_draw_is_a_row_of_the_batch_and_comes_from_simulate():
    scenario = Scenario()
    channels = draw_channels(scenario, 0, 5)
    batch = solve_priced(scenario, channels, [[2e4, 5e4]], [[2e-8, 3e-10]], charge_prices=0.1)
    one = solve_priced(scenario, channels[3], [[2e4, 5e4]], [[2e-8, 3e-10]], charge_prices=0.1)
    assert np.array_equal(one.outcome.bits, batch.outcome.bits[3])
    assert np.array_equal(one.outcome.bits, simulate(scenario, channels[3], one.decision, min_bits=0).bits)
    assert np.all(one.outcome.bits >= 2e4)


def test_the_unit_of_money_and_the_order_of_offers_change_nothing():
    scenario = Scenario()
    channels = draw_channels(scenario, 1, 8)
    amounts, prices = np.array([[2e4, 5e4]]), np.array([[2e-8, 3e-10]])
    first = solve_priced(scenario, channels, amounts, prices)
    second = solve_priced(scenario, channels, amounts[:, ::-1], 1e12 * prices[:, ::-1], 1e12)
    values = [priced_value(scenario, solution.outcome, amounts, prices) for solution in (first, second)]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


@pytest.mark.parametrize("amounts, prices", [(0, 1e-9), (1e4, 0), (np.zeros((4, 0)), 1.0)])
def test_idles_when_nothing_is_offered(amounts, prices):
    scenario = Scenario()
    solution = solve_priced(scenario, draw_channels(scenario, 0), amounts, prices)
    assert solution.feasible and not solution.outcome.consumed.any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("beacon_power", [1e-6, 0.02, 1])
@pytest.mark.parametrize("energy_price", [0, 1])
def test_devices_with_no_stored_energy_spend_only_their_harvest(beacon_power, energy_price):
    scenario = Scenario(initial_energy=0, max_beacon_power=beacon_power)
    solution = solve_priced(scenario, draw_channels(scenario, 0, 40), np.inf, 2e-8, energy_price)
    assert np.all(solution.outcome.consumed <= solution.outcome.harvested * (1 + 1e-8))
    assert beacon_power < 1 or solution.outcome.bits.sum(-1).min() > 1e5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("duration", [1e-3, 1])
@pytest.mark.parametrize(("energy_price", "charge_price"), [(1, 0), (1, 0.1), (0, 1)])
def test_the_size_of_a_plentiful_battery_changes_nothing(duration, energy_price, charge_price):
    channels = draw_channels(Scenario(), 0, 30)
    offers = duration * np.array([[2e4, 5e4]]), np.array([[2e-8, 3e-10]])
    profits = []
    for level in (5e-3 * duration, 5, 5e3, 5e7):
        scenario = Scenario(frame_duration=duration, initial_energy=level, battery_capacity=2 * level)
        outcome = solve_priced(scenario, channels, *offers, energy_price, charge_price).outcome
        # The worth of the stored energy is left out, as its rounding would hide the rest.
        earned = priced_value(scenario, outcome, *offers, energy_price + charge_price)
        profits.append(earned + charge_price * outcome.harvested.sum(-1))
    np.testing.assert_allclose(profits[1:], [profits[1]] * 3, rtol=1e-6)
    np.testing.assert_allclose(profits[0], profits[1], rtol=2e-3)


@pytest.mark.parametrize("fields", NETWORKS.values(), ids=list(NETWORKS))
def test_falls_back_on_the_closed_form_solver_and_says_so(fields, monkeypatch):
    frames = random_frames(Scenario(**fields), 6)
    best = frames.solve()
    steering = Steering(best.decision.phases)
    monkeypatch.setattr(priced, "allocate_priced", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="using the closed_form one"):
        found = frames.solve(fixed=steering)
    assert set(found.solver) == {"closed_form"} and found.feasible.all()
    assert frames.value(found) == pytest.approx(frames.value(best), abs=1e-5 * frames.value(best).mean())


def test_a_frame_that_no_solver_answers_is_said_to_be_a_failure(monkeypatch):
    frames = random_frames(Scenario(), 6)
    expected = frames.value(frames.solve())
    search_rows = priced_search._search_rows

    def stalling(relaxed, exact, problems, *arguments):
        search_rows(relaxed, exact, problems, *arguments)
        problems.tasks["status"][::2] = NOT_CONVERGED

    monkeypatch.setattr(priced_search, "_search_rows", stalling)
    with pytest.warns(RuntimeWarning, match="using the closed_form one"):
        assert frames.value(frames.solve()) == pytest.approx(expected, rel=1e-5)
    monkeypatch.setattr(closed_form, "minimise", lambda *_: None)
    with recorded_warnings(held_back=True) as said:
        failed = frames.solve()
    assert "stay idle" in said[-1] and list(failed.solver) == ["none", "compiled"] * 3
    assert not failed.outcome.bits[::2].any() and failed.outcome.bits[1::2].any()


def test_free_energy_sends_at_the_largest_power():
    """One device offloads for the whole frame, and the other computes at its highest frequency."""
    gains, queue = np.array([1e-11, 1e-11]), np.array([40.0, 40.0])
    sent = 2 / 1.1 * np.log2(1 + 0.1 * 1e-11 / (2e6 * 10**-20.4))
    value = lydroo_value(gains, queue, np.zeros(2), np.array([True, False]))
    assert value == pytest.approx((40 + 30) * sent + (40 + 20) * 3, rel=1e-5)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"amounts": -1}, "amounts cannot be negative"),
        ({"prices": np.inf}, "prices holds a NaN or an infinity"),
        ({"prices": "dear"}, "prices must be an array of real numbers"),
        ({"amounts": np.ones((3, 2))}, r"amounts has shape \(3, 2\)"),
        ({"amounts": np.ones((4, 2)), "prices": np.ones((4, 3))}, r"prices \(4, 3\)"),
        ({"energy_prices": [1, 2]}, "energy_prices has shape"),
        ({"charge_prices": np.nan}, "charge_prices holds a NaN"),
        ({"max_transmit_power": -1}, "max_transmit_power cannot be negative"),
        ({"scenario": Scenario(harvester="logistic")}, "logistic harvester"),
        ({"scenario": Scenario(num_elements=5)}, "20 elements"),
    ],
)
def test_bad_input_is_named(changes, message):
    good = {"scenario": Scenario(), "channels": draw_channels(Scenario(), 0), "amounts": 1e4, "prices": 1e-9}
    with pytest.raises(InputError, match=message):
        solve_priced(**good | changes)


def test_the_batteries_levels_can_be_given_for_each_draw():
    scenario = Scenario(num_elements=4)
    channels = draw_channels(scenario, 0, 2)
    levels = [[0.0] * 4, [1e-3] * 4]
    together = solve_priced(scenario, channels, 2e5, 2e-8, initial_energy=levels)
    for row, level in enumerate(levels):
        alone = solve_priced(Scenario(num_elements=4, initial_energy=level), channels[row], 2e5, 2e-8)
        np.testing.assert_allclose(together.outcome.bits[row], alone.outcome.bits, rtol=1e-6)
    with pytest.raises(InputError, match="initial_energy has shape"):
        solve_priced(scenario, channels, 2e5, 2e-8, initial_energy=[0, 0, 0])
    with pytest.raises(InputError, match="scenario must be a Scenario, not a str"):
        solve_priced("queues", channels, 2e5, 2e-8)
