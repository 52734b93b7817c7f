"""A report says all that bears on its numbers, and its folder keeps what is needed to repeat them."""

import dataclasses
import json
import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import line_of_devices

from baselines import Baseline, Policy, SolverError, load_summary, score_policy, score_suite, solve_oracle
from baselines.goals import Goal
from baselines.scoring.methods import BASELINES
from baselines.scoring.reports import report as report_module
from baselines.scoring.running.provenance import Training
from rismec_cli.main import main
from rismec_env import RisMecEnv, Scenario
from rismec_env.decision import idle_decision
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.episode_kinds.battery import Batteries
from rismec_env.errors import recorded_warnings, warn
from rismec_env.files import keeping

pytest_plugins = ["shortcuts"]
SMALL = line_of_devices(2, num_elements=3)
FEW = {"baselines": [], "draws": 4, "jobs": 1}
BARE = ("--baselines", "--draws", "2", "--jobs", "1")
POLICY = "import kept_helper\ndef act(channels):\n    return kept_helper.decide(channels)\n"
HELPER = "from rismec_env.errors import warn\nwarn('on import')\ndef decide(channels):\n    return None\n"


def says(report, text):
    """Whether every table, and the JSON, has `text`."""
    return all(text in shown for shown in (str(report), report.table("latex"), json.dumps(report.summary())))


def scored_with_warnings(*arguments, match, **options):
    with pytest.warns(UserWarning, match=match):
        return score_policy(*arguments, **FEW | options)


def test_a_clean_evaluation_has_no_remarks():
    with warnings.catch_warnings(action="error"):
        summary = score_policy(scenario=SMALL, **FEW | {"baselines": ["algorithm2-fast", "no-ris"]}).summary()
    assert (summary["warnings"], summary["notes"], summary["passed_reference"]) == ([], [], {})


def test_warnings_are_kept_whatever_python_hides():
    def doubtful(channels):
        warn("this is doubtful")

    with warnings.catch_warnings(action="ignore"):
        for _ in range(2):
            assert says(score_policy(doubtful, SMALL, **FEW), "this is doubtful")
        assert says(score_suite(doubtful, "default", baselines=[], jobs=1), "on the task default, this is doubtful")


def test_threads_keep_their_warnings_apart():
    both_listen = threading.Barrier(2)

    def heard(text):
        with recorded_warnings(held_back=True) as messages:
            both_listen.wait()
            warn(text)
            both_listen.wait()
        return messages

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(heard, "ab")) == [["a"], ["b"]]


def test_a_passed_oracle_says_so(monkeypatch):
    monkeypatch.setitem(BASELINES, "oracle", BASELINES["random-phases"])
    report = scored_with_warnings(solve_oracle, SMALL, match="policy passes the reference")
    assert says(report, "policy passes the reference, the oracle, on") and report.passed_reference["policy"] > 0
    with pytest.warns(UserWarning, match="focus passes the reference"):
        assert says(score_suite(None, "default", baselines="focus", jobs=1), "in 1 of the tasks")


def test_a_lead_on_one_draw_is_told_though_the_mean_is_behind():
    report = score_policy(solve_oracle, SMALL, **FEW)
    values = report.results["oracle"].value * [[1.02], [0.5], [1.005], [1]]
    results = report.results | {"policy": dataclasses.replace(report.results["policy"], value=values)}
    assert dataclasses.replace(report, results=results).passed_reference == {"policy": 1}
    # With batteries the oracle is no bound, and only a lead in the mean is worth a note.
    assert not dataclasses.replace(report, results=results, episode="battery").passed_reference
    results["policy"].value = 2 * values
    assert says(
        dataclasses.replace(report, results=results, episode="battery"), "no bound here, and is passed by policy"
    )


def test_a_hindsight_that_drops_everything_says_so_and_does_not_blame_min_bits(monkeypatch):
    def idle(scenario, frame, goal):
        return idle_decision(scenario, len(frame.channels))

    monkeypatch.setitem(BASELINES, "hindsight", Baseline(idle))
    queues = dataclasses.replace(Scenario.load("queues"), num_frames=6)
    with pytest.warns(UserWarning, match="even hindsight drops 100%|passes the reference, hindsight"):
        report = score_policy(lambda _: np.zeros(33), queues, env="RisMecQueue-v0", **FEW)
    assert says(report, "even hindsight drops 100") and says(
        report, "policy passes the reference, hindsight, on 4 of 4"
    )
    assert "min_bits" not in str(report)


def test_a_reference_that_fails_says_so(monkeypatch):
    def failing(scenario, frame, goal):
        raise SolverError("no verdict")

    monkeypatch.setitem(BASELINES, "oracle", Baseline(failing))
    report = scored_with_warnings(solve_oracle, SMALL, match="oracle failed")
    assert says(report, "oracle failed on 4 of 4 draws, which every score leaves out: no verdict")


def test_a_users_kind_of_episode_is_measured_as_the_one_that_it_is_built_on(monkeypatch):
    monkeypatch.setitem(EPISODE_KINDS, "mine", Batteries(name="mine"))
    env = RisMecEnv(dataclasses.replace(SMALL, num_frames=2), episode="mine")
    assert score_policy(env=env, **FEW).heading().startswith("4 episodes of 2 frames")


def trained(**changes):
    """A policy that tells of a training."""

    def decide(channels):
        return None

    usual = {"algorithm": "ppo", "steps": 100, "planned_steps": 100, "hyperparameters": {"gamma": 0.98, "n_steps": 40}}
    decide.trained_on = Training("RisMec-v0", SMALL, Goal(), np.empty(0, np.uint64), None, **usual | changes)
    return decide


