"""Algorithm 1: the phases at a fixed allocation, by semidefinite relaxation and majorisation-minimisation.

With v = (e^{jθ}, 1) and Φ = v·vᴴ, each power gain is linear in Φ. The product |g|²·|h|² is not, so each
iteration replaces it by the paper's minoriser, a tangent minus (l/2)·‖v − v₀‖², which is linear in Φ's last
column. (P7) then maximises throughput minus a penalty on Φ's distance from rank one.
"""

import threading
import warnings
from functools import lru_cache

import cvxpy as cp
import numpy as np

from rismec_env import Channels, Decision, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.budget import harvest_at
from rismec_env.devices.harvesters import frame_harvest
from rismec_env.devices.radio import nats_slope, snr_of
from rismec_env.devices.scaled import backscatter_snr, units_of
from rismec_env.errors import SolverError
from rismec_env.propagation.gains import cascade_form

PRINTED_CURVATURE = 2.5e-16  # Table I's l
PRINTED_PENALTY = 5e5  # and its Δ, in bits
ITERATIONS = 6  # of the minoriser, before the allocation is solved again
BACKTRACKS = 5  # on the curvature, until the minoriser lies under the product
# The penalty starts small, since a large one holds the phases where they are.
FIRST_PENALTY = 1e-3
PENALTY_GROWTH = 8.0
PENALTY_STEPS = 6
RANK_ONE = 2e-3  # the share of Φ's trace that may lie outside its leading eigenvalue
STALLED = 3e-4  # an iteration that gains less than this share of the throughput is the last
# A device's constraints are kept by an exact penalty, so that SCS's inaccuracy cannot make (P7) infeasible.
CONSTRAINT_PENALTY = 5.0
_REUSABLE_SIZE = 1_000_000


class _SemidefiniteProgram:
    """(P7), compiled once. Gains are relative to those at v₀, and bits to the throughput there."""

    def __init__(self, devices: int, size: int) -> None:
        # cvxpy's map from parameters to data grows as K·N⁴, to 14 GiB at N = 100. Large programs compile at each solve.
        self.reusable = devices * size**4 <= _REUSABLE_SIZE
        self.lock = threading.Lock()
        self.matrix = cp.Variable((size, size), hermitian=True)
        entries = cp.hstack([cp.vec(cp.real(self.matrix), order="C"), cp.vec(cp.imag(self.matrix), order="C")])
        column = cp.hstack([cp.real(self.matrix[:, -1]), cp.imag(self.matrix[:, -1])])
        shapes = {
            "gains": (2 * devices, 2 * size * size),
            "tangent": (devices, 2 * size),
            "penalty": (2 * size * size,),
        }
        names = ("offset", "tb", "to", "snr", "radio", "needed", "least_gain")
        self.data = data = {name: cp.Parameter(shapes.get(name, devices)) for name in (*shapes, *names)}
        gains = cp.Variable(2 * devices)
        product = cp.Variable(devices)
        backscatter = cp.Variable(devices)
        active = cp.Variable(devices)
        missing = cp.Variable(devices, nonneg=True)
        dimmer = cp.Variable(devices, nonneg=True)
        # The change in bits: log(1 + A·x) − log(1 + A) is log(1 + A/(1 + A)·(x − 1)).
        change = cp.multiply(data["tb"], backscatter) + cp.multiply(data["to"], active)
        constraints = [
            self.matrix >> 0,
            cp.real(cp.diag(self.matrix)) == 1,
            gains == data["gains"] @ entries,
            product == data["tangent"] @ column + data["offset"],
            backscatter <= cp.log(1 + cp.multiply(data["snr"], product - 1)),
            active <= cp.log(1 + cp.multiply(data["radio"], gains[devices:] - 1)),
            change + missing >= data["needed"],
            gains[:devices] + dimmer >= data["least_gain"],
        ]
        # On a unit diagonal the nuclear norm is constant, so only the tangent of the spectral norm remains.
        goal = cp.sum(change) + data["penalty"] @ entries - CONSTRAINT_PENALTY * cp.sum(missing + dimmer)
        self.problem = cp.Problem(cp.Maximize(goal), constraints)

    def solve(self, memory: dict[str, object]) -> None:
        """SCS starts from the iterate in `memory`. The problem's own would pass from one draw to the next."""
        settings = {"eps": 1e-4, "max_iters": 2500}
        data, chain, inverse = self.problem.get_problem_data(cp.SCS, ignore_dpp=not self.reusable, solver_opts=settings)
        self.problem.unpack_results(chain.solver.solve_via_data(data, True, False, settings, memory), chain, inverse)


_program = lru_cache(maxsize=4)(_SemidefiniteProgram)


def _flat_outer(vectors: Array) -> Array:
    """Rows r such that r·entries(Φ) = aᵀ·Φ·conj(a), for each row a of `vectors`."""
    outer = (vectors[..., :, None] * vectors.conj()[..., None, :]).reshape(*vectors.shape[:-1], -1)
    return np.concatenate([outer.real, -outer.imag], -1)


