"""The interior-point method's Newton system: its residuals and slopes at an iterate, and its solution in O(K).

Eliminating a device's two times leaves a 2×2 block in (Ω, ν). The blocks are coupled by four scalars: the net
price of backscatter time, λ, Σtb, and the trade-off u between bits and energy. docs/oracle.md has their equations.
"""

import math
from typing import NamedTuple

from baselines.allocation import problem as pr
from baselines.allocation.problem import AllocationTask, DeviceProblem, Devices
from baselines.allocation.workspace import LAMBDA, NU, OMEGA, TB, TO, Pair, Shared, Slopes, Workspace
from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import frame_harvest
from rismec_env.devices.radio import best_power, nats, nats_slope
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Records, inlined, loose_subroutine

BISECTIONS = 40  # which leaves a share short of its bounds by more than rounding
POWER_BARRIER_SHARE = 0.3  # of the weight of the active time's own barrier, which a larger one would cancel

NET_PRICE, TIME_PRICE, BEACON_TIME, TRADE_OFF, RIGHT_SIDE = range(5)  # columns of the coupling equations
BEACON_ROW, HARVEST_ROW, TIME_ROW, TRADE_ROW = range(4)


@loose_subroutine
def _barrier_bend(device: DeviceProblem, absorbed: float) -> float:
    return float(1 / (absorbed - device.least_absorbed) ** 2 + 1 / (device.most_absorbed - absorbed) ** 2)


@loose_subroutine
def _central_absorption(record: DeviceRecord, device: DeviceProblem, w: float, nu: float, barrier: float) -> float:
    """`pr.best_absorption` with a logarithmic barrier of this weight at both its bounds, by bisection.

    With a straight harvester and a low SNR, the closed form jumps from one bound to the other at the least change in
    the multipliers, and Newton's method cannot follow it.
    """
    low, high = device.least_absorbed, device.most_absorbed
    for _ in range(BISECTIONS):
        absorbed = (low + high) / 2
        slope = nu * pr.own_harvest(record, device, absorbed)[1]
        slope -= w * device.snr * nats_slope(device.snr * (1 - absorbed))
        slope += barrier * (1 / (absorbed - device.least_absorbed) - 1 / (device.most_absorbed - absorbed))
        low, high = (absorbed, high) if slope > 0 else (low, absorbed)
    return float((low + high) / 2)


@loose_subroutine
def _central_power(uplink: float, w: float, e: float, barrier: float) -> float:
    """`best_power` with a logarithmic barrier of this weight at 0: the positive root of a quadratic.

    A tiny demand is sent at the kink where water-filling reaches 0. Past it the power does not respond to the
    multipliers, and Newton's method overshoots.
    """
    half = ((w + barrier) / e - 1 / uplink) / 2
    product = barrier / (e * uplink)
    root = math.sqrt(half * half + product)
    return half + root if half > 0 else product / (root - half)  # neither form cancels


