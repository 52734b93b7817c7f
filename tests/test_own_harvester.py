"""A harvester that a user adds to `HARVESTERS` is used everywhere, or refused by name."""

import copy
import dataclasses
import importlib
import math
import pickle
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import gymnasium
import numpy as np
import pytest
import torch
from joblib import Parallel, delayed
from scipy.interpolate import CubicSpline

from baselines import certify, solve_algorithm2, solve_allocation, solve_oracle
from rismec_env import Decision, InputError, Scenario, draw_channels, simulate
from rismec_env.devices.harvesters import HARVESTERS, Harvester, harvest_tensor, harvester_digest, logistic
from rismec_env.jit import subroutine

ROOT = Path(__file__).parents[1]
DECISION = Decision(np.zeros(20), 0.25, 0, 0.8, 0, 1e6)
CHANNELS = draw_channels(Scenario(), 0, 8)
MODULE = """
import numpy as np
import own_settings
from rismec_env.devices.harvesters import HARVESTERS, Harvester
from rismec_env.jit import subroutine

TABLE = np.array([1.0])

@subroutine
def efficiency():
    return own_settings.EFFICIENCY * TABLE[0]

HARVESTERS["own"] = Harvester((), lambda device, x: efficiency() * x, lambda device, x: (efficiency(), 0))
"""


@pytest.fixture(autouse=True)
def restored_entries():
    with patch.dict(HARVESTERS):
        yield


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    Path("own_settings.py").write_text("EFFICIENCY = 0.3")
    Path("own_curve.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_curve")
    del sys.modules["own_curve"], sys.modules["own_settings"]


def line(efficiency):
    return Harvester((), lambda device, x: efficiency * x, lambda device, x: (efficiency + 0 * x, 0 * x))


def linear(efficiency, **fields):
    return Scenario(harvester="linear", harvester_efficiency=efficiency, **fields)


def harvested(scenario):
    return simulate(scenario, CHANNELS, DECISION).harvested


def assert_is_linear(found, efficiency):
    np.testing.assert_allclose(found, harvested(Scenario(harvester="linear")) * efficiency / 0.7, rtol=1e-12)


