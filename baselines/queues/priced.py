"""The best decision for one frame, when bits, consumed energy and stored energy have prices."""

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocation import problem as pr
from baselines.allocation.offers import trim_battery
from baselines.allocation.problem import Problems
from baselines.allocation.scaling import decision_of, device_problems
from baselines.allocation.workspace import CHARGE
from baselines.phases.starts import focus_steerings
from baselines.queues.priced_search import Offers, allocate_priced, search_priced
from baselines.solution import Multipliers, Solution
from baselines.threads import map_rows, using_jobs
from rismec_env import Channels, Decision, InputError, Outcome, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.devices.cpu import cpu_power, speed_for
from rismec_env.devices.harvesters import HARVESTERS
from rismec_env.devices.scaled import TINY, units_of
from rismec_env.envs.episode_kinds.battery import BatteryState
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError, warn
from rismec_env.outcome import TOLERANCE
from rismec_env.propagation.antennas import unit_beams
from rismec_env.propagation.channels import as_batch, require_fit
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.steering import Steering, steer_channels
from rismec_env.propagation.surface import applied_phases

TOP_RATE = 100.0  # nats for each second and hertz, which no link reaches. An unlimited offer is cut to it
ROUNDING = 1e-9  # the share by which a device that computes may pass its energy
OVERDRAFT = TOLERANCE / 2  # and any other, which `simulate` still counts as feasible
CUT_BACKS = 8  # rounds in which an overdrawn device does less, before it does nothing


def solve_priced(
    scenario: Scenario,
    channels: Channels,
    amounts: ArrayLike,
    prices: ArrayLike,
    energy_prices: ArrayLike = 1,
    charge_prices: ArrayLike = 0,
    max_transmit_power: ArrayLike | None = None,
    *,
    initial_energy: ArrayLike | None = None,
    jobs: int | None = None,
) -> Solution:
    """The phases and the allocation that earn most, for one draw or for many along a leading axis.

    Device k offers `amounts[k, j]` bits at `prices[k, j]` for each bit. The decision maximises

        Σ prices·served − Σ energy_prices·consumed + Σ charge_prices·kept,

    where a device serves at most the bits that it delivers, and keeps what is left of its `initial_energy` and its
    harvest, up to `battery_capacity`. `min_bits` and `bit_weights` play no part, so there is always an answer.

    - `amounts` (bits), `prices` (for each bit): (K, J), or (draws, K, J). A shape (K,) is one offer for each device,
      and an axis of length 1 or a single number is shared.
    - `energy_prices`, `charge_prices` (for each joule), `max_transmit_power` (W): a number, (K,) or (draws, K).
    - `initial_energy` (J), shaped like those: the batteries' levels in this frame. By default they are the scenario's.
    - `jobs`: cores for a batch; all by default.

    In the solution's `multipliers`, `bits` is the cost of a device's last bit, and `energy` the worth of a joule.
    If the compiled solver fails on a frame, it warns and uses the closed-form one. If that fails too, it warns again,
    and the frame is idle, with the `solver` "none".
    """
    require_fit(scenario, channels)
    scenario.require_papers_model("solve_priced")
    if len(channels.batch_shape) > 1:
        raise InputError(f"solvers take one draw or one draw axis, not the axes {channels.batch_shape}")
    shape = (*channels.batch_shape, scenario.num_devices)
    offered = _checked_offers(checked_array("amounts", amounts, finite=False), checked_array("prices", prices), shape)
    power = np.inf if max_transmit_power is None else max_transmit_power
    by_device = (
        _checked_by_device("energy_prices", energy_prices, shape),
        _checked_by_device("charge_prices", charge_prices, shape),
        _checked_by_device("max_transmit_power", power, shape, finite=False),
    )
    frame = Frame(as_batch(channels))
    if initial_energy is not None:
        levels = np.array(_checked_by_device("initial_energy", initial_energy, shape), ndmin=2)
        frame = frame._replace(state=BatteryState(levels, np.zeros_like(levels)))
    with using_jobs(jobs):
        solution = priced(scenario, frame, *offered, *by_device)
    return solution if channels.batch_shape else solution[0]


def checked_array(name: str, values: ArrayLike, finite: bool = True) -> Array:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise InputError(f"{name} holds a NaN or an infinity")
    if (array < 0).any():
        raise InputError(f"{name} cannot be negative, as {array.min():g} is")
    return array


def _checked_by_device(name: str, values: ArrayLike, shape: tuple[int, ...], finite: bool = True) -> Array:
    array = checked_array(name, values, finite)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, but must be one number, or fit {shape}") from None


