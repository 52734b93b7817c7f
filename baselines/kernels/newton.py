"""The interior-point method's Newton system, solved in O(K).

Each device has four complementary pairs (x, z): (Ω, spare bits), (ν, spare energy), (tb, its reduced cost) and
(to, its reduced cost). Eliminating the times leaves a 2×2 block in (Ω, ν). The blocks are coupled by four
scalars: the net price of backscatter time, λ, Σtb, and the trade-off u between bits and energy.
"""

import math

from baselines.kernels import kernel
from rismec_env.jit import Array

# Columns of a device's linearisation, which `linearise` fills.
(
    RATE, NET_POWER, ACTIVE_RATE, ACTIVE_POWER, HARVEST, COST,  # per unit of time
    RATE_SLOPE, HARVEST_SLOPE, RHO_GIVE,  # how ρ answers to prices
    BIT_COST, BIT_GIVE,  # how p and f answer to prices
    ELASTICITY, TB_GIVE, TO_GIVE, PIVOT, FACTOR, SECOND_PIVOT,
    RHO, POWER, LOCAL, COLUMNS,
) = range(21)  # fmt: skip


@kernel
def _factorise(x: Array, z: Array, over_x: Array, over_z: Array, local: Array, k: int) -> None:
    """LDLᵀ of device k's block."""
    at = 4 * k
    tb, to = x[at + 2] * over_z[at + 2], x[at + 3] * over_z[at + 3]
    rho, bit = local[k, RHO_GIVE], local[k, BIT_GIVE]
    first = z[at] * over_x[at] + local[k, ELASTICITY] + tb * local[k, RATE] ** 2 + to * local[k, ACTIVE_RATE] ** 2
    first += rho * local[k, RATE_SLOPE] ** 2 + bit
    cross = tb * local[k, RATE] * local[k, NET_POWER] - to * local[k, ACTIVE_RATE] * local[k, ACTIVE_POWER]
    cross += rho * local[k, RATE_SLOPE] * local[k, HARVEST_SLOPE] - bit * local[k, BIT_COST]
    second = z[at + 1] * over_x[at + 1] + tb * local[k, NET_POWER] ** 2 + to * local[k, ACTIVE_POWER] ** 2
    second += rho * local[k, HARVEST_SLOPE] ** 2 + bit * local[k, BIT_COST] ** 2
    local[k, TB_GIVE], local[k, TO_GIVE], local[k, PIVOT], local[k, FACTOR] = tb, to, 1 / first, cross / first
    local[k, SECOND_PIVOT] = 1 / max(second - cross * local[k, FACTOR], 1e-15 * second)


@kernel
def _respond(
    local: Array, k: int, bits: float, energy: float, tb: float, to: float, dw: float, de: float
) -> tuple[float, float, float, float, float, float]:
    """Device k's (dΩ, dν, dtb, dto, dbits, dconsumed).

    `bits`, `energy`, `tb` and `to` are the right-hand sides of its four rows. `dw` and `de` are the changes in
    the objective's two weights.
    """
    rate, net, active_rate = local[k, RATE], local[k, NET_POWER], local[k, ACTIVE_RATE]
    active_power, bit_cost = local[k, ACTIVE_POWER], local[k, BIT_COST]
    rate_slope, harvest_slope = local[k, RATE_SLOPE], local[k, HARVEST_SLOPE]
    dtb = local[k, TB_GIVE] * (tb + rate * dw - local[k, COST] * de)
    dto = local[k, TO_GIVE] * (to + active_rate * dw - active_power * de)
    drho = local[k, RHO_GIVE] * rate_slope * dw
    dbit = local[k, BIT_GIVE] * (dw - bit_cost * de)
    first = bits - rate * dtb - active_rate * dto - rate_slope * drho - dbit
    second = energy - net * dtb + active_power * dto - harvest_slope * drho + bit_cost * dbit
    dnu = (second - local[k, FACTOR] * first) * local[k, SECOND_PIVOT]
    domega = first * local[k, PIVOT] - local[k, FACTOR] * dnu
    dtb += local[k, TB_GIVE] * (rate * domega + net * dnu)
    dto += local[k, TO_GIVE] * (active_rate * domega - active_power * dnu)
    drho += local[k, RHO_GIVE] * (rate_slope * domega + harvest_slope * dnu)
    dbit += local[k, BIT_GIVE] * (domega - bit_cost * dnu)
    dbits = rate * dtb + active_rate * dto + rate_slope * drho + dbit
    return domega, dnu, dtb, dto, dbits, local[k, COST] * dtb + active_power * dto + bit_cost * dbit


@kernel
def _add_response(
    system: Array, column: int, response: tuple[float, float, float, float, float, float], harvest: float,
    closing: tuple[float, float],
) -> None:  # fmt: skip
    """Add a device's response to the rows for Σtb, Σν·F, the frame's length and the trade-off."""
    system[0, column] += response[2]
    system[1, column] += harvest * response[1]
    system[2, column] += response[2] + response[3]
    system[3, column] += closing[0] * response[4] + closing[1] * response[5]


@kernel
def _solve_coupling(system: Array, work: Array) -> None:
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
            if math.fabs(work[row, pivot]) > math.fabs(work[best, pivot]):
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


@kernel
def assemble(
    x: Array, z: Array, over_x: Array, over_z: Array, local: Array, dw: float, de: float,
    closing: tuple[float, float], system: Array,
) -> None:  # fmt: skip
    """The coupling matrix. `closing` weighs the changes in bits and energy in the trade-off's row."""
    for row in range(4):
        for column in range(4):
            system[row, column] = 0.0
    for k in range(len(local)):
        _factorise(x, z, over_x, over_z, local, k)
        full = local[k, HARVEST]
        _add_response(system, 0, _respond(local, k, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0), full, closing)
        _add_response(system, 1, _respond(local, k, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0), full, closing)
        _add_response(system, 2, _respond(local, k, 0.0, -full, 0.0, 0.0, 0.0, 0.0), full, closing)
        _add_response(system, 3, _respond(local, k, 0.0, 0.0, 0.0, 0.0, dw, de), full, closing)
    system[0, 2] -= 1
    system[1, 0] += 1
    system[1, 1] -= 1
    system[2, 1] -= z[4 * len(local)] * over_x[4 * len(local)]


@kernel
def direction(
    local: Array, rhs: Array, imbalance: float, dw: float, de: float, closing: tuple[float, float], system: Array,
    work: Array, dx: Array,
) -> float:  # fmt: skip
    """Write the step in the devices' unknowns and in λ to `dx`, and return the step in u."""
    time = 4 * len(local)
    system[0, 4], system[1, 4], system[2, 4], system[3, 4] = 0.0, 0.0, rhs[time], imbalance
    for k in range(len(local)):
        response = _respond(local, k, rhs[4 * k], rhs[4 * k + 1], rhs[4 * k + 2], rhs[4 * k + 3], 0.0, 0.0)
        _add_response(system, 4, response, local[k, HARVEST], closing)
    _solve_coupling(system, work)
    dnet, dx[time], dbeacon, du = -work[0, 4], -work[1, 4], -work[2, 4], -work[3, 4]
    for k in range(len(local)):
        at = 4 * k
        spare, tb, to = rhs[at + 1] - local[k, HARVEST] * dbeacon, rhs[at + 2] - dnet, rhs[at + 3] - dx[time]
        dx[at], dx[at + 1], dx[at + 2], dx[at + 3], _, _ = _respond(local, k, rhs[at], spare, tb, to, dw * du, de * du)
    return du
