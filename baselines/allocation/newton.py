"""The interior-point method's Newton system, solved in O(K).

Eliminating a device's two times leaves a 2×2 block in (Ω, ν). The blocks are coupled by four scalars: the net
price of backscatter time, λ, Σtb, and the trade-off u between bits and energy.
"""

from typing import NamedTuple

from baselines.allocation.workspace import LAMBDA, NU, OMEGA, TB, TO, Workspace
from rismec_env.jit import Array, Record, loose_subroutine

NET_PRICE, TIME_PRICE, BEACON_TIME, TRADE_OFF, RIGHT_SIDE = range(5)  # columns of the coupling equations
BEACON_ROW, HARVEST_ROW, TIME_ROW, TRADE_ROW = range(4)


class Response(NamedTuple):
    """The changes in a device's unknowns, and in its bits and its consumption."""

    omega: float
    nu: float
    tb: float
    to: float
    bits: float
    consumed: float


@loose_subroutine
def _factorise(pairs: Array, line: Record) -> None:
    """LDLᵀ of a device's block."""
    tb = pairs[TB].x * pairs[TB].over_z
    to = pairs[TO].x * pairs[TO].over_z
    rho = line.rho_response
    bit = line.bit_response
    rate = line.rate
    net = line.net_power
    active_rate = line.active_rate
    active_power = line.active_power
    first = pairs[OMEGA].z * pairs[OMEGA].over_x + line.elasticity + tb * rate * rate + to * active_rate * active_rate
    first += rho * line.rate_slope * line.rate_slope + bit
    cross = tb * rate * net - to * active_rate * active_power
    cross += rho * line.rate_slope * line.harvest_slope - bit * line.bit_cost
    second = pairs[NU].z * pairs[NU].over_x + tb * net * net + to * active_power * active_power
    second += rho * line.harvest_slope * line.harvest_slope + bit * line.bit_cost * line.bit_cost
    line.tb_response = tb
    line.to_response = to
    line.pivot = 1 / first
    line.factor = cross / first
    line.second_pivot = 1 / max(second - cross * line.factor, 1e-15 * second)


@loose_subroutine
def _respond(line: Record, bits: float, energy: float, tb: float, to: float, dw: float, de: float) -> Response:
    """To the right-hand sides of the device's four rows, and to changes in the objective's two weights."""
    rate = line.rate
    net = line.net_power
    active_rate = line.active_rate
    active_power = line.active_power
    dtb = line.tb_response * (tb + rate * dw - line.cost * de)
    dto = line.to_response * (to + active_rate * dw - active_power * de)
    drho = line.rho_response * line.rate_slope * dw
    dbit = line.bit_response * (dw - line.bit_cost * de)
    first = bits - rate * dtb - active_rate * dto - line.rate_slope * drho - dbit
    second = energy - net * dtb + active_power * dto - line.harvest_slope * drho + line.bit_cost * dbit
    dnu = (second - line.factor * first) * line.second_pivot
    domega = first * line.pivot - line.factor * dnu
    dtb += line.tb_response * (rate * domega + net * dnu)
    dto += line.to_response * (active_rate * domega - active_power * dnu)
    drho += line.rho_response * (line.rate_slope * domega + line.harvest_slope * dnu)
    dbit += line.bit_response * (domega - line.bit_cost * dnu)
    dbits = rate * dtb + active_rate * dto + line.rate_slope * drho + dbit
    return Response(domega, dnu, dtb, dto, dbits, line.cost * dtb + active_power * dto + line.bit_cost * dbit)


@loose_subroutine
def _add(column: Array, response: Response, line: Record, shared: Record) -> None:
    column[BEACON_ROW] += response.tb
    column[HARVEST_ROW] += line.harvest * response.nu
    column[TIME_ROW] += response.tb + response.to
    column[TRADE_ROW] += shared.closing_bits * line.weight * response.bits + shared.closing_energy * response.consumed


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


@loose_subroutine
def assemble(space: Workspace, trade_pivot: float) -> None:
    """The coupling matrix. `trade_pivot` is the trade-off's own term in its equation."""
    system = space.system[0]
    shared = space.shared[0]
    time = space.pairs[-1, LAMBDA]
    for row in range(4):
        for column in range(4):
            system[row, column] = 0.0
    for k in range(len(space.linear)):
        line = space.linear[k]
        _factorise(space.pairs[k], line)
        _add(system[:, NET_PRICE], _respond(line, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0), line, shared)
        _add(system[:, TIME_PRICE], _respond(line, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0), line, shared)
        _add(system[:, BEACON_TIME], _respond(line, 0.0, -line.harvest, 0.0, 0.0, 0.0, 0.0), line, shared)
        _add(system[:, TRADE_OFF], _respond(line, 0.0, 0.0, 0.0, 0.0, line.weight * shared.dw, shared.de), line, shared)
    system[BEACON_ROW, BEACON_TIME] -= 1
    system[HARVEST_ROW, NET_PRICE] += 1
    system[HARVEST_ROW, TIME_PRICE] -= 1
    system[TIME_ROW, TIME_PRICE] -= time.z * time.over_x
    system[TRADE_ROW, TRADE_OFF] += trade_pivot


@loose_subroutine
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
    for k in range(len(space.linear)):
        own = pairs[k]
        line = space.linear[k]
        _add(side, _respond(line, own[OMEGA].rhs, own[NU].rhs, own[TB].rhs, own[TO].rhs, 0.0, 0.0), line, shared)
    _eliminate(space.system[0], space.system[1])
    time.dx = -solved[TIME_PRICE]
    du = -solved[TRADE_OFF]
    for k in range(len(space.linear)):
        own = pairs[k]
        line = space.linear[k]
        spare = own[NU].rhs + line.harvest * solved[BEACON_TIME]
        tb = own[TB].rhs + solved[NET_PRICE]
        step = _respond(
            line, own[OMEGA].rhs, spare, tb, own[TO].rhs - time.dx, line.weight * shared.dw * du, shared.de * du
        )
        own[OMEGA].dx = step.omega
        own[NU].dx = step.nu
        own[TB].dx = step.tb
        own[TO].dx = step.to
    return du
