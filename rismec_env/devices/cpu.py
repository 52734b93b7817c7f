"""Local computing, in any units: a CPU at a speed draws cost·speed³."""

import math

from rismec_env.arrays import Values
from rismec_env.devices import DeviceRecord
from rismec_env.jit import Expression, subroutine


@subroutine
def cpu_power(cost: Values | float, speed: Values) -> Values:
    return cost * speed * speed * speed


@subroutine
def speed_for(cost: Values | float, power: Values) -> Values:
    return (power / cost) ** (1 / 3)


@subroutine
def best_speed(cost: float, price: float) -> float:
    """Where the slope of `cpu_power` is 1/price: the speed that maximises speed − price·power."""
    return math.sqrt(1 / (3 * price * cost))


def conic_cpu(power: Expression, speed: Expression, time: Expression) -> Expression:
    """power ≥ time·(speed/time)³, for flat cvxpy expressions."""
    import cvxpy as cp

    if speed.size == 1:  # cvxpy 1.7 refuses vectors of one
        return cp.PowCone3D(cp.sum(power), cp.sum(time), cp.sum(speed), 1 / 3)
    return cp.PowCone3D(power, time, speed, [1 / 3] * speed.size)


@subroutine
def local_bits(device: DeviceRecord, frequency: Values, time: Values) -> Values:
    return time * frequency / device.cycles_per_bit
