"""The cache, shipped answers, worker processes and Dask give what a plain call gives, warnings included."""

import importlib
import os
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import LocalCluster

from baselines import Baseline, score_policy
from baselines.goals import Goal
from baselines.scoring.methods import BASELINES, queues
from baselines.scoring.methods.baseline import Task
from baselines.scoring.running import cache, draws, solving, standard, workers
from rismec_env import Scenario
from rismec_env.decision import idle_decision
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.episode_kinds.queue import QUEUES
from rismec_env.envs.frame import Frame
from rismec_env.errors import recorded_warnings, warn

SMALL = Scenario(num_frames=5, num_elements=4, deadline=3, device_positions=[(12, 2), (10, -2)])


def values(report):
    return {name: results.value.tolist() for name, results in report.results.items()}


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the pieces that are really solved."""
    sizes, answer = [], workers.answer
    monkeypatch.setattr(workers, "answer", lambda task, frame: sizes.append(len(frame.channels)) or answer(task, frame))
    return sizes


def test_the_standard_set_needs_no_semidefinite_solve(solved):
    scores = {name: row["score"] for name, row in score_policy().methods.items()}
    assert sum(solved) == 4 * 200
    assert scores["oracle"] == 1 > scores["focus"] > scores["algorithm2"] > scores["no-ris"]


def test_the_cache_resumes_and_mends_itself(solved):
    options = {"baselines": [], "draws": 300, "seed": 4}
    score_policy(**options | {"draws": 100})
    first = values(score_policy(**options))
    assert sum(solved) == 300
    entries = sorted(Path("cache").rglob("*.npz"))
    entries[0].write_bytes(b"")
    damaged = bytearray(entries[1].read_bytes())
    damaged[len(damaged) // 2] ^= 1
    entries[1].write_bytes(damaged)
    assert values(score_policy(**options)) == first and sum(solved) == 500
    score_policy(scenario=Scenario(min_bits=1e4), **options)
    score_policy(objective="throughput", **options)
    assert sum(solved) == 1100


def test_two_evaluations_share_a_cache(solved):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: values(score_policy(baselines=[], draws=400, seed=2)), range(2))
    solved.clear()
    assert first == second == values(score_policy(baselines=[], draws=400, seed=2)) and not solved


def fixed_settings(weight):
    return lambda scenario, trial: {"penalty_weight": weight, "charge_price": 0.15}


def settings_of(baseline, scenario=SMALL, name="lyapunov", **options):
    task = Task(name, baseline, scenario, Goal())
    return solving.prepared(task, QUEUES, workers.Workers(1, **options), progress=False).task.settings


def test_a_users_tuner_neither_reads_nor_writes_the_built_in_settings(brief_tuning):
    ours = BASELINES["lyapunov"]
    for weight in (1e10, 1e14):
        assert settings_of(replace(ours, prepare=fixed_settings(weight)))["penalty_weight"] == weight
        assert settings_of(ours) == settings_of(ours, cache=False)


def test_shipped_settings_go_with_the_baseline_and_not_with_its_name(monkeypatch):
    scenario = Scenario.load("queues")
    monkeypatch.setattr(queues, "search", None)  # nothing of ours may be tuned afresh
    assert settings_of(queues.LYAPUNOV, scenario, "mpc").keys() == {"penalty_weight", "charge_price"}
    monkeypatch.setitem(BASELINES, "lyapunov", replace(queues.LYAPUNOV, prepare=fixed_settings(1e10)))
    assert settings_of(BASELINES["lyapunov"], scenario)["penalty_weight"] == 1e10


def test_every_field_of_a_baseline_is_in_its_keys():
    ours = queues.PRICE_TABLE
    changes = {
        "solve": queues.MPC.solve,
        "modes": "backscatter",
        "surface": False,
        "semidefinite": True,
        "sees_truth": True,
        "solver": "conic",
        "check": None,
        "prepare": partial(ours.prepare.func, queues.FIRST_TABLE | {"base_price": 2.0}),
        "plans_from": queues.SERVE_AT_ONCE,
        "proves_bounds": True,
        "episode": None,
        "variants": (queues.MPC,),
        "training_frames": 40,
        "uses_scenario_model": True,
        "for_other_models": queues.MPC,
    }
    assert changes.keys() == {field.name for field in fields(Baseline)}
    changed = [replace(ours, **{name: value}) for name, value in changes.items()]
    keys = {cache.Cache().key(Task("name", baseline, SMALL, Goal()), "") for baseline in (ours, *changed)}
    assert len(keys - {None}) == len(changes) + 1
    assert all(baseline.identity for baseline in BASELINES.values())

    users = [{"check": print}, {"plans_from": Baseline(values)}, {"solve": partial(ours.solve, base_price=np.ones(1))}]
    assert not any(replace(ours, **change).identity for change in users)


def test_a_changed_copy_of_a_baseline_gets_no_shipped_answers():
    frame = Frame(standard.standard_channels()[:3])
    task = Task("algorithm2", BASELINES["algorithm2"], Scenario(), Goal())
    assert len(standard.shipped_answers(task, frame)[0]) == 3
    assert standard.shipped_answers(replace(task, baseline=replace(task.baseline, modes="backscatter")), frame) is None


def test_entries_of_other_code_are_never_read(solved, monkeypatch):
    score_policy(baselines=[], draws=2)
    monkeypatch.setattr(cache, "SOLVER_VERSION", "mended")
    monkeypatch.setattr(cache, "_edited_since_import", lambda: False)
    score_policy(baselines=[], draws=2)
    assert solved == [2, 2]


def test_a_baseline_is_tuned_on_the_network_that_it_plays():
    def tuner(scenario, trial):
        return {"value": trial({})}

    def solve(scenario, frame, goal, value=None):
        assert not frame.channels.g_pi.any()
        return idle_decision(scenario, len(frame.channels))

    baseline = Baseline(solve, surface=False, prepare=tuner, training_frames=10)
    assert settings_of(baseline)["value"] == pytest.approx(1 / SMALL.drop_energy)


def test_cached_answers_and_settings_keep_their_warnings(brief_tuning, monkeypatch):
    decide = Task.decide
    monkeypatch.setattr(Task, "decide", lambda task, frame: warn(f"{task.name} is unsure") or decide(task, frame))
    for _ in range(2):
        with recorded_warnings(held_back=True) as messages:
            score_policy(baselines=[], draws=200, jobs=2)
            settings_of(BASELINES["lyapunov"])
        assert messages == ["oracle is unsure", "while lyapunov was tuned, lyapunov is unsure"]
        monkeypatch.setattr(Task, "decide", None)  # the second time, nothing may be solved


def idle(scenario, frame, goal):
    return idle_decision(scenario, len(frame.channels))


def played_plans(kind, plan, scenario, count):
    pool = workers.Workers(1, cache=False)
    (chunk,) = solving.chunks_of(draws.select_draws(scenario, count=count), Goal(), EPISODE_KINDS[kind], pool)
    planner = Baseline(plan, plans_from=Baseline(idle))
    return solving.BaselinePlayer(Task("planner", planner, scenario, Goal()), pool).play(chunk)


@pytest.mark.parametrize("kind", ["queue", "battery"])
def test_planning_a_few_episodes_at_a_time_changes_no_number(kind, monkeypatch):
    def plan(scenario, episode, goal):
        times = np.tanh(1e3 * np.abs(episode.channels.g_pu)) / 2
        return replace(idle(scenario, episode, goal), backscatter_time=times, reflection=np.ones_like(times))

    scenario = replace(SMALL, csi_error=0.01, fading_correlation=0.5)
    whole = played_plans(kind, plan, scenario, 5)
    monkeypatch.setattr(solving, "PLANNING_BYTES", 2 * 5 * solving.bytes_per_draw(scenario.sizes))
    assert whole.bits.all()
    np.testing.assert_array_equal(played_plans(kind, plan, scenario, 5).bits, whole.bits)


@pytest.mark.parametrize("kind", ["queue", "battery"])
def test_a_planners_memory_does_not_grow_with_the_episodes(kind, monkeypatch):
    scenario = replace(SMALL, num_elements=256, num_frames=20)
    episode_bytes = 20 * solving.bytes_per_draw(scenario.sizes)
    monkeypatch.setattr(solving, "PLANNING_BYTES", 4 * episode_bytes)
    played_plans(kind, idle, scenario, 1)  # loads the compiled code
    peaks = []
    for count in (4, 12):
        tracemalloc.start()
        played_plans(kind, idle, scenario, count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def local_cluster(size):
    """On this machine alone, with no dashboard."""
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=size, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
    )


@pytest.fixture(scope="module")
def scheduler():
    """A worker process that starts before any test's folder exists, and so cannot import from one."""
    with local_cluster(1) as cluster:
        yield cluster.scheduler_address


