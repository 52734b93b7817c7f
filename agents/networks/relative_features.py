"""Reading `RisMecAny-v0`'s observations, and describing each device by what the rule of thumb does at some gains."""

import math

import numpy as np

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters import REGISTRY
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.scaled import TINY
from rismec_env.envs.relative import observations as shown
from rismec_env.envs.relative.plans import (
    DEVICE_PLAN,
    FRAME_PLAN,
    DevicePlan,
    FramePlan,
    between,
    energy_left,
    radio_cost,
    spent,
)
from rismec_env.envs.relative.rule import follow_rule, link_worths, set_prices
from rismec_env.jit import kernel, subroutine
from rismec_env.scenario import DEVICE

_RATIOS, _SHARES = 17, 14  # how many features there are of each kind
FEATURES = _RATIOS + _SHARES
_LEAST_RATIO, _MOST_RATIO = 3e-4, 3e3  # so that half a ratio's logarithm lies within about ±4
_RATIO_FLOOR = 0.01  # added to ratios that are often 0, which would otherwise sit at the limit
_RATIONAL = REGISTRY.code("rational")
_NEARLY_LINEAR = 0.999  # of a linear curve's growth between two points; the rational curve cannot grow faster
_LEAST_GROWTH = 1e-6  # keeps the knee of a saturated curve above 0
_LINEAR_KNEE = 1e6  # times the gain: a rational curve with such a knee is linear
_LEAST_GAIN = 1e-12  # keeps a blocked link's rate above 0
_LOG_ROUNDING = 1e-3  # of a logarithm in single precision


@subroutine
def _fit_device(values: Array, record: DeviceRecord) -> None:
    """A device with the observed parameters, in units that make it simple."""
    record.frame_duration = record.cycles_per_bit = record.max_beacon_power = record.amplifier_efficiency = 1.0
    record.bandwidth = math.log(2)
    record.noise_density = 1 / math.log(2)
    record.snr_gap = values[shown.SNR] * MILLI / values[shown.UPLINK]
    record.backscatter_circuit_power = MILLI * values[shown.CIRCUIT]
    record.active_circuit_power = MILLI * values[shown.RADIO]
    record.capacitance = MILLI * values[shown.CPU_COST]
    record.max_cpu_frequency = values[shown.CPU_LIMIT]
    record.min_bits = values[shown.DEMAND]
    record.initial_energy = MILLI * values[shown.STORED]
    record.bit_weights = values[shown.WEIGHT]


@subroutine
def _fit_harvester(values: Array, elements: int, gain: float, record: DeviceRecord) -> None:
    """A rational curve through the two observed points of the device's curve that lie around `gain`."""
    point = shown.HARVEST
    point_gain = shown.first_curve_gain(values[shown.DOWN_RATIO], elements)
    while gain > point_gain * shown.CURVE_STEP and point < shown.PARAMETERS - 2:
        point += 1
        point_gain *= shown.CURVE_STEP
    harvest = values[point] + TINY
    growth = (values[point + 1] + TINY) / harvest
    if growth < _NEARLY_LINEAR * shown.CURVE_STEP:
        knee = point_gain * shown.CURVE_STEP * max(growth - 1, _LEAST_GROWTH) / (shown.CURVE_STEP - growth)
    else:  # convex here, so it counts as linear through its value at the gain
        harvest *= (gain / point_gain) ** (math.log(growth) / math.log(shown.CURVE_STEP))
        point_gain = gain
        knee = _LINEAR_KNEE * gain
    record.harvester = _RATIONAL
    record.harvester_a = harvest * (point_gain + knee) / point_gain
    record.harvester_b = 0.0
    record.harvester_c = knee / MILLI


@subroutine
def _ratios(device: DevicePlan, frame: FramePlan, features: Array) -> None:
    """Features that are shown as logarithms. Those that vary little are squared, which doubles theirs."""
    price = frame.efficiency
    circuit = device.backscatter_cost
    features[0] = (device.weight * device.full_rate / (circuit * price)) ** 2  # backscatter's EE over the frame's
    features[1] = (device.weight * device.active_rate / (radio_cost(device) * price)) ** 2  # and the radio's
    features[2] = device.usual_surplus / (device.demand + TINY)
    features[3] = device.full_rate
    features[4] = device.active_rate
    features[5] = circuit * circuit
    features[6] = device.active_cost / circuit
    features[7] = device.demand / device.full_rate
    features[8] = device.full_harvest / circuit
    features[9] = device.stored / circuit + _RATIO_FLOOR
    features[10] = (device.energy_price / price) ** 2
    features[11] = (device.bit_price / device.weight) ** 2
    features[12] = device.energy_load
    features[13] = frame.time_price / (frame.bits + TINY) + _RATIO_FLOOR
    features[14] = device.weight**2
    features[15] = device.weight * device.demand / (frame.bits + TINY)
    features[16] = device.cpu_limit / (device.demand + TINY)


