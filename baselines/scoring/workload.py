"""Refusing work that cannot finish, before any of it is done."""

from collections.abc import Sequence
from typing import NamedTuple

from baselines.scoring.methods import BASELINES
from baselines.scoring.workers import Workers
from rismec_env import InputError, Scenario
from rismec_env.limits import MAX_DRAWS

MAX_DAYS = 7


class Workload(NamedTuple):
    scenario: Scenario
    baselines: Sequence[str]
    frames: int
    certified: bool = False

    def least_seconds(self) -> float:
        """On one core. The rates are about half of those measured, so that nothing feasible is refused."""
        devices, elements = self.scenario.num_devices / 4, self.scenario.num_elements / 20
        semidefinite = sum(BASELINES[name].semidefinite for name in self.baselines if name in BASELINES)
        proofs = self.certified and not self.scenario.has_antennas
        return self.frames * (4e-4 * devices * max(elements / 10, 1) + 0.7 * semidefinite * elements**2 + 0.1 * proofs)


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
