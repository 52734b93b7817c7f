"""The allocation of a whole queue episode at fixed gains, as a linear program with generated columns.

Each device has, in each frame, a small pool of settings for each of its three activities: reflection coefficients,
transmit powers and CPU speeds. The program shares the time among them. Theorems 1–3 then give better settings at its
multipliers, and those take the place of unused ones.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from baselines.allocation import problem as pr
from baselines.allocation.duality import Prices, closed_forms
from baselines.allocation.highs import new_highs, run_highs
from baselines.allocation.offers import BATTERY_HEADROOM
from baselines.allocation.scaling import device_problems
from rismec_env import Scenario
from rismec_env.arrays import Array
from rismec_env.devices.cpu import best_speed, cpu_power
from rismec_env.devices.harvesters import harvester_of
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY, units_of
from rismec_env.envs.episode_kinds.queue import deadlines, drop_prices
from rismec_env.errors import SolverError
from rismec_env.jit import named

BACKSCATTER, RADIO, CPU = range(3)
POOL = 4  # settings for each activity. The first one always stays
FIRST_REFLECTIONS = (1.0, 0.8, 0.4, 0.0)
FIRST_POWERS = (0.1, 0.01, 0.3, 1.0)  # as shares of the radio's circuit power, or of the power that gives FIRST_SNR
FIRST_SNR = 100
FIRST_SPEEDS = (1.0, 0.5, 0.2, 0.1)  # as shares of the speed at which one more bit costs as much as dropping it
SAME_SETTING = 1e-3  # a setting within this share of one in the pool adds nothing to it
LEAST_ENERGY_UNIT_SHARE = 1e-4  # of the cost of dropping a frame's load, which bounds the spread of the LP's costs
DEVEX = 1  # a pricing rule that needs no set-up for a new basis
# Where batteries stay empty the program is degenerate, and HiGHS may miss its tolerance. A plan's cost comes from its
# replay, so such a miss cannot make it look better than it is.
LOOSE_TOLERANCE = 1e-3


class Allocated(NamedTuple):
    """An optimum, in scaled units. The arrays are (frames, K)."""

    cost: float
    devices: Array  # of DEVICE_PROBLEM: the allocation, and the multipliers Ω and ν
    bits: Array
    levels: Array  # of the batteries, at the start of each frame


class EpisodeProgram:
    """One episode's program. Each solve starts from the basis and the settings of the last one."""

    def __init__(self, scenario: Scenario, arrivals: Array, gains: Array) -> None:
        """`arrivals` is (frames, K) in bits, and `gains` (frames, 2K) sets the first transmit powers."""
        units = units_of(scenario)
        frames, count = arrivals.shape
        self.records = scenario.records.repeat(frames, axis=0)
        self.drop_prices = drop_prices(scenario) * units.data / units.energy
        devices = named(device_problems(self.records, gains))

        # What no plan spends is set aside, or the rounding of a large battery would pass HiGHS's tolerance.
        most_spent = [pr.most_spent(*pair, 1.0) for pair in zip(devices[0], self.drop_prices, strict=True)]
        stored = scenario.per_device("initial_energy") / units.energy
        self.first_levels = np.minimum(stored, BATTERY_HEADROOM * frames * np.array(most_spent))
        self.capacity = scenario.per_device("battery_capacity") / units.energy - (stored - self.first_levels)

        # By the end of each frame, this much has arrived, and this much must have been served or dropped.
        self.arrived = arrivals.cumsum(0) / units.data
        since = np.arange(frames)[:, None] - deadlines(scenario) + 1
        self.due = np.where(since >= 0, self.arrived[np.maximum(since, 0), np.arange(count)], 0.0)

        # HiGHS's tolerances are absolute, so each row is put in units of its own size.
        self.load = self.arrived[-1].mean() / frames
        dropping = self.drop_prices.mean() * self.load
        backscattering = devices.backscatter_cost.mean() * self.load
        self.energy_unit = float(np.clip(backscattering, LEAST_ENERGY_UNIT_SHARE * dropping, dropping))

        fastest = np.minimum(np.vectorize(best_speed)(devices.cpu_cost, 1 / self.drop_prices), devices.cpu_limit)
        power = np.maximum(devices.active_cost, np.minimum(FIRST_SNR / devices.uplink, self.drop_prices))
        self.settings = np.empty((3, POOL, frames, count))
        self.settings[BACKSCATTER] = np.reshape(FIRST_REFLECTIONS, (POOL, 1, 1))
        self.settings[RADIO] = np.multiply.outer(FIRST_POWERS, power)
        self.settings[CPU] = np.multiply.outer(FIRST_SPEEDS, fastest)
        self.last_used = np.zeros(self.settings.shape)
        self.solves = 0
        self.last: Allocated | None = None
        self.highs = new_highs({"presolve": "off", "simplex_dual_edge_weight_strategy": DEVEX})
        self.basis: highspy.HighsBasis | None = None

    def solve(self, gains: Array) -> Allocated:
        """The cheapest allocation with the pool's settings, which then improve for the next solve."""
        devices = device_problems(self.records, gains)
        bits, consumed, harvested = self._activities(devices)
        try:
            cost, values, duals = self._minimise(bits, consumed, harvested)
        except SolverError:
            if self.last is None:
                raise
            return self.last._replace(cost=np.inf)  # the search passes over these gains
        times = np.maximum(values[: bits.size], 0).reshape(bits.shape)
        levels = values[-devices.size :].reshape(devices.shape) * self.energy_unit

        # By concavity, the time-weighted mean of a device's settings does at least as well as their mixture.
        totals = times.sum(1)
        sums = (times * self.settings).sum(1)
        devices["tb"] = totals[BACKSCATTER]
        devices["to"] = totals[RADIO]
        devices["rho"] = np.minimum(sums[BACKSCATTER] / (totals[BACKSCATTER] + TINY), 1)
        devices["power"] = sums[RADIO] / (totals[RADIO] + TINY)
        devices["local"] = sums[CPU]
        devices["omega"] = duals[0] * self.energy_unit / self.load
        devices["nu"] = duals[1]
        self._renew_settings(devices, times)
        before = np.vstack([self.first_levels, np.maximum(levels[:-1], 0)])
        self.last = Allocated(cost * self.energy_unit, devices, (times * bits).sum((0, 1)), before)
        return self.last

    def _activities(self, scaled: Array) -> tuple[Array, Array, Array]:
        """What a whole frame at each setting delivers and consumes, and what a backscatter slot gives each device."""
        devices = named(scaled)
        rho, power, local = self.settings
        bits = np.array([nats(devices.snr * rho), nats(devices.uplink * power), local])
        backscatter = np.broadcast_to(devices.backscatter_cost, rho.shape)
        consumed = np.array([backscatter, power + devices.active_cost, cpu_power(devices.cpu_cost, local)])
        own = [harvester_of(self.records).power(named(self.records), devices.incident * (1 - part)) for part in rho]
        is_own = np.eye(scaled.shape[1], dtype=bool)
        return bits, consumed, np.where(is_own, np.array(own)[..., None] / MILLI, devices.full_harvest[:, None])

    def _matrix(self, bits: Array, consumed: Array, harvested: Array) -> sparse.csc_array:
        """Rows: each device's bits, energy and CPU time in each frame, and then each frame's channel time.

        Columns: the activities, and for each frame and device the departures so far, the drops, and the battery.
        """
        frames, count = bits.shape[2:]
        size = frames * count
        bits_row, energy_row, cpu_row = np.arange(3 * size).reshape(3, frames, count)
        channel_row = 3 * size + np.arange(frames)[:, None]
        activity = np.arange(bits.size).reshape(bits.shape)
        departures, dropped, level = bits.size + np.arange(3 * size).reshape(3, frames, count)
        blocks = [
            (bits_row, activity, -bits / self.load),
            (energy_row, activity, consumed / self.energy_unit),
            (energy_row[:, None], activity[BACKSCATTER, ..., None], -harvested / self.energy_unit),
            (channel_row, activity[:CPU], 1.0),
            (cpu_row, activity[CPU], 1.0),
            (bits_row, departures, 1.0),
            (bits_row[1:], departures[:-1], -1.0),
            (bits_row, dropped, -1.0),
            (energy_row, level, 1.0),
            (energy_row[1:], level[:-1], -1.0),
        ]
        entries = [np.broadcast_arrays(*map(np.asarray, block)) for block in blocks]
        rows, columns, values = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True)
        )
        return sparse.csc_array((values, (rows, columns)), shape=(3 * size + frames, bits.size + 3 * size))

    def _minimise(self, bits: Array, consumed: Array, harvested: Array) -> tuple[float, Array, Array]:
        """The least cost, the columns' values, and the multipliers (2, frames, K) of the bits and the energy."""
        matrix = self._matrix(bits, consumed, harvested)
        none = np.zeros(self.due.shape)
        costs = np.concatenate([consumed, none, none + self.drop_prices * self.load, none], axis=None)
        lower = np.concatenate([0 * bits, self.due / self.load, none, none], axis=None)
        upper = [bits + np.inf, self.arrived / self.load, none + np.inf, none + self.capacity / self.energy_unit]
        stored = none.copy()
        stored[0] = self.first_levels / self.energy_unit
        limits = np.concatenate([none, stored, none + 1, np.ones(len(none))], axis=None)

        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_ = costs / self.energy_unit
        program.col_lower_ = lower
        program.col_upper_ = np.concatenate(upper, axis=None)
        program.row_lower_ = limits - np.inf
        program.row_upper_ = limits
        program.a_matrix_.start_ = matrix.indptr
        program.a_matrix_.index_ = matrix.indices
        program.a_matrix_.value_ = matrix.data
        if not (self._run(program, self.basis, "simplex") or self._run(program, None, "ipm")):
            self.basis = None
            raise SolverError("the linear program found no plan for the episode")
        self.basis = self.highs.getBasis()
        solution = self.highs.getSolution()
        duals = np.maximum(-np.array(solution.row_dual[: 2 * none.size]), 0).reshape(2, *none.shape)
        return self.highs.getObjectiveValue(), np.array(solution.col_value), duals

    def _run(self, program: highspy.HighsLp, basis: highspy.HighsBasis | None, solver: str) -> bool:
        """Whether HiGHS ends at an optimum, or near enough to one."""
        self.highs.setOptionValue("solver", solver)
        self.highs.passModel(program)
        if basis is not None:
            self.highs.setBasis(basis)
        status = run_highs(self.highs)
        if status == highspy.HighsModelStatus.kUnknown:
            info = self.highs.getInfo()
            return bool(max(info.max_primal_infeasibility, info.max_dual_infeasibility) < LOOSE_TOLERANCE)
        return bool(status == highspy.HighsModelStatus.kOptimal)

    def _renew_settings(self, devices: Array, times: Array) -> None:
        """Put the closed forms in the place of the settings that have gone unused for longest."""
        self.solves += 1
        self.last_used[times > 0] = self.solves
        # The closed forms are each device's own, so all frames can count as one problem.
        flat = pr.Problems(self.records.reshape(1, -1), devices.reshape(1, -1), np.zeros(1, pr.ALLOCATION_TASK)).row(0)
        prices = Prices(devices["omega"].flatten(), devices["nu"].flatten(), 0.0, bits_weight=0.0, energy_weight=1.0)
        best = closed_forms(flat, prices).reshape(3, 1, *devices.shape)
        oldest = 1 + self.last_used[:, 1:].argmin(1, keepdims=True)
        unused = np.take_along_axis(times, oldest, 1) == 0
        new = (np.abs(self.settings - best) > SAME_SETTING * best).all(1, keepdims=True)
        chosen = (np.arange(POOL)[:, None, None] == oldest) & unused & new
        self.settings = np.where(chosen, best, self.settings)
        self.last_used[chosen] = self.solves
