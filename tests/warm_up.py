"""Compile one group of kernels beside the linters, so that pytest's two workers do not each compile them."""

import sys
import tempfile

from baselines import solve_oracle, solve_priced
from rismec_env import Scenario, draw_channels

ONE_ANTENNA = Scenario()
TWO_ANTENNAS = Scenario(beacon_antennas=2, server_antennas=2)


def oracle():
    solve_oracle(ONE_ANTENNA, draw_channels(ONE_ANTENNA, 0, 2))


def antennas():
    solve_oracle(TWO_ANTENNAS, draw_channels(TWO_ANTENNAS, 0, 2))


def queues():
    for scenario in (ONE_ANTENNA, TWO_ANTENNAS):  # in one process, which compiles what they share once
        solve_priced(scenario, draw_channels(scenario, 0, 2), amounts=2e4, prices=1e-9)


def networks():
    from agents import train

    with tempfile.TemporaryDirectory() as folder:
        train(steps=16, out=folder, hyperparameters={"n_envs": 2, "batch_size": 16})


if __name__ == "__main__":
    {group.__name__: group for group in (oracle, antennas, queues, networks)}[sys.argv[1]]()
