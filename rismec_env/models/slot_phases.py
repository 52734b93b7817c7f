"""A surface that changes its phases from slot to slot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rismec_env.arrays import array_like, namespace
from rismec_env.errors import InputError
from rismec_env.models.paper import Gains, Model, Variable

if TYPE_CHECKING:
    from rismec_env.arrays import Array
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class SlotPhases(Model):
    """`phases` holds K·N values: the N phases θ_i for the two slots of device i, one device after another."""

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        return super().variables(scenario) | {"phases": Variable(scenario.num_devices * scenario.num_elements)}

    def gains(self, scenario: Scenario, channels: Channels, decision: Decision) -> Gains:
        """Those of each device in its own slots."""
        g, h = self._gains_by_slot(scenario, channels, decision)
        own = array_like(np.eye(scenario.num_devices), g)
        return (own * g).sum(-2), (own * h).sum(-2)

    def harvested(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """Device k harvests in slot i through g_k(θ_i), and in its own slot only what it does not reflect."""
        if decision.backscatter_time.shape[-1] != scenario.num_devices:
            raise InputError("slot-phases needs a backscatter slot for each device")
        if type(self).gains is SlotPhases.gains:
            g, _ = self._gains_by_slot(scenario, channels, decision)
        else:  # a subclass's gains hold in every slot, at K times the work
            xp = namespace(decision.phases)
            throughout = xp.concat([_by_slot(scenario, decision.phases)] * scenario.num_devices, axis=-1)
            g = xp.moveaxis(self.gains(scenario, channels, decision.changed(phases=throughout))[0], 0, -2)
        absorbed = 1 - array_like(np.eye(scenario.num_devices), g) * decision.reflection[..., None, :]
        power = self.harvested_power(scenario, absorbed * decision.beacon_power[..., None] * g)
        harvested: Array = (decision.backscatter_time[..., None] * power).sum(-2)
        return harvested

    def _gains_by_slot(self, scenario: Scenario, channels: Channels, decision: Decision) -> Gains:
        """(..., slot, device). The slots go through the usual step as one more leading axis."""
        xp = namespace(decision.phases)
        g, h = super().gains(scenario, channels, decision.changed(phases=_by_slot(scenario, decision.phases)))
        return xp.moveaxis(g, 0, -2), xp.moveaxis(h, 0, -2)


def _by_slot(scenario: Scenario, phases: Array) -> Array:
    """From (..., K·N) to (K, ..., N)."""
    xp = namespace(phases)
    sets: Array = xp.moveaxis(
        xp.reshape(phases, (*phases.shape[:-1], scenario.num_devices, scenario.num_elements)), -2, 0
    )
    return sets
