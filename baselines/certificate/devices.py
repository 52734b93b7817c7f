"""The devices in the relaxation: their linear constraints, their limits, and the cuts on their products.

A product is a time multiplied by a rate. Its cuts hold throughout a box, and docs/certificate.md derives them.
"""

import math

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.compiled import set_envelope
from baselines.allocation.problem import DeviceProblem, Devices
from baselines.certificate import variables as v
from baselines.certificate.variables import Inequalities, new_inequalities
from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import cpu_power, speed_for
from rismec_env.devices.radio import nats, nats_slope
from rismec_env.jit import kernel, subroutine

PRODUCTS = v.VARIABLES - v.BACKSCATTER_BITS
# Each harvest, with the time and the gain that it comes from.
HARVESTS = (v.OWN_HARVEST, v.BACKSCATTER_TIME, v.ABSORBED), (v.OTHERS_HARVEST, v.OTHERS_TIME, v.DOWNLINK)

CUTS = 16  # for each device


def totals(devices: Array) -> tuple[Array, Array]:
    """The factors of the weighted bits, and of the energy that is consumed."""
    bits, energy = np.zeros((2, v.VARIABLES, len(devices)))
    bits[v.BITS] = devices["weight"]
    energy[[*v.RADIO_ENERGIES, v.CPU_ENERGY]] = 1
    energy[v.BACKSCATTER_TIME] = devices["backscatter_cost"]
    energy[v.RADIO_TIMES] = devices["active_cost"]
    return bits, energy


def model_rows(devices: Array) -> Inequalities:
    """The constraints that are linear in these variables: the demands first, then the energy, then the others."""
    count = len(devices)
    own = np.eye(len(devices))
    rows = new_inequalities(6 * count + 1, count)
    demand, energy, spent, split, others, slots = rows.factors[:-1].reshape(6, count, v.VARIABLES, count)
    demand[:, v.NEEDED_BITS] = -own[:, None]
    energy[:] = totals(devices)[1] * own[:, None]
    energy[:, [v.OWN_HARVEST, v.OTHERS_HARVEST]] = -own[:, None]
    spent[:] = -energy
    split[:, v.REFLECTED] = own
    split[:, v.ABSORBED] = own
    split[:, v.DOWNLINK] = -own
    others[:, v.OTHERS_TIME] = own
    others[:, v.BACKSCATTER_TIME] = own - 1
    slots[:, v.SLOT] = own
    slots[:, v.SPARE_SLOT] = own
    slots[:, v.BACKSCATTER_TIME] = -own
    rows.factors[-1, [v.BACKSCATTER_TIME, *v.RADIO_TIMES]] = 1
    rows.limits[: 2 * count] = np.concatenate([-devices["demand"], devices["stored"]])
    rows.limits[-1] = 1
    return rows


@subroutine
def true_harvest(record: DeviceRecord, device: DeviceProblem, gain: float) -> float:
    device.line_end = 0.0
    return pr.own_harvest(record, device, gain)[0]


@subroutine
def _radio_bits(device: DeviceProblem, x: Array, part: int) -> float:
    time = x[v.RADIO_TIME + part]
    return time * nats(device.uplink * x[v.UPLINK] * x[v.RADIO_ENERGY + part] / max(time, 1e-100))


@subroutine
def _products(record: DeviceRecord, device: DeviceProblem, x: Array) -> tuple[float, ...]:
    """What the products really are at a device's point. Each rises with all its factors."""
    rate = nats(device.snr * x[v.REFLECTED] * x[v.UPLINK])
    return (
        x[v.SLOT] * rate,
        x[v.SPARE_SLOT] * rate,
        _radio_bits(device, x, 0),
        _radio_bits(device, x, 1),
        x[v.BACKSCATTER_TIME] * true_harvest(record, device, x[v.ABSORBED]),
        x[v.OTHERS_TIME] * true_harvest(record, device, x[v.DOWNLINK]),
    )


