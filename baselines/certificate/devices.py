"""The devices in the relaxation: their linear constraints, their limits, and what a point overstates."""

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.branching import set_envelope
from baselines.certificate import variables as v
from baselines.certificate.variables import Rows, new_rows
from rismec_env.devices.cpu import cpu_power, speed_for
from rismec_env.devices.radio import nats
from rismec_env.jit import Array, Record, kernel, subroutine

PRODUCTS = v.VARIABLES - v.BACKSCATTER_BITS
# Each harvest, with the time and the gain that it comes from.
HARVESTS = (v.OWN_HARVEST, v.BACKSCATTER_TIME, v.ABSORBED), (v.OTHERS_HARVEST, v.OTHERS_TIME, v.DOWNLINK)


def totals(devices: Array) -> tuple[Array, Array]:
    """The factors of the weighted bits, and of the energy that is consumed."""
    bits, energy = np.zeros((2, v.VARIABLES, len(devices)))
    bits[v.BITS] = devices["weight"]
    energy[[*v.RADIO_ENERGIES, v.CPU_ENERGY]] = 1
    energy[v.BACKSCATTER_TIME] = devices["backscatter_cost"]
    energy[v.RADIO_TIMES] = devices["active_cost"]
    return bits, energy


def model_rows(devices: Array) -> Rows:
    """The constraints that are linear in these variables: the demands first, then the energy, then the others."""
    count = len(devices)
    own = np.eye(len(devices))
    rows = new_rows(6 * count + 1, count)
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
def true_harvest(record: Record, device: Record, gain: float) -> float:
    device.knee = 0.0
    return pr.own_harvest(record, device, gain)[0]


@subroutine
def _radio_bits(device: Record, x: Array, part: int) -> float:
    time = x[v.RADIO_TIME + part]
    return time * nats(device.uplink * x[v.UPLINK] * x[v.RADIO_ENERGY + part] / max(time, 1e-100))


@subroutine
def _products(record: Record, device: Record, x: Array) -> tuple[float, ...]:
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
def propagate(records: Array, devices: Array, most_energy: float, highs: Array) -> None:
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
def _overstated(records: Array, devices: Array, point: Array, lows: Array, highs: Array, excess: Array) -> None:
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
