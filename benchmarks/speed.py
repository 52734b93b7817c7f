"""Speed and memory. Each ratio is measured in one process, on one core, with its two sides taking turns."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from inspect import cleandoc

import gymnasium
import numpy as np

from baselines import solve_algorithm2, solve_allocation, solve_oracle
from baselines.allocation import conic
from baselines.allocation.problem import EFFICIENCY
from baselines.goals import Goal
from baselines.threads import one_thread
from rismec_env import Scenario, draw_channels
from rismec_env.envs.frame import Frame
from rismec_env.family import Family

Row = tuple[str, str]
Job = Callable[[], object]


def race(*jobs: Job, rounds: int = 7, repeats: int = 1) -> list[float]:
    """Each job's median processor time for one call, after a call that warms it up."""
    times = np.empty((rounds + 1, len(jobs)))
    for round_, index in np.ndindex(times.shape):
        start = time.process_time()
        for _ in range(repeats):
            jobs[index]()
        times[round_, index] = (time.process_time() - start) / repeats
    return list(np.median(times[1:], axis=0))


def stepper(
    count: int, scenario: Scenario | None = None, mode: str = "vector_entry_point", name: str = "RisMec-v0"
) -> Job:
    options = {"vector_kwargs": {"autoreset_mode": "SameStep"}} if mode == "sync" else {}
    env = gymnasium.make_vec(name, count, mode, scenario=scenario, **options)  # type: ignore[arg-type]
    env.reset(seed=0)
    env.action_space.seed(0)
    return partial(env.step, env.action_space.sample())


def allocation() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, 1, 4000)
    phases = np.zeros(20)
    few = channels[np.flatnonzero(solve_allocation(scenario, channels, phases).feasible)]
    batch = few
    few = few[:50]
    # The bare solve of the compiled cvxpy problem, without our checks around it.
    program = conic._program(conic.conic_form(scenario.records), scenario.num_devices, EFFICIENCY, True)
    compiled, checked, bare = race(
        partial(solve_allocation, scenario, batch, phases),
        partial(solve_allocation, scenario, few, phases, solver="conic"),
        lambda: [conic.run_clarabel(program.problem, {}) for _ in few],
    )
    compiled = compiled / len(batch)
    checked = checked / len(few)
    bare = bare / len(few)
    measured = f"{bare / compiled:.0f}× ({compiled * 1e6:.1f} µs against {bare * 1e3:.2f} ms"
    measured += f"; {checked * 1e3:.2f} ms as `conic`)"
    yield "compiled allocation against precompiled cvxpy with Clarabel", measured


def oracle() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, 2, 30)
    solve_algorithm2(scenario, channels[0], max_rounds=1)
    seconds = np.empty((2, len(channels)))
    values = []
    for index, draw in enumerate(channels):
        start = time.process_time()
        solution = solve_algorithm2(scenario, draw)
        middle = time.process_time()
        best = solve_oracle(scenario, channels)
        seconds[:, index] = middle - start, (time.process_time() - middle) / len(channels)
        values.append(solution.outcome.energy_efficiency if solution.feasible else 0.0)
    slow, fast = seconds.mean(1)
    gain = best.outcome.energy_efficiency.mean() / np.mean(values)
    measured = f"{slow / fast:,.0f}× ({fast * 1e3:.2f} ms against {slow:.2f} s), with {gain:.2f}× the EE"
    yield "oracle against Algorithm 2, per draw", measured
    yield "Algorithm 2's median time", f"{np.median(seconds[0]):.2f} s"


def oracle_cases() -> Iterator[Row]:
    default = Scenario()
    many = with_devices(40)
    discrete = Scenario(phase_bits=2)
    channels = draw_channels(default, 2, 200)
    draws = list(draw_channels(default, 2, 200))
    batch, *others = race(
        partial(solve_oracle, default, channels),
        lambda: [solve_oracle(default, draw) for draw in draws],
        partial(solve_oracle, many, draw_channels(many, 2, 200)),
        partial(solve_oracle, discrete, channels),
    )
    for name, seconds in zip(("one draw at a time", "K = 40", "`phase_bits=2`"), others, strict=True):
        measured = f"{seconds / batch:.2f}× ({seconds / 0.2:.2f} ms against {batch / 0.2:.2f} ms)"
        yield f"oracle's time over a default batch's: {name}", measured


def envs() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    native = stepper(1024)
    step, normals = race(native, partial(rng.standard_normal, (1024, 416)), rounds=31, repeats=10)
    yield (
        "vector step at 1,024 envs against drawing its normals",
        f"{step / normals:.2f}× ({step * 1e3:.1f} ms)",
    )
    step, looped = race(native, stepper(1024, mode="sync"), rounds=31, repeats=5)
    yield "vector step against `SyncVectorEnv`", f"{looped / step:.1f}×"

    step, *others = race(
        native, *(stepper(1024, network, name="RisMecAny-v0") for network in (None, Scenario())), rounds=15, repeats=5
    )
    yield (
        "vector step of `RisMecAny-v0` against `RisMec-v0`'s: a family, and one network",
        ", ".join(f"{other / step:.1f}×" for other in others),
    )

    def episode(name: str) -> Job:
        env = gymnasium.make(name)
        env.action_space.seed(0)
        action = env.action_space.sample()
        return lambda: (env.reset(), env.step(action))

    ours, pendulum = race(episode("RisMec-v0"), episode("Pendulum-v1"), repeats=2000)
    yield (
        "reset and step against `Pendulum-v1`",
        f"{ours / pendulum:.1f}× ({ours * 1e6:.0f} µs)",
    )


