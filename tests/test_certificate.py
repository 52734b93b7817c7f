"""`certify` and `evaluate --certify`. No test here needs a proof to end within a time."""

import csv
import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import baselines.certificate.certify as module
from baselines import certify, load_summary, score_policy, solve_allocation, solve_oracle
from baselines.goals import Goal
from baselines.scoring.running.standard import standard_channels
from rismec_env import Decision, InputError, Scenario, draw_channels, simulate

NEAR = {"ris_position": (14, 8)}  # so that a few elements matter
AMPLE = 300
STEEP = {"harvester": "logistic", "harvester_threshold": 5e-4, "harvester_steepness": 8e3, "harvester_saturation": 5e-4}
KINDS = [
    ({}, "efficiency"),
    ({}, "throughput"),
    ({"harvester": "linear", "bit_weights": (1, 3, 0.5, 1)}, "efficiency"),
    (STEEP | {"initial_energy": 0}, "efficiency"),
    ({"active_circuit_power": 0, "snr_gap": 1e-3}, "efficiency"),
    ({"min_bits": 0}, "throughput"),
]


def value_of(solution, objective="efficiency"):
    return Goal(objective).value(solution.outcome)


def searched(scenario, draw, levels, objective="efficiency"):
    grid = np.array(list(itertools.product(np.arange(levels) * 2 * np.pi / levels, repeat=scenario.num_elements)))
    return value_of(solve_allocation(scenario, draw, grid, objective), objective).max()


@pytest.fixture
def no_search(monkeypatch):
    """The incumbent stays as poor as it starts."""
    monkeypatch.setattr(module._Incumbent, "climb_from", lambda *_: None)


@pytest.mark.parametrize(("fields", "objective"), KINDS)
def test_no_phases_of_a_small_surface_pass_the_bound(fields, objective):
    scenario = Scenario(num_elements=2, **NEAR, **fields)
    channels = draw_channels(scenario, 11, 3)
    found = certify(scenario, channels, 1e-3, 0.7, objective=objective)
    best = np.array([searched(scenario, draw, 36, objective) for draw in channels])
    assert np.all(best <= found.upper_bound) and np.all(value_of(found, objective) >= 0.999 * best) and best.any()


@pytest.mark.parametrize(("fields", "objective"), KINDS)
def test_a_poor_incumbent_is_left_open(no_search, fields, objective):
    scenario = Scenario(num_elements=8, **NEAR, **fields)
    channels = draw_channels(scenario, 12, 2)
    best = solve_oracle(scenario, channels, objective, extra_starts=200)
    found = certify(scenario, channels, 1e-3, 0.7, objective=objective, start=best.decision.phases + np.pi)
    assert np.all(value_of(best, objective) <= found.upper_bound) and np.all(found.gap[best.feasible] > 0.01)


def test_a_target_just_under_the_optimum_is_never_proven(no_search):
    scenario = Scenario()
    channels = draw_channels(scenario, 13, 4)
    best = solve_oracle(scenario, channels, extra_starts=200)
    phases = best.decision.phases + np.random.default_rng(0).normal(0, 0.1, best.decision.phases.shape)
    for draw, start, value in zip(channels, phases, value_of(best), strict=True):
        nearly = value / value_of(solve_allocation(scenario, draw, start)) - 1 - 2e-5
        assert certify(scenario, draw, nearly, 1.0, start=start).upper_bound >= value


def test_a_poor_incumbent_is_improved_and_the_gap_closed():
    scenario = Scenario()
    channels = draw_channels(scenario, 14, 4)
    best = solve_oracle(scenario, channels, extra_starts=200)
    found = certify(scenario, channels, 0.02, AMPLE, start=best.decision.phases + np.pi)
    assert np.all(found.gap <= 0.02) and np.all(value_of(best) <= found.upper_bound)
    assert found.gap == pytest.approx(
        found.upper_bound / simulate(scenario, channels, found.decision).energy_efficiency - 1
    )
    assert np.all(found.upper_bound < best.upper_bound) and found[1].proof == "branch and cut"
    assert (found[1].gap, found[1].outage_proven) == (found.gap[1], False)


@pytest.mark.parametrize("seconds", [0, 1e-9, 0.01, 0.05])
def test_the_bound_holds_whenever_it_stops(seconds):
    scenario = Scenario()
    channels = draw_channels(scenario, 15, 4)
    found = certify(scenario, channels, 0, seconds)
    assert np.all(value_of(solve_oracle(scenario, channels, extra_starts=200)) <= found.upper_bound)
    assert np.isfinite(found.upper_bound).all()


def test_the_bound_covers_decisions_that_use_the_tolerance():
    scenario = Scenario(num_elements=0, min_bits=0)
    draw = draw_channels(scenario, 16)
    found, over = certify(scenario, draw, 0, 0.2, objective="throughput"), 1 + 0.9e-5
    longer = {name: getattr(found.decision, name) * over for name in ("backscatter_time", "active_time")}
    sly = simulate(scenario, draw, Decision(**vars(found.decision) | longer | {"beacon_power": over}))
    assert sly.feasible and found.outcome.weighted_bits < sly.weighted_bits <= found.upper_bound and found.gap < 1e-4


@pytest.mark.parametrize("fields", [{"phase_bits": 1}, {"phase_bits": 2, "min_amplitude": 0.3}])
def test_a_practical_surface_gets_an_ideal_ones_bound(fields):
    scenario = Scenario(num_elements=4, **NEAR, **fields)
    draw = draw_channels(scenario, 17)
    found = certify(scenario, draw, seconds=1)
    assert searched(scenario, draw, 2**scenario.phase_bits) <= found.upper_bound and "ideal surface" in found.proof
    assert np.allclose(np.exp(1j * 2**scenario.phase_bits * found.decision.phases), 1)