@loose_subroutine
def linearise(records: Array, devices: Devices, task: AllocationTask, space: Workspace) -> tuple[float, float]:
    """Evaluate the closed forms at the iterate, and fill in the point and the totals.

    Returns the dual bound and the largest violation.
    """
    pairs = space.pairs
    count = len(devices)
    shared = space.shared[0]
    bits_weight, energy_weight = shared.bits_weight, shared.energy_weight
    time_price = pairs[count, LAMBDA].x
    penalised = task.softness > 0

    beacon_time = busy = harvest_value = 0.0
    for k in range(count):
        harvest_value += pairs[k, NU].x * devices[k].full_harvest
        beacon_time += pairs[k, TB].x
        busy += pairs[k, TB].x + pairs[k, TO].x
    pairs[count, LAMBDA].slack = 1 - busy
    violation = busy - 1

    total_bits = total_energy = penalty = bound = best_slot = 0.0
    for k in range(count):
        device = devices[k]
        omega, nu = pairs[k, OMEGA].x, pairs[k, NU].x
        tb, to = pairs[k, TB].x, pairs[k, TO].x
        w = bits_weight * device.weight + omega
        e = energy_weight * device.energy_price + nu
        cost = device.backscatter_cost
        full = device.full_harvest
        stored = device.stored + device.extra_energy if penalised else device.stored
        demand = device.demand * (device.aim if penalised else 1 + shared.demand_margin)

        # The closed forms, and what they give.
        absorbed = pr.best_absorption(records[k], device, w, nu)
        local = pr.best_local(device, w, e)
        power = min(best_power(device.uplink, e / w), device.power_limit) if to > 0 else 0.0
        rate = nats(device.snr * (1 - absorbed))
        active_rate = nats(device.uplink * power) if power > 0 else 0.0
        own, own_slope, own_bend = pr.own_harvest(records[k], device, absorbed)
        backscatter_loss = active_loss = 0.0  # to the barriers: the bound needs the maxima over ρ and p themselves
        rho_barrier = pairs[k, TB].z if shared.rho_barrier and device.least_absorbed < device.most_absorbed else 0.0
        if rho_barrier > 0:
            highest = w * rate + nu * own
            absorbed = _central_absorption(records[k], device, w, nu, rho_barrier)
            rate = nats(device.snr * (1 - absorbed))
            own, own_slope, own_bend = pr.own_harvest(records[k], device, absorbed)
            backscatter_loss = highest - (w * rate + nu * own)
        power_barrier = POWER_BARRIER_SHARE * pairs[k, TO].z if shared.power_barrier and to > 0 else 0.0
        if power_barrier > 0:
            highest = w * active_rate - e * power
            power = min(_central_power(device.uplink, w, e, power_barrier), device.power_limit)
            active_rate = nats(device.uplink * power)
            active_loss = highest - (w * active_rate - e * power)
        active_power = power + device.active_cost
        cpu = cpu_power(device.cpu_cost, local)
        bits = rate * tb + active_rate * to + local
        consumed = cost * tb + active_power * to + cpu

        # The slacks, the bound and the totals.
        slopes = space.slopes[k]
        slopes.demand_response = task.softness * demand * demand
        penalty += slopes.demand_response * omega * omega / 2
        pairs[k, OMEGA].slack = bits - demand + slopes.demand_response * omega
        pairs[k, NU].slack = stored + frame_harvest(tb, own, beacon_time, full) - consumed
        backscatter_value = w * rate - e * cost + nu * (own - full) + harvest_value
        active_value = w * active_rate - e * active_power
        pairs[k, TB].slack = time_price - backscatter_value
        pairs[k, TO].slack = time_price - active_value
        best_slot = max(best_slot, max(backscatter_value + backscatter_loss, active_value + active_loss))
        bound += nu * stored - omega * demand + w * local - e * cpu
        violation = max(violation, max(-pairs[k, OMEGA].slack / (demand + TINY), -pairs[k, NU].slack / consumed))
        total_bits += device.weight * bits
        total_energy += consumed

        # The slopes for Newton's method.
        slopes.weight = device.weight
        slopes.rate = rate
        slopes.net_power = own - full - cost
        slopes.harvest = full
        slopes.cost = cost
        slopes.active_rate = active_rate
        slopes.active_power = active_power
        slopes.rate_slope = device.snr * nats_slope(device.snr * (1 - absorbed))
        slopes.harvest_slope = -own_slope
        curvature = w * slopes.rate_slope * slopes.rate_slope - nu * own_bend
        if rho_barrier > 0:
            curvature += rho_barrier * _barrier_bend(device, absorbed)
        slopes.rho_response = tb / curvature if device.least_absorbed < absorbed < device.most_absorbed else 0.0
        slopes.bit_cost = w / e
        adjustable = to if 0 < power < device.power_limit else 0.0
        computing = local / 2 if local < device.cpu_limit else 0.0
        if power_barrier > 0 and adjustable > 0:
            # The barrier damps the power's response, and parts the cost of the radio's last bit from the CPU's.
            radio_cost = 1 / device.uplink + power
            adjustable /= 1 + power_barrier / w * (radio_cost / power) ** 2
            slopes.bit_cost += (radio_cost - w / e) * adjustable / (adjustable + computing)
        slopes.bit_response = (adjustable + computing) / w
        slopes.kept_response = 0.0

        device.tb, device.to = tb, to
        device.omega, device.nu = omega, nu
        device.rho = 1 - absorbed
        device.power = power
        device.local = local
        device.bits = bits
        device.consumed = consumed
    task.time_price = time_price
    task.bits_weight, task.energy_weight = bits_weight, energy_weight
    task.bits, task.energy = total_bits, total_energy
    task.penalty = penalty
    return bound + best_slot + penalty, violation