def training() -> Iterator[Row]:
    from agents import train

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        trained = train("ppo", out=folder, steps=100_000)
        share = trained.env_seconds / (time.perf_counter() - start)
    yield "share of PPO's wall time in the env and its adapter (100,000 steps)", f"{share:.1%}"


def general() -> Iterator[Row]:
    from agents import load_agent

    policy = load_agent("pretrained:general").as_policy()
    family = Family.of(6, 50)
    for name, scenario in (
        ("default", Scenario()),
        ("`large`", Scenario.load("large")),
        ("K = 6, N = 50", family.draw(np.random.default_rng(0), 1).scenario(0)),
    ):
        channels = draw_channels(scenario, 2, 100 if "large" in name else 500)
        decide = policy.controller(scenario, Goal())
        with one_thread():
            ours, oracle = race(lambda: decide(Frame(channels)), partial(solve_oracle, scenario, channels), rounds=5)  # noqa: B023
        yield (
            f"`pretrained:general`'s time over the oracle's: {name}",
            f"{ours / oracle:.3f} ({ours / len(channels) * 1e6:.0f} µs)",
        )


def peak_bytes(job: Job) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def with_devices(count: int) -> Scenario:
    """The default devices' area and total demand, shared by `count` devices."""
    positions = np.random.default_rng(0).uniform((10, -3), (14, 2), (count, 2))
    return Scenario(device_positions=positions, min_bits=8e4 / count)  # type: ignore[arg-type]


def scaling() -> Iterator[Row]:
    series = {
        "N from 20 to 200 to 2,000": [Scenario(num_elements=count) for count in (20, 200, 2000)],
        "K from 4 to 40": [with_devices(4), with_devices(40)],
    }
    for label, scenarios in series.items():
        workloads: dict[str, list[Job]] = {
            "vector step at 64 envs": [stepper(64, scenario) for scenario in scenarios],
            "oracle": [partial(solve_oracle, scenario, draw_channels(scenario, 3, 32)) for scenario in scenarios],
        }
        for name, jobs in workloads.items():
            times = np.array(race(*jobs, repeats=1 if name == "oracle" else 10))
            peaks = np.array([peak_bytes(job) for job in jobs])
            growth = (", ".join(f"{ratio:.1f}×" for ratio in values[1:] / values[:-1]) for values in (times, peaks))
            yield f"{name}, {label}", "time {}; memory {}".format(*growth)


def peak_of_process(*words: str) -> tuple[float, float]:
    """The peak memory in MiB, and the seconds, of Python with these arguments."""
    # Linux counts a parent's memory in its child's peak, so a small process starts the one that is measured.
    launcher = """import resource, subprocess, sys
        subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
        print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", cleandoc(launcher), *words]))
    return peak / (2**20 if sys.platform == "darwin" else 2**10), time.perf_counter() - start


def compiling() -> Iterator[Row]:
    code = """import time, gymnasium, baselines, rismec_env as r
        env, scenario, start = gymnasium.make("RisMec-v0"), r.Scenario(), time.process_time()
        env.reset(seed=0), env.step(env.action_space.sample())
        middle = time.process_time()
        baselines.solve_oracle(scenario, r.draw_channels(scenario, 0))
        print(f"the first step {middle - start:.1f} s, and the first solve {time.process_time() - middle:.1f} s")"""
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {"NUMBA_CACHE_DIR": folder}
        done = subprocess.run(
            [sys.executable, "-c", cleandoc(code)], env=variables, capture_output=True, text=True, check=True
        )
    yield "processor time with nothing compiled", done.stdout.strip()


def memory() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        flags = f"pretrained:ppo --draws 100000 --baselines focus no-ris --no-cache --out {folder}".split()
        peak, seconds = peak_of_process("evaluate.py", *flags)
    yield (
        "evaluating 100,000 draws (an agent, the oracle, `focus`, `no-ris`)",
        f"{peak:.0f} MiB, in {seconds:.0f} s on all cores",
    )
    code = "from baselines import *; from rismec_env import *; s = Scenario(num_elements=100)\n"
    peak, seconds = peak_of_process("-c", code + "solve_algorithm2(s, draw_channels(s, 0), max_rounds=1)")
    yield "one round of Algorithm 2 at N = 100", f"{peak:.0f} MiB, in {seconds:.0f} s"


BENCHMARKS = {
    job.__name__: job for job in (envs, allocation, oracle, oracle_cases, scaling, memory, training, general, compiling)
}
