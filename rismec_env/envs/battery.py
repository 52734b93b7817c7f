"""What links one frame to the next: stored energy and changing demand."""

import dataclasses

import numpy as np

from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.scenario import Scenario


def require_battery(scenario: Scenario) -> None:
    if np.any(scenario.per_device("initial_energy") > scenario.per_device("battery_capacity")):
        raise InputError("initial_energy is more than battery_capacity can hold")


def draw_demand(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """Gamma-distributed demands with mean `min_bits`, independent across devices and frames."""
    mean, variance = scenario.per_device("min_bits"), scenario.demand_variation**2
    if variance < 1e-18:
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
