"""Reading `RisMecAny-v0`'s observations, and describing each device by what the rule of thumb does at some gains."""

import math
from typing import Any

import numpy as np

from rismec_env.devices.harvesters import HARVESTERS
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.scaled import TINY
from rismec_env.envs.relative import observations as shown
from rismec_env.envs.relative.plans import DEVICE_PLAN, FRAME_PLAN, between, energy_left, spent
from rismec_env.envs.relative.rule import follow_rule, link_worths, set_prices
from rismec_env.jit import Array, kernel, subroutine
from rismec_env.scenario import DEVICE

FEATURES = 31
_RATIONAL = list(HARVESTERS).index("rational")
_LINEAR_KNEE = 1e6  # times the gain: a rational curve with such a knee is linear


@subroutine
def _stand_in(values: Array, elements: int, gain: float, record: Any) -> None:
    """A device with these parameters, in units that make it simple. Its harvester matches theirs near `gain`."""
    record.frame_duration = record.cycles_per_bit = record.max_beacon_power = record.amplifier_efficiency = 1.0
    record.bandwidth, record.noise_density = math.log(2), 1 / math.log(2)
    record.snr_gap = values[shown.SNR] * MILLI / values[shown.UPLINK]
    record.backscatter_circuit_power, record.active_circuit_power = (
        MILLI * values[shown.CIRCUIT],
        MILLI * values[shown.RADIO],
    )
    record.capacitance, record.max_cpu_frequency = MILLI * values[shown.CPU_COST], values[shown.CPU_LIMIT]
    record.min_bits, record.initial_energy = values[shown.DEMAND], MILLI * values[shown.STORED]
    low, point = shown.first_curve_gain(values[shown.DOWN_RATIO], elements), shown.HARVEST
    while gain > low * shown.CURVE_STEP and point < shown.PARAMETERS - 2:
        low, point = low * shown.CURVE_STEP, point + 1
    harvest, growth = values[point] + TINY, (values[point + 1] + TINY) / (values[point] + TINY)
    if growth < 0.999 * shown.CURVE_STEP:
        knee = low * shown.CURVE_STEP * max(growth - 1, 1e-6) / (shown.CURVE_STEP - growth)
    else:  # convex here, so it counts as linear through its value at the gain
        harvest *= (gain / low) ** (math.log(growth) / math.log(shown.CURVE_STEP))
        low, knee = gain, _LINEAR_KNEE * gain
    record.harvester, record.bit_weights = _RATIONAL, values[shown.WEIGHT]
    record.harvester_a, record.harvester_b, record.harvester_c = harvest * (low + knee) / low, 0.0, knee / MILLI


@subroutine
def _ratios(device: Any, frame: Any, own: Array) -> None:
    """Features that are shown as logarithms."""
    price, cost = frame.efficiency, device.backscatter_cost
    own[0] = (device.weight * device.full_rate / (cost * price)) ** 2
    own[1] = (device.weight * device.active_rate / ((device.power + device.active_cost) * price)) ** 2
    own[2], own[3], own[4] = device.usual_surplus / (device.demand + TINY), device.full_rate, device.active_rate
    own[5], own[6], own[7] = cost * cost, device.active_cost / cost, device.demand / device.full_rate
    own[8], own[9] = device.full_harvest / cost, device.stored / cost + 0.01
    own[10], own[11] = (device.energy_price / price) ** 2, (device.bit_price / device.weight) ** 2
    own[12], own[13] = device.strain, frame.time_price / (frame.bits + TINY) + 0.01
    own[14], own[15] = device.weight**2, device.weight * device.demand / (frame.bits + TINY)
    own[16] = device.cpu_limit / (device.demand + TINY)


_LOGARITHMS = 17


@subroutine
def _shares(device: Any, frame: Any, count: int, own: Array) -> None:
    own[0], own[1] = 2 * math.sqrt(min(device.needed_tb, 1.5)), 2 * math.sqrt(min(device.needed_to, 1.5))
    own[2], own[3], own[4] = (
        2 * math.sqrt(device.extra_tb),
        2 * math.sqrt(device.extra_to),
        3 * math.sqrt(max(device.held_tb, 0.0)),
    )
    own[5], own[6], own[7] = 2 * device.absorbed, device.lean, min(device.local / (device.demand + TINY), 2.0)
    own[8] = between(energy_left(device, frame.beacon_time) / (spent(device) + TINY), -1.0, 1.0)
    own[9], own[10] = 3 * spent(device) / frame.energy, 2 * min(frame.busy, 2.0) - 1.5
    own[11], own[12], own[13] = 2 * math.sqrt(min(frame.violation, 1.0)), 2 / count, min(frame.beacon_time, 1.0)


@kernel
def _describe(
    values: Array, elements: int, gains: Array, rehearsals: int, records: Array, planned: Array, devices: Array,
    frame: Array, features: Array, worths: Array, efficiency: Array,
) -> None:  # fmt: skip
    count, whole = len(devices), frame[0]
    for row in range(len(gains)):
        for k in range(count):
            planned[k], planned[count + k] = (
                gains[row, k] + 1e-12,
                gains[row, count + k] * values[row, k, shown.UPLINK] / MILLI,
            )
            _stand_in(values[row, k], elements, planned[k], records[k])
        set_prices(records, planned, devices, whole, rehearsals)
        follow_rule(records, devices, whole, 1)
        efficiency[row] = whole.bits / whole.energy
        for k in range(count):
            _ratios(devices[k], whole, features[row, k])
            _shares(devices[k], whole, count, features[row, k, _LOGARITHMS:])
            worths[row, k], worths[row, count + k] = link_worths(devices[k], whole)


def device_values(parameters: Array) -> Array:
    """The parameters behind their logarithms."""
    logarithms = shown.LOG_UNIT * parameters.astype(float)
    least = math.exp(-shown.LOG_LIMIT)
    values = np.where(logarithms > 1e-3 - shown.LOG_LIMIT, np.exp(logarithms), 0.0)
    for column in (shown.UPLINK, shown.CIRCUIT, shown.CPU_COST):
        values[..., column] = np.maximum(values[..., column], least)
    return values


def describe(values: Array, elements: int, gains: Array, rehearsals: int) -> tuple[Array, Array, Array]:
    """Features (rows, K, FEATURES), each link's share of their worth, and the log of the rule's EE.

    `gains` are relative to the direct links' means.
    """
    count, devices, _ = values.shape
    features, worths, efficiency = (
        np.empty((count, devices, FEATURES), np.float32),
        np.empty(gains.shape),
        np.empty(count),
    )
    scratch = np.zeros(devices, DEVICE), np.empty(2 * devices), np.zeros(devices, DEVICE_PLAN), np.zeros(1, FRAME_PLAN)
    _describe(values, elements, gains, rehearsals, *scratch, features, worths, efficiency)
    features[..., :_LOGARITHMS] = np.log(np.clip(features[..., :_LOGARITHMS], 3e-4, 3e3)) / 2
    with np.errstate(all="ignore"):
        results = features, worths / (worths.sum(1, keepdims=True) + TINY), np.log(efficiency + TINY)
    for result in results:
        result[~np.isfinite(result)] = 0
    return features, results[1].astype(np.float32), results[2].astype(np.float32)
