"""The allocation problem's residuals and slopes at an iterate of the interior-point method."""

from baselines.allocation import problem as pr
from baselines.allocation.workspace import LAMBDA, NU, OMEGA, TB, TO, Workspace
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import frame_harvest
from rismec_env.devices.radio import best_power, nats, nats_slope
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, Record, loose_subroutine

BISECTIONS = 40  # which leaves a share short of its bounds by more than rounding


@loose_subroutine
def _barrier_bend(device: Record, absorbed: float) -> float:
    return float(1 / (absorbed - device.least) ** 2 + 1 / (device.most - absorbed) ** 2)


@loose_subroutine
def _central_absorption(record: Record, device: Record, w: float, nu: float, barrier: float) -> float:
    """`pr.best_absorption` with a logarithmic barrier of this weight at both its bounds, by bisection.

    With a straight harvester and a low SNR, the closed form jumps from one bound to the other at the least change in
    the multipliers, and Newton's method cannot follow it.
    """
    low, high = device.least, device.most
    for _ in range(BISECTIONS):
        absorbed = (low + high) / 2
        slope = nu * pr.own_harvest(record, device, absorbed)[1]
        slope -= w * device.snr * nats_slope(device.snr * (1 - absorbed))
        slope += barrier * (1 / (absorbed - device.least) - 1 / (device.most - absorbed))
        low, high = (absorbed, high) if slope > 0 else (low, absorbed)
    return float((low + high) / 2)


@loose_subroutine
def linearise(records: Array, devices: Array, task: Record, space: Workspace) -> tuple[float, float]:
    """Evaluate the closed forms at the iterate, and fill in the point and the totals.

    Returns the dual bound and the largest violation.
    """
    pairs = space.pairs
    count = len(devices)
    w0, e0 = space.shared[0].w0, space.shared[0].e0
    time_price = pairs[count, LAMBDA].x
    penalised = task.softness > 0

    beacon_time = busy = harvest_value = 0.0
    for k in range(count):
        harvest_value += pairs[k, NU].x * devices[k].full_harvest
        beacon_time += pairs[k, TB].x
        busy += pairs[k, TB].x + pairs[k, TO].x
    pairs[count, LAMBDA].true_z = 1 - busy
    violation = busy - 1

    total_bits = total_energy = penalty = bound = best_slot = 0.0
    for k in range(count):
        device = devices[k]
        omega, nu = pairs[k, OMEGA].x, pairs[k, NU].x
        tb, to = pairs[k, TB].x, pairs[k, TO].x
        w = w0 * device.weight + omega
        e = e0 * device.energy_price + nu
        cost = device.backscatter_cost
        full = device.full_harvest
        stored = device.stored + device.extra_energy if penalised else device.stored
        demand = device.demand * device.aim if penalised else device.demand

        # The closed forms, and what they give.
        absorbed = pr.best_absorption(records[k], device, w, nu)
        local = pr.best_local(device, w, e)
        power = min(best_power(device.uplink, e / w), device.power_limit) if to > 0 else 0.0
        rate = nats(device.snr * (1 - absorbed))
        active_rate = nats(device.uplink * power) if power > 0 else 0.0
        own, own_slope, own_bend = pr.own_harvest(records[k], device, absorbed)
        lost_to_barrier = 0.0  # the bound needs the maximum over ρ itself
        barrier = pairs[k, TB].z if space.shared[0].rho_barrier and device.least < device.most else 0.0
        if barrier > 0:
            highest = w * rate + nu * own
            absorbed = _central_absorption(records[k], device, w, nu, barrier)
            rate = nats(device.snr * (1 - absorbed))
            own, own_slope, own_bend = pr.own_harvest(records[k], device, absorbed)
            lost_to_barrier = highest - (w * rate + nu * own)
        active_power = power + device.active_cost
        cpu = cpu_power(device.cpu_cost, local)
        bits = rate * tb + active_rate * to + local
        consumed = cost * tb + active_power * to + cpu

        # The slacks, the bound and the totals.
        line = space.linear[k]
        line.elasticity = task.softness * demand * demand
        penalty += line.elasticity * omega * omega / 2
        pairs[k, OMEGA].true_z = bits - demand + line.elasticity * omega
        pairs[k, NU].true_z = stored + frame_harvest(tb, own, beacon_time, full) - consumed
        backscatter_value = w * rate - e * cost + nu * (own - full) + harvest_value
        active_value = w * active_rate - e * active_power
        pairs[k, TB].true_z = time_price - backscatter_value
        pairs[k, TO].true_z = time_price - active_value
        best_slot = max(best_slot, max(backscatter_value + lost_to_barrier, active_value))
        bound += nu * stored - omega * demand + w * local - e * cpu
        violation = max(violation, max(-pairs[k, OMEGA].true_z / (demand + TINY), -pairs[k, NU].true_z / consumed))
        total_bits += device.weight * bits
        total_energy += consumed

        # The slopes for Newton's method.
        line.weight = device.weight
        line.rate = rate
        line.net_power = own - full - cost
        line.harvest = full
        line.cost = cost
        line.active_rate = active_rate
        line.active_power = active_power
        line.rate_slope = device.snr * nats_slope(device.snr * (1 - absorbed))
        line.harvest_slope = -own_slope
        curvature = w * line.rate_slope * line.rate_slope - nu * own_bend
        if barrier > 0:
            curvature += barrier * _barrier_bend(device, absorbed)
        line.rho_response = tb / curvature if device.least < absorbed < device.most else 0.0
        line.bit_cost = w / e
        adjustable = to if 0 < power < device.power_limit else 0.0
        line.bit_response = (adjustable + (local / 2 if local < device.cpu_limit else 0.0)) / w

        device.tb, device.to = tb, to
        device.omega, device.nu = omega, nu
        device.rho = 1 - absorbed
        device.power = power
        device.local = local
        device.bits = bits
        device.consumed = consumed
    task.time_price = time_price
    task.bits_weight, task.energy_weight = w0, e0
    task.bits, task.energy = total_bits, total_energy
    task.penalty = penalty
    return bound + best_slot + penalty, violation
