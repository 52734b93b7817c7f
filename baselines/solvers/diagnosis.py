"""Why a scenario's draws are outages."""

import numpy as np

from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal
from baselines.phases.multistart import Effort
from baselines.phases.search import search_phases
from rismec_env import Channels, Decision, Scenario, simulate
from rismec_env.envs.frame import Frame


def nearest_miss(scenario: Scenario, frame: Frame, steering: Decision | None = None) -> Decision:
    """The plan that misses the demands least, with the phases of `steering` or else the best that are found."""
    if steering is not None:
        return least_shortfall(scenario, frame, steering.phases, steering.beam)
    return least_shortfall(scenario, frame, *search_phases(scenario, frame, Goal("throughput"), Effort())[:2])


def binding_constraint(scenario: Scenario, channels: Channels) -> str:
    """Which device misses its demand, and whether it lacks energy or time."""
    frame, goal = Frame(channels), Goal("throughput")
    nearest = nearest_miss(scenario, frame)
    outcome = simulate(scenario, channels, nearest)
    device = int(np.argmax(outcome.bits_violation.mean(0)))
    # Enough to run the backscatter circuit all frame, and as much again for the rest.
    ample = np.maximum(
        scenario.per_device("initial_energy"),
        2 * scenario.frame_duration * scenario.per_device("backscatter_circuit_power"),
    )
    charged = frame._replace(initial_energy=np.tile(ample, (len(channels), 1)))
    shortfall = f"device {device} misses min_bits by {outcome.bits_violation[:, device].mean():.0%} on average"
    if allocate(scenario, charged, nearest.phases, goal, beam=nearest.beam).feasible.mean() > 0.5:
        return f"the energy constraint binds, and {shortfall}; raise initial_energy or max_beacon_power"
    return f"the min_bits constraint binds, and {shortfall}; lower min_bits, or strengthen the links"
