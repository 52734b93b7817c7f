"""Offloading, by backscatter or with the active radio."""

import math

import numpy as np

from rismec_env.arrays import Values
from rismec_env.devices import DeviceOrScenario, DeviceRecord
from rismec_env.jit import Expression, subroutine

_SMALL_OVERHEAD = 0.02  # below it, two terms of a series are as good as a step of Newton's method


@subroutine
def nats(snr: Values) -> Values:
    """The rate, in nats for each second and hertz."""
    return np.log1p(snr)


@subroutine
def nats_slope(snr: Values) -> Values:
    return 1 / (1 + snr)


def conic_constants(gain: Values) -> dict[str, Values]:
    return {"log": nats(gain), "noise": nats_slope(gain), "signal": gain * nats_slope(gain)}


def conic_nats(time: Expression, amount: Expression, constants: dict[str, Expression]) -> Expression:
    """time·nats(gain·amount/time) for cvxpy, with nats(gain) taken out so that a large gain stays well scaled."""
    import cvxpy as cp

    inner = cp.multiply(constants["noise"], time) + cp.multiply(constants["signal"], amount)
    return cp.multiply(constants["log"], time) - cp.rel_entr(time, inner)


@subroutine
def snr_of(device: DeviceOrScenario, received: Values) -> Values:
    return received / (device.noise_density * device.bandwidth)


@subroutine
def bit_rate(device: DeviceOrScenario, received: Values) -> Values:
    """Bits per second at a received power in watts."""
    return device.bandwidth * nats(snr_of(device, received)) / math.log(2)


@subroutine
def backscattered(device: DeviceOrScenario, reflected: Values, uplink_gain: Values) -> Values:
    """The power that counts at the server, of the watts that a device reflects."""
    return device.snr_gap * reflected * uplink_gain


@subroutine
def radio_power(device: DeviceRecord, transmit_power: Values) -> Values:
    """The watts that the active radio draws."""
    return transmit_power / device.amplifier_efficiency + device.active_circuit_power


@subroutine
def cheapest_rate(overhead: float) -> float:
    """The rate y that spends least on a nat, (e^y − 1 + overhead)/y, to a few parts in a thousand."""
    root = math.sqrt(2 * overhead) + 1e-20
    if overhead < _SMALL_OVERHEAD:
        return root * (1 - root / 3)
    # A fitted guess, and one step of Newton's method.
    rate = math.log1p(root + overhead / (1 + 0.5 * math.log1p(overhead)))
    return rate - (rate - 1 + (1 - overhead) * math.exp(-rate)) / rate


@subroutine
def best_power(gain: float, price: float) -> float:
    """Water-filling: the power that maximises nats(gain·power) − price·power."""
    return max(1 / price - 1 / gain, 0.0)