@pytest.mark.parametrize("env_id", ["RisMec-v0", "RisMecBattery-v0", "RisMecAny-v0", "RisMecPhases-v0", "family"])
def test_the_envs_use_it(env_id):
    def play(**fields):
        options = {"ranges": fields} if env_id == "family" else {"scenario": Scenario(initial_energy=0, **fields)}
        env = gymnasium.make_vec("RisMecAny-v0" if env_id == "family" else env_id, 20, **options)
        env.reset(seed=0)
        env.action_space.seed(0)
        return env.step(0.3 * env.action_space.sample())[:2]

    HARVESTERS["own"] = line(0.3)
    for found, expected in zip(play(harvester="own"), play(harvester="linear", harvester_efficiency=0.3), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_solvers_and_torch_use_it():
    HARVESTERS["own"] = line(0.3)
    fields = {"num_elements": 4, "initial_energy": 0, "min_bits": 5e3}
    own, same = Scenario(harvester="own", **fields), linear(0.3, **fields)
    channels = draw_channels(own, 0, 2)
    for solve in (
        solve_oracle,
        lambda *problem: solve_allocation(*problem, np.zeros(4), solver="closed_form"),
        lambda *problem: solve_algorithm2(*problem, max_rounds=1, jobs=1),
        lambda *problem: certify(*problem, gap=0.2, jobs=1),
    ):
        found, expected = (solve(scenario, channels).outcome.energy_efficiency for scenario in (own, same))
        assert expected.any()
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    with pytest.raises(InputError, match="own harvester, which has no conic form"):
        solve_allocation(own, channels, np.zeros(4), solver="conic")
    incident = torch.full((1, 4), 1e-3, requires_grad=True)
    harvest_tensor(own.records, incident).sum().backward()
    np.testing.assert_allclose(incident.grad, 0.3)


@pytest.mark.parametrize("name", ["rational", "logistic"])
def test_a_copy_of_a_built_in_curve_gives_its_optimum(name):
    HARVESTERS["Copy"] = HARVESTERS[name]
    found, expected = (solve_oracle(Scenario(harvester=each, min_bits=5e3), CHANNELS) for each in ("copy", name))
    np.testing.assert_allclose(found.outcome.energy_efficiency, expected.outcome.energy_efficiency, rtol=1e-6)


def test_plain_numpy_functions_and_tables_work():
    inputs, outputs = np.array([0, 1e-4, 1e-3, 2.0]), np.array([0, 6e-5, 3e-4, 3e-4])

    def slopes(device, x):
        return np.where(x < 1e-4, 0.6, np.where(x < 1e-3, 2.4e-4 / 9e-4, 0.0)), 0

    HARVESTERS["measured"] = Harvester((), lambda device, x: np.interp(x, inputs, outputs), slopes)
    only_device_0 = Decision(np.zeros(20), [1, 0, 0, 0], 0, 1, 0, 0)
    incident = simulate(linear(1), CHANNELS, only_device_0).harvested
    found = simulate(Scenario(harvester="measured"), CHANNELS, only_device_0).harvested
    np.testing.assert_allclose(found, np.interp(incident, inputs, outputs))
    HARVESTERS["clipped"] = Harvester((), lambda device, x: np.clip(x, 0, 2e-4), lambda device, x: (x < 2e-4, 0))
    found = simulate(Scenario(harvester="clipped"), CHANNELS, only_device_0).harvested
    np.testing.assert_allclose(found, np.clip(incident, 0, 2e-4))


def test_an_existing_scenario_follows_a_replaced_entry():
    HARVESTERS["own"] = line(0.3)
    scenario, other = Scenario(harvester="own"), Scenario(harvester="logistic")
    copied = copy.deepcopy(scenario)
    harvested(other)
    HARVESTERS["own"], HARVESTERS["logistic"] = line(0.4), line(0.5)
    assert_is_linear(harvested(scenario), 0.4)
    assert_is_linear(harvested(copied), 0.4)
    assert_is_linear(harvested(other), 0.5)
    HARVESTERS["own"] = line(0.3)
    assert_is_linear(harvested(scenario), 0.3)
    HARVESTERS["rational"] = line(0.3)
    with pytest.raises(InputError, match=r"'rational'.*name of its own"):
        Scenario()


def test_an_edited_constant_changes_the_curve_and_its_digest(own_module):
    scenario = Scenario(harvester="own")
    first = harvester_digest("own")
    assert_is_linear(harvested(scenario), 0.3)
    own_module.own_settings.EFFICIENCY = 0.4
    second = harvester_digest("own")
    assert_is_linear(harvested(scenario), 0.4)
    own_module.TABLE[0] = 0.5
    assert_is_linear(harvested(scenario), 0.2)
    assert len({first, second, *map(harvester_digest, HARVESTERS)}) == 2 + len(HARVESTERS)


def test_another_process_sees_the_edited_file(own_module):
    code = (
        f"import sys; sys.path.insert(1, {str(ROOT)!r}); import own_curve; from rismec_env import *; "
        "from rismec_env.devices.harvesters import harvester_digest; s = Scenario(harvester='own'); "
        "outcome = simulate(s, draw_channels(s, 0, 8), Decision([0] * 20, 0.25, 0, 0.8, 0, 1e6)); "
        "print(harvester_digest('own'), outcome.harvested.sum())"
    )

    def run():
        digest, total = subprocess.check_output([sys.executable, "-B", "-c", code], text=True).split()
        return digest == harvester_digest("own"), float(total) / harvested(linear(1)).sum()

    assert run() == (True, pytest.approx(0.3))
    Path("own_settings.py").write_text("EFFICIENCY = 0.45")
    assert run() == (False, pytest.approx(0.45))


def check_workers(run, own_module):
    """`run` simulates in a process that cannot import the user's module, and is used again for each curve."""
    Path("own_curve.py").unlink()
    assert_is_linear(run(Scenario(harvester="own")), 0.3)
    own_module.own_settings.EFFICIENCY = 0.4
    assert_is_linear(run(Scenario(harvester="own")), 0.4)
    with patch.dict(HARVESTERS, linear=line(0.5)):
        replaced = run(Scenario(harvester="linear"))
    assert_is_linear(replaced, 0.5)
    assert_is_linear(run(Scenario(harvester="linear")), 0.7)


def test_lokys_workers_use_it(own_module):
    def work(scenario):  # a changed copy finds the curve too, as the baseline `no-ris` needs
        return simulate(dataclasses.replace(scenario, min_bits=1), CHANNELS, DECISION).harvested

    with Parallel(2, backend="loky") as parallel:
        check_workers(lambda scenario: parallel([delayed(work)(scenario)])[0], own_module)


def test_dasks_workers_use_it(own_module):
    from distributed import Client

    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, set_as_default=False) as client:

        def run(scenario):
            return client.submit(simulate, scenario, CHANNELS, DECISION, pure=False).result().harvested

        check_workers(run, own_module)


