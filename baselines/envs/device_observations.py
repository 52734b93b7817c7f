"""What a device sees if it is an agent of its own. No entry depends on another device's queue, battery or channels."""

import numpy as np
from gymnasium.spaces import Box

from baselines.queues.units import frame_bits, frame_harvest, steered_gains, typical_units
from rismec_env import Channels, Scenario
from rismec_env.envs.observations import OBSERVATION_LIMIT, Observer, space_of_parts
from rismec_env.jit import Array

# The parts of `RisMecSchedule-v0`'s observation whose entries for a device depend on that device alone.
# Its rates and its harvest are not among them: they are at a steering that weighs every device's channels.
PRIVATE_PARTS = (
    *("queue", "charge", "stored", "frames_left", "arrivals_left"),
    *("load", "mean_harvest", "drop_price", "burst_share", "roaming"),
)
CHANNEL_PARTS = ("solo_rate", "solo_harvest")  # with the surface and the beam steered to this device only


def device_space(central: Observer) -> Box:
    """`central` is the observer of `RisMecSchedule-v0`."""
    devices = central.scenario.num_devices
    sizes = {name: (central.parts[name].stop - central.parts[name].start) // devices for name in PRIVATE_PARTS}
    return space_of_parts(sizes | dict.fromkeys(CHANNEL_PARTS, 1))


def observe_devices(central: Observer, observation: Array, channels: Channels) -> Array:
    """A row for each device, from the `central` observer's `observation` of one frame, and that frame's `channels`."""
    scenario = central.scenario
    private = [observation[central.parts[name]].reshape(scenario.num_devices, -1) for name in PRIVATE_PARTS]
    return np.column_stack([*private, *_channel_parts(scenario, channels)]).astype(np.float32)


def _channel_parts(scenario: Scenario, channels: Channels) -> Array:
    """`CHANNEL_PARTS`, each with an entry for each device."""
    devices = scenario.num_devices
    units = typical_units(scenario)
    # Row k has the gains of all devices when only device k has a weight.
    gains = steered_gains(scenario, channels[np.zeros(devices, int)], np.eye(devices))
    rate = frame_bits(scenario, gains).diagonal() / units.bits
    harvest = frame_harvest(scenario, gains).diagonal() / units.energy
    return np.clip([rate, harvest], 0, OBSERVATION_LIMIT)
