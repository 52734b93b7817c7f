"""A surface that transmits and reflects at once (STAR-RIS), by energy splitting."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rismec_env.arrays import array_like, namespace
from rismec_env.errors import InputError
from rismec_env.models.paper import Model, Variable

if TYPE_CHECKING:
    from rismec_env.arrays import Array
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class StarRis(Model):
    """Devices in front meet √(1 − s)·e^{jθ} at each element, and those behind √s·e^{jφ}, on both hops.

    φ is `transmit_phases`. The variable `split_angle` gives s = sin²(angle), as √s has no finite slope at 0.
    `behind_surface` has a truth value for each device. By default it is true where the surface, as it faces the
    beacon, has the device behind it.
    """

    behind_surface: tuple[bool, ...] | None = None

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        elements = scenario.num_elements
        added = {"transmit_phases": Variable(elements), "split_angle": Variable(elements, 0, math.pi / 2)}
        return super().variables(scenario) | added

    def coefficients(self, scenario: Scenario, channels: Channels, decision: Decision) -> Array:
        xp = namespace(decision.split_angle)
        split = decision.split_angle[..., None, :]
        reflected = super().coefficients(scenario, channels, decision)
        transmitted = super().coefficients(scenario, channels, decision.changed(phases=decision.transmit_phases))
        behind = array_like(self._behind(scenario), split)[:, None]
        coefficients: Array = (1 - behind) * xp.cos(split) * reflected + behind * xp.sin(split) * transmitted
        return coefficients

    def _behind(self, scenario: Scenario) -> Array:
        if self.behind_surface is None:
            return scenario.behind_surface
        if np.shape(self.behind_surface) != (scenario.num_devices,):
            raise InputError(f"behind_surface needs a truth value for each of the {scenario.num_devices} devices")
        return np.array(self.behind_surface, bool)
