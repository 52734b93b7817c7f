"""Compile one group of kernels beside the linters, so that pytest's two workers do not each compile them."""

import sys

from baselines import solve_oracle, solve_priced
from rismec_env import Scenario, draw_channels


def oracle(**fields):
    scenario = Scenario(**fields)
    solve_oracle(scenario, draw_channels(scenario, 0, 2))


def antennas():
    oracle(beacon_antennas=2, server_antennas=2)


def queues():
    solve_priced(Scenario(), draw_channels(Scenario(), 0, 2), amounts=2e4, prices=1e-9)


if __name__ == "__main__":
    {"oracle": oracle, "antennas": antennas, "queues": queues}[sys.argv[1]]()