@subroutine
def _shares(device: DevicePlan, frame: FramePlan, count: int, features: Array) -> None:
    """Features without a logarithm. The factors and limits give each a spread near 1, and roots lift small ones."""
    features[0] = 2 * math.sqrt(min(device.needed_tb, 1.5))
    features[1] = 2 * math.sqrt(min(device.needed_to, 1.5))
    features[2] = 2 * math.sqrt(device.extra_tb)
    features[3] = 2 * math.sqrt(device.extra_to)
    features[4] = 3 * math.sqrt(max(device.charging_tb, 0.0))
    features[5] = 2 * device.absorbed
    features[6] = device.radio_advantage
    features[7] = min(device.local / (device.demand + TINY), 2.0)
    features[8] = between(energy_left(device, frame.beacon_time) / (spent(device) + TINY), -1.0, 1.0)
    features[9] = 3 * spent(device) / frame.energy
    features[10] = 2 * min(frame.busy, 2.0) - 1.5
    features[11] = 2 * math.sqrt(min(frame.violation, 1.0))
    features[12] = 2 / count
    features[13] = min(frame.beacon_time, 1.0)


@kernel
def _describe(
    values: Array, elements: int, gains: Array, price_iterations: int, records: Array, own_gains: Array, devices: Array,
    frames: Array, features: Array, worths: Array, efficiency: Array,
) -> None:  # fmt: skip
    count = len(devices)
    frame = frames[0]
    for row in range(len(gains)):
        for k in range(count):
            own_gains[k] = gains[row, k] + _LEAST_GAIN
            own_gains[count + k] = gains[row, count + k] * values[row, k, shown.UPLINK] / MILLI
            _fit_device(values[row, k], records[k])
            _fit_harvester(values[row, k], elements, own_gains[k], records[k])
        set_prices(records, own_gains, devices, frame, price_iterations)
        follow_rule(records, devices, frame, 1)
        efficiency[row] = frame.bits / frame.energy
        for k in range(count):
            _ratios(devices[k], frame, features[row, k])
            _shares(devices[k], frame, count, features[row, k, _RATIOS:])
            worths[row, k], worths[row, count + k] = link_worths(devices[k], frame)


def device_values(parameters: Array) -> Array:
    """The parameters behind their logarithms."""
    logarithms = shown.LOG_UNIT * parameters.astype(float)
    least = math.exp(-shown.LOG_LIMIT)
    values = np.where(logarithms > _LOG_ROUNDING - shown.LOG_LIMIT, np.exp(logarithms), 0.0)
    for divisor in (shown.UPLINK, shown.CIRCUIT, shown.CPU_COST):
        values[..., divisor] = np.maximum(values[..., divisor], least)
    return values


def describe(values: Array, elements: int, gains: Array, price_iterations: int) -> tuple[Array, Array, Array]:
    """Features (rows, K, FEATURES), each link's share of the sum of `link_worths`, and the log of the rule's EE.

    `gains` are relative to the direct links' means.
    """
    count, devices, _ = values.shape
    features = np.empty((count, devices, FEATURES), np.float32)
    worths = np.empty(gains.shape)
    efficiency = np.empty(count)
    scratch = np.zeros(devices, DEVICE), np.empty(2 * devices), np.zeros(devices, DEVICE_PLAN), np.zeros(1, FRAME_PLAN)
    _describe(values, elements, gains, price_iterations, *scratch, features, worths, efficiency)
    features[..., :_RATIOS] = np.log(np.clip(features[..., :_RATIOS], _LEAST_RATIO, _MOST_RATIO)) / 2
    with np.errstate(all="ignore"):
        shares = worths / (worths.sum(1, keepdims=True) + TINY)
        log_efficiency = np.log(efficiency + TINY)
    for result in (features, shares, log_efficiency):
        result[~np.isfinite(result)] = 0
    return features, shares.astype(np.float32), log_efficiency.astype(np.float32)
