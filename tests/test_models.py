"""A `Model`: its equations, its parameters, its checks and its env."""

import dataclasses
import pickle
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from conftest import reference_cases
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from baselines import certify, solve_oracle, solve_priced
from rismec_env import (
    Channels,
    Decision,
    InputError,
    Link,
    Model,
    Scenario,
    Variable,
    check_model,
    draw_channels,
    simulate,
)
from rismec_env.model_checks import probe_of
from rismec_env.models import MODELS, ActiveRis, BinaryOffloading, EdgeServer, Noma, SlotPhases, StarRis, TotalEnergy
from rismec_env.propagation.path_loss import link_amplitudes
from rismec_env.scenario import differences, with_fields
from rismec_env.steps import variables_of

BEHIND = (False, True, False, True)


@dataclass(frozen=True)
class Same(Model):
    """The paper's equations, by way of the steps."""


@dataclass(frozen=True)
class Placed(Model):
    most_bits: float = 1.5e5
    shares: tuple[float, ...] = (1.0, 2.0)

    def variables(self, scenario):
        return super().variables(scenario) | {"place": Variable(2, 0, 40, typical=20)}

    def links(self, scenario):
        return {"h_ue": Link(scenario.num_devices, power=1e-6, mean=1e-3)}

    def gains(self, scenario, channels, decision):
        g, h = super().gains(scenario, channels, decision)
        return g * decision.place[..., :1] / 20, h + abs(channels.h_ue) ** 2

    def constraints(self, scenario, channels, decision, outcome):
        server = outcome.bits.sum(-1)[..., None], self.most_bits
        return super().constraints(scenario, channels, decision, outcome) | {"server": server}


def random_play(scenario):
    channels, vectors = probe_of(scenario)
    decision = variables_of(scenario).decision(vectors)
    return channels, decision, simulate(scenario, channels, decision)


def assert_same_outcome(found, expected):
    for name, value in vars(expected).items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=1e-9, atol=1e-13, err_msg=name)
    assert np.array_equal(found.failed_constraint, expected.failed_constraint)


@given(
    devices=st.integers(1, 5),
    elements=st.integers(0, 9),
    antennas=st.sampled_from([(1, 1, 1), (1, 1, 1), (3, 1, 1), (2, 3, 2)]),
    harvester=st.sampled_from(["rational", "linear", "logistic"]),
    phase_bits=st.sampled_from([None, 1, 3]),
    min_amplitude=st.sampled_from([1, 0.3]),
    stretch=st.sampled_from([1, 1.1, -0.1]),
    seed=st.integers(0, 1000),
)
def test_the_steps_equal_the_compiled_simulate(
    devices, elements, antennas, harvester, phase_bits, min_amplitude, stretch, seed
):
    rng = np.random.default_rng(seed)
    scenario = Scenario(
        device_positions=[(9 + k, 1) for k in range(devices)],
        num_elements=elements,
        harvester=harvester,
        phase_bits=phase_bits,
        min_amplitude=min_amplitude,
        bit_weights=rng.uniform(0.5, 2, devices),
        capacitance=rng.uniform(1e-27, 1e-26, devices),
        max_cpu_frequency=1e7,
        **dict(zip(("beacon_antennas", "server_antennas", "device_antennas"), antennas, strict=True)),
    )
    channels = draw_channels(scenario, rng, 6)
    sizes = np.array([0.9 / devices, 0.1 / devices, stretch, 1e-3 * stretch, 1e7 * stretch, stretch])
    decision = Decision(
        rng.uniform(-7, 7, (6, elements)),
        *(sizes[:, None, None] * rng.random((6, 6, devices))),
        beacon_power=stretch * rng.random(6),
        beam=rng.standard_normal((6, 2 * antennas[0])).view(complex),
    )
    stepped = simulate(dataclasses.replace(scenario, model=Same()), channels, decision)
    assert_same_outcome(stepped, simulate(scenario, channels, decision))


