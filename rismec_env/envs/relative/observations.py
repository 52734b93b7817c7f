"""Observations with no units: `RisMec-v0`'s channels, each device's parameters, and the rule's link weights."""

import math
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.devices.harvesters import harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.scaled import SCALED, TINY, scale_device, units_of
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import Observer
from rismec_env.envs.relative.plans import DEVICE_PLAN, FRAME_PLAN
from rismec_env.envs.relative.rule import follow_rule, link_worths, set_prices
from rismec_env.jit import kernel, subroutine
from rismec_env.propagation.antennas import align, combined, largest_amplitudes
from rismec_env.propagation.channels import Channels
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.path_loss import LinkScales
from rismec_env.scenario import Scenario

# A device's parameters. HARVEST begins the harvest at CURVE_POINTS incident powers, each CURVE_STEP times the last.
SNR, UPLINK, CIRCUIT, RADIO, CPU_COST, CPU_LIMIT, DEMAND, STORED, WEIGHT, DOWN_RATIO, UP_RATIO, HARVEST = range(12)
CURVE_POINTS = 6  # with the next two, they span incident powers from 14 dB under the mean to 21 dB over it
CURVE_STEP = 5.0
CURVE_START = 0.04
PARAMETERS = HARVEST + CURVE_POINTS
LOG_UNIT = 4.0  # each parameter is shown as its logarithm over this, which brings it to about ±2
LOG_LIMIT = 24.0  # e^−LOG_LIMIT stands for 0
HOPED_REACH = 0.6  # of the most that the surface can add to a link: about what a device gets that shares it
LARGEST_WEIGHT = 0.5  # so that an action, which adds up to ±1, can reverse any link's weight
LEAST_WEIGHT = 0.005  # with antennas, so that no link is left out of the first steering
REFERENCE_ROUNDS = 2  # of weighing the links and aligning to them, and of the alignment's own steps


class ObservationParts(NamedTuple):
    """Views of rows of observations."""

    direct: Array  # (rows, 2K)
    reach: Array  # (rows, 2K): the cascades' mean magnitudes
    cascades: Array  # (rows, 2K, 2N)
    parameters: Array  # (rows, K, PARAMETERS)
    link_weights: Array  # (rows, 2K)


def split(observations: Array, devices: int, elements: int) -> ObservationParts:
    """`RelativeObserver.parts` in shape, for any sizes."""
    links = 2 * devices
    count = len(observations)
    end = 2 * links * (1 + elements)
    cascades = observations[:, 2 * links : end].reshape(count, links, 2 * elements)
    parameters = observations[:, end:-links].reshape(count, devices, PARAMETERS)
    return ObservationParts(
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
        network = records[row % len(records)]
        place = row % len(direct)
        unit = 0.0
        weight = 0.0
        for k in range(devices):
            unit += network[k].backscatter_circuit_power / MILLI / devices
            weight += network[k].bit_weights / devices
        for k in range(devices):
            device = scaled[0]
            own = values[row, k]
            up = devices + k
            scale_device(network[k], direct[place, k] ** 2, direct[place, up] ** 2, device)
            own[SNR] = device.snr
            own[UPLINK] = device.uplink * unit
            own[CIRCUIT] = device.backscatter_cost / unit
            own[RADIO] = device.active_cost / unit
            own[CPU_COST] = device.cpu_cost / unit
            own[CPU_LIMIT] = device.cpu_limit
            own[DEMAND] = device.demand
            own[STORED] = device.stored / unit
            own[WEIGHT] = device.weight / weight
            own[DOWN_RATIO] = cascade[place, k] / direct[place, k]
            own[UP_RATIO] = cascade[place, up] / direct[place, up]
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
    records: Array, gains: Array, shares: Array, devices: Array, frame: Array, link_weights: Array, efficiency: Array
) -> None:
    """The rule's EE at `gains`, and link weights in proportion to what each link is worth to it."""
    count = len(devices)
    for row in range(len(gains)):
        network = records[row % len(records)]
        largest = TINY
        set_prices(network, gains[row], devices, frame[0], 1)
        follow_rule(network, devices, frame[0], 1)
        units = units_of(network[0])
        efficiency[row] = max(frame[0].bits / frame[0].energy * units.data / units.energy, TINY)
        for k in range(count):
            down, up = link_worths(devices[k], frame[0])
            link_weights[row, k] = down * shares[row, k]
            link_weights[row, count + k] = up * shares[row, count + k]
            largest = max(largest, max(link_weights[row, k], link_weights[row, count + k]))
        for m in range(2 * count):
            link_weights[row, m] *= LARGEST_WEIGHT / largest


class ReferenceSteering(NamedTuple):
    """With antennas: a steering by the rule's weights. The observation shows the single-antenna links under it."""

    phases: Array
    beam: Array
    weights: Array


def _expected(records: Array, gains: Array, shares: Array) -> tuple[Array, Array]:
    link_weights = np.empty(gains.shape)
    efficiency = np.empty(len(gains))
    _expect(
        records,
        gains,
        shares,
        np.zeros(records.shape[1], DEVICE_PLAN),
        np.zeros(1, FRAME_PLAN),
        link_weights,
        efficiency,
    )
    return link_weights, efficiency


def _reference(scenario: Scenario, records: Array, channels: Channels) -> ReferenceSteering:
    direct, reflected = largest_amplitudes(channels)
    phases = np.zeros((len(direct), scenario.num_elements))
    beam = None
    ones = np.ones(direct.shape)
    weights = _expected(records, (direct + HOPED_REACH / 2 * reflected) ** 2, ones)[0] + LEAST_WEIGHT
    for _ in range(REFERENCE_ROUNDS):
        phases, beam = align(scenario, channels, weights, phases, beam, REFERENCE_ROUNDS)
        weights = (weights + _expected(records, power_gains(scenario, channels, phases, beam), ones)[0]) / 2
    return ReferenceSteering(*align(scenario, channels, weights, phases, beam, REFERENCE_ROUNDS), weights)


class Observed(NamedTuple):
    frame: Frame
    observation: Array
    usual_efficiency: Array  # bit/J: the rule's, if every link got most of what the surface can add
    antennas: ReferenceSteering | None = None


class RelativeObserver(Observer):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._last: Observed | None = None

    def _further_sizes(self) -> dict[str, int]:
        devices = self.scenario.num_devices
        return {"parameters": PARAMETERS * devices, "link_weights": 2 * devices}

    def observe(self, frame: Frame) -> Array:
        return self.look(frame).observation.copy()

    def look(self, frame: Frame) -> Observed:
        """The decoder and the reward need it too, so the last one is kept."""
        if self._last is not None and self._last.frame is frame:
            return self._last
        devices = self.scenario.num_devices
        elements = self.scenario.num_elements
        records = frame.records(self.scenario)
        scales = self.scales if frame.networks is None else frame.networks.scales()
        channels = frame.channels
        reference = None
        if self.scenario.has_antennas:
            reference = _reference(self.scenario, records, channels)
            channels = combined(self.scenario, channels, reference.phases, reference.beam).as_channels()
        observation = self.observe_channels(channels, scales)
        parts = split(observation, devices, elements)
        parts.parameters[:] = shown_parameters(records, scales, elements)
        reach = parts.reach * (elements * scales.cascade)
        hoped = parts.direct * scales.direct + HOPED_REACH * reach
        parts.link_weights[:], efficiency = _expected(records, hoped**2, reach / (hoped + TINY))
        self._last = Observed(frame, observation, efficiency, reference)
        return self._last
