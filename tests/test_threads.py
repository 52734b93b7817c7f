"""Solvers share the process well: they stop on Ctrl-C, and neither disturb HiGHS nor are disturbed by it."""

import os
import signal
import sys
import threading

import highspy
import numpy as np
import pytest

from baselines import SolverError, certify, solve_allocation
from baselines.allocation.highs import new_highs
from baselines.certificate import program, tree
from baselines.threads import map_rows, using_jobs
from rismec_env import Scenario, draw_channels

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT to a thread")


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def users_own_run(threads):
    highs = new_highs({"threads": threads})
    highs.addVars(1, np.zeros(1), np.ones(1))
    return highs.run()


@pytest.fixture
def fresh_highs():
    highspy.Highs.resetGlobalScheduler(True)
    yield
    highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.parametrize("jobs", [1, 3])
@pytest.mark.parametrize("count", [1, 5, 1000])
def test_each_row_is_run_once(jobs, count):
    runs = np.zeros(count)
    with using_jobs(jobs):
        map_rows(lambda rows: np.add.at(runs, rows, 1), count, grain=4)
    assert np.all(runs == 1)


@posix_only
def test_no_piece_starts_after_ctrl_c():
    stop = threading.Event()
    started = []

    def run(rows):
        started.append(rows)
        if rows.start == 1:
            press_ctrl_c()
        stop.wait(60)

    with using_jobs(2), pytest.raises(KeyboardInterrupt):
        map_rows(run, 1000, grain=1, stop=stop)
    assert len(started) == 2


@posix_only
def test_ctrl_c_ends_the_proofs_that_are_running(monkeypatch):
    seconds_left = []
    both_running = threading.Barrier(2)

    def search(self, bound, _):
        if both_running.wait(60) == 0:
            press_ctrl_c()
        self._deadline.interrupted.wait(60)
        seconds_left.append(self._deadline.seconds_left())
        return bound

    monkeypatch.setattr(tree.Tree, "search", search)
    with pytest.raises(KeyboardInterrupt):
        certify(Scenario(), draw_channels(Scenario(), 1, 8), gap=0, seconds=1e4, jobs=2)
    assert seconds_left == [0, 0]


def test_a_proof_closes_after_a_run_of_highs_with_other_threads(fresh_highs):
    assert users_own_run(threads=3) == highspy.HighsStatus.kOk
    assert certify(Scenario(), draw_channels(Scenario(), 1), gap=0.02, seconds=300, jobs=1).gap <= 0.02


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_one_job_starts_no_thread_and_leaves_highs_free(fresh_highs):
    scenario = Scenario()
    draw = draw_channels(scenario, 1)
    before = set(os.listdir("/proc/self/task"))
    found = certify(scenario, draw, gap=0.05, seconds=300, jobs=1)
    solve_allocation(scenario, draw, found.decision.phases, solver="closed_form", jobs=1)
    assert set(os.listdir("/proc/self/task")) <= before
    assert users_own_run(threads=3) == highspy.HighsStatus.kOk


def test_a_highs_that_solves_nothing_is_reported(monkeypatch):
    monkeypatch.setattr(program, "run_highs", lambda _: highspy.HighsModelStatus.kNotset)
    with pytest.raises(SolverError, match="HiGHS failed"):
        certify(Scenario(), draw_channels(Scenario(), 1), seconds=300, jobs=1)