def test_the_steps_give_the_reference_cases():
    for case in reference_cases("model_cases.json")[::4]:
        arguments = case["channels"], Decision(**case["decision"])
        stepped = simulate(dataclasses.replace(case["scenario"], model=Same()), *arguments)
        compiled = simulate(case["scenario"], *arguments)
        assert stepped.energy_efficiency == pytest.approx(compiled.energy_efficiency, rel=1e-9)
        assert stepped.feasible == compiled.feasible


def test_leading_axes_broadcast():
    scenario = Scenario(model=Placed())
    channels, decision, outcome = random_play(scenario)
    crossed = simulate(scenario, channels[:, None], decision)
    assert crossed.bits.shape == (7, 7, 4) and crossed.failed_constraint.shape == (7, 7)
    assert_same_outcome(crossed[np.arange(7), np.arange(7)], outcome)
    assert_same_outcome(simulate(scenario, channels[2], decision[2]), outcome[2])


def test_a_decision_and_channels_keep_a_models_additions():
    scenario = Scenario(model=Placed())
    channels, decision, outcome = random_play(scenario)
    for copy in (dataclasses.replace, lambda item: pickle.loads(pickle.dumps(item))):
        assert_same_outcome(simulate(scenario, copy(channels), copy(decision)), outcome)
    assert (simulate(scenario, channels, dataclasses.replace(decision, place=[41, 0])).bounds_violation > 0.02).all()
    papers = {name: value for name, value in vars(decision).items() if name != "place"}
    with pytest.raises(InputError, match="lacks place"):
        simulate(scenario, channels, Decision(**papers))
    with pytest.raises(InputError, match="place is no variable of the model paper"):
        simulate(Scenario(), channels, decision)
    with pytest.raises(InputError, match="lack h_ue"):
        simulate(scenario, draw_channels(Scenario(), 0, 7), decision)
    with pytest.raises(InputError, match="would lose h_ue"):
        channels.save("channels.npz")


def test_a_further_link_has_its_mean_and_power():
    link = draw_channels(Scenario(model=Placed()), 0, 20_000).h_ue
    assert link.mean() == pytest.approx(1e-3, abs=2e-5) and link.var() == pytest.approx(1e-6, rel=0.02)


def test_the_server_and_the_total_energy():
    channels, decision, outcome = random_play(Scenario(model=EdgeServer(server_frequency=1e8)))
    cycles = 1000 * (outcome.backscatter_bits + outcome.active_bits).sum(-1)
    np.testing.assert_allclose(outcome.server_violation, np.maximum(1 - 1e8 / cycles, 0))
    assert "server" in outcome.failed_constraint
    decision = dataclasses.replace(decision, beacon_power=0.5)
    papers = simulate(Scenario(), channels, decision)
    total = simulate(Scenario(model=TotalEnergy(2e-3, 1e-27)), channels, decision)
    cycles = 1000 * (papers.bits - papers.local_bits).sum(-1)
    joules = papers.consumed.sum(-1) + 20 * 2e-3 + 0.5 * decision.backscatter_time.sum(-1) + 1e-27 * cycles**3
    np.testing.assert_allclose(total.energy_efficiency, papers.bits.sum(-1) / joules)


def papers_outcome(channels, decision, **changes):
    fields = {field.name: getattr(decision, field.name) for field in dataclasses.fields(Decision)}
    return simulate(Scenario(), channels, Decision(**fields | changes))


def test_binary_offloading_counts_one_kind_of_bits():
    channels, decision, outcome = random_play(Scenario(model=BinaryOffloading()))
    papers = papers_outcome(channels, decision)
    assert set(decision.offloads.ravel()) == {0, 1}
    np.testing.assert_allclose(
        outcome.bits, np.where(decision.offloads, papers.bits - papers.local_bits, papers.local_bits)
    )
    halfway = dataclasses.replace(decision, offloads=0.4)
    assert (simulate(Scenario(model=BinaryOffloading()), channels, halfway).bounds_violation > 0.3).all()


def scaled_surface(channels, amplitudes):
    return Channels(**vars(channels) | {"g_pi": channels.g_pi * amplitudes, "h_im": channels.h_im * amplitudes})


