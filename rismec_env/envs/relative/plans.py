"""An allocation in the making, in the units of `rismec_env.devices.scaled`, and its sums.

Here `record` is a device's record of the scenario, `device` its `DEVICE_PLAN`, and `frame` a `FRAME_PLAN`.
"""

import numpy as np

from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import frame_harvest, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import SCALED_FIELDS, TINY
from rismec_env.jit import Array, Record, record_type, subroutine

# The action's blocks of K entries. The first three are the time shares of the slots that take spare time:
BACKSCATTER = 0  # backscatter at the set reflection, for as long as the device's energy lasts
ACTIVE = 1  # the active radio
SUSTAINED = 2  # backscatter that absorbs enough to power its own circuit
SLOTS = 3
REFLECTION, POWER, LOCAL, SURPLUS, RADIO_SHARE, KINDS = range(SLOTS, SLOTS + 6)

NEGLIGIBLE_GAP = 3e-6  # relative, and within the feasibility tolerance
NEGLIGIBLE_TIME = 1e-12  # of a frame
_LONGEST_SLOT = 4.0  # frames: far past feasible, but finite for a device with no link

_PRICE_FIELDS = (
    "base_price",  # of its energy, in bits, before any raise
    "energy_price",  # the same, raised until the device can afford its demand
    "bit_price",  # what one more offloaded bit costs it
    "beacon_price",  # its part of the cost of keeping the beacon on longer
    "radio_advantage",  # from −1 to 1: how much cheaper a bit is by radio than by backscatter
    "energy_load",  # the energy that its demand takes, over the most that it can have
    "usual_power",  # the rule's transmit power
    "usual_local",  # the most bits that the rule computes for the demand
    "usual_surplus",  # the bits that are worth computing with no demand
)
_SETTING_FIELDS = (
    "full_rate",  # of backscatter that reflects everything
    "sustained_rate",  # of backscatter that absorbs what its circuit needs
    "absorbed",  # 1 − ρ
    "rate",  # of backscatter at this ρ
    "own_harvest",  # the power that it harvests in its own slot
    "power",
    "active_rate",
    "local",  # bits that it computes
)
_TIME_FIELDS = (
    "needed_tb",  # backscatter time for its demand
    "needed_to",  # active time for its demand
    "charging_tb",  # backscatter time that keeps the beacon on, so that devices harvest
    "extra_tb",  # its shares of the spare time
    "extra_to",
)
# A faster way to meet the demand, while `repairs` weighs it.
_FASTER_FIELDS = ("time_saved", "new_local", "new_power", "new_to")
_SLOT_VALUES = np.dtype((float, SLOTS))
DEVICE_PLAN = record_type(
    " ".join([SCALED_FIELDS, *_PRICE_FIELDS, *_SETTING_FIELDS, *_TIME_FIELDS, *_FASTER_FIELDS]),
    action=np.dtype((float, KINDS)),
    slot_value=_SLOT_VALUES,  # the bits that a frame of the slot's time brings, less its energy's price
    affordable_time=_SLOT_VALUES,  # for which the device has the energy
    target_time=_SLOT_VALUES,  # that the slot should take, while a decision is being encoded
)
_FRAME_FIELDS = (
    "efficiency",  # the estimated EE, which is the price of energy
    "time_price",
    "charging_value",  # what a frame of the beacon's time is worth to the devices that are short of energy
    "busy",  # the time that the demands take
    "beacon_time",
    "bits",
    "energy",
    "violation",
)
FRAME_PLAN = record_type(" ".join(_FRAME_FIELDS))


@subroutine
def between(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@subroutine
def backscatter_time(device: Record) -> float:
    return device.needed_tb + device.charging_tb + device.extra_tb


@subroutine
def radio_cost(device: Record) -> float:
    """The power that its active radio draws."""
    return device.power + device.active_cost


@subroutine
def net_backscatter_cost(device: Record) -> float:
    """The power of its backscatter circuit, plus the harvest that it reflects away."""
    return device.backscatter_cost + device.full_harvest - device.own_harvest


@subroutine
def spent(device: Record) -> float:
    radio = radio_cost(device) * (device.needed_to + device.extra_to)
    return device.backscatter_cost * backscatter_time(device) + radio + cpu_power(device.cpu_cost, device.local)


@subroutine
def energy_left(device: Record, beacon_time: float) -> float:
    harvested = frame_harvest(backscatter_time(device), device.own_harvest, beacon_time, device.full_harvest)
    return device.stored + harvested - spent(device)


@subroutine
def absorb(record: Record, device: Record, share: float) -> None:
    """Set 1 − ρ, with the rate and the harvest that follow from it."""
    device.absorbed = share
    if share > 0:
        device.rate = nats(device.snr * (1 - share)) + TINY
        device.own_harvest = harvested_power(record, share * device.incident) / MILLI
    else:
        device.rate = device.full_rate
        device.own_harvest = 0.0


@subroutine
def meet_demand(device: Record) -> None:
    """Backscatter carries what the CPU and the radio leave."""
    missing = device.demand - device.local - device.needed_to * device.active_rate
    device.needed_tb = min(missing / device.rate, _LONGEST_SLOT) if missing > NEGLIGIBLE_GAP * device.demand else 0.0


@subroutine
def needed_times(devices: Array) -> tuple[float, float]:
    """The backscatter time and the active time that are not spare."""
    backscatter = 0.0
    active = 0.0
    for k in range(len(devices)):
        backscatter += devices[k].needed_tb + devices[k].charging_tb
        active += devices[k].needed_to
    return backscatter, active