def _checked_offers(amounts: Array, prices: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    parts = [part if part.ndim > 1 else part[..., None] for part in (amounts, prices)]
    try:
        full = np.broadcast_shapes((*shape, 1), parts[0].shape[-1:], parts[1].shape[-1:])
        return np.broadcast_to(parts[0], full), np.broadcast_to(parts[1], full)
    except ValueError:
        raise InputError(
            f"amounts has shape {amounts.shape} and prices {prices.shape}, but both must fit "
            f"({', '.join(map(str, shape))}, J): the last two axes are the devices and their J offers"
        ) from None


def require_concave(scenario: Scenario, method: str) -> None:
    if not HARVESTERS[scenario.harvester].concave:
        raise InputError(f"{method} cannot take the {scenario.harvester} harvester, which is not concave")


def priced(
    scenario: Scenario,
    frame: Frame,
    amounts: Array,
    prices: Array,
    energy_prices: Array | float = 1.0,
    charge_prices: Array | float = 0.0,
    max_transmit_power: Array | float = np.inf,
    *,
    starts: list[Steering] | None = None,
    fixed: Steering | None = None,
    most_added: Array | float = np.inf,
) -> Solution:
    """`solve_priced` for a checked batch, with each row's battery levels from `frame.initial_energy`.

    `amounts` and `prices` broadcast to (rows, K, J), and the next three to (rows, K). `starts` are searched from beside
    the usual ones. With `fixed` phases there is no search. Of the joules that a battery gains, only `most_added` earn
    its charge price.
    """
    require_concave(scenario, "a solve at given prices")
    channels = frame.channels
    count = len(channels)
    records = frame.records(scenario)
    units = units_of(scenario)
    if fixed is None and not scenario.num_elements and scenario.beacon_antennas == 1:  # there is nothing to choose
        fixed = Steering(np.zeros((count, 0)))

    offers, price_unit = _scaled_offers(scenario, records, count, amounts, prices, charge_prices, most_added)

    def problems_at(gains: Array) -> Problems:
        devices = device_problems(records, gains)
        devices["energy_price"] = energy_prices * (units.energy / price_unit)
        devices["power_limit"] = max_transmit_power / units.transmit_power
        return Problems(records, devices, np.zeros(count, pr.ALLOCATION_TASK))

    if fixed is None:
        problems = problems_at(np.ones((count, 2 * scenario.num_devices)))
        steering = _search_phases(scenario, channels, problems, offers, starts or [])
    else:
        steering = fixed
    phases = applied_phases(scenario, steering.phases)
    beam = unit_beams(scenario, steering.beam, count) if scenario.has_antennas else None
    if fixed is not None or scenario.phase_bits:
        problems = problems_at(power_gains(scenario, channels, phases, beam))
        if count:
            map_rows(lambda rows: allocate_priced(problems.rows(rows), offers.rows(rows)), count, grain=128)
    solvers = np.full(count, "compiled", dtype=object)
    unsolved = np.flatnonzero(problems.tasks["status"] != pr.SOLVED)
    if len(unsolved):
        at_phases = problems_at(power_gains(scenario, channels, phases, beam))
        solvers[unsolved] = _fall_back(at_phases, offers, unsolved)
        problems.devices[unsolved] = at_phases.devices[unsolved]
        problems.tasks[unsolved] = at_phases.tasks[unsolved]

    decision, outcome = _made_feasible(scenario, frame, Steering(phases, beam), problems.devices)
    multipliers = Multipliers(
        bits=problems.devices["omega"] * (price_unit / units.data),
        energy=problems.devices["nu"] * (price_unit / units.energy),
        time=problems.tasks["time_price"] * (price_unit[:, 0] / scenario.frame_duration),
        bits_weight=np.zeros(count),
        energy_weight=np.broadcast_to(energy_prices, problems.devices.shape),
    )
    return Solution(outcome.feasible, decision, outcome, solvers, multipliers)


def _fall_back(problems: Problems, offers: Offers, rows: Array) -> list[str]:
    """Solve these rows in place, by the closed-form solver. Returns the name of each answer's solver."""
    from baselines.allocation.closed_form import solve_priced_by_columns  # loads scipy

    # The messages give no counts, so that an episode's many calls add up to one warning.
    warn(
        "the compiled solver did not converge on some frames at given prices: using the closed_form one", RuntimeWarning
    )
    names = []
    for row in rows:
        one = problems.row(row)
        amounts = offers.amounts[row].copy()
        for device, own_amounts, own_prices in zip(one.devices, amounts, offers.prices[row], strict=True):
            own_amounts[CHARGE] = trim_battery(device, own_prices[0], own_amounts[CHARGE], own_prices[CHARGE])
        try:
            solve_priced_by_columns(one, amounts, offers.prices[row])
            names.append("closed_form")
        except SolverError:
            warn(
                "no solver converged on some frames at given prices, which stay idle and so score too low",
                RuntimeWarning,
            )
            names.append("none")
    return names


def _scaled_offers(
    scenario: Scenario,
    records: Array,
    count: int,
    amounts: Array,
    prices: Array,
    charge_prices: Array | float,
    most_added: Array | float,
) -> tuple[Offers, Array]:
    """The offers, and each row's unit of price (rows, 1), in which its highest price is 1."""
    units = units_of(scenario)
    amounts, prices = np.broadcast_arrays(amounts, prices, np.empty((count, scenario.num_devices, 1)))[:2]
    prices = np.where(amounts > 0, prices, 0.0)
    order = np.argsort(-prices, axis=-1, kind="stable")
    offers = Offers(*np.zeros((2, *prices.shape[:2], prices.shape[2] + 1)))
    bits = np.take_along_axis(np.where(prices > 0, amounts, 0.0), order, -1) / units.data
    out_of_reach = TOP_RATE + records["max_cpu_frequency"][..., None] / units.frequency
    offers.amounts[..., :CHARGE] = np.minimum(bits, out_of_reach)
    offers.prices[..., :CHARGE] = np.take_along_axis(prices, order, -1) * units.data
    highest_level = np.minimum(records["battery_capacity"], records["initial_energy"] + most_added)
    offers.amounts[..., CHARGE] = highest_level / units.energy
    offers.prices[..., CHARGE] = charge_prices * units.energy
    highest = offers.prices.max((1, 2))
    price_unit = np.where(highest > 0, highest, 1.0)[:, None]
    offers.prices[:] /= price_unit[..., None]
    return offers, price_unit


def _search_phases(
    scenario: Scenario, channels: Channels, problems: Problems, offers: Offers, given: list[Steering]
) -> Steering:
    """From a focus on each device, an even steering, and the `given` ones."""
    elements = scenario.num_elements
    points = np.empty((len(channels), elements + (2 * scenario.beacon_antennas if scenario.has_antennas else 0)))

    def run(rows: slice) -> None:
        own = channels[rows]
        steerings = [*focus_steerings(scenario, own), steer_channels(scenario, own, np.ones(2 * scenario.num_devices))]
        starts = [_point(steering) for steering in steerings] + [_point(steering)[rows] for steering in given]
        points[rows] = search_priced(scenario, own, problems.rows(rows), offers.rows(rows), np.stack(starts, axis=1))

    if len(channels):
        map_rows(run, len(channels), grain=64)
    beam = points[:, elements:].copy().view(complex) if scenario.has_antennas else None
    return Steering(points[:, :elements] % (2 * np.pi), beam)


def _point(steering: Steering) -> Array:
    if steering.beam is None:
        return steering.phases
    return np.hstack([steering.phases, np.ascontiguousarray(steering.beam).view(float)])


def _made_feasible(scenario: Scenario, frame: Frame, steering: Steering, devices: Array) -> tuple[Decision, Outcome]:
    """The allocation as a decision that every device can pay for, and that fits the frame.

    An interior point may pass these limits by its tolerance. A device that does is cut back.
    """
    stored = scenario.per_device("initial_energy") if frame.initial_energy is None else frame.initial_energy
    busy = np.maximum((devices["tb"] + devices["to"]).sum(-1, keepdims=True), 1)
    devices["tb"] /= busy
    devices["to"] /= busy
    for cut_back in range(CUT_BACKS + scenario.num_devices + 1):
        decision = decision_of(scenario, steering.phases, devices, steering.beam)
        outcome = simulate(scenario, frame.channels, decision, initial_energy=frame.initial_energy, min_bits=0.0)
        # The CPU gives way first: a shorter slot would take harvest from the others, who may then be overdrawn too.
        computing = (outcome.energy_violation > ROUNDING) & (devices["local"] > 0)
        overdrawn = outcome.energy_violation > OVERDRAFT
        if not (overdrawn.any() or (computing.any() and cut_back < CUT_BACKS)):
            break
        available = stored + outcome.harvested
        missing = (outcome.consumed - available) / units_of(scenario).energy
        affordable = np.maximum(cpu_power(devices["cpu_cost"], devices["local"]) - missing, 0)
        devices["local"][computing] = speed_for(devices["cpu_cost"] + TINY, affordable)[computing]
        if cut_back < CUT_BACKS:
            share = np.where(overdrawn & ~computing, available / (outcome.consumed + TINY), 1.0)
        else:
            share = np.where(overdrawn, 0.0, 1.0)
        for name in ("tb", "to", "local"):
            devices[name] *= share
    return decision, outcome


def priced_value(
    scenario: Scenario,
    outcome: Outcome,
    amounts: Array,
    prices: Array,
    energy_prices: Array | float = 1.0,
    charge_prices: Array | float = 0.0,
    stored: Array | None = None,
) -> Array:
    """What `solve_priced` maximises, for any outcome. `amounts` and `prices` broadcast to (..., K, J)."""
    amounts, prices = np.broadcast_arrays(amounts, prices, outcome.bits[..., None])[:2]
    order = np.argsort(-prices, axis=-1)
    served_so_far = np.minimum(np.take_along_axis(amounts, order, -1).cumsum(-1), outcome.bits[..., None])
    earned = (np.diff(served_so_far, axis=-1, prepend=0) * np.take_along_axis(prices, order, -1)).sum(-1)
    left = (scenario.per_device("initial_energy") if stored is None else stored) + outcome.harvested - outcome.consumed
    kept = np.clip(left, 0, scenario.per_device("battery_capacity"))
    return np.asarray((earned - energy_prices * outcome.consumed + charge_prices * kept).sum(-1))
