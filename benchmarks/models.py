"""How good and how quick `multistart` is, and the speed of the env and the tensors for any model."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from agents.session import one_thread
from baselines import Solution, solve_multistart, solve_oracle
from baselines.models.search import usual_starts
from benchmarks.peer import JointProblem
from benchmarks.speed import Row, peak_of_process, race, stepper
from rismec_env import Decision, Scenario, draw_channels, simulate
from rismec_env.arrays import Array
from rismec_env.family import Family
from rismec_env.model_checks import random_vectors
from rismec_env.models import MODELS, Model, StarRis
from rismec_env.steps import variables_of

SEED = 28  # the solver's constants were tuned on other draws and networks


def random_networks(count: int, most_elements: int = 128) -> Iterator[Scenario]:
    """Of the family, with 2 to 8 devices and 8 elements or more."""
    rng = np.random.default_rng([SEED, most_elements])
    for _ in range(count):
        elements = int(8 * (most_elements / 8) ** rng.random())
        yield Family.of(int(rng.integers(2, 9)), elements).draw(rng, 1).scenario(0)


def efficiency(solution: Solution) -> Array:
    return np.asarray(solution.outcome.energy_efficiency * solution.feasible)


def _over_oracle(scenario: Scenario, draws: int) -> float:
    """NaN for a network with no feasible draw."""
    channels = draw_channels(scenario, SEED, draws)
    best = efficiency(solve_oracle(scenario, channels)).sum()
    return efficiency(solve_multistart(scenario, channels, from_oracle=False)).sum() / best if best else np.nan


def multistart() -> Iterator[Row]:
    what = "`multistart` with no start from the oracle, over the oracle"
    yield f"{what}: 100 default draws", f"{_over_oracle(Scenario(), 100):.2%}"
    shares = np.array([_over_oracle(scenario, 3) for scenario in random_networks(50)])
    served = f"on the {np.isfinite(shares).sum()} with a feasible draw"
    yield (
        f"{what}: 50 random networks, 3 draws each",
        f"mean {np.nanmean(shares):.2%}, least {np.nanmin(shares):.2%}, {served}",
    )


def multistart_time() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, SEED, 20)
    peer = JointProblem(scenario)
    ours, theirs = race(
        partial(solve_multistart, scenario, channels, from_oracle=False, jobs=1),
        lambda: [peer.best_efficiency(draw, 10) for draw in channels],
        rounds=3,
    )
    yield (
        "`multistart` against ten starts of IPOPT, 20 default draws",
        f"{ours / theirs:.2f}× the time: {ours / 20:.2f} s a draw",
    )


def _over_more_starts(scenario: Scenario, draws: int) -> float:
    channels = draw_channels(scenario, SEED, draws)
    more = efficiency(solve_multistart(scenario, channels, starts=10 * usual_starts(scenario))).sum()
    return efficiency(solve_multistart(scenario, channels)).sum() / more if more else np.nan


def _on_network(model: Model, network: Scenario) -> Scenario:
    if isinstance(model, StarRis):  # every second device is behind the surface
        model = dataclasses.replace(model, behind_surface=tuple(k % 2 == 1 for k in range(network.num_devices)))
    return dataclasses.replace(network, model=model)


def model_starts() -> Iterator[Row]:
    networks = list(random_networks(3, most_elements=16))
    for name in list(MODELS)[1:]:
        scenario = Scenario.load(name)
        random = np.nanmean([_over_more_starts(_on_network(scenario.model, network), 1) for network in networks])
        yield (
            f"`multistart` over itself with ten times the starts: {name}",
            f"{_over_more_starts(scenario, 4):.2%} on 4 draws of its scenario, {random:.2%} on 3 random networks",
        )


def multistart_size() -> Iterator[Row]:
    code = """if True:
        import sys, baselines, rismec_env as r
        positions = [(9 + k, k % 3 - 1) for k in range(8)]
        scenario = r.Scenario(num_elements=100, device_positions=positions, model="edge-server")
        baselines.solve_multistart(scenario, r.draw_channels(scenario, 28, int(sys.argv[1])), jobs=1)"""
    (few, short), (many, long) = (peak_of_process("-c", code, str(draws)) for draws in (1, 10))
    what = "`multistart` with a finite server, K = 8 and N = 100, on one core"
    yield what, f"{(long - short) / 9:.1f} s a draw; {few:.0f} MiB for 1 draw and {many:.0f} MiB for 10"


def model_env() -> Iterator[Row]:
    for name in ("paper", "edge-server", "star-ris"):
        ours, papers = race(stepper(1024, Scenario.load(name), name="RisMecModel-v0"), stepper(1024), repeats=10)
        yield f"a batched step of `RisMecModel-v0` on {name}, 1,024 envs", f"{ours / papers:.1f}× that of `RisMec-v0`"


def tensors() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, SEED, 1024)
    variables = variables_of(scenario)
    decision = variables.decision(random_vectors(variables, np.random.default_rng(SEED), len(channels)))
    fields = {name: torch.tensor(getattr(decision, name), dtype=torch.float32) for name in scenario.variables}
    given = channels.to(), Decision(**{name: values.requires_grad_() for name, values in fields.items()})
    with one_thread():
        both_ways, compiled = race(
            lambda: simulate(scenario, *given).energy_efficiency.sum().backward(),
            partial(simulate, scenario, channels, decision),
            repeats=20,
        )
    what = "forward and backward through `simulate` on tensors, 1,024 draws"
    yield what, f"{both_ways / compiled:.1f}× the compiled forward pass"


BENCHMARKS = {
    job.__name__: job for job in (multistart, multistart_time, model_starts, multistart_size, model_env, tensors)
}