def test_an_old_pickle_does_not_replace_the_users_entry():
    HARVESTERS["own"] = line(0.3)
    with patch("os.getpid", return_value=0):  # as if from an earlier run
        pickled = pickle.dumps(Scenario(harvester="own"))
    assert_is_linear(harvested(pickle.loads(pickled)), 0.3)
    HARVESTERS["own"] = line(0.4)
    loaded = pickle.loads(pickled)
    with pytest.raises(InputError, match="pickled with another own harvester"):
        harvested(loaded)
    assert_is_linear(harvested(dataclasses.replace(loaded)), 0.4)


def test_a_file_that_names_it_imports_nothing():
    Path("own_curve.py").write_text("raise SystemExit('imported')")
    Path("mine.toml").write_text('harvester = "own_curve"')
    with pytest.raises(InputError, match=r"unknown harvester 'own_curve'.*--import MODULE"):
        Scenario.load("mine.toml")


SPLINE = CubicSpline([0, 1, 2], [0, 0.3, 0.6])
FAULTS = {
    "must be a Harvester": lambda device, x: x,
    "must be a function": line(0.3)._replace(slopes=None),
    "must harvest 0 W": line(0.3)._replace(power=lambda device, x: 0.3 * x + 1e-6),
    "not the derivative": line(0.3)._replace(power=lambda device, x: 0.4 * x),
    "NumPy arrays": line(0.3)._replace(power=lambda device, x: 0.3 * math.fabs(x)),
    "harvester_gain": line(0.3)._replace(power=lambda device, x: device.harvester_gain * x),
    "numba cannot compile": line(0.3)._replace(power=lambda device, x: SPLINE(x)),
    "give convex_below": Harvester((), logistic.power, logistic.slopes),
    "is not convex": logistic.HARVESTER._replace(convex_below=lambda device, _: 0.5),
    "inverse that does not belong": line(0.3)._replace(inverse=HARVESTERS["rational"].inverse),
    "best_absorption that does not": line(0.3)._replace(best_absorption=HARVESTERS["rational"].best_absorption),
    "conic form of another curve": line(0.3)._replace(conic=HARVESTERS["linear"].conic),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_curve_is_refused_by_name(message):
    HARVESTERS["faulty"] = FAULTS[message]
    with pytest.raises(InputError, match=message) as refusal:
        Scenario(harvester="faulty")
    assert "faulty" in str(refusal.value)
    assert harvested(Scenario()).all()


def test_a_curve_that_fails_past_the_checked_range_gives_no_number():
    @subroutine
    def power(device, x):
        if np.any(np.asarray(x) > 10):
            raise ValueError("out of range")
        return 0.3 * x

    HARVESTERS["own"] = line(0.3)._replace(power=power)
    with pytest.raises(InputError, match="harvester gives a NaN, or raises"):
        harvested(Scenario(harvester="own", max_beacon_power=1e8))
