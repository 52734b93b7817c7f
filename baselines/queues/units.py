"""The units in which schedulers measure queues and prices, so that one rule suits any network."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rismec_env import Channels, Scenario
from rismec_env.arrays import Array, ratio
from rismec_env.budget import harvest_at
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import backscattered, bit_rate, cheapest_rate
from rismec_env.devices.scaled import TINY
from rismec_env.envs.episode_kinds.queue import drop_prices
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.path_loss import link_scales, open_direct_links
from rismec_env.propagation.steering import steer_channels

# Of an element's root mean square path, this much adds up in phase when the surface serves a device's two links.
ALIGNED_SHARE = 0.5
OTHERS_WEIGHT = 0.01  # of the other devices' links, when the surface is steered to one device
LEAST_BITS = 1e-9  # keeps the units finite where backscatter carries nothing
# Of a stored joule, in joules. At this price, or else at this share of the price that would pay for a slot that only
# charges the others, no such slot is run. With one, a network that harvests plenty loses most of its EE.
USUAL_CHARGE_PRICE = 0.05
BREAK_EVEN_SHARE = 0.4


class TypicalUnits(NamedTuple):
    """For each device, at the mean gains that it has when the surface is steered to it."""

    bits: Array  # backscattered in a whole frame
    energy: Array  # that this takes, in J
    price: Array  # of one more bit in J, by the cheapest of backscatter, local computing and dropping it
    harvest: Array  # in a whole frame, in J
    uplink_gain: Array


def frame_bits(scenario: Scenario, gains: Array) -> Array:
    """What each device would backscatter in a whole frame, at the power gains (..., 2K)."""
    g, h = np.split(gains, 2, axis=-1)
    rate = bit_rate(scenario, backscattered(scenario, scenario.max_beacon_power * g, h))
    return np.asarray(rate * scenario.frame_duration)


def steered_gains(scenario: Scenario, channels: Channels, weights: Array) -> Array:
    """The power gains when the surface is steered with a weight for each device."""
    return power_gains(scenario, channels, *steer_channels(scenario, channels, np.tile(weights, 2)))


def focused_bits(scenario: Scenario, channels: Channels) -> Array:
    """What each device would backscatter in a whole frame with the surface steered to it: (rows, K)."""
    focuses = np.where(np.eye(scenario.num_devices), 1, OTHERS_WEIGHT)
    own = (frame_bits(scenario, steered_gains(scenario, channels, focus))[:, k] for k, focus in enumerate(focuses))
    return np.column_stack(list(own))


def frame_harvest(scenario: Scenario, gains: Array) -> Array:
    """What each device would harvest in a whole frame, in J."""
    incident = scenario.max_beacon_power * gains[..., : scenario.num_devices]
    return harvest_at(scenario, incident) * scenario.frame_duration


@lru_cache(maxsize=16)
def typical_units(scenario: Scenario) -> TypicalUnits:
    direct, cascade = link_scales(scenario)
    amplitudes = direct * open_direct_links(scenario) + ALIGNED_SHARE * scenario.num_elements * cascade
    arrays = np.repeat([scenario.beacon_antennas, scenario.server_antennas], scenario.num_devices)
    gains = arrays * scenario.device_antennas * amplitudes**2
    bits = np.maximum(frame_bits(scenario, gains), LEAST_BITS)
    energy = scenario.per_device("backscatter_circuit_power") * scenario.frame_duration
    frequency = cpu_frequency(scenario)
    keeps_up = (frequency > 0) & (frequency <= scenario.per_device("max_cpu_frequency"))
    price = np.min([energy / bits, np.where(keeps_up, local_price(scenario), np.inf), drop_prices(scenario)], axis=0)
    return TypicalUnits(bits, energy, price, frame_harvest(scenario, gains), gains[scenario.num_devices :])


def cpu_frequency(scenario: Scenario) -> Array:
    """That at which each device keeps up with its mean arrivals by itself, in Hz."""
    return scenario.per_device("arrival_bits") / scenario.frame_duration * scenario.cycles_per_bit


def local_price(scenario: Scenario) -> Array:
    """The cost of one more bit to a CPU at that frequency, in J."""
    # The power is cubic in the rate, so the last bit costs three times the mean.
    frequency = cpu_frequency(scenario)
    return 3 * ratio(cpu_power(scenario.per_device("capacitance"), frequency), frequency / scenario.cycles_per_bit)


def radio_price(scenario: Scenario) -> Array:
    """The least cost of a bit that the active radio sends, in J."""
    unit_power = scenario.noise_power / np.maximum(typical_units(scenario).uplink_gain, TINY)  # for an SNR of 1
    drawn = unit_power / scenario.amplifier_efficiency
    circuit = scenario.per_device("active_circuit_power")
    nats = np.array([cheapest_rate(overhead) for overhead in circuit / drawn])
    return np.asarray((drawn * np.expm1(nats) + circuit) / (scenario.bandwidth * nats / np.log(2)))


def usual_charge_price(scenario: Scenario) -> float:
    units = typical_units(scenario)
    harvest_of_others = units.harvest.sum() - units.harvest  # during a device's slot
    charges_others = (harvest_of_others > 0) & (units.energy > 0)
    break_even = np.min(units.energy[charges_others] / harvest_of_others[charges_others], initial=np.inf)
    return min(USUAL_CHARGE_PRICE, BREAK_EVEN_SHARE * float(break_even))
