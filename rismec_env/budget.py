"""The link budget: what each device can expect at mean gains."""

import numpy as np

from rismec_env.jit import Array
from rismec_env.kernels.physics import bit_rate, harvested_power
from rismec_env.observations import link_scales
from rismec_env.scenario import Scenario


def link_budget(scenario: Scenario) -> dict[str, Array]:
    """Columns by their headings. "Aligned" turns every element to that one link, under Rayleigh fading."""
    direct, cascade = link_scales(scenario)
    g, h = np.split(direct**2 + scenario.num_elements * cascade**2, 2)
    best_g, best_h = np.split((direct + scenario.num_elements * np.pi / 4 * cascade) ** 2, 2)
    incident = scenario.max_beacon_power * g
    received = scenario.snr_gap * incident * h
    ratios = {
        "g (dB)": g,
        "g aligned": best_g,
        "h (dB)": h,
        "h aligned": best_h,
        "backscatter SNR (dB)": received / scenario.noise_power,
    }
    return {name: 10 * np.log10(ratio) for name, ratio in ratios.items()} | {
        "rate (kbit/s)": np.array(list(map(bit_rate, scenario._table, received))) / 1e3,
        "harvest (uW)": np.array(list(map(harvested_power, scenario._table, incident))) * 1e6,
    }