def test_tables_say_how_runs_differ():
    def table(**changes):
        return " ".join(str(score_policy({"a": trained(), "b": trained(**changes)}, SMALL, **FEW)).split())

    assert "differ" not in table()
    one_change = table(hyperparameters={"gamma": 0.9, "n_steps": 40})
    assert "gamma 0.98 0.9" in one_change and "n_steps" not in one_change and "one cause" not in one_change
    assert "differ in network, gamma and n_steps" in table(network="mine", hyperparameters={"gamma": 0.9, "n_steps": 8})
    assert "differ in algorithm and gamma" in table(algorithm="dhp", hyperparameters={"gamma": 0.9, "n_steps": 8})


def test_an_interrupted_run_says_so():
    report = scored_with_warnings(trained(steps=40), SMALL, match="interrupted")
    assert says(report, "policy was interrupted, and has had 40 of its 100 steps")


def test_a_run_that_is_worse_than_its_start_says_so():
    report = score_policy(lambda channels: None, SMALL, **FEW)
    start = {"policy": report.results["oracle"]}
    assert says(dataclasses.replace(report, untrained=start), "training lowered the score of policy")


def test_times_of_single_calls_are_marked():
    policies = {"single": Policy(solve_oracle), "batch": Policy(solve_oracle, batched=True)}
    report = score_policy(policies, SMALL, **FEW)
    assert (report.methods["single"]["batched"], report.methods["batch"]["batched"]) == (False, True)
    assert says(report, "the time of single is that of one call for each decision")


@pytest.mark.parametrize(
    ("words", "record", "scenario"),
    [
        ("evaluate kept:act --baselines --draws 2 --set num_elements=3", "summary.json", "scenario.toml"),
        ("sweep min_bits 1e4 --methods kept:act --draws 2 --set num_elements=3", "sweep.json", "scenario.toml"),
        ("evaluate kept:act --baselines --suite default", "suite.json", "suite-scenarios/default/scenario.toml"),
    ],
)
@pytest.mark.usefixtures("blank_plots")
def test_a_folder_keeps_what_repeats_it(cli, monkeypatch, words, record, scenario):
    Path("kept.py").write_text(POLICY)
    Path("kept_helper.py").write_text(HELPER)
    for name in ("kept", "kept_helper"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    assert cli(*words.split(), "--jobs", 1, "--out", "out")[0] == 0
    stored = json.loads(Path("out", record).read_text())
    assert stored["command"] == f"rismec {words} --jobs 1 --out out" and stored["warnings"] == ["on import"]
    assert "on import" in next(Path("out").glob("*.md")).read_text(encoding="utf-8")
    assert Scenario.load(Path("out", scenario)) == Scenario(num_elements=20 if "suite" in words else 3)
    for name in ("kept.py", "kept_helper.py"):
        assert next(Path("out").glob(f"*-code/{name}")).read_bytes() == Path(name).read_bytes()


def test_a_report_from_python_keeps_the_modules_of_its_methods():
    score_policy(lambda channels: None, SMALL, **FEW).save("out")
    assert Path("out/evaluate-code/test_reports.py").read_bytes() == Path(__file__).read_bytes()


def test_a_users_own_scenario_file_stays_where_it_is():
    report = score_policy(scenario=SMALL, **FEW)
    Path("scenario.toml").write_text("num_elements = 7\n")
    for folder in (".", ".", "out", "out"):
        report.save(folder)
    assert Path("scenario.toml").read_text() == "num_elements = 7\n"
    for name in ("summary-scenario.toml", "previous-1/summary-scenario.toml", "out/previous-1/scenario.toml"):
        assert Scenario.load(name) == SMALL


def test_two_reports_that_are_saved_at_once_both_stay_whole(monkeypatch):
    write_csv = report_module.write_csv

    def slowly(*arguments):
        write_csv(*arguments)
        time.sleep(0.1)

    monkeypatch.setattr(report_module, "write_csv", slowly)
    reports = [score_policy(scenario=SMALL, **FEW | {"draws": count}) for count in (2, 3, 4)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda report: report.save("out"), reports))
    folders = [Path("out"), *Path("out").glob("previous-*")]
    counts = [load_summary(folder)["draws"]["count"] for folder in folders]
    assert sorted(counts) == [2, 3, 4]
    assert counts == [len((folder / "draws.csv").read_text().splitlines()) - 1 for folder in folders]


def test_the_lock_of_a_killed_command_is_taken_over(monkeypatch):
    monkeypatch.setattr(keeping, "LONGEST_SAVE", 0.1)
    Path(".saving").write_text("1\nanother-node\n")
    with keeping.sole_writer(Path()):
        pass
    assert not Path(".saving").exists()


@pytest.mark.parametrize("words", [("evaluate", "--no-agents", *BARE), ("explain", "--jobs", "1")])
@pytest.mark.usefixtures("blank_plots")
def test_results_are_saved_when_nobody_reads_the_output(monkeypatch, words):
    for name in ("stdout", "stderr"):
        reading, writing = os.pipe()
        os.close(reading)
        monkeypatch.setattr(sys, name, os.fdopen(writing, "w"))
    assert main([*words, "--out", "out"]) == 0 and list(Path("out").glob("*.md"))
    sys.stdout.close()  # as Python does on exit, where it must not fail
    sys.stderr.close()


@pytest.mark.parametrize("call", ["sys.exit()", "sys.exit(0)", "os._exit(0)"])
@pytest.mark.parametrize("place", ["", "def act(channels):\n    "])
def test_a_users_exit_is_no_success(cli, place, call):
    Path("leaving.py").write_text(f"import os, sys\n{place}{call}\n")
    status, table, messages = cli("evaluate", "leaving.py:act", *BARE)
    assert (status, table) == (2, "") and "exit" in messages and "leaving.py" in messages