def test_a_star_surface_gives_each_side_its_share():
    channels, decision, outcome = random_play(Scenario(model=StarRis(BEHIND)))
    share = np.sin(decision.split_angle) ** 2
    front = papers_outcome(scaled_surface(channels, np.sqrt(1 - share)), decision)
    behind = papers_outcome(scaled_surface(channels, np.sqrt(share)), decision, phases=decision.transmit_phases)
    for name in ("bits", "harvested"):
        np.testing.assert_allclose(
            getattr(outcome, name), np.where(BEHIND, getattr(behind, name), getattr(front, name))
        )


def test_an_active_surface_adds_noise_and_has_a_budget():
    channels, decision, outcome = random_play(Scenario(model=ActiveRis(10, 1e-3, 1e-7)))
    amplified = scaled_surface(channels, decision.amplitudes)
    noise = 1e-10 + 1e-7 * (abs(amplified.h_im) ** 2).sum(-1)
    fields = {field.name: getattr(decision[0], field.name) for field in dataclasses.fields(Decision)}
    noisy = simulate(Scenario(noise_density=noise[0] / 1e5), amplified[0], Decision(**fields))
    np.testing.assert_allclose(outcome.bits[0], noisy.bits)
    radiated = (abs(amplified.g_pi) ** 2 + 1e-7 * decision.amplitudes**2).sum(-1)
    np.testing.assert_allclose(outcome.surface_downlink_violation, np.maximum(1 - 1e-3 / radiated, 0))
    assert outcome.surface_downlink_violation.any() and outcome.surface_uplink_slack.shape == (7, 4)


def test_each_slot_has_its_own_phases():
    channels, decision, outcome = random_play(Scenario(model=SlotPhases()))
    harvested = 0
    for slot, alone in enumerate(np.eye(4)):
        phases = decision.phases[:, 20 * slot : 20 * slot + 20]
        papers = papers_outcome(channels, decision, phases=phases, backscatter_time=alone * decision.backscatter_time)
        np.testing.assert_allclose(outcome.bits[:, slot], papers.bits[:, slot])
        harvested += papers.harvested
    np.testing.assert_allclose(outcome.harvested, harvested)


@pytest.mark.parametrize("equal_channels", [False, True])
def test_nomas_rates_add_up_to_the_capacity_of_the_slot(equal_channels):
    scenario = Scenario(model=Noma(), num_elements=0)
    channels, decision, _ = random_play(scenario)
    if equal_channels:
        channels = dataclasses.replace(channels, g_pu=0 * channels.g_pu + 0.03, h_um=0 * channels.h_um + 0.005)
    outcome = simulate(scenario, channels, decision)
    g, h = abs(channels.g_pu) ** 2, abs(channels.h_um) ** 2
    for bits, time, received in (
        (outcome.backscatter_bits, decision.backscatter_time, 0.0316 * decision.reflection * g * h),
        (outcome.active_bits, decision.active_time, decision.transmit_power * h),
    ):
        np.testing.assert_allclose(bits.sum(-1), 1e5 * time[:, 0] * np.log2(1 + received.sum(-1) / 1e-10))