@subroutine
def _cap(high: Array, variable: int, limit: float) -> None:
    if limit * (1 + v.ROUNDING) < high[variable]:  # which a NaN is not
        high[variable] = limit * (1 + v.ROUNDING)


@kernel
def propagate(records: Array, devices: Devices, most_energy: float, highs: Array) -> None:
    """Lower each upper limit to what the others allow."""
    for k in range(len(devices)):
        device = devices[k]
        high = highs[:, k]
        _cap(high, v.REFLECTED, high[v.DOWNLINK])
        _cap(high, v.ABSORBED, high[v.DOWNLINK])
        _cap(high, v.LOCAL_BITS, device.cpu_limit)
        _cap(high, v.BACKSCATTER_BITS, device.demand)
        _cap(high, v.RADIO_BITS, device.demand)
        for _ in range(2):
            _cap(high, v.SLOT, high[v.BACKSCATTER_TIME])
            _cap(high, v.SPARE_SLOT, high[v.BACKSCATTER_TIME])
            products = _products(records[k], device, high)
            for at in range(PRODUCTS):
                _cap(high, v.BACKSCATTER_BITS + at, products[at])
            budget = min(device.stored + high[v.OWN_HARVEST] + high[v.OTHERS_HARVEST], most_energy)
            for variable in (v.RADIO_ENERGY, v.SPARE_RADIO_ENERGY, v.CPU_ENERGY, v.OWN_HARVEST, v.OTHERS_HARVEST):
                _cap(high, variable, budget)
            _cap(high, v.BACKSCATTER_TIME, budget / device.backscatter_cost)
            _cap(high, v.RADIO_TIME, budget / device.active_cost)
            _cap(high, v.SPARE_RADIO_TIME, budget / device.active_cost)
        _cap(high, v.LOCAL_BITS, speed_for(device.cpu_cost, high[v.CPU_ENERGY]))
        _cap(high, v.CPU_ENERGY, cpu_power(device.cpu_cost, high[v.LOCAL_BITS]))


@kernel
def _overstated(records: Array, devices: Devices, point: Array, lows: Array, highs: Array, excess: Array) -> None:
    for k in range(len(devices)):
        record = records[k]
        device = devices[k]
        x = point[:, k]
        products = _products(record, device, x)
        for at in range(PRODUCTS):
            excess[v.BACKSCATTER_BITS + at, k] = max(x[v.BACKSCATTER_BITS + at] - products[at], 0.0)
        for harvest, time, gain in HARVESTS:
            set_envelope(record, device, lows[gain, k], highs[gain, k])
            enveloped = x[time] * pr.own_harvest(record, device, x[gain])[0]
            excess[gain, k] = max(min(enveloped, x[harvest]) - products[harvest - v.BACKSCATTER_BITS], 0.0)
            excess[harvest, k] -= excess[gain, k]


def overstated(records: Array, devices: Array, box: v.Box, point: Array) -> Array:
    """The bits and the harvest that a point claims and does not have, by the variable whose interval is to blame."""
    excess = np.zeros(point.shape)
    _overstated(records, devices, point, box.low, box.high, excess)
    return excess


@subroutine
def _chord(low: float, high: float, value: float, order: float) -> tuple[float, float]:
    """The start and the slope of the chord under (x/value)^(1/order)."""
    first = (low / value) ** (1 / order)
    last = (high / value) ** (1 / order)
    return first, (last - first) / (high - low) if high > low else 0.0


@subroutine
def _lack(product: int, x: Array, low: Array, high: Array, value: float, order: float) -> float:
    """By what factor `value` must grow before the chord allows what the point claims."""
    first, slope = _chord(low[product], high[product], value, order)
    return max(first + slope * (x[product] - low[product]), 1.0) ** order


@subroutine
def _add_mean(row: Array, order: float, factors: tuple[tuple[int, float, float], ...]) -> float:
    limit = 1 + v.ROUNDING
    for variable, at, slope in factors:
        row[variable] -= slope / order
        limit -= slope * at / order
    return limit


