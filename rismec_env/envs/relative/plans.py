"""An allocation in the making, in scaled units, and its sums."""

from typing import Any

from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import frame_harvest, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import SCALED_FIELDS, TINY
from rismec_env.jit import Array, record_type, subroutine

# The action's blocks of K entries. The first three are slots that take spare time: backscatter for as long as the
# device can pay, the radio, and backscatter that absorbs enough to run on.
BRIGHT, ACTIVE, SUSTAINED, REFLECTION, POWER, LOCAL, SURPLUS, RADIO_SHARE, KINDS = range(9)
SLOTS = 3
MET = 3e-6  # a gap this small is within the feasibility tolerance
DEVICE_PLAN = record_type(
    f"{SCALED_FIELDS} "
    "full_rate sustained_rate "  # of backscatter that reflects all, and that absorbs what its circuit needs
    "base_price energy_price bit_price lean usual_power usual_local usual_surplus strain beacon_price "  # the rule's
    "absorbed rate own power active_rate local "  # the settings, and the rates and own harvest that they give
    "needed_tb needed_to held_tb extra_tb extra_to saved new_local new_power new_to",
    action=(float, KINDS),
    worth=(float, SLOTS),  # of each slot's time
    target=(float, SLOTS),  # the time that it should take, while a decision is being encoded
    room=(float, SLOTS),  # the time that it can pay for
)
FRAME_PLAN = record_type("efficiency time_price feeding busy beacon_time bits energy violation")


@subroutine
def between(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@subroutine
def backscatter_time(device: Any) -> Any:
    """For its demand, to keep the beacon on for others, and of the spare time."""
    return device.needed_tb + device.held_tb + device.extra_tb


@subroutine
def spent(device: Any) -> float:
    radio = (device.power + device.active_cost) * (device.needed_to + device.extra_to)
    return device.backscatter_cost * backscatter_time(device) + radio + cpu_power(device.cpu_cost, device.local)


@subroutine
def energy_left(device: Any, beacon_time: float) -> float:
    harvested = frame_harvest(backscatter_time(device), device.own, beacon_time, device.full_harvest)
    return device.stored + harvested - spent(device)


@subroutine
def absorb(record: Any, device: Any, share: float) -> None:
    device.absorbed, device.rate, device.own = share, device.full_rate, 0.0
    if share > 0:
        device.rate = nats(device.snr * (1 - share)) + TINY
        device.own = harvested_power(record, share * device.incident) / MILLI


@subroutine
def meet_demand(device: Any) -> None:
    """Backscatter carries what the CPU and the radio leave."""
    missing = device.demand - device.local - device.needed_to * device.active_rate
    device.needed_tb = min(missing / device.rate, 4.0) if missing > MET * device.demand else 0.0


@subroutine
def needed_times(devices: Array) -> tuple[float, float]:
    backscatter, active = 0.0, 0.0
    for k in range(len(devices)):
        backscatter += devices[k].needed_tb + devices[k].held_tb
        active += devices[k].needed_to
    return backscatter, active