def test_models_combine_by_inheritance_and_by_name():
    @dataclass(frozen=True)
    class Both(StarRis, EdgeServer):
        pass

    named = Scenario.load("star-ris-server")
    inherited = dataclasses.replace(named, model=Both(**dataclasses.asdict(named.model)))
    channels, decision, outcome = random_play(named)
    assert_same_outcome(simulate(inherited, channels, decision), outcome)
    assert {"server", "bits"} <= set(outcome.slack) and pickle.loads(pickle.dumps(named)) == named


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
def test_parameters_take_units_and_survive_a_file(suffix):
    scenario = with_fields(Scenario(), {"model": Placed, "Most-Bits": "0.1 Mbit", "shares": ["3 mW", 4]})
    assert scenario.model == Placed(1e5, (3e-3, 4.0)) and differences(scenario, Scenario(model=Placed)) == [
        "most_bits",
        "shares",
    ]
    for one in (scenario, Scenario.load("star-ris-server"), Scenario(model="star-ris")):
        one.save(f"mine.{suffix}")
        assert Scenario.load(f"mine.{suffix}") == one


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "edge-server", "server_frequency": "2 W"}, "server_frequency must be a frequency"),
        ({"model": "edge-server", "server_frequency": -1}, "server_frequency must be from 0"),
        ({"model": "edge-server", "server_frequncy": 1}, "did you mean 'server_frequency'"),
        ({"model": Placed, "most_bits": "plenty"}, "most_bits cannot be"),
        ({"model": "star"}, "did you mean 'star-ris'"),
        ({"model": "noma+noma"}, "cannot combine"),
        ({"model": dict}, "subclass of rismec_env.Model"),
        ({"model": type("Plain", (StarRis, EdgeServer), {})}, "put @dataclass.*server_frequency"),
        ({"model": type("Faster", (EdgeServer,), {"server_frequency": 1e9})}, "server_frequency"),
    ],
)
def test_bad_models_and_parameters_are_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        with_fields(Scenario(), changes)


def test_a_file_that_names_a_model_imports_nothing(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("theirs.py").write_text("raise SystemExit('imported')")
    Path("theirs.toml").write_text('model = "theirs:Theirs"')
    with pytest.raises(InputError, match="--import theirs"):
        Scenario.load("theirs.toml")


FAULTY = """from dataclasses import dataclass
import numpy as np
from rismec_env import Model, Variable

@dataclass(frozen=True)
class Faulty(Model):
    def {step}(self, *given):
        usual = super().{step}(*given)
        changed = {expression}
        return changed
"""


def faulty(step, expression):
    Path("faulty.py").write_text(FAULTY.format(step=step, expression=expression))
    module = {"__name__": __name__}
    exec(compile(Path("faulty.py").read_text(), str(Path("faulty.py").resolve()), "exec"), module)
    return module["Faulty"]


@pytest.mark.parametrize(
    ("step", "expression", "line", "message"),
    [
        ("offloaded_bits", "usual.sum(-1)", 10, r"shape \(7,\), but must have \(rows, K\)"),
        ("gains", "usual[0]", 10, "two arrays"),
        ("gains", "usual[0] * 1j, usual[1]", 10, "complex"),
        ("overhead", "given[3].consumed", 10, r"must have \(rows,\)"),
        ("constraints", "usual | {'server': (given[3].bits.sum(-1), 1e5)}", 10, r"add \[\.\.\., None\]"),
        ("constraints", "usual | {'server': given[3].bits}", 10, "used, available"),
        ("offloaded_bits", "np.sqrt(usual - 1e9)", 9, "NaN"),
        ("offloaded_bits", "usual * np.nan", 10, "NaN"),
        ("offloaded_bits", "usual / usual.mean()", 10, "other rows"),
        ("overhead", "given[3].consumed.sum()", 10, "other rows"),
        ("harvested", "usual * np.random.default_rng().random()", 10, "chance"),
        ("variables", "usual | {'place': Variable(2, 40, 0)}", 9, "wrong way round"),
        ("variables", "usual | {'bits': Variable(2, 0, 1)}", 10, "cannot name a variable"),
        ("variables", "{'place': Variable(2, 0, 1)}", 10, "lacks phases"),
        ("gains", "given[2].place", 9, "place"),
        ("objective", "-usual", 10, "negative"),
        ("backscatter_bits", "given[3][0].__imul__(0.5)", 9, "in place"),
        ("overhead", "given[3].bits.__imul__(0.5)", 9, "in place"),
        ("gains", "given[2].reflection.__imul__(0.5)", 9, "in place"),
    ],
)
def test_a_mistake_is_refused_with_its_line(step, expression, line, message):
    model = faulty(step, expression)
    with pytest.raises(InputError, match=rf"faulty\.py, line {line}, in {step}: .*{message}"):
        check_model(model)
    with pytest.raises(InputError, match=message):
        gymnasium.make("RisMecModel-v0", scenario=Scenario(model=model))


def test_what_may_be_a_mistake_gets_a_warning():
    with pytest.warns(UserWarning, match=r"spare of the model .* changes nothing"):
        check_model(faulty("variables", "usual | {'spare': Variable(2, 0, 1)}"))
    scenario = Scenario(model=faulty("consumed", "usual * given[2].active_time / given[2].active_time"))
    with pytest.warns(UserWarning, match=r"line 9.*active_time is at its lower bound"):
        check_model(scenario)
    with pytest.warns(UserWarning, match="NaN"):
        outcome = simulate(scenario, draw_channels(scenario, 0), Decision(np.zeros(20), 0.25, 0, 0.8, 0, 1e6))
    assert not outcome.feasible and outcome.energy_efficiency == 0


@pytest.mark.parametrize(
    ("step", "expression", "message"),
    [
        ("offloaded_bits", "usual - 3e4", "line 10.*negative"),
        ("constraints", "usual | {'half': (given[2].reflection - 0.8, 0)}", r"half has 0 on one side"),
        ("constraints", "{'server': (given[3].bits, 1e5)}", "lack super"),
        ("constraint", "usual", "Did you mean constraints"),
        ("offload_bits", "usual", "Did you mean offloaded_bits"),
    ],
)
def test_a_slip_of_sign_or_spelling_gets_a_warning(step, expression, message):
    model = type("Slip", (faulty(step, expression),), {})
    model.objective = lambda self, scenario, channels, decision, outcome: outcome.consumed.sum(-1)
    with pytest.warns(UserWarning, match=message):
        check_model(model)


@pytest.mark.parametrize(("name", "message"), [("minimize", "spelt minimise"), ("minimise", "no method `objective`")])
def test_a_wish_to_minimise_is_never_passed_over(name, message):
    with pytest.raises(InputError, match=message):
        check_model(type("Slip", (Model,), {name: True}))


def test_a_subclasss_gains_hold_in_every_slot():
    class Shaded(SlotPhases):
        def gains(self, scenario, channels, decision):
            g, h = super().gains(scenario, channels, decision)
            return g / 100, h

    usual, shaded = (random_play(Scenario(model=model, harvester="linear"))[2] for model in (SlotPhases, Shaded))
    np.testing.assert_allclose(shaded.harvested, usual.harvested / 100)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*MODELS, "star-ris-server"])