@subroutine
def _mean_cut(
    row: Array, product: int, low: Array, high: Array, value: float, order: float,
    factors: tuple[tuple[int, float, float], ...],
) -> float:  # fmt: skip
    """Write chord((product/value)^(1/order)) ≤ 1 + Σ slope·(x − at)/order, and return its limit.

    `factors` holds (x, at, slope): the point at which the product is `value`, and its logarithm's slopes there.
    """
    first, row[product] = _chord(low[product], high[product], value, order)
    rounding = v.ROUNDING * (first + row[product] * high[product])
    return _add_mean(row, order, factors) - first + row[product] * low[product] + rounding


@subroutine
def _demand_cut(
    row: Array, other: int, device: DeviceProblem, x: Array, value: float, order: float,
    factors: tuple[tuple[int, float, float], ...],
) -> float:  # fmt: skip
    """`_mean_cut` for bits that make up what the CPU and the `other` way leave of the demand.

    With s = local/demand, they are at least (1 − s)^(1/order) in its terms. That is convex in the CPU's energy s³ up to
    a point, so a tangent takes the chord's place, and no interval is needed.
    """
    if device.demand == 0:
        return 0.0
    whole = cpu_power(device.cpu_cost, device.demand)
    last = (1 + math.sqrt(12 * order - 3)) / (6 * order - 2)  # the tangent here passes through (1, 0)
    share = min(max((x[v.CPU_ENERGY] / whole) ** (1 / 3), 1e-2), 0.999 * last)
    left = (device.demand * (1 - share) / value) ** (1 / order)
    fall = left / (3 * order * (1 - share) * share * share)
    start = left + fall * share**3
    row[v.CPU_ENERGY] = -fall / whole
    row[other] = -3 * start / device.demand
    return _add_mean(row, order, factors) - start * (1 - v.ROUNDING)


@subroutine
def _elasticity(snr: float) -> float:
    return snr * nats_slope(snr) / nats(snr)


@subroutine
def _away_from_zero(x: Array, high: Array, variable: int) -> float:
    return x[variable] + 1e-4 * (high[variable] - x[variable]) + 1e-60


@subroutine
def _backscatter_cuts(
    device: DeviceProblem, part: int, x: Array, low: Array, high: Array, rows: Array, limits: Array
) -> None:
    bits = v.BACKSCATTER_BITS + part
    time = v.SLOT + part
    rows[0, bits] = 1.0
    rows[0, time] = -nats(device.snr * high[v.REFLECTED] * high[v.UPLINK])
    reflected = _away_from_zero(x, high, v.REFLECTED)
    uplink = _away_from_zero(x, high, v.UPLINK)
    slot = max(x[time], x[bits] / (1e-100 - rows[0, time])) + 1e-60
    snr = 0.0
    rise = 0.0
    for step in range(3):  # a tangent far below what the point claims is steep, and cuts off little
        growth = _lack(bits, x, low, high, slot * nats(snr), 1 + 2 * rise) ** (0.5 / rise) if step else 1.0
        reflected = min(reflected * growth, high[v.REFLECTED] + 1e-60)
        uplink = min(uplink * growth, high[v.UPLINK] + 1e-60)
        snr = device.snr * reflected * uplink
        rise = _elasticity(snr)
    factors = (time, slot, 1 / slot), (v.REFLECTED, reflected, rise / reflected), (v.UPLINK, uplink, rise / uplink)
    limits[1] = _mean_cut(rows[1], bits, low, high, slot * nats(snr), 1 + 2 * rise, factors)
    if part == 0:
        limits[2] = _demand_cut(rows[2], v.RADIO_BITS, device, x, slot * nats(snr), 1 + 2 * rise, factors)