class Response(NamedTuple):
    """The changes in a device's unknowns, and in its bits and its consumption."""

    omega: float
    nu: float
    tb: float
    to: float
    bits: float
    consumed: float


@loose_subroutine
def _factorise(pairs: Records[Pair], slopes: Slopes) -> None:
    """LDLᵀ of a device's block. Here `tb`, `to`, `rho` and `bit` are those variables' responses."""
    tb = pairs[TB].x * pairs[TB].inverse_z
    to = pairs[TO].x * pairs[TO].inverse_z
    rho = slopes.rho_response
    bit = slopes.bit_response
    rate = slopes.rate
    net = slopes.net_power
    active_rate = slopes.active_rate
    active_power = slopes.active_power
    first = (
        pairs[OMEGA].z * pairs[OMEGA].inverse_x
        + slopes.demand_response
        + tb * rate * rate
        + to * active_rate * active_rate
    )
    first += rho * slopes.rate_slope * slopes.rate_slope + bit
    cross = tb * rate * net - to * active_rate * active_power
    cross += rho * slopes.rate_slope * slopes.harvest_slope - bit * slopes.bit_cost
    second = (
        pairs[NU].z * pairs[NU].inverse_x + slopes.kept_response + tb * net * net + to * active_power * active_power
    )
    second += rho * slopes.harvest_slope * slopes.harvest_slope + bit * slopes.bit_cost * slopes.bit_cost
    slopes.tb_response = tb
    slopes.to_response = to
    slopes.pivot = 1 / first
    slopes.factor = cross / first
    slopes.second_pivot = 1 / max(second - cross * slopes.factor, 1e-15 * second)


@loose_subroutine
def _respond(
    slopes: Slopes, rhs_bits: float, rhs_energy: float, rhs_tb: float, rhs_to: float, dw: float, de: float
) -> Response:
    """A device's step, at the right-hand sides of its four rows and at changes in the objective's two weights."""
    rate = slopes.rate
    net = slopes.net_power
    active_rate = slopes.active_rate
    active_power = slopes.active_power
    dtb = slopes.tb_response * (rhs_tb + rate * dw - slopes.cost * de)
    dto = slopes.to_response * (rhs_to + active_rate * dw - active_power * de)
    drho = slopes.rho_response * slopes.rate_slope * dw
    dbit = slopes.bit_response * (dw - slopes.bit_cost * de)
    first = rhs_bits - rate * dtb - active_rate * dto - slopes.rate_slope * drho - dbit
    second = rhs_energy - net * dtb + active_power * dto - slopes.harvest_slope * drho + slopes.bit_cost * dbit
    dnu = (second - slopes.factor * first) * slopes.second_pivot
    domega = first * slopes.pivot - slopes.factor * dnu
    dtb += slopes.tb_response * (rate * domega + net * dnu)
    dto += slopes.to_response * (active_rate * domega - active_power * dnu)
    drho += slopes.rho_response * (slopes.rate_slope * domega + slopes.harvest_slope * dnu)
    dbit += slopes.bit_response * (domega - slopes.bit_cost * dnu)
    dbits = rate * dtb + active_rate * dto + slopes.rate_slope * drho + dbit
    return Response(domega, dnu, dtb, dto, dbits, slopes.cost * dtb + active_power * dto + slopes.bit_cost * dbit)


@loose_subroutine
def _add(column: Array, response: Response, slopes: Slopes, shared: Shared) -> None:
    column[BEACON_ROW] += response.tb
    column[HARVEST_ROW] += slopes.harvest * response.nu
    column[TIME_ROW] += response.tb + response.to
    column[TRADE_ROW] += (
        shared.imbalance_per_bit * slopes.weight * response.bits + shared.imbalance_per_energy * response.consumed
    )


