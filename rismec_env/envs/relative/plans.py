"""An allocation in the making, in the units of `rismec_env.devices.scaled`, and its sums."""

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import frame_harvest, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY, ScaledDevice
from rismec_env.jit import Records, record_of, subroutine

# The action's blocks of K entries. The first three are the time shares of the slots that take spare time:
BACKSCATTER = 0  # backscatter at the set reflection, for as long as the device's energy lasts
ACTIVE = 1  # the active radio
SUSTAINED = 2  # backscatter that absorbs enough to power its own circuit
SLOTS = 3
REFLECTION, POWER, LOCAL, SURPLUS, RADIO_SHARE, KINDS = range(SLOTS, SLOTS + 6)

NEGLIGIBLE_GAP = 3e-6  # relative, and within the feasibility tolerance
NEGLIGIBLE_TIME = 1e-12  # of a frame
_LONGEST_SLOT = 4.0  # frames: far past feasible, but finite for a device with no link


class DevicePlan(ScaledDevice):
    """A device's prices, settings and times."""

    base_price: float  # of its energy, in bits, before any raise
    energy_price: float  # the same, raised until the device can afford its demand
    bit_price: float  # what one more offloaded bit costs it
    beacon_price: float  # its part of the cost of keeping the beacon on longer
    radio_advantage: float  # from −1 to 1: how much cheaper a bit is by radio than by backscatter
    energy_load: float  # the energy that its demand takes, over the most that it can have
    usual_power: float  # the rule's transmit power
    usual_local: float  # the most bits that the rule computes for the demand
    usual_surplus: float  # the bits that are worth computing with no demand
    # Its settings.
    full_rate: float  # of backscatter that reflects everything
    sustained_rate: float  # of backscatter that absorbs what its circuit needs
    absorbed: float  # 1 − ρ
    rate: float  # of backscatter at this ρ
    own_harvest: float  # the power that it harvests in its own slot
    power: float
    active_rate: float
    local: float  # bits that it computes
    # Its times.
    needed_tb: float  # backscatter time for its demand
    needed_to: float  # active time for its demand
    charging_tb: float  # backscatter time that keeps the beacon on, so that devices harvest
    extra_tb: float  # its shares of the spare time
    extra_to: float
    # A faster way to meet the demand, while `repairs` weighs it.
    time_saved: float
    new_local: float
    new_power: float
    new_to: float
    action: Array  # its entry in each of the action's blocks
    # For each of its slots.
    slot_value: Array  # the bits that a frame of the slot's time brings, less its energy's price
    affordable_time: Array  # for which the device has the energy
    target_time: Array  # that the slot should take, while a decision is being encoded


class FramePlan:
    """The prices and the totals of all devices."""

    efficiency: float  # the estimated EE, which is the price of energy
    time_price: float
    charging_value: float  # what a frame of the beacon's time is worth to the devices that are short of energy
    busy: float  # the time that the demands take
    beacon_time: float
    bits: float
    energy: float
    violation: float


_BY_SLOT = (float, SLOTS)
DEVICE_PLAN = record_of(
    DevicePlan, action=(float, KINDS), slot_value=_BY_SLOT, affordable_time=_BY_SLOT, target_time=_BY_SLOT
)
FRAME_PLAN = record_of(FramePlan)


@subroutine
def between(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@subroutine
def backscatter_time(device: DevicePlan) -> float:
    return device.needed_tb + device.charging_tb + device.extra_tb


@subroutine
def radio_cost(device: DevicePlan) -> float:
    """The power that its active radio draws."""
    return device.power + device.active_cost


@subroutine
def net_backscatter_cost(device: DevicePlan) -> float:
    """The power of its backscatter circuit, plus the harvest that it reflects away."""
    return device.backscatter_cost + device.full_harvest - device.own_harvest


@subroutine
def spent(device: DevicePlan) -> float:
    radio = radio_cost(device) * (device.needed_to + device.extra_to)
    return device.backscatter_cost * backscatter_time(device) + radio + cpu_power(device.cpu_cost, device.local)


@subroutine
def energy_left(device: DevicePlan, beacon_time: float) -> float:
    harvested = frame_harvest(backscatter_time(device), device.own_harvest, beacon_time, device.full_harvest)
    return device.stored + harvested - spent(device)


@subroutine
def absorb(record: DeviceRecord, device: DevicePlan, share: float) -> None:
    """Set 1 − ρ, with the rate and the harvest that follow from it."""
    device.absorbed = share
    if share > 0:
        device.rate = nats(device.snr * (1 - share)) + TINY
        device.own_harvest = harvested_power(record, share * device.incident) / MILLI
    else:
        device.rate = device.full_rate
        device.own_harvest = 0.0


@subroutine
def meet_demand(device: DevicePlan) -> None:
    """Backscatter carries what the CPU and the radio leave."""
    missing = device.demand - device.local - device.needed_to * device.active_rate
    device.needed_tb = min(missing / device.rate, _LONGEST_SLOT) if missing > NEGLIGIBLE_GAP * device.demand else 0.0


@subroutine
def needed_times(devices: Records[DevicePlan]) -> tuple[float, float]:
    """The backscatter time and the active time that are not spare."""
    backscatter = 0.0
    active = 0.0
    for k in range(len(devices)):
        backscatter += devices[k].needed_tb + devices[k].charging_tb
        active += devices[k].needed_to
    return backscatter, active
