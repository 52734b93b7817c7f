"""The path `rismec_env.kernels.physics`, by which release 1.0's docs name these formulas."""

import sys

from rismec_env.devices.accounting import frame_outcome
from rismec_env.devices.harvesters import harvested_power
from rismec_env.devices.radio import bit_rate
from rismec_env.propagation.gains import power_gains

__all__ = ["bit_rate", "frame_outcome", "harvested_power", "power_gains"]
physics = sys.modules[f"{__name__}.physics"] = sys.modules[__name__]