def _least_gain(scenario: Scenario, decision: Decision, incident: Array, needed: Array) -> Array:
    """The share of |g|² at which each device still harvests `needed`. Harvest rises with the gain: bisect."""
    own = decision.backscatter_time
    low, high = np.zeros_like(own), np.ones_like(own)
    for _ in range(30):
        middle = (low + high) / 2
        kept, full = (harvest_at(scenario, share * middle * incident) for share in (1 - decision.reflection, 1))
        enough = frame_harvest(own, kept, own.sum(), full) >= needed
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return high


class Algorithm1:
    """Improves the phases of one draw. It keeps its curvatures and SCS's iterate from one round to the next."""

    def __init__(self, scenario: Scenario, channels: Channels, printed: bool) -> None:
        self.scenario = scenario
        self.channels = channels
        self.printed = printed
        direct, cascades = cascade_form(channels)
        self.links = np.column_stack([cascades, direct])
        self.program = _program(scenario.num_devices, scenario.num_elements + 1)
        self.curvature = np.full(scenario.num_devices, 0.1 / len(self.links.T))
        self.memory: dict[str, object] = {}

    def improve(self, decision: Decision, stored: Array, demand: Array) -> list[Array]:
        """The phases after each iteration, for the allocation in `decision`."""
        point = np.append(np.exp(1j * decision.phases), 1)
        iterates = []
        for _ in range(ITERATIONS):
            point, gain = self._iterate(point, decision, stored, demand)
            iterates.append(np.angle(point[:-1]))
            if gain < STALLED:
                break
        return iterates

    def _iterate(self, point: Array, decision: Decision, stored: Array, demand: Array) -> tuple[Array, float]:
        scenario = self.scenario
        devices = self.scenario.num_devices
        size = len(point)
        effective = self.links @ point
        gains = np.maximum(np.abs(effective) ** 2, 1e-100)
        incident = scenario.max_beacon_power * gains[:devices]
        radio = snr_of(scenario, decision.transmit_power * gains[devices:])
        snr = decision.reflection * backscatter_snr(scenario, gains[:devices], gains[devices:])
        outcome = simulate(scenario, self.channels, Decision(**vars(decision) | {"phases": np.angle(point[:-1])}))
        total = outcome.weighted_bits
        weights = scenario.per_device("bit_weights")
        per_second = weights * units_of(scenario).data / scenario.frame_duration / total
        relative = self.links / np.sqrt(gains)[:, None]
        slopes = 2 * self.links * (effective.conj() / gains)[:, None]
        slope = slopes[:devices] + slopes[devices:]  # the product's tangent is 1 + Re(slope·(v − v₀))
        data = {
            "gains": _flat_outer(relative),
            "tb": decision.backscatter_time * per_second,
            "to": decision.active_time * per_second,
            "snr": snr * nats_slope(snr),
            "radio": radio * nats_slope(radio),
            "needed": weights * (demand - outcome.bits) / total,
            "least_gain": _least_gain(scenario, decision, incident, outcome.consumed - stored),
        }
        self.curvature = PRINTED_CURVATURE / (gains[:devices] * gains[devices:]) if self.printed else self.curvature / 2
        for _ in range(BACKTRACKS):
            # On the unit circle, −(l/2)·‖v − v₀‖² is l·Re(v₀ᴴ·(v − v₀)).
            tangent = slope + self.curvature[:, None] * point.conj()
            data |= {
                "tangent": np.hstack([tangent.real, -tangent.imag]),
                "offset": 1 - (tangent @ point).real,
            }
            moved = self._rank_one(data, point, PRINTED_PENALTY * size / total if self.printed else None)
            reached = np.abs(relative @ moved) ** 2
            product = reached[:devices] * reached[devices:]
            overshoot = 1 + (tangent @ (moved - point)).real - product
            if self.printed or overshoot.max() <= 1e-4:
                break
            enough = self.curvature + 2 * overshoot / np.sum(np.abs(moved - point) ** 2)
            self.curvature = np.where(overshoot > 1e-4, np.maximum(2 * self.curvature, 1.5 * enough), self.curvature)
        rates = np.log1p(data["snr"] * (product - 1)), np.log1p(data["radio"] * (reached[devices:] - 1))
        return moved, float(data["tb"] @ rates[0] + data["to"] @ rates[1])

    def _rank_one(self, data: dict[str, Array], point: Array, fixed_penalty: float | None) -> Array:
        """Solve (P7), raising the penalty until Φ has rank one, and return its unit-modulus leading vector."""
        program = self.program
        size = len(point)
        leading = point / np.sqrt(size)
        penalty = fixed_penalty or FIRST_PENALTY
        with program.lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # a step is judged by its true throughput
            for name, value in data.items():
                program.data[name].value = value
            for _ in range(1 if fixed_penalty else PENALTY_STEPS):
                program.data["penalty"].value = penalty / size * _flat_outer(leading.conj())
                try:
                    program.solve(self.memory)
                except cp.SolverError as error:
                    raise SolverError(f"SCS failed on (P7): {error}") from error
                if program.matrix.value is None:
                    raise SolverError(f"SCS failed on (P7) with status {program.problem.status}")
                values, vectors = np.linalg.eigh(program.matrix.value)
                leading = vectors[:, -1]
                penalty = penalty * PENALTY_GROWTH
                if values[-1] >= (1 - RANK_ONE) * size:
                    break
        return np.asarray(np.exp(1j * (np.angle(leading) - np.angle(leading[-1]))))
