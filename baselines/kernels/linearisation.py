"""The allocation problem's residuals and slopes at an iterate of the interior-point method."""

import math

from baselines.kernels import kernel
from baselines.kernels import newton as nw
from baselines.kernels import problem as pr
from rismec_env.jit import Array

# An elastic problem aims this far past the demand, so that ascent on it ends inside the feasible region.
ELASTIC_TARGET = 1.003
# It also gives each device this crumb of energy: a network that can pay for nothing has no interior point.
ELASTIC_CRUMB = 1e-6


@kernel
def linearise(
    problem: Array, softness: float, w0: float, e0: float, x: Array, true_z: Array, local: Array
) -> tuple[float, float, float, float, float]:
    """Evaluate the closed forms at `x`.

    Returns total bits and energy, the elastic penalty, the dual bound, and the largest violation.
    """
    devices = len(problem)
    price = x[4 * devices]
    beacon_time, busy, harvest_value = 0.0, 0.0, 0.0
    for k in range(devices):
        local[k, nw.HARVEST] = pr.harvest(problem[k, pr.SATURATION], problem[k, pr.INCIDENT])
        harvest_value += x[4 * k + 1] * local[k, nw.HARVEST]
        beacon_time += x[4 * k + 2]
        busy += x[4 * k + 2] + x[4 * k + 3]
    true_z[4 * devices] = 1 - busy
    penalty = 0.0
    total_bits, total_energy, bound, violation, least_price = 0.0, 0.0, 0.0, busy - 1, 0.0
    for k in range(devices):
        omega, nu, tb, to = x[4 * k], x[4 * k + 1], x[4 * k + 2], x[4 * k + 3]
        w, e = w0 + omega, e0 + nu
        snr, incident, saturation = problem[k, pr.SNR], problem[k, pr.INCIDENT], problem[k, pr.SATURATION]
        cost, stored = problem[k, pr.BACKSCATTER_COST], problem[k, pr.STORED]
        stored += ELASTIC_CRUMB * cost if softness > 0 else 0.0
        demand = problem[k, pr.DEMAND] * (ELASTIC_TARGET if softness > 0 else 1.0)

        absorbed = pr.best_absorption(snr, incident, saturation, w, nu)
        power = pr.best_power(problem[k, pr.UPLINK], w, e) if to > 0 else 0.0
        computed = pr.best_local(problem[k, pr.CPU_COST], problem[k, pr.CPU_LIMIT], w, e)
        rate, active_rate = (
            math.log1p(snr * (1 - absorbed)),
            math.log1p(problem[k, pr.UPLINK] * power) if power > 0 else 0.0,
        )
        own, full = pr.harvest(saturation, incident * absorbed), local[k, nw.HARVEST]
        active_power, cpu = power + problem[k, pr.ACTIVE_COST], problem[k, pr.CPU_COST] * computed**3
        bits, consumed = rate * tb + active_rate * to + computed, cost * tb + active_power * to + cpu

        elasticity = softness * demand * demand
        penalty += elasticity * omega * omega / 2
        true_z[4 * k] = bits - demand + elasticity * omega
        true_z[4 * k + 1] = stored + own * tb + full * (beacon_time - tb) - consumed
        backscatter_value = w * rate - e * cost + nu * (own - full) + harvest_value
        active_value = w * active_rate - e * active_power
        true_z[4 * k + 2], true_z[4 * k + 3] = price - backscatter_value, price - active_value
        least_price = max(least_price, backscatter_value, active_value)
        bound += nu * stored - omega * demand + w * computed - e * cpu
        violation = max(violation, -true_z[4 * k] / (demand + pr.TINY), -true_z[4 * k + 1] / consumed)
        total_bits += bits
        total_energy += consumed

        rate_slope, squash = snr / (1 + snr * (1 - absorbed)), 1 / (1 + incident * absorbed)
        harvest_slope = -saturation * incident * squash * squash
        curvature = w * rate_slope**2 - 2 * nu * harvest_slope * incident * squash
        give = (to if power > 0 else 0.0) + (computed / 2 if computed < problem[k, pr.CPU_LIMIT] else 0.0)
        local[k, nw.RATE], local[k, nw.NET_POWER], local[k, nw.COST] = rate, own - full - cost, cost
        local[k, nw.ACTIVE_RATE], local[k, nw.ACTIVE_POWER] = active_rate, active_power
        local[k, nw.RATE_SLOPE], local[k, nw.HARVEST_SLOPE] = rate_slope, harvest_slope
        local[k, nw.RHO_GIVE] = tb / curvature if 0 < absorbed < 1 else 0.0
        local[k, nw.BIT_COST], local[k, nw.BIT_GIVE], local[k, nw.ELASTICITY] = w / e, give / w, elasticity
        local[k, nw.RHO], local[k, nw.POWER], local[k, nw.LOCAL] = 1 - absorbed, power, computed
    return total_bits, total_energy, penalty, bound + least_price + penalty, violation