def test_the_env_plays_each_shipped_model(name):
    scenario = Scenario.load(name)
    env = gymnasium.make("RisMecModel-v0", scenario=scenario)
    check_env(env.unwrapped, skip_render_check=True)
    envs = gymnasium.make_vec("RisMecModel-v0", 64, scenario=scenario)
    envs.reset(seed=0)
    channels, coder = envs.channels, envs.single.rules.coder
    actions = np.random.default_rng(0).normal(0, 0.1, envs.action_space.shape)
    decision = coder.decode(actions, None)
    _, rewards, _, _, info = envs.step(actions)
    outcome = simulate(scenario, channels, decision)
    assert np.array_equal(info["failed_constraint"], outcome.failed_constraint) and outcome.time_violation.max() < 1e-12
    assert np.array_equal(rewards > 0, outcome.feasible) and set(scenario.variables) <= {*info, *vars(decision)}
    again = coder.decode(coder.actions(coder.vectors(actions)), None)
    np.testing.assert_allclose(simulate(scenario, channels, again).bits, outcome.bits, rtol=1e-6)


def test_the_action_spans_the_bounds_and_the_info_shows_the_model():
    env = gymnasium.make("RisMecModel-v0", scenario=Scenario(model=Placed(most_bits=1e3)), numeric_info=False)
    observation, _ = env.reset(seed=0)
    core = env.unwrapped
    np.testing.assert_allclose(core.rules.observer.channels_in(observation[None]).h_ue[0], core.channels.h_ue, 1e-6)
    for entry, place in ((-1, 0), (0, 20), (1, 40)):
        assert core.decode(np.full(env.action_space.shape, entry)).place == pytest.approx([place, place])
    info = env.step(np.zeros(env.action_space.shape))[4]
    assert info["failed_constraint"] == "server" and list(info["place"]) == [20, 20]


