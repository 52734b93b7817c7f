"""Why a scenario's draws are outages, and which change to it would serve them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal
from baselines.phases.difficulty import Effort
from baselines.phases.search import search_phases
from rismec_env import Channels, Decision, InputError, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.propagation.channels import as_batch

# The fields to try, none of which changes the channels, each with the direction in which it helps.
REMEDIES = {
    "initial_energy": +1,
    "max_beacon_power": +1,
    "min_bits": -1,
    "backscatter_circuit_power": -1,
    "noise_density": -1,
    "max_cpu_frequency": +1,
    "capacitance": -1,
}
FACTORS = (2, 5, *(10**power for power in range(1, 10)))
SERVED_SHARE = 0.8  # of the draws: a remedy must serve as many
LEAST_STORED_POWER = 1e-5  # W: an empty battery cannot be multiplied, so it counts as this over the frame


def nearest_miss(scenario: Scenario, frame: Frame, steering: Decision | None = None) -> Decision:
    """The plan that misses the demands least, with the phases of `steering` or else the best that are found."""
    if steering is not None:
        return least_shortfall(scenario, frame, steering.phases, steering.beam)
    found = search_phases(scenario, frame, Goal("throughput"), Effort())
    return least_shortfall(scenario, frame, found.phases, found.beam)


def binding_constraint(scenario: Scenario, channels: Channels) -> str:
    """Which device misses its demand, whether it lacks energy, and the settings that were tried and found to help."""
    frame = Frame(as_batch(channels))
    nearest = nearest_miss(scenario, frame)
    missed = simulate(scenario, frame.channels, nearest).bits_violation.mean(0)
    device = int(np.argmax(missed))
    found = {field: _remedy(scenario, frame, nearest, field) for field in REMEDIES}
    settings = [f"{field}={value}" for field, value in found.items() if value is not None]

    constraint = "min_bits" if found["initial_energy"] is None else "energy"
    cause = f"the {constraint} constraint binds, and device {device} misses min_bits by {missed[device]:.0%} on average"
    if not settings:
        return f"{cause}. No one field mends that: check the channels' scale, reference_gain and the positions"
    served = f"at least {SERVED_SHARE:.0%} of {len(frame.channels)} draws tried"
    return f"{cause}. Any one of these settings serves {served}: {'; '.join(settings)}"


def _remedy(scenario: Scenario, frame: Frame, steering: Decision, field: str) -> str | None:
    """The mildest value of `field` that serves most draws, as `--set` takes it. It is tried as it is printed."""
    for values in _candidates(scenario, field):
        texts = [f"{value:.2g}" for value in values]
        same = len(set(texts)) == 1
        try:
            changed = dataclasses.replace(scenario, **{field: texts[0] if same else texts})  # type: ignore[arg-type]
            solution = allocate(changed, frame, steering.phases, Goal("throughput"), beam=steering.beam)
        except (InputError, SolverError):  # past the field's range, or the solver's
            continue
        if solution.feasible.mean() >= SERVED_SHARE:
            return texts[0] if same else f"[{','.join(texts)}]"
    return None


def _candidates(scenario: Scenario, field: str) -> Iterator[Array]:
    """Ever larger changes of a field, with a value for each device."""
    now = scenario.per_device(field)
    for factor in FACTORS:
        if field == "initial_energy":  # the poorest devices are raised first
            poorest = max(now.min(), LEAST_STORED_POWER * scenario.frame_duration)
            yield np.maximum(now, factor * poorest)
        else:
            yield now * float(factor) ** REMEDIES[field]
