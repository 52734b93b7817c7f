"""Episodes in which batteries carry energy from frame to frame, and each frame has a new demand."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds.kind import EpisodeKind, Settled
from rismec_env.envs.frame import Draw, Frame, State
from rismec_env.errors import InputError
from rismec_env.outcome import Outcome
from rismec_env.scenario import Scenario
from rismec_env.sizes import require_count

MAX_BATTERY_FRAMES = 10_000  # scoring and `hindsight` hold all frames of such an episode
_LEAST_VARIANCE = 1e-18  # below this, the gamma distribution's shape overflows, and the bits are their mean


@dataclass(frozen=True, eq=False)
class BatteryState:
    initial_energy: Array  # the batteries' levels Q, in J: (rows, K)
    min_bits: Array  # this frame's demand γ, in bits: (rows, K)

    @property
    def due_bits(self) -> Array:
        return self.min_bits

    @property
    def queue(self) -> None:
        return None


@dataclass(frozen=True)
class Batteries(EpisodeKind):
    name: str = "battery"
    sequential: bool = True
    env_id: str = "RisMecBattery-v0"
    discount: float = 0.85  # stored energy is spent or topped up within a few frames
    gae_lambda: float | None = 0.2  # later rewards are mostly the fading's noise, so the critic is trusted early

    def check(self, scenario: Scenario) -> None:
        scenario.require_papers_model("a battery episode")
        require_count("num_frames of a battery episode", scenario.num_frames, most=MAX_BATTERY_FRAMES)
        require_batteries_hold(scenario)

    def most_stored(self, scenario: Scenario) -> Array:
        return scenario.per_device("battery_capacity")

    def with_arrivals(self, scenario: Scenario, draw: Draw, rng: np.random.Generator, number: int) -> Draw:
        return draw._replace(arrivals=gamma_bits(scenario, scenario.per_device("min_bits"), rng, len(draw.channels)))

    def begin_frame(self, scenario: Scenario, left: State | None, arrivals: Array | None) -> BatteryState:
        assert arrivals is not None
        if left is None:
            return BatteryState(np.tile(scenario.per_device("initial_energy"), (len(arrivals), 1)), arrivals)
        return BatteryState(left.initial_energy, arrivals)

    def settle(self, scenario: Scenario, frame: Frame, planned: Outcome) -> Settled:
        assert frame.state is not None
        outcome, level, spilled = settle(scenario, frame.state.initial_energy, planned)
        return Settled(
            outcome, BatteryState(level, frame.state.min_bits), {"battery": level.copy(), "spilled": spilled}
        )

    def observation_sizes(self, scenario: Scenario) -> dict[str, int]:
        return {"charge": scenario.num_devices, "demand": scenario.num_devices, "frames_left": 1}

    def observe(self, scenario: Scenario, frame: Frame) -> dict[str, Array]:
        assert frame.state is not None
        mean_demand = scenario.per_device("min_bits")
        return {
            "charge": frame.state.initial_energy / scenario.per_device("battery_capacity"),
            "demand": frame.state.min_bits / np.where(mean_demand > 0, mean_demand, 1.0),
            "frames_left": np.full((len(frame.channels), 1), 1 - frame.number / scenario.num_frames),
        }


def require_batteries_hold(scenario: Scenario) -> None:
    stored = scenario.per_device("initial_energy")
    capacity = scenario.per_device("battery_capacity")
    if np.any(stored > capacity):
        device = np.argmax(stored > capacity)
        raise InputError(
            f"initial_energy is more than battery_capacity can hold: device {device} starts with "
            f"{stored[device]:g} J, and its capacity is {capacity[device]:g} J"
        )


def gamma_bits(scenario: Scenario, mean: Array, rng: np.random.Generator, count: int) -> Array:
    """Independent draws (count, K) around each device's `mean`, with the spread `demand_variation`."""
    variance = scenario.demand_variation**2
    if variance < _LEAST_VARIANCE:
        return np.tile(mean, (count, 1))
    return mean * rng.gamma(1 / variance, variance, (count, scenario.num_devices))


def settle(scenario: Scenario, stored: Array, planned: Outcome) -> tuple[Outcome, Array, Array]:
    """Return what really happens, the new battery levels, and the energy spilled by full batteries.

    A device whose plan costs more than it has browns out: it gets through the share of each activity that it
    can pay for, and ends empty. Its slot stays reserved, so harvests are as planned. The violations are the
    plan's, which makes the frame an outage.
    """
    available = stored + planned.harvested
    consumed = np.minimum(planned.consumed, available)
    share = np.divide(consumed, planned.consumed, out=np.ones_like(consumed), where=planned.consumed > 0)
    names = ("bits", "backscatter_bits", "active_bits", "local_bits")
    bits = {name: getattr(planned, name) * share for name in names}
    total = consumed.sum(-1)
    bits["weighted_bits"] = (bits["bits"] * scenario.per_device("bit_weights")).sum(-1)
    efficiency = np.divide(bits["weighted_bits"], total, out=np.zeros_like(total), where=total > 0)
    outcome = dataclasses.replace(planned, consumed=consumed, energy_efficiency=efficiency, **bits)
    left = available - consumed
    level = np.minimum(left, scenario.per_device("battery_capacity"))
    return outcome, level, left - level
