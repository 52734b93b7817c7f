"""One draw's joint problem in the variables of `baselines.certificate.variables`."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from baselines.allocation import scaling
from baselines.certificate import variables as v
from baselines.certificate.devices import device_cuts, overstated, propagate, totals
from baselines.certificate.surface import Surface
from baselines.certificate.variables import Box
from baselines.goals import Goal
from baselines.phases.bound import loosen, loosened_unit
from rismec_env import Scenario, draw_channels
from rismec_env.arrays import Array
from rismec_env.envs.frame import Frame
from rismec_env.propagation.gains import cascade_form


class Relaxation(NamedTuple):
    records: Array
    devices: Array  # scaled at the links' largest gains, and loosened by the tolerance of `simulate`
    links: Array  # (2K, N + 1), with the direct one last
    bits: Array  # the factors of the two totals
    energy: Array
    goal: Goal
    unit: float  # of the objective, in SI

    @property
    def efficiency(self) -> bool:
        return self.goal.objective == "efficiency"

    def root(self) -> Box:
        """The box that holds every feasible decision."""
        count = len(self.devices)
        low = np.zeros((v.VARIABLES, count))
        high = np.ones((v.VARIABLES, count))
        low[v.DOWNLINK_REAL : v.UPLINK_IMAG + 1] = -1
        high[v.RADIO_ENERGY :] = 1e100
        if self.goal.modes != "hybrid":
            high[v.RADIO_TIMES + v.RADIO_ENERGIES] = 0
        box = Box(low, high, np.zeros(2 * count), np.full(2 * count, math.pi))
        self.propagate(box, 0.0)
        return box

    def propagate(self, box: Box, target: float) -> bool:
        """Shrink the box around its points that reach `target`. Returns False if it is empty."""
        for _ in range(0 if box.empty else 2):
            most_energy = (self.bits * box.high).sum() / target if self.efficiency and target > 0 else math.inf
            propagate(self.records, self.devices, most_energy, box.high)
        return not box.empty

    def surplus(self, value: float) -> tuple[Array, float]:
        """factors·point − constant, which is positive where a point is worth more than `value`."""
        return (self.bits - value * self.energy, 0.0) if self.efficiency else (self.bits, value)

    def efficiency_at(self, point: Array) -> float:
        return float((self.bits * point).sum() / ((self.energy * point).sum() + 1e-100))

    def least_bits(self, box: Box) -> float:
        needed = box.low[v.NEEDED_BITS].sum(0)
        least = box.low[v.BITS].sum(0) + np.maximum(self.devices["demand"] - needed, 0)
        return float(self.devices["weight"] @ least) * (1 - v.ROUNDING)

    def least_value(self) -> float:
        """Every feasible decision is worth more than this, or nothing is demanded and it is 0."""
        box = self.root()
        most_energy = (self.devices["stored"] + box.high[v.OWN_HARVEST] + box.high[v.OTHERS_HARVEST]).sum()
        return self.least_bits(box) / 2 / (most_energy + 1e-100 if self.efficiency else 1)


def relaxation_of(scenario: Scenario, frame: Frame, goal: Goal) -> Relaxation:
    """For a frame of one row."""
    direct, reflected = cascade_form(frame.channels[0])
    links = np.column_stack([reflected, direct])
    largest = np.abs(links).sum(1) * (1 + v.ROUNDING) + 1e-150
    problems = scaling.build(scenario, frame, largest[None] ** 2, goal)
    loosen(problems.records, problems.devices)
    devices = problems.devices[0]
    unit = loosened_unit(scenario, goal)
    return Relaxation(problems.records[0], devices, links / largest[:, None], *totals(devices), goal, unit)


@cache
def warm_up() -> None:
    """Compile or load the kernels, so that this takes none of a draw's time."""
    relaxation = relaxation_of(Scenario(), Frame(draw_channels(Scenario(), 0, 1)), Goal())
    box = relaxation.root()
    for function in (device_cuts, overstated):
        function(relaxation.records, relaxation.devices, box, box.high)
    Surface(relaxation.links).cut(box, box.high)
