"""The link budget: what each device can expect at mean gains."""

import numpy as np

from rismec_env.arrays import Array
from rismec_env.devices.radio import backscattered, bit_rate
from rismec_env.propagation.path_loss import link_scales, open_direct_links
from rismec_env.scenario import Scenario

_LUCKY_GAIN = 100  # times the aligned mean gain: no draw comes near it
_HUGE_INCIDENT, _HUGE_HARVEST = 1e200, 1e20  # W: a curve that passes the second at the first does not saturate


def harvest_at(scenario: Scenario, incident: Array) -> Array:
    """Watts, for incident watts of shape (..., K)."""
    return scenario.model.harvested_power(scenario, incident)


def most_harvest(scenario: Scenario) -> Array:
    """Each harvester's saturation, or what it makes of a gain far beyond any draw's if it has none."""
    direct, cascade = link_scales(scenario)
    aligned = (direct + scenario.num_elements * cascade)[: scenario.num_devices]
    gains = _LUCKY_GAIN * scenario.beacon_antennas * scenario.device_antennas * aligned**2
    with np.errstate(all="ignore"):  # a user's formula may overflow
        saturation = harvest_at(scenario, np.full(scenario.num_devices, _HUGE_INCIDENT))
    saturates = (saturation > 0) & (saturation < _HUGE_HARVEST)
    return np.where(saturates, saturation, harvest_at(scenario, scenario.max_beacon_power * gains))


def link_budget(scenario: Scenario) -> dict[str, Array]:
    """Columns by their headings. "Aligned" turns every element to that one link, under Rayleigh fading.

    It is for one antenna at each node.
    """
    direct, cascade = link_scales(scenario)
    direct = direct * open_direct_links(scenario) + 1e-30  # a blocked link stays finite in dB
    g, h = np.split(direct**2 + scenario.num_elements * cascade**2, 2)
    # Aligned paths add by their mean amplitudes, which differ from one surface to the next.
    aligned = np.pi / 4 * sum(surface.num_elements * link_scales(surface).cascade for surface in scenario.surfaces)
    best_g, best_h = np.split((direct + aligned) ** 2, 2)
    incident = scenario.max_beacon_power * g
    received = backscattered(scenario, incident, h)
    ratios = {
        "g (dB)": g,
        "g aligned": best_g,
        "h (dB)": h,
        "h aligned": best_h,
        "backscatter SNR (dB)": received / scenario.noise_power,
    }
    return {name: 10 * np.log10(ratio) for name, ratio in ratios.items()} | {
        "rate (kbit/s)": bit_rate(scenario, received) / 1e3,
        "harvest (uW)": harvest_at(scenario, incident) * 1e6,
    }
