"""`simulate` on tensors, and learning by its gradient."""

import csv
import dataclasses
import importlib
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from conftest import line_of_devices

from agents import load_agent, resume, train
from agents.gradient import FINAL_SOFTNESS, _losses
from agents.muon import orthogonalised
from baselines import score_policy
from baselines.threads import using_jobs
from rismec_env import Channels, Decision, InputError, Model, draw_channels, simulate
from rismec_env.model_checks import probe_of
from rismec_env.models import MODELS, StarRis
from rismec_env.steps import variables_of

SMALL = line_of_devices(2, num_elements=3, ris_position=(12, 8))
SCENARIOS = {
    **{name: dataclasses.replace(SMALL, model=name) for name in MODELS if name != "star-ris"},
    "star-ris": dataclasses.replace(SMALL, model=StarRis((False, True))),
    "antennas": dataclasses.replace(SMALL, beacon_antennas=2, server_antennas=3, device_antennas=2),
    "real surface": dataclasses.replace(SMALL, min_amplitude=0.3, amplitude_steepness=0.7, harvester="logistic"),
    "blocked": dataclasses.replace(SMALL, blocked_links="both", harvester="linear", harvester_efficiency=(0.5, 0.7)),
    "no surface": dataclasses.replace(SMALL, num_elements=0, blocked_links="h_um"),
}
each_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
BRIEF = {"n_envs": 32, "n_steps": 5, "width": 16, "rounds": 2}
MINE = """
from dataclasses import dataclass
import numpy as np
import torch
from rismec_env import Model

@dataclass(frozen=True)
class InNumpy(Model):
    def overhead(self, scenario, channels, decision, outcome):
        return 1e-9 * np.sqrt(outcome.bits).sum(-1)

class Network(torch.nn.Linear):
    def __init__(self, observation_space, action_space):
        super().__init__(*observation_space.shape, *action_space.shape)
        self.weight.data *= 0.01
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    Path("mine.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("mine")
    del sys.modules["mine"]


@pytest.fixture(autouse=True)
def quick_validation(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("RISMEC_CACHE", str(tmp_path_factory.getbasetemp() / "gradient"))
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 100)
    monkeypatch.setattr("agents.envs.MODEL_VALIDATION_DRAWS", 2)
    monkeypatch.setattr("agents.session.CURVE_POINTS", 2)
    with using_jobs(1):
        yield


def total(outcome):
    return torch.log(outcome.energy_efficiency + 1).sum() + sum(slack.sum() for slack in outcome.slack.values())


@each_scenario
@pytest.mark.parametrize(("precision", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_tensors_give_what_arrays_give(scenario, precision, tolerance):
    channels, vectors = probe_of(scenario)
    variables = variables_of(scenario)
    expected = simulate(scenario, channels, variables.decision(vectors))
    found = simulate(scenario, channels, variables.decision(torch.tensor(vectors, dtype=precision)))
    for name in ("bits", "consumed", "harvested", "energy_efficiency", "violation"):
        assert getattr(found, name).dtype == precision
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), tolerance, tolerance * (name == "violation")
        )
    assert np.array_equal(found.failed_constraint, expected.failed_constraint)


@each_scenario
def test_gradients_pass_gradcheck(scenario):
    channels, vectors = probe_of(scenario)
    variables = variables_of(scenario)
    unit = torch.tensor(variables.unit * ~variables.integer)

    def measure(change):
        return total(simulate(scenario, channels[:1], variables.decision(torch.tensor(vectors[:1]) + unit * change)))

    assert torch.autograd.gradcheck(measure, torch.zeros(variables.size, dtype=float, requires_grad=True))


@each_scenario
def test_gradients_are_finite_on_the_bounds(scenario):
    channels, vectors = probe_of(scenario)
    variables = variables_of(scenario)
    high = np.where(np.isfinite(variables.high), variables.high, 1)
    corners = np.where(np.random.default_rng(0).random(vectors.shape) < 0.5, variables.low, high)
    corners[0], corners[1] = variables.low, high
    corners[2, variables.surface] = scenario.amplitude_offset - np.pi / 2  # where an element's amplitude is least
    given = torch.tensor(corners, dtype=torch.float32, requires_grad=True)
    total(simulate(scenario, channels, variables.decision(given))).backward()
    assert given.grad.isfinite().all() and given.grad.any()


def test_the_gradient_passes_through_rounding():
    scenario = dataclasses.replace(SCENARIOS["binary-offloading"], phase_bits=2)
    channels, vectors = probe_of(scenario)
    given = torch.tensor(vectors, requires_grad=True)
    variables = variables_of(scenario)
    outcome = simulate(scenario, channels, variables.decision(given))
    outcome.energy_efficiency.sum().backward()
    assert given.grad[:, variables.surface].any() and given.grad[:, variables.integer].all()
    levels = outcome.phases.detach() / (np.pi / 2)
    np.testing.assert_allclose(levels, levels.round(), atol=1e-12)


def test_a_decision_may_mix_tensors_and_numbers():
    reflection = torch.tensor(0.8, requires_grad=True)
    links = {name: torch.as_tensor(link) for name, link in vars(draw_channels(SMALL, 0, 5)).items()}
    outcome = simulate(SMALL, Channels(**links), Decision(np.zeros(3), 0.4, 0, reflection, 0, 1e6))
    outcome.bits.sum().backward()
    assert outcome.bits.shape == (5, 2) and reflection.grad > 0


def test_the_widest_precision_wins_and_a_nan_is_the_callers():
    channels = draw_channels(SMALL, 0, 5).to("cpu", torch.float64)
    assert simulate(SMALL, channels, Decision(0, 0.4, 0, torch.tensor(0.8), 0, 1e6)).bits.dtype == torch.float64
    with pytest.raises(InputError, match="hold a NaN"):
        simulate(SMALL, channels, Decision(0, 0.4, 0, torch.tensor(np.nan), 0, 1e6))


def test_the_loss_leads_away_from_an_idle_cpu_with_a_huge_efficiency():
    frequency = torch.tensor(1e3, requires_grad=True)
    outcome = simulate(SMALL, draw_channels(SMALL, 0, 5), Decision(0, 0, 0, 0, 0, frequency))
    core = gymnasium.make("RisMecModel-v0", scenario=SMALL).unwrapped
    losses, weights = _losses(core, outcome, FINAL_SOFTNESS)
    (weights * losses).mean().backward()
    assert not outcome.feasible.any() and frequency.grad < 0


@pytest.mark.parametrize("shape", [(32, 80), (80, 32)])
def test_muons_direction_keeps_the_singular_vectors_and_evens_out_the_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(matrix) @ right.T
    assert torch.allclose(values, values.diag().diag(), atol=1e-3) and (values.diag() - 1).abs().max() < 0.35


def test_each_device_learns_whether_to_offload():
    """The first device's CPU is cheap, and the second one's cannot meet the demand."""
    scenario = dataclasses.replace(
        SMALL, model="binary-offloading", min_bits=2e3, capacitance=(1e-29, 1e-26), max_cpu_frequency=(1e8, 1e5)
    )
    agent = load_agent(train("gradient", scenario, steps=4800, hyperparameters=BRIEF, out="run").folder)
    env = gymnasium.make_vec(agent.env_id, 50, scenario=scenario)
    observations, _ = env.reset(seed=0)
    assert env.step(agent.untrained()(observations))[4]["offloads"].all()
    assert env.step(agent(observations))[4]["offloads"].mean(0) == pytest.approx([0, 1], abs=0.1)


def test_a_minimum_of_tensors_is_told_its_line():
    class Fair(Model):
        def objective(self, scenario, channels, decision, outcome):
            return outcome.bits.min(-1)

    with pytest.raises(InputError, match=r"in objective: .*xp\.min"):
        train("gradient", dataclasses.replace(SMALL, model=Fair), out="run")


def test_refining_on_an_estimate_is_refused():
    with pytest.raises(InputError, match="refining does not go with csi_error"):
        score_policy(lambda seen: np.zeros(12), dataclasses.replace(SMALL, csi_error=0.1), draws=1, refine=True)


def test_channels_are_drawn_as_tensors_with_the_same_law():
    scenario = dataclasses.replace(SMALL, rician_factor=3)
    tensors, arrays = (
        draw_channels(scenario, torch.Generator().manual_seed(0), 20_000),
        draw_channels(scenario, 0, 20_000),
    )
    for name, link in vars(arrays).items():
        found = getattr(tensors, name).numpy()
        np.testing.assert_allclose(found.var(0), link.var(0), rtol=0.06)
        np.testing.assert_allclose(found.mean(0), link.mean(0), atol=0.04 * link.std(0).max())


@pytest.mark.parametrize("name", ["paper", "antennas", "blocked"])
def test_observations_of_tensors_are_the_envs(name):
    env = gymnasium.make_vec("RisMecModel-v0", 5, scenario=SCENARIOS[name])
    observations, _ = env.reset(seed=0)
    np.testing.assert_allclose(env.single.rules.observer.observe_tensors(env.channels.to()), observations, 1e-4, 1e-5)


def test_a_model_in_numpy_alone_is_told_its_line_and_still_learns_by_ppo(mine):
    scenario = dataclasses.replace(SMALL, model=mine.InNumpy())
    with pytest.raises(InputError, match=r"mine\.py, line 10, in overhead: .*array_namespace"):
        train("gradient", scenario, out="run")
    assert not Path("run").exists()
    assert train("ppo", scenario, steps=160, hyperparameters=BRIEF | {"batch_size": 160}, out="run").finished


def test_it_learns_resumes_and_is_refined():
    hyperparameters = BRIEF | {"n_envs": 64}
    assert train("gradient", SMALL, steps=3200, hyperparameters=hyperparameters, out="run").steps == 3200
    assert resume("run", steps=9600).steps == 9600
    agent = load_agent("run")
    assert (agent.env_id, agent.run.settings.policy) == ("RisMecModel-v0", "unrolled")
    methods = score_policy(agent, SMALL, baselines=[], draws=40, jobs=1, refine=True).methods
    learned, refined = methods["policy"], methods["policy + refined"]
    assert learned["untrained_score"] < 0.75 and learned["score"] > learned["untrained_score"] + 0.2
    assert refined["score"] > max(learned["score"], 0.98) and refined["seconds"] > learned["seconds"]


@pytest.mark.parametrize("name", ["star-ris", "slot-phases", "noma", "binary-offloading", "antennas", "no surface"])
def test_one_network_serves_any_model(name):
    scenario = dataclasses.replace(SCENARIOS[name], csi_error=0.05, phase_bits=2)
    agent = load_agent(train("gradient", scenario, steps=160, hyperparameters=BRIEF, out="run").folder)
    observations, _ = gymnasium.make_vec("RisMecModel-v0", 4, scenario=scenario).reset(seed=0)
    assert np.isfinite(agent(observations)).all() and (agent(observations) != agent.untrained()(observations)).any()


def test_the_network_treats_devices_alike_and_takes_other_sizes():
    scenario = line_of_devices(3, num_elements=5, initial_energy=(1e-3, 0, 0))
    agent = load_agent(train("gradient", scenario, steps=160, hyperparameters=BRIEF, out="run").folder)
    channels = draw_channels(scenario, 0)

    def times(order):
        positions = [scenario.device_positions[k] for k in order]
        moved = dataclasses.replace(
            scenario, device_positions=positions, initial_energy=np.take(scenario.initial_energy, order)
        )
        links = {name: link if name in ("g_pi", "h_im") else link[order] for name, link in vars(channels).items()}
        env = gymnasium.make("RisMecModel-v0", scenario=moved).unwrapped
        observation, _ = env.reset(options={"channels": Channels(**links)})
        return env.decode(agent.for_scenario(moved)(observation)).backscatter_time

    np.testing.assert_allclose(times([2, 0, 1]), times([0, 1, 2])[[2, 0, 1]], rtol=0.02)
    assert len(times([0, 1])) == 2


@pytest.mark.parametrize("algo", ["ppo", "a2c", "sac", "td3", "ddpg", "group", "gradient"])
@pytest.mark.parametrize("network", ["equivariant", "mine:Network"])
def test_every_algorithm_and_a_users_network_train_on_a_model(algo, network, mine, cli):
    SCENARIOS["edge-server"].save("small.toml")
    settings = {
        "sac": "learning_starts=32",
        "td3": "learning_starts=32",
        "ddpg": "learning_starts=32",
        "group": "group_size=4",
    }
    flags = ["--hp", "n_envs=16", "--hp", "width=8", "--hp", settings.get(algo, "n_steps=4"), "--steps", 128]
    status, _, messages = cli(
        "train", "--algo", algo, "--policy", network, "--scenario", "small.toml", *flags, "--out", "run"
    )
    assert status == 0, messages
    curve = list(csv.DictReader(Path("run/learning_curve.csv").read_text("utf-8").splitlines()))
    assert int(curve[-1]["steps"]) == 128 and load_agent("run", imports=["mine"]).env_id == "RisMecModel-v0"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "queues"}, "does not go with queue episodes"),
        ({"env": "RisMecBattery-v0"}, "does not go with battery episodes"),
        ({"env": "RisMec-v0"}, "leave out --env"),
        ({"reward": lambda scenario, outcome: outcome.bits.min(-1)}, "make that the objective of a model"),
        ({"objective": "tchebycheff", "alpha": 0.5}, "does not take the tchebycheff objective"),
        ({"device": "gpu"}, "must be cpu, cuda"),
        ({"device": "cuda:99"}, "no device cuda:99"),
        ({"algo": "ppo", "device": "cuda"}, "only the algorithm gradient"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        train(**{"algo": "gradient", "out": "run"} | options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", ["paper", "star-ris", "slot-phases", "binary-offloading", "antennas", "real surface"])
def test_a_run_from_a_gpu_opens_and_resumes_on_a_cpu(name):
    scenario = SCENARIOS[name]
    channels = draw_channels(scenario, torch.Generator("cuda"), 7)
    decision = variables_of(scenario).decision(probe_of(scenario).vectors)
    assert simulate(scenario, channels, decision).energy_efficiency.is_cuda
    train("gradient", scenario, steps=320, hyperparameters=BRIEF, out="run", device="cuda")
    assert resume("run", steps=480).steps == 480 and resume("run", steps=640, device="cuda").steps == 640
    assert not any(weight.is_cuda for weight in load_agent("run")._policy.parameters())


def test_a_run_that_is_scored_under_another_model_names_both():
    train("gradient", SCENARIOS["star-ris"], steps=0, out="run", hyperparameters=BRIEF)
    with pytest.raises(InputError, match="the model star-ris, but the scenario has paper"):
        load_agent("run", SMALL)
