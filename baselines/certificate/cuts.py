"""Cuts on the products of a time and a rate, which hold throughout a box. docs/certificate.md derives them."""

import math

from baselines.allocation import problem as pr
from baselines.allocation.branching import set_envelope
from baselines.certificate import variables as v
from baselines.certificate.devices import HARVESTS, true_harvest
from baselines.certificate.variables import Rows, new_rows
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import nats, nats_slope
from rismec_env.jit import Array, Record, kernel, subroutine

CUTS = 16  # for each device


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
    row: Array, other: int, device: Record, x: Array, value: float, order: float,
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
def _backscatter_cuts(device: Record, part: int, x: Array, low: Array, high: Array, rows: Array, limits: Array) -> None:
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
def _radio_cuts(device: Record, part: int, x: Array, low: Array, high: Array, rows: Array, limits: Array) -> None:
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
    record: Record,
    device: Record,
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
def _cuts(records: Array, devices: Array, point: Array, lows: Array, highs: Array, rows: Array, limits: Array) -> None:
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


def device_cuts(records: Array, devices: Array, box: v.Box, point: Array) -> Rows:
    """Inequalities that hold throughout the box, and are tightest near `point`."""
    rows = new_rows(CUTS * len(devices), len(devices))
    _cuts(records, devices, point, box.low, box.high, *rows)
    return rows
