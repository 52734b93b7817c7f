"""Observations with no units: `RisMec-v0`'s channels, each device's parameters, and the rule's pulls."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from rismec_env.devices.harvesters import harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.scaled import SCALED, TINY, scale_device, units_of
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import OBSERVATION_LIMIT, Observer
from rismec_env.envs.relative.plans import DEVICE_PLAN, FRAME_PLAN
from rismec_env.envs.relative.rule import follow_rule, link_worths, set_prices
from rismec_env.jit import Array, kernel, subroutine
from rismec_env.propagation.path_loss import LinkScales
from rismec_env.scenario import Scenario

# A device's parameters. HARVEST begins the harvest at CURVE_POINTS incident powers, each CURVE_STEP times the last.
SNR, UPLINK, CIRCUIT, RADIO, CPU_COST, CPU_LIMIT, DEMAND, STORED, WEIGHT, DOWN_RATIO, UP_RATIO, HARVEST = range(12)
CURVE_POINTS, CURVE_STEP, CURVE_START = 6, 5.0, 0.04
PARAMETERS = HARVEST + CURVE_POINTS
LOG_UNIT, LOG_LIMIT = 4.0, 24.0  # each is shown as its logarithm over LOG_UNIT, and e^−LOG_LIMIT stands for 0
HOPED_REACH, LARGEST_PULL = 0.6, 0.5


class Parts(NamedTuple):
    """Views of rows of observations."""

    direct: Any  # (rows, 2K)
    reach: Any  # (rows, 2K): the cascades' mean magnitudes
    cascades: Any  # (rows, 2K, 2N)
    parameters: Any  # (rows, K, PARAMETERS)
    pulls: Any  # (rows, 2K)


def split(observations: Any, devices: int, elements: int) -> Parts:
    links, count = 2 * devices, len(observations)
    end = 2 * links * (1 + elements)
    cascades = observations[:, 2 * links : end].reshape(count, links, 2 * elements)
    parameters = observations[:, end:-links].reshape(count, devices, PARAMETERS)
    return Parts(
        observations[:, :links], observations[:, links : 2 * links], cascades, parameters, observations[:, -links:]
    )


@subroutine
def first_curve_gain(down_ratio: float, elements: int) -> float:
    """Where the harvester's curve starts, as a gain relative to the direct link's mean."""
    return CURVE_START * (1 + elements * down_ratio * down_ratio)


@kernel
def _parameters(records: Array, direct: Array, cascade: Array, elements: int, scaled: Array, values: Array) -> None:
    count, devices, _ = values.shape
    for row in range(count):
        network, place, unit, weight = records[row % len(records)], row % len(direct), 0.0, 0.0
        for k in range(devices):
            unit += network[k].backscatter_circuit_power / MILLI / devices
            weight += network[k].bit_weights / devices
        for k in range(devices):
            device, own, up = scaled[0], values[row, k], devices + k
            scale_device(network[k], direct[place, k] ** 2, direct[place, up] ** 2, device)
            own[SNR], own[UPLINK], own[CIRCUIT] = device.snr, device.uplink * unit, device.backscatter_cost / unit
            own[RADIO], own[CPU_COST], own[CPU_LIMIT] = (
                device.active_cost / unit,
                device.cpu_cost / unit,
                device.cpu_limit,
            )
            own[DEMAND], own[STORED], own[WEIGHT] = device.demand, device.stored / unit, device.weight / weight
            own[DOWN_RATIO], own[UP_RATIO] = (
                cascade[place, k] / direct[place, k],
                cascade[place, up] / direct[place, up],
            )
            incident = device.incident * first_curve_gain(own[DOWN_RATIO], elements)
            for point in range(CURVE_POINTS):
                own[HARVEST + point] = harvested_power(network[k], incident) / MILLI / unit
                incident *= CURVE_STEP


def shown_parameters(records: Array, scales: LinkScales, elements: int) -> Array:
    """(rows, K, PARAMETERS). Energy is in frames of the devices' mean backscatter circuit."""
    values = np.empty((max(len(records), len(scales.direct)), records.shape[1], PARAMETERS))
    _parameters(records, *scales, elements, np.zeros(1, SCALED), values)
    np.clip(values, math.exp(-LOG_LIMIT), math.exp(2 * LOG_LIMIT), out=values)
    return np.log(values.astype(np.float32)) / np.float32(LOG_UNIT)


@kernel
def _expect(
    records: Array, gains: Array, shares: Array, devices: Array, frame: Array, pulls: Array, efficiency: Array
) -> None:
    """The rule's EE at `gains`, and pulls in proportion to what each link is worth to it."""
    count = len(devices)
    for row in range(len(gains)):
        network, largest = records[row % len(records)], TINY
        set_prices(network, gains[row], devices, frame[0], 1)
        follow_rule(network, devices, frame[0], 1)
        units = units_of(network[0])
        efficiency[row] = max(frame[0].bits / frame[0].energy * units.data / units.energy, TINY)
        for k in range(count):
            down, up = link_worths(devices[k], frame[0])
            pulls[row, k], pulls[row, count + k] = down * shares[row, k], up * shares[row, count + k]
            largest = max(largest, max(pulls[row, k], pulls[row, count + k]))
        for m in range(2 * count):
            pulls[row, m] *= LARGEST_PULL / largest


class Look(NamedTuple):
    frame: Frame
    observation: Array
    usual_efficiency: Array  # bit/J: the rule's, if every link got most of what the surface can add


class RelativeObserver(Observer):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, battery=False)
        size = self.space.shape[0] + (PARAMETERS + 2) * scenario.num_devices
        self.space = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)
        self._last: Look | None = None

    def observe(self, frame: Frame) -> Array:
        return self.look(frame).observation.copy()

    def look(self, frame: Frame) -> Look:
        """The decoder and the reward need it too, so the last one is kept."""
        if self._last is not None and self._last.frame is frame:
            return self._last
        devices, elements, records = self.scenario.num_devices, self.scenario.num_elements, frame.records(self.scenario)
        scales = self.scales if frame.networks is None else frame.networks.scales()
        observation = self.observe_channels(frame.channels, scales)
        parts = split(observation, devices, elements)
        parts.parameters[:] = shown_parameters(records, scales, elements)
        reach = parts.reach * (elements * scales.cascade)
        hoped = parts.direct * scales.direct + HOPED_REACH * reach
        pulls, efficiency = np.empty(hoped.shape), np.empty(len(hoped))
        plans = np.zeros(devices, DEVICE_PLAN), np.zeros(1, FRAME_PLAN)
        _expect(records, hoped**2, reach / (hoped + TINY), *plans, pulls, efficiency)
        parts.pulls[:] = pulls
        self._last = Look(frame, observation, efficiency)
        return self._last
