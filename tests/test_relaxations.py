"""Each inequality of the certificate holds at random feasible decisions, in random boxes around them."""

import dataclasses
import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from baselines.certificate import variables as v
from baselines.certificate.devices import device_cuts, model_rows
from baselines.certificate.program import Program
from baselines.certificate.relaxation import relaxation_of
from baselines.certificate.surface import RANK, Surface, sector_rows, support
from baselines.certificate.tree import halves
from baselines.certificate.variables import Box, Inequalities, link_parts
from baselines.goals import Goal
from baselines.phases.bound import STRETCH, upper_bound
from rismec_env import Decision, Scenario, draw_channels, simulate
from rismec_env.devices.harvesters import HARVESTERS
from rismec_env.devices.scaled import units_of
from rismec_env.envs.frame import Frame
from rismec_env.propagation.gains import cascade_form

seeds = st.integers(0, 2**32)
quick = settings(max_examples=150, derandomize=True, deadline=None)


def feasible_case(rng):
    """A network, a draw and a decision, with the demands and the stored energy set at or near what it achieves."""
    count = int(rng.integers(1, 5))

    def spread(low, high, shape=count):
        return 10 ** rng.uniform(low, high, shape)

    def sometimes(values):
        return values * (rng.random(count) < 0.8)

    harvester = str(rng.choice(list(HARVESTERS)))
    curve = {"harvester_threshold": spread(-4.5, -2), "harvester_steepness": spread(2, 4.5)}
    scenario = Scenario(
        num_elements=int(rng.integers(0, 12)),
        device_positions=rng.uniform((4, -5), (15, 5), (count, 2)),
        ris_position=(12, spread(0.8, 1.5, None)),
        harvester=harvester,
        **curve if harvester == "logistic" else {},
        snr_gap=spread(-5, 0, None),
        frame_duration=spread(-1, 0.5, None),
        amplifier_efficiency=rng.uniform(0.3, 1),
        backscatter_circuit_power=spread(-6, -3),
        active_circuit_power=sometimes(spread(-5, -2)),
        capacitance=spread(-28, -25),
        bit_weights=spread(-1, 1),
    )
    slots = rng.dirichlet(np.full(2 * count + 1, 0.4)) * scenario.frame_duration
    decision = Decision(
        rng.uniform(0, 2 * np.pi, scenario.num_elements),
        sometimes(slots[:count]),
        sometimes(slots[count:-1]),
        np.minimum(rng.uniform(0, 1.3, count), 1),
        sometimes(spread(-6, -2)),
        spread(4, 7.5),
    )
    channels = draw_channels(scenario, rng)
    outcome = simulate(scenario, channels, decision)
    scenario = dataclasses.replace(
        scenario,
        min_bits=outcome.bits * np.minimum(spread(-1, 1), 1),
        initial_energy=np.maximum(outcome.consumed - outcome.harvested * np.minimum(spread(-1, 1), 1), 0),
    )
    return scenario, channels, decision, simulate(scenario, channels, decision)


def lifted(rng):
    """The relaxation, and the point that stands for the decision in it, written from docs/certificate.md."""
    scenario, channels, decision, outcome = feasible_case(rng)
    assert outcome.feasible
    problem, units = relaxation_of(scenario, Frame(channels[None]), Goal()), units_of(scenario)
    x, frame = np.zeros((v.VARIABLES, scenario.num_devices)), STRETCH * scenario.frame_duration
    links = problem.links @ np.append(np.exp(1j * decision.phases), 1)
    for part, values in zip(link_parts(x), (np.abs(links) ** 2, links.real, links.imag), strict=True):
        part[:] = values
    x[v.REFLECTED], x[v.ABSORBED] = x[v.DOWNLINK] * decision.reflection, x[v.DOWNLINK] * (1 - decision.reflection)
    slot, radio_time = decision.backscatter_time / frame, decision.active_time / frame
    x[v.BACKSCATTER_TIME], x[v.OTHERS_TIME] = slot, (1 - np.eye(len(slot))) @ slot
    x[v.LOCAL_BITS] = outcome.local_bits / units.data / STRETCH
    x[v.CPU_ENERGY] = problem.devices["cpu_cost"] * x[v.LOCAL_BITS] ** 3
    offloaded = np.array([outcome.backscatter_bits, outcome.active_bits]) / units.data / STRETCH
    needed = np.maximum(problem.devices["demand"] - x[v.LOCAL_BITS], 0) / (offloaded.sum(0) + 1e-300)
    parts = np.array([needed, 1 - needed])
    for first, whole in (
        (v.SLOT, slot),
        (v.RADIO_TIME, radio_time),
        (v.RADIO_ENERGY, radio_time * decision.transmit_power / units.transmit_power / STRETCH),
        (v.BACKSCATTER_BITS, offloaded[0]),
        (v.RADIO_BITS, offloaded[1]),
    ):
        x[first : first + 2] = parts * whole
    spent = np.maximum((problem.energy * x).sum(0) - problem.devices["stored"], 0)
    others = np.minimum(spent, x[v.OTHERS_TIME] * harvest(scenario, problem, x[v.DOWNLINK]))
    x[v.OWN_HARVEST], x[v.OTHERS_HARVEST] = spent - others, others
    assert 1 <= problem.efficiency_at(x) * problem.unit / outcome.energy_efficiency < 1 + 1e-4
    return problem, x


def harvest(scenario, problem, gains):
    incident = gains * problem.devices["incident"]
    return 1e3 * HARVESTERS[scenario.harvester].power(scenario.records[0].view(np.recarray), incident)