def test_the_oracles_decision_can_be_an_action():
    env = gymnasium.make("RisMecModel-v0")
    env.reset(seed=3)
    best = solve_oracle(Scenario(), env.unwrapped.channels)
    info = env.step(env.unwrapped.encode(best.decision))[4]
    assert info["feasible"] and info["energy_efficiency"] == pytest.approx(best.outcome.energy_efficiency, rel=1e-5)


def test_the_papers_envs_play_a_model_whose_variables_they_set():
    env = gymnasium.make("RisMecAny-v0", scenario=Scenario(model=EdgeServer(1e6)))
    env.reset(seed=0)
    assert env.step(np.zeros(env.action_space.shape))[4]["failed_constraint"] == "server"
    with pytest.raises(InputError, match=r"transmit_phases.*star-ris.*RisMecModel-v0"):
        gymnasium.make("RisMec-v0", scenario="star-ris")


@pytest.mark.parametrize(
    "use",
    [
        solve_oracle,
        certify,
        lambda scenario, channels: solve_priced(scenario, channels, amounts=1e4, prices=1e-9),
        *(
            lambda scenario, channels, name=name: gymnasium.make(name, scenario=scenario)
            for name in ("RisMecBattery-v0", "RisMecQueue-v0", "RisMecSchedule-v0")
        ),
    ],
)
def test_what_needs_the_papers_model_refuses_another_by_name(use, channels):
    with pytest.raises(InputError, match="only with the paper's model, and not with edge-server"):
        use(Scenario(model="edge-server"), channels)


SURFACES = [(21, 35), (12, 6, 2)]


@pytest.mark.parametrize("antennas", [1, 2])
def test_each_surface_has_its_own_path_loss_and_line_of_sight(antennas):
    fields = {"rician_factor": 1e12, "rician_g_iu": 1e12, "rician_h_ui": 1e12, "server_antennas": antennas}
    both = draw_channels(Scenario(num_elements=7, ris_position=SURFACES, **fields), 0)
    for position, elements in zip(SURFACES, (slice(0, 4), slice(4, 7)), strict=True):
        alone = draw_channels(Scenario(num_elements=elements.stop - elements.start, ris_position=position, **fields), 1)
        for name in ("g_pi", "h_im"):
            np.testing.assert_allclose(getattr(both, name)[elements], getattr(alone, name), rtol=1e-5)
        for name in ("g_iu", "h_ui"):
            np.testing.assert_allclose(getattr(both, name)[:, elements], getattr(alone, name), rtol=1e-5)


def test_several_surfaces_work_with_the_oracle_and_the_certificate():
    scenario = Scenario(num_elements=6, ris_position=SURFACES)
    assert Scenario(ris_position=SURFACES[:1]) == Scenario()
    channels = draw_channels(scenario, 0, 2)
    best, proof = solve_oracle(scenario, channels), certify(scenario, channels, gap=0.05, jobs=1)
    assert np.all(best.outcome.energy_efficiency <= proof.upper_bound) and np.all(proof.gap < 0.06)


def test_devices_move_between_several_surfaces():
    fields = {"num_elements": 400, "ris_position": SURFACES, "device_speed": 2, "num_frames": 6}
    env = gymnasium.make_vec("RisMecQueue-v0", 2, scenario=fields)
    env.reset(seed=0)
    for _ in range(3):
        env.step(np.zeros(env.action_space.shape))
    episodes = env.single.episodes
    for surface, link in zip(env.scenario.surfaces, np.split(env.channels.g_iu[0], 2, axis=1), strict=True):
        moved = dataclasses.replace(surface, device_positions=episodes.draw.positions[0].tolist())
        np.testing.assert_allclose((abs(link) ** 2).mean(1), link_amplitudes(moved)["g_iu"] ** 2, rtol=0.25)