def test_cores_chunks_and_dask_give_the_same_numbers(scheduler, monkeypatch):
    options = {
        "scenario": Scenario(num_elements=3),
        "baselines": ["algorithm2", "random-phases"],
        "draws": 4,
        "cache": False,
    }
    expected = values(score_policy(jobs=1, **options))
    assert values(score_policy(jobs=2, **options)) == expected
    assert values(score_policy(scheduler=scheduler, **options)) == expected
    proving = options | {"baselines": [], "certify": True, "certify_gap": 0.03, "certify_seconds": 300}
    bounds = score_policy(scheduler=scheduler, **proving).upper_bound
    np.testing.assert_array_equal(bounds, score_policy(jobs=1, **proving).upper_bound)
    monkeypatch.setattr(draws, "_CHUNK_DRAWS", 3)
    assert values(score_policy(jobs=1, **options)) == expected


USERS_FILES = {
    "steering.py": """
import os
import warnings
from functools import lru_cache

import numpy as np
import near
from baselines import solve_allocation
from rismec_env.errors import warn

SCALE = 1.0

@lru_cache(maxsize=8)
def ramp(size):
    return [*ramp(size - 1), SCALE * size] if size else []

def solve(scenario, frame, goal):
    from later.turn import TURN

    warn(f"turned by {TURN}")
    warnings.warn(f"process {os.getpid()}", RuntimeWarning)
    phases = np.array(ramp(scenario.num_elements)) + near.offset() + TURN
    return solve_allocation(scenario, frame.channels, phases)

def wrong(scenario, frame, goal):
    return 1 / 0
""",
    "near.py": "from functools import cache\n\n@cache\ndef offset():\n    return 0.25\n",
    "later/__init__.py": "",
    "later/turn.py": "from .constants import TURN\n",
    "later/constants.py": "TURN = 0.5\n",
}