def box_around(rng, problem, x):
    """Each limit is the root's, or near the point, or on it."""
    root = problem.root()
    assert np.all((root.low <= x) & (x <= root.high))
    below, above = rng.choice([0, 1e-6, 1e-2, 0.3, 1, 1], (2, *x.shape)) * rng.uniform(0.5, 1, (2, *x.shape))
    _, real, imag = link_parts(x)
    spread = math.pi / 2.0 ** rng.integers(0, 6, len(real))
    centre = np.arctan2(imag, real) + spread * np.clip(rng.uniform(-1.5, 1.5, len(real)), -1, 1)
    return Box(x - below * (x - root.low), x + above * (root.high - x), centre, spread)


def somewhere(rng, box):
    return box.low + (box.high - box.low) * rng.choice([0, 1e-3, 0.2, 0.7, 1], box.low.shape)


def assert_holds(rows, x):
    terms = rows.factors * x
    excess = terms.sum((1, 2)) - rows.limits
    assert np.all(excess <= 1e-12 * (np.abs(terms).sum((1, 2)) + np.abs(rows.limits))), np.flatnonzero(excess > 0)


@quick
@given(seeds)
def test_the_devices_rows_hold(seed):
    rng = np.random.default_rng(seed)
    problem, x = lifted(rng)
    assert_holds(model_rows(problem.devices), x)
    for _ in range(6):
        box = box_around(rng, problem, x)
        near = np.clip(x * rng.uniform(0.9, 1.1, x.shape), box.low, box.high)
        for at in (x, near, somewhere(rng, box)):
            assert_holds(device_cuts(problem.records, problem.devices, box, at), x)


@quick
@given(seeds)
def test_propagation_and_splitting_keep_every_point_that_reaches_the_target(seed):
    rng = np.random.default_rng(seed)
    problem, x = lifted(rng)
    box, value = box_around(rng, problem, x), problem.efficiency_at(x)
    assert problem.propagate(box, value) and np.all(x <= box.high)
    assert problem.least_bits(box) <= (problem.bits * x).sum() and problem.least_value() < value
    link = link_parts(x)[1] + 1j * link_parts(x)[2]

    def holds(half):
        turned = np.abs(np.angle(link * np.exp(-1j * half.centre)))
        return np.all((half.low <= x) & (x <= half.high)) and np.all(turned <= half.spread + 1e-12)

    blame = rng.random(x.shape)
    blame[v.DOWNLINK_REAL] += rng.integers(2)
    assert any(map(holds, halves(box, somewhere(rng, box), blame, np.exp(7j * rng.random(len(link))))))


@quick
@given(seeds)
def test_the_links_rows_hold(seed):
    rng = np.random.default_rng(seed)
    problem, x = lifted(rng)
    box = box_around(rng, problem, x)
    assert_holds(sector_rows(box), x)
    for at in (x, somewhere(rng, box), problem.root().high):
        assert_holds(Surface(problem.links).cut(box, at), x)


@quick
@given(seeds)
def test_no_setting_of_the_surface_passes_its_support(seed):
    rng = np.random.default_rng(seed)
    count, elements = rng.integers(1, 7), rng.integers(1, 9)
    links = rng.standard_normal((count, 2 * elements + 2)).view(complex) * 10 ** rng.uniform(-3, 0, elements + 1)
    links /= np.abs(links).sum(1, keepdims=True)
    gain_prices = rng.exponential(1, count) * rng.integers(0, 2, count)
    link_prices = rng.standard_normal(2 * count).view(complex) * rng.integers(0, 2, count)
    settings = np.exp(7j * rng.random((elements + 1, 64)))
    for _ in range(30):  # which climbs, as the function is convex
        settings[-1] = 1
        pulls = links.conj().T @ (2 * gain_prices[:, None] * (links @ settings) + link_prices[:, None])
        settings = np.exp(1j * np.angle(pulls))
    settings[-1] = 1
    values = gain_prices @ np.abs(links @ settings) ** 2 + (link_prices.conj() @ links @ settings).real
    best = np.outer(settings[:, values.argmax()], np.eye(RANK)[0])
    for vectors in (best, rng.standard_normal((elements + 1, 2 * RANK)).view(complex)):
        assert values.max() <= support(links, gain_prices, link_prices, vectors)


@quick
@given(seeds)
def test_a_programs_bound_is_at_its_optimum_and_never_below(seed):
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(-6, 6, (3, 2))
    box = Box(-size * rng.random((3, 2)), size * rng.random((3, 2)), None, None)
    rows, objective = Inequalities(rng.standard_normal((8, 3, 2)), rng.normal(0.3, 0.4, 8)), rng.standard_normal((3, 2))
    limits = np.column_stack([(box.low / size).ravel(), (box.high / size).ravel()])
    peer = linprog(-objective.ravel(), rows.factors.reshape(8, -1), rows.limits, bounds=limits, method="highs-ipm")
    program = Program()
    program.start(box)
    program.add(Inequalities(rows.factors / size, rows.limits))
    bound = program.maximise(objective / size).bound
    assert bound == -math.inf if peer.status == 2 else -peer.fun <= bound < -peer.fun + 1e-5


@settings(quick, max_examples=40)
@given(seeds, st.sampled_from(["efficiency", "throughput"]))
def test_the_simple_bound_covers_what_the_tolerance_allows(seed, objective):
    scenario, channels, decision, _ = feasible_case(np.random.default_rng(seed))
    frame, goal, over = Frame(channels[None]), Goal(objective), 1 + 0.99e-5
    sly = dataclasses.replace(decision, beacon_power=over, execution_time=scenario.frame_duration * over)
    bound = upper_bound(scenario, frame, cascade_form(frame.channels), goal)
    assert goal.value(simulate(scenario, channels, sly)) <= bound[0]
