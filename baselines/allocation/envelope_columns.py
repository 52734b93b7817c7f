"""The fallback for a harvester that is not concave: the closed-form solver on the root node of `branching`."""

from baselines.allocation import problem as pr
from baselines.allocation.branching import TANGENTS, set_envelope, set_tangent
from baselines.allocation.closed_form import solve_by_columns
from baselines.allocation.duality import totals
from baselines.allocation.problem import Problems
from rismec_env.errors import SolverError
from rismec_env.model import TOLERANCE


def _all_can_pay(problem: Problems) -> bool:
    """With the harvester's real curve."""
    devices = problem.devices.copy()
    devices.knee = 0.0
    _, consumed, harvested = totals(problem._replace(devices=devices))
    return bool(all(consumed <= (1 + TOLERANCE / 2) * (harvested + devices.stored)))


def solve_on_envelope(problem: Problems) -> int:
    """The concave envelope's answer is the optimum if all devices can pay for it. Else tangents give a feasible one."""
    pairs = list(zip(problem.records, problem.devices, strict=True))
    for record, device in pairs:
        set_envelope(record, device, 0.0, 1.0)
    if solve_by_columns(problem) == pr.INFEASIBLE:
        return pr.INFEASIBLE
    if _all_can_pay(problem):
        return pr.SOLVED
    for _ in range(TANGENTS):
        for record, device in pairs:
            set_tangent(record, device)
        if solve_by_columns(problem) == pr.INFEASIBLE:
            raise SolverError("no allocation solver reached a verdict")
    return pr.SOLVED
