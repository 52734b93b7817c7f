"""Why a scenario's draws are outages."""

import numpy as np

from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal
from baselines.phases.multistart import Effort
from baselines.phases.search import search_phases
from rismec_env import Channels, Scenario, simulate
from rismec_env.envs.frame import Frame


def binding_constraint(scenario: Scenario, channels: Channels) -> str:
    """Which device misses its demand, and whether it lacks energy or time."""
    frame, goal = Frame(channels), Goal("throughput")
    phases, beam, _ = search_phases(scenario, frame, goal, Effort())
    outcome = simulate(scenario, channels, least_shortfall(scenario, frame, phases, beam))
    device = int(np.argmax(outcome.bits_violation.mean(0)))
    # Enough to run the backscatter circuit all frame, and as much again for the rest.
    ample = np.maximum(
        scenario.per_device("initial_energy"),
        2 * scenario.frame_duration * scenario.per_device("backscatter_circuit_power"),
    )
    charged = frame._replace(initial_energy=np.tile(ample, (len(channels), 1)))
    shortfall = f"device {device} misses min_bits by {outcome.bits_violation[:, device].mean():.0%} on average"
    if allocate(scenario, charged, phases, goal, beam=beam).feasible.mean() > 0.5:
        return f"the energy constraint binds, and {shortfall}; raise initial_energy or max_beacon_power"
    return f"the min_bits constraint binds, and {shortfall}; lower min_bits, or strengthen the links"
