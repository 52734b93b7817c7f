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
) = range(17)  # fmt: skip


@kernel
def factorise(x: Array, z: Array, local: Array, k: int) -> None:
    """LDLᵀ of device k's block."""
    c, at = local[k], 4 * k
    tb, to = x[at + 2] / z[at + 2], x[at + 3] / z[at + 3]
    rho, bit = c[RHO_GIVE], c[BIT_GIVE]
    first = z[at] / x[at] + c[ELASTICITY] + tb * c[RATE] ** 2 + to * c[ACTIVE_RATE] ** 2
    first += rho * c[RATE_SLOPE] ** 2 + bit
    cross = tb * c[RATE] * c[NET_POWER] - to * c[ACTIVE_RATE] * c[ACTIVE_POWER]
    cross += rho * c[RATE_SLOPE] * c[HARVEST_SLOPE] - bit * c[BIT_COST]
    second = z[at + 1] / x[at + 1] + tb * c[NET_POWER] ** 2 + to * c[ACTIVE_POWER] ** 2
    second += rho * c[HARVEST_SLOPE] ** 2 + bit * c[BIT_COST] ** 2
    c[TB_GIVE], c[TO_GIVE], c[PIVOT], c[FACTOR] = tb, to, 1 / first, cross / first
    c[SECOND_PIVOT] = 1 / max(second - cross * cross / first, 1e-15 * second)


@kernel
def respond(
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
def add_response(
    system: Array, column: int, response: tuple[float, float, float, float, float, float], harvest: float,
    closing: tuple[float, float],
) -> None:  # fmt: skip
    """Add a device's response to the rows for Σtb, Σν·F, the frame's length and the trade-off."""
    system[0, column] += response[2]
    system[1, column] += harvest * response[1]
    system[2, column] += response[2] + response[3]
    system[3, column] += closing[0] * response[4] + closing[1] * response[5]


@kernel
def solve_coupling(system: Array, work: Array) -> None:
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
