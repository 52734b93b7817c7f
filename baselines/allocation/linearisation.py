"""The allocation problem's residuals and slopes at an iterate of the interior-point method."""

from typing import Any

from baselines.allocation import problem as pr
from baselines.allocation.workspace import LAMBDA, NU, OMEGA, TB, TO, Workspace
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import frame_harvest
from rismec_env.devices.radio import best_power, nats, nats_slope
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, loose_subroutine

# An elastic problem aims this far past the demand, so that ascent on it ends inside the feasible region.
ELASTIC_TARGET = 1.003
# It also gives each device this crumb of energy: a network that can pay for nothing has no interior point.
ELASTIC_CRUMB = 1e-6


@loose_subroutine
def linearise(records: Array, devices: Array, task: Any, space: Workspace) -> tuple[float, float]:
    """Evaluate the closed forms at the iterate, and fill in the point and the totals.

    Returns the dual bound and the largest violation.
    """
    pairs, count, w0, e0 = space.pairs, len(devices), space.shared[0].w0, space.shared[0].e0
    price, beacon_time, busy, harvest_value = pairs[count, LAMBDA].x, 0.0, 0.0, 0.0
    for k in range(count):
        harvest_value += pairs[k, NU].x * devices[k].full_harvest
        beacon_time += pairs[k, TB].x
        busy += pairs[k, TB].x + pairs[k, TO].x
    pairs[count, LAMBDA].true_z = 1 - busy
    total_bits, total_energy, penalty, bound, violation, least_price = 0.0, 0.0, 0.0, 0.0, busy - 1, 0.0
    for k in range(count):
        device, line = devices[k], space.linear[k]
        omega, nu, tb, to = pairs[k, OMEGA].x, pairs[k, NU].x, pairs[k, TB].x, pairs[k, TO].x
        w, e, cost, full = w0 * device.weight + omega, e0 + nu, device.backscatter_cost, device.full_harvest
        stored = device.stored + (ELASTIC_CRUMB * cost if task.softness > 0 else 0.0)
        demand = device.demand * (ELASTIC_TARGET if task.softness > 0 else 1.0)

        absorbed, local = pr.best_absorption(records[k], device, w, nu), pr.best_local(device, w, e)
        power = best_power(device.uplink, e / w) if to > 0 else 0.0
        rate, active_rate = nats(device.snr * (1 - absorbed)), nats(device.uplink * power) if power > 0 else 0.0
        own, own_slope, own_bend = pr.own_harvest(records[k], device, absorbed)
        active_power, cpu = power + device.active_cost, cpu_power(device.cpu_cost, local)
        bits, consumed = rate * tb + active_rate * to + local, cost * tb + active_power * to + cpu

        line.elasticity = task.softness * demand * demand
        penalty += line.elasticity * omega * omega / 2
        pairs[k, OMEGA].true_z = bits - demand + line.elasticity * omega
        pairs[k, NU].true_z = stored + frame_harvest(tb, own, beacon_time, full) - consumed
        backscatter_value = w * rate - e * cost + nu * (own - full) + harvest_value
        active_value = w * active_rate - e * active_power
        pairs[k, TB].true_z, pairs[k, TO].true_z = price - backscatter_value, price - active_value
        least_price = max(least_price, max(backscatter_value, active_value))
        bound += nu * stored - omega * demand + w * local - e * cpu
        violation = max(violation, max(-pairs[k, OMEGA].true_z / (demand + TINY), -pairs[k, NU].true_z / consumed))
        total_bits += device.weight * bits
        total_energy += consumed

        line.rate, line.net_power, line.harvest, line.cost = rate, own - full - cost, full, cost
        line.weight, line.active_rate, line.active_power = device.weight, active_rate, active_power
        line.rate_slope, line.harvest_slope = device.snr * nats_slope(device.snr * (1 - absorbed)), -own_slope
        curvature = w * line.rate_slope * line.rate_slope - nu * own_bend
        line.rho_give = tb / curvature if device.least < absorbed < device.most else 0.0
        give = (to if power > 0 else 0.0) + (local / 2 if local < device.cpu_limit else 0.0)
        line.bit_cost, line.bit_give = w / e, give / w
        device.tb, device.to, device.rho, device.power, device.local = tb, to, 1 - absorbed, power, local
        device.omega, device.nu = omega, nu
    task.time_price, task.bits_weight, task.energy_weight = price, w0, e0
    task.bits, task.energy, task.penalty = total_bits, total_energy, penalty
    return bound + least_price + penalty, violation