@pytest.fixture
def steering(monkeypatch):
    Path("mine/later").mkdir(parents=True)
    for name, text in USERS_FILES.items():
        Path("mine", name).write_text(text)
    monkeypatch.syspath_prepend("mine")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("steering")
    for name in ("steering", "near", "later", "later.turn", "later.constants"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("on_dask", [True, False])
def test_a_users_baseline_acts_and_warns_on_a_worker_as_it_does_here(steering, scheduler, on_dask):
    def scored(**options):
        baseline = Baseline(steering.solve, semidefinite=True)  # which asks for processes
        with warnings.catch_warnings(record=True, action="always") as shown, recorded_warnings() as kept:
            report = score_policy(scenario=Scenario(num_elements=3), baselines={"mine": baseline}, draws=4, **options)
        return values(report)["mine"], kept, {str(one.message) for one in shown if one.category is RuntimeWarning}

    elsewhere = {"scheduler": scheduler} if on_dask else {"jobs": 2}
    steering.SCALE = 0.3  # which its file does not say
    assert scored(**elsewhere)[1] == ["turned by 0.5"]
    Path("mine/later/constants.py").write_text("TURN = 1.5\n")
    found, kept, processes = scored(**elsewhere)
    assert kept == ["turned by 1.5"] and processes and f"process {os.getpid()}" not in processes
    assert found == scored(jobs=1)[0]


def test_a_mistake_on_a_worker_shows_the_users_line(steering, scheduler, cli):
    flags = "--no-agents", "--baselines", "steering:wrong", "--draws", 2, "--scheduler", scheduler
    status, _, messages = cli("evaluate", *flags)
    assert status == 2 and "return 1 / 0" in messages and "error: ZeroDivisionError" in messages


def test_a_scheduler_with_no_worker_is_reported(cli, monkeypatch):
    monkeypatch.setattr(workers, "POLL_SECONDS", 0.01)
    with local_cluster(0) as cluster, dask.config.set({"distributed.scheduler.no-workers-timeout": "50ms"}):
        status, _, messages = cli("export", "--out", "a.npz", "--draws", 2, "--scheduler", cluster.scheduler_address)
    assert status == 2 and "has no worker: waiting" in messages and "no worker joined" in messages
