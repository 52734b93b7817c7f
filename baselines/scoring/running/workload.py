"""Refusing work that cannot finish, before any of it is done."""

from collections.abc import Sequence
from typing import NamedTuple

from baselines.scoring.methods.baseline import Baseline
from baselines.scoring.running.workers import Workers
from rismec_env import InputError, Scenario
from rismec_env.limits import MAX_DRAWS

MAX_DAYS = 7
# For one frame of the default network. They are about half of those measured, so that nothing feasible is refused.
ORACLE_SECONDS = 4e-4
SEMIDEFINITE_SECONDS = 0.7
PROOF_SECONDS = 0.1


class Workload(NamedTuple):
    scenario: Scenario
    baselines: Sequence[Baseline]
    frames: int
    certified: bool = False

    def least_seconds(self) -> float:
        """On one core."""
        default = Scenario()
        devices = self.scenario.num_devices / default.num_devices
        elements = self.scenario.num_elements / default.num_elements
        seconds = ORACLE_SECONDS * devices * max(elements / 10, 1)  # N hardly counts up to ten times the default
        seconds += SEMIDEFINITE_SECONDS * elements**2 * sum(baseline.semidefinite for baseline in self.baselines)
        if self.certified and not self.scenario.has_antennas:
            seconds += PROOF_SECONDS
        return self.frames * seconds


def require_finishable(workloads: Sequence[Workload], workers: Workers) -> None:
    frames = sum(workload.frames for workload in workloads)
    if frames > MAX_DRAWS:
        raise InputError(f"this is {frames:,} draws (or frames) in all, and the limit is {MAX_DRAWS:,}: ask for fewer")
    days = sum(workload.least_seconds() for workload in workloads) / workers.jobs / 86_400
    if days > MAX_DAYS and workers.client is None:
        raise InputError(
            f"this would take over {days:,.0f} days on {workers.jobs} cores, and the limit is {MAX_DAYS}: ask for "
            "fewer draws, use algorithm2-fast in place of algorithm2, or give a Dask scheduler"
        )
