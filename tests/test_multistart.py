"""The solvers for any model, against outside truths, and scoring with them."""

import csv
import dataclasses
import itertools
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from conftest import line_of_devices

from baselines import certify, load_summary, score_policy, solve_multistart, solve_oracle
from baselines.models import search
from baselines.scoring.running.draws import select_draws
from benchmarks.models import efficiency, random_networks
from benchmarks.outside import DrooCase, read_droo
from rismec_env import InputError, Model, Scenario, Variable, draw_channels
from rismec_env.models import ActiveRis, BinaryOffloading, EdgeServer, SlotPhases, StarRis, TotalEnergy
from rismec_env.propagation.channels import first_elements

ROOT = Path(__file__).parents[1]
SMALL = line_of_devices(2, num_elements=4, ris_position=(12, 8))


def under(model, scenario=SMALL, **fields):
    return dataclasses.replace(scenario, model=model, **fields)


@pytest.fixture(scope="module")
def draws():
    return draw_channels(SMALL, 5, 3)


@pytest.fixture(scope="module")
def oracle(draws):
    return efficiency(solve_oracle(SMALL, draws))


@pytest.mark.parametrize(
    "fields", [{}, {"beacon_antennas": 2, "server_antennas": 2}, {"harvester": "linear", "min_amplitude": 0.5}]
)
@pytest.mark.parametrize("objective", ["efficiency", "throughput"])
def test_it_reaches_the_oracle_with_no_start_from_it(fields, objective):
    scenario = dataclasses.replace(SMALL, **fields)
    channels = draw_channels(scenario, 5)
    found, best = (
        solve_multistart(scenario, channels, objective, from_oracle=False),
        solve_oracle(scenario, channels, objective),
    )
    measure = "weighted_bits" if objective == "throughput" else "energy_efficiency"
    assert getattr(found.outcome, measure) == pytest.approx(getattr(best.outcome, measure), rel=1e-3)


def test_it_reaches_the_oracle_on_random_networks():
    for scenario in random_networks(4, most_elements=12):
        channels = draw_channels(scenario, 5, 1)
        best = efficiency(solve_oracle(scenario, channels))
        assert efficiency(solve_multistart(scenario, channels, from_oracle=False)) >= 0.97 * best


def test_discrete_phases_end_on_their_levels(draws):
    scenario = dataclasses.replace(SMALL, phase_bits=2)
    found = solve_multistart(scenario, draws, from_oracle=False)
    levels = found.decision.phases / (np.pi / 2)
    np.testing.assert_allclose(levels, np.rint(levels), atol=1e-9)
    assert np.all(efficiency(found) >= 0.99 * efficiency(solve_oracle(scenario, draws)))


def test_a_draws_answer_depends_on_neither_its_batch_nor_the_workers(draws):
    scenario = under(EdgeServer())
    batch, alone = solve_multistart(scenario, draws, jobs=2), solve_multistart(scenario, draws[1])
    assert np.array_equal(batch.decision.phases[1], alone.decision.phases)


@pytest.mark.filterwarnings("ignore:.*changes nothing")
@pytest.mark.parametrize("model", [SlotPhases(), StarRis((False, False)), ActiveRis(1, 1e6, 0)])
def test_a_model_that_contains_the_papers_is_never_under_the_oracle(model, draws, oracle):
    assert oracle.all() and np.all(efficiency(solve_multistart(under(model), draws, starts=1)) >= oracle * (1 - 1e-7))


def test_a_server_only_restricts_the_papers_model(draws, oracle):
    slack, tight = (solve_multistart(under(EdgeServer(frequency)), draws) for frequency in (1e12, 3e7))
    np.testing.assert_allclose(efficiency(slack), oracle, rtol=1e-4)
    assert np.all(efficiency(slack) <= certify(SMALL, draws, jobs=1).upper_bound) and np.all(efficiency(tight) < oracle)
    np.testing.assert_allclose(tight.outcome.offloaded_bits.sum(-1), 3e4, rtol=1e-4)


def best_over_all_choices(scenario, channels, objective, measure):
    """By the oracle: a device that offloads has no CPU, and one that does not has no link to the server."""
    values = {}
    for offloads in itertools.product((0, 1), repeat=scenario.num_devices):
        chosen = np.array(offloads)
        fixed = dataclasses.replace(scenario, max_cpu_frequency=scenario.per_device("max_cpu_frequency") * (1 - chosen))
        cut = dataclasses.replace(channels, h_um=channels.h_um * chosen, h_ui=channels.h_ui * chosen[:, None])
        best = solve_oracle(fixed, cut, objective)
        values[offloads] = getattr(best.outcome, measure) if best.feasible else 0
    return max(values, key=values.get), max(values.values())