@loose_subroutine
def _eliminate(system: Array, work: Array) -> None:
    """Gaussian elimination of the 4×5 `system`. The solution is left in the last column of `work`."""
    for row in range(4):
        largest = 0.0
        for column in range(4):
            largest = max(largest, abs(system[row, column]))
        scale = 1 / largest
        for column in range(5):
            work[row, column] = system[row, column] * scale
    for pivot in range(4):
        best = pivot
        for row in range(pivot + 1, 4):
            if abs(work[row, pivot]) > abs(work[best, pivot]):
                best = row
        scale = 1 / work[best, pivot]
        for column in range(5):
            chosen = work[best, column] * scale
            work[best, column] = work[pivot, column]
            work[pivot, column] = chosen
        for row in range(4):
            factor = work[row, pivot]
            if row != pivot:
                for column in range(5):
                    work[row, column] -= factor * work[pivot, column]


@inlined
def assemble(space: Workspace, trade_pivot: float) -> None:
    """The coupling matrix. `trade_pivot` is the trade-off's own term in its equation."""
    system = space.system[0]
    shared = space.shared[0]
    time = space.pairs[-1, LAMBDA]
    for row in range(4):
        for column in range(4):
            system[row, column] = 0.0
    for k in range(len(space.slopes)):
        slopes = space.slopes[k]
        _factorise(space.pairs[k], slopes)
        _add(system[:, NET_PRICE], _respond(slopes, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0), slopes, shared)
        _add(system[:, TIME_PRICE], _respond(slopes, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0), slopes, shared)
        _add(system[:, BEACON_TIME], _respond(slopes, 0.0, -slopes.harvest, 0.0, 0.0, 0.0, 0.0), slopes, shared)
        dw, de = slopes.weight * shared.bits_weight_slope, shared.energy_weight_slope
        _add(system[:, TRADE_OFF], _respond(slopes, 0.0, 0.0, 0.0, 0.0, dw, de), slopes, shared)
    system[BEACON_ROW, BEACON_TIME] -= 1
    system[HARVEST_ROW, NET_PRICE] += 1
    system[HARVEST_ROW, TIME_PRICE] -= 1
    system[TIME_ROW, TIME_PRICE] -= time.z * time.inverse_x
    system[TRADE_ROW, TRADE_OFF] += trade_pivot


@inlined
def direction(space: Workspace, imbalance: float) -> float:
    """Write the step `dx` in the devices' unknowns and in λ, and return the step in u."""
    pairs = space.pairs
    shared = space.shared[0]
    time = space.pairs[-1, LAMBDA]
    side = space.system[0, :, RIGHT_SIDE]
    solved = space.system[1, :, RIGHT_SIDE]
    side[BEACON_ROW] = 0.0
    side[HARVEST_ROW] = 0.0
    side[TIME_ROW] = time.rhs
    side[TRADE_ROW] = imbalance
    for k in range(len(space.slopes)):
        row = pairs[k]
        slopes = space.slopes[k]
        _add(side, _respond(slopes, row[OMEGA].rhs, row[NU].rhs, row[TB].rhs, row[TO].rhs, 0.0, 0.0), slopes, shared)
    _eliminate(space.system[0], space.system[1])
    time.dx = -solved[TIME_PRICE]
    du = -solved[TRADE_OFF]
    for k in range(len(space.slopes)):
        row = pairs[k]
        slopes = space.slopes[k]
        rhs_energy = row[NU].rhs + slopes.harvest * solved[BEACON_TIME]
        rhs_tb = row[TB].rhs + solved[NET_PRICE]
        rhs_to = row[TO].rhs - time.dx
        dw, de = slopes.weight * shared.bits_weight_slope * du, shared.energy_weight_slope * du
        step = _respond(slopes, row[OMEGA].rhs, rhs_energy, rhs_tb, rhs_to, dw, de)
        row[OMEGA].dx = step.omega
        row[NU].dx = step.nu
        row[TB].dx = step.tb
        row[TO].dx = step.to
    return du