@subroutine
def _radio_cuts(
    device: DeviceProblem, part: int, x: Array, low: Array, high: Array, rows: Array, limits: Array
) -> None:
    """With the uplink at its largest the bits are concave, and the first cut is their tangent."""
    bits = v.RADIO_BITS + part
    time = v.RADIO_TIME + part
    spent = v.RADIO_ENERGY + part
    for cut in range(2):
        uplink = _away_from_zero(x, high, v.UPLINK) if cut else high[v.UPLINK] + 1e-60
        gain = device.uplink * uplink
        slot = x[time] + 1e-3 * x[bits] + 1e-60
        # Of the two ways to raise the point to the bits that it claims, more time suits a point with energy to spare.
        energy = max(x[spent], 1.001 * x[bits] / gain) + 1e-60
        for _ in range(3):
            slot = max(slot, x[bits] / nats(gain * energy / slot))
        snr = gain * energy / slot
        rise = _elasticity(snr)
        factors = (
            (time, slot, (1 - rise) / slot),
            (spent, energy, rise / energy),
            (v.UPLINK, uplink, cut * rise / uplink),
        )
        limits[cut] = _mean_cut(rows[cut], bits, low, high, slot * nats(snr), 1 + cut * rise, factors)
        if cut == 1 and part == 0:
            limits[2] = _demand_cut(rows[2], v.BACKSCATTER_BITS, device, x, slot * nats(snr), 1 + rise, factors)


@subroutine
def _harvest_cuts(
    record: DeviceRecord,
    device: DeviceProblem,
    names: tuple[int, int, int],
    x: Array,
    low: Array,
    high: Array,
    rows: Array,
    limits: Array,
) -> None:
    """A tangent to the harvester's concave envelope stands in for the curve."""
    harvest, time, gain = names
    rows[0, harvest] = 1.0
    rows[0, time] = -true_harvest(record, device, high[gain])
    set_envelope(record, device, low[gain], high[gain])
    at = _away_from_zero(x, high, gain)
    slot = max(x[time], x[harvest] / (1e-100 - rows[0, time])) + 1e-60
    growth = _lack(harvest, x, low, high, slot * pr.own_harvest(record, device, at)[0] + 1e-200, 2.0)
    at = min(at * growth, high[gain])
    power, slope, _ = pr.own_harvest(record, device, at)
    power += v.ROUNDING * (1e-100 - rows[0, time])
    factors = (time, slot, 1 / slot), (gain, at, slope / power), (gain, at, 0.0)
    limits[1] = _mean_cut(rows[1], harvest, low, high, slot * power, 2.0, factors)


@kernel
def _cuts(
    records: Array, devices: Devices, point: Array, lows: Array, highs: Array, rows: Array, limits: Array
) -> None:
    for k in range(len(devices)):
        device = devices[k]
        x = point[:, k]
        low = lows[:, k]
        high = highs[:, k]
        own = rows[CUTS * k : CUTS * (k + 1), :, k]
        limit = limits[CUTS * k : CUTS * (k + 1)]
        speed = max(x[v.LOCAL_BITS], 1e-60)
        power = cpu_power(device.cpu_cost, speed)
        own[0, v.LOCAL_BITS] = 3 * power / speed
        own[0, v.CPU_ENERGY] = -1.0
        limit[0] = 2 * power
        # The needed parts stop where the demand is met. Of the local bits, min(local, demand) count toward it.
        own[1, v.BACKSCATTER_BITS] = 1.0
        own[1, v.RADIO_BITS] = 1.0
        limit[1] = device.demand
        own[1, v.LOCAL_BITS] = min(device.demand / (high[v.LOCAL_BITS] + 1e-100), 1.0)
        for part in range(2):
            at = 2 + 8 * part
            size = 3 - part
            _backscatter_cuts(device, part, x, low, high, own[at:], limit[at:])
            _radio_cuts(device, part, x, low, high, own[at + size :], limit[at + size :])
            _harvest_cuts(
                records[k], device, HARVESTS[part], x, low, high, own[at + 2 * size :], limit[at + 2 * size :]
            )


def device_cuts(records: Array, devices: Array, box: v.Box, point: Array) -> Inequalities:
    """Inequalities that hold throughout the box, and are tightest near `point`."""
    rows = new_inequalities(CUTS * len(devices), len(devices))
    _cuts(records, devices, point, box.low, box.high, *rows)
    return rows