def test_antennas_get_the_simple_bound_and_are_told(capsys):
    scenario = Scenario(beacon_antennas=2, server_antennas=2)
    draw = draw_channels(scenario, 18)
    found, best = certify(scenario, draw), solve_oracle(scenario, draw)
    assert found.upper_bound == pytest.approx(best.upper_bound, rel=1e-4) and found.decision.beam.shape == (2,)
    assert "simple bound" in found.proof and "antennas" in capsys.readouterr().err


def test_outages_are_proven_or_said_not_to_be():
    scenario = Scenario(num_elements=6, min_bits=1e5, **NEAR)
    channels = draw_channels(scenario, 19, 2000)
    answers = enumerate(solve_oracle(scenario, draw) for draw in channels)
    rows = (row for row, best in answers if not best.feasible and best.upper_bound > 0)
    doubtful = channels[list(itertools.islice(rows, 2))]
    hurried, proven = certify(scenario, doubtful, seconds=0), certify(scenario, doubtful, seconds=AMPLE)
    assert len(doubtful) == 2 and not hurried.outage_proven.any() and np.all(hurried.gap == math.inf)
    assert (
        proven.outage_proven.all() and not proven.gap.any() and proven[0].decision is None and proven[0].outage_proven
    )


def test_a_feasible_draw_is_no_proven_outage_for_an_infeasible_start(no_search):
    scenario = Scenario(num_elements=6, min_bits=1e5, **NEAR)
    channels = draw_channels(scenario, 19, 30)
    best = solve_oracle(scenario, channels)
    rows = np.flatnonzero(best.feasible & ~solve_allocation(scenario, channels, np.zeros(6)).feasible)[:4]
    found = certify(scenario, channels[rows], seconds=0.4, start=np.zeros(6))
    assert len(rows) == 4 and not found.feasible.any() and np.all(found.upper_bound >= value_of(best)[rows])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gap": -0.1}, "gap"),
        ({"gap": math.nan}, "gap"),
        ({"seconds": "ten"}, "seconds"),
        ({"objective": "energy"}, "efficiency and throughput"),
        ({"start": np.zeros((2, 20))}, "start"),
        ({"start": np.zeros(3)}, "20 elements"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        certify(Scenario(), draw_channels(Scenario(), 0), **options)


def test_the_shipped_bounds_hold_and_need_no_solving(monkeypatch):
    monkeypatch.setattr(module, "_tightened", None)
    report = score_policy(baselines=["algorithm2"], certify=True, jobs=1)
    assert np.all(value_of(solve_oracle(Scenario(), standard_channels(), extra_starts=20)) <= report.upper_bound)
    assert 0.995 < report.methods["oracle"]["guaranteed_share"] < 1
    assert f"{math.floor(1000 * report.methods['oracle']['guaranteed_share']) / 10}%" in (
        Path(__file__).parents[1] / "README.md"
    ).read_text(encoding="utf-8")


def test_evaluate_adds_guaranteed_shares_through_the_cache(cli, monkeypatch):
    flags = "evaluate --no-agents --baselines focus --draws 3 --seed 5 --set csi_error=0.01 --jobs 1 --certify"
    incumbents, tightened = [], module._tightened
    monkeypatch.setattr(module, "_tightened", lambda own, *rest: incumbents.append(own) or tightened(own, *rest))
    status, printed, _ = cli(*flags.split(), "--certify-gap", 0.05, "--certify-seconds", AMPLE, "--out", "first")
    methods = load_summary("first")["methods"]
    assert status == 0 and "guaranteed (%)" in printed and methods["oracle-perfect"]["guaranteed_share"] < 1
    with open("first/draws.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "focus"]
    value, bound = (sum(float(row[name]) for row in rows) for name in ("energy_efficiency", "upper_bound"))
    assert methods["focus"]["guaranteed_share"] == pytest.approx(value / bound)
    assert bound <= 1.05 * sum(own.value for own in incumbents)  # which may be better than the oracle's decisions
    monkeypatch.setattr(module, "_tightened", None)
    assert cli(*flags.split(), "--certify-gap", 0.05, "--certify-seconds", AMPLE, "--out", "again")[0] == 0
    assert load_summary("again")["methods"] == methods and cli("plot", "again")[0] == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--certify --env RisMecBattery-v0", "battery episodes"),
        ("--certify --objective tchebycheff --alpha 0.5", "efficiency and throughput"),
        ("--certify --suite", "--suite"),
        ("--certify-gap 0.1", "belongs to --certify"),
        ("--certify --certify-seconds nan", "seconds"),
    ],
)
def test_evaluate_refuses_by_name_what_it_cannot_certify(cli, flags, cause):
    status, _, error = cli("evaluate", "--no-agents", *flags.split())
    assert status == 2 and cause in error


def test_fewer_modes_have_a_bound_of_their_own():
    scenario = Scenario(min_bits=5e3)
    draw = draw_channels(scenario, 20)
    found = certify(scenario, draw, 0.02, AMPLE, objective="throughput", modes="backscatter")
    assert not found.decision.cpu_frequency.any() and found.gap <= 0.02
    assert found.upper_bound < solve_oracle(scenario, draw, "throughput").outcome.weighted_bits
