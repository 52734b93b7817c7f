"""The benchmarks' measuring tools."""

import subprocess

import numpy as np
import pytest

from benchmarks.speed import peak_of_process


def test_the_peak_memory_of_a_process_leaves_out_that_of_its_parent():
    held_by_parent = np.ones(2**25)
    peak, _ = peak_of_process("-c", "held = b'x' * 100 * 2**20")
    assert 100 < peak < 150 < held_by_parent.nbytes / 2**20


def test_a_process_that_fails_gives_no_peak():
    with pytest.raises(subprocess.CalledProcessError):
        peak_of_process("-c", "raise SystemExit(1)")
