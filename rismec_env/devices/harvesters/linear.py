"""F(x) = η·x."""

from typing import Any

from rismec_env.devices.harvesters.harvester import ConicForm, Harvester
from rismec_env.jit import subroutine


@subroutine
def power(device: Any, incident: Any) -> Any:
    return device.harvester_efficiency * incident


@subroutine
def slopes(device: Any, incident: Any) -> tuple[Any, Any]:
    return device.harvester_efficiency + 0 * incident, 0 * incident


_CONIC = ConicForm(lambda device, incident: {"unit": power(device, incident)}, lambda own, _, kept, __: [own <= kept])
HARVESTER = Harvester(("harvester_efficiency",), power, slopes, conic=_CONIC)