def test_binary_offloading_is_the_best_of_all_choices():
    scenario = line_of_devices(3, num_elements=4, min_bits=5e3)
    for channels in draw_channels(scenario, 5, 2):
        choice, best = best_over_all_choices(scenario, channels, "efficiency", "energy_efficiency")
        found = solve_multistart(under(BinaryOffloading(), scenario), channels)
        assert (
            found.outcome.energy_efficiency == pytest.approx(best, rel=1e-4)
            and tuple(found.decision.offloads) == choice
        )
        assert found.outcome.energy_efficiency <= solve_oracle(scenario, channels).upper_bound


def test_droos_problem_with_too_many_choices_to_list():
    case = DrooCase(np.random.default_rng(5).exponential(3e-6, 6), np.ones(6, bool), np.nan, np.nan, np.nan)
    scenario, channels = case.network()
    choice, best = best_over_all_choices(
        dataclasses.replace(scenario, max_cpu_frequency=1e13), channels, "throughput", "weighted_bits"
    )
    bits, offloads = case.searched()
    assert bits == pytest.approx(best, rel=1e-4) and tuple(offloads) == choice and 0 < sum(choice) < 6


@pytest.mark.skipif("DROO_DATA" not in os.environ, reason="needs your copy of DROO's data_10.mat")
def test_droos_stored_optima_and_modes():
    for case in read_droo(os.environ["DROO_DATA"], 20):
        bits, offloads = case.searched()
        assert bits == pytest.approx(case.weighted_bits, rel=1e-4) and np.array_equal(offloads, case.offloads)


def test_too_many_variables_are_refused_at_once():
    scenario = Scenario(model=SlotPhases(), num_elements=200)
    with pytest.raises(InputError, match=r"820 variables.*at most 500"):
        solve_multistart(scenario, draw_channels(scenario, 0))


def test_the_usual_baselines_on_the_papers_model(draws, oracle):
    names = ["alternating", "local-only", "offload-only", "multistart"]
    report = score_policy(None, SMALL, baselines=names, channels=draws, jobs=1, keep_decisions=True)
    values = {name: report.results[name].value[:, 0] for name in names}
    assert report.reference == "oracle" and np.all(
        (0.9 * oracle < values["alternating"]) & (values["alternating"] < 1.0001 * oracle)
    )
    np.testing.assert_allclose(
        values["offload-only"], efficiency(solve_oracle(under(Model(), max_cpu_frequency=0), draws)), rtol=1e-3
    )
    # With stored energy, each device needs the least frequency, γ·C/T, and nothing else.
    rich = under(Model(), initial_energy=1e-3)
    local = score_policy(None, rich, baselines=["local-only"], channels=draws[:1], jobs=1).methods["local-only"]
    assert local["value"] == pytest.approx(2e4 / (1e-26 * 2e7**3), rel=1e-4)


def test_without_its_surface_a_model_pays_for_no_element(draws):
    scenario = under(TotalEnergy(element_power=1.0))
    methods = score_policy(None, scenario, baselines=["no-ris"], channels=draws[:1], jobs=1)
    bare = dataclasses.replace(scenario, num_elements=0)
    expected = efficiency(solve_multistart(bare, first_elements(draws[:1], bare)))
    assert methods.methods["no-ris"]["value"] == pytest.approx(expected[0], rel=1e-9)
    assert methods.passed_reference == {"no-ris": 1} and "passes the reference" in methods.warnings[-1]


def test_the_papers_methods_are_labelled_or_refused(draws):
    report = score_policy(None, under(EdgeServer(3e7)), baselines=["oracle", "random-phases"], channels=draws, jobs=1)
    assert report.methods["oracle"]["outage_rate"] == 1 and report.methods["multistart"]["outage_rate"] == 0
    assert (
        report.unaware == ["oracle"]
        and "oracle (unaware)" in report.table()
        and "best that multistart found" in report.table()
    )
    with pytest.raises(InputError, match=r"focus is for the paper's model.*amplitudes"):
        score_policy(None, under(ActiveRis()), baselines=["focus"], channels=draws)
    with pytest.raises(InputError, match="certificate works only with the paper's model"):
        score_policy(None, under(EdgeServer()), certify=True, channels=draws)


