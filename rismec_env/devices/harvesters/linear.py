"""F(x) = η·x."""

from rismec_env.arrays import Values
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters.harvester import ConicForm, Harvester
from rismec_env.jit import Expression, subroutine


@subroutine
def power(device: DeviceRecord, incident: Values) -> Values:
    return device.harvester_efficiency * incident


@subroutine
def slopes(device: DeviceRecord, incident: Values) -> tuple[Values, Values]:
    return device.harvester_efficiency + 0 * incident, 0 * incident


def _conic_constants(device: DeviceRecord, incident: Values) -> dict[str, Values]:
    return {"unit": power(device, incident)}


def _conic_constraints(own: Expression, time: Expression, kept: Expression, _: object) -> list[Expression]:
    return [own <= kept]


HARVESTER = Harvester(("harvester_efficiency",), power, slopes, conic=ConicForm(_conic_constants, _conic_constraints))
