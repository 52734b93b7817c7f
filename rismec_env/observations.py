"""From what is known of a frame to the agent's observation."""

import numpy as np
from gymnasium.spaces import Box

from rismec_env.channels import links
from rismec_env.fading import link_amplitudes
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.kernels.draws import OBSERVATION_LIMIT, observe_links
from rismec_env.scenario import Scenario


def link_scales(scenario: Scenario) -> Array:
    """The root mean square of the 2K direct links and of their cascades' entries, as (2, 2K)."""
    size = link_amplitudes(scenario)
    direct = np.concatenate([size["g_pu"], size["h_um"]])
    return np.array([direct, np.concatenate([size["g_pi"] * size["g_iu"], size["h_ui"] * size["h_im"]])])


def cascade_shrink(scenario: Scenario) -> float:
    """What the cascades' entries are further divided by, or their number drowns the magnitudes in a plain MLP.

    It is about N, and a power of two so that it can be undone exactly.
    """
    return float(1 << (max(scenario.num_elements, 1).bit_length() - 1))


class Observer:
    """Builds observations, scaled by constants of the scenario. `RisMecEnv` documents the layout."""

    def __init__(self, scenario: Scenario, battery: bool) -> None:
        self.scenario = scenario
        self._scales, self._shrink = link_scales(scenario), cascade_shrink(scenario)
        self._extra = 2 * scenario.num_devices + 1 if battery else 0
        size = 4 * scenario.num_devices * (1 + scenario.num_elements) + self._extra
        self.space = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)

    def could_give(self, observations: Array) -> bool:
        """False for observations that a wrapper has centred: magnitudes are never negative."""
        return bool(np.all(observations[..., : 4 * self.scenario.num_devices] >= 0))

    def observe(self, frame: Frame) -> Array:
        observation = observe_links(*links(frame.channels), self._scales, self._shrink, self._extra)
        if self._extra and frame.initial_energy is not None and frame.min_bits is not None:
            scenario, usual = self.scenario, self.scenario.per_device("min_bits")
            charge = frame.initial_energy / scenario.per_device("battery_capacity")
            demand = frame.min_bits / np.where(usual > 0, usual, 1.0)
            observation[:, -self._extra : -1] = np.concatenate([charge, demand], axis=1)
            observation[:, -1] = 1 - frame.number / scenario.num_frames
        return observation