def test_the_cache_serves_only_the_same_model(draws, monkeypatch):
    def limited(bits):
        @dataclass(frozen=True)
        class Limited(Model):
            def constraints(self, scenario, channels, decision, outcome):
                most = min(bits, float(Path("limit.txt").read_text()))
                return super().constraints(scenario, channels, decision, outcome) | {"most": (outcome.bits, most)}

        return under(Limited())

    def most_bits(scenario):
        return solve_multistart(scenario, draws[0], "throughput", starts=1, cache=True).outcome.bits.max()

    Path("limit.txt").write_text("1e9")
    assert [most_bits(limited(bits)) for bits in (5e4, 6e4)] == pytest.approx([5e4, 6e4], rel=1e-4)
    Path("limit.txt").write_text("3e4")
    assert most_bits(limited(6e4)) == pytest.approx(3e4, rel=1e-4)
    monkeypatch.setattr(search.Search, "best", None)
    assert most_bits(limited(6e4)) == pytest.approx(3e4, rel=1e-4)


def test_a_variable_with_a_far_bound_and_no_typical_value(draws, oracle):
    @dataclass(frozen=True)
    class Drone(Model):
        """The server's gain is best at one place."""

        def variables(self, scenario):
            return super().variables(scenario) | {"place": Variable(2, -500, 1000), "turn": Variable(1, 0, 2 * np.pi)}

        def gains(self, scenario, channels, decision):
            g, h = super().gains(scenario, channels, decision)
            distance = ((decision.place - [30, -20]) ** 2).sum(-1)[..., None]
            return g, h / (1 + distance / 200**2) * (3 + np.cos(decision.turn - 6.2)) / 4

    found = solve_multistart(under(Drone()), draws[0])
    assert found.outcome.energy_efficiency == pytest.approx(oracle[0], rel=1e-5)
    np.testing.assert_allclose([*found.decision.place, *found.decision.turn], [30, -20, 6.2], atol=0.1)


@pytest.fixture
def mine():
    shutil.copy(ROOT / "examples" / "own_model.py", "mine.py")
    SMALL.save("small.toml")
    yield
    sys.modules.pop("mine", None)


def test_alternating_moves_the_phases_where_only_constraints_depend_on_them(cli, mine):
    flags = ["--model", "mine:Latency", "--scenario", "small.toml", "--draws", "1", "--jobs", "1"]
    assert cli("evaluate", *flags, "--baselines", "alternating", "--out", "results")[0] == 0
    assert load_summary("results")["methods"]["alternating"]["score"] > 0.995


def test_a_model_that_minimises_latency(cli, mine):
    flags = ["--model", "mine:Latency", "--scenario", "small.toml", "--draws", "2", "--jobs", "1"]
    status, table, messages = cli("evaluate", *flags, "--baselines", "local-only", "oracle", "--out", "results")
    assert status == 2 and "execution_time" in messages
    status, table, messages = cli("evaluate", *flags, "--baselines", "local-only", "--out", "results")
    assert status == 0 and "1/latency (1/s)" in table and "latency (s) where feasible" in table
    summary = load_summary("results")
    rows = [
        row
        for row in csv.DictReader(Path("results/draws.csv").read_text("utf-8").splitlines())
        if row["method"] == "multistart"
    ]
    latencies = np.array([float(row["latency"]) for row in rows])
    assert summary["objective"] == "least latency (s)" and summary["methods"]["multistart"]["value"] == pytest.approx(
        np.mean(1 / latencies)
    )
    assert summary["methods"]["multistart"]["minimised"] == pytest.approx(latencies.mean())
    # In a frame that is a little shorter, the oracle can serve nothing.
    channels = next(select_draws(SMALL, count=2).chunks())[0][0]
    served = [
        solve_oracle(under(Model(), frame_duration=share * latencies[0]), channels).feasible for share in (0.99, 1.01)
    ]
    assert served == [False, True]


def test_a_users_model_is_swept_and_kept_with_the_results(cli, mine):
    flags = [
        "--model",
        "mine:Eavesdropper",
        "--scenario",
        "small.toml",
        "--draws",
        "2",
        "--jobs",
        "1",
        "--methods",
        "random-phases",
    ]
    status, _, messages = cli("sweep", "listener_gain", "-70 dB", "-50 dB", *flags, "--out", "sweep")
    assert status == 0, messages
    rows = [
        row
        for row in csv.DictReader(Path("sweep/sweep.csv").read_text("utf-8").splitlines())
        if row["method"] == "multistart"
    ]
    assert [float(row["listener_gain"]) for row in rows] == pytest.approx([1e-7, 1e-5])
    assert float(rows[0]["value"]) > float(rows[1]["value"]) and Path("sweep/sweep-code/mine.py").exists()
    assert 'model = "mine:Eavesdropper"' in Path("sweep/scenario.toml").read_text("utf-8")
